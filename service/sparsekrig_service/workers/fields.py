"""Stored fields. The store keeps the request and its datasets; a factor lives only in a worker's memory."""

import json
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, ClassVar, get_type_hints

import numpy as np
from pydantic import Field

from sparsekrig.io.limits import require_count
from sparsekrig.kriging.options import PredictOptions
from sparsekrig.kriging.planning import BYTES_PER_LAYER, BYTES_PER_TARGET
from sparsekrig.kriging.results import FieldReport
from sparsekrig.requests.datasets.data import LoadedData, read_data
from sparsekrig.requests.datasets.targets import count_targets
from sparsekrig.requests.prediction import Conditioned, ConditionRequest
from sparsekrig.schema import Result, plain_errors
from sparsekrig.simulation.options import SimulationOptions
from sparsekrig_service.store.files import file_errors
from sparsekrig_service.workers.messages import TaskCost
from sparsekrig_service.workers.operations import Operation, RequestContext
from sparsekrig_service.workers.parsing import parse_document
from sparsekrig_service.workers.resources import dataset_role

_BYTES_PER_VALUE = 40  # of a batch of draws, with its copies
_BYTES_OF_BATCHES = 300_000_000
_SECONDS_PER_VALUE = 1e-6
_FEW_ROWS = 1000  # below this, conditioning is all overhead and says nothing of the cost of a target


class StoredField(Result):
    """A conditioned field, ready for many predictions and simulations."""

    id: str
    created: datetime
    bbox: list[float] = Field(description="Of the data: minima, then maxima.")
    memory_bytes: int = Field(description="What it takes in a worker's cache.")
    report: FieldReport


@dataclass(frozen=True)
class CreateField(Operation):
    """Condition on data once. The factor is cached, and rebuilt when it is next needed after a restart."""

    request_type: type[ConditionRequest] = ConditionRequest

    @property
    def result_type(self) -> Any:
        return StoredField

    def run(self, request: Any, context: RequestContext) -> StoredField:
        raw, store, sources = context.raw, context.resources.store, context.sources
        conditioned = context.resources.fields.get(raw.id, lambda: request.condition(sources))
        field, points = conditioned.field, conditioned.observations.data.coordinates
        points = points[np.isfinite(points).all(axis=1)]
        stored = conditioned.observations.finish(
            StoredField(
                id=raw.id,
                created=datetime.now(UTC),
                bbox=[*points.min(axis=0), *points.max(axis=0)],
                memory_bytes=field.memory_bytes,
                warnings=field.warnings,
                report=field.report,
            )
        )
        cost = self.cost(request, context)
        store.fields.add(
            raw.owner,
            raw.id,
            store.files.put(
                raw.read(context.resources), _fitted(conditioned) if request.model == "auto" else {}
            ),
            {dataset_role(dataset): sources.file(dataset) for dataset in request.datasets()},
            description=json.loads(stored.model_dump_json()),
            memory_bytes=max(cost.memory_bytes, field.memory_bytes),
            seconds=min(cost.seconds, field.report.seconds),
        )
        return stored


@dataclass(frozen=True)
class OnField(Operation):
    """Runs a request that has `targets` and `run_on(conditioned, sources)` on a stored field."""

    on_field: ClassVar[bool] = True

    @property
    def result_type(self) -> Any:
        return get_type_hints(self.request_type.run_on)["return"]

    def cost(self, request: Any, context: RequestContext) -> TaskCost:
        """Estimate from what conditioning took, as the factor may not be at hand."""
        field, conditioning = context.raw.field_description, context.raw.field_cost
        assert field is not None
        targets = count_targets(request.targets, context.sources, np.reshape(field["bbox"], (2, -1)))
        require_count("targets", targets)
        rows = field["report"]["rows_used"]
        # Variances at as many targets as there are data cost about two factorisations; means far less.
        share = targets / max(rows, _FEW_ROWS) * (2 if getattr(request, "variance", True) else 0.2)
        cost = TaskCost(BYTES_PER_TARGET * targets, _SECONDS_PER_VALUE * targets)
        if isinstance(request, PredictOptions):
            variables = len(field["report"]["model"].get("variables", [None]))
            further = targets * request.further_layers(len(field["bbox"]) // 2, variables)
            cost += TaskCost(BYTES_PER_LAYER * further, _SECONDS_PER_VALUE * further)
        if block := request.targets.block:
            cost += TaskCost(seconds=_SECONDS_PER_VALUE * targets * block.count(len(field["bbox"]) // 2))
        if isinstance(request, SimulationOptions):
            require_count("values", request.count * targets)
            drawn = request.count * (targets + rows)
            batches = min(_BYTES_PER_VALUE * drawn, _BYTES_OF_BATCHES)
            cost += TaskCost(int(request.result_bytes(targets)) + batches, _SECONDS_PER_VALUE * drawn)
            share += 1  # setting up the unconditional draws
        return cost + TaskCost(int(min(share, 0.5) * conditioning.memory_bytes), share * conditioning.seconds)

    def run(self, request: Any, context: RequestContext) -> Result:
        assert context.raw.field_id is not None
        conditioned = context.resources.fields.get(context.raw.field_id, lambda: _rebuild(context))
        return request.run_on(conditioned, context.sources)


def _fitted(conditioned: Conditioned) -> dict[str, Any]:
    """Return what an automatic fit decided. A rebuild must not fit again, or it might decide otherwise."""
    return {
        "request": conditioned.options.model_dump(mode="json", include={"trend"})
        | {"model": conditioned.field.model.model_dump(mode="json")},
        "observations": conditioned.observations.model_dump(mode="json", include={"notices", "fit"}),
    }


def _rebuild(context: RequestContext) -> Conditioned:
    files, name = context.resources.store.files, context.raw.kept["field"]
    with files.open(name) as file, file_errors():
        document = parse_document(file.read(), context.resources.settings)
    fitted = files.note(name)
    with plain_errors():
        request = ConditionRequest.model_validate(document | fitted.get("request", {}))
    observations = read_data(request.data, context.sources, request.crs)
    observations = LoadedData.model_validate(dict(observations) | fitted.get("observations", {}))
    return request.condition(context.sources, observations)
