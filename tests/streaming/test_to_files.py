"""A job streamed from Parquet in batches equals that of the exact engine in memory."""

import json
import os
import re

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig.engines.tiled.tile import Tile
from sparsekrig.kriging import transformed_blocks
from sparsekrig.requests import to_files
from sparsekrig.requests.datasets import batches
from sparsekrig.streaming import fit, run, store

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.errors.SparsekrigWarning")

MODEL = sk.Nugget(sill=0.01) + sk.Wendland(k=1, nu=3, sill=0.1, range=6)
TILED = {"type": "tiled", "tile_size": 250, "tolerance": 1e-7}
ROWS = 700


@pytest.fixture
def frame(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 170)
    monkeypatch.setattr(store, "SAMPLE", 300)
    monkeypatch.chdir(tmp_path)
    x, y = rng.uniform(0, [100, 40], size=(ROWS, 2)).T
    return pd.DataFrame({"x": x, "y": y, "v": np.exp(np.sin(x / 9) / 2 + y / 40 + rng.normal(0, 0.1, ROWS))})


def stream(frame, at=None, output="streamed.parquet", **options):
    """Running in memory fails, so the job must have been streamed."""
    frame.to_parquet("data.parquet")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sparsekrig.requests.prediction.PredictRequest.run", None)
        return sk.krige(
            "data.parquet", at, output=output, **{"model": MODEL, "engine": TILED, "value": "v"} | options
        )


def assert_equals_memory(frame, at=None, extension="parquet", **options):
    streamed = stream(frame, at, f"streamed.{extension}", **options)
    options = {"model": MODEL, "value": "v"} | options
    whole = sk.krige("data.parquet", at, output=f"whole.{extension}", engine="exact", **options)
    assert_same_file(f"streamed.{extension}", f"whole.{extension}")
    assert_allclose(streamed.mean, whole.mean, atol=1e-6)
    assert streamed.grid == whole.grid
    assert {each.code for each in streamed.warnings} == {each.code for each in whole.warnings}
    assert_allclose(streamed.report.trend.coefficients, whole.report.trend.coefficients, rtol=1e-5, atol=1e-7)
    for name in ("rows_used", "rows_dropped", "rows_merged", "targets", "support", "inputs"):
        assert getattr(streamed.report, name) == getattr(whole.report, name)
    assert not any(name.endswith("tiles") for name in os.listdir())  # noqa: PTH208
    return streamed, whole


def assert_same_file(one, other):
    pd.testing.assert_frame_equal(read_back(one), read_back(other), atol=1e-6, rtol=1e-6)


def read_back(name):
    if name.endswith(".tif"):
        with rasterio.open(name) as raster:
            return pd.DataFrame(np.append(raster.read(), raster.transform[:6]))
    if name.endswith(".nc"):
        return xarray.load_dataset(name).to_dataframe().reset_index()
    if name.endswith(".geojson"):
        with open(name) as file:  # noqa: PTH123
            return pd.json_normalize(json.load(file)["features"])
    return pd.read_csv(name) if name.endswith(".csv") else pd.read_parquet(name)


def write_raster(name, function):
    """Cells of side 1 over the data's box."""
    x, y = np.meshgrid(np.arange(101) + 0.5, np.arange(41)[::-1] + 0.5)
    profile = {"width": 101, "height": 41, "count": 1, "dtype": "float64"}
    with rasterio.open(name, "w", transform=rasterio.Affine(1, 0, 0, 0, -1, 41), **profile) as raster:
        raster.write(function(x, y).astype(float), 1)
    return name


def triangle(x, y, side):
    return {"type": "Polygon", "coordinates": [[[x, y], [x + side, y], [x, y + side / 2], [x, y]]]}


@pytest.mark.parametrize(
    ("extension", "options"),
    [
        ("tif", {"trend": "quadratic"}),
        ("nc", {"trend": {"mean": 2}, "variance": False}),
        ("csv", {"transform": "log", "prior": {"mean": [2], "covariance": [1e-4]}, "quantiles": [0.1]}),
        ("parquet", {"transform": "normal_score", "thresholds": [2]}),
        ("parquet", {"transform": {"box_cox": 0.5}}),
        ("parquet", {"trend": "linear", "gradient": True}),
        ("parquet", {"trend": "linear", "block": {"size": [6, 0], "points": [3, 1]}}),
        ("parquet", {"transform": "log", "block": {"points": [2, 1]}}),
    ],
)
@pytest.mark.slow
def test_on_a_grid(frame, extension, options):
    assert_equals_memory(frame, extension=extension, cell=4, **options)


