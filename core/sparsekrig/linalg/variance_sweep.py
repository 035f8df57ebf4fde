"""k' inv(S) k for many sparse vectors k in one walk of the tree: exact variances for all targets.

A vector's home is the lowest node whose subtree and boundary hold all its entries. Forward
substitution through that subtree leaves solved parts y and a residual r on the boundary, and then
k' inv(S) k = |y|² + r' Z22 r. The walk computes Z only where that is cheaper than substituting further.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from sparsekrig.linalg.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, trmm, trsm
from sparsekrig.linalg.multifrontal import NEGLIGIBLE
from sparsekrig.linalg.selected_inverse import inverse_flops, place_in_front, walk
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.linalg.symbolic import Fronts, node_shape
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import Task, blocks, map_tasks, thread_count
from sparsekrig.schema import Floats, Indices

_BATCH = 384  # vectors that are substituted together


def quadratic_forms(
    fronts: Fronts, panels: Floats, vectors: Rows, *, through_inverse: bool
) -> tuple[Floats, float]:
    """Return k' inv(S) k for each row k, and the flops spent.

    Z carries errors of about eps / (least eigenvalue); without it, substitution runs up to the root.
    """
    homes, earliest = np.empty(vectors.height, np.int64), np.empty(vectors.height, np.int64)
    map_tasks(
        lambda part: _find_homes(fronts, vectors, part.start, part.stop, homes, earliest),
        blocks(vectors.height, 8192),
    )
    results, present = np.zeros(vectors.height), np.flatnonzero(homes >= 0)
    queue = present[np.argsort(homes[present] * len(fronts.order) + earliest[present])]
    residents = np.bincount(homes[present], minlength=fronts.root + 1)
    ends = np.cumsum(residents)
    work, complete = _plan(fronts, residents, through_inverse)
    stage, spent = Stage("Computing variances", len(queue)), []
    own, widths = np.diff(fronts.first), np.diff(fronts.boundary_starts)

    def solve(node: int, inverse: Floats, batch: Indices) -> None:
        skipped = own[node] if complete[node] else 0
        height = skipped + widths[node]
        spent.append(
            _substitute(
                fronts, panels, node, vectors, batch, inverse[skipped * (height + 1) :], height, results
            )
        )
        stage.advance(len(batch))

    def visit(node: int, inverse: Floats) -> list[Task]:
        lowest = node if complete[node] else fronts.lowest[node]
        mine = queue[ends[lowest] - residents[lowest] : ends[node]]
        if complete[node]:
            spent.append(inverse_flops(own[node], widths[node]))
        size = _BATCH if node < fronts.root else min(_BATCH, max(len(mine) // thread_count() + 1, 16))
        return [partial(solve, node, inverse, mine[part]) for part in blocks(len(mine), size)]

    walk(fronts, panels, work, complete, visit)
    return results, float(sum(spent))


def _plan(fronts: Fronts, residents: Indices, through_inverse: bool) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the flops below each node, and where Z pays for itself."""
    own, widths = fronts.sizes()
    step, form = (own * (own + 2 * widths) + 1).tolist(), (widths**2).tolist()
    inverse, counts = inverse_flops(own, widths).tolist(), fronts.subtree_totals(residents).tolist()
    # Each list has a last entry of 0, which a leaf's children, numbered -1, find.
    path, substitution, work = ([0.0] * (len(step) + 1) for _ in range(3))
    complete = np.zeros(len(step), bool)
    for node, ((left, right), here) in enumerate(
        zip(fronts.children.tolist(), residents.tolist(), strict=True)
    ):
        path[node] = step[node] + max(path[left], path[right])
        if not counts[node]:
            continue
        arrivals = here * (path[left] + path[right])
        substitution[node] = substitution[left] + substitution[right] + arrivals + counts[node] * step[node]
        stopping = substitution[node] + counts[node] * form[node]
        descending = inverse[node] + arrivals + here * (step[node] + form[node]) + work[left] + work[right]
        complete[node] = through_inverse and descending < stopping
        work[node] = descending if complete[node] else stopping
    return np.array(work[:-1]), complete


@compiled
def _find_homes(
    fronts: Fronts, vectors: Rows, low: int, high: int, homes: Indices, earliest: Indices
) -> None:
    """Write each vector's home, -1 if it is empty, and its earliest step."""
    starts, columns, _ = vectors
    step, first, parent = fronts.step, fronts.first, fronts.parent
    seen_at = np.empty(step.size, np.int32)  # spares most searches: the last node whose boundary held a step
    for row in range(low, high):
        for entry in range(starts[row], starts[row + 1]):
            seen_at[np.uint64(step[np.uint32(columns[np.uint64(entry)])])] = -1
    for row in range(low, high):
        least = step.size
        for entry in range(starts[row], starts[row + 1]):
            least = min(least, step[np.uint32(columns[np.uint64(entry)])])
        home = fronts.owner[least] if least < step.size else -1
        for entry in range(starts[row], starts[row + 1]):
            other = step[np.uint32(columns[np.uint64(entry)])]
            while (other >= first[home + 1]) & (seen_at[np.uint64(other)] != home):
                if place_in_front(fronts, home, other) >= 0:
                    seen_at[other] = home
                else:
                    home = parent[home]
        homes[row], earliest[row] = home, least


