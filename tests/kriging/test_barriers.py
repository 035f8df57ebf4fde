"""Barriers through the Python interface. `engines/test_contract.py` holds a closed wall on every engine."""

import json
from functools import cache

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from pyproj import Transformer

import sparsekrig as sk
from sparsekrig.geometry import barriers
from sparsekrig.geometry.sites import Sites

MODEL = sk.Nugget(sill=0.01) + sk.Spherical(sill=1, range=600)
PENINSULA = shapely.box(975, 0, 1025, 1500)
WALL = shapely.LineString([(1000, 0), (1000, 2000)])
ISLAND = shapely.box(300, 300, 700, 700)
SHARED = barriers.Barriers.model_validate(PENINSULA)  # which is then traced once for equal data


def in_water(count, seed=0, land=PENINSULA | ISLAND):
    points = np.random.default_rng(seed).uniform(0, 2000, (count, 2))
    return points[~shapely.intersects_xy(land, *points.T)]


POINTS, TARGETS = in_water(200), in_water(40, 1)
VALUES = np.sin(POINTS[:, 1] / 200) + np.sign(POINTS[:, 0] - 1000)
TABLE = {"x": POINTS[:, 0], "y": POINTS[:, 1], "v": VALUES}


def spherical(one, other):
    t = np.minimum(np.linalg.norm(one[:, None] - other, axis=2) / 600, 1)
    return 1 - 1.5 * t + 0.5 * t**3


def factor_of(field):
    factor = field._posterior.formulation.bound.kernel.barriers
    return lambda one, other: factor.dense(Sites(np.array(one, float)), Sites(np.array(other, float)))


@cache
def peninsula(engine="exact"):
    return sk.condition(MODEL, POINTS, VALUES, barriers=SHARED, trend={"mean": 0}, engine=engine)


def each_side(model, points, values, targets, limit=1000, **options):
    mean = np.empty(len(targets))
    for side in (False, True):
        rows, own = (points[:, 0] < limit) == side, (targets[:, 0] < limit) == side
        mean[own] = sk.condition(model, points[rows], values[rows], **options).predict(targets[own]).mean
    return mean


def test_a_peninsula_separates_its_shores_and_leaves_open_water_alone():
    factor, y = factor_of(peninsula()), np.linspace(0, 1200, 25)
    west, east = (np.column_stack([np.full(25, x), y]) for x in (975, 1025))
    assert np.abs(factor(west, east).diagonal()).max() < 0.02
    places = in_water(500, 2)
    assert_allclose(factor(places, places).diagonal(), 1, rtol=1e-14)
    assert np.linalg.eigvalsh(factor(places, places) * spherical(places, places)).min() > 0
    to_tip = np.linalg.norm(places - [1000, 1500], axis=1)
    share = np.linalg.norm(places[:, None] - places, axis=2) / np.minimum.outer(to_tip, to_tip)
    visible = np.equal.outer(places[:, 0] < 1000, places[:, 0] < 1000) & (share < 1)
    assert ((1 - factor(places, places)) <= 0.07 * share**2 + 1e-12)[visible].all()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", "tiled", "iterative", "vecchia"])
def test_engines_agree_with_the_dense_solution_around_a_free_end(engine):
    factor, result = factor_of(peninsula()), peninsula(engine).predict(TARGETS)
    among = factor(POINTS, POINTS) * spherical(POINTS, POINTS) + 0.01 * np.eye(len(POINTS))
    weights = np.linalg.solve(among, across := factor(POINTS, TARGETS) * spherical(POINTS, TARGETS))
    variance, slack = 1.01 - (weights * across).sum(axis=0), {"exact": 1e-9, "vecchia": 0.3}.get(engine, 0.03)
    assert (np.abs(result.mean - VALUES @ weights) <= slack * np.sqrt(variance)).all()
    assert_allclose(result.variance, variance, rtol=slack)


@pytest.mark.slow
def test_realisations_have_the_covariance_with_and_without_data():
    places = np.array([[970, 700], [1030, 700], [900, 700], [950, 1550], [1050, 1550]], float)
    drawn, kriged = peninsula().simulate(places, count=3000, seed=1), peninsula().predict(places)
    assert_allclose(drawn.realisations.var(axis=0), kriged.variance, rtol=0.1)
    grid = sk.Grid(cell=100, bbox=[0, 0, 2000, 2000])
    free = sk.simulate(MODEL, grid, barriers=[WALL, ISLAND], count=1000, seed=1).realisations
    free = free.reshape(-1, 20, 20)
    assert np.isnan(free[0]).sum() == 16
    assert abs(np.mean(free[:, :, 9] * free[:, :, 10])) < 0.05
    assert np.mean(free[:, :, 10] * free[:, :, 11]) == pytest.approx(0.752, abs=0.07)


