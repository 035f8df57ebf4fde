"""Censored values as Gaussian pseudo-data, by expectation propagation (Minka 2001).

A bound on a value is replaced by a pseudo-datum with an error variance of its own. The two are chosen so
that, given all other rows, the value has the mean and variance that the bound would give it. Every engine
takes such data. All bounds are revised together until none changes.

With Q the precision of the data, the censored values have the precision A = Q_cc + diag(τ) given the rest and
the trend, where 1 / τ are those error variances. So each revision factorises a matrix of the censored rows
alone. Q is exact for few rows, and else Vecchia's sparse approximation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from sparsekrig.engines.costs import CORE_FLOPS, Cost
from sparsekrig.engines.exact import ExactEngine
from sparsekrig.engines.vecchia.engine import VecchiaEngine
from sparsekrig.engines.vecchia.prediction import widened
from sparsekrig.errors import TooLargeError
from sparsekrig.linalg.cholesky import DenseFactor, Factor, SparseFactor
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.linalg.symbolic import analyse
from sparsekrig.neighbourhoods.inverse_factor import OrderedData
from sparsekrig.problem.censoring import Sides
from sparsekrig.problem.problem import Problem
from sparsekrig.problem.trend_coefficients import Regression
from sparsekrig.runtime.progress import Stage, unreported
from sparsekrig.schema import Floats, Indices, Notice

FEW_ROWS = 2000  # up to which Q is exact

_TOLERANCE = 2e-3  # in standard deviations, of each censored value's mean and standard deviation
_MOST_STEPS, _USUAL_STEPS = 200, 12
_LEAST_SHARE = 1e-6  # of a value's variance that its bound removes: so little keeps error variances finite
_FAR = 100.0  # standard deviations on the wrong side of a limit, from which series keep more digits


@dataclass(frozen=True)
class PseudoData:
    """A Gaussian factor for each bound. Values count from their limits."""

    values: Floats
    precisions: Floats

    @classmethod
    def matching(cls, mean: Floats, variance: Floats, sides: Sides) -> Self:
        """Return those that give N(mean, variance) the moments which it has when cut off at 0."""
        deviation = np.sqrt(variance)
        inside, far = np.maximum(sides * mean / deviation, -_FAR), np.maximum(-sides * mean / deviation, _FAR)
        hazard = math.sqrt(2 / math.pi) / scipy.special.erfcx(-np.minimum(inside, 30) / math.sqrt(2))
        share = np.maximum(hazard * (hazard + inside), _LEAST_SHARE)
        values = np.where(far > _FAR, 2 / far - 6 / far**3, inside + 1 / (hazard + inside))
        precisions = np.where(far > _FAR, far**2 + 5, share / (1 - share))
        return cls(sides * deviation * values, precisions / variance)

    def towards(self, other: Self, step: float) -> Self:
        precisions = (1 - step) * self.precisions + step * other.precisions
        weighted = (1 - step) * self.precisions * self.values + step * other.precisions * other.values
        return type(self)(weighted / precisions, precisions)


class _Precision:
    """The parts of Q that concern the censored rows, for the columns X = [y, F] with the limits in y."""

    def __init__(self, problem: Problem, rows: Indices) -> None:
        self.prior = problem.prior
        build = _exactly if len(problem) <= FEW_ROWS else _from_neighbours
        solved, self.factorise = build(problem, rows)
        self.moments, self.across = problem.trend.T @ solved, solved[rows]  # F'Q X, and Q X at those rows


def _exactly(problem: Problem, rows: Indices) -> tuple[Floats, Callable[[Floats], Factor]]:
    solver, units = ExactEngine().condition(problem), np.zeros((len(problem), len(rows)))
    units[rows, np.arange(len(rows))] = 1
    among = solver.solve(units)[rows]
    return solver.solve(problem.columns), lambda precisions: DenseFactor(among + np.diag(precisions))


def _from_neighbours(problem: Problem, rows: Indices) -> tuple[Floats, Callable[[Floats], Factor]]:
    data = OrderedData.from_sites(problem.covariance, problem.sites, problem.noise, problem.kinds)
    whitener = data.inverse_factor(widened(VecchiaEngine().neighbours, problem.kinds is not None))[0]
    solved = data.order.by_row(whitener.T @ (whitener @ problem.columns[data.order.rows]))
    part = whitener[:, data.order.by_row(np.arange(len(problem)))[rows]]
    among = scipy.sparse.csr_array(part.T @ part)
    matrix = Rows.of(among)
    fronts = analyse(matrix, data.scaled(problem.sites.points[rows]))
    on_diagonal = np.flatnonzero(matrix.columns == np.repeat(np.arange(len(rows)), np.diff(matrix.starts)))

    def factorise(precisions: Floats) -> Factor:
        values = matrix.values.copy()
        values[on_diagonal] += precisions
        try:
            return SparseFactor(matrix._replace(values=values), fronts)
        except TooLargeError as error:
            raise TooLargeError(
                f"There are too many censored values. {error.detail}", remedy="Map the region in parts."
            ) from None

    return solved, factorise


class _Marginals:
    """The censored values, counted from their limits, given the measured ones and the pseudo-data."""

    def __init__(self, precision: _Precision, pseudo: PseudoData) -> None:
        self.factor, with_trend = precision.factorise(pseudo.precisions), precision.across[:, 1:]
        right = np.column_stack([precision.across[:, 0] - pseudo.precisions * pseudo.values, with_trend])
        solved = self.factor.solve(right)
        regression = Regression.of(precision.moments - with_trend.T @ solved, precision.prior)
        self.mean = -(solved @ regression.residual_weights)[:, 0]
        self.spread = solved[:, 1:] @ regression.root
        self.variance = self.factor.inverse_diagonal() + np.square(self.spread).sum(axis=1)
        # Without its own pseudo-datum, a value has its "cavity" distribution.
        self.cavity_variance = self.variance / (1 - pseudo.precisions * self.variance)
        self.cavity_mean = self.mean + self.cavity_variance * pseudo.precisions * (self.mean - pseudo.values)

    def mismatch(self, pseudo: PseudoData) -> float:
        """Return how far any mean or standard deviation would move if its own pseudo-datum were this one."""
        variance = 1 / (1 / self.cavity_variance + pseudo.precisions)
        mean = self.cavity_mean + variance * pseudo.precisions * (pseudo.values - self.cavity_mean)
        deviation = np.sqrt(self.variance)
        moves = np.maximum(np.abs(mean - self.mean), np.abs(np.sqrt(variance) - deviation)) / deviation
        return float(moves.max())


class Censoring:
    """The pseudo-data of a problem with one column of values, and what they tell of the censored values."""

    def __init__(self, problem: Problem, start: PseudoData | None = None) -> None:
        assert problem.censored is not None
        assert problem.values.shape[1] == 1
        self._given, self.rows = problem, np.flatnonzero(problem.censored)
        self._sides, self._limits = problem.censored[self.rows], problem.values[self.rows, 0]
        stage = Stage("Weighing censored values", _USUAL_STEPS)
        with unreported():
            precision = _Precision(replace(problem, censored=None), self.rows)
        pseudo = start or first_guess(problem)
        step, self.mismatch = 0.9, math.inf
        for self.steps in range(1, _MOST_STEPS + 1):
            with unreported():
                self.pseudo, self._found = pseudo, (found := _Marginals(precision, pseudo))
            wanted = PseudoData.matching(found.cavity_mean, found.cavity_variance, self._sides)
            before, self.mismatch = self.mismatch, found.mismatch(wanted)
            if self.mismatch <= _TOLERANCE:
                break
            # Close rows each make up for the same shortfall, and so overshoot together.
            step = max(0.7 * step, 0.2) if self.mismatch > 0.85 * before else step
            pseudo = pseudo.towards(wanted, step)
            stage.advance(self.steps < _USUAL_STEPS)

    @property
    def memory_bytes(self) -> int:
        return self._found.factor.memory_bytes

    @property
    def sizes(self) -> dict[str, int | float]:
        return {"censored": len(self.rows), "censoring_steps": self.steps}

    @property
    def notices(self) -> list[Notice]:
        message = (
            f"The treatment of the censored values did not settle in {self.steps} steps: their means may be "
            f"off by {self.mismatch:.2g} standard deviations or more. A nugget helps."
        )
        return [] if self.mismatch <= _TOLERANCE else [Notice(code="not-converged", message=message)]

    def with_pseudo_data(self) -> Problem:
        return with_pseudo_data(self._given, self.pseudo)

    def with_means(self) -> Problem:
        """Return the problem in which each censored value was measured, and came out at its mean."""
        return with_pseudo_data(self._given, PseudoData(self._found.mean, np.full(len(self.rows), np.inf)))

    def left_out(self) -> tuple[Floats, Floats]:
        """Return the mean and variance of each censored value, given all other sites."""
        return self._limits + self._found.cavity_mean, self._found.cavity_variance

    def log_correction(self) -> float:
        """Return the log likelihood of the bounds, less that of the pseudo-data."""
        mean, variance = self._found.cavity_mean, self._found.cavity_variance
        total = variance + 1 / self.pseudo.precisions
        densities = -(np.log(2 * math.pi * total) + np.square(self.pseudo.values - mean) / total) / 2
        return float(np.sum(scipy.special.log_ndtr(self._sides * mean / np.sqrt(variance)) - densities))

    @property
    def normals_needed(self) -> int:
        return len(self.rows) + self._found.spread.shape[1]

    def deviations(self, normals: Floats) -> Floats:
        """Turn standard normal numbers, shape (k, normals_needed), into censored values less their means.

        They are drawn from the joint Gaussian. Each is then moved to the same quantile of its cavity
        distribution cut off at its limit, which has the same mean and variance. The result is (censored, k).
        """
        found, sides, count = self._found, self._sides[:, None], len(self.rows)
        joint = found.factor.solve_transposed(normals[:, :count].T) + found.spread @ normals[:, count:].T
        deviation = np.sqrt(found.cavity_variance)[:, None]
        inside = sides * found.cavity_mean[:, None] / deviation
        beyond = scipy.special.log_ndtr(-sides * joint / np.sqrt(found.variance)[:, None])
        past_limit = inside - scipy.special.ndtri_exp(beyond + scipy.special.log_ndtr(inside))
        return sides * deviation * np.maximum(past_limit, 0) - found.mean[:, None]


def first_guess(problem: Problem) -> PseudoData:
    """Return pseudo-data for values that are likely to lie near their limits, by the spread of all values."""
    assert problem.censored is not None
    rows = np.flatnonzero(problem.censored)
    kinds = np.zeros(len(problem), np.int64) if problem.kinds is None else problem.kinds
    counts, values = np.maximum(np.bincount(kinds), 1), problem.values[:, 0]
    spreads = np.bincount(kinds, np.square(values - (np.bincount(kinds, values) / counts)[kinds])) / counts
    variances = np.where(spreads[kinds[rows]] > 0, spreads[kinds[rows]], problem.noise[rows] + 1)
    return PseudoData.matching(np.zeros(len(rows)), variances, problem.censored[rows])


def with_pseudo_data(problem: Problem, pseudo: PseudoData) -> Problem:
    assert problem.censored is not None
    rows, values, errors = problem.censored != 0, problem.values.copy(), problem.error_variance.copy()
    values[rows, 0] += pseudo.values
    errors[rows] += 1 / pseudo.precisions
    return replace(problem, values=values, error_variance=errors, censored=None)


def censoring_cost(problem: Problem) -> Cost:
    """Forecast what the pseudo-data take. It takes the censored rows to lie together, as is dearest."""
    count = 0 if problem.censored is None else int(np.count_nonzero(problem.censored))
    if not count or len(problem) <= FEW_ROWS:
        flops = len(problem) ** 2 * (len(problem) / 3 + 2 * count) + _USUAL_STEPS * count**3
        return Cost(32.0 * len(problem) ** 2, flops / (0.7 * CORE_FLOPS)) if count else Cost(0, 0)
    whitening = VecchiaEngine().forecast(problem).conditioning
    separator = 12 * count ** (1 - 1 / min(max(problem.sites.dim, 2), 3))
    return Cost(
        whitening.memory_bytes + 8000 * count + 40 * separator**2,
        whitening.core_seconds + _USUAL_STEPS * (1e-5 * count + 4 * separator**3 / CORE_FLOPS),
    )
