"""Blocks, gradients and several variables reach the client whole: as jobs, masked, and in every format."""

import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose

import sparsekrig as sk
from service_kit import POINTS, VALUES, ended, submit

SMOOTH = {"type": "wendland", "range": 7, "nu": 4}
PAIR = {"type": "coregionalisation", "variables": ["cd", "ni"]}
PAIR["terms"] = [{"model": SMOOTH, "sills": [[1, 0.8], [0.8, 2]]}]
BOTH = {"cd": VALUES, "ni": VALUES[::-1]}
SLOPES = [[0.5, 0.1]] * 6

# Each as a request's fields, and as a function that conditions the same field in Python.
TWO = (
    {"model": PAIR, "data": {"variables": {n: {"coordinates": POINTS, "values": BOTH[n]} for n in BOTH}}},
    lambda engine: sk.condition(PAIR, POINTS, BOTH, engine=engine),
)
SLOPED = (
    {"model": SMOOTH, "data": {"coordinates": POINTS, "values": VALUES, "gradients": SLOPES}},
    lambda engine: sk.condition(SMOOTH, POINTS, VALUES, gradients=SLOPES, engine=engine),
)
TRIANGLE = {"type": "Polygon", "coordinates": [[[0, 0], [9, 0], [0, 7], [0, 0]]]}
CENTRES = np.array([[x, y] for y in (1.5, 4.5) for x in (1.5, 4.5, 7.5)])
INSIDE = CENTRES @ [1 / 9, 1 / 7] < 1
BLOCK = {"size": 3, "points": 2}
MASKED = {"grid": {"bbox": [0, 0, 9, 6], "cell": 3}, "mask": TRIANGLE, "block": BLOCK}


def from_table(table):
    return {name: np.array(table[name].to_pylist(), float) for name in table.column_names}


def from_geojson(content):
    rows = [feature["properties"] for feature in json.loads(content)["features"]]
    return {name: np.array([row[name] for row in rows], float) for name in rows[0]}


def from_geotiff(content):
    with rasterio.MemoryFile(content) as file, file.open() as raster:
        return dict(zip(raster.descriptions, raster.read()[:, ::-1].reshape(raster.count, -1), strict=True))


def from_netcdf(content):
    dataset = xarray.load_dataset(io.BytesIO(content), engine="h5netcdf")
    return {name: column.values for name, column in dataset.data_vars.items()}


READERS = {
    "csv": lambda content: from_table(pyarrow.csv.read_csv(io.BytesIO(content))),
    "parquet": lambda content: from_table(pyarrow.parquet.read_table(io.BytesIO(content))),
    "arrow": lambda content: from_table(pa.ipc.open_file(content).read_all()),
    "geojson": from_geojson,
    "geotiff": from_geotiff,
}


def numbers_in(value):
    """Return all numbers in nested lists and dictionaries."""
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return [number for part in parts for number in numbers_in(part)]
    return [value] if isinstance(value, float) else []


def assert_arrives(client, path, body, expected, kept=slice(None), formats=READERS):
    """The job writes JSON itself, and the other formats come from its archive."""
    job = submit(client, body, path)
    assert ended(client, job)["status"] == "successful", client.get(f"{job}/results").text

    def fetch(format):
        reply = client.get(f"{job}/results", params={"f": format})
        assert reply.status_code == 200, reply.text
        return reply.content

    columns = expected.columns()
    for format in formats:
        found = READERS[format](fetch(format))
        for name, column in columns.items():
            assert_allclose(found[name][kept], column, rtol=1e-6, atol=1e-9, err_msg=f"{name} in {format}")
            assert np.isfinite(found[name]).sum() == len(column)
    # These two nest or stack the columns.
    wanted = np.concatenate([column for column in columns.values() if column.dtype == float])
    stacked = np.concatenate(
        [part.ravel() for part in from_netcdf(fetch("netcdf")).values() if part.dtype == float]
    )
    for found in (np.array(numbers_in(json.loads(fetch("json")))), stacked):
        assert np.isclose(wanted[:, None], found, rtol=1e-9).any(axis=1).all()


@pytest.mark.parametrize(("engine", "case"), [("vecchia", TWO), ("local", SLOPED), ("local", TWO)])
def test_masked_blocks_with_gradients(client, engine, case):
    asked = {"gradient": True, "thresholds": [3], "covariance": case is TWO}
    expected = case[1](engine).predict(CENTRES[INSIDE], block=BLOCK, **asked)
    body = case[0] | asked | {"engine": engine, "targets": MASKED}
    assert_arrives(client, "/v1/predictions", body, expected, INSIDE)


@pytest.mark.parametrize(("engine", "case"), [("vecchia", SLOPED), ("local", TWO)])
def test_polygons_from_a_stored_field(client, engine, case):
    field = client.post("/v1/fields", json=case[0] | {"engine": engine}).json()["id"]
    targets, formats = {"polygons": TRIANGLE, "spacing": 1}, ["csv", "parquet", "geojson"]
    path, expected = f"/v1/fields/{field}/predictions", case[1](engine).predict(targets)
    assert_arrives(client, path, {"targets": targets}, expected, formats=formats)


@pytest.mark.parametrize("case", [TWO, SLOPED], ids=["two", "sloped"])
def test_masked_simulations(client, case):
    asked = {"count": 3, "seed": 1, "quantiles": [0.5], "thresholds": [3]}
    expected = case[1]("auto").simulate(CENTRES[INSIDE], block=BLOCK, **asked)
    assert_arrives(client, "/v1/simulations", case[0] | asked | {"targets": MASKED}, expected, INSIDE)


def test_cross_validation_with_gradient_data(client):
    expected, formats = SLOPED[1]("auto").cross_validate(), ["csv", "parquet", "geojson"]
    assert_arrives(client, "/v1/cross-validations", SLOPED[0], expected, formats=formats)


def test_a_stored_field_fits_a_family_and_clips(client, rng):
    points = rng.uniform(0, 10, (40, 2))
    data = {"coordinates": points.tolist(), "values": np.sin(points[:, 0] / 2).tolist()}
    field = client.post("/v1/fields", json={"data": data, "model": "spherical"}).json()
    text = client.post("/v1/models/conversion", json={"model": field["report"]["model"]}).json()["text"]
    assert " nugget + " in text
    targets = {"coordinates": [[5, 5], [11, 5]], "within": "hull"}
    direct = client.post("/v1/predictions", json={"data": data, "model": text, "targets": targets}).json()
    stored = client.post(f"/v1/fields/{field['id']}/predictions", json={"targets": targets}).json()
    assert stored["mean"] == [pytest.approx(direct["mean"][0]), None]
    drawn = client.post(f"/v1/fields/{field['id']}/simulations", json={"targets": targets}).json()
    assert [value is None for value in drawn["realisations"][0]] == [False, True]
