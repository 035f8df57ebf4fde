"""Means over blocks and polygons, against dense kriging of their nodes."""

import json

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import oracle
import sparsekrig as sk
from reference_cases import assert_matches, case_arguments, case_targets, load_case
from shared_material import SHARED, needs_shared
from sparsekrig.geometry.polygon_nodes import discretise
from sparsekrig.geometry.polygons import to_shapes

MODEL = sk.Nugget(sill=0.3) + sk.Spherical(sill=2, range=4)
SMOOTH = oracle.isotropic(oracle.spherical, 2, 4)


@pytest.fixture
def data(rng):
    return rng.uniform(0, 10, (80, 2)), rng.normal(5, 1, 80)


def sub_cells(centre, size, points):
    axes = [c + s * ((np.arange(n) + 0.5) / n - 0.5) for c, s, n in zip(centre, size, points, strict=True)]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(centre))


def averaged(covariance, points, values, nodes, weights=None, degree=0):
    """The nugget is noise to an average."""
    weights = np.full(len(nodes), 1 / len(nodes)) if weights is None else weights / weights.sum()
    mean, errors = oracle.krige(covariance, points, values, nodes, degree=degree, error=0.3, joint=True)
    return weights @ mean, weights @ errors @ weights


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


@pytest.mark.parametrize(("size", "counts"), [((1, 0.5), (4, 3)), ((9, 7), (5, 5)), ((2, 0), (3, 1))])
@pytest.mark.parametrize("compact", [True, False])
def test_blocks_match_dense_kriging_of_their_nodes(data, size, counts, compact):
    points, values = data
    model, smooth = MODEL, SMOOTH
    if not compact:
        model, smooth = (
            sk.Nugget(sill=0.3) + sk.Exponential(sill=2),
            oracle.isotropic(oracle.exponential, 2, 1),
        )
    targets = points[:15]  # so that an odd count of nodes puts one on a datum
    field = sk.condition(model, points, values, trend="quadratic")
    result = field.predict(targets, block={"size": size, "points": counts})
    expected = [averaged(smooth, points, values, sub_cells(at, size, counts), degree=2) for at in targets]
    assert_allclose(np.column_stack([result.mean, result.variance]), expected, rtol=1e-9)
    assert result.report.support == "block"


def test_a_block_takes_its_size_from_the_grid_and_the_cells_add_up(data):
    field = sk.condition(MODEL, *data)
    cells = field.predict(sk.Grid(bbox=[0, 0, 10, 10], cell=2.5), block={"points": 2})
    whole = field.predict([[5, 5]], block={"size": 10, "points": 8})
    assert_allclose(cells.mean.mean(), whole.mean, rtol=1e-12)
    assert whole.variance < cells.variance.min()


def test_a_nugget_in_space_alone_averages_out_of_a_block_at_one_time(rng):
    points, values = rng.uniform(0, 5, (30, 2)), rng.normal(size=30)
    lasting = sk.Nugget(axes=[0]) * sk.Exponential(axes=[1])
    block = {"size": [1, 0]}
    result = sk.condition(sk.Spherical(range=3) + lasting, points, values).predict([[2, 2]], block=block)
    noisy = sk.condition(sk.Spherical(range=3), points, values, error_variance=1).predict(
        [[2, 2]], block=block
    )
    assert_allclose([result.mean, result.variance], [noisy.mean, noisy.variance], rtol=1e-10)


@pytest.mark.parametrize("nodes", [8, 20, 40])
def test_a_rectangle_is_the_block_with_the_same_nodes(data, nodes):
    field = sk.condition(MODEL, *data, trend="linear")
    result = field.predict(
        {"polygons": [polygon(box(2, 3, 6, 7)), polygon(box(0, 0, 4, 4))], "spacing": 4 / nodes}
    )
    block = field.predict([[4, 5], [2, 2]], block={"size": 4, "points": nodes})
    assert_allclose([result.mean, result.variance], [block.mean, block.variance], rtol=1e-9)
    assert_allclose(result.coordinates, [[4, 5], [2, 2]])


@pytest.mark.parametrize("compact", [True, False])
def test_polygons_with_holes_and_parts_match_a_fine_raster(data, compact):
    model, smooth = MODEL, SMOOTH
    if not compact:
        model, smooth = (
            sk.Nugget(sill=0.3) + sk.Exponential(sill=2),
            oracle.isotropic(oracle.exponential, 2, 1),
        )
    parts = [[box(1, 1, 5, 5), box(2, 2, 3, 4)], [box(7, 7, 9, 8)]]
    shapes = [polygon([[0, 0], [6, 0], [0, 6], [0, 0]]), {"type": "MultiPolygon", "coordinates": parts}]
    features = [{"type": "Feature", "geometry": shape, "properties": {}} for shape in shapes]
    result = sk.condition(model, *data).predict({"type": "FeatureCollection", "features": features})

    nodes = sub_cells((5, 5), (10, 10), (80, 80))
    x, y = nodes.T

    def inside(west, south, east, north):
        return (west < x) & (x < east) & (south < y) & (y < north)

    for index, weights in enumerate(
        [
            (x + y < 5.99) + 0.5 * np.isclose(x + y, 6),
            1.0 * inside(1, 1, 5, 5) - inside(2, 2, 3, 4) + inside(7, 7, 9, 8),
        ]
    ):
        mean, variance = averaged(smooth, *data, nodes[weights > 0], weights[weights > 0])
        assert_allclose(result.mean[index], mean, atol=3e-3)
        assert_allclose(result.variance[index], variance, rtol=0.015)


