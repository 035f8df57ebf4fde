"""Kriging as a request, and its two halves: conditioning a field, and asking a field."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from pydantic import ConfigDict, Field

from sparsekrig.categories.results import CategoryPrediction
from sparsekrig.engines.costs import Plan
from sparsekrig.groups.results import GroupedPrediction
from sparsekrig.kriging.options import FieldOptions, PredictOptions
from sparsekrig.kriging.planning import BYTES_PER_TARGET, PlannedField, question_of
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.kriging.prediction import TargetBlock
from sparsekrig.kriging.results import Prediction
from sparsekrig.problem.inputs import Targets
from sparsekrig.requests.base import Prepared, Request
from sparsekrig.requests.datasets.barriers import BarriersInput
from sparsekrig.requests.datasets.data import DataInput, LoadedData, read_data
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.datasets.targets import LoadedTargets, TargetsInput, read_targets
from sparsekrig.requests.inquiry import Conditioned, Inquiry, PosedField, PreparedInquiry, ReportInquiry
from sparsekrig.requests.model_forms import ModelChoice
from sparsekrig.requests.presentation import Styled
from sparsekrig.schema import Result, Schema

Options = TypeVar("Options", bound=Schema)

EXAMPLE_DATA: dict[str, Any] = {
    "coordinates": [[1, 1], [4, 2], [7, 1], [2, 5], [6, 6], [9, 4]],
    "values": [2.0, 3.5, 5.0, 1.5, 4.0, 6.5],
}
EXAMPLE_MODEL: dict[str, Any] = {"type": "spherical", "sill": 2, "range": 6}
_AT_POINTS: dict[str, Any] = {"targets": {"coordinates": [[5, 3], [8, 5]]}}
_ON_GRID: dict[str, Any] = {"targets": {"grid": {"bbox": [0, 0, 9, 6], "cell": 3}}}
_FIELD: dict[str, Any] = {"data": EXAMPLE_DATA, "model": EXAMPLE_MODEL}


def options_of(request: Schema, kind: type[Options], **changes: Any) -> Options:
    """Return the part of a request that it inherits from `kind`, remembering which fields were given."""
    values = {name: getattr(request, name) for name in kind.model_fields}
    stated = request.model_fields_set & set(values) | set(changes)
    return cast(Options, kind.model_construct(stated, **values | changes))


class ConditionRequest(Request, FieldOptions):
    """Data and a model, to be factorised once."""

    model_config = ConfigDict(json_schema_extra={"examples": [_FIELD]})

    data: DataInput
    barriers: BarriersInput = None  # type: ignore[assignment]
    model: ModelChoice = Field(
        "auto",
        description='A model, or text such as "0.05 nugget + 0.59 spherical(897)". '
        'A family such as "spherical" is fitted with a nugget. "auto" chooses a model, and the trend unless '
        "it is given. See `report.model`.",
    )

    def prepare(self, sources: Sources) -> Prepared[Any]:
        """Return the work of conditioning alone, for questions that are not known yet."""
        return PreparedInquiry(
            self.pose(read_data(self.data, sources, self.crs, self.barriers)), ReportInquiry
        )

    def run(self, sources: Sources) -> Result:
        return self.prepare(sources).run()

    def plan(self, sources: Sources) -> Plan:
        return self.prepare(sources).plan()

    def pose(
        self,
        observations: LoadedData,
        targets: Targets | None = None,
        asked: PredictOptions | None = None,
        earlier: str | None = None,
        *,
        cutoffs: bool = False,
    ) -> PosedField:
        """Choose the engine: for what is `asked` at the targets, or else for any question.

        An automatic fit judges its candidates at the distances that the `targets` have. `earlier` names
        the engine that a stored field had. With `cutoffs`, the fit is for how much lies above some.
        """
        assert (self.barriers is None) == (observations.barriers is None)
        data, options = (
            observations.data,
            options_of(self, FieldOptions, crs=observations.crs, barriers=observations.barriers),
        )
        question = (targets, asked) if asked else (None, None)
        if not isinstance(wanted := self.model, str):
            return PosedField(
                observations, PlannedField(wanted, data, options, targets if asked else None, asked, earlier)
            )
        from sparsekrig.fitting.fit import fit_for_field
        from sparsekrig.fitting.requirements import Requirements
        from sparsekrig.requests.stand_in import stand_in, with_trend_of_prior, without_variation

        options = with_trend_of_prior(data, options) if wanted == "auto" else options

        def fit() -> PosedField:
            needs = Requirements(differentiable=bool(asked and asked.gradient), cutoffs=cutoffs)
            found = fit_for_field(data, options, targets, needs, wanted)
            told = {
                "notices": observations.notices + found.warnings,
                "fit": found.summary().model_dump(mode="json"),
            }
            fitted = options.model_copy(update={"trend": found.trend})
            return PosedField(
                observations.model_copy(update=told), PlannedField(found.model, data, fitted, *question)
            )

        provisional = PlannedField(
            stand_in(data, options, wanted), without_variation(data), options, *question
        )
        return PosedField(observations, provisional, fit, wanted)


class _PredictionInquiry(Inquiry[Prediction]):
    def __init__(self, places: LoadedTargets, options: PredictOptions, posed: PosedField) -> None:
        super().__init__(posed)
        self._places, self._options = places, options
        self._question = question_of(self.planned.formulation, places.targets, options)
        self.planned.engine.require(self._question.features)
        self.memory_bytes = self.bytes_at(places)

    def plan(self, *, conditioned: bool) -> Plan:
        return self.planned.plan(self._question, conditioned=conditioned)

    def check(self) -> Callable[[Posterior], Prediction]:
        if self._places.layout is not None:  # masked cells count too
            self._places.layout.require_memory(BYTES_PER_TARGET)
        block, places = TargetBlock(self.planned, self._places.targets, self._options), self._places
        return lambda field: places.finish(block.answer(field))


class FieldPredictRequest(Styled, PredictOptions):
    """Kriging from a field that is already conditioned."""

    model_config = ConfigDict(json_schema_extra={"examples": [_AT_POINTS, _ON_GRID]})

    targets: TargetsInput

    def prepare_on(
        self, posed: PosedField, sources: Sources, stored: Callable[[], Conditioned]
    ) -> Prepared[Prediction]:
        """Read and check the targets. `stored` gives the field, and is called only by the work."""
        places = read_targets(self.targets, sources, posed.observations)
        return PreparedInquiry(
            posed, partial(_PredictionInquiry, places, options_of(self, PredictOptions)), stored
        )


class PredictRequest(FieldPredictRequest, ConditionRequest):
    """Kriging at targets, from data and a model."""

    model_config = ConfigDict(json_schema_extra={"examples": [_FIELD | _AT_POINTS, _FIELD | _ON_GRID]})

    def prepare(self, sources: Sources) -> Prepared[Any]:
        observations = read_data(self.data, sources, self.crs, self.barriers)
        if observations.data.first.grouped:
            from sparsekrig.requests.repeated.groups import PreparedGroups

            return PreparedGroups(self, observations, sources, GroupedPrediction)
        return self.prepare_at(observations, read_targets(self.targets, sources, observations))

    def prepare_at(self, observations: LoadedData, places: LoadedTargets) -> Prepared[Any]:
        """Return the work for data without groups, and for targets that were read."""
        if observations.data.first.categorical:
            from sparsekrig.requests.repeated.categories import PreparedCategoryPrediction

            return PreparedCategoryPrediction(self, observations, places)
        if self.indicators:
            from sparsekrig.requests.repeated.thresholds import PreparedIndicators

            return PreparedIndicators(self, observations, places)
        asked = options_of(self, PredictOptions)
        posed = self.pose(observations, places.targets, asked)
        return PreparedInquiry(posed, partial(_PredictionInquiry, places, asked))

    def run(self, sources: Sources) -> Prediction | CategoryPrediction | GroupedPrediction:
        return self.prepare(sources).run()
