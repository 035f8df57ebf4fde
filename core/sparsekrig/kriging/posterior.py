"""The algebra of a field conditioned on data, written once for all engines.

With S the data's covariance, F the trend's terms and G = F' inv(S) F, the coefficients are
β = inv(G) F' inv(S) y. The engine kriges the columns [y, F] to [ŷ, F̂] with variance v. With
u = F₀ - F̂, the mean is ŷ + u β and the variance v + u inv(G) u'.
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from sparsekrig.engines.choice import choose_engine
from sparsekrig.engines.protocol import Columns
from sparsekrig.errors import InputError, SingularSitesError, TrendError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging import checks
from sparsekrig.kriging.duplicates import merge_duplicates
from sparsekrig.kriging.inputs import Data, FieldOptions, PredictOptions, Targets
from sparsekrig.kriging.nugget import NuggetEffect
from sparsekrig.kriging.observations import require_moderate, require_variances
from sparsekrig.kriging.planning import BYTES_PER_TARGET
from sparsekrig.kriging.problem import pose
from sparsekrig.kriging.results import FieldReport, Prediction, PredictionReport, TrendReport
from sparsekrig.kriging.trend import TrendBasis
from sparsekrig.models import Model
from sparsekrig.schema import Floats


@dataclass(frozen=True)
class Places:
    """Targets, checked and placed in the model's space."""

    coordinates: Floats
    grid: GridLayout | None
    sites: Sites
    trend: Floats


