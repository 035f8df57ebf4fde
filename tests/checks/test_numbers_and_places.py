"""Doubts about places, coordinate systems, angles and pandas indexes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from doubts import MODEL, as_csv, told, told_of_file

UTM = [512_000, 5_612_000]


@pytest.mark.parametrize("slip", [lambda x, y: (y, x), lambda x, y: (x, y / 10), lambda x, y: (-x, y)])
def test_a_stray_place_is_named(survey, slip):
    points = survey[["x", "y"]].to_numpy() + UTM
    points[3] = slip(*points[3])
    assert "row 4 lies far from" in told(sk.condition, MODEL, points, survey.v)["stray-places"]
    points[4:9] = np.column_stack(slip(*points[4:9].T))
    assert "rows 4, 5, 6, 7, 8 and 9" in told(sk.condition, MODEL, points, survey.v)["stray-places"]


def test_a_second_site_and_the_antimeridian_are_no_strays(survey):
    points = survey[["x", "y"]].to_numpy()
    assert not told(sk.condition, MODEL, points + 1e5 * (np.arange(24) < 6)[:, None], survey.v)
    degrees = points / 1000 + [179, 10]
    degrees[0, 0] = -179.9
    assert not told(sk.condition, MODEL, degrees, survey.v, crs="EPSG:4326")


@pytest.mark.parametrize(
    ("corner", "size"), [([19, 68], 2), ([-71, -34], 0.01), ([-124, 26], 23), ([245, 20], 9)]
)
def test_degrees_under_the_names_x_and_y(survey, corner, size):
    survey[["x", "y"]] = survey[["x", "y"]] / 1000 * size + corner
    assert list(told_of_file(survey)) == list(told_of_file(survey, crs="EPSG:32632")) == ["lon-lat-as-plane"]
    assert not told_of_file(survey, crs="none")
    assert not told_of_file(survey, crs="EPSG:4326")


def test_a_small_plot_is_not_in_degrees(survey):
    assert not told_of_file(survey.assign(x=survey.x / 20, y=survey.y / 20))


def test_a_northing_before_the_easting(survey):
    survey[["x", "y"]] += UTM
    named = survey.rename(columns={"x": "Este", "y": "Norte"})
    assert "'Norte', 'Este'" in told_of_file(named, coordinates=["Norte", "Este"])["axes-swapped"]
    assert list(told(sk.condition, MODEL, survey[["y", "x"]], survey.v)) == ["axes-swapped"]
    with pytest.warns(sk.SparsekrigWarning, match="easting first"):
        mirrored = sk.krige(named, survey[["x", "y"]], coordinates=["Norte", "Este"], model=MODEL)
    assert_allclose(mirrored.mean, survey.v)


def test_a_crs_whose_x_is_the_northing(survey):
    table = survey.assign(x=survey.x + 5_612_000, y=survey.y + 3_512_000)
    assert "area of use" in told_of_file(table, crs="EPSG:31467")["axes-swapped"]
    assert not told_of_file(table, crs="EPSG:31467", coordinates=["y", "x"])


@pytest.mark.parametrize(
    ("crs", "place", "ballpark"),
    [
        ("+proj=longlat +ellps=intl", [9, 48], True),
        ("EPSG:4267", [9, 48], True),  # far from where NAD27 is known
        ("EPSG:4267", [-100, 40], False),
        ("EPSG:4230", [9, 48], False),
    ],
)
def test_a_ballpark_datum_shift(crs, place, ballpark):
    field = sk.condition(MODEL, [place], [1], crs="EPSG:4326")
    assert list(told(field.predict, [place], crs=crs)) == ["ballpark-datum-shift"] * ballpark


def test_a_ballpark_shift_into_a_raster_a_mask_and_geojson(survey, tmp_path):
    survey[["x", "y"]] += UTM
    old = "+proj=utm +zone=32 +ellps=intl"
    sk.write(result := sk.krige(survey, cell=200, model=MODEL, crs=old), raster := tmp_path / "dem.tif")
    for found in (
        told(sk.read, survey, crs="EPSG:32632", covariates={"h": raster}),
        told(sk.krige, survey, cell=200, model=MODEL, crs="EPSG:32632", mask=raster),
        told(sk.write, result, tmp_path / "map.geojson"),
    ):
        assert list(found) == ["ballpark-datum-shift"]


def test_compass_directions(survey, rng):
    near_north, anywhere = rng.normal(0, 20, 24).round() % 360, rng.uniform(0, 360, 24).round()
    assert list(told(sk.condition, MODEL, survey[["x", "y"]], near_north)) == ["circular-values"]
    places = survey[["x", "y"]]
    assert list(told(sk.condition, MODEL, places, near_north - 180)) == ["circular-values"]
    for name in ("windDir", "Windrichtung (°)", "dip_azimuth"):
        assert list(told_of_file(places.assign(**{name: anywhere}))) == ["circular-values"]
    assert not told_of_file(places.assign(zinc=anywhere))
    assert not told_of_file(places.assign(wind_dir=(near_north + 180) % 360))
    both = as_csv(places.assign(wind_dir=near_north))
    with pytest.warns(sk.SparsekrigWarning):
        assert len(sk.krige(both, [[5, 5]], model=MODEL).warnings) == 1


@pytest.mark.parametrize("argument", ["values", "covariates", "error_variance", "scale"])
def test_pandas_indexes_that_differ(survey, argument):
    def arguments(column):
        given = {"h": column} if argument == "covariates" else column
        return {"values": survey.v} | {argument: given}

    points, sorted_column = survey[["x", "y"]], survey.v.sort_values()
    assert not told(sk.condition, MODEL, points, **arguments(survey.v))
    assert not told(sk.condition, MODEL, points, **arguments(sorted_column.to_numpy()))
    assert f"`{argument}" in told(sk.condition, MODEL, points, **arguments(sorted_column))["index-mismatch"]
    if argument != "values":
        field = sk.condition(MODEL, points, **arguments(survey.v))
        assert list(told(field.predict, points, **{argument: arguments(sorted_column)[argument]})) == [
            "index-mismatch"
        ]


@pytest.mark.slow
def test_indexes_in_variograms_and_dictionaries_of_columns(survey):
    sorted_values = survey.v.sort_values()
    assert "index-mismatch" in told(sk.variogram, survey[["x", "y"]], sorted_values)
    assert "index-mismatch" in told(sk.read, {"x": survey.x, "y": survey.y, "v": sorted_values})
    north, south = survey[:12], survey[12:]
    points = {"a": north[["x", "y"]], "b": south[["x", "y"]]}
    assert "index-mismatch" not in told(sk.variogram, points, {"a": north.v, "b": south.v})


def test_dry_gauges_are_no_code_and_negative_rain_is_told(survey):
    rain = survey.assign(v=np.where(survey.x > 500, 40 + survey.v, 0))
    options = {"cell": 50, "model": sk.Spherical(range=1200)}
    assert list(told(sk.krige, rain, **options)) == ["negative-estimates"]
    assert "negative-estimates" not in told(sk.krige, rain, transform="normal_score", **options)
    assert not told(sk.krige, rain.assign(v=rain.v - 0.5 + survey.y / 1000), **options)
