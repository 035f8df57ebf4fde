"""Kriging from disk to disk equals kriging in memory on one factor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig.kriging.options import FieldOptions, PredictOptions
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.problem.inputs import Data, Targets
from sparsekrig.streaming import run as streamed
from sparsekrig.streaming import store as streamed_store

MODEL = sk.Spherical(range=2.5) + sk.Nugget(sill=0.1)
ENGINE = {"type": "tiled", "tile_size": 600, "tolerance": 1e-7}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(streamed, "_BLOCK", 500)
    monkeypatch.setattr(streamed_store, "SAMPLE", 700)


def make_data(rng, **fields):
    points = rng.uniform(0, 60, (4000, 2))
    return Data(
        **{"coordinates": points, "values": 5 + 0.05 * points[:, 0] + rng.uniform(size=4000)} | fields
    )


def stream(data, targets, folder, model=MODEL, asked=None, **options):
    batches = (data.take(rows) for rows in np.array_split(np.arange(data.rows), 5))
    settings = FieldOptions(**{"engine": ENGINE} | options)
    return streamed.predict_streamed(model, batches, settings, targets, PredictOptions(**asked or {}), folder)


def assert_equals_memory(result, data, targets, model=MODEL, asked=None, **options):
    expected = Posterior(model, data, FieldOptions(engine="exact", **options)).predict(
        targets, PredictOptions(**asked or {})
    )
    parts = list(result.blocks())
    assert len(parts) > 1
    assert_allclose(np.vstack([part.coordinates for part in parts]), expected.coordinates, atol=1e-12)
    for name, column in expected.columns().items():
        assert_allclose(
            np.concatenate([part.columns()[name] for part in parts]), column, rtol=1e-6, atol=1e-6
        )
    assert_allclose(
        result.report.trend.coefficients, expected.report.trend.coefficients, rtol=1e-5, atol=1e-7
    )
    assert result.grid == expected.grid
    assert result.warnings == expected.warnings
    for name in ("rows_used", "rows_dropped", "rows_merged", "targets"):
        assert getattr(result.report, name) == getattr(expected.report, name)


@pytest.mark.parametrize(
    ("options", "asked", "block"),
    [
        ({"trend": "quadratic"}, {}, None),
        ({"trend": {"mean": 6}}, {"variance": False}, None),
        (
            {"transform": "log", "prior": {"mean": [2], "covariance": [1e-4]}},
            {"quantiles": [0.1], "thresholds": [7]},
            None,
        ),
        ({"trend": "linear"}, {}, {"size": [3, 3], "points": [2, 2]}),
    ],
)
def test_on_a_grid(options, asked, block, rng, tmp_path):
    data, targets = make_data(rng), Targets(grid=sk.Grid(cell=1.3), block=block)
    assert_equals_memory(
        stream(data, targets, tmp_path, asked=asked, **options), data, targets, asked=asked, **options
    )


def test_at_points_with_covariates_scales_and_errors(rng, tmp_path):
    data = make_data(
        rng,
        covariates={"h": rng.normal(size=4000)},
        scale=rng.uniform(1, 2, 4000),
        error_variance=rng.choice([0, 0.3], 4000),
    )
    points = np.vstack([rng.uniform(-5, 65, (900, 2)), data.coordinates[:100]])
    heights, scales = rng.normal(size=1000), rng.uniform(1, 2, 1000)

    def at(rows):
        return Targets(coordinates=points[rows], covariates={"h": heights[rows]}, scale=scales[rows])

    result = stream(data, lambda: map(at, np.array_split(np.arange(1000), 3)), tmp_path)
    assert_equals_memory(result, data, at(slice(None)))


def test_rows_are_named_by_their_place_in_the_whole(rng, tmp_path):
    points, values = rng.uniform(0, 60, (4000, 2)), rng.normal(size=4000)
    points[3500], values[2222] = points[10], np.nan
    data, targets, model = (
        Data(coordinates=points, values=values),
        Targets(grid=sk.Grid(cell=2)),
        sk.Spherical(range=2.5),
    )
    result = stream(data, targets, tmp_path, model)
    assert "row 2223" in result.warnings[0].message
    assert "rows 11 and 3501" in result.warnings[1].message
    assert_equals_memory(result, data, targets, model)


def test_a_batch_may_be_missing_as_a_whole(rng, tmp_path):
    data = make_data(rng, values=np.where(np.arange(4000) < 800, np.nan, 1.0))
    assert stream(data, Targets(grid=sk.Grid(cell=5)), tmp_path).report.rows_dropped == 800


def test_a_second_run_factorises_no_finished_tile(rng, tmp_path):
    data, targets = make_data(rng), Targets(grid=sk.Grid(cell=1.3))
    stream(data, targets, tmp_path)
    finished = {path: path.stat().st_ino for path in (tmp_path / "tiles").iterdir()}
    next(iter(finished)).unlink()
    assert_equals_memory(stream(data, targets, tmp_path), data, targets)
    now = {path: path.stat().st_ino for path in (tmp_path / "tiles").iterdir()}
    assert now.keys() == finished.keys()
    assert sum(now[path] != finished[path] for path in now) <= 1


@pytest.mark.parametrize("change", [{"model": sk.Exponential()}, {"transform": "normal_score"}])
def test_what_cannot_be_streamed_says_so(change, rng, tmp_path):
    with pytest.raises(sk.UnsupportedError, match="can be streamed"):
        stream(make_data(rng), Targets(grid=sk.Grid(cell=5)), tmp_path, **change)


def test_a_grid_beyond_the_disk_is_refused(rng, tmp_path):
    with pytest.raises(sk.TooLargeError, match="of disk"):
        stream(make_data(rng), Targets(grid=sk.Grid(cell=6e-6)), tmp_path)
