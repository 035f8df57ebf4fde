"""Results keep to RFC 7946 and CF, and say so when a format cannot hold something."""

import io
import json
import re

import pytest
import rasterio
import shapely
import xarray
from matplotlib import font_manager
from numpy.testing import assert_allclose
from pyproj import CRS, Geod, Transformer

import sparsekrig as sk
from sparsekrig.plots.figure import picture_of, save_png

DATA = {"x": [1, 4, 7, 2], "y": [1, 2, 1, 6], "v": [2.0, 3.5, 5.0, 1.0]}
MODEL = {"type": "spherical", "sill": 2, "range": 6}
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +datum=WGS84 +type=crs"
pytestmark = pytest.mark.filterwarnings("ignore:.*within the model's range")


def as_bytes(result, format):
    sk.write(result, stream := io.BytesIO(), format)
    return stream.getvalue()


def features(at, **options):
    return json.loads(as_bytes(sk.krige(DATA, at, **{"model": MODEL} | options), "geojson"))["features"]


@pytest.mark.parametrize("crs", ["ESRI:54035", "ESRI:54009", "EPSG:7415", "EPSG:5513"])
def test_a_geotiff_keeps_its_crs(crs):
    with rasterio.open(
        io.BytesIO(as_bytes(sk.krige(DATA, cell=3, model=MODEL, crs=crs), "geotiff"))
    ) as raster:
        assert CRS(raster.crs.to_wkt()).equals(crs, ignore_axis_order=True)


def test_a_crs_that_geotiff_cannot_hold_is_told_and_reads_back(tmp_path):
    with pytest.warns(sk.SparsekrigWarning, match="GeoTIFF cannot hold the crs"):
        sk.krige(DATA, cell=3, model=MODEL, crs=ROTATED, output=tmp_path / "map.tif")
    found = sk.read(tmp_path / "map.tif", value="mean").crs
    assert_allclose(Transformer.from_crs(found, 4326, always_xy=True).transform(0, 0), [18, 50.75])


def test_the_crs_in_gdals_side_file_is_read(tmp_path):
    profile = {"width": 1, "height": 1, "count": 1, "dtype": "uint8", "transform": rasterio.Affine.scale(2)}
    rasterio.open(tmp_path / "a.tif", "w", crs="ESRI:54035", **profile).close()
    assert CRS(sk.read(tmp_path / "a.tif").crs).equals("ESRI:54035")


@pytest.mark.parametrize("crs", [None, "EPSG:32632", "EPSG:5513"])
def test_rings_are_wound_by_the_right_hand_rule(crs):
    ring = shapely.Polygon(shapely.box(0, 0, 6, 6, ccw=False).exterior, [shapely.box(1, 1, 2, 2).exterior])
    (feature,) = features({"polygons": [ring.__geo_interface__]}, crs=crs)
    shape = shapely.geometry.shape(feature["geometry"])
    assert (shape.exterior.is_ccw, shape.interiors[0].is_ccw) == (True, False)


def test_longitudes_are_wrapped_and_polygons_cut_at_the_antimeridian():
    points = features([[190, 5], [180, 5], [-200, 5]], crs=4326)
    assert [point["geometry"]["coordinates"][0] for point in points] == [-170, 180, 160]
    (feature,) = features({"polygons": [shapely.box(179.99, 0, 180.02, 0.01).__geo_interface__]}, crs=4326)
    bounds = sorted(part.bounds[::2] for part in shapely.geometry.shape(feature["geometry"]).geoms)
    assert_allclose(bounds, [[-180, -179.98], [179.99, 180]])


@pytest.mark.parametrize("centre", [(0, 0), (0, 1e6)])
def test_a_projected_polygon_around_the_pole_or_across_the_antimeridian_keeps_its_area(centre):
    ring = shapely.Point(centre).buffer(3e5) - shapely.Point(centre).buffer(1e5)
    (feature,) = features(
        {"polygons": [ring.__geo_interface__]}, crs="EPSG:6931", model=MODEL | {"range": 1e6}
    )
    shape = shapely.geometry.shape(feature["geometry"])
    assert (shape.is_valid, shape.bounds[::2]) == (True, (-180, 180))
    assert_allclose(Geod(ellps="WGS84").geometry_area_perimeter(shape)[0], ring.area, rtol=1e-3)


