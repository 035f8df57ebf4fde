"""Dense products and triangular solves that leave out the terms too small to survive rounding.

The entries of a covariance matrix's factor and inverse fall exponentially with distance, so most terms
of a product between large fronts are far below the rounding error of their sum. A matrix carries the
largest magnitude in each of its tiles, which bounds the terms. Where nothing has decayed, BLAS gets
large blocks as usual.
"""

from typing import NamedTuple

import numpy as np

from sparsekrig.linalg.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, trsm
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

TILE = 16
BLOCK = 2 * TILE  # the columns of a triangle that are treated together


class Tiled(NamedTuple):
    """A matrix whose entry (i, j) is values[i * row_step + j * column_step]. One of the steps is 1."""

    values: Floats
    rows: int
    columns: int
    row_step: int
    column_step: int
    peaks: Floats  # the largest magnitude in each tile, once it is measured


@compiled
def tile_count(size: int) -> int:
    return (size + TILE - 1) // TILE


@compiled
def column_major(values: Floats, rows: int, columns: int, stride: int) -> Tiled:
    peaks = np.empty((tile_count(rows), tile_count(columns)))
    return Tiled(values, rows, columns, 1, stride, peaks[:, :])  # typed like any other view


@compiled
def transposed(matrix: Tiled) -> Tiled:
    values, rows, columns, row_step, column_step, peaks = matrix
    return Tiled(values, columns, rows, column_step, row_step, peaks.T)


