"""Universal kriging weights in many small neighbourhoods at once.

With S = L L', c̃ = inv(L) c and inv(L) F = Q R, let g = inv(R') f₀ - Q' c̃. The weights are
inv(L') (c̃ + Q g) and the variance is C(0) - |c̃|² + |g|². Orthogonalising, in place of forming
F' inv(S) F, keeps the digits of a trend that hardly varies within a neighbourhood. A standard normal
prior on the coefficients adds an identity below inv(L) F.
"""

import numpy as np

from sparsekrig.covariance.small_matrices import BATCH_WIDTH, SmallMatrices, assemble
from sparsekrig.neighbourhoods.batched_cholesky import contrast, factorise, forward, replace_last
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats

_DEPENDENT = 1e-10  # the share of a term that the earlier ones leave unexplained among the neighbours
_FOLLOWS = 1e-8  # the same at the target, up to which such a term is not needed


@compiled
def neighbourhood_weights(
    matrices: SmallMatrices,
    averages: Floats,
    terms: Floats,
    with_prior: bool,
    tolerance: float,
    weights: Floats,
    figures: Floats,
) -> None:
    """Krige the last member of each set from the others, without bias for the trend's `terms` at each point.

    If there are `averages`, each row holds the covariances of an average that takes that member's place.
    `figures` receives the variance (NaN if the neighbours do not determine the trend), C(0) - |c̃|², the
    least share of its variance that a neighbour keeps given those before it (0 up to `tolerance`), and the
    Lagrange term g' inv(R') f₀.
    """
    sets, diagonal = matrices.sets, matrices.diagonal
    count, size = sets.shape
    last, width = size - 1, terms.shape[1]
    height = last + width * with_prior
    row = last * size // 2
    packed, solved = np.empty((row + size, BATCH_WIDTH)), np.empty((size, BATCH_WIDTH))
    basis, pivot = np.empty((width, height, BATCH_WIDTH)), np.empty(BATCH_WIDTH)
    at_target, whitened = np.empty(width), np.empty(height)
    for first in range(0, count, BATCH_WIDTH):
        assemble(matrices, first, packed)
        if averages.size:
            replace_last(packed, averages, first)
        factorise(packed, size, tolerance, pivot)
        for term in range(width):
            for i in range(last):
                for system in range(BATCH_WIDTH):
                    basis[term, i, system] = terms[sets[min(first + system, count - 1), i], term]
            forward(packed, basis[term, :last])
            for i in range(last, height):
                basis[term, i] = i - last == term
        for system in range(min(BATCH_WIDTH, count - first)):
            own, variance, least, lagrange = first + system, pivot[system], 1.0, 0.0
            for i in range(last):
                if sets[own, i] >= 0:
                    inverse = packed[i * (i + 3) // 2, system]
                    least = min(least, 1 / (inverse * inverse * diagonal[sets[own, i]]) if inverse else 0.0)
            for i in range(height):  # c̃, which becomes c̃ + Q g
                whitened[i] = packed[row + i, system] if i < last else 0.0
            for term in range(width):
                value, before, after = terms[sets[own, last], term], 0.0, 0.0
                largest = abs(value)
                for i in range(height):
                    before += basis[term, i, system] ** 2
                for i in range(last):
                    largest = max(largest, abs(terms[sets[own, i], term]) if sets[own, i] >= 0 else 0.0)
                for step in range(2 * term):  # twice is enough, for Gram and Schmidt
                    earlier, overlap = step % term, 0.0
                    for i in range(height):
                        overlap += basis[earlier, i, system] * basis[term, i, system]
                    for i in range(height):
                        basis[term, i, system] -= overlap * basis[earlier, i, system]
                    value -= overlap * at_target[earlier]
                for i in range(height):
                    after += basis[term, i, system] ** 2
                scale = 1 / np.sqrt(after) if after > _DEPENDENT**2 * before else 0.0
                if scale == 0 and abs(value) > _FOLLOWS * largest:
                    variance = np.nan
                at_target[term] = gap = value * scale
                for i in range(height):
                    basis[term, i, system] *= scale
                    gap -= basis[term, i, system] * whitened[i]
                for i in range(height):
                    whitened[i] += gap * basis[term, i, system]
                variance += gap * gap
                lagrange += gap * at_target[term]
            for i in range(last):
                packed[row + i, system] = whitened[i]
            figures[own, 0], figures[own, 1], figures[own, 2] = variance, pivot[system], least
            figures[own, 3] = lagrange
        contrast(packed, solved)
        for system in range(min(BATCH_WIDTH, count - first)):
            for i in range(last):
                weights[first + system, i] = -solved[i, system]
