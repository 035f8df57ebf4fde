"""Max-min ordering, and the nearest neighbours that come earlier in it, on one KD-tree.

The tree is complete and implicit: node i has the children 2i and 2i + 1, and the leaves cut the
points into equal runs. Points are kept in the tree's order, so that neighbours are close in memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats, Indices

Neighbours = NDArray[np.int32]  # positions in the tree's order, nearest first; -1 where there is none

_LEAF = 16


@dataclass(frozen=True, eq=False)
class Permutation:
    """The input's rows in another order."""

    rows: Indices  # the input's row at each position

    def __len__(self) -> int:
        return len(self.rows)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Return values that are listed by position in the order of the input."""
        result = np.empty_like(values)
        result[self.rows] = values
        return result


@dataclass(frozen=True, eq=False)
class Ordering(Permutation):
    """Points ranked from coarse to fine: each is the one farthest from all before it."""

    points: Floats  # by position
    boxes: Floats  # (nodes, 2, dim): the lower and upper corner of each node
    ranks: Indices  # by position
    sequence: Indices  # the position of each rank
    gaps: Floats  # by rank: the distance to all that came before, descending
    earliest: Indices  # the lowest rank under each node

    @classmethod
    def of(cls, points: Floats, to_others: Callable[[Floats], Floats] | None = None) -> Self:
        """Order from the centre, or after other points, to which `to_others` gives the squared distance."""
        points, rows = np.array(points, order="C"), np.arange(len(points))
        leaves = 1 << max((len(points) - 1) // _LEAF, 0).bit_length()
        boxes = np.empty((2 * leaves, 2, points.shape[1]))
        _build(points, rows, boxes)
        if to_others is None:
            squares = np.full(len(points), np.finfo(float).max)
            squares[np.square(points - points.mean(axis=0)).sum(axis=1).argmin()] = np.inf
        else:
            squares = np.ascontiguousarray(to_others(points))
        starts = np.arange(leaves) * len(points) // leaves
        sequence, gaps = np.empty_like(rows), np.empty(len(points))
        _max_min(points, boxes, squares, _over_nodes(np.maximum, squares, starts), sequence, gaps)
        ranks = np.empty_like(rows)
        ranks[sequence] = np.arange(len(points))
        return cls(
            rows, points, boxes, ranks, sequence, np.sqrt(gaps), _over_nodes(np.minimum, ranks, starts)
        )

    def nearest(
        self, points: Floats, count: int, before: Indices | None = None, beyond: Floats | None = None
    ) -> tuple[Neighbours, Floats]:
        """Return the `count` nearest to each point and their squared distances, infinite if absent.

        Only those with a rank below `before` and a squared distance above `beyond` are considered.
        """
        points = np.ascontiguousarray(points)
        ranks = np.full(len(points), len(self)) if before is None else before
        least = np.full(len(points), -1.0) if beyond is None else np.ascontiguousarray(beyond)
        found, squares = np.full((len(points), count), -1, np.int32), np.full((len(points), count), np.inf)
        tree = self.points, self.boxes, self.ranks, self.earliest
        if count:
            map_tasks(
                lambda part: _nearest(
                    *tree, points[part], ranks[part], least[part], found[part], squares[part]
                ),
                blocks(len(points), 4096),
            )
        return found, squares


def _over_nodes(extreme: np.ufunc, values: np.ndarray, starts: Indices) -> np.ndarray:
    """Return the extreme of the values under each node. Entry 0 is no node."""
    levels = [extreme.reduceat(values, starts)]
    while len(levels[-1]) > 1:
        levels.append(extreme(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate([levels[-1], *reversed(levels)])


@compiled
def _build(points: Floats, rows: Indices, boxes: Floats) -> None:
    """Fill the boxes, halving each node along its longest side by Hoare's selection."""
    count, dim = points.shape
    width = 1
    for node in range(1, len(boxes)):
        if node == 2 * width:
            width = node
        low, high = (node - width) * count // width, (node - width + 1) * count // width - 1
        axis = 0
        for a in range(dim):
            least, most = np.inf, -np.inf
            for i in range(low, high + 1):
                least, most = min(least, points[i, a]), max(most, points[i, a])
            boxes[node, 0, a], boxes[node, 1, a] = least, most
            if most - least > boxes[node, 1, axis] - boxes[node, 0, axis]:
                axis = a
        middle = (2 * (node - width) + 1) * count // (2 * width)
        while 2 * node < len(boxes) and low < high:
            pivot, i, j = points[middle, axis], low, high
            while i <= j:
                while points[i, axis] < pivot:
                    i += 1
                while points[j, axis] > pivot:
                    j -= 1
                if i <= j:
                    rows[i], rows[j] = rows[j], rows[i]
                    for a in range(dim):
                        points[i, a], points[j, a] = points[j, a], points[i, a]
                    i, j = i + 1, j - 1
            if j < middle:
                low = i
            if middle < i:
                high = j


