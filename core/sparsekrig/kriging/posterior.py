"""A field conditioned on data, written once for all engines.

With S the data's covariance and F the trend's terms, the engine supplies inv(S) [y, F]. The trend's
coefficients follow from that, and every result from kriging those same columns.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from sparsekrig.engines.choice import choice_notices
from sparsekrig.engines.protocol import Columns
from sparsekrig.errors import InputError, SingularSitesError, UnsupportedError, enumerate_words
from sparsekrig.kriging import diagnostics
from sparsekrig.kriging.add_trend import Kriged, combine
from sparsekrig.kriging.options import FieldOptions, PredictOptions
from sparsekrig.kriging.planning import BYTES_PER_TARGET, engine_for, require_served
from sparsekrig.kriging.prediction import Question
from sparsekrig.kriging.results import FieldReport, Prediction, TrendReport
from sparsekrig.models import Model
from sparsekrig.problem.bound_model import BoundModel, with_metric
from sparsekrig.problem.inputs import Data, Targets, Variables
from sparsekrig.problem.nugget import NuggetEffect, NuggetShares
from sparsekrig.problem.observations import Observations, require_variances
from sparsekrig.problem.targets import DataSystem, Places
from sparsekrig.problem.transforms import Transformation
from sparsekrig.problem.trend import TrendBasis
from sparsekrig.problem.trend_coefficients import Regression
from sparsekrig.problem.variables import Stack, Variable, naming, variables_of
from sparsekrig.schema import Floats, Notice

__all__ = ["KrigedPlaces", "Places", "Posterior"]


@dataclass(frozen=True)
class KrigedPlaces:
    """Kriging at some places, on the engine's scale."""

    mean: Floats
    variance: Floats | None
    unexplained: Floats  # of the trend's terms, shape (m, terms)
    blend: NuggetShares
    notices: list[Notice]
    seconds: dict[str, float]
    sizes: dict[str, int | float]


