"""How near a factorised covariance matrix is to singular. That Cholesky succeeded proves nothing."""

from typing import NamedTuple

import numpy as np

from sparsekrig.linalg.cholesky import Factor
from sparsekrig.schema import Floats, Indices

HARMLESS = 1e-6  # a least eigenvalue from which an explicit inverse still gives ten digits


class Conditioning(NamedTuple):
    """Of the matrix scaled to a unit diagonal, so that units and large error variances do not count."""

    least_eigenvalue: float
    rows: Indices  # those that dominate its eigenvector


def assess(factor: Factor, diagonal: Floats, noise: Floats) -> Conditioning:
    """Bound the least eigenvalue by the noise if that suffices, or else find it by inverse iteration."""
    if (bound := float((noise / diagonal).min())) >= HARMLESS:
        return Conditioning(bound, np.empty(0, np.int64))
    root = np.sqrt(diagonal)[:, None]
    vectors = np.random.default_rng(0).standard_normal((len(diagonal), 2))
    vectors[np.argmin(factor.pivots() / root[:, 0]), 1] = len(diagonal)  # the weakest pivot is a good lead
    for _ in range(2):
        vectors = root * factor.solve(root * vectors / np.linalg.norm(vectors, axis=0))
    growth = np.linalg.norm(vectors, axis=0)
    weights = np.abs(vectors[:, growth.argmax()])
    leading = np.argsort(-weights)[:6]
    return Conditioning(1 / growth.max(), np.sort(leading[weights[leading] >= 0.3 * weights.max()]))