@compiled
def _to_box(boxes: Floats, node: int, points: Floats, row: int) -> float:
    total = 0.0
    for a in range(points.shape[1]):
        outside = max(boxes[node, 0, a] - points[row, a], points[row, a] - boxes[node, 1, a], 0.0)
        total += outside * outside
    return total


@compiled
def _max_min(
    points: Floats, boxes: Floats, squares: Floats, farthest: Floats, sequence: Indices, gaps: Floats
) -> None:
    """Take the farthest point again and again. `squares` and, by node, `farthest` hold -1 once taken."""
    count, leaves = len(points), len(boxes) // 2
    stack = np.empty(128, np.int64)
    for rank in range(count):
        home = 1
        while home < leaves:
            home = 2 * home + (farthest[2 * home + 1] > farthest[2 * home])
        taken = (home - leaves) * count // leaves
        while squares[taken] < farthest[home]:
            taken += 1
        sequence[rank], gaps[rank] = taken, squares[taken]
        squares[taken] = -1.0
        stack[0], stack[1], size = 1, home, 2
        while size:
            size -= 1
            node = stack[size]
            if node < leaves:
                for child in range(2 * node, 2 * node + 2):
                    if child != home and _to_box(boxes, child, points, taken) < farthest[child]:
                        stack[size] = child
                        size += 1
                continue
            most = -1.0
            for i in range((node - leaves) * count // leaves, (node - leaves + 1) * count // leaves):
                square = 0.0
                for a in range(points.shape[1]):
                    square += (points[i, a] - points[taken, a]) ** 2
                squares[i] = min(squares[i], square)
                most = max(most, squares[i])
            while node and farthest[node] != most:
                farthest[node] = most
                most = max(most, farthest[node ^ 1])
                node >>= 1


@compiled
def _nearest(
    points: Floats,
    boxes: Floats,
    ranks: Indices,
    earliest: Indices,
    queries: Floats,
    before: Indices,
    beyond: Floats,
    found: Neighbours,
    squares: Floats,
) -> None:
    count, leaves, last = len(points), len(boxes) // 2, found.shape[1] - 1
    stack, reach = np.empty(128, np.int64), np.empty(128)
    for query in range(len(queries)):
        stack[0], reach[0], size, filled = 1, 0.0, 1, 0
        while size:
            size -= 1
            node = stack[size]
            if earliest[node] >= before[query] or reach[size] >= squares[query, last]:
                continue
            if node < leaves:
                left = _to_box(boxes, 2 * node, queries, query)
                right = _to_box(boxes, 2 * node + 1, queries, query)
                stack[size], reach[size] = 2 * node + (left <= right), max(left, right)
                stack[size + 1], reach[size + 1] = 2 * node + (left > right), min(left, right)
                size += 2
                continue
            for i in range((node - leaves) * count // leaves, (node - leaves + 1) * count // leaves):
                square = 0.0
                for a in range(points.shape[1]):
                    square += (points[i, a] - queries[query, a]) ** 2
                if ranks[i] < before[query] and beyond[query] < square < squares[query, last]:
                    slot = min(filled, last)
                    filled += 1
                    while slot and squares[query, slot - 1] > square:
                        squares[query, slot], found[query, slot] = (
                            squares[query, slot - 1],
                            found[query, slot - 1],
                        )
                        slot -= 1
                    squares[query, slot], found[query, slot] = square, i
