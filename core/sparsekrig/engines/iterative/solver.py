"""Means from global weights, variances from local sets, and the measured error of both."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from sparsekrig.covariance.products.product import Products, WeightedSum
from sparsekrig.engines.accuracy import MeasuredError, missed_tolerance
from sparsekrig.engines.iterative.block_solves import DRAWS
from sparsekrig.engines.iterative.determinant import log_determinant
from sparsekrig.engines.iterative.draws import scaled_chain
from sparsekrig.engines.iterative.local_sets import AtTargets, LocalSets, OfData
from sparsekrig.engines.iterative.means import Solutions, Weights, product_error, residual_goal
from sparsekrig.engines.iterative.probes import Surroundings
from sparsekrig.engines.iterative.system import COLUMNS_AT_A_TIME, Operator
from sparsekrig.engines.iterative.variances import Explained, LocalVariances
from sparsekrig.engines.protocol import Columns, Estimate, Precisions, Solver
from sparsekrig.geometry.sites import Sites
from sparsekrig.neighbourhoods.inverse_factor import OrderedData
from sparsekrig.problem.problem import Problem
from sparsekrig.random_fields.base import Sampler
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks
from sparsekrig.schema import Floats, Notice, announce

_NEIGHBOURS = 12, 20, 36
_CHECK_SECONDS = 0.01  # of a core, plus a tenth of what the targets take ...
_A_MEAN, _A_VARIANCE = 1e-6, 1.5e-5  # ... at so much each
_PROBES_A_SUSPECT = 12
_LEFT_FOR_PRECISIONS = 0.85  # the share of the tolerance that a residual's error may owe to its precision
_Z_MARGIN = 1.1  # on a z-score that the preconditioner forecasts


def preconditioner_size(problem: Problem, dimension: int) -> int:
    """In more dimensions, more neighbours save more iterations than they cost."""
    return min(_NEIGHBOURS[min(dimension, 3) - 1] * (1 if problem.kinds is None else 2), len(problem))


class IterativeSolver(Solver):
    """`prepare` takes the problem's own columns. Only the means of those are checked."""

    draws_as_it_predicts = False
    _solutions: Solutions

    def __init__(self, problem: Problem, tolerance: float, variance_tolerance: float) -> None:
        super().__init__(problem)
        self._tolerance, self._variance_tolerance = tolerance, variance_tolerance
        with self.timed("ordering"):
            Stage("Ordering")
            data = OrderedData.from_sites(problem.covariance, problem.sites, problem.noise, problem.kinds)
        with self.timed("preconditioner"):
            products = Products(problem.product_plans, data.sites)
            self._operator = Operator(data, products, preconditioner_size(problem, data.dimension))
        self._data, self._sets, self._product = (
            data,
            LocalSets(data),
            products.within(product_error(tolerance)),
        )
        self._prepared: Columns | None = None
        self.sizes = {"tolerance": tolerance, "variance_tolerance": variance_tolerance}

    @property
    def memory_bytes(self) -> int:
        kept = (vars(self).get(name) for name in ("_operator", "_solutions", "_variances"))
        return sum(each.memory_bytes for each in kept if each is not None)

    def prepare(self, values: Floats) -> Columns:
        order = self._data.order
        with self.timed("solve"):
            self._solutions = found = Solutions(
                self._operator, self._sets, self.problem, values[order.rows], self._tolerance
            )
        self._product, self.error = found.first.product, MeasuredError(mean=found.error)
        meshes = [part.mesh.size.period.prod() for part in found.first.product.parts() if part.mesh]
        self.sizes |= {"iterations": found.steps, "mesh_nodes": int(sum(meshes))}
        self._prepared = Columns(values, order.by_row(found.first.solved @ found.basis.back))
        return self._prepared

    def trend_moments(self, columns: Columns) -> Floats:
        return self._solutions.moments(self._solutions.first)

    def solve(self, columns: Floats) -> Floats:
        order = self._data.order
        return order.by_row(
            self._operator.solve(self._product, columns[order.rows], residual_goal(self._tolerance))[0]
        )

    def logdet(self) -> float:
        allowed = self._tolerance * math.sqrt(2 * len(self._data))  # the spread of twice a log-likelihood
        value, error = log_determinant(self._operator, self._product, allowed)
        if error > allowed:
            message = (
                f'The log-likelihood may be off by {error / 2:.2g}. The engine "exact" has no such error.'
            )
            announce([Notice(code="tolerance-not-met", message=message)])
        return value

    def misfit(self, values: Floats, solved: Floats) -> float:
        """2 y'α - α'S α errs to the second order in α, but the errors of the product add up."""
        operator, weights = self._operator, solved[self._data.order.rows]
        product = self._product.tightened(self._tolerance / math.sqrt(len(weights)), weights.shape[1], 1)
        return float(2 * np.vdot(values, solved) - np.vdot(weights, operator.multiply(product, weights)))

    def inverse_forms(self, vectors: "scipy.sparse.csr_array") -> Floats:
        forms = OfData(vectors[:, self._data.order.rows], np.zeros(vectors.shape[0]))
        allowed = min(self._tolerance / 3, self._variance_tolerance)
        return self._variances.explain(forms, np.full(len(forms), allowed)).values

    def precisions(self, of_trend: Floats) -> Precisions:
        """A row's residual is α / P for its precision P. So an error in P passes to it times its z-score."""
        order, solutions, count = self._data.order, self._solutions, len(self._data)
        rows = OfData(scipy.sparse.eye_array(count, format="csr"), of_trend[order.rows])
        weights, error = solutions.first, solutions.error
        combined = solutions.basis.back @ solutions.regression(weights).residual_weights
        residuals = np.abs(weights.solved @ combined).max(axis=1)
        whitener, room = self._operator.whitener, _LEFT_FOR_PRECISIONS * self._tolerance
        likely = residuals / np.sqrt(
            rows.scales(np.bincount(whitener.indices, whitener.data**2, count).astype(float))
        )
        allowed = np.minimum(room / np.maximum(_Z_MARGIN * likely, 1e-9), self._variance_tolerance)
        explained = self._variances.explain(rows, allowed, every=True)
        shifts = explained.errors * residuals / np.sqrt(rows.scales(explained.values))
        measured, notices = self._judged(max(error, math.hypot(error / 2, shifts.max())), explained)
        return Precisions(order.by_row(explained.values), measured, notices)

    def predict(self, data: Columns, targets: Sites, trend: Floats, *, variance: bool) -> Estimate:
        assert data.solved is not None
        count, explained, error = len(targets), None, 0.0
        estimate = Estimate(
            np.empty((count, data.solved.shape[1])),
            np.empty(count) if variance else None,
            np.zeros(count, bool),
        )
        if not count:
            return estimate
        if estimate.variance is not None:
            with estimate.timed("variance"):
                estimate.variance[:], explained = self._error_variances(targets)
            estimate.sizes.update(explained.sizes)
        with estimate.timed("check"):
            around = Surroundings.of(self._data, targets)
            estimate.isolated[:] = around.isolated
        if data is self._prepared:
            error = self._checked_means(estimate, around, trend)
        else:
            with estimate.timed("mean"):
                self._unchecked_means(data.solved, targets, estimate.columns)
        if (observed := around.on_exact_data()).nnz:
            hits = np.flatnonzero(np.diff(observed.indptr))
            estimate.columns[hits] = observed[hits] @ data.values[self._data.order.rows]
        measured, notices = self._judged(error, explained)
        return replace(estimate, error=measured, notices=notices)

    def error_sampler(self, targets: Sites) -> Sampler:
        def variances(sites: Sites) -> tuple[Floats, list[Notice]]:
            found, explained = self._error_variances(sites)
            return found, self._judged(0.0, explained)[1]

        return scaled_chain(self._data, targets, variances)

    def _at(self, targets: Sites) -> AtTargets:
        return AtTargets(targets, self.problem.covariance.diagonal(targets) + self.problem.nugget_at(targets))

    def _error_variances(self, targets: Sites) -> tuple[Floats, Explained]:
        """Return the variances without the nugget, and how they were found."""
        at = self._at(targets)
        explained = self._variances.explain(at, np.full(len(at), self._variance_tolerance))
        return at.variances - self.problem.nugget_at(targets) - explained.values, explained

    def _checked_means(self, estimate: Estimate, around: Surroundings, trend: Floats) -> float:
        """Krige the prepared columns with the first solution that passes its check, and return its error."""
        first, variance = self._solutions.first, estimate.variance
        with estimate.timed("check"):
            worth = len(around.targets) * (_A_MEAN if variance is None else _A_VARIANCE)
            count = first.affordable(_CHECK_SECONDS + worth / 10)
            rows = around.probes(first.suspects(1 + count // _PROBES_A_SUSPECT), first.product, count)
            probes = around.targets[rows]
            known = None if variance is None else variance[rows] + self.problem.nugget_at(probes)
            weights, error = self._solutions.checked(self._at(probes), known)
        with estimate.timed("mean"):
            Stage("Kriging")
            estimate.columns[:] = self._kriged(weights, around.targets, trend)
        return error

    def _unchecked_means(self, solved: Floats, targets: Sites, out: Floats) -> None:
        Stage("Kriging")
        for part in blocks(solved.shape[1], COLUMNS_AT_A_TIME):
            out[:, part] = WeightedSum(self._product, solved[self._data.order.rows, part]).at(targets)

    def _kriged(self, weights: Weights, targets: Sites, trend: Floats) -> Floats:
        """Krige the prepared columns. The values make up for how the trend differs from the first one."""
        solutions = self._solutions
        columns = weights.sums.at(targets) @ solutions.basis.back
        if weights is not solutions.first:
            (values, terms), (now, then) = (
                self.problem.split(columns),
                map(solutions.regression, (weights, solutions.first)),
            )
            values += (trend - terms) @ (now.coefficients - then.coefficients)
        return columns

    def _judged(self, error: float, explained: Explained | None) -> tuple[MeasuredError, list[Notice]]:
        excess = np.zeros(1) if explained is None else explained.errors
        measured = MeasuredError(mean=error, variance=explained and float(excess.max()))
        failing = float((excess > self._variance_tolerance).mean())
        return measured, missed_tolerance(measured, self._tolerance, self._variance_tolerance, failing)

    @cached_property
    def _variances(self) -> LocalVariances:
        """The draws that measure variances need a product whose squared error is small beside theirs."""
        rough = self._operator.products.within(math.sqrt(self._variance_tolerance) / 15, DRAWS)
        saving = rough.cost.seconds(DRAWS) < 0.7 * self._product.cost.seconds(DRAWS)
        enough = self._product.error <= rough.error and not saving
        product = self._product if enough else rough
        least = self._solutions.least_eigenvalue if self._prepared else 1.0
        return LocalVariances(self._operator, self._sets, product, 0.8 * self._tolerance, least)
