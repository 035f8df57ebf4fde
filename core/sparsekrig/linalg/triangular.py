"""Solves and products with L, on right-hand sides of shape (n, k) in elimination order and C order.

BLAS sees such an array as its transpose, so every operation is from the right.
"""

import numpy as np

from sparsekrig.linalg.blas import LEFT, LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, trmm, trsm
from sparsekrig.linalg.symbolic import Fronts, node_shape, share_out
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.threads import map_tasks, serial_blas
from sparsekrig.schema import Floats, Indices

_WORTH_THREADS = 1_000_000  # entries of L


def _schedule(fronts: Fronts) -> tuple[list[Indices], Indices]:
    """Return the nodes of independent subtrees, and those above them."""
    entries = np.diff(fronts.panel_starts).astype(float)
    if entries.sum() < _WORTH_THREADS:
        return [], np.arange(fronts.root + 1)
    subtrees, above = share_out(fronts.children, fronts.subtree_totals(entries))
    return [np.arange(fronts.lowest[node], node + 1) for node in subtrees], np.array(above, np.int64)


def solve_lower(fronts: Fronts, panels: Floats, values: Floats) -> None:
    """Overwrite `values` with inv(L) @ values."""
    subtrees, above = _schedule(fronts)

    def solve_subtree(nodes: Indices) -> tuple[Indices, Floats]:
        top = nodes[-1]
        shared = fronts.boundary[fronts.boundary_starts[top] : fronts.boundary_starts[top + 1]]
        slots, changes = np.empty(len(values), np.int64), np.zeros((len(shared), values.shape[1]))
        slots[shared] = np.arange(len(shared))
        _forward(fronts, panels, nodes, values, fronts.first[top + 1], slots, changes)
        return shared, changes

    for shared, changes in map_tasks(solve_subtree, subtrees):
        values[shared] += changes
    with serial_blas:
        _forward(fronts, panels, above, values, len(values), fronts.step, values)


def solve_upper(fronts: Fronts, panels: Floats, values: Floats) -> None:
    """Overwrite `values` with inv(L.T) @ values."""
    subtrees, above = _schedule(fronts)
    with serial_blas:
        _backward(fronts, panels, above, values)
    map_tasks(lambda nodes: _backward(fronts, panels, nodes, values), subtrees)


@compiled
def _forward(
    fronts: Fronts, panels: Floats, nodes: Indices, values: Floats, end: int, slots: Indices, changes: Floats
) -> None:
    """Rows from `end` on are shared with other subtrees: their changes go to changes[slots[row]]."""
    k = values.shape[1]
    for node in nodes:
        own, width = node_shape(fronts, node)
        if not own:
            continue
        panel, mine, height = panels[fronts.panel_starts[node] :], values[fronts.first[node] :], own + width
        trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, k, own, 1.0, panel, height, mine, k)
        product = np.empty((width, k))
        gemm(PLAIN, TRANSPOSED, k, width, own, 1.0, mine, k, panel[own:], height, 0.0, product, k)
        for i in range(width):
            row = fronts.boundary[fronts.boundary_starts[node] + i]
            if row < end:
                for j in range(k):
                    values[row, j] -= product[i, j]
            else:
                for j in range(k):
                    changes[slots[row], j] -= product[i, j]


@compiled
def _backward(fronts: Fronts, panels: Floats, nodes: Indices, values: Floats) -> None:
    k = values.shape[1]
    for index in range(nodes.size - 1, -1, -1):
        node = nodes[index]
        own, width = node_shape(fronts, node)
        if not own:
            continue
        panel, mine, height = panels[fronts.panel_starts[node] :], values[fronts.first[node] :], own + width
        known = np.empty((width, k))
        for i in range(width):
            row = fronts.boundary[fronts.boundary_starts[node] + i]
            for j in range(k):
                known[i, j] = values[row, j]
        gemm(PLAIN, PLAIN, k, own, width, -1.0, known, k, panel[own:], height, 1.0, mine, k)
        trsm(RIGHT, LOWER, PLAIN, NON_UNIT, k, own, 1.0, panel, height, mine, k)


@compiled
def multiply_lower(fronts: Fronts, panels: Floats, values: Floats) -> None:
    """Overwrite `values` with L @ values. From the root down, a node's own rows are still untouched."""
    k = values.shape[1]
    for node in range(fronts.parent.size - 1, -1, -1):
        own, width = node_shape(fronts, node)
        if not own:
            continue
        panel, mine, height = panels[fronts.panel_starts[node] :], values[fronts.first[node] :], own + width
        product = np.empty((width, k))
        gemm(PLAIN, TRANSPOSED, k, width, own, 1.0, mine, k, panel[own:], height, 0.0, product, k)
        trmm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, k, own, 1.0, panel, height, mine, k)
        for i in range(width):
            row = fronts.boundary[fronts.boundary_starts[node] + i]
            for j in range(k):
                values[row, j] += product[i, j]


@compiled
def solve_dense(upper: Floats, rows: Floats) -> None:
    """Overwrite each row k with inv(L) @ k, for `upper` = L.T in C order. SciPy's would hold the GIL."""
    count, size = rows.shape
    trsm(LEFT, LOWER, PLAIN, NON_UNIT, size, count, 1.0, upper, size, rows, size)
