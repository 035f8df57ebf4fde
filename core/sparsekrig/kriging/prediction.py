"""One request to a conditioned field: each variable at the targets, and what else is asked of it."""

import time
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsekrig.covariance.block_averages import with_variances
from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging.back_transform import describe, needs_variance
from sparsekrig.kriging.options import PredictOptions
from sparsekrig.kriging.planning import BYTES_PER_LAYER, BYTES_PER_TARGET, require_served
from sparsekrig.kriging.results import Estimates, Gradient, Prediction, PredictionReport
from sparsekrig.kriging.transformed_blocks import TransformedBlocks
from sparsekrig.problem.inputs import Targets
from sparsekrig.problem.observations import require_scales
from sparsekrig.problem.targets import Places
from sparsekrig.problem.trend import require_covariates
from sparsekrig.problem.variables import naming, require_derivatives
from sparsekrig.runtime.memory import require_memory
from sparsekrig.schema import Floats, Notice

if TYPE_CHECKING:
    from sparsekrig.kriging.posterior import Posterior


class Question:
    def __init__(
        self, posterior: "Posterior", targets: Targets, bytes_each: float = BYTES_PER_TARGET
    ) -> None:
        self._start, self._posterior, self._targets = time.perf_counter(), posterior, targets
        self._variables, self._kernel = posterior.stack.variables, posterior.covariance.kernel
        self._located = posterior.locate(targets, bytes_each)
        wanted = dict.fromkeys(name for variable in self._variables for name in variable.data.covariates)
        require_covariates(list(wanted), targets.covariates)
        if any(variable.data.scale is not None for variable in self._variables) != (
            targets.scale is not None
        ):
            has, lacks = ("data", "targets") if targets.scale is None else ("targets", "data")
            raise InputError(
                f"The {has} have a scale, but the {lacks} have none.",
                remedy="Give `scale` for both data and targets, or for neither.",
            )
        if targets.scale is not None:
            require_scales(targets.scale, "target")
        self._notices: list[Notice] = []
        self._seconds: Counter[str] = Counter()
        self._sizes = dict(posterior.report.sizes)

    def places(self, index: int, axis: int | None = None) -> Places:
        """Return the places of a variable, or of its derivative along an axis."""
        posterior, located, variable = self._posterior, self._located, self._variables[index]
        assert located.at_data is not None
        sites, scale = located.sites, None if variable.data.scale is None else self._targets.scale
        if axis is not None:
            direction = posterior.covariance.space.along(located.at_data.points, axis)
            require_derivatives(variable.data, posterior.options, posterior.covariance, direction)
            sites = replace(sites, direction=direction)
        terms = variable.basis.over(located.at_data, self._targets.covariates, axis)
        return replace(
            located,
            sites=self._mixed(sites, np.eye(len(self._variables))[index]),
            trend=posterior.stack.widen(index, terms if scale is None else terms / scale[:, None]),
            offset=variable.basis.offset if axis is None else 0.0,
            scale=1.0 if scale is None else scale,
        )

    def answer(self, options: PredictOptions) -> Prediction:
        posterior, count, axes = self._posterior, len(self._located.sites), self._axes(options)
        if options.covariance and (len(self._variables) < 2 or posterior.options.transform):
            raise UnsupportedError(
                "`covariance` is between the errors of several variables that have no transform.",
                remedy="Leave it out.",
            )
        variables = len(self._variables)
        layers = 6 * variables + options.further_layers(self._located.coordinates.shape[1], variables)
        require_memory(
            BYTES_PER_LAYER * layers * count,
            f"{layers} results at {count:,} targets",
            remedy="Ask for fewer.",
        )

        fields: list[dict[str, Any]] = []
        variances = []
        for index, variable in enumerate(self._variables):
            with naming(variable.name):
                gradient = {"gradient": self._gradient(index, axes, options)} if axes else {}
                described, variance = self._values(index, options)
            fields.append(described | gradient)
            variances.append(variance)
        for one, other in combinations(range(len(fields)), 2) if options.covariance else ():
            covariance = self._covariance(one, other, variances)
            fields[one].setdefault("covariance", {})[self._variables[other].name] = covariance
            fields[other].setdefault("covariance", {})[self._variables[one].name] = covariance

        first = fields[0]
        if posterior.stack.several:
            named = {str(v.name): Estimates(**each) for v, each in zip(self._variables, fields, strict=True)}
            first = {"mean": first["mean"], "variance": first["variance"], "variables": named}
        report = dict(posterior.report) | {
            "seconds": posterior.report.seconds + time.perf_counter() - self._start,
            "phase_seconds": posterior.report.phase_seconds | self._seconds,
            "sizes": self._sizes,
            "support": self._targets.support,
        }
        return Prediction(
            **first,
            **self._located.described(),
            polygons=self._targets.polygons,
            probabilities=options.quantiles,
            thresholds=options.thresholds,
            warnings=[*posterior.notices, *self._located.notices, *dict.fromkeys(self._notices)],
            report=PredictionReport(**report, targets=count, predict=options.predict),
        )

    def _mixed(self, sites: Sites, weights: Floats) -> Sites:
        if not self._posterior.stack.several:
            return sites
        return replace(sites, mix=np.broadcast_to(weights, (len(sites), len(weights))))

    def _krige(
        self, places: Places, variance: bool, index: int | None = None
    ) -> tuple[Floats, Floats | None]:
        """Return the mean and the variance on the model's scale."""
        if variance:
            places = replace(places, sites=with_variances(self._kernel, places.sites))
        answer = self._posterior.krige(places, variance=variance, index=index)
        self._notices += answer.notices if index is not None else []
        self._seconds.update(answer.seconds)
        self._sizes |= answer.sizes
        spread = None if answer.variance is None else places.scale**2 * answer.variance
        return places.offset + places.scale * answer.mean, spread

    def _values(self, index: int, options: PredictOptions) -> tuple[dict[str, Any], Floats | None]:
        """Return the fields of a variable's `Estimates`, and the variance of its field."""
        variable, places = self._variables[index], self.places(index)
        if places.sites.support is not None and not variable.transformation.identity:
            krige = partial(self._krige, variance=True)
            blocks = TransformedBlocks(self._posterior, index, places, self._targets.covariates, krige)
            described, notices = blocks.describe(options)
            self._notices += variable.own(notices)
            return described, None
        observed = options.predict == "observation"
        error = self._posterior.target_error(self._targets, len(places.sites), index) if observed else 0.0
        mean, variance = self._krige(places, needs_variance(options, variable.transformation), index)
        total = None if variance is None else variance + error
        described, notices = describe(mean, total, variable.transformation, options)
        self._notices += variable.own(notices)
        return described, variance

    def _axes(self, options: PredictOptions) -> tuple[int, ...]:
        dim = self._located.coordinates.shape[1]
        axes = tuple(range(dim)) if options.gradient is True else tuple(dict.fromkeys(options.gradient or ()))
        if axes:
            require_served(self._posterior.engine, "gradients")
        if axes and max(axes) >= dim:
            raise InputError(f"There is no axis {max(axes)} among {dim} coordinates.", remedy="Count from 0.")
        if axes and self._posterior.covariance.space.geographic and self._located.sites.support is not None:
            raise UnsupportedError(
                "On lon, lat, east and north turn within a block, so it has no mean gradient.",
                remedy="Use a projected crs, or ask at points.",
            )
        return axes

    def _gradient(self, index: int, axes: tuple[int, ...], options: PredictOptions) -> Gradient:
        means, variances = zip(
            *(self._krige(self.places(index, axis), options.variance) for axis in axes), strict=True
        )
        return Gradient(
            axes=axes, mean=np.array(means), variance=np.array(variances) if options.variance else None
        )

    def _covariance(self, one: int, other: int, variances: list[Any]) -> Floats:
        """Return the covariance of two variables' errors, from the variance of their sum in like units."""
        both, weights = [self.places(one), self.places(other)], np.zeros(len(self._variables))
        for index in (one, other):
            kernel, nugget = self._kernel.marginal(index)
            weights[index] = (kernel.variance + nugget) ** -0.5
        trend = weights[one] * both[0].trend + weights[other] * both[1].trend
        summed = replace(self._located, sites=self._mixed(self._located.sites, weights), trend=trend)
        a, b = weights[one] / both[0].scale, weights[other] / both[1].scale
        return (self._krige(summed, True)[1] - a**2 * variances[one] - b**2 * variances[other]) / (2 * a * b)