class Posterior:
    """What prediction, simulation and cross-validation share. `Field` is its public face."""

    def __init__(self, model: Model, data: Data, options: FieldOptions) -> None:
        start = time.perf_counter()
        self.model, self.data, self.options = model, data, options
        self.covariance, usable = pose(model, data, options)
        kernel, nugget = self.covariance.kernel, self.covariance.nugget
        self.observations = observations = merge_duplicates(usable, kernel, nugget, options.duplicates)
        self.basis = TrendBasis(options.trend, observations, self.covariance.space)
        self.nugget = NuggetEffect(nugget, observations.sites, observations.error_variance)
        self.noise = nugget + observations.error_variance
        self.engine = choose_engine(options.engine, kernel, observations.sites)
        try:
            self.solver = solver = self.engine.factor(kernel, observations.sites, self.noise)
        except SingularSitesError as error:
            raise checks.singular(observations.rows[list(error.sites)], self.covariance) from None

        values = np.column_stack([observations.values - self.basis.offset, self.basis.at_data])
        self.columns = Columns(values, solver.solve(values) if solver.global_trend else None)
        self.coefficients, self.coefficient_root = self._regress()
        self.notices = [
            *observations.notices,
            *self.covariance.notices,
            *solver.notices,
            *checks.weak_rows(observations.rows[solver.weak_sites], solver.digits),
        ]
        self.report = FieldReport(
            seconds=time.perf_counter() - start,
            engine=solver.engine,
            solver=solver.backend,
            exact=solver.exact,
            model=model,
            metric=self.covariance.space.metric,
            trend=TrendReport(
                terms=self.basis.terms,
                coefficients=self.basis.raw_coefficients(self.coefficients) if solver.global_trend else None,
            ),
            rows_used=len(usable),
            rows_dropped=len(data.values) - len(usable),
            rows_merged=len(usable) - len(observations),
            sizes=solver.sizes,
            phase_seconds=solver.seconds,
        )

    def _regress(self) -> tuple[Floats, Floats]:
        """Return β, and R with R R' = inv(G). Both are 0 where the engine estimates the trend itself."""
        terms = self.basis.at_data.shape[1]
        if self.columns.solved is None:
            return np.zeros(terms), np.zeros((terms, terms))
        moments = np.einsum("ij,ik->jk", self.basis.at_data, self.columns.solved)
        try:
            root = np.linalg.inv(np.linalg.cholesky((moments[:, 1:] + moments[:, 1:].T) / 2)).T
        except np.linalg.LinAlgError:
            raise TrendError(
                "The trend cannot be identified: the rows that tell its terms apart have no weight.",
                remedy="Use a simpler trend, or check the error variances.",
            ) from None
        return root @ (root.T @ moments[:, 0]), root

    def place(self, targets: Targets, bytes_per_target: float = BYTES_PER_TARGET) -> Places:
        space, dim = self.covariance.space, self.data.coordinates.shape[1]
        extent = space.contiguous(self.observations.coordinates) if targets.grid else None
        coordinates, grid = targets.locate(extent, bytes_per_target + 32 * len(self.basis.terms))
        if not len(coordinates):
            raise InputError("There are no targets.", remedy="Give at least one.")
        if coordinates.shape[1] != dim:
            raise InputError(
                f"The data have {dim} coordinates each, but the targets have {coordinates.shape[1]}.",
                remedy="Give one row for each target, such as [[x, y]], with the data's axes.",
            )
        require_moderate(coordinates, "coordinates", "target")
        sites = Sites(space.embed(coordinates, "target"), None if space.geographic else grid)
        return Places(coordinates, grid, sites, self.basis.at(coordinates, targets.covariates))

    def predict(self, targets: Targets, options: PredictOptions) -> Prediction:
        start = time.perf_counter()
        places = self.place(targets)
        added = self.target_error(targets, len(places.sites)) if options.predict == "observation" else 0.0
        estimate = self.solver.predict(self.columns, places.sites, places.trend, variance=options.variance)
        blend = self.nugget.at(places.sites)
        kriged = blend.columns(estimate.columns, self.columns.values)
        unexplained = places.trend - kriged[:, 1:]
        mean = self.basis.offset + kriged[:, 0] + np.einsum("ij,j->i", unexplained, self.coefficients)
        variance = None
        if estimate.variance is not None:
            smooth = checks.non_negative(estimate.variance, self.covariance)
            spread = np.einsum("ij,jk->ik", unexplained, self.coefficient_root)
            variance = blend.variance(smooth) + np.einsum("ij,ij->i", spread, spread) + added
        checks.require_finite(mean, variance, answered=~np.isnan(estimate.columns[:, 0]))
        isolated = estimate.isolated & (blend.share == 1) & ~np.isnan(mean)
        report = dict(self.report) | {
            "seconds": self.report.seconds + time.perf_counter() - start,
            "phase_seconds": self.report.phase_seconds | estimate.seconds,
        }
        return Prediction(
            mean=mean,
            variance=variance,
            grid=places.grid,
            coordinates=places.coordinates,
            crs=self.options.crs,
            warnings=[
                *self.notices,
                *estimate.notices,
                *checks.isolated_targets(isolated),
                *checks.overshoot(mean, self.observations.values, self.basis.offset),
            ],
            report=PredictionReport(**report, targets=len(mean), predict=options.predict),
        )

    def target_error(self, targets: Targets, count: int) -> Floats:
        """Return the error variance of a new observation at each target."""
        variance = targets.error_variance
        if variance is None:
            if np.ptp(self.observations.error_variance) > 0:
                raise InputError(
                    "The data's error variances differ, so that of a new observation is not known.",
                    remedy="Give the targets an error_variance.",
                )
            variance = self.observations.error_variance[:1]
        require_variances(np.broadcast_to(variance, count), "target")
        return np.broadcast_to(variance, count)

    def log_likelihood(self, *, restricted: bool = False) -> float:
        logdet, count = self.solver.logdet(), len(self.observations)
        assert self.columns.solved is not None
        residual = np.append(1.0, -self.coefficients)
        misfit = (self.columns.values @ residual) @ (self.columns.solved @ residual)
        if restricted:
            logdet -= 2 * np.log(self.coefficient_root.diagonal()).sum()
            count -= len(self.coefficients)
        return -float(count * math.log(2 * math.pi) + logdet + misfit) / 2
