"""The shape of a Cholesky factor as dense fronts on the dissection tree.

Rows are numbered in elimination order. A node's front is its own s rows followed by its boundary: the
b later rows that its subtree touches. Its panel holds L on (front x own rows), column-major.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsekrig.linalg.dissection import LEAF, Dissection, dissect
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.threads import map_tasks, thread_count
from sparsekrig.schema import Floats, Indices


class Fronts(NamedTuple):
    order: Indices  # the matrix row that is eliminated at each step
    step: Indices  # its inverse
    owner: Indices  # the node of each step
    first: Indices  # node v owns the steps first[v]:first[v + 1]
    children: Indices  # (nodes, 2); -1 for a leaf
    parent: Indices
    lowest: Indices  # the subtree of v is the nodes lowest[v]:v + 1
    boundary_starts: Indices
    boundary: Indices  # ascending within a node
    in_parent: Indices  # where each boundary row stands in the parent's front
    panel_starts: Indices

    @property
    def root(self) -> int:
        return len(self.parent) - 1

    def sizes(self) -> tuple[Floats, Floats]:
        """Return s and b for every node."""
        return np.diff(self.first).astype(float), np.diff(self.boundary_starts).astype(float)

    def below(self, node: int) -> list[int]:
        return [child for child in self.children[node].tolist() if child >= 0]

    def subtree_totals(self, amounts: Floats | Indices) -> Floats:
        running = np.append(0, np.cumsum(amounts))
        return running[1:] - running[self.lowest]


def factor_entries(own: Floats, boundary: Floats) -> Floats:
    return own * (own + 1) / 2 + own * boundary


def factor_flops(own: Floats, boundary: Floats) -> Floats:
    return own**3 / 3 + own**2 * boundary + own * boundary**2


def share_out(children: Indices, work: Floats) -> tuple[list[int], list[int]]:
    """Return subtrees that balance over the threads, largest first, and the nodes above them in postorder.

    `work` is that of each node's whole subtree.
    """
    subtrees, above, threads = [len(work) - 1], [], thread_count()
    while work[subtrees[0]] > 0.02 * work[-1] / threads and children[subtrees[0], 0] >= 0:
        loads = [0.0] * threads
        for node in subtrees:
            loads[loads.index(min(loads))] += work[node]
        if max(loads) <= 1.06 * sum(loads) / threads:
            break
        above.append(subtrees[0])
        subtrees = sorted([*subtrees[1:], *children[subtrees[0]].tolist()], key=lambda node: -work[node])
    return subtrees, sorted(above)


def analyse(matrix: Rows, points: Floats, leaf: int = LEAF) -> Fronts:
    """Order a symmetric matrix, given with both triangles, and find its fronts. Values are not read."""
    tree = dissect(matrix, points, leaf)
    order, first, children = tree
    nodes = len(children)
    step = np.empty_like(order)
    step[order] = np.arange(len(order))
    parent, lowest = np.full(nodes, -1), np.arange(nodes)
    for node, (left, right) in enumerate(children.tolist()):
        if left >= 0:
            parent[left] = parent[right] = node
            lowest[node] = lowest[left]

    boundaries, in_parent = _boundaries(matrix, tree, step, lowest)
    own, widths = np.diff(first), np.array([len(boundary) for boundary in boundaries])
    return Fronts(
        order=order,
        step=step,
        owner=np.repeat(np.arange(nodes), own),
        first=first,
        children=children,
        parent=parent,
        lowest=lowest,
        boundary_starts=np.append(0, np.cumsum(widths)),
        boundary=np.concatenate(boundaries),
        in_parent=np.concatenate(in_parent),
        panel_starts=np.append(0, np.cumsum(own * (own + widths))),
    )


def _boundaries(
    matrix: Rows, tree: Dissection, step: Indices, lowest: Indices
) -> tuple[list[Indices], list[Indices]]:
    order, first, children = tree
    nothing = np.empty(0, np.int64)
    boundaries, in_parent = [nothing] * len(children), [nothing] * len(children)

    def visit(nodes: range | list[int]) -> None:
        marks, found = np.zeros(len(order), np.int64), np.empty(len(order) + 1, np.int64)
        for node in nodes:
            below = children[node].tolist()
            left, right = (boundaries[child] if child >= 0 else nothing for child in below)
            low, high = first[node], first[node + 1]
            count = _later_rows(matrix, order[low:high], step, high, left, right, marks, node + 1, found)
            boundaries[node] = np.sort(found[:count])
            if below[0] >= 0:
                front = np.concatenate([np.arange(low, high), boundaries[node]])
                in_parent[below[0]], in_parent[below[1]] = front.searchsorted(left), front.searchsorted(right)

    subtrees, above = share_out(children, (first[1:] - first[lowest]).astype(float))
    map_tasks(visit, [range(lowest[node], node + 1) for node in subtrees])
    visit(above)
    return boundaries, in_parent


@compiled
def _later_rows(
    matrix: Rows,
    rows: Indices,
    step: Indices,
    end: int,
    left: Indices,
    right: Indices,
    marks: Indices,
    mark: int,
    found: Indices,
) -> int:
    """List, once each, the steps from `end` on that are in `left` or `right` or touch `rows`."""
    starts, columns, _ = matrix
    count = 0
    for boundary in (left, right):
        for other in boundary:
            found[count] = other
            count += (other >= end) & (marks[other] != mark)
            marks[other] = mark
    for row in rows:
        for entry in range(starts[row], starts[row + 1]):
            other = step[np.uint32(columns[np.uint64(entry)])]
            found[np.uint64(count)] = other
            count += (other >= end) & (marks[np.uint64(other)] != mark)
            marks[np.uint64(other)] = mark
    return count


@compiled
def node_shape(fronts: Fronts, node: int) -> tuple[int, int]:
    """Return s and b."""
    own = fronts.first[node + 1] - fronts.first[node]
    return own, fronts.boundary_starts[node + 1] - fronts.boundary_starts[node]


@compiled
def locate_front(fronts: Fronts, node: int, position: Indices) -> None:
    """Write the place of each of the front's rows to position[step]."""
    own, width = node_shape(fronts, node)
    for i in range(own):
        position[fronts.first[node] + i] = i
    for i in range(width):
        position[fronts.boundary[fronts.boundary_starts[node] + i]] = own + i


@dataclass(frozen=True)
class FrontSizes:
    """Fronts by kind: `copies` of each have `own` rows and a boundary of `widths`."""

    own: Floats
    widths: Floats
    copies: Floats
    neighbours: float  # entries in a row of the matrix

    @classmethod
    def of(cls, fronts: Fronts, neighbours: float) -> "FrontSizes":
        own, widths = fronts.sizes()
        return cls(own, widths, np.ones_like(own), neighbours)

    @property
    def flops(self) -> float:
        return self.total(factor_flops(self.own, self.widths))

    def flops_within(self, reach: float) -> float:
        """Estimate the flops that are left when a row's entries matter in only `reach` rows of a front."""
        spared = 1 + ((self.own + self.widths) / max(reach, 1)) ** 2
        return self.total(factor_flops(self.own, self.widths) / spared)

    def total(self, amounts: Floats) -> float:
        return float(self.copies @ amounts)
