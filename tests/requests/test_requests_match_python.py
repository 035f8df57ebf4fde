"""Blocks, transforms, several variables and time stamps as JSON, against the same calls in Python."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig.requests.datasets.sources import LocalSources
from sparsekrig.requests.prediction import PredictRequest

POINTS, VALUES = [[1, 1], [4, 2], [7, 1], [2, 5], [6, 6], [9, 4]], [2.0, 3.5, 5.0, 1.5, 4.0, 6.5]
MODEL = {"type": "cubic", "sill": 0.5, "range": 9}
TRIANGLE = {"type": "Polygon", "coordinates": [[[1, 1], [8, 2], [4, 6], [1, 1]]]}
AT = {"coordinates": [[5, 3], [2, 2]]}


def ask(**body):
    request, sources = PredictRequest.model_validate_json(json.dumps(body)), LocalSources()
    again = PredictRequest.model_validate_json(
        request.model_dump_json(exclude_unset=True)
    )  # as a job stores it
    assert request.plan(sources).seconds > 0
    return json.loads(again.run(sources).model_dump_json())


@pytest.mark.parametrize(
    ("data", "options", "targets", "asked"),
    [
        ({}, {"transform": {"box_cox": 0.5}}, AT, {"quantiles": [0.1], "thresholds": [3, 4]}),
        ({}, {}, {"grid": {"cell": 3}, "block": {"points": [2, 3]}}, {}),
        ({}, {"transform": "log"}, {"polygons": {"type": "Feature", "geometry": TRIANGLE}, "spacing": 1}, {}),
        ({"scale": VALUES}, {"prior": {"mean": [3], "covariance": [2]}}, AT | {"scale": [1, 2]}, {}),
        ({"gradients": [[0.5, None]] * 6}, {}, AT, {"gradient": True}),
        ({}, {"crs": "EPSG:3857"}, {"coordinates": [[4e-5, 3e-5]], "crs": "EPSG:4326"}, {}),
    ],
)
def test_json_gives_what_python_gives(data, options, targets, asked):
    reply = ask(
        data={"coordinates": POINTS, "values": VALUES} | data,
        model=MODEL,
        targets=targets,
        **options,
        **asked,
    )
    expected = sk.condition(MODEL, POINTS, VALUES, **data, **options).predict(targets, **asked)
    expected = json.loads(expected.model_dump_json())
    assert reply | {"report": None} == expected | {"report": None}


def test_several_variables_as_json():
    terms = [{"model": MODEL, "sills": [[1, 0.8], [0.8, 2]]}]
    model = {"type": "coregionalisation", "variables": ["cd", "ni"], "terms": terms}
    points, values = {"cd": POINTS[:3], "ni": POINTS}, {"cd": [1, 3, 2], "ni": VALUES}
    variables = {name: {"coordinates": points[name], "values": values[name]} for name in ("ni", "cd")}
    reply = ask(data={"variables": variables}, model=model, targets=AT)
    for name, expected in sk.condition(model, points, values).predict(AT).variables.items():
        assert reply["variables"][name] == {
            "mean": expected.mean.tolist(),
            "variance": expected.variance.tolist(),
        }
    assert sk.parse_model(reply["report"]["model"]) == sk.parse_model(model)


def test_time_stamps_as_json():
    data = {"coordinates": [[1, "2024-01-01"], [4, "2024-01-15"]], "values": [1, 2], "time_unit": "weeks"}
    reply = ask(data=data, model=MODEL, targets={"coordinates": [[2, "2024-01-08"]]})
    assert_allclose(
        reply["mean"], sk.condition(MODEL, [[1, 0], [4, 2]], [1, 2]).predict(np.array([[2, 1]])).mean
    )


@pytest.mark.parametrize(
    "asked", [{"quantiles": [0.1, 0.5, 0.9]}, {"thresholds": [2, 3]}, {"gradient": True}]
)
def test_a_plan_counts_all_that_is_asked_at_the_targets(asked):
    body = {
        "data": {"coordinates": POINTS, "values": VALUES},
        "model": MODEL,
        "targets": {"grid": {"cell": 1}},
    }
    plain, rich = PredictRequest(**body), PredictRequest(**body, **asked)
    columns = rich.run(LocalSources()).columns()
    size = sum(columns[name].nbytes for name in columns.keys() - {"mean", "variance"})
    assert (
        size <= rich.plan(LocalSources()).memory_bytes - plain.plan(LocalSources()).memory_bytes <= 3 * size
    )
