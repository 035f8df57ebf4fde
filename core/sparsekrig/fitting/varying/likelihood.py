"""Vecchia's likelihood as a function of each term's variance at every datum.

For a datum and its neighbours let A = L L' be the covariance, r the residuals from the trend, u the last row
of inv(L), e = u'r, and w the neighbours' inv(A) r. A change dA moves the datum's term by u' dA q, with
q = (1 - e²) u / 2 - e w. Term k adds A_k = D C_k D to A, where the diagonal D holds its amplitudes.
"""

from typing import NamedTuple

import numpy as np

from sparsekrig.covariance.covariance import Covariance
from sparsekrig.covariance.small_matrices import BATCH_WIDTH, SmallMatrices, assemble
from sparsekrig.fitting.likelihood.conditionals import Conditionals
from sparsekrig.neighbourhoods.batched_cholesky import contrast, factorise, forward
from sparsekrig.neighbourhoods.inverse_factor import SINGULAR
from sparsekrig.problem.problem import Problem
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats

_TASKS = 8  # a fixed number, so that the digits do not depend on the threads


class LocalScore(NamedTuple):
    value: float  # the negative log likelihood, up to a constant; inf if a set is singular
    gradient: Floats  # (rows, terms): by the logarithm of each factor
    information: Floats  # (sets, terms, terms): for factors that change alike throughout a set


