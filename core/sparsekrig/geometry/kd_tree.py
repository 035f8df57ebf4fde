"""A KD-tree that writes the neighbours within a radius straight into compressed rows.

SciPy's tree returns lists or unordered pairs, and cannot say how many before it has stored them.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsekrig.runtime.jit import FEW_PAIRS, FEW_ROWS, compiled
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats, Indices

LEAF = 24
_QUERIES_A_TASK = 8192


class Tree(NamedTuple):
    """Complete and balanced: node i has the children 2i + 1 and 2i + 2."""

    order: Indices  # the points in leaf order, which is a spatial sort
    columns: Floats  # their coordinates in that order, shape (dim, n)
    spans: Indices  # (nodes, 2): the part of `order` below each node
    boxes: Floats  # (nodes, 2, dim): minima and maxima


def build_tree(points: Floats) -> Tree:
    count, dim = points.shape
    nodes = 2 ** (math.ceil(math.log2(max(count / LEAF, 1))) + 1) - 1
    columns = np.array(points.T, dtype=float, order="C")
    tree = Tree(np.arange(count), columns, np.zeros((nodes, 2), np.int64), np.empty((nodes, 2, dim)))
    tree.spans[0, 1] = count
    if count > _QUERIES_A_TASK:
        _split(tree, 0, 1)
        map_tasks(lambda child: _split(tree, child, nodes), (1, 2))
    else:
        _split(tree, 0, nodes)
    return tree


def spatial_order(points: Floats) -> Indices:
    """Return an order in which points that are near in space are mostly near in memory."""
    return build_tree(points).order


def count_within(tree: Tree, queries: Floats, radius: float) -> Indices:
    """Return how many points lie within `radius` of each query."""
    queries, counts = np.require(queries, float, ["C", "W"]), np.empty(len(queries), np.int64)
    nowhere = np.empty(0, np.int32)
    map_tasks(
        lambda part: _search(tree, queries[part], float(radius), counts[part], nowhere),
        blocks(len(queries), _QUERIES_A_TASK),
    )
    return counts


def list_within(
    tree: Tree, queries: Floats, radius: float, counts: Indices
) -> tuple[Indices, NDArray[np.int32]]:
    """Return the row starts and the indices of the neighbours that `count_within` counted."""
    queries, starts = np.require(queries, float, ["C", "W"]), np.append(0, np.cumsum(counts))
    found = np.empty(starts[-1], np.int32)
    map_tasks(
        lambda part: _search(
            tree, queries[part], float(radius), counts[part], found[starts[part.start] : starts[part.stop]]
        ),
        blocks(len(queries), _QUERIES_A_TASK),
    )
    return starts, found


class Finder:
    """Radius searches that compare all pairs while a job is too small to load the tree's code for."""

    def __init__(self, points: Floats) -> None:
        self._points = points

    @cached_property
    def _tree(self) -> Tree:
        return build_tree(self._points)

    def count(self, queries: Floats, radius: float) -> Indices:
        if not self._few(queries):
            return count_within(self._tree, queries, radius)
        return self._near(queries, radius).sum(axis=1)

    def list(self, queries: Floats, radius: float, counts: Indices) -> NDArray[np.integer]:
        """Return the neighbours of each query in turn."""
        if not self._few(queries):
            return list_within(self._tree, queries, radius, counts)[1]
        return self._near(queries, radius).nonzero()[1]

    def _few(self, queries: Floats) -> bool:
        return len(self._points) <= FEW_ROWS and len(queries) * len(self._points) <= FEW_PAIRS

    def _near(self, queries: Floats, radius: float) -> NDArray[np.bool_]:
        squares = np.zeros((len(queries), len(self._points)))
        with np.errstate(over="ignore"):
            for mine, theirs in zip(queries.T, self._points.T, strict=True):
                squares += np.subtract.outer(mine, theirs) ** 2
        return squares <= radius**2