@pytest.mark.parametrize(("axes", "cell", "extension"), [("x", 0.5, "nc"), ("xyz", (4, 4, 1), "tif")])
def test_grids_of_other_dimensions(frame, axes, cell, extension):
    frame, model = frame.assign(z=frame.index % 3), sk.Nugget(sill=0.1) + sk.Spherical(range=2)
    assert_equals_memory(frame, extension=extension, cell=cell, coordinates=list(axes), model=model)


def test_many_targets_are_not_returned(frame, monkeypatch):
    monkeypatch.setattr(to_files, "FEW_TARGETS", 100)
    summary = stream(frame, cell=4)
    assert not isinstance(summary, sk.Prediction)
    assert summary.report.targets == len(read_back("streamed.parquet")) == 250


@pytest.mark.parametrize("kind", ["raster", "polygon"])
def test_a_mask_that_hides_whole_batches(frame, kind):
    frame.loc[0, ["x", "v"]] = -7, np.nan
    mask = (
        triangle(10, 15, 20)
        if kind == "polygon"
        else write_raster("m.tif", lambda x, y: abs(y - 20) < x / 20)
    )
    streamed, _ = assert_equals_memory(frame, extension="tif", cell=2, mask=mask, quantiles=[0.3])
    assert np.isnan(streamed.mean[:300]).all()
    assert np.isfinite(streamed.mean).any()


def test_a_mask_that_hides_all_is_refused(frame):
    with pytest.raises(sk.InputError, match="Every target is masked"):
        stream(frame, cell=2, mask=triangle(500, 500, 9))
    assert os.listdir() == ["data.parquet"]  # noqa: PTH208


def test_covariates_and_scale_from_rasters(frame):
    height = write_raster("h.tif", lambda x, y: np.where(x > 90, np.nan, np.cos(y / 5)))
    scale = write_raster("s.tif", lambda x, y: 1 + x / 100)
    assert_equals_memory(frame, extension="tif", cell=4, covariates={"h": height}, scale=scale)


def test_a_raster_as_targets_gives_mask_and_covariate(frame):
    height = write_raster("h.tif", lambda x, y: np.where((y < 30) | (x > 20), np.nan, np.cos(x / 5)))
    assert_equals_memory(frame.assign(h=np.cos(frame.x / 5)), height, "tif", covariates=["h"])


@pytest.mark.parametrize("extension", ["nc", "parquet"])
def test_points_with_covariates_scales_errors_and_other_columns(frame, rng, extension):
    frame = frame.assign(h=rng.normal(size=ROWS), s=rng.uniform(1, 2, ROWS), e=rng.choice([0, 0.3], ROWS))
    at = frame[:400].assign(
        well=[f"W{n}" for n in range(400)], x=frame.x[:400] + 30 * (frame.index[:400] > 50)
    )
    at.to_parquet("at.parquet")
    streamed, whole = assert_equals_memory(
        frame, "at.parquet", extension, covariates=["h"], scale="s", error_variance="e"
    )
    assert streamed.warnings[-1] == whole.warnings[-1]
    assert whole.warnings[-1].code == "no-data-in-range"


@pytest.mark.parametrize("options", [{"trend": "linear"}, {"transform": "log", "spacing": 2}])
def test_polygons(frame, monkeypatch, options):
    monkeypatch.setattr(batches, "_NODES_OF_A_POLYGON", 15)
    polygons = [triangle(7 * n, 25 - n, 8 + n) | {"id": n} for n in range(13)]
    assert_equals_memory(frame, polygons, "geojson", **options)


@pytest.mark.slow
def test_the_distribution_of_blocks_under_a_transform(frame, monkeypatch):
    monkeypatch.setattr(transformed_blocks, "_MOST_DRAWS", 1000)
    options = {"transform": "log", "block": {"size": 4, "points": 2}, "quantiles": [0.1, 0.9]}
    at = [[10, 10], [50, 20], [90, 30], [300, 0]]
    streamed = stream(frame, at, **options)
    whole = sk.krige("data.parquet", at, model=MODEL, engine="exact", **options)
    assert (abs(streamed.quantiles - whole.quantiles) < 0.25 * np.sqrt(whole.variance)).all()


