"""Blocks of targets, and for each the data that matter most: all that are near, and ever fewer far away.

A datum counts by its distance d from the block and by its gap ℓ in the max-min order, which says how wide a
patch it stands for. Those with the least d² / (ℓ + d / 20) are taken. The last term lets in repeated samples.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsekrig.geometry.kd_tree import Tree, build_tree, list_near_box
from sparsekrig.neighbourhoods.search import OrderedKinds
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

_REPEATED = 0.05
_HALO = 1.7  # a block is halved while a ball of so many times its radius holds more data than its set


@dataclass(frozen=True, eq=False)
class TargetBlocks:
    """Block i holds the targets order[starts[i] : starts[i + 1]]."""

    order: Indices
    starts: Indices
    boxes: Floats  # (blocks, 2, dim)

    def __len__(self) -> int:
        return len(self.boxes)

    def __getitem__(self, blocks: Indices) -> "TargetBlocks":
        counts = np.diff(self.starts)[blocks]
        starts = np.append(0, counts.cumsum())
        at = np.arange(starts[-1]) + np.repeat(self.starts[blocks] - starts[:-1], counts)
        return TargetBlocks(self.order[at], starts, self.boxes[blocks])


@dataclass(frozen=True, eq=False)
class ScaleSearch:
    order: OrderedKinds

    @cached_property
    def _gaps(self) -> list[tuple[Floats, Floats]]:
        """For each kind, the gap of each position, and the widest under each node."""
        gaps = [np.minimum(each.gaps, 1e150) for each in self.order.orderings]
        return [
            (own[each.ranks], own[each.earliest])
            for own, each in zip(gaps, self.order.orderings, strict=True)
        ]

    def blocks(self, points: Floats, radii: Floats, size: int) -> TargetBlocks:
        """Group targets, which reach `radii` from their points, so that each block can share `size` data."""
        kind = int(np.diff(self.order.starts).argmax())
        tree, order = self.order.orderings[kind], np.arange(len(points))
        starts, boxes = np.empty(len(points) + 1, np.int64), np.empty((len(points), 2, points.shape[1]))
        share = self.order.shares(size)[kind] if size < len(self.order) else len(self.order)
        count = _halve(
            tree.points, tree.boxes, share, np.array(points, order="C"), radii, order, starts, boxes
        )
        return TargetBlocks(order, starts[: count + 1].copy(), boxes[:count].copy())

    @cached_property
    def _tree(self) -> Tree:
        return build_tree(np.vstack([each.points for each in self.order.orderings]))

    def near(self, box: Floats, radius: float) -> Indices:
        """Return the positions of all data within a distance of a box, shape (2, dim)."""
        found = np.empty(len(self.order) + 1, np.int64)
        return self._tree.order[found[: list_near_box(self._tree, box, radius, 0, found)]]

    def members(self, boxes: Floats, size: int) -> Indices:
        """Return for each box the positions of `size` data, shape (boxes, size), in no order."""
        kinds = zip(
            self.order.orderings, self._gaps, self.order.starts, self.order.shares(size), strict=False
        )
        return np.hstack(
            [
                start + _select(tree.points, tree.boxes, *gaps, boxes, share)
                for tree, gaps, start, share in kinds
                if share
            ]
        )


@compiled
def _between(boxes: Floats, node: np.int64, box: Floats) -> tuple[float, float]:
    """Return the least and the greatest squared distance from a box to a point of a node."""
    nearest, farthest = 0.0, 0.0
    for a in range(box.shape[1]):
        nearest += max(boxes[node, 0, a] - box[1, a], box[0, a] - boxes[node, 1, a], 0.0) ** 2
        farthest += max(boxes[node, 1, a] - box[1, a], box[0, a] - boxes[node, 0, a], 0.0) ** 2
    return nearest, farthest


@compiled
def _score(square: float, gap: float) -> float:
    return square / (gap + _REPEATED * np.sqrt(square) + 1e-300)


@compiled
def _select(points: Floats, tree: Floats, gaps: Floats, widest: Floats, boxes: Floats, size: int) -> Indices:
    """Return the positions with the least scores for each box. The last box's scores are a first bound."""
    members, limit = np.empty((len(boxes), size), np.int64), np.inf
    found, scores = np.empty(2 * size + 32, np.int64), np.empty(2 * size + 32)
    for block in range(len(boxes)):
        filled = _below(points, tree, gaps, widest, boxes[block], size, 1.3 * limit, found, scores)
        if filled < size:
            filled = _below(points, tree, gaps, widest, boxes[block], size, np.inf, found, scores)
        limit = _keep_least(found, scores, filled, size)
        members[block] = found[:size]
    return members


