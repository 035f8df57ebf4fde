"""Targets that condition on the data and on each other: x[i] = Σ b[i, j] x[j] + what is new at i."""

import heapq
from dataclasses import dataclass

import numpy as np

from sparsekrig.neighbourhoods.ordering import Neighbours, Ordering
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks, map_tasks, thread_count
from sparsekrig.schema import Floats, Indices

_NEGLIGIBLE = 1.5e-4  # of a target's standard deviation
_AFFORDABLE = 2e8  # multiplications up to which nothing is neglected
_PILOT_DRAWS = 16


@dataclass(frozen=True, eq=False)
class Chain:
    """The arrays are by position in `ordering`."""

    ordering: Ordering
    parents: Neighbours  # (m, width): earlier targets, then -1
    weights: Floats  # (m, width)
    innovations: Floats  # the variance of each target given its data and parents

    def propagate(self, sources: Floats) -> Floats:
        """Return inv(I - B) @ sources, shape (m, k), in their place."""
        _propagate(self.ordering.sequence, self.parents, self.weights, sources)
        return sources

    def errors(self, normals: Floats) -> Floats:
        """Turn standard normal numbers, shape (m, k), into joint draws of the kriging error."""
        return self.propagate(np.ascontiguousarray(np.sqrt(self.innovations)[:, None] * normals))

    def variances(self) -> Floats:
        """Return the diagonal of inv(I - B) D inv(I - B)'.

        Each target's error is traced back through its ancestors, but not past those that carry a
        negligible part of it. A few draws tell roughly how large each error is, which is all that takes.
        """
        count, width = self.parents.shape
        pilot = self.errors(np.random.default_rng(0).standard_normal((count, _PILOT_DRAWS)))
        sizes = np.sqrt(np.maximum(np.einsum("ij,ij->i", pilot, pilot) / _PILOT_DRAWS, self.innovations))
        share = _NEGLIGIBLE if count * count * width > 2 * _AFFORDABLE else 0.0
        variances, stage = np.empty(count), Stage("Variances", count)
        arrays = self.ordering.ranks, self.ordering.sequence, self.parents, self.weights, self.innovations

        def trace(part: slice) -> None:
            _trace(*arrays, sizes, share, part.start, variances[part])
            stage.advance(part.stop - part.start)

        map_tasks(trace, blocks(count, max(count // (16 * thread_count()), 1024)))
        return variances


@compiled
def _propagate(sequence: Indices, parents: Neighbours, weights: Floats, values: Floats) -> None:
    for i in sequence:
        for slot in range(parents.shape[1]):
            parent = parents[i, slot]
            if parent < 0:
                break
            for column in range(values.shape[1]):
                values[i, column] += weights[i, slot] * values[parent, column]


@compiled
def _trace(
    ranks: Indices,
    sequence: Indices,
    parents: Neighbours,
    weights: Floats,
    innovations: Floats,
    sizes: Floats,
    share: float,
    first: int,
    variances: Floats,
) -> None:
    """Solve for one row of inv(I - B) at a time, from the latest ancestor to the earliest."""
    loads, touched = np.zeros(len(ranks)), np.empty(len(ranks), np.int64)
    state = np.zeros(len(ranks), np.int8)  # 1: has a load; 2: has been queued as well
    for target in range(first, first + len(variances)):
        least = share * sizes[target]
        loads[target], state[target], touched[0], count = 1.0, 2, target, 1
        queue = [-ranks[target]]
        while queue:
            i = sequence[-heapq.heappop(queue)]
            for slot in range(parents.shape[1]):
                parent = parents[i, slot]
                if parent < 0:
                    break
                loads[parent] += loads[i] * weights[i, slot]
                if state[parent] == 0:
                    state[parent], touched[count] = 1, parent
                    count += 1
                if abs(loads[parent]) * sizes[parent] > least and state[parent] == 1:
                    state[parent] = 2
                    heapq.heappush(queue, -ranks[parent])
        total = 0.0
        for k in range(count):
            i = touched[k]
            total += loads[i] * loads[i] * innovations[i]
            loads[i], state[i] = 0.0, 0
        variances[target - first] = total