def test_the_limit_on_pairs_of_nodes_holds_for_the_whole(frame, monkeypatch):
    for module in (run, transformed_blocks):
        monkeypatch.setattr(module, "MOST_PAIRS", 500)
    streamed, whole = assert_equals_memory(frame, cell=4, transform="log", block={"points": [2, 1]})
    assert streamed.variance is None
    assert streamed.warnings == whole.warnings


def test_dates_keep_one_type_through_all_batches(frame, rng):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 4, ROWS), "D")
    frame = frame.assign(date=days)
    late = pd.to_timedelta(6 * (frame.index > 400), "h")
    frame.assign(x=frame.x + 1, date=days + late).drop(columns="v").to_parquet("at.parquet")
    model = sk.Nugget(sill=0.01) + sk.Spherical(sill=0.1, range=6)
    assert_equals_memory(frame, "at.parquet", coordinates=["x", "y", "date"], model=model)
    assert read_back("streamed.parquet")["date"].dt.hour.max() == 6


@pytest.mark.slow
def test_a_grid_in_another_crs(frame):
    frame = frame.assign(x=10 + frame.x / 70, y=50 + frame.y / 110).rename(columns={"x": "lon", "y": "lat"})
    assert_equals_memory(frame, {"grid": {"cell": 7000}, "crs": "EPSG:3035"}, block={"points": [2, 1]})


def test_a_grid_across_the_antimeridian(frame):
    frame = frame.assign(x=(359.5 + frame.x / 110) % 360 - 180, y=frame.y / 110)
    streamed, _ = assert_equals_memory(
        frame.rename(columns={"x": "lon", "y": "lat"}), cell=0.04, gradient=True
    )
    assert streamed.grid.shape[0] < 30


def test_rows_are_named_by_their_place_in_the_whole(frame):
    frame.loc[650, ["x", "y"]], frame.loc[:169, "v"] = frame.loc[200, ["x", "y"]], np.nan
    model = sk.Spherical(range=6)
    streamed, whole = assert_equals_memory(frame, cell=4, model=model)
    assert streamed.warnings == whole.warnings
    with pytest.raises(sk.InputError, match="rows 201 and 651"):
        stream(frame, cell=4, model=model, duplicates="error")
    frame.loc[555, "v"] = -1
    with pytest.raises(sk.InputError, match="row 556,"):
        stream(frame, cell=4, transform="log")


@pytest.mark.slow
def test_auto_is_fitted_on_a_sample(frame, monkeypatch):
    monkeypatch.setattr(fit, "SPREAD_ROWS", 120)
    streamed = stream(frame, cell=4, model="auto", transform="log")
    report, (notice,) = (
        streamed.report,
        [each for each in streamed.warnings if each.code == "fitted-on-sample"],
    )
    assert 120 < report.fit["sample_rows"] <= 240
    assert f"{report.fit['sample_rows']} of the 700 rows" in notice.message
    given = {"model": report.model, "trend": report.trend.form, "transform": "log"}
    assert_allclose(streamed.mean, sk.krige("data.parquet", cell=4, engine="exact", **given).mean, atol=1e-5)
    x, y = streamed.coordinates.T
    assert np.std(np.log(streamed.median) - np.sin(x / 9) / 2 - y / 40) < 0.07


@pytest.mark.slow
def test_a_chosen_transform_suits_all_rows_and_is_streamed_with_its_model(frame, monkeypatch):
    monkeypatch.setattr(fit, "SPREAD_ROWS", 120)
    frame = frame.assign(v=np.where(frame.index == 333, 0, frame.v**3))
    streamed = stream(frame, cell=8, model="auto")
    assert streamed.report.transform.box_cox > 0
    given = {"model": streamed.report.model, "trend": streamed.report.trend.form, "cell": 8}
    expected = sk.krige("data.parquet", engine="exact", **given).mean
    assert_allclose(streamed.mean, expected, rtol=1e-3)
    assert_allclose(stream(frame, **given).mean, expected, rtol=1e-3)
    assert stream(frame, cell=8, model="auto", block={}).report.transform is None


