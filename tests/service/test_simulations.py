"""One seed gives the same fields from Python, the command line and HTTP."""

import csv
import io
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from service_kit import ended, submit
from sparsekrig_service import cli

MODEL = {
    "type": "sum",
    "terms": [{"type": "nugget", "sill": 0.1}, {"type": "spherical", "sill": 2, "range": 6}],
}
DATA = {"coordinates": [[1, 1], [4, 2], [7, 1], [2, 5], [6, 6]], "values": [2.0, 3.5, 5.0, 1.5, 4.0]}
TARGETS = {"grid": {"bbox": [0, 0, 9, 6], "cell": 1}}
BODY = {"model": MODEL, "targets": TARGETS}


def run_command(capfd, *words):
    with pytest.raises(SystemExit) as stopped:
        cli.main(["simulate", "--model", json.dumps(MODEL), "--cell", "1", "--bbox", "0,0,9,6", *words])
    return stopped.value.code, *capfd.readouterr()


@pytest.mark.parametrize("conditional", [False, True])
def test_one_seed_gives_the_same_fields_everywhere(conditional, client, capfd, tmp_path):
    reply = client.post(
        "/v1/simulations", json=BODY | {"count": 3} | ({"data": DATA} if conditional else {})
    ).json()
    seed, path = reply["seed"], tmp_path / "data.csv"
    if conditional:
        result = sk.condition(MODEL, DATA["coordinates"], DATA["values"]).simulate(
            TARGETS, count=5, seed=seed
        )
    else:
        result = sk.simulate(MODEL, TARGETS, count=5, seed=seed)
    assert_allclose(reply["realisations"], result.realisations[:3], rtol=0, atol=1e-10)
    assert (reply["report"]["method"], reply["report"]["exact"]) == (result.report.method, True)

    rows = np.column_stack([DATA["coordinates"], DATA["values"]])
    np.savetxt(path, rows, delimiter=",", header="x,y,v", comments="")
    code, table, told = run_command(capfd, "--count", "2", "--seed", str(seed), *[str(path)] * conditional)
    assert not code
    assert f"seed {seed}" in told
    assert table.startswith("x,y,realisation_1,realisation_2\n")
    written = np.loadtxt(io.StringIO(table), delimiter=",", skiprows=1)
    assert_allclose(written[:, 2:].T, result.realisations[:2], rtol=0, atol=1e-10)


def test_a_stored_field_gives_the_same_summaries(client):
    asked = {"targets": TARGETS, "count": 50, "seed": 1, "realisations": False, "thresholds": [3]}
    stored = client.post("/v1/fields", json={"data": DATA, "model": MODEL}).json()
    reply = client.post(f"/v1/fields/{stored['id']}/simulations", json=asked).json()
    fields = sk.condition(MODEL, *DATA.values()).simulate(TARGETS, count=50, seed=1).realisations
    assert reply["realisations"] is None
    assert_allclose(reply["mean"], fields.mean(axis=0))
    assert_allclose(reply["areas"][0]["values"], (fields > 3).sum(axis=1))


def test_a_plan_tells_exact_from_approximate_and_grows_with_the_count(client):
    def plan(**fields):
        return client.post("/v1/plans", json=BODY | {"data": DATA, "count": 1} | fields).json()

    assert plan()["exact"]
    assert not plan(method="spectral")["exact"]
    assert plan(count=100_000)["memory_bytes"] > plan()["memory_bytes"] + 8 * 54 * 99_999


def test_too_many_values_are_refused_before_the_data_are_factorised(client, capfd):
    clashing = {"coordinates": [[0, 0], [0, 0]], "values": [1, 2]}  # conditioning would refuse these
    reply = client.post(
        "/v1/simulations", json=BODY | {"data": clashing, "duplicates": "error", "count": 10**7}
    )
    assert (reply.status_code, reply.json()["code"]) == (413, "too-large")
    code, table, told = run_command(capfd, "--count", "10000000")
    assert (code, table) == (2, "")
    assert "500,000,000" in told


def test_totals_are_alike_everywhere(client, capfd, tmp_path):
    zones = {"type": "Polygon", "coordinates": [[[0, 0], [9, 0], [4, 5.5], [0, 0]]]}
    totals = {"cutoffs": [3, 4], "thickness": 2, "density": 1.5, "length_unit": "m", "zones": zones}
    field = sk.condition(MODEL, DATA["coordinates"], DATA["values"])
    expected = sk.to_table(field.simulate(TARGETS, seed=1, **totals))["mass_quantile_0.95"].to_pylist()
    asked = {"targets": TARGETS, "seed": 1, "totals": totals}

    stored = client.post("/v1/fields", json={"model": MODEL, "data": DATA}).json()["id"]
    reply = client.post(f"/v1/fields/{stored}/simulations", json=asked).json()
    assert reply["realisations"] is None
    assert_allclose([row["mass"]["quantiles"][2] for row in reply["totals"]["above"]], expected[1:])

    job = submit(client, BODY | asked | {"data": DATA}, "/v1/simulations")
    ended(client, job)
    rows, path = np.column_stack([DATA["coordinates"], DATA["values"]]), tmp_path / "data.csv"
    np.savetxt(path, rows, delimiter=",", header="x,y,v", comments="")
    flags = ["--thickness", "2", "--density", "1.5", "--length-unit", "m", "--zones", json.dumps(zones)]
    tables = [client.get(f"{job}/results?f=csv").text]
    for words in (["--totals", "3,4", str(path)], ["--totals", str(path), "--cutoffs", "3,4"]):
        _, table, told = run_command(capfd, *words, "--seed", "1", *flags)
        assert "1      (all)   24.75" in told
        tables.append(table)
    for table in tables:
        assert_allclose(
            [float(row["mass_quantile_0.95"]) for row in csv.DictReader(io.StringIO(table))], expected
        )
