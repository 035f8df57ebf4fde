"""Long ranges over HTTP, and stored fields that an earlier release conditioned on another engine."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracle
from service_kit import connect
from sparsekrig_service.local_server import LocalService

pytestmark = pytest.mark.slow


def test_a_stored_field_answers_no_less_exactly_than_when_it_was_made(tmp_path, rng):
    points, targets = rng.random((5200, 2)), rng.random((20, 2))
    values = np.sin(9 * points[:, 0]) + 0.1 * rng.normal(size=len(points))
    body = {
        "data": {"coordinates": points.tolist(), "values": values.tolist()},
        "model": "0.01 nugget + exponential(0.3)",
    }
    with LocalService(tmp_path) as service, connect(service) as client:
        made = {engine: client.post("/v1/fields", json=body).json() for engine in ("exact", "vecchia")}
    assert made["exact"]["report"]["engine"] == "iterative"
    assert made["exact"]["report"]["error"]["mean"] <= 0.01
    with closing(sqlite3.connect(tmp_path / "data/store.sqlite")) as database, database:
        for engine, field in made.items():  # as the first release records them
            change = "json_remove(json_set(description, '$.report.engine', ?), '$.report.error')"
            database.execute(f"UPDATE fields SET description = {change} WHERE id = ?", (engine, field["id"]))

    mean, variance = oracle.krige(
        oracle.isotropic(oracle.exponential, 1, 0.3), points, values, targets, nugget=0.01
    )
    with LocalService(tmp_path) as service, connect(service) as client:
        for earlier, engine, error in (("exact", "exact", 1e-8), ("vecchia", "iterative", 0.01)):
            address = f"/v1/fields/{made[earlier]['id']}"
            assert client.get(address).json()["report"]["engine"] == earlier
            reply = client.post(
                f"{address}/predictions", json={"targets": {"coordinates": targets.tolist()}}
            ).json()
            assert reply["report"]["engine"] == engine
            assert_allclose((reply["mean"] - mean) / np.sqrt(variance), 0, atol=error)
            assert_allclose(reply["variance"], variance, rtol=3 * error)