@compiled
def _split(tree: Tree, root: int, stop: int) -> None:
    """Bound the nodes from `root` down that are numbered below `stop`, and halve each at its median."""
    order, columns, spans, boxes = tree
    first, width = root, 1
    while first < stop:
        for node in range(first, first + width):
            low, high = spans[node, 0], spans[node, 1]
            longest, length = 0, -1.0
            for axis in range(columns.shape[0]):
                least, most = np.inf, -np.inf
                for i in range(low, high):
                    least, most = min(least, columns[axis, i]), max(most, columns[axis, i])
                boxes[node, 0, axis], boxes[node, 1, axis] = least, most
                if most - least > length:
                    longest, length = axis, most - least
            if 2 * node + 2 >= spans.shape[0]:
                continue
            middle = (low + high) // 2
            spans[2 * node + 1, 0], spans[2 * node + 1, 1] = low, middle
            spans[2 * node + 2, 0], spans[2 * node + 2, 1] = middle, high
            high -= 1
            while low < high:  # Hoare's selection; a scrambled pivot position is safe on sorted input
                pivot, i, j = (
                    columns[longest, low + (low * 7919 + high * 104729) % (high - low + 1)],
                    low,
                    high,
                )
                while i <= j:
                    while columns[longest, i] < pivot:
                        i += 1
                    while columns[longest, j] > pivot:
                        j -= 1
                    if i <= j:
                        order[i], order[j] = order[j], order[i]
                        for axis in range(columns.shape[0]):
                            columns[axis, i], columns[axis, j] = columns[axis, j], columns[axis, i]
                        i, j = i + 1, j - 1
                if j < middle:
                    low = i
                if middle < i:
                    high = j
        first, width = 2 * first + 1, 2 * width


@compiled
def _search(tree: Tree, queries: Floats, radius: float, counts: Indices, found: NDArray[np.int32]) -> None:
    """Count each query's neighbours, and list them in `found` unless that is empty."""
    order, columns, spans, boxes = tree
    dim, limit, first_leaf = columns.shape[0], radius * radius, spans.shape[0] // 2
    stack, squares, hits = np.empty(128, np.int64), np.empty(LEAF + 1), np.empty(LEAF + 2, np.int64)
    total = 0
    for query in range(queries.shape[0]):
        before, depth = total, 1
        stack[0] = 0
        while depth:
            depth -= 1
            node, square = stack[depth], 0.0
            for axis in range(dim):
                x = queries[query, axis]
                gap = max(boxes[node, 0, axis] - x, x - boxes[node, 1, axis], 0.0)
                square += gap * gap
            if square > limit:
                continue
            if node < first_leaf:
                stack[depth], stack[depth + 1] = 2 * node + 2, 2 * node + 1
                depth += 2
                continue
            low, size = spans[node, 0], spans[node, 1] - spans[node, 0]
            for i in range(size):
                squares[i] = 0.0
            for axis in range(dim):
                x = queries[query, axis]
                for i in range(size):
                    gap = columns[axis, np.uint64(low + i)] - x
                    squares[i] += gap * gap
            inside = 0
            for i in range(size):  # no branch: about half of these are hits
                hits[np.uint64(inside)] = low + i
                inside += squares[i] <= limit
            if found.size:
                for i in range(inside):
                    found[np.uint64(total + i)] = order[np.uint64(hits[i])]
            total += inside
        counts[query] = total - before


@compiled
def list_near_box(tree: Tree, box: Floats, radius: float, least: int, found: Indices) -> int:
    """List the positions from `least` on whose points are within `radius` of a box, and return how many.

    The box has the shape (2, dim), and `found` has room for all points and one more.
    """
    _, columns, spans, boxes = tree
    dim, limit, first_leaf = columns.shape[0], radius * radius, spans.shape[0] // 2
    node, count = 0, 0
    while True:
        low, high = max(spans[node, 0], least), spans[node, 1]
        nearest, farthest = 0.0, 0.0
        for axis in range(dim):
            below, above = boxes[node, 0, axis], boxes[node, 1, axis]
            nearest += max(below - box[1, axis], box[0, axis] - above, 0.0) ** 2
            farthest += max(above - box[1, axis], box[0, axis] - below, 0.0) ** 2
        if low < high and nearest <= limit:
            if farthest <= limit:
                for i in range(low, high):
                    found[np.uint64(count + i - low)] = i
                count += high - low
            elif node < first_leaf:
                node = 2 * node + 1
                continue
            else:
                for i in range(low, high):
                    square = 0.0
                    for axis in range(dim):
                        x = columns[axis, np.uint64(i)]
                        square += max(x - box[1, axis], box[0, axis] - x, 0.0) ** 2
                    found[np.uint64(count)] = i
                    count += square <= limit
        while node and node % 2 == 0:  # up from right children, then over to the next one
            node = (node - 1) // 2
        if not node:
            return count
        node += 1