class Posterior:
    """What prediction, simulation and cross-validation share. `Field` is its public face."""

    def __init__(self, model: Model, data: Data | Variables, options: FieldOptions) -> None:
        start = time.perf_counter()
        self.model, self.given, self.options = with_metric(model, options.metric), data, options
        self.covariance = BoundModel.of(self.model, data.first.coordinates.shape[1], options.crs)
        self.frame = DataSystem(data.first, options.crs, self.covariance.space)
        self.stack = Stack(variables_of(self.model, data, self.covariance, options))
        self.prior = self._prior()
        self._condition(start)

    def _condition(self, start: float) -> None:
        kernel, nugget, stack, options = (
            self.covariance.kernel,
            self.covariance.nugget,
            self.stack,
            self.options,
        )
        self.nugget = NuggetEffect(nugget, stack.sites, stack.error_variance)
        self.noise = nugget * stack.sites.is_value + stack.error_variance
        self.engine = engine_for(options, kernel, stack.sites)
        with self._naming_rows():
            self.solver = solver = self.engine.factor(kernel, stack.sites, self.noise)
            self.columns = solver.prepare(stack.columns())
        self.regression = _regress(self.columns, self.prior)
        self.coefficients, self.coefficient_root = self.regression.coefficients, self.regression.root
        self.notices = [
            *(notice for each in stack.variables for notice in each.own(list(each.observations.notices))),
            *self.covariance.notices,
            *choice_notices(options.engine, self.engine),
            *solver.notices,
            *diagnostics.weak_rows(stack.rows(solver.weak_sites)[0], solver.digits),
        ]
        self.report = self._report(time.perf_counter() - start)

    @contextmanager
    def _naming_rows(self) -> Iterator[None]:
        try:
            yield
        except SingularSitesError as error:
            rows, names = self.stack.rows(np.array(error.sites, np.int64))
            with naming(names):
                raise diagnostics.singular(rows, self.covariance) from None

    def _prior(self) -> tuple[Floats, Floats] | None:
        if (prior := self.options.prior) is None:
            return None
        if len(prior.mean) != len(terms := self.stack.terms):
            raise InputError(
                f"The prior is for {len(prior.mean)} coefficients, but the trend's terms are "
                f"{enumerate_words(map(repr, terms), most=30) or 'none'}.",
                remedy="Give a mean and a variance for each term, in that order.",
            )
        return prior.in_basis(*self.stack.to_raw())

    def _report(self, seconds: float) -> FieldReport:
        solver, variables, (to_raw, shift) = self.solver, self.stack.variables, self.stack.to_raw()
        used = sum(_distinct(variable.usable) for variable in variables)
        coefficients = (to_raw @ self.coefficients + shift).tolist() if solver.global_trend else None
        return FieldReport(
            seconds=seconds,
            engine=solver.engine,
            solver=solver.backend,
            exact=solver.exact,
            model=self.model,
            metric=self.covariance.space.metric,
            transform=self.options.transform,
            trend=TrendReport(form=self.options.trend, terms=self.stack.terms, coefficients=coefficients),
            rows_used=used,
            rows_dropped=self.given.rows - used,
            rows_merged=used - sum(_distinct(variable.observations.rows) for variable in variables),
            sizes=solver.sizes,
            phase_seconds=solver.seconds,
        )

    @property
    def warnings(self) -> list[Notice]:
        return list(self.notices)

    @property
    def memory_bytes(self) -> int:
        """What this object keeps alive, its factor above all."""
        return self.solver.memory_bytes + 8 * self.columns.values.nbytes

    @property
    def variable(self) -> Variable:
        """The one variable, for simulation, which needs a value in each row and nothing else."""
        if not self.stack.sites.are_points:
            raise UnsupportedError(
                "Simulation is not available for several variables, or with gradients as data.",
                remedy="Condition on the values of one variable.",
            )
        return self.stack.variables[0]

    @property
    def data(self) -> Data:
        return self.variable.data

    @property
    def observations(self) -> Observations:
        return self.variable.observations

    @property
    def basis(self) -> TrendBasis:
        return self.variable.basis

    @property
    def transformation(self) -> Transformation:
        return self.variable.transformation

    def extent(self, targets: Targets) -> Floats:
        """Return the data's coordinates in the targets' system, for a grid to cover."""
        return self.frame.extent(targets, self.stack.coordinates)

    def locate(self, targets: Targets, bytes_per_target: float = BYTES_PER_TARGET) -> Places:
        """Return the targets as places that belong to no variable yet."""
        if targets.block is not None or targets.polygons is not None:
            require_served(self.engine, "blocks or polygons")
        extent = self.extent(targets) if targets.grid and targets.grid.bbox is None else None
        size = bytes_per_target + 32 * len(self.coefficients)
        places = self.frame.locate(targets, extent, self.covariance.kernel, size)
        return replace(places, sites=self.stack.aligned(places.sites))

    def place(self, targets: Targets, bytes_per_target: float = BYTES_PER_TARGET) -> Places:
        """Return the targets as places of the first variable."""
        return Question(self, targets, bytes_per_target).places(0)

    def krige(self, places: Places, *, variance: bool, index: int | None = 0) -> KrigedPlaces:
        """Krige at the places. With the `index` of their variable, doubt a mean far outside its data."""
        sites = places.sites
        with self._naming_rows():
            estimate = self.solver.predict(self.columns, sites, places.trend, variance=variance)
        blend, kernel = self.nugget.at(sites), self.covariance.kernel
        sill = kernel.variance if sites.are_points or not variance else kernel.variances(sites)
        kriged = Kriged.of(estimate, blend, self.columns.values, places.trend, sill)
        mean, spread = combine(kriged, self.regression)
        notices = [*estimate.notices, *diagnostics.isolated_targets(kriged.isolated)]
        if index is not None and (variable := self.stack.variables[index]).observations.sites.are_points:
            seen = variable.observations.values
            if self.options.prior is None and not (self.stack.several and not np.ptp(seen)):
                notices += variable.own(
                    diagnostics.overshoot(places.offset + places.scale * mean, seen, places.offset)
                )
        return KrigedPlaces(
            mean, spread, kriged.unexplained, blend, notices, estimate.seconds, estimate.sizes
        )

    def predict(self, targets: Targets, options: PredictOptions) -> Prediction:
        return Question(self, targets).answer(options)

    def target_error(self, targets: Targets, count: int, index: int = 0) -> Floats:
        """Return the error variance of a new observation at each target, on the model's scale."""
        variance, observations = targets.error_variance, self.stack.variables[index].observations
        if variance is not None and len(self.stack.variables) > 1:
            raise InputError(
                "One error_variance cannot serve several variables.",
                remedy="Leave it out of the targets: each variable then takes that of its data.",
            )
        if variance is None:
            variances = np.unique(observations.error_variance[observations.sites.is_value])
            if len(variances) != 1:
                raise InputError(
                    "The data's error variances differ, so that of a new observation is not known.",
                    remedy="Give the targets an error_variance.",
                )
            variance = variances
        require_variances(np.broadcast_to(variance, count), "target")
        return np.broadcast_to(variance, count)

    def log_likelihood(self, *, restricted: bool = False) -> float:
        logdet, count = self.solver.logdet(), len(self.noise)
        logdet += 2 * sum(np.log(variable.observations.scale).sum() for variable in self.stack.variables)
        assert self.columns.solved is not None
        residual = np.append(1.0, -self.coefficients)
        misfit = (self.columns.values @ residual) @ (self.columns.solved @ residual) + self.regression.penalty
        if restricted or self.options.prior is not None:
            logdet += self.regression.logdet
            count -= len(self.coefficients) * (self.options.prior is None)
        return -float(count * math.log(2 * math.pi) + logdet + misfit) / 2


def _regress(columns: Columns, prior: tuple[Floats, Floats] | None) -> Regression:
    terms = columns.values.shape[1] - 1
    if columns.solved is not None:
        return Regression.of(np.einsum("ij,ik->jk", columns.values[:, 1:], columns.solved), prior)
    if prior is not None:
        raise UnsupportedError(
            "An engine that estimates the trend in each neighbourhood cannot use a prior on it.",
            remedy="Use another engine, or leave the prior out.",
        )
    return Regression(np.zeros(terms), np.zeros((terms, terms)))


def _distinct(rows: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(rows)))
