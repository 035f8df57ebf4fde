"""A design is the same from Python, the command line, HTTP and a stored field."""

import csv
import io
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig_service import cli

pytestmark = [pytest.mark.filterwarnings("ignore::sparsekrig.errors.SparsekrigWarning"), pytest.mark.slow]

RNG = np.random.default_rng(1)
POINTS, VALUES, FARMS = RNG.uniform(0, 10, (30, 2)), RNG.lognormal(size=30), RNG.uniform(0, 10, (12, 2))
MODEL, GRID = "0.1 nugget + 1 spherical(4)", {"bbox": [0, 0, 10, 10], "cell": 1}
FIELD = {
    "data": {"coordinates": POINTS.tolist(), "values": VALUES.tolist()},
    "model": MODEL,
    "transform": "log",
}
ASKED = {"count": 3, "threshold": 2, "stations": True}


@pytest.fixture(scope="module")
def expected():
    return sk.condition(MODEL, POINTS, VALUES, transform="log").design(
        sk.Grid(**GRID), candidates=FARMS, **ASKED
    )


def test_over_http(client, expected):
    asked = ASKED | {"targets": {"grid": GRID}, "candidates": {"coordinates": FARMS.tolist()}}
    stored = client.post("/v1/fields", json=FIELD).json()["id"]
    job = client.post("/v1/designs", json=FIELD | asked, headers={"Prefer": "respond-async"})
    assert job.status_code == 202
    for path, body in (("/v1/designs", FIELD | asked), (f"/v1/fields/{stored}/designs", asked)):
        reply = client.post(path, json=body).json()
        for name in ("coordinates", "score", "stations", "candidate"):
            assert_allclose(reply[name], getattr(expected, name))
    features = client.post("/v1/designs?f=geojson", json=FIELD | asked).json()["features"]
    assert [each["properties"]["order"] for each in features] == [1, 2, 3]
    assert client.post("/v1/designs?f=png", json=FIELD | asked).content.startswith(b"\x89PNG")
    assert client.post("/v1/plans", json=FIELD | asked).json()["exact"]
    assert (
        "only 12 different" in client.post("/v1/designs", json=FIELD | asked | {"count": 13}).json()["detail"]
    )


def test_a_design_with_only_a_count_is_planned_as_one(client):
    body = FIELD | {"targets": {"grid": GRID}, "count": 3}
    design, named, simulation = (
        client.post(path, json=body | more).raise_for_status().json()["memory_bytes"]
        for path, more in (("/v1/plans/designs", {}), ("/v1/plans", {"search": "auto"}), ("/v1/plans", {}))
    )
    assert design == named != simulation


def test_the_plan_of_a_design_on_censored_values_is_as_inexact_as_its_report(client):
    data = FIELD["data"] | {"values": VALUES.clip(0.5).tolist(), "below": (VALUES < 0.5).tolist()}
    body = FIELD | {"data": data, "targets": {"grid": GRID}, "count": 1}
    assert client.post("/v1/plans/designs", json=body).json()["exact"] is False
    assert client.post("/v1/designs", json=body).json()["report"]["exact"] is False


def test_on_the_command_line(tmp_path, monkeypatch, capfd, expected):
    monkeypatch.chdir(tmp_path)
    np.savetxt("data.csv", np.column_stack([POINTS, VALUES]), delimiter=",", header="x,y,v", comments="")
    farms = [f"farm {index},{x},{y}" for index, (x, y) in enumerate(FARMS, 1)]
    (tmp_path / "farms.csv").write_text("\n".join(["name,x,y", *farms]))

    def run(words, status=0):
        common = "design data.csv --transform log --cell 1 --bbox 0,0,10,10"
        with pytest.raises(SystemExit) as stopped:
            cli.main([*common.split(), "--model", MODEL, *words.split()])
        out, err = capfd.readouterr()
        assert stopped.value.code == status, err
        return out, err

    rows = list(csv.DictReader(io.StringIO(run("--count 3 --threshold 2 --candidates farms.csv")[0])))
    assert [row["name"] for row in rows] == [f"farm {index}" for index in expected.candidate]
    assert_allclose([float(row["score"]) for row in rows], expected.score)
    assert run("--count 0 --stations worth.json")[0] == ""
    assert_allclose(json.loads((tmp_path / "worth.json").read_text())["gain"], expected.stations)
    assert "would be lost" in run("--count 1 --stations data.csv", status=2)[1]
