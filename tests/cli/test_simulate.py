"""What `sparsekrig simulate` says of the amount above a threshold, for each kind of target."""

import json
from pathlib import Path

import pytest

from sparsekrig_service.cli import main

SQUARE = {"type": "Polygon", "coordinates": [[[0, 0], [20, 0], [20, 30], [0, 30], [0, 0]]]}
GRID = ["--cell", "10", "--bbox", "0,0,400,300"]


@pytest.mark.parametrize(
    ("words", "said", "unit"),
    [
        (["--at", "at.csv"], "number of points above -99: median 3 of 3", "points"),
        (
            ["--at", "at.csv", "--block", "2"],
            "number of blocks whose mean is above -99: median 3 of 3",
            "blocks",
        ),
        (["--at", "square.geojson"], "number of polygons whose mean is above -99: median 1 of 1", "polygons"),
        (GRID, "area above -99: median 120,000 of 120,000 units²", "units²"),
        ([*GRID, "--crs", "EPSG:28992"], "area above -99: median 120,000 of 120,000 m²", "m²"),
        ([*GRID, "--mask", json.dumps(SQUARE)], "area above -99: median 600 of 600 units²", "units²"),
        (
            ["--cell", "10", "--bbox", "0,0,20,10", "--block", "10"],
            "area of the cells whose mean is above -99: median 200 of 200 units²",
            "units²",
        ),
        (["--cell", "2", "--bbox", "0,8"], "length above -99: median 8 of 8 units", "units"),
        (
            ["--cell", "90,90,2", "--bbox", "-180,-90,0,180,90,2", "--crs", "EPSG:4326"],
            "volume above -99: median 1,020,000,000 of 1,020,000,000 km² × units",
            "km² × units",
        ),
    ],
)
def test_the_amount_above_a_threshold_says_what_it_is(words, said, unit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("at.csv").write_text("x,y\n5,3\n15,3\n5,13\n")
    Path("square.geojson").write_text(json.dumps(SQUARE | {"crs": None}))
    model = '{"type": "exponential", "range": 20}'
    with pytest.raises(SystemExit, match="0"):
        main(["simulate", "--model", model, "--thresholds=-99", "-o", "out.json", *words])
    assert said in capsys.readouterr().err.splitlines()
    assert json.loads(Path("out.json").read_text())["areas"][0]["unit"] == unit
