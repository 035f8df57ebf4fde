"""What a map shows, read back from its figure."""

import io

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose
from pyproj import Transformer

import sparsekrig as sk
from sparsekrig.kriging.presentation import Samples
from sparsekrig.plots.figure import picture_of
from sparsekrig.problem.inputs import Data

POINTS = np.random.default_rng(3).uniform(0, 100, (80, 2))
TABLE = {"x": POINTS[:, 0], "y": POINTS[:, 1], "zinc": np.exp(POINTS[:, 0] / 15)}
MODEL = "1 exponential(40)"


def first_panel(at=None, **options):
    grid = {"cell": 5, "bbox": [0, 0, 200, 100]} if at is None else {}
    return picture_of(sk.krige(TABLE, at, model=MODEL, transform="log", **grid, **options)).axes[0]


pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")


def test_samples_are_marked_and_what_is_far_from_them_is_hatched():
    axes = first_panel()
    assert_allclose(axes.collections[0].get_offsets(), POINTS)
    (hatched,), key = axes.patches, axes.figure.legends[0].get_texts()[0].get_text()
    reach, probes = float(key.split()[2]), np.random.default_rng(0).uniform(1, [199, 99], (300, 2))
    distance = np.linalg.norm(probes[:, None] - POINTS, axis=2).min(axis=1)
    clear = abs(distance - reach) > 1
    assert hatched.get_hatch()
    assert (hatched.get_path().contains_points(probes) == (distance > reach))[clear].all()
    bare = first_panel(style={"samples": False, "extrapolation": "none"})
    assert not [*bare.patches, *bare.collections]


def test_masked_cells_are_not_hatched():
    assert not first_panel(within=10).patches


def test_samples_and_outlines_are_drawn_in_the_crs_of_the_targets():
    to_degrees = Transformer.from_crs(32631, 4326, always_xy=True).transform
    degrees = np.column_stack(to_degrees(*(POINTS + 5e5).T))
    corners = np.array([[10, 10], [90, 10], [50, 90], [10, 10]]) + 5e5
    outline = {"type": "Polygon", "coordinates": [np.column_stack(to_degrees(*corners.T)).tolist()]}
    table = {"lon": degrees[:, 0], "lat": degrees[:, 1], "zinc": TABLE["zinc"]}
    at = {"grid": {"cell": 10, "bbox": [5e5, 5e5, 5e5 + 100, 5e5 + 100]}, "crs": "EPSG:32631"}
    result = sk.krige(table, at, model="1 exponential(0.04)", crs=4326, style={"outline": outline})
    lines, samples = picture_of(result).axes[0].collections
    assert_allclose(samples.get_offsets(), POINTS + 5e5, atol=1e-3, rtol=0)
    assert_allclose(lines.get_segments()[0], corners, atol=1e-3, rtol=0)


def test_colours_and_contours_follow_the_style():
    assert isinstance(first_panel(style={"colours": "log"}).images[0].norm, LogNorm)
    image = first_panel(style={"colours": "classes", "levels": [10, 100]}).images[0]
    colours = [tuple(each) for each in image.to_rgba(np.array([2, 9.9, 10.1, 99, 101, 500]))]
    assert (colours[::2] == colours[1::2], len(set(colours))) == (True, 3)
    axes = first_panel(style={"levels": [0.5], "show": ["exceedance_50"]}, thresholds=[50])
    (lines,) = (each for each in axes.collections if isinstance(each, ContourSet))
    assert (axes.get_title(), list(lines.levels)) == ("zinc: probability above 50", [0.5])


def test_sections_cut_the_grid_where_they_say(rng):
    field = sk.condition(MODEL, rng.uniform(0, 6, (9, 3)), rng.normal(size=9))
    result = field.predict(sk.Grid(cell=1, bbox=[0, 0, 0, 6, 5, 4]), variance=False)
    cube = result.mean.reshape(4, 5, 6)
    for sections, expected in (
        ((), {"z = 2.5": cube[2], "y = 2.5": cube[:, 2], "x = 3.5": cube[:, :, 3]}),
        (("X=0.2", "z = 4"), {"x = 0.5": cube[:, :, 0], "z = 3.5": cube[3]}),
    ):
        styled = result.model_copy(update={"style": result.style.model_copy(update={"sections": sections})})
        for axes, (place, image) in zip(picture_of(styled).axes, expected.items(), strict=True):
            assert axes.get_title() == f"mean\nat {place}"
            assert_allclose(axes.images[0].get_array(), image)


@pytest.mark.filterwarnings("always")
def test_a_style_that_cannot_be_met_is_told_and_costs_no_picture():
    result = sk.condition(MODEL, POINTS, POINTS[:, 0] - 50).predict([[1, 2], [90, 7.3]], variance=False)
    far = {"type": "Polygon", "coordinates": [[[9e3, 0], [9e3, 1], [8e3, 1], [9e3, 0]]]}
    style = {"show": ["median"], "sections": ["z=1"], "contours": True, "colours": "log", "outline": far}
    with pytest.warns(sk.SparsekrigWarning) as told:
        sk.write(result, stream := io.BytesIO(), "png", **style)
    assert [each.message.code for each in told] == ["style-not-met"] * 5
    assert stream.getvalue().startswith(b"\x89PNG")


def test_thinned_samples_keep_a_lone_place(rng):
    points = np.vstack([rng.uniform(0, 1, (5000, 2)), [[9, 9]]])
    thinned = Samples.of(Data(coordinates=points, values=np.ones(5001)), None).thinned(100)
    assert (thinned.whole, thinned.rows, thinned.data.rows <= 100) == (False, 5001, True)
    assert [9, 9] in thinned.located()[0].tolist()
