"""Many small dense systems, solved `LANES` at a time.

The system is the last axis of every array, so each step of the textbook algorithm is one vector
instruction, however small the matrix. A lower triangle is packed by rows: entry (i, j) is row
i (i + 1) / 2 + j. A factor L holds 1 / L[i, i] on its diagonal; a 0 there takes member i out of its system.
"""

import numpy as np

from sparsekrig.covariance.kernel import Program, evaluate
from sparsekrig.neighbourhoods.ordering import Neighbours
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats

LANES = 32


@compiled
def factorise(packed: Floats, size: int, tolerance: float, last_pivot: Floats) -> None:
    """Overwrite the matrices, shape (size (size + 1) / 2, LANES), with their Cholesky factors.

    A member is taken out if those before it leave no more than `tolerance` of its variance, or if that
    variance is infinite. `last_pivot` receives the variance of the last member given the others.
    """
    total = np.empty(LANES)
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            for lane in range(LANES):
                total[lane] = packed[row + j, lane]
            for k in range(j):
                for lane in range(LANES):
                    total[lane] -= packed[row + k, lane] * packed[other + k, lane]
            if j < i:
                for lane in range(LANES):
                    packed[row + j, lane] = total[lane] * packed[other + j, lane]
        for lane in range(LANES):
            kept = total[lane] > tolerance * packed[row + i, lane]
            packed[row + i, lane] = 1.0 / np.sqrt(total[lane]) if kept else 0.0
            last_pivot[lane] = total[lane]


@compiled
def forward(factor: Floats, vector: Floats) -> None:
    """Overwrite the vectors, shape (size, LANES), with inv(L) @ vector."""
    total = np.empty(LANES)
    for i in range(len(vector)):
        row = i * (i + 1) // 2
        for lane in range(LANES):
            total[lane] = vector[i, lane]
        for k in range(i):
            for lane in range(LANES):
                total[lane] -= factor[row + k, lane] * vector[k, lane]
        for lane in range(LANES):
            vector[i, lane] = total[lane] * factor[row + i, lane]


@compiled
def contrast(factor: Floats, weights: Floats) -> None:
    """Write the weights, shape (size, LANES), of the last member minus its kriging from the others."""
    size, total = len(weights), np.empty(LANES)
    for lane in range(LANES):
        weights[size - 1, lane] = 1.0
    for j in range(size - 2, -1, -1):
        for lane in range(LANES):
            total[lane] = 0.0
        for i in range(j + 1, size):
            for lane in range(LANES):
                total[lane] -= factor[i * (i + 1) // 2 + j, lane] * weights[i, lane]
        for lane in range(LANES):
            weights[j, lane] = total[lane] * factor[j * (j + 3) // 2, lane]


@compiled
def assemble(
    program: Program, points: Floats, diagonal: Floats, sets: Neighbours, first: int, packed: Floats
) -> None:
    """Write the covariance matrices of sets[first : first + LANES]; the last set fills the lanes left over.

    `diagonal` is the variance at each point, noise included. That of an absent member (-1) is infinite.
    """
    (count, size), dim = sets.shape, points.shape[1]
    flat, work = packed.reshape(packed.size), np.empty((3, size * LANES))
    members, lags = np.empty((dim, size * LANES)), np.empty((dim, size * LANES))
    for i in range(size):
        row = i * (i + 1) // 2
        for lane in range(LANES):
            member = sets[min(first + lane, count - 1), i]
            packed[row + i, lane] = diagonal[member] if member >= 0 else np.inf
            for a in range(dim):
                members[a, i * LANES + lane] = points[member, a]
        for a in range(dim):
            own = members[a, i * LANES : (i + 1) * LANES]
            for j in range(i):
                other, lag = members[a, j * LANES : (j + 1) * LANES], lags[a, j * LANES : (j + 1) * LANES]
                for lane in range(LANES):
                    lag[lane] = own[lane] - other[lane]
        evaluate(program, lags, flat[row * LANES : (row + i) * LANES], work)


@compiled
def regress(
    program: Program,
    points: Floats,
    diagonal: Floats,
    sets: Neighbours,
    tolerance: float,
    weights: Floats,
    variances: Floats,
) -> None:
    """Krige the last member of each set from the others; write the contrast and its variance."""
    count, size = sets.shape
    packed, solved, pivot = (
        np.empty((size * (size + 1) // 2, LANES)),
        np.empty((size, LANES)),
        np.empty(LANES),
    )
    for first in range(0, count, LANES):
        assemble(program, points, diagonal, sets, first, packed)
        factorise(packed, size, tolerance, pivot)
        contrast(packed, solved)
        for lane in range(min(LANES, count - first)):
            variances[first + lane] = pivot[lane]
            for i in range(size):
                weights[first + lane, i] = solved[i, lane]
