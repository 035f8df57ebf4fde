"""A variogram without a sill, and a nugget that is noise, over HTTP and on the command line."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import oracle
from service_kit import FIELD, POINTS, VALUES
from sparsekrig_service.cli import main

TEXT = "0.5 nugget + 2 power(1.5)"
TARGETS = [POINTS[0], [5, 3], [400, -100]]
EXPECTED = oracle.krige(
    lambda a, b: -2 * cdist(a, b) ** 1.5, np.array(POINTS), np.array(VALUES), np.array(TARGETS), error=0.5
)


def test_a_stored_field_answers_near_and_far(client):
    stored = client.post("/v1/fields", json=FIELD | {"model": TEXT, "nugget": "noise"}).json()
    assert stored["report"]["model"]["terms"][1] == {"type": "power", "scale": 2, "exponent": 1.5}
    assert stored["report"]["nugget"] == "noise"
    for count in (2, 3, 2):
        body = {"targets": {"coordinates": TARGETS[:count]}}
        reply = client.post(f"/v1/fields/{stored['id']}/predictions", json=body).json()
        assert_allclose([reply["mean"], reply["variance"]], np.array(EXPECTED)[:, :count], 1e-8)


def test_an_evaluation_has_the_variogram_and_no_covariance(client):
    reply = client.post("/v1/models/evaluation", json={"model": TEXT, "lags": [0, 4]}).json()
    assert (reply["variogram"], reply["covariance"], reply["correlation"]) == ([0, 16.5], *[[None] * 2] * 2)


def test_the_command_line(tmp_path, capsys):
    data, at = tmp_path / "data.csv", tmp_path / "at.csv"
    np.savetxt(data, np.c_[POINTS, VALUES], delimiter=",", header="x,y,v", comments="")
    np.savetxt(at, TARGETS, delimiter=",", header="x,y", comments="")
    with pytest.raises(SystemExit):
        main(
            ["predict", str(data), "--at", str(at), "--model", TEXT, "--nugget", "noise", "--format", "json"]
        )
    reply = json.loads(capsys.readouterr().out)
    assert_allclose([reply["mean"], reply["variance"]], EXPECTED, 1e-8)