@pytest.mark.parametrize("engine", ["exact", {"type": "vecchia", "neighbours": 30}])
@pytest.mark.parametrize("count", [150, pytest.param(560, marks=pytest.mark.slow)])
def test_a_fit_maximises_the_likelihood_behind_the_wall(engine, count):
    points = in_water(count)
    same = np.equal.outer(points[:, 0] < 1000, points[:, 0] < 1000)
    distances = np.linalg.norm(points[:, None] - points, axis=2)

    def matrix(length):
        return same * np.exp(-distances / length)

    def cost(sill, length):
        return np.linalg.slogdet(own := sill * matrix(length))[1] + values @ np.linalg.solve(own, values)

    values = np.linalg.cholesky(matrix(400)) @ np.random.default_rng(3).normal(size=len(points))
    start = sk.Exponential(range=100)
    found = sk.fit(points, values, start, barriers=WALL, trend={"mean": 0}, engine=engine).model
    steps = [(0.9, 1), (1.1, 1), (1, 0.9), (1, 1.1), (1.3, 1.3), (0.75, 0.75)]
    assert all(cost(found.sill * a, found.range * b) > cost(found.sill, found.range) for a, b in steps)


@pytest.mark.parametrize("metric", ["chordal", "local_plane(180, 60)"])
def test_lon_lat_across_the_antimeridian(metric):
    points, targets = (each / 2000 + [179.5, 60] for each in (POINTS, TARGETS))
    model = sk.Exponential(range=30)
    options = {"crs": "EPSG:4326", "metric": metric, "trend": {"mean": 0}}
    wall = {"type": "LineString", "coordinates": [[-180, 60], [-180, 61]]}
    found = sk.condition(model, points, VALUES, barriers=wall, **options).predict(targets).mean
    assert_allclose(found, each_side(model, points, VALUES, targets, 180, **options), atol=1e-9)


def test_a_barrier_is_upright_in_three_dimensions():
    points, targets = (np.column_stack([each, each[::-1, 0] / 9]) for each in (POINTS, TARGETS))
    found = sk.condition(MODEL, points, VALUES, barriers=WALL, trend={"mean": 0}).predict(targets).mean
    assert_allclose(found, each_side(MODEL, points, VALUES, targets, trend={"mean": 0}), atol=1e-9)


def test_groups_and_classes_keep_to_their_side():
    table = TABLE | {"w": -VALUES, "side": np.where(POINTS[:, 0] < 1000, "west", "east")}
    options = {"model": MODEL, "barriers": WALL, "trend": {"mean": 0}}
    groups = sk.krige(table, TARGETS, each=["v", "w"], **options).groups
    assert_allclose(groups[1].mean, -each_side(MODEL, POINTS, VALUES, TARGETS, trend={"mean": 0}), atol=1e-9)
    shores = [[x, y] for x in (999, 1001) for y in (500, 1000, 1500)]
    classes = sk.krige(table, shores, value="side", model="1 spherical(3000)", barriers=WALL).categories
    assert (classes.probability.max(axis=0) > 0.95).all()


def test_land_is_null_on_a_grid_and_no_part_of_a_block():
    result = peninsula().predict(sk.Grid(cell=40, bbox=[0, 0, 2000, 2000]))
    assert np.array_equal(np.isnan(result.mean), shapely.contains_xy(PENINSULA, *result.coordinates.T))
    assert len(result.outlines) == 1
    block = peninsula().predict([[960, 700]], block={"size": [80, 80], "points": 2})
    assert_allclose(block.mean, peninsula().predict([[940, 680], [940, 720]]).mean.mean())


