"""Barriers give over HTTP what they give in Python."""

import json

import numpy as np
from numpy.testing import assert_allclose

import sparsekrig as sk

POINTS = np.random.default_rng(0).uniform(0, 10, (40, 2))
VALUES = np.sign(POINTS[:, 0] - 5) + POINTS[:, 1] / 9
WALL = {"type": "LineString", "coordinates": [[5, 0], [5, 10]]}
MODEL, GRID = "0.1 nugget + 1 spherical(6)", {"cell": 2.5, "bbox": [0, 0, 10, 10]}
BODY = {"data": {"coordinates": POINTS.tolist(), "values": VALUES.tolist()}, "model": MODEL}


def expected():
    return sk.condition(MODEL, POINTS, VALUES, barriers=WALL).predict(sk.Grid(**GRID)).mean


def test_inline_and_uploaded_barriers_in_predictions_and_stored_fields(client):
    uploaded = client.post("/v1/datasets", content=json.dumps(WALL)).raise_for_status().json()
    targets = {"targets": {"grid": GRID}}
    for barriers in (WALL, {"dataset": uploaded["id"]}):
        body = BODY | {"barriers": barriers}
        assert_allclose(client.post("/v1/predictions", json=body | targets).json()["mean"], expected())
        field = client.post("/v1/fields", json=body).raise_for_status().json()
        assert_allclose(
            client.post(f"/v1/fields/{field['id']}/predictions", json=targets).json()["mean"], expected()
        )
