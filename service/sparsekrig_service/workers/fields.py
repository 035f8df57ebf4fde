"""Stored fields. The store keeps the request and its datasets; a factor lives only in a worker's memory."""

import json
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any, ClassVar, get_args, get_type_hints

import numpy as np
from pydantic import Field

from sparsekrig.engines.features import Question
from sparsekrig.kriging.results import FieldReport
from sparsekrig.requests.base import Prepared
from sparsekrig.requests.datasets.data import LoadedData, read_data
from sparsekrig.requests.inquiry import Conditioned, PosedField, PreparedInquiry
from sparsekrig.requests.prediction import ConditionRequest
from sparsekrig.schema import Result, plain_errors
from sparsekrig_service.errors import NotFoundError
from sparsekrig_service.store.files import file_errors
from sparsekrig_service.workers.operations import Operation, RequestContext
from sparsekrig_service.workers.parsing import BYTES_PER_JSON_BYTE, parse_document
from sparsekrig_service.workers.resources import Work, dataset_role, kept_datasets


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

    def run(self, work: Work, context: RequestContext) -> StoredField:
        (request, prepared), raw = work, context.raw
        store, sources = context.resources.store, context.sources
        assert isinstance(prepared, PreparedInquiry)
        conditioned = context.resources.fields.get(raw.id, prepared.condition)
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
        cost = field.planned.plan(Question())  # of a rebuild, which fits nothing
        store.fields.add(
            raw.owner,
            raw.id,
            store.files.put(
                raw.read(context.resources), _fitted(conditioned) if isinstance(request.model, str) else {}
            ),
            {dataset_role(dataset): sources.file(dataset) for dataset in request.datasets()},
            description=json.loads(stored.model_dump_json()),
            memory_bytes=max(cost.memory_bytes, field.memory_bytes),
            seconds=min(cost.seconds, field.report.seconds),
        )
        return stored


@dataclass(frozen=True)
class OnField(Operation):
    """Runs a request that has `targets` and `prepare_on` on a stored field."""

    on_field: ClassVar[bool] = True

    @property
    def result_type(self) -> Any:
        return get_args(get_type_hints(self.request_type.prepare_on)["return"])[0]

    def reading_bytes(self, request: Any, context: RequestContext) -> int:
        own, kept = super().reading_bytes(request, context), context.raw.kept
        if context.raw.field_id in context.resources.fields:
            return own
        inline = BYTES_PER_JSON_BYTE * context.resources.store.files.size(kept["field"])
        return own + inline + sum(map(context.sources.reading_bytes, kept_datasets(kept)))

    def prepare(self, request: Any, context: RequestContext) -> Prepared[Any]:
        """The work holds the posed field and not its factor, which may be evicted while a job waits."""
        identifier, fields = context.raw.field_id, context.resources.fields
        assert identifier is not None
        posed = cached.posed if (cached := fields.peek(identifier)) else _pose_again(context)
        return request.prepare_on(posed, context.sources, partial(fields.get, identifier, posed.condition))


def _fitted(conditioned: Conditioned) -> dict[str, Any]:
    """Return what an automatic fit decided. A rebuild must not fit again, or it might decide otherwise."""
    return {
        "request": conditioned.field.options.model_dump(mode="json", include={"trend"})
        | {"model": conditioned.field.model.model_dump(mode="json")},
        "observations": conditioned.observations.model_dump(mode="json", include={"notices", "fit"}),
    }


def _pose_again(context: RequestContext) -> PosedField:
    files, name = context.resources.store.files, context.raw.kept["field"]
    with files.open(name) as file, file_errors():
        document = parse_document(file.read(), context.resources.settings)
    fitted = files.note(name)
    with plain_errors():
        request = ConditionRequest.model_validate(document | fitted.get("request", {}))
    observations = read_data(request.data, context.sources, request.crs, request.barriers)
    observations = LoadedData.model_validate(dict(observations) | fitted.get("observations", {}))
    return request.pose(observations, earlier=_first_engine(context))


def _first_engine(context: RequestContext) -> str | None:
    """Return the engine with which the field was made. A rebuild must not answer less exactly."""
    assert context.raw.field_id is not None
    with suppress(NotFoundError):  # a job may outlive its field
        stored = context.resources.store.fields.get(context.raw.owner, context.raw.field_id)
        return str(stored.description["report"]["engine"])
    return None