@pytest.mark.parametrize("suffix", ["geojson", "shp", "gpkg", "csv", "degrees"])
def test_files_of_lines_in_any_crs(suffix, tmp_path):
    from pyogrio.raw import write

    origin, path = np.array([500_000, 5_000_000]), tmp_path / f"faults.{suffix}"
    to_degrees = Transformer.from_crs(32632, 4326, always_xy=True).transform
    wall = shapely.transform(WALL, lambda xy: xy + origin)
    in_degrees = shapely.transform(wall, to_degrees, interleaved=False)
    if suffix == "csv":
        path.write_text(f'name,WKT\nwall,"{wall.wkt}"\n')
    elif suffix == "degrees":
        (path := tmp_path / "faults.json").write_text(json.dumps(in_degrees.__geo_interface__))
    else:
        write(path, np.array([in_degrees.wkb], object), [], [], geometry_type="LineString", crs="EPSG:4326")
    table = TABLE | dict(zip("xy", (POINTS + origin).T, strict=True))
    options = {"model": MODEL, "crs": "EPSG:32632", "trend": {"mean": 0}, "barriers": path}
    with pytest.warns(match="in degrees") if suffix == "degrees" else np.errstate():
        found = sk.krige(table, TARGETS + origin, **options).mean
    assert_allclose(found, each_side(MODEL, POINTS, VALUES, TARGETS, trend={"mean": 0}), atol=1e-7)


def test_cells_that_are_cut_off_are_null_and_told():
    with pytest.warns(sk.SparsekrigWarning, match="cut off 16 cells"):
        result = sk.krige(TABLE, cell=100, bbox=[0, 0, 2000, 2000], model=MODEL, barriers=ISLAND.exterior)
    assert np.isnan(result.mean).sum() == 16


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"barriers": ISLAND.exterior, "at": [[500, 500]]}, "cut off target 1"),
        ({"barriers": ISLAND, "at": [[0, 0], [500, 500]]}, "covers target 2"),
        ({"barriers": shapely.box(-9, -9, 2009, 2009)}, "inside a barrier polygon.*outline the water"),
        ({"barriers": shapely.box(1e6, 0, 2e6, 1)}, "nowhere near the data"),
        ({"barriers": shapely.Point(1, 1)}, "neither a line nor a polygon"),
        ({"barriers": {"type": "LineString", "coordinates": [[1, 1]]}}, "two or more"),
        ({"barriers": []}, "no line or polygon"),
        ({"barriers": [WALL] * (barriers.MOST_BARRIERS + 1)}, "limit is 10,000"),
        ({"model": {"type": "power", "scale": 1, "exponent": 1}}, "with a sill"),
        ({"model": sk.Spartan(eta1=2, range=300, dim=2), "engine": "lattice"}, "cannot take barriers"),
        ({"model": sk.Gaussian(range=100), "gradient": True}, "not available with barriers"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(sk.SparsekrigError, match=f"(?s){message}"):
        sk.krige(TABLE, **{"at": TARGETS, "model": MODEL, "barriers": WALL} | changes)


def test_barriers_below_the_resolution_are_told():
    with pytest.warns(sk.SparsekrigWarning, match="1 of the barriers .* hardly separate"):
        sk.condition(MODEL, POINTS, VALUES, barriers=shapely.LineString([(10, 900), (30, 900)]))


@pytest.mark.slow
def test_a_coast_of_100_000_vertices_with_a_narrow_channel():
    y = np.linspace(0, 2000, 100_000)
    shore = np.column_stack([1000 + 10 * np.sin(y / 3), y])
    land = shapely.Polygon([*shore, (1024, 2000), (1024, 0)])
    points = POINTS[(kept := ~shapely.intersects_xy(land, *POINTS.T))]
    across = [[970, 1000]], [[1030, 1000]]
    assert factor_of(sk.condition(MODEL, points, VALUES[kept], barriers=land))(*across) == 0
    opened = land - shapely.box(900, 999.5, 1100, 1000.5)
    assert factor_of(sk.condition(MODEL, points, VALUES[kept], barriers=opened))(*across) > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("model", ["0.01 nugget + 25 spherical(2000)", "auto"])
def test_beside_a_peninsula_the_map_is_nearly_as_good_as_elsewhere(model):
    def truth(points):
        x, y = (points - [1000, 1500]).T
        return np.sin(x / 170) * np.cos(y / 230) + 5 * np.tanh(x / (5 + np.maximum(y + 50, 0)))

    points, targets = in_water(480, 5, PENINSULA), in_water(4000, 6, PENINSULA)
    table = {"x": points[:, 0], "y": points[:, 1], "v": truth(points)}
    table["v"] += np.random.default_rng(7).normal(0, 0.1, len(points))
    beside = (np.abs(targets[:, 0] - 1000) < 125) & (targets[:, 1] < 1500)
    result = sk.krige(table, targets, model=model, barriers=SHARED)
    errors = result.mean - truth(targets)
    near, elsewhere = (np.sqrt(np.mean(errors[at] ** 2)) for at in (beside, ~beside))
    coverage = np.mean((np.abs(errors) < 1.96 * np.sqrt(result.variance))[beside])
    assert near < 2 * elsewhere
    assert coverage > 0.9
