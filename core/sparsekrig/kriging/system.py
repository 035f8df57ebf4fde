"""A problem conditioned by an engine: the nugget and the trend, added once for all engines.

The engine kriges the columns [Y, F] to [Ŷ, F̂] with variance v. With u = F₀ - F̂ and coefficients β of
covariance R R', the mean is Ŷ + u β and the variance v + |u R|².
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsekrig.engines.accuracy import MeasuredError
from sparsekrig.engines.features import Feature
from sparsekrig.engines.protocol import Columns, Engine, Solver
from sparsekrig.errors import IllConditionedError, SingularSitesError
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging import diagnostics
from sparsekrig.kriging.censoring import Censoring
from sparsekrig.problem.intrinsic import NEARER
from sparsekrig.problem.problem import Problem
from sparsekrig.problem.trend_coefficients import Regression
from sparsekrig.schema import Floats, Notice


class Query(NamedTuple):
    """Sites to be kriged, which are all of one variable and one derivative."""

    sites: Sites
    trend: Floats  # F₀
    variance: bool


@dataclass(frozen=True)
class Kriged:
    """What is known of each target before the trend's coefficients are, on the engine's scale."""

    values: Floats  # Ŷ, shape (m, k), the nugget included; NaN where the engine has no result
    unexplained: Floats  # u, shape (m, terms)
    variance: Floats | None  # v, the nugget included
    isolated: NDArray[np.bool_]
    notices: list[Notice] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    sizes: dict[str, int | float] = field(default_factory=dict)
    error: MeasuredError | None = None
    lagrange: Floats | float = 0.0  # as in an `Estimate`

    def moments(self, regression: Regression) -> tuple[Floats, Floats | None]:
        """Return the means, shape (m, k), and the variance, which all columns share."""
        mean, variance = self.values + np.einsum("ij,jk->ik", self.unexplained, regression.coefficients), None
        if self.variance is not None:
            spread = np.einsum("ij,jk->ik", self.unexplained, regression.root)
            variance = self.variance + np.einsum("ij,ij->i", spread, spread)
        diagnostics.require_finite(mean.sum(axis=1), variance, answered=~np.isnan(self.values[:, 0]))
        return mean, variance


def krige_columns(solver: Solver, columns: Columns, query: Query) -> Kriged:
    """Krige the columns of the solver's problem, and add the nugget."""
    problem, sites = solver.problem, solver.problem.aligned(query.sites)
    estimate = solver.predict(columns, sites, query.trend, variance=query.variance)
    shares = problem.nugget_effect.at(sites)
    (values, terms), smooth = (
        problem.split(shares.columns(estimate.columns, columns.values)),
        estimate.variance,
    )
    if smooth is not None:
        some = query.sites if problem.covariance.kernel.varies else query.sites[:1]
        sill = problem.covariance.diagonal(some.centres())
        smooth = shares.variance(diagnostics.non_negative(smooth, sill))
    isolated = estimate.isolated & (shares.share == 1) & ~np.isnan(values[:, 0])
    told = (
        estimate.notices,
        estimate.seconds,
        estimate.sizes,
        estimate.error,
        shares.share * estimate.lagrange,
    )
    return Kriged(values, query.trend - terms, smooth, isolated, *told)


class KrigingSystem:
    """The solver, the kriged columns and the trend's coefficients. Nothing changes after it is made."""

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        regression: Regression | None = None,
        solver: Solver | None = None,
    ) -> None:
        """A part of a larger problem takes the `regression` of the whole, or a `solver` that others share."""
        self.given, self.engine = problem, engine
        self.censoring = None if problem.censored is None else Censoring(problem)
        self.problem = problem = self.censoring.with_pseudo_data() if self.censoring else problem
        self.solver = solver or engine.condition(problem)
        self.columns = self.solver.prepare(problem.columns)
        if regression is not None:
            self.regression = regression
        elif self.columns.solved is not None:
            self.regression = Regression.of(self.solver.trend_moments(self.columns), problem.prior)
        else:  # the weights have taken care of the trend, as far as a prior leaves it to the data
            terms = problem.trend.shape[1]
            mean, root = problem.prior or (np.zeros(terms), np.zeros((terms, terms)))
            self.regression = Regression(np.repeat(mean[:, None], problem.values.shape[1], axis=1), root)

    @property
    def exact(self) -> bool:
        """Whether results are exact up to rounding."""
        return self.engine.exact and self.censoring is None

    def krige(self, query: Query) -> Kriged:
        system, notices = self.covering(query.sites)
        kriged = krige_columns(system.solver, system.columns, query)
        if system is self:
            return kriged
        mean, variance = kriged.moments(system.regression)  # which the caller does not have
        nothing, notices = np.zeros_like(kriged.unexplained), kriged.notices + notices
        return replace(kriged, values=mean, unexplained=nothing, variance=variance, notices=notices)

    def covering(self, sites: Sites) -> tuple["KrigingSystem", list[Notice]]:
        """Return the system for these targets. Without a sill, far ones need a factor of their own."""
        if (problem := self.given.covering(sites)) is self.given:
            return self, []
        cause = "Targets far from the data leave a variogram without a sill"
        try:
            wider = KrigingSystem(problem, self.engine)
        except SingularSitesError:
            raise IllConditionedError(f"{cause} no digits among the data.", remedy=NEARER) from None
        message = f"{cause} as few as {wider.solver.digits} digits in all results. {NEARER}"
        return wider, [Notice(code="ill-conditioned", message=message)] * bool(len(wider.solver.weak_sites))

    def log_likelihood(self, *, restricted: bool = False) -> float:
        """Return the Gaussian log density of all columns. With a prior, the trend is integrated out."""
        self.engine.require([Feature.LIKELIHOOD])
        assert self.columns.solved is not None
        regression, (count, k) = self.regression, self.problem.values.shape
        logdet, weights = self.solver.logdet(), regression.residual_weights
        misfit = self.solver.misfit(self.columns.values @ weights, self.columns.solved @ weights)
        misfit += regression.penalty
        if restricted or self.problem.prior is not None:
            logdet += regression.logdet
            count -= len(regression.coefficients) * (self.problem.prior is None)
        of_bounds = self.censoring.log_correction() if self.censoring else 0.0
        return of_bounds - float(k * (count * math.log(2 * math.pi) + logdet) + misfit) / 2