@pytest.mark.parametrize("shape", [shapely.Point(1, 2), shapely.box(0, 0, 2, 2)])
def test_a_feature_keeps_its_id(shape):
    feature = {"type": "Feature", "geometry": shape.__geo_interface__}
    given = [feature | {"id": "007", "properties": {"id": 5}}, feature]
    found = features(given)
    assert [(each.get("id"), each["properties"]["id"]) for each in found] == [("007", 5), (None, None)]
    if shape.area:
        assert [each.get("id") for each in features({"polygons": given})] == ["007", None]


@pytest.mark.parametrize("crs", ["EPSG:2053", "EPSG:5513", "EPSG:31467"])
@pytest.mark.parametrize(("third", "positive"), [("z", "up"), ("Depth (m)", "down")])
def test_netcdf_marks_every_axis(crs, third, positive):
    data = DATA | {third: [0, 1, 5, 3]}
    dataset = sk.to_xarray(sk.krige(data, cell=3, coordinates=["x", "y", third], model=MODEL, crs=crs))
    z, y, x = (dataset[name].attrs for name in dataset["mean"].dims)
    assert [(axis["axis"], axis["standard_name"], axis["units"]) for axis in (x, y)] == [
        ("X", "projection_x_coordinate", "metre"),
        ("Y", "projection_y_coordinate", "metre"),
    ]
    assert (z["axis"], z["positive"]) == ("Z", positive)


def test_netcdf_has_names_that_cf_allows_on_request():
    at = {"x": [1, 2], "y": [3, 4], "Höhe-2": [5, 6], "锌": [7, 8], "铅": [9, 9]}
    result = sk.krige(DATA, at, model=MODEL, quantiles=[0.05], thresholds=[-1.5, 1.5, 1e-7])
    assert "quantile_0.05" in sk.to_xarray(result)
    dataset = xarray.load_dataset(io.BytesIO(as_bytes(result, "netcdf_cf")))
    assert all(re.fullmatch(r"[A-Za-z]\w*", name, re.A) for name in dataset.variables)
    assert_allclose(
        [dataset.exceedance_m1p5, dataset.exceedance_1p5, dataset.exceedance_1em07], result.exceedance
    )
    assert (dataset.quantile_0p05.long_name, dataset.v_2.long_name) == ("v: quantile_0.05", "铅")
    xarray.testing.assert_equal(dataset, sk.to_xarray(result, cf_names=True))


def test_titles_show_the_names_of_several_variables_as_written():
    names = ["$x_{$", "exceedance_variance"]
    model = {
        "type": "coregionalisation",
        "variables": names,
        "terms": [{"model": MODEL | {"sill": 1}, "sills": [[2, 1], [1, 2]]}],
    }
    result = sk.krige(DATA | dict.fromkeys(names, DATA["v"]), cell=3, value=names, model=model)
    titles = [axes.get_title().replace(r"\$", "$") for axes in picture_of(result).axes]
    assert {f"{name}: {quantity}" for name in names for quantity in ("mean", "standard deviation")} <= set(
        titles
    )


def test_letters_come_from_any_font_or_are_told(monkeypatch):
    bundled = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", bundled)
    script_g = "\u210a"  # in STIX, which comes with matplotlib, but not in its usual font
    data = {"x": DATA["x"], "y": DATA["y"], f"锌 {script_g}": DATA["v"]}
    figure = picture_of(sk.krige(data, cell=3, model=MODEL, variance=False))
    (notice,) = save_png(figure, io.BytesIO())
    assert "has the letters '锌'," in notice.message
    assert figure.axes[0].get_title() == f"<950C> {script_g}: mean"
