"""/v1/models and the routes below it."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist


def test_the_catalogue_gives_formula_parameters_and_rule(client):
    entries = {entry["type"]: entry for entry in client.get("/v1/models").json()["models"]}
    assert {"spartan", "sum", "radial_integral", "piecewise_polynomial"} <= set(entries)
    assert all(entry["formula"] and entry["description"] and entry["source"] for entry in entries.values())
    assert "nu >= (d + 1)/2 + k" in entries["wendland"]["validity"]
    assert entries["wendland"]["parameters"]["k"]["maximum"] == 3


@pytest.mark.parametrize("as_job", [False, True])
def test_a_counter_example_can_be_recomputed_from_the_reply_alone(client, as_job):
    body = {"model": {"type": "triangular", "sill": 2, "range": 5}, "dim": 2}
    reply = client.post(
        "/v1/models/validity", json=body, headers={"Idempotency-Key": "tent"} if as_job else {}
    ).json()
    points, weights = (np.array(reply["counter_example"][name]) for name in ("coordinates", "weights"))
    variance = weights @ (2 * np.maximum(1 - cdist(points, points) / 5, 0)) @ weights
    assert (reply["verdict"], reply["basis"], reply["max_dim"]) == ("invalid", "rule", 1)
    assert reply["counter_example"]["variance"] == pytest.approx(variance)
    assert variance < 0


def test_evaluation_takes_distances_or_vectors(client):
    model = {"type": "triangular", "sill": 2, "range": 10}
    for lags in ([0, 5, 20], [[0, 0], [3, 4], [20, 0]]):
        reply = client.post("/v1/models/evaluation", json={"model": model, "lags": lags}).json()
        assert reply["covariance"] == [2, 1, 0]
        assert reply["correlation"] == [1, 0.5, 0]
        assert reply["variogram"] == pytest.approx([0, 1, 2])
    table = client.post("/v1/models/evaluation?f=csv", json={"model": model, "lags": [5]})
    assert table.text.split()[0].replace('"', "") == "lag,covariance,correlation,variogram"


def test_an_infinite_density_is_null_with_a_warning(client):
    body = {"model": {"type": "rational_quadratic", "nu": 0.5}, "dim": 2, "frequencies": [0, 1]}
    reply = client.post("/v1/models/spectrum", json=body).json()
    assert reply["density"] == [None, pytest.approx(np.exp(-1) / (2 * np.pi))]
    assert [warning["code"] for warning in reply["warnings"]] == ["infinite-density"]


def test_properties_and_conversion_agree(client):
    body = {"model": {"type": "spartan", "eta1": -1}, "practical_range": 50, "eta0": 3}
    model = client.post("/v1/models/conversion", json=body).json()["model"]
    reply = client.post("/v1/models/properties", json={"model": model, "dim": 2}).json()
    assert (reply["practical_range"], reply["eta0"], reply["hole_effect"]) == pytest.approx((50, 3, True))


@pytest.mark.parametrize(
    "model",
    [{"type": "nugget"}, {"type": "wave"}, {"type": "spartan", "eta1": -5}, {"type": "cubic", "axes": [1]}],
)
def test_a_verdict_is_drawn_even_without_a_density(client, model):
    reply = client.post("/v1/models/validity?f=png", json={"model": model, "dim": 3})
    assert reply.content.startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("route", "body", "status"),
    [
        ("validity", {"model": {"type": "wave"}, "dim": 10**9}, 422),
        ("validity", {"model": {"type": "custom_function", "function": "1 - h"}, "dim": 1}, 422),
        ("validity", {"model": {"type": "piecewise_polynomial", "coefficients": [["1 - t"]]}, "dim": 1}, 422),
        ("evaluation", {"model": {"type": "wave"}, "lags": [None]}, 422),
        ("evaluation", {"model": {"type": "wave"}, "lags": [[1], [1, 2]]}, 422),
        ("spectrum", {"model": {"type": "nugget"}, "dim": 1, "frequencies": [1]}, 422),
        ("spectrum", {"model": {"type": "cubic"}, "dim": 1, "frequencies": [1] * 300_000}, 413),
        ("conversion", {"gstools": {"name": "TPLStable"}}, 422),
        ("taper", {"model": {"type": "exponential"}, "coordinates": [[0, 0]]}, 422),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_requests_get_a_problem_with_a_remedy(client, route, body, status):
    reply = client.post(f"/v1/models/{route}", json=body)
    assert reply.status_code == status
    assert reply.json()["remedy"]
