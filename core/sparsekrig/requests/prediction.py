"""Kriging as a request, and its two halves: conditioning a field, and asking a field."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar, cast

from pydantic import ConfigDict, Discriminator, Field, Tag

from sparsekrig.engines.costs import Plan
from sparsekrig.kriging.options import FieldOptions, PredictOptions
from sparsekrig.kriging.planning import BYTES_PER_TARGET, PlannedField
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.kriging.prediction import predict
from sparsekrig.kriging.results import Prediction
from sparsekrig.models import AnyModel
from sparsekrig.problem.inputs import Targets
from sparsekrig.requests.base import Request
from sparsekrig.requests.datasets.data import DataInput, LoadedData, read_data
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.datasets.targets import LoadedTargets, TargetsInput, read_targets
from sparsekrig.schema import Result, Schema

Options = TypeVar("Options", bound=Schema)

_BYTES_PER_SITE = 2000
_SECONDS_PER_SITE = 1e-4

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


def _model_form(value: Any) -> str:
    return "<auto>" if isinstance(value, str) else "<model>"


ModelChoice = Annotated[
    Annotated[Literal["auto"], Tag("<auto>")] | Annotated[AnyModel, Tag("<model>")],
    Discriminator(_model_form),
]


@dataclass(frozen=True)
class Conditioned:
    """A field, with what is needed to read targets for it."""

    field: Posterior
    observations: LoadedData
    options: FieldOptions  # with the crs that was found, and the trend that was chosen


class ConditionRequest(Request, FieldOptions):
    """Data and a model, to be factorised once."""

    model_config = ConfigDict(json_schema_extra={"examples": [_FIELD]})

    data: DataInput
    model: ModelChoice = Field(
        "auto", description='"auto" fits one, and chooses the trend unless it is given. See `report.model`.'
    )

    def condition(
        self, sources: Sources, observations: LoadedData | None = None, targets: Targets | None = None
    ) -> Conditioned:
        """Factorise. An automatic fit judges its candidates at the distances that the `targets` have."""
        observations = observations or read_data(self.data, sources, self.crs)
        options = options_of(self, FieldOptions, crs=observations.crs)
        question = self._question(targets)
        if not isinstance(self.model, str):
            return Conditioned(
                Posterior(PlannedField(self.model, observations.data, options, *question)),
                observations,
                options,
            )
        from sparsekrig.fitting.fit import fit_for_field

        differentiable = isinstance(self, PredictOptions) and bool(self.gradient)
        fit = fit_for_field(observations.data, options, targets, differentiable=differentiable)
        options = options.model_copy(update={"trend": fit.trend})
        field = Posterior(PlannedField(fit.model, observations.data, options, *question))
        notices = observations.notices + [notice for notice in fit.warnings if notice not in field.warnings]
        fitted = observations.model_copy(
            update={"notices": notices, "fit": fit.summary().model_dump(mode="json")}
        )
        return Conditioned(field, fitted, options)

    def _question(self, targets: Targets | None) -> tuple[Any, ...]:
        return ()

    def run(self, sources: Sources) -> Result:
        conditioned = self.condition(sources)
        field = conditioned.field
        return conditioned.observations.finish(Result(warnings=field.warnings, report=field.report))

    def plan(self, sources: Sources) -> Plan:
        return self._plan(read_data(self.data, sources, self.crs), None)

    def _plan(self, observations: LoadedData, places: LoadedTargets | None) -> Plan:
        if not isinstance(self.model, str):
            options = options_of(self, FieldOptions, crs=observations.crs)
            return PlannedField(
                self.model, observations.data, options, *self._question(places.targets if places else None)
            ).plan()
        from sparsekrig.fitting.fit import plan_fit

        # The model is not known yet, so the kriging is costed as the vecchia engine's, which suits any.
        fitting, sites = (
            plan_fit(observations.data.rows),
            observations.data.rows + (places.count if places else 0),
        )
        memory = max(fitting.memory_bytes, _BYTES_PER_SITE * sites)
        named = self.engine_name
        engine = {} if named == "auto" else {"engine": named, "exact": named == "exact"}
        return fitting.model_copy(
            update=engine | {"memory_bytes": memory, "seconds": fitting.seconds + _SECONDS_PER_SITE * sites}
        )


class FieldPredictRequest(PredictOptions):
    """Kriging from a field that is already conditioned."""

    model_config = ConfigDict(json_schema_extra={"examples": [_AT_POINTS, _ON_GRID]})

    targets: TargetsInput

    def run_on(self, conditioned: Conditioned, sources: Sources) -> Prediction:
        return self._run_at(conditioned, read_targets(self.targets, sources, conditioned.observations))

    def _run_at(self, conditioned: Conditioned, places: LoadedTargets) -> Prediction:
        result = predict(conditioned.field, places.targets, options_of(self, PredictOptions))
        return conditioned.observations.finish(places.finish(result))


class PredictRequest(FieldPredictRequest, ConditionRequest):
    """Kriging at targets, from data and a model."""

    model_config = ConfigDict(json_schema_extra={"examples": [_FIELD | _AT_POINTS, _FIELD | _ON_GRID]})

    def _question(self, targets: Targets | None) -> tuple[Any, ...]:
        return targets, options_of(self, PredictOptions)

    def run(self, sources: Sources) -> Prediction:
        # The targets are read first, so that a fault in them is told before the long work.
        observations = read_data(self.data, sources, self.crs)
        places = read_targets(self.targets, sources, observations)
        if places.layout is not None:
            places.layout.require_memory(BYTES_PER_TARGET)
        return self._run_at(self.condition(sources, observations, places.targets), places)

    def plan(self, sources: Sources) -> Plan:
        observations = read_data(self.data, sources, self.crs)
        return self._plan(observations, read_targets(self.targets, sources, observations))
