"""The global kriging weights inv(S) [Y, F], and how far the means that they give are from the exact ones.

With approximate weights α and the true residuals r = y - S α, the mean at a target is off by the error of
its own fast sum, less the kriging of r. Exact sums give the first, and r at the data around the target.
"""

import math
import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy.linalg import solve_triangular

from sparsekrig.covariance.products.product import MatrixProduct, WeightedSum
from sparsekrig.engines.iterative.local_sets import Functionals, LocalSets, OfData
from sparsekrig.engines.iterative.system import Operator
from sparsekrig.errors import TrendError
from sparsekrig.problem.problem import Problem
from sparsekrig.problem.trend_coefficients import Regression
from sparsekrig.runtime.threads import map_tasks
from sparsekrig.schema import Floats, Indices

# The worst of all targets against the worst that was checked: for the error of the iteration, whose worst
# place is known, and for that of the fast sums.
_MARGINS = 2.0, 5.0

_TIGHTER = 8.0  # of each further solution, against the one before it
_MOST_SOLUTIONS = 5
_ROUGH = 1.5
_ON_DATA = 1e-12  # of a datum's variance given its neighbours: a smaller one is taken for 0
_SET = 128  # data from which a checked target is kriged, ...
_FEWEST = 12  # ... of which at least so many have their true residuals computed

_tightening = threading.RLock()  # one for all, as a field must be picklable


def product_error(tolerance: float) -> float:
    """Return the typical error of a product at which the worst of many targets is within the tolerance."""
    return tolerance / 25


