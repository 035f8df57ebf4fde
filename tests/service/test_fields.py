"""A stored field, as one worker makes it and another rebuilds it."""

import json

import pytest

from sparsekrig.requests.prediction import FieldPredictRequest
from sparsekrig_service.settings import Settings
from sparsekrig_service.store import Store
from sparsekrig_service.store.tables import new_id
from sparsekrig_service.workers.fields import CreateField, OnField
from sparsekrig_service.workers.operations import RawRequest, RequestContext
from sparsekrig_service.workers.resources import FieldCache, PreparedJobs, Work, WorkerResources


@pytest.mark.slow
def test_a_rebuilt_field_keeps_the_trend_that_was_fitted(tmp_path, rng):
    store = Store(settings := Settings(data_dir=tmp_path))
    store.prepare()

    def run_with_empty_cache(operation, body, **field):
        raw = RawRequest(new_id(), "owner", json.dumps(body).encode(), "json", **field)
        empty = FieldCache(lambda *_: None), PreparedJobs(lambda *_: None)
        context = RequestContext.of(raw, WorkerResources(settings, store, *empty))
        request = operation.parse(raw.body, context)
        return operation.run(Work(request, operation.prepare(request, context)), context)

    points = rng.uniform(0, 9, size=(40, 2))
    plane = {"coordinates": points.tolist(), "values": (points @ [3, -2] + rng.normal(size=40)).tolist()}
    field = run_with_empty_cache(CreateField(), {"data": plane})
    assert field.report.trend.form == "linear"  # which is not the default

    far, kept = {"targets": {"coordinates": [[30, 10]]}}, store.fields.files("owner", field.id)
    rebuilt = run_with_empty_cache(OnField(FieldPredictRequest), far, field_id=field.id, kept=kept)
    assert rebuilt.mean == pytest.approx([3 * 30 - 2 * 10], abs=5)
    assert rebuilt.report.trend.form == "linear"
