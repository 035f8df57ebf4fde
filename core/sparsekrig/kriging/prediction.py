"""The one loop from targets to results, a block of targets at a time.

What a block asks of the engine depends on its targets alone. So a field on disk can read every query, work
through its tiles once, and then answer, while a field in memory answers each query as it comes.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from sparsekrig.engines.accuracy import MeasuredError, worst_error
from sparsekrig.errors import counting_from
from sparsekrig.kriging import diagnostics
from sparsekrig.kriging.back_transform import describe, needs_variance
from sparsekrig.kriging.extrapolation import Extrapolation
from sparsekrig.kriging.options import PredictOptions
from sparsekrig.kriging.planning import BYTES_PER_LAYER, BYTES_PER_TARGET, PlannedField, question_of
from sparsekrig.kriging.posterior import ConditionedField
from sparsekrig.kriging.quality import quality_of
from sparsekrig.kriging.results import Estimates, Gradient, Prediction, PredictionReport
from sparsekrig.kriging.swaths import limits_in_swaths, swaths_of
from sparsekrig.kriging.system import Kriged, Query
from sparsekrig.kriging.transformed_blocks import TransformedBlocks
from sparsekrig.problem.inputs import Targets
from sparsekrig.problem.targets import Places
from sparsekrig.problem.trend_coefficients import Regression
from sparsekrig.problem.variables import naming
from sparsekrig.runtime.memory import require_memory
from sparsekrig.schema import Floats, Notice


def ask(
    field: ConditionedField, blocks: Callable[[], Iterable["TargetBlock"]]
) -> Iterator[tuple["TargetBlock", Prediction]]:
    """Yield each block with its result. `blocks` is called twice, and must give the same each time."""
    answers, first = field.krige_each(query for block in blocks() for query in block.queries()), 0
    for block in blocks():
        with counting_from(first):
            result = block.finish(field, answers)
        yield block, result
        first += len(block)


def predict(field: ConditionedField, targets: Targets, options: PredictOptions) -> Prediction:
    """Return the result at targets that fit in memory together."""
    return TargetBlock(field, targets, options).answer(field)


class _Answers:
    """Takes the answers to one block's queries in turn, and gathers what is to be reported of them."""

    def __init__(self, answers: Iterator[Kriged], regression: Regression) -> None:
        self._answers, self._regression = answers, regression
        self.notices: list[Notice] = []
        self.isolated = 0
        self.seconds: Counter[str] = Counter()
        self.sizes: dict[str, int | float] = {}
        self.error: MeasuredError | None = None

    def take(self, places: Places) -> tuple[Floats, Floats | None, Kriged]:
        """Return the next answer's mean and variance on the model's scale, and the answer itself."""
        kriged = next(self._answers)
        self.seconds.update(kriged.seconds)
        self.sizes |= kriged.sizes
        self.error = worst_error([self.error, kriged.error])
        return *places.on_model_scale(*kriged.moments(self._regression)), kriged