def test_auto_is_not_fitted_for_an_impossible_question(frame, monkeypatch):
    monkeypatch.delattr(fit, "fit_for_field")
    with pytest.raises(sk.UnsupportedError, match="Gradients cannot be combined"):
        stream(frame, cell=4, model="auto", transform="log", gradient=True)


def test_a_job_whose_writing_failed_resumes_from_its_tiles(frame, monkeypatch, tmp_path):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(sk.InputError, match="No space"):  # noqa: PT012
        patch.setattr("pathlib.Path.touch", fail)
        stream(frame, cell=5, output="map.csv")
    assert (tmp_path / "map.csv.sparsekrig-tiles").is_dir()
    monkeypatch.setattr(Tile, "factor", fail)
    stream(frame, cell=5, output="map.csv")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["data.parquet", "map.csv"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"output": "map.json"}, "The format json"),
        ({"model": sk.Exponential()}, "without compact support"),
        ({"model": sk.Nugget(sill=0.1) + sk.Spherical(range=200)}, "too long for tiles"),
        ({"gradients": ["g", "g"]}, "Gradient data"),
        (
            {"cell": None, "at": [[x, y] for x in (1, 2) for y in (1, 2)], "output": "map.tif"},
            "listed targets",
        ),
    ],
)
def test_what_cannot_be_streamed_says_so_and_is_done_in_memory(frame, monkeypatch, options, cause):
    monkeypatch.setattr(to_files, "MANY_ROWS", 100)
    frame.assign(g=np.where(frame.index < 5, 0, np.nan)).to_parquet("data.parquet")
    result = sk.krige(
        "data.parquet", **{"cell": 9, "output": "map.csv", "model": MODEL, "value": "v"} | options
    )
    assert result.report.engine == "exact"
    assert re.search(f"{cause}.* in memory", result.warnings[-1].message)


def test_batches_that_would_be_read_in_different_ways_are_not_streamed(frame, monkeypatch):
    """Degrees west are negated unless some have a sign, which only the last batch has."""
    monkeypatch.setattr(to_files, "MANY_ROWS", 100)
    west = np.where(frame.index == 699, -0.1, frame.x / 100)
    pd.DataFrame({"longitude west": west, "latitude": frame.y / 100, "v": frame.v}).to_parquet("data.parquet")
    result = sk.krige("data.parquet", cell=0.1, model=MODEL, output="map.csv")
    assert result.warnings[-1].code == "not-streamed"
    assert result.grid.origin[0] == -0.1


def test_a_grid_beyond_the_disk_is_refused(frame):
    with pytest.raises(sk.TooLargeError, match="of disk"):
        stream(frame, cell=2e-5)


@pytest.mark.parametrize(("within", "extension"), [("hull", "tif"), (1.5, "parquet")])
def test_within_sees_all_the_data(frame, monkeypatch, within, extension):
    monkeypatch.setattr("sparsekrig.streaming.footprint.PART_ROWS", 100)
    frame["y"] += frame["x"] / 2
    frame.loc[5, ["x", "y", "v"]] = 0, 95, np.nan
    streamed, _ = assert_equals_memory(frame, cell=3, snap=True, within=within, extension=extension)
    assert 0.3 < np.isnan(streamed.mean).mean() < 0.8


def test_extrapolation_is_told_once_for_the_whole_map(frame):
    options = {"cell": 4, "bbox": [0, 0, 100, 120], "trend": "linear"}
    found = [
        [each.message[:60] for each in result.warnings if each.code == "extrapolation"]
        for result in (*assert_equals_memory(frame, **options), stream(frame, within=100, **options))
    ]
    shares = [int(message.split()[1]) for (message,) in found[:2]]
    assert shares[0] == pytest.approx(shares[1], abs=10)
    assert found[2] == []


def test_a_nugget_that_is_noise_is_left_out_at_the_data(frame):
    frame[["x", "y"]][:9].to_parquet("at.parquet")
    streamed, _ = assert_equals_memory(frame, "at.parquet", nugget="noise")
    assert streamed.variance.min() > 1e-3
