"""`--barriers` reaches the commands."""

import json

import numpy as np
import pytest

from sparsekrig_service.cli import main


@pytest.mark.parametrize("command", [["predict", "--cell", "1"], ["cross-validate"]])
def test_a_wall_keeps_two_levels_apart(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points = np.random.default_rng(0).uniform(0, 10, (80, 2))
    rows = np.column_stack([points, (points[:, 0] > 5) + points[:, 1] / 1000])
    np.savetxt("data.csv", rows, delimiter=",", header="x,y,v", comments="")
    (tmp_path / "wall.json").write_text('{"type": "LineString", "coordinates": [[5, 0], [5, 10]]}')
    words = ["data.csv", "--model", "1 exponential(300)", "--barriers", "wall.json", "-o", "out.json"]
    with pytest.raises(SystemExit, match="0"):
        main([*command, *words])
    mean = np.array(json.loads((tmp_path / "out.json").read_text())["mean"])
    assert np.abs(mean - mean.round()).max() < 0.03