@compiled
def _sort_entries(
    fronts: Fronts, top: int, vectors: Rows, batch: Indices
) -> tuple[Indices, Indices, Indices, Floats]:
    """Group the batch's entries by node of the subtree, with those on its boundary at the top.

    Return where each node's entries start, and each entry's vector, place in that node's front, and value.
    """
    starts, columns, values = vectors
    step, owner, first, lowest = fronts.step, fronts.owner, fronts.first, fronts.lowest[top]
    offsets = np.zeros(top - lowest + 3, np.int64)
    for row in batch:
        for entry in range(starts[row], starts[row + 1]):
            offsets[min(owner[step[columns[entry]]], top) - lowest + 2] += 1
    for i in range(1, offsets.size):
        offsets[i] += offsets[i - 1]
    members, places, sorted_values = (
        np.empty(offsets[-1], np.int64),
        np.empty(offsets[-1], np.int64),
        np.empty(offsets[-1]),
    )
    for member in range(batch.size):
        for entry in range(starts[batch[member]], starts[batch[member] + 1]):
            other = step[columns[entry]]
            node = min(owner[other], top)
            at = offsets[node - lowest + 1]
            offsets[node - lowest + 1] += 1
            members[at], sorted_values[at] = member, values[entry]
            places[at] = other - first[node] if other < first[top + 1] else place_in_front(fronts, top, other)
    return offsets, members, places, sorted_values


@compiled
def _substitute(
    fronts: Fronts,
    panels: Floats,
    top: int,
    vectors: Rows,
    batch: Indices,
    z22: Floats,
    stride: int,
    results: Floats,
) -> float:
    """Add the quadratic form of each vector in the batch to `results`, and return the flops.

    Each node works on just the vectors that reach it, as a block of shape (front, vectors).
    """
    offsets, members, places, values = _sort_entries(fronts, top, vectors, batch)
    lowest, flops = fronts.lowest[top], 0.0
    slot, active = np.full(batch.size, -1), np.empty(batch.size, np.int64)
    # A stack of the nodes whose residuals await their parent, on a sentinel.
    waiting, waiting_members, waiting_blocks = [-1], [active], [np.empty((0, 0))]
    for node in range(lowest, top + 1):
        entries = range(offsets[node - lowest], offsets[node - lowest + 1])
        arrived = len(waiting)
        while arrived > 1 and fronts.parent[waiting[arrived - 1]] == node:
            arrived -= 1
        count = 0
        for index in range(arrived, len(waiting) + 1):
            for member in (
                waiting_members[index] if index < len(waiting) else members[entries.start : entries.stop]
            ):
                if slot[member] < 0:
                    slot[member], active[count] = count, member
                    count += 1
        if not count:
            continue

        own, width = node_shape(fronts, node)
        block = np.zeros((own + width, count))
        for entry in entries:
            block[places[entry], slot[members[entry]]] = values[entry]
        while len(waiting) > arrived:
            child, theirs, residual = waiting.pop(), waiting_members.pop(), waiting_blocks.pop()
            rows = fronts.in_parent[fronts.boundary_starts[child] : fronts.boundary_starts[child + 1]]
            for j in range(theirs.size):
                theirs[j] = slot[theirs[j]]
            for i in range(rows.size):
                for j in range(theirs.size):
                    block[np.uint64(rows[i]), np.uint64(theirs[j])] += residual[i, j]

        forms, residual = np.zeros(count), block[own:]
        if own:
            panel = panels[fronts.panel_starts[node] :]
            trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, count, own, 1.0, panel, own + width, block, count)
            threshold = NEGLIGIBLE * panel[0]
            for i in range(own):
                for j in range(count):
                    block[i, j] = 0.0 if abs(block[i, j]) < threshold else block[i, j]
                    forms[j] += block[i, j] * block[i, j]
            gemm(
                PLAIN,
                TRANSPOSED,
                count,
                width,
                own,
                -1.0,
                block,
                count,
                panel[own:],
                own + width,
                1.0,
                residual,
                count,
            )
            flops += count * own * (own + 2.0 * width)
        if node == top and width:  # r' Z r = 2 r' tril(Z) r - r' diag(Z) r, at half the flops
            product = residual.copy()
            trmm(RIGHT, LOWER, PLAIN, NON_UNIT, count, width, 2.0, z22, stride, product, count)
            for i in range(width):
                diagonal = z22[i * (stride + 1)]
                for j in range(count):
                    forms[j] += residual[i, j] * (product[i, j] - diagonal * residual[i, j])
            flops += count * width * width
        for j in range(count):
            results[batch[active[j]]] += forms[j]
            slot[active[j]] = -1
        waiting.append(node)
        waiting_members.append(active[:count].copy())
        waiting_blocks.append(residual)
    return flops
