"""Groups and classes in every format, as other libraries read them back."""

import csv
import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import sparsekrig as sk
from sparsekrig.plots.figure import picture_of
from sparsekrig_service.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")

MODEL = "0.1 nugget + exponential(3)"
GRID = sk.Grid(bbox=[0, 0, 8, 6], cell=2)
POINTS = np.random.default_rng(2).uniform(0, 7, (12, 2)).round(2)
VALUES = np.random.default_rng(3).normal(size=12).round(2)
ODD = ["=1+1", "a/b $x^$", "007"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(name, **columns):
    with Path(name).open("w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])


def command(*words):
    with pytest.raises(SystemExit, match="0"):
        main([*" ".join(words).split(), "--model", MODEL])


def alone(rows):
    return sk.condition(MODEL, POINTS[rows], VALUES[rows]).predict(GRID)


def test_one_command_writes_a_cube_with_true_dates_bands_and_a_long_table(capsys):
    days, values = ["31/01/2024", "15/01/2024", "02/02/2024"] * 8, np.append(VALUES, [np.nan] * 12)
    values[2::3] = np.nan
    table("rain.csv", x=[*POINTS[:, 0]] * 2, y=[*POINTS[:, 1]] * 2, day=days, rain=values)
    outputs = (f"-o out.{end}" for end in ("nc", "tif", "csv", "parquet", "geojson"))
    command("predict rain.csv --by day --cell 2 --bbox 0,0,8,6", *outputs)
    assert "Group '2024-02-02' has no result" in capsys.readouterr().err
    dates, second = ["2024-01-15", "2024-01-31", "2024-02-02"], alone(slice(0, None, 3))

    cube = xarray.load_dataset("out.nc")
    assert cube["mean"].dims == ("day", "y", "x")
    assert_array_equal(cube["day"], np.array(dates, "M8[ns]"))
    assert_allclose(cube["variance"].sel(day="2024-01-31").values.ravel(), second.variance)
    assert cube["mean"][2].isnull().all()
    with rasterio.open("out.tif") as raster:
        assert raster.descriptions[:4] == (*(f"mean day={day}" for day in dates), "variance day=2024-01-15")
        assert_allclose(raster.read(2)[::-1].ravel(), second.mean)
    long = pq.read_table("out.parquet")
    assert long.column_names == ["x", "y", "day", "mean", "variance"]
    assert str(long["day"].type) == "date32[day]"
    assert_allclose(long["mean"][12:24], second.mean)
    assert Path("out.csv").read_text().splitlines()[13].startswith("1,1,2024-01-31,")
    features = json.loads(Path("out.geojson").read_text())["features"]
    assert [each["properties"]["day"] for each in features] == np.repeat(dates, 12).tolist()


@pytest.mark.slow
def test_labels_stay_text_in_every_format():
    table("data.csv", x=POINTS[:, 0], y=POINTS[:, 1], mean=ODD * 4, v=VALUES)
    result = sk.krige("data.csv", GRID, by="mean", model=MODEL)
    for end in ("csv", "tif", "png"):
        sk.write(result, f"out.{end}")
    with Path("out.csv").open() as file:
        assert [row["mean_2"] for row in csv.DictReader(file)][::12] == ["'=1+1", *ODD[1:]]
    assert sk.to_xarray(result)["mean_2"].values.tolist() == ODD
    with rasterio.open("out.tif") as raster:
        assert raster.descriptions[1] == "mean mean=a/b $x^$"
    titles = [axes.get_title() for axes in picture_of(result).axes]
    assert titles.count(r"a/b \$x^\$") == 2  # the mean and the standard deviation


def test_a_target_file_with_the_column_of_groups_gets_one_row_for_each_target():
    table("data.csv", x=POINTS[:, 0], y=POINTS[:, 1], zone=[1, 2] * 6, v=VALUES)
    table("at.csv", x=[1, 3, 5], y=[1, 1, 1], zone=[2, 1, 2])
    result = sk.krige("data.csv", "at.csv", by="zone", model=MODEL)
    assert sk.to_table(result).column_names == ["x", "y", "mean", "variance", "zone"]
    assert_allclose(result.mean[[0, 2]], alone(slice(1, None, 2)).mean[[0, 2]])
    everywhere = sk.krige("data.csv", {"dataset": "at.csv", "by": ""}, by="zone", model=MODEL)
    assert len(sk.to_table(everywhere)) == 6


def test_a_raster_of_domains_gives_one_map():
    table("data.csv", x=POINTS[:, 0], y=POINTS[:, 1], zone=[0, 1] * 6, v=VALUES)
    zones = np.array([[0, 0, 1, 1]] * 2 + [[9, 0, 1, 1]], "uint8")
    profile = {"width": 4, "height": 3, "count": 1, "dtype": "uint8", "nodata": 9}
    with rasterio.open("zones.tif", "w", transform=rasterio.Affine(2, 0, 0, 0, -2, 6), **profile) as raster:
        raster.write(zones, 1)
    command("predict data.csv --by zone --at zones.tif --at-by 1 -o out.tif")
    low, high, zones = alone(slice(0, None, 2)).mean, alone(slice(1, None, 2)).mean, zones[::-1].ravel()
    with rasterio.open("out.tif") as raster:
        found = raster.read(1, masked=True).filled(np.nan)[::-1].ravel()
    assert_allclose(found, np.select([zones == 0, zones == 1], [low, high], np.nan))


def test_analytes_with_units_of_their_own_raise_no_doubt():
    places = {"x": [*POINTS[:, 0]] * 2, "y": [*POINTS[:, 1]] * 2}
    kinds = {"analyte": ["Na"] * 12 + ["Cd"] * 12, "unit": ["mg/kg"] * 12 + ["ug/kg"] * 12}
    result = sk.krige(places | kinds | {"value": [*VALUES] * 2}, GRID, by="analyte", model=MODEL)
    assert ([group.label for group in result.groups], result.warnings) == (["Na", "Cd"], [])


def test_realisations_and_contours_of_groups():
    field = sk.condition(MODEL, POINTS, VALUES, by=[5, 7] * 6)
    drawn = field.simulate(GRID, count=3, seed=1)
    cube = sk.to_xarray(drawn)["realisations"]
    assert cube.dims == ("group", "realisation", "y", "x")
    assert_array_equal(cube.sel(group=7).values.reshape(3, -1), drawn.group(7).realisations)
    sk.write(field.predict(GRID), "lines.geojson", "contours")
    features = json.loads(Path("lines.geojson").read_text())["features"]
    assert {each["properties"]["group"] for each in features} == {5, 7}


def test_classes_are_names_in_tables_and_numbers_with_a_key_in_rasters():
    table("data.csv", x=POINTS[:, 0], y=POINTS[:, 1], soil=["wet sand", "clay", "=peat"] * 4)
    command("predict data.csv --cell 2 -o out.nc -o out.tif -o out.parquet -o out.vti")
    columns = pq.read_table("out.parquet").to_pydict()
    assert list(columns)[2:] == [
        "most_likely",
        "probability_=peat",
        "probability_clay",
        "probability_wet sand",
    ]
    layer, key = xarray.load_dataset("out.nc")["most_likely"], {"=peat": 1, "clay": 2, "wet sand": 3}
    assert layer.attrs["flag_meanings"] == "_peat clay wet_sand"
    assert layer.values.ravel().tolist() == [key[name] for name in columns["most_likely"]]
    with rasterio.open("out.tif") as raster:
        assert json.loads(raster.tags()["classes"]) == key
        assert_array_equal(raster.read(1)[::-1], layer)


def test_codes_of_classes_keep_their_numbers_in_a_cube_of_groups():
    codes, years = [10, 10, 30, 30, 20, 10] * 2, [2023, 2024] * 6
    result = sk.condition(MODEL, POINTS, codes, categorical=True, by=years).predict(GRID)
    cube = sk.to_xarray(result)
    assert set(cube["most_likely"].values.ravel()) == {10, 20, 30}
    assert (cube["probability_20"].sel(group=2024) == 0).all()  # that year has no such row


@pytest.mark.slow
def test_a_picture_of_groups_with_swaths_shows_those():
    columns = {f"c{index}": VALUES + index for index in range(7)}
    result = sk.condition(MODEL, POINTS, columns, each=True).predict(GRID, swaths=2)
    figure = picture_of(result.shown_as("picture"))
    assert figure.axes[2].get_ylabel() == "mean group=c1"
    assert_allclose(figure.axes[2].lines[0].get_ydata(), result.group("c1").swaths[0].estimate)
    assert "first 12 of 14" in figure.get_supxlabel()