@compiled
def column_range(matrix: Tiled, low: int, high: int) -> Tiled:
    """Return a view of the columns low:high, where `low` starts a tile."""
    values, rows, columns, row_step, column_step, peaks = matrix
    high = min(high, columns)
    peaks = peaks[:, low // TILE : tile_count(high)]
    return Tiled(values[low * column_step :], rows, high - low, row_step, column_step, peaks)


@compiled
def view(matrix: Tiled) -> Tiled:
    """Return a matrix that came from Python with the type of all others, which spares compiling twice."""
    values, rows, columns, row_step, column_step, peaks = matrix
    return Tiled(values, rows, columns, row_step, column_step, peaks[:, :])


@compiled
def row_range(matrix: Tiled, low: int, high: int) -> Tiled:
    return transposed(column_range(transposed(matrix), low, high))


@compiled
def measure(matrix: Tiled, floor: float) -> None:
    """Find the peaks of a column-major matrix, and set each row of a tile that is below `floor` to zero.

    That keeps out subnormal numbers, which slow some processors a hundredfold.
    """
    values, rows, columns, _, stride, peaks = matrix
    largest = np.empty(rows)
    for tile in range(peaks.shape[1] if rows else 0):
        for i in range(rows):
            largest[i] = 0.0
        first, last = tile * TILE * stride, (min((tile + 1) * TILE, columns) - 1) * stride
        for a in range(first, last + 1, 4 * stride):  # four columns at a time, the last repeated if need be
            b, c, d = min(a + stride, last), min(a + 2 * stride, last), min(a + 3 * stride, last)
            for i in range(rows):
                one = max(abs(values[np.uint64(a + i)]), abs(values[np.uint64(b + i)]))
                other = max(abs(values[np.uint64(c + i)]), abs(values[np.uint64(d + i)]))
                largest[i] = max(largest[i], one, other)
        for row_tile in range(peaks.shape[0]):
            peak = 0.0
            for i in range(row_tile * TILE, min((row_tile + 1) * TILE, rows)):
                if largest[i] >= floor:
                    peak = max(peak, largest[i])
                elif largest[i] > 0:
                    for at in range(first + i, last + i + 1, stride):
                        values[np.uint64(at)] = 0.0
            peaks[row_tile, tile] = peak


@compiled
def everywhere(matrix: Tiled, tolerance: float) -> Floats:
    """Return one tolerance for all tiles of the matrix."""
    return np.full(matrix.peaks.shape, tolerance)


@compiled
def lower_only(matrix: Tiled, tolerance: float) -> Floats:
    """Return tolerances that leave the tiles above the diagonal undefined."""
    tolerances = everywhere(matrix, tolerance)
    for i in range(tolerances.shape[0]):
        for j in range(i + 1, tolerances.shape[1]):
            tolerances[i, j] = np.inf
    return tolerances


@compiled
def add_product(target: Tiled, factor: float, a: Tiled, b: Tiled, tolerances: Floats) -> float:
    """Add factor * a @ b to a column-major target, and return the flops.

    A term may be left out where it is within the tolerance of its tile of the target. The box of tile
    products is shrunk to those that count, and halved until that would cost more than it saves.
    """
    boxes, pending, flops = np.zeros((64, 3, 2), np.int64), 1, 0.0
    boxes[0, 0, 1], boxes[0, 1, 1], boxes[0, 2, 1] = a.peaks.shape[0], b.peaks.shape[1], a.peaks.shape[1]
    while pending:
        pending -= 1
        box = boxes[pending]
        needed = _shrink(box, a.peaks, b.peaks, tolerances)
        if not needed:
            continue
        volume, axis = 1, 0
        for each in range(3):
            volume *= box[each, 1] - box[each, 0]
            if box[each, 1] - box[each, 0] > box[axis, 1] - box[axis, 0]:
                axis = each
        # BLAS copies its operands, so a cut costs about as much as one layer of tile products.
        if volume - needed > volume // (box[axis, 1] - box[axis, 0]) + 2:
            for each in range(3):
                boxes[pending + 1, each, 0], boxes[pending + 1, each, 1] = box[each, 0], box[each, 1]
            box[axis, 0] = boxes[pending + 1, axis, 1] = (box[axis, 0] + box[axis, 1]) // 2
            pending += 2
            continue
        i, j, k = box[0, 0] * TILE, box[1, 0] * TILE, box[2, 0] * TILE
        m = min(box[0, 1] * TILE, a.rows) - i
        n = min(box[1, 1] * TILE, b.columns) - j
        depth = min(box[2, 1] * TILE, a.columns) - k
        (a_form, a_stride), (b_form, b_stride) = _layout(a), _layout(b)
        left, right = (
            a.values[i * a.row_step + k * a.column_step :],
            b.values[k * b.row_step + j * b.column_step :],
        )
        corner, stride = target.values[i + j * target.column_step :], target.column_step
        gemm(a_form, b_form, m, n, depth, factor, left, a_stride, right, b_stride, 1.0, corner, stride)
        flops += 2.0 * m * n * depth
    return flops


@compiled
def _layout(matrix: Tiled) -> tuple[int, int]:
    """Return how BLAS is to read the matrix, and its leading dimension."""
    if matrix.row_step == 1 and matrix.column_step >= matrix.rows:
        return PLAIN, matrix.column_step
    return TRANSPOSED, matrix.row_step


@compiled
def _shrink(box: Indices, a: Floats, b: Floats, tolerances: Floats) -> int:
    """Shrink the ranges of i, j and k to where a[i, k] b[k, j] exceeds its tolerance, and count those."""
    i_first, j_first, k_first, i_end, j_end, k_end, needed = box[0, 1], box[1, 1], box[2, 1], 0, 0, 0, 0
    for i in range(box[0, 0], box[0, 1]):
        largest = 0.0
        for k in range(box[2, 0], box[2, 1]):
            largest = max(largest, a[i, k])
        if not largest:
            continue
        for j in range(box[1, 0], box[1, 1]):
            before, tolerance = needed, tolerances[i, j]
            if tolerance == np.inf:
                continue
            for k in range(box[2, 0], box[2, 1]):
                if a[np.uint64(i), np.uint64(k)] * b[np.uint64(k), np.uint64(j)] > tolerance:
                    needed, k_first, k_end = needed + 1, min(k_first, k), max(k_end, k + 1)
            if needed > before:
                i_first, i_end, j_first, j_end = min(i_first, i), i + 1, min(j_first, j), max(j_end, j + 1)
    box[0, 0], box[1, 0], box[2, 0] = i_first, j_first, k_first
    box[0, 1], box[1, 1], box[2, 1] = i_end, j_end, k_end
    return needed


@compiled
def _vanishes(matrix: Tiled, tile: int, tolerance: float) -> bool:
    """Return whether a row of tiles is all within the tolerance, and if so set it to zero."""
    values, rows, columns, _, stride, peaks = matrix
    low, high = tile * TILE, min((tile + 1) * TILE, rows)
    for j in range(columns):
        large = False
        for i in range(j * stride + low, j * stride + high):
            large |= not abs(values[np.uint64(i)]) <= tolerance  # NaN too
        if large:
            return False
    for j in range(columns):
        for i in range(j * stride + low, j * stride + high):
            values[np.uint64(i)] = 0.0
    for j in range(peaks.shape[1]):
        peaks[tile, j] = 0.0
    return True


@compiled
def span(edge: int) -> int:
    """Return the side of the square that touches a triangle's diagonal at `edge`, between two blocks.

    Halving the triangle again and again gives these squares, which cover all but the diagonal's blocks.
    """
    return BLOCK * (edge // BLOCK & -(edge // BLOCK))


@compiled
def divide(x: Tiled, lower: Tiled, form: int, tolerance: float) -> float:
    """Overwrite x with x @ inv(L), or with x @ inv(L') if `form` is TRANSPOSED, and return the flops.

    The result is measured. It is that of an x whose entries have moved by terms within the tolerance.
    """
    forward, count, flops = form == TRANSPOSED, (x.columns + BLOCK - 1) // BLOCK, 0.0
    triangle = transposed(lower) if forward else lower
    for index in range(count):
        low = BLOCK * (index if forward else count - 1 - index)
        block, diagonal = column_range(x, low, low + BLOCK), lower.values[low * (lower.column_step + 1) :]
        first, last = low // TILE, tile_count(low + block.columns) - 1
        largest = max(lower.peaks[first, first], lower.peaks[last, first], lower.peaks[last, last])
        start, tiles = 0, block.peaks.shape[0]
        for tile in range(tiles + 1):  # solve each run of tiles that are not zero
            if tile < tiles and not _vanishes(block, tile, tolerance):
                continue
            if tile > start:
                run = row_range(block, start * TILE, tile * TILE)
                values, rows, columns, _, stride, _ = run
                trsm(
                    RIGHT,
                    LOWER,
                    form,
                    NON_UNIT,
                    rows,
                    columns,
                    1.0,
                    diagonal,
                    lower.column_step,
                    values,
                    stride,
                )
                measure(run, tolerance / largest)
                flops += rows * columns**2
            start = tile + 1
        edge = low + BLOCK if forward else low
        if 0 < edge < x.columns:
            side = span(edge)
            known, unknown = (edge - side, edge) if forward else (edge, edge - side)
            target = column_range(x, unknown, unknown + side)
            square = column_range(row_range(triangle, known, known + side), unknown, unknown + side)
            solved = column_range(x, known, known + side)
            flops += add_product(target, -1.0, solved, square, everywhere(target, tolerance))
    return flops
