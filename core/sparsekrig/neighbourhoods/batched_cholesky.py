"""Many small dense systems, solved `BATCH_WIDTH` at a time.

The system is the last axis of every array, so each step of the textbook algorithm is one vector
instruction, however small the matrix. A lower triangle is packed by rows: entry (i, j) is row
i (i + 1) / 2 + j. A factor L holds 1 / L[i, i] on its diagonal; a 0 there takes member i out of its system.
"""

import numpy as np

from sparsekrig.covariance.small_matrices import BATCH_WIDTH, SmallMatrices, assemble
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats


def seconds_for_a_set(size: float, structures: int) -> float:
    """Forecast the core-seconds to find, assemble and solve one system."""
    return 1e-6 + 2e-7 * size + 2.5e-9 * structures * size**2 + 4e-11 * size**3


@compiled
def factorise(packed: Floats, size: int, tolerance: float, last_pivot: Floats) -> None:
    """Overwrite the matrices, shape (size (size + 1) / 2, BATCH_WIDTH), with their Cholesky factors.

    A member is taken out if those before it leave no more than `tolerance` of its variance, or if that
    variance is infinite. `last_pivot` receives the variance of the last member given the others.
    """
    _factorise_from(0, packed, size, tolerance, last_pivot)


@compiled
def _factorise_from(first: int, packed: Floats, size: int, tolerance: float, last_pivot: Floats) -> None:
    total = np.empty(BATCH_WIDTH)
    for i in range(first, size):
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
def replace_last(packed: Floats, rows: Floats, first: int) -> None:
    """Overwrite the last row of each matrix with one of rows[first : first + BATCH_WIDTH]."""
    count, size = rows.shape
    for system in range(BATCH_WIDTH):
        for i in range(size):
            packed[len(packed) - size + i, system] = rows[min(first + system, count - 1), i]


@compiled
def regress(matrices: SmallMatrices, further: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Krige the last member of each set from the others; return the contrasts and their variances.

    `further`, shape (k, sets, size), holds the covariances of k more sites that each take the last member's
    place in turn, on the same factor. The results have the shapes (1 + k, sets, size) and (1 + k, sets).
    """
    count, size = matrices.sets.shape
    weights, variances = np.empty((1 + len(further), count, size)), np.empty((1 + len(further), count))
    packed = np.empty((size * (size + 1) // 2, BATCH_WIDTH))
    solved, pivot = np.empty((size, BATCH_WIDTH)), np.empty(BATCH_WIDTH)
    for first in range(0, count, BATCH_WIDTH):
        assemble(matrices, first, packed)
        for turn in range(len(weights)):
            if turn:
                replace_last(packed, further[turn - 1], first)
            _factorise_from(size - 1 if turn else 0, packed, size, tolerance, pivot)
            contrast(packed, solved)
            for system in range(min(BATCH_WIDTH, count - first)):
                variances[turn, first + system] = pivot[system]
                for i in range(size):
                    weights[turn, first + system, i] = solved[i, system]
    return weights, variances
