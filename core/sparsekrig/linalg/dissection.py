"""Nested dissection of a sparse matrix whose rows have positions.

A part is cut by a plane. The separator is a minimum vertex cover of the edges that cross it, found
from a maximum matching (König's theorem). It is then thinned, by covering its own edges to either side in
turn. Positions only guide the cut: it separates whatever they are.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsekrig.geometry.kd_tree import spatial_order
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.linalg.tiles import BLOCK
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.threads import Task, run_depth_first, thread_count
from sparsekrig.schema import Floats, Indices

LEAF = 96  # rows that are eliminated as one dense block

_LEFT, _RIGHT, _SEPARATOR = 0, 1, 2
_QUANTILES = np.array([0.5, 0.42, 0.58, 0.33, 0.67, 0.22, 0.78])
_SAMPLE = 255
_TURNS = 3  # of moving a separator to and fro; more gain little


class Dissection(NamedTuple):
    """A binary tree in postorder. Node v eliminates order[first[v]:first[v + 1]]; the root is last."""

    order: Indices
    first: Indices
    children: Indices  # (nodes, 2); -1 for a leaf


def dissect(matrix: Rows, points: Floats, leaf: int = LEAF) -> Dissection:
    count = matrix.height
    order, side = np.arange(count), np.zeros(count, np.int8)
    cuts: dict[tuple[int, int], tuple[int, int]] = {}
    if count > leaf:
        positions, local = _in_edge_lengths(matrix, points), np.full(count, -1, np.int32)
        shared_above = max(count // (4 * thread_count()), 2000)

        def cut(low: int, high: int) -> list[Task]:
            # Parts share `side` and `local` safely: their edges lead only inwards or to finished separators.
            if high - low <= leaf:
                return []
            left, right = _bisect(matrix.starts, matrix.columns, positions, order[low:high], side, local)
            if left + right < (high - low) // 4:  # nearly a clique, which is best left dense
                return []
            middle, end = cuts[low, high] = low + left, low + left + right
            if high - end > BLOCK:  # sorted in space, a separator has tiles that are far from each other
                order[end:high] = order[end:high][spatial_order(positions.T[order[end:high]])]
            halves: list[Task] = [partial(cut, low, middle), partial(cut, middle, end)]
            if high - low > shared_above:
                return halves
            for half in halves:
                half()
            return []

        run_depth_first([partial(cut, 0, count)])
        del cut  # it refers to itself, which would keep the matrix until the next garbage collection

    first, children = [], []

    def number(low: int, high: int) -> int:
        middle, end = cuts.get((low, high), (low, low))
        below = (number(low, middle), number(middle, end)) if end > low else (-1, -1)
        first.append(end)
        children.append(below)
        return len(first) - 1

    number(0, count)
    return Dissection(order, np.array([*first, count]), np.array(children))


def _in_edge_lengths(matrix: Rows, points: Floats) -> Floats:
    """Rescale so that a typical edge is 1 long along each axis, and return the shape (dim, n).

    That undoes anisotropy and units. A direction that no edge follows becomes the first to be cut.
    """
    centred = points - points[0]
    extent = np.ptp(centred, axis=0)
    centred /= np.where(extent > 0, extent, 1)
    entries = np.random.default_rng(0).integers(len(matrix.columns), size=4096)
    edges = (
        centred[np.searchsorted(matrix.starts, entries, side="right") - 1] - centred[matrix.columns[entries]]
    )
    moments = np.einsum("ij,ik->jk", edges, edges) / len(edges)
    moments += (1e-8 * moments.trace() or 1e-12) * np.eye(len(moments))
    # The symmetric root keeps cuts along the data's own axes when edges have no favoured direction.
    lengths = np.sqrt(moments.diagonal())
    scales, axes = np.linalg.eigh(moments / np.outer(lengths, lengths))
    return np.ascontiguousarray(np.einsum("jk,ik->ji", (axes / np.sqrt(scales)) @ axes.T / lengths, centred))


@compiled
def _plane(positions: Floats, part: Indices) -> tuple[int, float]:
    """Return the axis and offset with the fewest points near the plane for the balance that it gives."""
    best, best_axis, best_offset = np.inf, 0, np.inf
    size = min(part.size, _SAMPLE)
    sample, along = np.empty(size), np.empty(part.size)
    for axis in range(positions.shape[0]):
        for i in range(part.size):
            along[i] = positions[axis, np.uint64(part[i])]
        for i in range(size):  # an insertion sort: numba's own takes seconds to compile
            x, j = along[i * part.size // size], i
            while j and sample[j - 1] > x:
                sample[j] = sample[j - 1]
                j -= 1
            sample[j] = x
        for candidate in range(_QUANTILES.size + 1):
            if candidate < _QUANTILES.size:
                i = int(_QUANTILES[candidate] * size)
                while i + 1 < size and sample[i] == sample[i - 1]:  # on a grid, pass between two lines
                    i += 1
                offset = (sample[i] + sample[i - 1]) / 2
            else:  # the widest gap, such as that between two clusters
                widest = size // 2
                for i in range(size // 8 + 1, size - size // 8):
                    if sample[i] - sample[i - 1] > sample[widest] - sample[widest - 1]:
                        widest = i
                offset = (sample[widest] + sample[widest - 1]) / 2
            below, near = 0, 0.0
            for i in range(part.size):
                below += along[i] < offset
                near += max(1.0 - abs(along[i] - offset) / 1.8, 0.0)
            balance = 4.0 * below * (part.size - below) / part.size**2
            score = (near + 1.0) / balance**2
            if balance > 0.05 and score < best:
                best, best_axis, best_offset = score, axis, offset
    return best_axis, best_offset


@compiled
def _bisect(
    starts: Indices,
    columns: NDArray[np.int32],
    positions: Floats,
    part: Indices,
    side: NDArray[np.int8],
    local: NDArray[np.int32],
) -> tuple[int, int]:
    """Reorder `part` into left, right and separator, and return the sizes of the first two."""
    axis, offset = _plane(positions, part)
    for i in range(part.size):  # all that is left of the plane is the first separator
        on_left = positions[axis, part[i]] < offset if offset < np.inf else 2 * i < part.size
        side[part[i]], local[part[i]] = _SEPARATOR if on_left else _RIGHT, i

    for turn in range(_TURNS):
        towards, sizes = _LEFT if turn % 2 else _RIGHT, np.zeros(3, np.int64)
        for vertex in part:
            sizes[side[vertex]] += 1
        # A move takes no more from a side than the separator's size, and must not use that side up.
        if not turn or sizes[towards] > 2 * sizes[_SEPARATOR]:
            _move_separator(starts, columns, part, side, local, towards)

    before, sizes, placed = part.copy(), np.zeros(3, np.int64), 0
    for group in range(3):
        for vertex in before:
            if side[vertex] == group:
                part[placed] = vertex
                placed += 1
                sizes[group] += 1
    return sizes[0], sizes[1]


@compiled
def _move_separator(
    starts: Indices,
    columns: NDArray[np.int32],
    part: Indices,
    side: NDArray[np.int8],
    local: NDArray[np.int32],
    towards: int,
) -> None:
    """Replace the separator by a minimum vertex cover of its edges to one side, which is never larger."""
    # The bipartite graph of those edges, in positions within `part`. Its left ends are in the separator.
    ends, edge_starts, count = np.empty(part.size, np.int64), np.zeros(part.size + 1, np.int64), 0
    for i in range(part.size):
        if side[part[i]] == _SEPARATOR:
            crossing = 0
            for entry in range(starts[part[i]], starts[part[i] + 1]):
                crossing += side[np.uint32(columns[np.uint64(entry)])] == towards
            side[part[i]] = _LEFT + _RIGHT - towards
            if crossing:
                ends[count], edge_starts[count + 1] = i, edge_starts[count] + crossing
                count += 1
    edges, edge = np.empty(edge_starts[count], np.int32), 0
    for end in range(count):
        for entry in range(starts[part[ends[end]]], starts[part[ends[end]] + 1]):
            if side[columns[entry]] == towards:
                edges[edge] = local[columns[entry]]
                edge += 1

    # Grow a forest of alternating paths from the unmatched left ends, and augment along one path a tree,
    # until there is none. The last forest is then König's set.
    mate, mate_of_right = np.full(count, -1), np.full(part.size, -1)
    reached_from, root, queue = (
        np.empty(part.size, np.int64),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
    )
    grew = True
    while grew:
        grew, head, tail = False, 0, 0
        for i in range(part.size):
            reached_from[i] = -1
        for end in range(count):
            root[end] = -1
            if mate[end] < 0:
                root[end], queue[tail] = end, end
                tail += 1
        while head < tail:
            end = queue[head]
            head += 1
            if mate[root[end]] >= 0:
                continue
            for edge in range(edge_starts[end], edge_starts[end + 1]):
                right = np.int64(edges[edge])
                if reached_from[right] >= 0:
                    continue
                reached_from[right] = end
                if mate_of_right[right] >= 0:
                    root[mate_of_right[right]], queue[tail] = root[end], mate_of_right[right]
                    tail += 1
                    continue
                while right >= 0:
                    left = reached_from[right]
                    mate_of_right[right] = left
                    mate[left], right = right, mate[left]
                grew = True
                break
    for end in range(count):
        if root[end] < 0:
            side[part[ends[end]]] = _SEPARATOR
    for i in range(part.size):
        if reached_from[i] >= 0:
            side[part[i]] = _SEPARATOR
