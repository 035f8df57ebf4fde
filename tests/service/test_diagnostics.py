"""Variograms and cross-validation give the same from Python, the command line and HTTP."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig.plots.figure import picture_of
from sparsekrig_service import cli

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.errors.SparsekrigWarning")

MODEL = {"type": "sum", "terms": [{"type": "nugget", "sill": 0.1}, {"type": "spherical", "range": 4}]}
POINTS = np.random.default_rng(1).uniform(0, 10, size=(120, 2))
A, B = (
    np.sin(POINTS[:, 0])
    + np.cos(POINTS.T[::-1]) * [[1], [2]]
    + np.random.default_rng(2).normal(0, 0.3, (2, 120))
)
A[3] = np.nan


def inline(values):
    return {"coordinates": POINTS.tolist(), "values": [None if np.isnan(each) else each for each in values]}


@pytest.fixture
def run(tmp_path, capfd):
    path = tmp_path / "data.csv"
    np.savetxt(path, np.column_stack([POINTS, A, B]), delimiter=",", header="x,y,a,$b$", comments="")

    def run(command, *words, status=0):
        with pytest.raises(SystemExit) as stopped:
            cli.main([command, str(path), *map(str, words)])
        out, err = capfd.readouterr()
        assert stopped.value.code == status, err
        return out, err

    return run


def test_variograms(client, run):
    options = {"bins": [0, 1, 2, 3, 4], "directions": [0, 90], "estimator": "cressie", "model": MODEL}
    ours = sk.variogram(POINTS, A, **options)
    reply = client.post("/v1/variograms", json={"data": inline(A), **options}).json()
    for part, sent in zip(ours.variograms, reply["variograms"], strict=True):
        assert sent["direction"] == {"azimuth": part.direction.azimuth, "tolerance": 22.5}
        assert sent["pairs"] == part.pairs.tolist()
        assert_allclose(
            [sent["lag"], sent["semivariance"], sent["fitted"]], [part.lag, part.semivariance, part.fitted]
        )
    words = [
        "--bins",
        "0,1,2,3,4",
        "--directions",
        "0,90",
        "--estimator",
        "cressie",
        "--model",
        json.dumps(MODEL),
    ]
    header, *lines = run("variogram", "--value", "a", *words)[0].splitlines()
    assert header == "direction,lag,semivariance,pairs,fitted"
    assert_allclose([float(line.split(",")[2]) for line in lines], ours.columns()["semivariance"])
    assert "must increase" in run("variogram", "--value", "a", "--bins", "3,1", status=2)[1]
    assert client.post("/v1/variograms", json={"data": inline(A), "cutoff": 1e-9}).status_code == 422


def test_cross_validation(client, run):
    scheme = {"type": "spatial_blocks", "size": 2.5, "folds": 3}
    ours = sk.condition(MODEL, POINTS, A).cross_validate(scheme)
    reply = client.post(
        "/v1/cross-validations", json={"data": inline(A), "model": MODEL, "scheme": scheme}
    ).json()
    assert reply["scores"] == pytest.approx(ours.scores.model_dump())
    for name in ("mean", "variance", "z_score"):
        assert reply[name][3] is None
        assert_allclose(np.array(reply[name], float), getattr(ours, name))
    out, err = run(
        "cross-validate", "--value", "a", "--model", json.dumps(MODEL), "--block-size", 2.5, "--folds", 3
    )
    table = np.genfromtxt(out.splitlines(), delimiter=",", names=True)
    assert_allclose([table["x"], table["z_score"]], [POINTS[:, 0], ours.z_score])
    assert f"RMSE {ours.scores.rmse:.4g}" in err


@pytest.mark.slow
def test_several_variables_from_the_fit_to_its_validation(client, run, tmp_path):
    data = {"variables": {"a": inline(A), "$b$": inline(B)}}
    run(
        "variogram",
        "--value",
        "a,$b$",
        "--model",
        "auto",
        "-o",
        tmp_path / "fit.json",
        "-o",
        tmp_path / "fit.png",
    )
    model = json.loads((tmp_path / "fit.json").read_text())["model"]
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    together = client.post("/v1/cross-validations", json={"data": data}).json()
    assert_allclose(together["report"]["model"]["terms"][1]["sills"], model["terms"][1]["sills"], rtol=1e-6)
    alone = sk.condition(sk.variogram(POINTS, A, model="auto").model, POINTS, A).cross_validate()
    assert together["scores"]["rmse"] < alone.scores.rmse


def test_pictures_show_the_numbers():
    result = sk.variogram(POINTS, A, model=MODEL, fit=False)
    (panel,) = picture_of(result).axes
    assert_allclose(
        panel.collections[0].get_offsets().T, [result.variograms[0].lag, result.variograms[0].semivariance]
    )
    lags, curve = panel.lines[0].get_data()
    assert_allclose(curve, sk.parse_model(MODEL).variogram(lags))
    checked = sk.condition(MODEL, POINTS, A, crs="EPSG:4326").cross_validate()
    dots = picture_of(checked).axes[0].collections[0].get_offsets().T
    assert_allclose(dots, np.delete([checked.mean, A], 3, axis=1))