@compiled
def _below(
    points: Floats,
    tree: Floats,
    gaps: Floats,
    widest: Floats,
    box: Floats,
    size: int,
    limit: float,
    found: Indices,
    scores: Floats,
) -> int:
    """List positions whose scores are below `limit`, among them the `size` least, and return how many."""
    count, leaves, inside = len(points), len(tree) // 2, 0.0
    for a in range(box.shape[1]):  # so that, among more data than fit, the box's own count by their gaps
        inside += ((box[1, a] - box[0, a]) / 20) ** 2
    stack, bounds, depth, filled = np.ones(128, np.int64), np.zeros(128), 1, 0
    while depth:
        depth -= 1
        node = stack[depth]
        if bounds[depth] >= limit:
            continue
        if node < leaves:
            left, right = inside, inside
            for a in range(box.shape[1]):
                low, high, child = box[0, a], box[1, a], np.uint64(2 * node)
                left += max(tree[child, 0, a] - high, low - tree[child, 1, a], 0.0) ** 2
                child += np.uint64(1)
                right += max(tree[child, 0, a] - high, low - tree[child, 1, a], 0.0) ** 2
            left, right = _score(left, widest[2 * node]), _score(right, widest[2 * node + 1])
            stack[depth], bounds[depth] = 2 * node + (left <= right), max(left, right)
            stack[depth + 1], bounds[depth + 1] = 2 * node + (left > right), min(left, right)
            depth += 2
            continue
        for position in range((node - leaves) * count // leaves, (node - leaves + 1) * count // leaves):
            square, i = inside, np.uint64(position)
            for a in range(box.shape[1]):
                square += max(points[i, a] - box[1, a], box[0, a] - points[i, a], 0.0) ** 2
            over = square - limit * gaps[i]
            if over <= 0 or over**2 <= (_REPEATED * limit) ** 2 * square or limit == np.inf:
                found[filled], scores[filled] = position, _score(square, gaps[i])
                filled += 1
        if filled >= 2 * size:
            limit, filled = _keep_least(found, scores, filled, size), size
    return filled


@compiled
def _keep_least(found: Indices, scores: Floats, count: int, size: int) -> float:
    """Move the `size` least scores to the front by Hoare's selection, and return the greatest of them."""
    low, high, middle = 0, count - 1, size - 1
    while low < high:
        pivot, i, j = scores[middle], low, high
        while i <= j:
            while scores[i] < pivot:
                i += 1
            while scores[j] > pivot:
                j -= 1
            if i <= j:
                scores[i], scores[j], found[i], found[j] = scores[j], scores[i], found[j], found[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j
    return scores[middle]


@compiled
def _crowded(points: Floats, boxes: Floats, centre: Floats, square: float, size: int) -> bool:
    """Return whether more than `size` points lie within a squared distance of a box of no width."""
    count, leaves, node, width, total = len(points), len(boxes) // 2, 1, 1, 0
    while True:
        nearest, farthest = _between(boxes, np.int64(node), centre)
        low, high = (node - width) * count // width, (node - width + 1) * count // width
        if farthest <= square:
            total += high - low
        elif nearest <= square and node < leaves:
            node, width = 2 * node, 2 * width
            continue
        elif nearest <= square:
            for i in range(low, high):
                own = 0.0
                for a in range(points.shape[1]):
                    own += (points[i, a] - centre[0, a]) ** 2
                total += own <= square
        while node % 2:  # up from right children, then over to the next one
            node, width = node // 2, width // 2
        if total > size or not node:
            return total > size
        node += 1


@compiled
def _halve(
    data: Floats,
    tree: Floats,
    size: int,
    points: Floats,
    radii: Floats,
    order: Indices,
    starts: Indices,
    boxes: Floats,
) -> int:
    """Halve the box around the targets along its longest side, again and again. Return the blocks' count."""
    dim, ends, centre = points.shape[1], [len(points)], np.empty((2, points.shape[1]))
    count, low, starts[0] = 0, 0, 0
    while low < len(points):
        high, box, axis, square, widest = ends[-1], boxes[count], 0, 0.0, 0.0
        for a in range(dim):
            least, most = np.inf, -np.inf
            for i in range(low, high):
                least, most = min(least, points[i, a]), max(most, points[i, a])
            box[0, a], box[1, a] = least, most
            centre[0, a] = centre[1, a] = (least + most) / 2
            square += ((most - least) / 2) ** 2
            if most - least > box[1, axis] - box[0, axis]:
                axis = a
        for i in range(low, high):
            widest = max(widest, radii[order[i]])
        middle, reach = centre[0, axis], _HALO * np.sqrt(square) + widest
        if middle > box[0, axis] and square > widest**2 / 4 and _crowded(data, tree, centre, reach**2, size):
            cut = low
            for i in range(low, high):
                if points[i, axis] < middle:
                    order[i], order[cut] = order[cut], order[i]
                    for a in range(dim):
                        points[i, a], points[cut, a] = points[cut, a], points[i, a]
                    cut += 1
            ends.append(cut)
            continue
        for a in range(dim):  # a ball is taken for a box of about its volume
            box[0, a], box[1, a] = box[0, a] - widest / np.sqrt(dim), box[1, a] + widest / np.sqrt(dim)
        count, low = count + 1, ends.pop()
        starts[count] = low
    return count