class LocalLikelihood:
    """The terms are the problem's nugget and then those of its kernel."""

    def __init__(self, problem: Problem, residuals: Floats, conditionals: Conditionals) -> None:
        kernel, self._sets, self.count = problem.covariance.kernel, conditionals.sets, conditionals.count
        groups, size, _ = self._sets.shape
        shape = (groups, len(kernel.terms), size * (size + 1) // 2, BATCH_WIDTH)
        require_memory(8.0 * np.prod(shape), "Fitting sills that vary", remedy="Give a model.")
        self._matrices, self._parts = np.empty(shape), blocks(groups, -(-groups // _TASKS))
        self._nugget, self._residuals = problem.nugget, residuals
        self._errors = np.append(problem.error_variance, np.inf)  # the last for an absent neighbour
        by_set = np.ascontiguousarray(self._sets.transpose(0, 2, 1).reshape(-1, size))
        self.rows = by_set[: self.count, -1]

        def fill(index: int) -> None:
            term = Covariance(kernel.only([index == each for each in range(len(kernel.terms))]))
            _store(term.in_sets(problem.sites, np.zeros(len(problem))).among(by_set), index, self._matrices)

        map_tasks(fill, range(len(kernel.terms)))

    def __call__(self, logarithms: Floats, *, information: bool = False) -> LocalScore:
        """Evaluate at these logarithms of the factors on the sills, shape (rows, terms)."""
        amplitudes, terms = np.exp(logarithms / 2), logarithms.shape[1]
        curvature = np.zeros((len(self._sets) * BATCH_WIDTH * information, terms, terms))

        def add_up(part: slice) -> tuple[float, Floats]:
            gradient = np.zeros_like(amplitudes)
            data = self._sets, self._matrices, self._nugget, self._errors, self._residuals, self.count
            return _add_up(*data, part.start, part.stop, amplitudes, gradient, curvature), gradient

        values, gradients = zip(*map_tasks(add_up, self._parts), strict=True)
        return LocalScore(sum(values), np.sum(gradients, axis=0), curvature[: self.count])


@compiled
def _store(matrices: SmallMatrices, term: int, stored: Floats) -> None:
    for group in range(len(stored)):
        packed = stored[group, term]
        assemble(matrices, group * BATCH_WIDTH, packed)
        for entry in range(len(packed)):
            for system in range(BATCH_WIDTH):
                if packed[entry, system] == np.inf:  # an absent neighbour
                    packed[entry, system] = 0.0


@compiled
def _add_up(
    sets: np.ndarray,
    matrices: Floats,
    nugget: float,
    errors: Floats,
    residuals: Floats,
    count: int,
    first: int,
    last: int,
    amplitudes: Floats,
    gradient: Floats,
    information: Floats,
) -> float:
    """Return the value of some groups of sets, and add their parts to `gradient` and any `information`."""
    size, terms, value = sets.shape[1], amplitudes.shape[1], 0.0
    factor, variances = np.empty(matrices.shape[2:]), np.empty(BATCH_WIDTH)
    own, moved = np.empty((terms, size, BATCH_WIDTH)), np.empty((terms, size, BATCH_WIDTH))
    u, q, moved_q = (
        np.empty((size, BATCH_WIDTH)),
        np.empty((size, BATCH_WIDTH)),
        np.empty((size, BATCH_WIDTH)),
    )
    for group in range(first, last):
        members, used = sets[group], min(count - group * BATCH_WIDTH, BATCH_WIDTH)
        for i in range(size):
            for system in range(BATCH_WIDTH):
                q[i, system] = residuals[members[i, system]]
                for term in range(terms):
                    own[term, i, system] = amplitudes[members[i, system], term]
        _sum_terms(matrices[group], own, factor)
        for i in range(size):
            for system in range(BATCH_WIDTH):
                factor[i * (i + 3) // 2, system] += (
                    nugget * own[0, i, system] ** 2 + errors[members[i, system]]
                )
        factorise(factor, size, SINGULAR, variances)
        contrast(factor, u)
        forward(factor, q)
        for system in range(BATCH_WIDTH):
            if factor[-1, system] == 0.0:
                return np.inf
            e = q[-1, system]
            value += (np.log(variances[system]) + e * e) / 2 * (system < used)
            for i in range(size):
                u[i, system] *= factor[-1, system]
                q[i, system] *= -e
            q[-1, system] = (1 - e * e) / 2
        _backward(factor, q)
        for term in range(terms):
            if term:
                _multiply(matrices[group, term - 1], own[term], u, moved[term])
                _multiply(matrices[group, term - 1], own[term], q, moved_q)
            else:
                moved[0], moved_q[:] = nugget * own[0] ** 2 * u, nugget * own[0] ** 2 * q
            for i in range(size):
                for system in range(used):
                    slope = u[i, system] * moved_q[i, system] + q[i, system] * moved[term, i, system]
                    gradient[members[i, system], term] += slope / 2
        for term in range(terms if information.size else 0):
            forward(factor, moved[term])
            for other in range(term + 1):
                for system in range(used):
                    total = -moved[term, -1, system] * moved[other, -1, system] / 2
                    for i in range(size):
                        total += moved[term, i, system] * moved[other, i, system]
                    at = group * BATCH_WIDTH + system
                    information[at, term, other] = information[at, other, term] = total
    return value


@compiled
def _sum_terms(matrices: Floats, amplitudes: Floats, packed: Floats) -> None:
    """Write the sum of the A_k. The first amplitudes are the nugget's."""
    packed[:] = 0.0
    for term in range(len(matrices)):
        own, matrix = amplitudes[term + 1], matrices[term]
        for i in range(len(own)):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                for system in range(BATCH_WIDTH):
                    packed[row + j, system] += own[i, system] * own[j, system] * matrix[row + j, system]


@compiled
def _multiply(packed: Floats, amplitudes: Floats, vector: Floats, product: Floats) -> None:
    """Write D C D @ vector for the symmetric matrices C."""
    scaled, total = amplitudes * vector, np.empty(BATCH_WIDTH)
    for i in range(len(vector)):
        total[:] = 0.0
        for j in range(len(vector)):
            entry = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
            for system in range(BATCH_WIDTH):
                total[system] += packed[entry, system] * scaled[j, system]
        for system in range(BATCH_WIDTH):
            product[i, system] = amplitudes[i, system] * total[system]


@compiled
def _backward(factor: Floats, vector: Floats) -> None:
    """Overwrite the vectors with inv(L') @ vector."""
    for i in range(len(vector) - 1, -1, -1):
        row = i * (i + 1) // 2
        for system in range(BATCH_WIDTH):
            vector[i, system] *= factor[row + i, system]
        for j in range(i):
            for system in range(BATCH_WIDTH):
                vector[j, system] -= factor[row + j, system] * vector[i, system]
