"""A job streamed from Parquet in batches writes the files that the exact engine writes from memory."""

import os

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig.engines.tiled.tile import Tile
from sparsekrig.requests import to_files as streaming
from sparsekrig.streaming import run as streamed

MODEL = sk.Nugget(sill=0.1) + sk.Wendland(k=1, nu=3, sill=1, range=8)
TILED = {"model": MODEL, "engine": {"type": "tiled", "tile_size": 200, "tolerance": 1e-7}}


@pytest.fixture
def data(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(streaming, "BATCH_ROWS", 170)
    monkeypatch.setattr(streamed, "_BLOCK", 70)
    monkeypatch.chdir(tmp_path)
    x, y = rng.uniform(0, [100, 40], size=(700, 2)).T
    pd.DataFrame({"Easting": x, "Northing": y, "v": np.sin(x / 9) + y / 40}).to_parquet("data.parquet")
    return "data.parquet"


def read_back(name):
    if name.endswith(".tif"):
        with rasterio.open(name) as raster:
            return np.append(raster.read(), raster.transform[:6])
    if name.endswith(".nc"):
        return xarray.load_dataset(name).to_dataframe().reset_index()
    return pd.read_csv(name) if name.endswith(".csv") else pd.read_parquet(name)


@pytest.mark.parametrize("extension", ["tif", "nc", "parquet", "csv"])
def test_a_streamed_grid(data, extension):
    summary = sk.krige(data, cell=5, output=f"streamed.{extension}", **TILED)
    sk.krige(data, cell=5, model=MODEL, engine="exact", output=f"whole.{extension}")
    assert not isinstance(summary, sk.Prediction)
    assert (summary.report.rows_used, summary.report.inputs["data"]["rows"]) == (700, 700)
    assert_allclose(read_back(f"streamed.{extension}"), read_back(f"whole.{extension}"), atol=1e-6)
    assert len(os.listdir()) == 3  # noqa: PTH208


@pytest.mark.parametrize("extension", ["nc", "parquet"])
def test_streamed_points_keep_their_other_columns(data, rng, extension):
    x, y = rng.uniform(0, [100, 40], size=(400, 2)).T
    pd.DataFrame({"well": [f"W{n}" for n in range(400)], "x": x, "y": y, "n": range(400)}).to_parquet(
        "at.parquet"
    )
    assert not isinstance(
        sk.krige(data, "at.parquet", output=f"streamed.{extension}", **TILED), sk.Prediction
    )
    sk.krige(data, "at.parquet", model=MODEL, engine="exact", output=f"whole.{extension}")
    pd.testing.assert_frame_equal(
        read_back(f"streamed.{extension}"), read_back(f"whole.{extension}"), atol=1e-6
    )


def test_a_job_whose_writing_failed_resumes_from_its_tiles(data, monkeypatch, tmp_path):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(sk.InputError, match="No space"):  # noqa: PT012
        patch.setattr("pathlib.Path.touch", fail)
        sk.krige(data, cell=5, output="map.csv", **TILED)
    assert (tmp_path / "map.csv.sparsekrig-tiles").is_dir()
    monkeypatch.setattr(Tile, "factor", fail)
    sk.krige(data, cell=5, output="map.csv", **TILED)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["data.parquet", "map.csv"]


def test_what_cannot_stream_is_done_in_memory(data):
    result = sk.krige(data, cell=5, output="map.csv", transform="normal_score", **TILED)
    assert result.report.engine == "tiled"
    assert_allclose(read_back("map.csv")["mean"], result.mean)
