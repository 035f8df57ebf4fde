"""Groups and classes over HTTP: replies, plans, and jobs whose results are kept and converted."""

import io

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import sparsekrig as sk
from service_kit import ended, problem, submit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")]

POINTS = np.random.default_rng(4).uniform(0, 10, (24, 2)).round(2).tolist()
VALUES = np.random.default_rng(5).normal(size=24).round(2).tolist()
MONTHS, SOIL = ["2024-02", "2024-01"] * 12, ["clay", "sand", "sand"] * 8
MODEL, GRID = "0.1 nugget + exponential(3)", {"grid": {"bbox": [0, 0, 10, 10], "cell": 5}}


def body(**data):
    return {"data": {"coordinates": POINTS} | data, "model": MODEL, "targets": GRID}


def test_the_reply_has_each_group_and_a_job_gives_a_cube(client):
    values = [*VALUES[:-1], None]
    request = body(values=values, by=[*MONTHS[:-1], "2024-03"])
    reply = client.post("/v1/predictions", json=request).json()
    february = sk.condition(MODEL, POINTS[::2], VALUES[::2]).predict(GRID)
    assert [group["label"] for group in reply["groups"]] == ["2024-01", "2024-02", "2024-03"]
    assert_allclose(reply["groups"][1]["variance"], february.variance)
    assert (reply["groups"][2]["mean"], reply["groups"][2]["warnings"][0]["code"]) == (None, "group-failed")
    assert client.post("/v1/plans", json=request).json()["fits"]

    location = submit(client, request)
    ended(client, location)
    assert client.get(f"{location}/results").json()["groups"][1]["mean"] == reply["groups"][1]["mean"]
    cube = xarray.load_dataset(
        io.BytesIO(client.get(f"{location}/results?f=netcdf").content), engine="h5netcdf"
    )
    assert_allclose(cube["mean"].sel(group="2024-02-01").values.ravel(), february.mean)


@pytest.mark.parametrize(
    ("path", "request_body", "last_column"),
    [
        ("predictions", body(each={"cd": VALUES, "zn": VALUES[::-1]}), "variance"),
        ("predictions", body(values=SOIL), "probability_sand"),
        ("predictions", body(values=SOIL, by=MONTHS), "probability_sand"),
        ("predictions", body(values=VALUES) | {"thresholds": [0], "indicators": True}, "exceedance_0"),
        ("predictions", body(values=VALUES, by=MONTHS) | {"targets": GRID | {"by": MONTHS[:4]}}, "variance"),
        ("simulations", body(values=SOIL) | {"count": 2, "seed": 1}, "realisation_2"),
        ("simulations", body(values=VALUES, by=MONTHS) | {"seed": 1}, "realisation_1"),
        ("cross-validations", {"data": body(values=SOIL)["data"], "model": MODEL}, "probability_sand"),
        ("cross-validations", {"data": body(values=VALUES, by=MONTHS)["data"], "model": MODEL}, "group"),
    ],
)
def test_a_kept_result_converts_to_what_a_direct_request_gives(client, path, request_body, last_column):
    direct = client.post(f"/v1/{path}?f=csv", json=request_body).text
    assert direct.splitlines()[0].endswith(last_column)
    location = submit(client, request_body, f"/v1/{path}")
    ended(client, location)
    assert client.get(f"{location}/results?f=csv").text == direct
    assert client.get(f"{location}/results?f=png").content.startswith(b"\x89PNG")


def test_classes_come_as_names_and_a_stored_field_refuses_them(client):
    request = body(values=SOIL) | {"targets": {"coordinates": POINTS[:2]}}
    found = client.post("/v1/predictions", json=request).json()["categories"]
    assert (found["names"], found["most_likely"]) == (["clay", "sand"], SOIL[:2])
    assert_allclose(found["probability"], np.eye(2), atol=1e-12)
    assert client.post("/v1/simulations", json=request).json()["realisations"] == [SOIL[:2]]
    del request["targets"]
    problem(client.post("/v1/fields", json=request), 422, "unsupported")