class TargetBlock:
    """Targets that are kriged together. Making one checks them, and all options, before any kriging."""

    def __init__(
        self, field: PlannedField | ConditionedField, targets: Targets, options: PredictOptions
    ) -> None:
        start, formulation = time.perf_counter(), field.formulation
        field.engine.require(question_of(formulation, targets, options).features)
        self._formulation, self._targets, self._options = formulation, targets, options
        self._located = located = formulation.locate(targets, BYTES_PER_TARGET)
        count, dim, variables = len(self), located.coordinates.shape[1], formulation.variables
        layers = 6 * len(variables) + options.further_layers(dim, len(variables))
        require_memory(
            BYTES_PER_LAYER * layers * count,
            f"{layers} results at {count:,} targets",
            remedy="Ask for fewer.",
        )
        self._axes, indices = options.axes(dim), range(len(variables))
        self._pairs = list(combinations(indices, 2)) if options.covariance else []
        self._variance = needs_variance(options, variables[0].transformation)
        self._places = [formulation.places(located, index) for index in indices]
        self._errors: list[Floats | float] = [0.0 for _ in indices]
        for index in indices if options.predict == "observation" else ():
            with naming(variables[index].name):
                factors = formulation.problem.covariance.nugget_factors(located.sites)
                noise = formulation.noise_sills[index, index] * factors * self._places[index].scale ** 2
                self._errors[index] = formulation.target_error(targets, count, index) + noise
        self._transformed = [
            TransformedBlocks(formulation, located, index, options, field.engine)
            for index in indices
            if located.sites.support is not None and not variables[index].transformation.identity
        ]
        self._seconds = time.perf_counter() - start
        self.isolated = 0  # how many targets have no datum in range, once it is finished
        self.extrapolation = [Extrapolation(formulation, index) for index in indices]

    def __len__(self) -> int:
        return len(self._located.sites)

    @property
    def node_pairs(self) -> int:
        """How many pairs of nodes the variances of its averages take, under a transform."""
        return max((each.pairs for each in self._transformed), default=0)

    def queries(self) -> Iterator[Query]:
        """Yield what `finish` will take the answers to, in its order."""
        for index, places in enumerate(self._places):
            if self._transformed:
                yield from self._transformed[index].queries()
            if self._options.quality or not self._transformed:
                yield Query(places.sites, places.trend, self._variance)
            for axis in self._axes:
                along = self._formulation.places(self._located, index, axis)
                yield Query(along.sites, along.trend, self._options.variance)
        for pair in self._pairs:
            summed = self._summed(*pair)[0]
            yield Query(summed.sites, summed.trend, True)

    def answer(self, field: ConditionedField) -> Prediction:
        ((_, result),) = ask(field, lambda: [self])
        return result

    def finish(self, field: ConditionedField, kriged: Iterator[Kriged]) -> Prediction:
        start, answers = time.perf_counter(), _Answers(kriged, field.regression)
        variables, options, fields, variances = self._formulation.variables, self._options, [], []
        for index, variable in enumerate(variables):
            with naming(variable.name):
                described, variance = self._values(index, field, answers)
                fields.append(described | self._gradient(answers))
            variances.append(variance)
        for one, other in self._pairs:
            covariance = self._covariance(one, other, variances, answers)
            fields[one].setdefault("covariance", {})[variables[other].name] = covariance
            fields[other].setdefault("covariance", {})[variables[one].name] = covariance

        first, self.isolated = fields[0], answers.isolated
        if self._formulation.several:
            named = {str(v.name): Estimates(**each) for v, each in zip(variables, fields, strict=True)}
            first = {"mean": first["mean"], "variance": first["variance"], "variables": named}
        report = dict(field.report) | {
            "seconds": field.report.seconds + self._seconds + time.perf_counter() - start,
            "phase_seconds": field.report.phase_seconds | answers.seconds,
            "sizes": field.report.sizes | answers.sizes,
            "support": self._targets.support,
            "error": answers.error,
        }
        return Prediction(
            **first,
            **self._located.described(),
            polygons=self._targets.polygons,
            probabilities=options.quantiles,
            thresholds=options.thresholds,
            warnings=[*field.notices, *self._located.notices, *dict.fromkeys(answers.notices)],
            report=PredictionReport(**report, targets=len(self), predict=options.predict),
        )

    def _values(self, index: int, field: ConditionedField, answers: _Answers) -> tuple[dict[str, Any], Any]:
        """Return the fields of a variable's `Estimates`, and the variance of its field."""
        variable, places, variance = self._formulation.variables[index], self._places[index], None
        if self._transformed:
            described, notices, isolated = self._transformed[index].describe(
                answers.take, field.systems_around
            )
            kriged = answers.take(places)[2] if self._options.quality else None
        else:
            mean, variance, kriged = answers.take(places)
            answers.notices, isolated = answers.notices + kriged.notices, kriged.isolated
            total = None if variance is None else variance + self._errors[index]
            described, notices = describe(mean, total, variable.transformation, self._options)
            notices[:0] = diagnostics.overshoot(mean, self._formulation, index)
        if self._options.quality and kriged:
            described |= quality_of(kriged, places, self._formulation.problem, field.regression)
        if self._options.swaths and places.at_data:
            at, crs = places.at_data.points, self._formulation.options.crs
            described["swaths"] = swaths_of(self._options.swaths, at, described["mean"], variable, crs)
            notices += limits_in_swaths(variable)
        if self._options.quantiles or self._options.thresholds:
            notices += diagnostics.on_censored_rows(places.sites, self._formulation, index)
        notices += self.extrapolation[index].add(places, described["mean"])
        answers.notices += [*diagnostics.isolated_targets(isolated), *variable.own(notices)]
        answers.isolated = max(answers.isolated, int(isolated.sum()))
        return described, variance

    def _gradient(self, answers: _Answers) -> dict[str, Any]:
        if not self._axes:
            return {}
        means, variances, _ = zip(
            *(answers.take(replace(self._located, scale=1.0)) for _ in self._axes), strict=True
        )
        spread = np.array(variances) if self._options.variance else None
        return {"gradient": Gradient(axes=self._axes, mean=np.array(means), variance=spread)}

    def _summed(self, one: int, other: int) -> tuple[Places, Floats]:
        """Return the places of the sum of two variables in like units, and its weights."""
        weights = np.zeros(len(self._places))
        for index in (one, other):
            kernel, nugget = self._formulation.bound.kernel.marginal(index)
            weights[index] = (kernel.variance + nugget) ** -0.5
        trend = weights[one] * self._places[one].trend + weights[other] * self._places[other].trend
        return replace(
            self._located, sites=self._located.sites.mixed(weights), trend=trend, scale=1.0
        ), weights

    def _covariance(self, one: int, other: int, variances: list[Any], answers: _Answers) -> Floats:
        """Return the covariance of two variables' errors, from the variance of their sum."""
        summed, weights = self._summed(one, other)
        a, b = weights[one] / self._places[one].scale, weights[other] / self._places[other].scale
        shared = answers.take(summed)[1] - a**2 * variances[one] - b**2 * variances[other]
        if self._options.predict == "observation":
            shared += 2 * weights[one] * weights[other] * self._formulation.noise_sills[one, other]
        return shared / (2 * a * b)