def residual_goal(tolerance: float) -> float:
    return tolerance / 4


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns [Y, F] @ `forward`, in which the errors of a solve count as they do in the means.

    The values lose a rough estimate of their trend, and the terms are scaled to the uncertainty of theirs.
    """

    forward: Floats

    @classmethod
    def of(cls, whitened: Floats, terms: int) -> "Basis":
        values, forward = whitened.shape[1] - terms, np.eye(whitened.shape[1])
        if terms:
            units = np.maximum(np.linalg.norm(whitened[:, values:], axis=0), 1e-150)
            scaled = whitened[:, values:] / units
            squares, axes = np.linalg.eigh(scaled.T @ scaled)
            root = axes / np.sqrt(np.where(squares > 1e-13, squares, 1.0))  # a prior allows collinear terms
            forward[values:, values:] = root / units[:, None]
            forward[values:, :values] = -forward[values:, values:] @ (scaled @ root).T @ whitened[:, :values]
        return cls(forward)

    @cached_property
    def back(self) -> Floats:
        return np.linalg.inv(self.forward).astype(float)


class Weights:
    """One solution, with the product that it was found with. Columns are those of a `Basis`."""

    solved: Floats

    def __init__(
        self,
        operator: Operator,
        product: MatrixProduct,
        right: Floats,
        allowed: float,
        start: "Weights | None" = None,
    ) -> None:
        self._operator, self.product, self.right = operator, product, right
        rest, known = right, np.zeros_like(right)
        if start is not None:  # unless its product was too coarse to be positive definite
            left = right - operator.multiply(product, start.solved)
            if np.linalg.norm(operator.whitener @ left) < np.linalg.norm(operator.whitener @ right):
                rest, known = left, start.solved
        self.solved, self.residuals = operator.solve(product, rest, allowed)
        self.solved += known
        # With the residuals' share added, the error is of the second order in theirs.
        self.moments = right.T @ self.solved + self.solved.T @ self.residuals
        self.sums = WeightedSum(product, self.solved)
        self._exact_sums = WeightedSum(product.source.within(0), self.solved)
        self._true_residuals: dict[int, Floats] = {}

    @property
    def memory_bytes(self) -> int:
        return 2 * self.solved.nbytes + self.sums.memory_bytes

    def affordable(self, seconds: float) -> int:
        """Return how many probes take so many core-seconds."""
        data = self._operator.data
        entries = _SET**2 + _FEWEST * len(data)
        return int(seconds / (4e-4 + entries * data.covariance.entry_seconds(data.sites)))

    def suspects(self, count: int) -> Indices:
        """Return the positions of the data with the largest residuals, and with the largest weights."""
        sizes = [
            np.abs(self.residuals).max(axis=1) / self._operator.deviations,
            np.abs(self.solved).max(axis=1) * np.sqrt(self._operator.innovations),
        ]
        count = min(count, len(self.solved))
        return np.concatenate([np.argpartition(each, -count)[-count:] for each in sizes])

    def errors(self, sets: LocalSets, probes: Functionals, variances: Floats | None) -> Floats:
        """Return the errors of iteration and fast sums in standard deviations, shape (2, probes, columns).

        The deviations follow from the `variances`, or else from the local sets.
        """
        local = map_tasks(lambda index: sets.weights(probes[np.array([index])], _SET), range(len(probes)))
        errors, nearest = np.zeros((2, len(probes), self.solved.shape[1])), []
        if not self.product.exact:
            errors[1] = probes.applied(self.sums) - probes.applied(self._exact_sums)
        own = probes.scales(np.array([whitened @ whitened for _, _, whitened in local]))
        for index, (members, factor, whitened) in enumerate(local):
            errors[0, index] -= (
                solve_triangular(factor, whitened, check_finite=False) @ self.residuals[members]
            )
            # The nearest members, which explain nearly as much as all do, carry the fast sums' error.
            unexplained = np.cumsum(np.square(whitened)[::-1])[::-1]
            count = max(int((unexplained > own[index] / 2).sum()), _FEWEST)
            weights = solve_triangular(factor[:count, :count], whitened[:count], check_finite=False)
            nearest.append((members[:count], weights))
        if not self.product.exact:
            self._sum_exactly(np.unique(np.concatenate([members for members, _ in nearest])))
            for index, (members, weights) in enumerate(nearest):
                true = np.array([self._true_residuals[member] for member in members.tolist()])
                errors[1, index] -= weights @ (true - self.residuals[members])
        closest = np.array([members[0] for members, _ in nearest])
        own, rounding = (
            own if variances is None else variances,
            _ON_DATA * self._operator.innovations[closest],
        )
        return (
            errors / np.sqrt(np.where(own > rounding, own, self._operator.deviations[closest] ** 2))[:, None]
        )

    def _sum_exactly(self, positions: Indices) -> None:
        data, new = (
            self._operator.data,
            [each for each in positions.tolist() if each not in self._true_residuals],
        )
        rows = np.array(new, np.int64)
        images = self._exact_sums.at(data.sites[rows]) + data.noise[rows, None] * self.solved[rows]
        self._true_residuals.update(zip(new, self.right[rows] - images, strict=True))


class Solutions:
    """Ever tighter solutions for a problem's own columns, each made when it is first needed.

    `first` is the loosest that passes a check at the data, each kriged from the others, and gives the trend.
    A question starts there, and goes on until one passes at its targets. So its answer does not depend on
    the questions before it.
    """

    def __init__(
        self, operator: Operator, sets: LocalSets, problem: Problem, columns: Floats, tolerance: float
    ) -> None:
        """`columns` are by position."""
        self._operator, self._sets, self._problem, self._tolerance = operator, sets, problem, tolerance
        whitened, count = operator.whitener @ columns, len(columns)
        self.basis = Basis.of(whitened, problem.trend.shape[1])
        # The product's error grows with the weights, and so with values that vary more than the model says.
        roughness = math.sqrt(np.square(whitened @ self.basis.forward).mean(axis=0).max(initial=0))
        self._error = product_error(tolerance) / (roughness if roughness > _ROUGH else 1)
        product, self._start = operator.products.within(self._error), 0
        self._made = [Weights(operator, product, columns @ self.basis.forward, residual_goal(tolerance))]
        self.steps, self.least_eigenvalue = operator.steps, operator.least_eigenvalue
        rows = np.unique([*self._made[0].suspects(2), *operator.data.order.coarsest(3), count // 2])
        units = scipy.sparse.csr_array(
            (np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), count)
        )
        self.first, self.error = self.checked(OfData(units, np.zeros(len(rows))), None)
        self._start = self._made.index(self.first)
        self.first.sums.prepare()

    @property
    def memory_bytes(self) -> int:
        return sum(each.memory_bytes for each in self._made)

    def moments(self, weights: Weights) -> Floats:
        """Return F' inv(S) [Y, F]."""
        return (self.basis.back.T @ weights.moments @ self.basis.back)[self._problem.values.shape[1] :]

    def regression(self, weights: Weights) -> Regression:
        return Regression.of(self.moments(weights), self._problem.prior)

    def checked(self, probes: Functionals, variances: Floats | None) -> tuple[Weights, float]:
        """Return the first solution that passes at the probes, or else the best, with its worst error.

        That is what was measured there, with the margins for the targets that were not checked.
        """
        tried: list[tuple[float, Weights]] = []
        for index in range(self._start, _MOST_SOLUTIONS):
            weights = self._solution(index)
            parts = weights.errors(self._sets, probes, variances) @ self._counted(weights)
            error = float(np.nan_to_num(np.hypot(*np.abs(parts).max(axis=(1, 2)) * _MARGINS), nan=np.inf))
            if error <= self._tolerance:
                return weights, error
            tried.append((error, weights))
            if len(tried) > 2 and tried[-3][0] / 2 < tried[-1][0] < 1:
                break
        error, weights = min(tried, key=lambda each: each[0])
        return weights, error

    def _counted(self, weights: Weights) -> Floats:
        """Return the combinations of the columns that give the values less their trend, and its spread."""
        try:
            regression = self.regression(weights)
        except TrendError:  # which is told later, if no solution does better
            return np.eye(len(weights.moments))
        spread = np.vstack([np.zeros((self._problem.values.shape[1], len(regression.root))), regression.root])
        return self.basis.back @ np.hstack([regression.residual_weights, spread])

    def _solution(self, index: int) -> Weights:
        with _tightening:
            if index == len(self._made):
                last = self._made[-1]
                product = last.product.tightened(
                    self._error / _TIGHTER**index, last.solved.shape[1], self.steps
                )
                allowed = residual_goal(self._tolerance) / _TIGHTER**index
                self._made.append(Weights(self._operator, product, last.right, allowed, last))
            return self._made[index]