def test_nodes_keep_the_area_and_centroid_of_any_polygon(rng):
    angles = np.sort(rng.uniform(0, 2 * np.pi, 60))
    star = rng.uniform(0.2, 3, (60, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    for ring in (star, np.array([[0, 0], [50, 50], [50, 50.001]])):
        following = np.roll(ring, -1, axis=0)
        cross = ring[:, 0] * following[:, 1] - following[:, 0] * ring[:, 1]
        nodes, areas, counts = discretise(to_shapes([polygon(ring.tolist())]), np.array([[0.2, 0.3]]))
        assert counts.tolist() == [len(nodes)]
        assert_allclose(areas.sum(), cross.sum() / 2, rtol=1e-8)
        assert_allclose(areas @ nodes, cross @ (ring + following) / 6, rtol=1e-7)


def test_blocks_and_polygons_on_the_sphere_weigh_true_area(rng):
    def chords(lon_lat):
        lon, lat = np.radians(lon_lat).T
        return 6371 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    points, values = rng.uniform([170, 60], [190, 80], (50, 2)), rng.normal(size=50)
    field = sk.condition(sk.Nugget(sill=0.3) + sk.Spherical(range=2000), points, values, crs="EPSG:4326")
    nodes = sub_cells((180, 70), (8, 8), (4, 4))
    smooth = oracle.isotropic(oracle.spherical, 1, 2000)
    expected = averaged(smooth, chords(points), values, chords(nodes), np.cos(np.radians(nodes[:, 1])))
    block = field.predict([[180, 70], [-180, 70]], block={"size": 8})
    with pytest.warns(sk.SparsekrigWarning, match="too far apart for the data"):
        area = field.predict({"polygons": [polygon(box(176, 66, 184, 74))], "spacing": 2})
    assert_allclose([*block.mean, *area.mean], expected[0], rtol=1e-9)
    assert_allclose([*block.variance, *area.variance], expected[1], rtol=1e-9)
    with pytest.warns(sk.SparsekrigWarning, match="more than 180 degrees"):
        field.predict(polygon(box(176, 69, -176, 70)))
    with pytest.raises(sk.InputError, match="past a pole"):
        field.predict([[0, 89]], block={"size": 4})


def test_coarse_nodes_are_announced(data):
    with pytest.warns(sk.SparsekrigWarning, match="overstates the variance"):
        sk.condition(MODEL, *data).predict({"polygons": [polygon(box(0, 0, 9, 9))], "spacing": 3})


@pytest.mark.parametrize(
    ("targets", "error", "words"),
    [
        ({"coordinates": [[1, 1]], "block": {}}, sk.InputError, "no size"),
        ({"coordinates": [[1, 1]], "block": {"size": [1, 1, 1]}}, sk.InputError, "not for 2 axes"),
        ({"coordinates": [[1, 1]], "block": {"size": 1, "points": 999}}, sk.TooLargeError, "limit"),
        (polygon([[0, 0], [2, 2], [1, 1], [0, 0]]), sk.InputError, "area of polygon 1 is 0"),
        (polygon([[0, 0], [1, 1]]), sk.InputError, "Polygon 1"),
        (polygon([[0, 0], [1, None], [1, 0]]), sk.InputError, "Polygon 1"),
        (polygon(), sk.InputError, "Polygon 1"),
        ({"type": "Point", "coordinates": [1, 1]}, sk.InputError, "Polygon 1"),
        ({"polygons": []}, sk.InputError, "no targets"),
        ({"polygons": [polygon(box(0, 0, 9, 9))], "spacing": 1e-6}, sk.TooLargeError, "spacing"),
    ],
)
def test_bad_blocks_and_polygons_are_refused(data, targets, error, words):
    with pytest.raises(error, match=words):
        sk.condition(MODEL, *data).predict(targets)


def test_block_variance_has_the_closed_form_and_is_the_limit_of_nodes():
    model = sk.Nugget() + sk.Exponential()
    assert_allclose(sk.block_variance(model, 7), 2 * (7 - 1 + np.exp(-7)) / 49, rtol=1e-12)
    oblique = sk.Wendland(k=1, nu=3, range=2, anisotropy={"azimuth": 30, "ratios": [0.5]})
    nodes = sub_cells((0, 0), (3, 1), (48, 16))
    expected = oblique.covariance(nodes[:, None] - nodes).mean()
    assert_allclose(sk.block_variance(oblique, [3, 1]), expected, rtol=2e-3)
    side = np.sqrt(np.pi) * 0.8427007929497149 + np.exp(-1) - 1  # erf(1)
    assert_allclose(sk.block_variance(sk.Gaussian(), [1, 0]), side, rtol=1e-12)


@needs_shared
def test_block_variances_match_the_specification():
    cases = json.loads((SHARED / "models" / "properties.json").read_text())
    cases = [case for case in cases if case["quantity"] == "block_variance"]
    found = [sk.block_variance(case["model"], case["block"]) for case in cases]
    assert cases
    assert_allclose(found, [case["value"] for case in cases], rtol=1e-9)


@needs_shared
def test_block_kriging_matches_gstat(exact_engine):
    case = load_case(10)
    field = sk.condition(**case_arguments(case), engine=exact_engine)
    result = field.predict(case_targets(case)[0], block={"size": case["block"]["size"]})
    assert_matches(case, result.mean, case["expected"]["prediction"])
    assert_matches(case, result.variance, case["expected"]["variance"])


def test_a_list_of_geometries_gives_the_mean_over_each():
    field = sk.condition(sk.Spherical(range=6), [[1, 1], [4, 2], [2, 6]], [2.0, 3.5, 1.0])
    boxes = [shapely.box(0, 0, 2, 2), shapely.box(3, 1, 5, 4)]
    each = [field.predict(box).mean[0] for box in boxes]
    assert_allclose(field.predict(boxes).mean, each)
    assert_allclose(field.predict([box.__geo_interface__ for box in boxes]).mean, each)
