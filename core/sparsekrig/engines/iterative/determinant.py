"""log det S, as that of Vecchia's approximation plus a correction by stochastic Lanczos quadrature.

With A = W S W', log det S = Σ log(innovations) + tr log A. As A has a unit diagonal, tr(A - I) = 0, and
only tr(log A - A + I) is estimated (Ubaru, Chen and Saad 2017). That is of the second order in A - I.
"""

import math

import numpy as np
import scipy

from sparsekrig.covariance.products.product import MatrixProduct
from sparsekrig.engines.iterative.system import COLUMNS_AT_A_TIME, Operator
from sparsekrig.linalg.conjugate_gradients import lanczos_quadrature
from sparsekrig.runtime.progress import Stage
from sparsekrig.schema import Floats

_MOST_PROBES = 512


def log_determinant(operator: Operator, product: MatrixProduct, allowed: float) -> tuple[float, float]:
    """Return log det S and three standard errors of it, which are within `allowed` if that is quick."""
    count, random, samples = len(operator.data), np.random.default_rng(0), np.empty(0)
    first, stage = float(np.log(operator.innovations).sum()), Stage("Determinant", _MOST_PROBES)
    while True:
        signs = random.choice([-1.0, 1.0], (count, COLUMNS_AT_A_TIME))
        samples = np.append(samples, _forms(operator, product, signs, allowed))
        error = 3 * float(samples.std(ddof=1)) / math.sqrt(len(samples))
        stage.advance(COLUMNS_AT_A_TIME)
        if error > allowed and count <= min(len(samples) * (error / allowed) ** 2, _MOST_PROBES):
            return first + float(_forms(operator, product, np.eye(count), allowed / count).sum()), 0.0
        if error <= allowed or len(samples) >= _MOST_PROBES:
            return first + float(samples.mean()), error


def _forms(operator: Operator, product: MatrixProduct, vectors: Floats, allowed: float) -> Floats:
    """Return v' (log A - A + I) v for each column v."""
    for state in operator.iterate(product, _colour(operator, vectors)):
        if len(state.steps) > 1:
            state.active[:] &= state.energies[-1] > allowed / 10
    rules = [lanczos_quadrature(state, column) for column in range(vectors.shape[1])]
    return np.array([weights @ (np.log(nodes) - nodes + 1) for nodes, weights in rules])


def _colour(operator: Operator, vectors: Floats) -> Floats:
    """Return inv(W) @ vectors. W is triangular in the order from coarse to fine."""
    sequence = operator.data.order.coarsest(len(vectors))
    lower = operator.whitener[sequence][:, sequence]
    lower.sum_duplicates()
    lower.eliminate_zeros()
    coloured = np.empty_like(vectors)
    coloured[sequence] = scipy.sparse.linalg.spsolve_triangular(lower, vectors[sequence])
    return coloured
