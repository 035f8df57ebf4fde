"""Many small dense systems, solved `BATCH_WIDTH` at a time.

The system is the last axis of every array, so each step of the textbook algorithm is one vector
instruction, however small the matrix. A lower triangle is packed by rows: entry (i, j) is row
i (i + 1) / 2 + j. A factor L holds 1 / L[i, i] on its diagonal; a 0 there takes member i out of its system.
"""

import numpy as np

from sparsekrig.covariance.kernel import KernelTables, evaluate
from sparsekrig.neighbourhoods.ordering import Neighbours
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats

BATCH_WIDTH = 32


@compiled
def factorise(packed: Floats, size: int, tolerance: float, last_pivot: Floats) -> None:
    """Overwrite the matrices, shape (size (size + 1) / 2, BATCH_WIDTH), with their Cholesky factors.

    A member is taken out if those before it leave no more than `tolerance` of its variance, or if that
    variance is infinite. `last_pivot` receives the variance of the last member given the others.
    """
    total = np.empty(BATCH_WIDTH)
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            for system in range(BATCH_WIDTH):
                total[system] = packed[row + j, system]
            for k in range(j):
                for system in range(BATCH_WIDTH):
                    total[system] -= packed[row + k, system] * packed[other + k, system]
            if j < i:
                for system in range(BATCH_WIDTH):
                    packed[row + j, system] = total[system] * packed[other + j, system]
        for system in range(BATCH_WIDTH):
            kept = total[system] > tolerance * packed[row + i, system]
            packed[row + i, system] = 1.0 / np.sqrt(total[system]) if kept else 0.0
            last_pivot[system] = total[system]


@compiled
def forward(factor: Floats, vector: Floats) -> None:
    """Overwrite the vectors, shape (size, BATCH_WIDTH), with inv(L) @ vector."""
    total = np.empty(BATCH_WIDTH)
    for i in range(len(vector)):
        row = i * (i + 1) // 2
        for system in range(BATCH_WIDTH):
            total[system] = vector[i, system]
        for k in range(i):
            for system in range(BATCH_WIDTH):
                total[system] -= factor[row + k, system] * vector[k, system]
        for system in range(BATCH_WIDTH):
            vector[i, system] = total[system] * factor[row + i, system]


@compiled
def contrast(factor: Floats, weights: Floats) -> None:
    """Write the weights, shape (size, BATCH_WIDTH), of the last member minus its kriging from the others."""
    size, total = len(weights), np.empty(BATCH_WIDTH)
    for system in range(BATCH_WIDTH):
        weights[size - 1, system] = 1.0
    for j in range(size - 2, -1, -1):
        for system in range(BATCH_WIDTH):
            total[system] = 0.0
        for i in range(j + 1, size):
            for system in range(BATCH_WIDTH):
                total[system] -= factor[i * (i + 1) // 2 + j, system] * weights[i, system]
        for system in range(BATCH_WIDTH):
            weights[j, system] = total[system] * factor[j * (j + 3) // 2, system]


@compiled
def assemble(
    tables: KernelTables, points: Floats, diagonal: Floats, sets: Neighbours, first: int, packed: Floats
) -> None:
    """Write the covariance matrices of sets[first : first + BATCH_WIDTH], repeating the last if they run out.

    `diagonal` is the variance at each point, noise included. That of an absent member (-1) is infinite.
    """
    (count, size), dim = sets.shape, points.shape[1]
    flat, work = packed.reshape(packed.size), np.empty((3, size * BATCH_WIDTH))
    members, lags = np.empty((dim, size * BATCH_WIDTH)), np.empty((dim, size * BATCH_WIDTH))
    for i in range(size):
        row = i * (i + 1) // 2
        for system in range(BATCH_WIDTH):
            member = sets[min(first + system, count - 1), i]
            packed[row + i, system] = diagonal[member] if member >= 0 else np.inf
            for a in range(dim):
                members[a, i * BATCH_WIDTH + system] = points[member, a]
        for a in range(dim):
            own = members[a, i * BATCH_WIDTH : (i + 1) * BATCH_WIDTH]
            for j in range(i):
                other, lag = (
                    members[a, j * BATCH_WIDTH : (j + 1) * BATCH_WIDTH],
                    lags[a, j * BATCH_WIDTH : (j + 1) * BATCH_WIDTH],
                )
                for system in range(BATCH_WIDTH):
                    lag[system] = own[system] - other[system]
        evaluate(tables, lags, flat[row * BATCH_WIDTH : (row + i) * BATCH_WIDTH], work)


@compiled
def regress(
    tables: KernelTables,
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
        np.empty((size * (size + 1) // 2, BATCH_WIDTH)),
        np.empty((size, BATCH_WIDTH)),
        np.empty(BATCH_WIDTH),
    )
    for first in range(0, count, BATCH_WIDTH):
        assemble(tables, points, diagonal, sets, first, packed)
        factorise(packed, size, tolerance, pivot)
        contrast(packed, solved)
        for system in range(min(BATCH_WIDTH, count - first)):
            variances[first + system] = pivot[system]
            for i in range(size):
                weights[first + system, i] = solved[i, system]
