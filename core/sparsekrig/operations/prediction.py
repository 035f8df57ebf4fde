"""Kriging as a request, and its two halves: conditioning a field, and asking a field."""

from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import ConfigDict

from sparsekrig.engines.protocol import Plan
from sparsekrig.kriging.field import Field
from sparsekrig.kriging.inputs import FieldOptions, PredictOptions
from sparsekrig.kriging.planning import plan
from sparsekrig.kriging.results import Prediction
from sparsekrig.models import AnyModel
from sparsekrig.operations.base import Request
from sparsekrig.operations.data import DataInput, Observations, read_data
from sparsekrig.operations.sources import Sources
from sparsekrig.operations.targets import TargetsInput, read_targets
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
    return kind.model_construct(request.model_fields_set & set(values), **values | changes)


@dataclass(frozen=True)
class Conditioned:
    """A field, with what is needed to read targets for it."""

    field: Field
    observations: Observations


class ConditionRequest(Request, FieldOptions):
    """Data and a model, to be factorised once."""

    model_config = ConfigDict(json_schema_extra={"examples": [_FIELD]})

    data: DataInput
    model: AnyModel

    def condition(self, sources: Sources, observations: Observations | None = None) -> Conditioned:
        observations = observations or read_data(self.data, sources, self.crs)
        options = options_of(self, FieldOptions, crs=observations.crs)
        return Conditioned(Field(self.model, observations.data, options), observations)

    def run(self, sources: Sources) -> Result:
        conditioned = self.condition(sources)
        field = conditioned.field
        return conditioned.observations.finish(Result(warnings=field.warnings, report=field.report))

    def plan(self, sources: Sources) -> Plan:
        observations = read_data(self.data, sources, self.crs)
        return plan(self.model, observations.data, options_of(self, FieldOptions, crs=observations.crs), None)


class FieldPredictRequest(PredictOptions):
    """Kriging from a field that is already conditioned."""

    model_config = ConfigDict(json_schema_extra={"examples": [_AT_POINTS, _ON_GRID]})

    targets: TargetsInput

    def run_on(self, conditioned: Conditioned, sources: Sources) -> Prediction:
        places = read_targets(self.targets, sources, conditioned.observations)
        result = conditioned.field.evaluate(places.targets, options_of(self, PredictOptions))
        return conditioned.observations.finish(places.finish(result))


class PredictRequest(FieldPredictRequest, ConditionRequest):
    """Kriging at targets, from data and a model."""

    model_config = ConfigDict(json_schema_extra={"examples": [_FIELD | _AT_POINTS, _FIELD | _ON_GRID]})

    def run(self, sources: Sources) -> Prediction:
        return self.run_on(self.condition(sources), sources)

    def plan(self, sources: Sources) -> Plan:
        observations = read_data(self.data, sources, self.crs)
        targets = read_targets(self.targets, sources, observations).targets
        options = options_of(self, FieldOptions, crs=observations.crs)
        return plan(self.model, observations.data, options, targets)
