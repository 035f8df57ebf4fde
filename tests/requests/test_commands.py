"""Questions about areas and several variables, each as one command."""

import csv
import io
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig_service.cli import main

SMOOTH = sk.Wendland(range=60, nu=4)
PAIR = {"type": "coregionalisation", "variables": ["cd", "ni"]}
PAIR["terms"] = [{"model": SMOOTH.model_dump(mode="json"), "sills": [[1, 0.8], [0.8, 2]]}]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command on data.csv with these columns, and return the columns of its table."""
    monkeypatch.chdir(tmp_path)

    def command(columns, verb, *flags):
        rows = np.column_stack(list(columns.values()))
        np.savetxt("data.csv", rows, delimiter=",", header=",".join(columns), comments="")
        with pytest.raises(SystemExit) as exit:
            main([verb, "data.csv", *flags])
        out, err = capsys.readouterr()
        assert exit.value.code == 0, err
        header, *rows = csv.reader(io.StringIO(out))
        return dict(zip(header, zip(*rows, strict=True), strict=True))

    return command


def assert_holds(table, result):
    for name, column in result.columns().items():
        assert_allclose(np.array(table[name], float), column, rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.slow
def test_whether_a_parcels_mean_exceeds_the_limit(command, tmp_path, rng):
    x, y = rng.uniform(0, 1000, size=(2, 60))
    zinc = 500 * np.exp(np.sin((x - 500) / 300) + rng.normal(0, 0.1, 60))  # 500 in the middle

    def parcel(name, west):
        ring = [[west, 400], [west + 100, 400], [west + 100, 500], [west, 500], [west, 400]]
        return {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }

    parcels = [parcel("clean", 100), parcel("doubtful", 450), parcel("polluted", 800)]
    (tmp_path / "parcels.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": parcels}))
    flags = ["--at", "parcels.geojson", "--transform", "log", "--thresholds", "500"]
    table = command({"x": x, "y": y, "zinc": zinc}, "predict", *flags)
    (chances,) = [np.array(column, float) for name, column in table.items() if "500" in name]
    assert table["name"] == ("clean", "doubtful", "polluted")
    assert chances[0] < 0.01 < chances[1] < 0.99 < chances[2]


def test_several_variables_and_gradient_data(command, rng):
    points, values = rng.uniform(0, 90, size=(12, 2)), rng.normal(size=(12, 4))
    columns = dict(zip(["x", "y", "cd", "ni", "dx", "dy"], np.hstack([points, values]).T, strict=True))
    grid, on_grid = sk.Grid(cell=30, bbox=[0, 0, 90, 90]), ["--cell", "30", "--bbox", "0,0,90,90"]
    both, two = {"cd": values[:, 0], "ni": values[:, 1]}, ["--value", "cd,ni", "--model", json.dumps(PAIR)]

    table = command(
        columns, "predict", *two, *on_grid, "--block", "cell", "--gradient", "--engine", "vecchia"
    )
    assert_holds(
        table, sk.condition(PAIR, points, both, engine="vecchia").predict(grid, block={}, gradient=True)
    )
    table = command(columns, "simulate", *two, *on_grid, "--seed", "1")
    assert_holds(table, sk.condition(PAIR, points, both).simulate(grid, seed=1))

    sloped = ["--value", "cd", "--gradients", "dx,dy", "--model", SMOOTH.model_dump_json()]
    field = sk.condition(SMOOTH, points, values[:, 0], gradients=values[:, 2:])
    assert_holds(command(columns, "simulate", *sloped, *on_grid, "--seed", "1"), field.simulate(grid, seed=1))
    with pytest.warns(UserWarning, match="too narrow"):  # the data are noise
        validated = field.cross_validate()
    assert_holds(command(columns, "cross-validate", *sloped), validated)
