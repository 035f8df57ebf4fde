"""Censored values give the same from Python, the command line, HTTP and a stored field."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig_service import cli

pytestmark = [pytest.mark.filterwarnings("ignore::sparsekrig.errors.SparsekrigWarning"), pytest.mark.slow]

POINTS = np.random.default_rng(1).uniform(0, 10, (40, 2))
VALUES, TARGETS = np.exp(np.sin(POINTS[:, 0])).clip(0.5), [[2.5, 2.5], [7.5, 2.5], [2.5, 7.5], [7.5, 7.5]]
MODEL, BELOW = "0.01 nugget + 0.5 spherical(5)", VALUES == 0.5
TABLE = pd.DataFrame(
    {"x": POINTS[:, 0], "y": POINTS[:, 1], "lead": VALUES, "note": np.where(BELOW, "ND", "")}
)


@pytest.fixture(scope="module")
def field():
    return sk.condition(MODEL, POINTS, VALUES, below=BELOW, transform="log")


def test_over_http(client, field):
    data = {"coordinates": POINTS.tolist(), "values": VALUES.tolist(), "below": BELOW.tolist()}
    body, at = {"data": data, "model": MODEL, "transform": "log"}, {"targets": {"coordinates": TARGETS}}
    stored = client.post("/v1/fields", json=body).json()["id"]
    for path, asked in (("/v1/predictions", body | at), (f"/v1/fields/{stored}/predictions", at)):
        reply = client.post(path, json=asked).json()
        assert_allclose(reply["mean"], field.predict(TARGETS).mean)
        assert "censored-values" in [notice["code"] for notice in reply["warnings"]]
    drawn = client.post(f"/v1/fields/{stored}/simulations", json=at | {"count": 2, "seed": 1}).json()
    assert_allclose(drawn["realisations"], field.simulate(TARGETS, count=2, seed=1).realisations)
    assert not client.post("/v1/plans", json=body | at).json()["exact"]
    refused = client.post("/v1/predictions", json=body | at | {"data": data | {"below": [True] * 40}})
    assert (refused.status_code, "All 40 values are censored" in refused.text) == (422, True)


def test_on_the_command_line_also_where_the_file_would_be_streamed(tmp_path, monkeypatch, capfd, field):
    monkeypatch.chdir(tmp_path)
    TABLE.to_parquet("lab.parquet")
    TABLE.assign(lead=np.where(BELOW, "<0.5", VALUES)).drop(columns="note").to_csv("lab.csv", index=False)

    def run(words):
        with pytest.raises(SystemExit) as stopped:
            cli.main([*words.split(), "--model", MODEL, "--transform", "log"])
        out, err = capfd.readouterr()
        assert stopped.value.code == 0, err
        assert "values are censored" in err
        return out

    grid, expected = "--cell 5 --bbox 0,0,10,10", field.predict(TARGETS).mean
    assert_allclose(pd.read_csv(io.StringIO(run(f"predict lab.csv {grid}")))["mean"], expected)
    run(f"predict lab.parquet --flags note --engine tiled {grid} -o map.csv")
    assert_allclose(pd.read_csv("map.csv")["mean"], expected, rtol=1e-4)
    run("cross-validate lab.csv -o rows.csv -o rows.png")
    assert_allclose(pd.read_csv("rows.csv")["censored"], -1 * BELOW)
