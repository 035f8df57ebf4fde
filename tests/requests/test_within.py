"""`within` gives null outside, and inside what the same job gives without it."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod, Transformer

import sparsekrig as sk
from sparsekrig.requests.datasets.sources import LocalSources
from sparsekrig.requests.prediction import PredictRequest

MODEL = "0.1 nugget + 2 exponential(30)"
_rng = np.random.default_rng(1)
POINTS, VALUES = _rng.normal(50, 15, (40, 2)), _rng.normal(size=40)
TABLE = {"x": POINTS[:, 0], "y": POINTS[:, 1], "v": VALUES}
GRID = sk.Grid(cell=5, bbox=[0, 0, 100, 100])
BOXES = [shapely.box(x, 45, x + 6, 55) for x in (-40, 47, 140, 40)]

pytestmark = pytest.mark.filterwarnings("ignore:About .* of the targets")


def inside(within, targets, points=POINTS):
    if within == "hull":
        return shapely.intersects_xy(shapely.multipoints(points).convex_hull, *targets.T)
    return np.linalg.norm(targets[:, None] - points, axis=2).min(axis=1) <= within


def assert_clipped(clipped, whole, kept):
    assert 0 < kept.sum() < len(kept)
    assert (clipped.grid, clipped.polygons) == (whole.grid, whole.polygons)
    assert_array_equal(clipped.coordinates, whole.coordinates)
    assert clipped.columns().keys() == whole.columns().keys()
    for name, column in whole.columns().items():
        assert_allclose(clipped.columns()[name], np.where(kept, column, np.nan), atol=1e-9, err_msg=name)


@pytest.mark.parametrize("within", ["hull", 8])
@pytest.mark.parametrize(
    ("targets", "options"),
    [
        (GRID, {"quantiles": [0.1], "thresholds": [0]}),
        (sk.Grid(cell=5), {"block": {"points": 2}}),
        (_rng.uniform(0, 100, (50, 2)), {"predict": "observation", "error_variance": np.arange(50.0)}),
        (BOXES, {"spacing": 2}),
    ],
    ids=["grid", "blocks", "points", "polygons"],
)
def test_each_kind_of_target(within, targets, options):
    field = sk.condition(MODEL, POINTS, VALUES)
    whole = field.predict(targets, **options)
    assert_clipped(field.predict(targets, within=within, **options), whole, inside(within, whole.coordinates))


@pytest.mark.parametrize("dim", [1, 3, 4])
def test_other_dimensions(rng, dim):
    corners, targets = np.vstack([np.zeros(dim), np.eye(dim)]), rng.uniform(-0.1, 1.5 / dim, (200, dim))
    field = sk.condition(MODEL, corners, np.arange(dim + 1.0))
    whole, simplex = field.predict(targets), (targets >= 0).all(axis=1) & (targets.sum(axis=1) <= 1)
    assert_clipped(field.predict(targets, within="hull"), whole, simplex)
    assert_clipped(field.predict(targets, within=0.4), whole, inside(0.4, targets, corners))


def test_the_hull_of_a_transect_is_its_segment_and_the_distance_itself_counts():
    field = sk.condition(MODEL, [[0, 0], [0.3, 0.6], [1, 2]], [1, 2, 3])
    targets = [[0.1, 0.2], [1, 2], [1.1, 2.2], [0.5, 1.001], [1.3, 2.4]]
    assert np.isfinite(field.predict(targets, within="hull").mean).tolist() == [1, 1, 0, 0, 0]
    assert np.isfinite(field.predict(targets[-1:], within=0.5).mean).all()
    with pytest.raises(sk.InputError, match=r"outside the data's hull.*on a line"):
        field.predict(sk.Grid(cell=0.5), within="hull")


def test_lon_lat_across_the_antimeridian_and_from_another_crs(rng):
    points = np.array([[177, -3], [-177, -3], [-177, 3], [177, 3.0]])
    field = sk.condition("2 exponential(5000)", points, [1, 2, 3, 4], crs="EPSG:4326")
    lon, lat = np.meshgrid([170, 176.5, 178, 180, 182, -178, -176.5, 0], [-3.5, -2.5, 0, 2.9, 4])
    targets = np.column_stack([lon.ravel(), lat.ravel()])
    sphere = Geod(a=6371e3, b=6371e3)
    km = np.min([sphere.inv(*np.broadcast_arrays(*targets.T, *point))[2] for point in points], axis=0) / 1e3
    projected = np.column_stack(Transformer.from_crs(4326, 3857, always_xy=True).transform(*targets.T))
    box = (np.abs(targets[:, 0] % 360 - 180) < 3) & (np.abs(targets[:, 1]) < 3)
    for within, kept in (("hull", box), (300, km <= 300)):
        assert_clipped(field.predict(targets, within=within), field.predict(targets), kept)
        assert_array_equal(np.isfinite(field.predict(projected, crs=3857, within=within).mean), kept)
    assert np.isfinite(field.predict(sk.Grid(cell=1), within="hull").mean).tolist() == [True] * 36


@pytest.mark.parametrize("within", ["hull", 8])
def test_dates_play_no_part(within):
    days = pd.date_range("2024-01-01", periods=40)
    field = sk.condition(MODEL, pd.DataFrame({"x": TABLE["x"], "y": TABLE["y"], "t": days}), VALUES)
    centres = GRID.layout().centres()
    later = pd.DataFrame({"x": centres[:, 0], "y": centres[:, 1], "t": pd.Timestamp("2024-03-01")})
    assert_clipped(field.predict(later, within=within), field.predict(later), inside(within, centres))


@pytest.mark.filterwarnings("ignore:.*left out")
def test_the_used_rows_of_all_variables_count_and_no_others():
    terms = [{"model": MODEL, "sills": [[1, 0.5], [0.5, 1]]}]
    points = {"a": POINTS[:10], "b": np.vstack([POINTS[10:], [[120, 120]]])}
    values = {"a": VALUES[:10], "b": [*VALUES[10:], np.nan]}
    field = sk.condition(sk.Coregionalisation(variables=["a", "b"], terms=terms), points, values)
    whole = field.predict(sk.Grid(cell=5), covariance=True)
    clipped = field.predict(sk.Grid(cell=5), covariance=True, within="hull")
    assert_clipped(clipped, whole, inside("hull", whole.coordinates))


def test_with_a_mask_and_on_a_raster(tmp_path):
    whole, west = sk.krige(TABLE, GRID, model=MODEL, output=tmp_path / "grid.tif"), shapely.box(0, 0, 50, 100)
    kept = inside("hull", whole.coordinates)
    assert_clipped(sk.krige(TABLE, tmp_path / "grid.tif", model=MODEL, within="hull"), whole, kept)
    both = sk.krige(TABLE, GRID, model=MODEL, within="hull", mask=west, output=tmp_path / "both.tif")
    assert_clipped(both, whole, kept & (whole.coordinates[:, 0] < 50))
    with rasterio.open(tmp_path / "both.tif") as raster:
        assert_array_equal(raster.read(1, masked=True).mask[::-1].ravel(), np.isnan(both.mean))


def test_json_gives_null():
    data = {"coordinates": POINTS.tolist(), "values": VALUES.tolist()}
    body = {"data": data, "model": MODEL, "targets": {"coordinates": [[50, 50], [0, 0]], "within": 20}}
    stored = PredictRequest.model_validate_json(json.dumps(body)).model_dump_json(exclude_unset=True)
    reply = json.loads(PredictRequest.model_validate_json(stored).run(LocalSources()).model_dump_json())
    assert reply["mean"] == [sk.condition(MODEL, POINTS, VALUES).predict([[50, 50]]).mean[0], None]


def test_realisations_and_their_areas_leave_out_what_is_outside():
    result = sk.condition(MODEL, POINTS, VALUES).simulate(GRID, within=8, count=3, seed=1, thresholds=[-99])
    kept = inside(8, result.coordinates)
    assert_array_equal(np.isfinite(result.realisations), [kept] * 3)
    assert result.areas[0].values.tolist() == [25 * kept.sum()] * 3
    with pytest.raises(sk.InputError, match="within"):
        sk.simulate(MODEL, {"grid": GRID, "within": 8})


@pytest.mark.parametrize("within", [0, -1, "convex", True, float("nan")])
def test_other_values_are_refused(within):
    with pytest.raises(sk.InputError, match="within: "):
        sk.krige(TABLE, GRID, model=MODEL, within=within)


def test_bad_targets_are_refused_and_not_clipped(rng):
    field = sk.condition(MODEL, POINTS, VALUES)
    for targets, words in (([[50, 50], [np.nan, 1]], "target 2"), ([[1, 2, 3]], "have 3")):
        with pytest.raises(sk.InputError, match=words):
            field.predict(targets, within="hull")
    with pytest.raises(sk.UnsupportedError, match="4 axes"):
        sk.condition(MODEL, rng.normal(size=(9, 5)), range(9)).predict(np.zeros((1, 5)), within="hull")


@pytest.mark.parametrize(
    ("cell", "bbox", "origin", "shape"),
    [
        (40, [178605, 329714, 181390, 333611], (178600, 329680), (70, 99)),
        (0.1, [0.3, -0.25, 0.7, 0.1 + 0.2], (0.3, -0.3), (4, 6)),
        ([100, 2.5], [-100, 0, 1, 5], (-100, 0), (2, 2)),
    ],
)
def test_a_snapped_grid_has_round_edges_and_covers_its_box(cell, bbox, origin, shape):
    corners = {"x": bbox[::2], "y": bbox[1::2], "v": [1, 2]}
    for box in (bbox, None):
        grid = sk.krige(corners, cell=cell, bbox=box, snap=True, model="exponential(1e3)").grid
        assert (grid.origin, grid.shape) == (origin, shape)
