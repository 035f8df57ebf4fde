"""Contours as GeoJSON, of fields whose contours are known."""

import io
import json

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from pyproj import Transformer

import sparsekrig as sk


def mapped(function, bbox, cell, crs=None):
    """Return a result on a grid, with the function's values as its mean."""
    corners = np.reshape(bbox, (2, -1))
    field = sk.condition(
        "1 exponential(1e5)", [corners.mean(axis=0), 0.9 * corners[0] + 0.1 * corners[1]], [1, 1], crs=crs
    )
    result = field.predict(sk.Grid(cell=cell, bbox=bbox))
    return result.model_copy(update={"mean": function(*result.coordinates.T)})


def contours(result, **style):
    sk.write(result, stream := io.BytesIO(), "contours", **style)
    features = json.loads(stream.getvalue())["features"]
    return [(each["properties"], shapely.geometry.shape(each["geometry"])) for each in features]


def test_a_cone_has_circles_at_round_levels():
    found = contours(mapped(np.hypot, [-10, -10, 10, 10], 0.25))
    assert [about["level"] for about, _ in found] == [2, 4, 6, 8, 10, 12]
    for about, lines in found[:4]:
        assert lines.is_closed
        assert_allclose(np.hypot(*shapely.get_coordinates(lines).T), about["level"], atol=0.01)


def test_no_line_enters_masked_cells():
    result = mapped(lambda x, y: np.where(abs(y - 5) < 1, np.nan, x), [0, 0, 10, 10], 1)
    ((_, lines),) = contours(result, levels=[3.2])
    assert lines.equals(shapely.MultiLineString([[(3.2, 0.5), (3.2, 3.5)], [(3.2, 6.5), (3.2, 9.5)]]))


@pytest.mark.parametrize(
    ("crs", "bbox", "cell", "level"),
    [("EPSG:32660", [7e5, 1e6, 9e5, 1.2e6], 1e4, 1.1e6), ("EPSG:4326", [175, 0, 185, 10], 1, 4.2)],
)
def test_lines_are_in_wgs84_and_cut_at_the_antimeridian(crs, bbox, cell, level):
    ((_, lines),) = contours(mapped(lambda x, y: y, bbox, cell, crs), levels=[level])
    west, east = sorted(part.bounds for part in lines.geoms)
    assert (west[0], east[2]) == (-180, 180)
    assert max(west[2] - west[0], east[2] - east[0]) < 5
    back = Transformer.from_crs(4326, crs, always_xy=True).transform(*shapely.get_coordinates(lines).T)
    assert_allclose(back[1], level, rtol=1e-6)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_line_around_the_globe_has_no_gap(west):
    ((_, lines),) = contours(
        mapped(lambda x, y: y, [west, -90, west + 360, 90], 30, "EPSG:4326"), levels=[10]
    )
    assert_allclose([shapely.union_all(lines).length, *lines.bounds], [360, -180, 10, 180, 10])


def test_each_level_of_a_third_axis_has_its_own_lines():
    result = mapped(lambda x, y, z: x + z, [0, 0, 0, 10, 10, 2], 1)
    found = contours(result, levels=[5])
    assert [(about["z"], lines.bounds[0]) for about, lines in found] == [(0.5, 4.5), (1.5, 3.5)]
    assert [about["z"] for about, _ in contours(result, levels=[5], sections=["z=1.2"])] == [1.5]


def test_the_column_can_be_chosen_and_an_empty_file_is_told():
    result = mapped(lambda x, y: 0 * x, [0, 0, 10, 10], 1)
    assert {about["column"] for about, _ in contours(result, show=["variance"])} == {"standard_deviation"}
    with pytest.warns(sk.SparsekrigWarning, match="There is no contour"):
        assert contours(result) == []


def test_scattered_targets_are_refused():
    result = sk.condition("1 spherical(9)", [[0, 0], [1, 1]], [1, 2]).predict(
        [[0, 0.37], [2.83, 5], [1, 1.9]]
    )
    with pytest.raises(sk.UnsupportedError, match="need targets on a grid"):
        contours(result)
