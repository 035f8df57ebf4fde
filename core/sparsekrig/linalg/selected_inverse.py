"""Z = inv(S) on the fronts, by Takahashi's recursion from the root down.

With H = L21 inv(L11):  Z21 = -Z22 H  and  Z11 = inv(L11 L11') - H' Z21. A child gathers its Z22 from
its parent's front, so only the paths in work are in memory. A front's Z is the lower triangle of a
flat column-major square.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sparsekrig.linalg.blas import LEFT, LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, potri, symm, trsm
from sparsekrig.linalg.multifrontal import drop_negligible
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.linalg.symbolic import Fronts, node_shape
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import Task, run_depth_first, thread_count
from sparsekrig.schema import Floats

_SMALLEST_TASK = 2e7  # flops


def inverse_flops(own: Floats, boundary: Floats) -> Floats:
    return 2 * own**3 / 3 + 3 * own**2 * boundary + 2 * own * boundary**2


def walk(
    fronts: Fronts,
    panels: Floats,
    work: Floats,
    complete: NDArray[np.bool_],
    visit: Callable[[int, Floats], Iterable[Task]],
) -> None:
    """Call `visit(node, Z)`, and run the tasks it returns, at each node whose subtree has `work` (flops).

    At a node that is `complete`, Z covers the whole front. Elsewhere it holds Z22 alone, as a square of
    its own, and the walk goes no deeper.
    """
    own, widths = np.diff(fronts.first), np.diff(fronts.boundary_starts)
    shared_above = max(work[-1] / (24 * thread_count()), _SMALLEST_TASK)

    # It is handed itself: as a closure over itself it would keep the factor until a garbage collection.
    def enter(again: Callable[..., list[Task]], node: int, above: Floats) -> list[Task]:
        skipped = own[node] if complete[node] else 0
        inverse = np.empty((skipped + widths[node]) ** 2)
        _gather(fronts, node, above, inverse, skipped)
        tasks: list[Task] = []
        if complete[node]:
            _complete(fronts, panels, node, inverse)
            tasks += [partial(again, again, child, inverse) for child in fronts.below(node) if work[child]]
        tasks += visit(node, inverse)
        if work[node] > shared_above:
            return tasks
        for task in tasks:
            task()
        return []

    run_depth_first([partial(enter, enter, fronts.root, np.empty(0))])


def inverse_on(fronts: Fronts, panels: Floats, pattern: Rows) -> Floats:
    """Return Z at the pattern's lower triangle in elimination order, and 0 at its other entries."""
    flops = inverse_flops(*fronts.sizes()) + 1
    values, stage = np.zeros(len(pattern.columns)), Stage("Inverting", flops.sum())

    def visit(node: int, inverse: Floats) -> list[Task]:
        _pick(fronts, node, inverse, pattern._replace(values=values))
        stage.advance(flops[node])
        return []

    walk(fronts, panels, fronts.subtree_totals(flops), np.ones(len(flops), bool), visit)
    return values


@compiled
def _gather(fronts: Fronts, node: int, above: Floats, inverse: Floats, skipped: int) -> None:
    """Copy Z22 from the parent's front, to start at row and column `skipped`."""
    places = fronts.in_parent[fronts.boundary_starts[node] : fronts.boundary_starts[node + 1]]
    if not places.size:
        return
    parent_own, parent_width = node_shape(fronts, fronts.parent[node])
    height = skipped + places.size
    for j in range(places.size):
        source, target = places[j] * (parent_own + parent_width), (skipped + j) * height + skipped
        for i in range(j, places.size):
            inverse[np.uint64(target + i)] = above[np.uint64(source + places[np.uint64(i)])]


@compiled
def _complete(fronts: Fronts, panels: Floats, node: int, inverse: Floats) -> None:
    own, width = node_shape(fronts, node)
    if not own:
        return
    panel, height, h = panels[fronts.panel_starts[node] :], own + width, np.empty((own, width))
    for j in range(own):
        for i in range(own):
            inverse[np.uint64(j * height + i)] = panel[np.uint64(j * height + i)]
        for i in range(width):
            h[j, i] = panel[np.uint64(j * height + own + i)]
    potri(LOWER, own, inverse, height)
    if width:
        z21, z22 = inverse[own:], inverse[own * height + own :]
        trsm(RIGHT, LOWER, PLAIN, NON_UNIT, width, own, 1.0, panel, height, h, width)
        symm(LEFT, LOWER, width, own, -1.0, z22, height, h, width, 0.0, z21, height)
        gemm(TRANSPOSED, PLAIN, own, own, width, -1.0, h, width, z21, height, 1.0, inverse, height)
    for j in range(own):
        drop_negligible(inverse[j * height + j : (j + 1) * height], inverse[j * height + j])


@compiled
def _pick(fronts: Fronts, node: int, inverse: Floats, pattern: Rows) -> None:
    starts, columns, values = pattern
    own, width = node_shape(fronts, node)
    for j in range(own):
        column = fronts.first[node] + j
        for entry in range(starts[fronts.order[column]], starts[fronts.order[column] + 1]):
            other = fronts.step[columns[entry]]
            if other >= column:
                values[entry] = inverse[j * (own + width) + place_in_front(fronts, node, other)]


@compiled
def place_in_front(fronts: Fronts, node: int, step: int) -> int:
    """Return where a step, not before the node's own, stands in its front; -1 if it is not there."""
    if step < fronts.first[node + 1]:
        return step - fronts.first[node]
    boundary, start = fronts.boundary, fronts.boundary_starts[node]
    low, size = start, fronts.boundary_starts[node + 1] - start
    if not size:
        return -1
    while size > 1:
        half = size >> 1
        low += half * (boundary[np.uint64(low + half)] <= step)
        size -= half
    return fronts.first[node + 1] - fronts.first[node] + low - start if boundary[low] == step else -1
