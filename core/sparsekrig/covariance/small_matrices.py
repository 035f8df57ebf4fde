"""The covariance matrices of many small sets of sites, laid out to be solved `BATCH_WIDTH` at a time.

The set is the last axis, and a lower triangle is packed by rows: entry (i, j) is row i (i + 1) / 2 + j.
Values of one variable are evaluated on the spot from the kernel's tables. Other sites need NumPy, which is
slower, so each pair is evaluated once for all the sets that hold it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsekrig.covariance.assembly import RowFiller, corners_of
from sparsekrig.covariance.derivatives import paired_covariances, point_variances
from sparsekrig.covariance.kernel import Kernel, KernelTables, evaluate
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.threads import blocks, thread_count
from sparsekrig.schema import Floats, Indices

BATCH_WIDTH = 32

Sets = NDArray[np.int32]  # a row for each set, which lists its members; -1 where there is none

_SETS_A_TASK = 2048
_PAIRS_A_TASK = 1 << 20
_PAIRS_AT_A_TIME = 32_768


def scratch_bytes(size: float, *, tabulated: bool) -> float:
    """Return the memory that all threads take while they assemble and solve sets of this size."""
    pairs = BATCH_WIDTH * size**2 / 2
    return thread_count() * (8 * pairs + (0 if tabulated else 36 * max(pairs, _PAIRS_A_TASK)))


class SmallMatrices(NamedTuple):
    """All that compiled code needs to `assemble` the matrices of some sets."""

    sets: Sets
    diagonal: Floats  # of each member, with its noise
    points: Floats  # with their other local columns
    vectors: Floats  # those of the barriers, or no columns
    tables: KernelTables
    values: Floats  # if there are any, they take the place of the tables ...
    slots: NDArray[np.int32]  # ... and these say where each set's entries below the diagonal stand in them


class SetAssembler:
    """Covariances within sets of fixed members, and between further sites and such sets."""

    def __init__(
        self, kernel: Kernel, members: Sites, noise: Floats, nodes_from: int, spans: NDArray[np.bool_] | None
    ) -> None:
        self._kernel, self._members, self._corners = kernel, members, corners_of(members.points)
        self._of_nodes = kernel if spans is None else kernel.averaged(spans)
        self._nodes_from = nodes_from if len(self._of_nodes.terms) < len(kernel.terms) else len(members)
        self._tabulated = members.are_points and self._nodes_from == len(members)
        self._tables = (kernel if self._tabulated else Kernel((), kernel.dim)).tables(self._corners)
        self._columns = kernel.local_columns(members) if self._tabulated else members.points
        self._vectors = kernel.barriers.vectors(members) if kernel.barriers else np.empty((len(members), 0))
        self.variances = point_variances(kernel, members)
        self.variances[self._nodes_from :] = point_variances(self._of_nodes, members[self._nodes_from :])
        self.diagonal = self.variances + noise

    def sets_a_task(self, size: int) -> int:
        """Return how many sets of this size to ask for at a time."""
        return (
            _SETS_A_TASK
            if self._tabulated
            else BATCH_WIDTH * max(2 * _PAIRS_A_TASK // size**2 // BATCH_WIDTH, 1)
        )

    def among(self, sets: Sets) -> SmallMatrices:
        """Return the covariance among the members of each set."""
        values, slots = np.empty(0), np.empty((0, 0), np.int32)
        if not self._tabulated:
            pairs, slots = _distinct_pairs(sets, len(self._members))
            values = np.zeros(len(pairs) + 1)  # the last is for absent members
            for part in blocks(len(pairs), _PAIRS_AT_A_TIME):
                values[part] = self._paired(*np.divmod(pairs[part], len(self._members)))
        return SmallMatrices(sets, self.diagonal, self._columns, self._vectors, self._tables, values, slots)

    def across(self, sites: Sites, sets: Sets) -> Floats:
        """Return the covariance of each site, which may be an average, with the members of its set."""
        support, (count, size) = sites.support, sets.shape
        kernel = self._kernel if support is None else self._kernel.averaged(support.spans)
        filler, values = RowFiller(kernel, sites, self._members, self._corners), np.zeros(sets.shape)

        def fill(sites: Sites, sets: Sets) -> Floats:
            rows = Rows(np.arange(len(sets) + 1) * size, np.maximum(sets, 0).ravel(), np.empty(sets.size))
            filler.fill(sites, rows)
            return rows.values.reshape(sets.shape) * (sets >= 0)

        if not (count and size):
            return values
        if support is None or support.shared:
            return fill(sites, sets)
        nodes, weights, owners = sites.nodes()
        for part in blocks(len(nodes), _PAIRS_A_TASK // size):
            present, starts = np.unique(owners[part], return_index=True)
            weighted = weights[part, None] * fill(nodes[part], sets[owners[part]])
            values[present] += np.add.reduceat(weighted, starts)
        return values

    def _paired(self, later: Indices, earlier: Indices) -> Floats:
        values, nodes = np.empty(len(later)), later >= self._nodes_from
        for kernel, chosen in ((self._kernel, ~nodes), (self._of_nodes, nodes)):
            if chosen.any():
                one, other = self._members[later[chosen]], self._members[earlier[chosen]]
                values[chosen] = paired_covariances(kernel, one, other)
        return values


@compiled
def _distinct_pairs(sets: Sets, members: int) -> tuple[Indices, NDArray[np.int32]]:
    """Return each pair within any set once, as later * members + earlier, and where each set's pairs are."""
    count, size = sets.shape
    slots = np.full((count, size * (size - 1) // 2), -1, np.int32)
    bits = 2
    while 1 << bits < 2 * slots.size:
        bits += 1
    hashed, pairs, found = np.full(1 << bits, -1, np.int32), np.empty(slots.size, np.int64), 0
    for own in range(count):
        for i in range(size):
            for j in range(i):
                later, earlier = max(sets[own, i], sets[own, j]), min(sets[own, i], sets[own, j])
                if earlier < 0:
                    continue
                # One member's pairs start at one random cell, which keeps them in few lines of the cache.
                cell = ((later * 0x61C8864680B583EB >> 64 - bits) + earlier) & (1 << bits) - 1
                while hashed[cell] >= 0 and pairs[hashed[cell]] != later * members + earlier:
                    cell = (cell + 0x9E3779B1) & (1 << bits) - 1
                if hashed[cell] < 0:
                    hashed[cell], pairs[found] = found, later * members + earlier
                    found += 1
                slots[own, i * (i - 1) // 2 + j] = hashed[cell]
    return pairs[:found], slots


@compiled
def assemble(matrices: SmallMatrices, first: int, packed: Floats) -> None:
    """Write the matrices of sets[first : first + BATCH_WIDTH], repeating the last set if they run out.

    An absent member has an infinite variance, and any finite covariances.
    """
    sets, diagonal, points, vectors, tables, values, slots = matrices
    (count, size), dim = sets.shape, points.shape[1]
    flat, work = packed.reshape(packed.size), np.empty((3, size * BATCH_WIDTH))
    members, lags = np.empty((dim, size * BATCH_WIDTH)), np.empty((dim, size * BATCH_WIDTH))
    axes, factors = np.empty((size, vectors.shape[1], BATCH_WIDTH)), np.empty(BATCH_WIDTH)
    for i in range(size):
        row = i * (i + 1) // 2
        for system in range(BATCH_WIDTH):
            own = min(first + system, count - 1)
            member = sets[own, i]
            packed[row + i, system] = diagonal[member] if member >= 0 else np.inf
            for a in range(dim):
                members[a, i * BATCH_WIDTH + system] = points[member, a]
            for a in range(vectors.shape[1]):
                axes[i, a, system] = vectors[member, a]
            for j in range(i if values.size else 0):
                packed[row + j, system] = values[slots[own, row - i + j]]
        if values.size:
            continue
        for a in range(dim):
            here, sign = members[a, i * BATCH_WIDTH : (i + 1) * BATCH_WIDTH], tables.pairing[a]
            for j in range(i):
                there = members[a, j * BATCH_WIDTH : (j + 1) * BATCH_WIDTH]
                lag = lags[a, j * BATCH_WIDTH : (j + 1) * BATCH_WIDTH]
                if sign:
                    for system in range(BATCH_WIDTH):
                        lag[system] = here[system] + sign * there[system]
                else:
                    for system in range(BATCH_WIDTH):
                        lag[system] = here[system] * there[system]
        evaluate(tables, lags, flat[row * BATCH_WIDTH : (row + i) * BATCH_WIDTH], work)
        for j in range(i if vectors.shape[1] else 0):
            factors[:] = 0.0
            for a in range(vectors.shape[1]):
                for system in range(BATCH_WIDTH):
                    factors[system] += axes[i, a, system] * axes[j, a, system]
            for system in range(BATCH_WIDTH):
                packed[row + j, system] *= factors[system]
