"""The warning `extrapolation`: where it applies, where it does not, and that its remedy works."""

import re

import numpy as np
import pytest
import shapely

import sparsekrig as sk
from shared_material import SHARED, needs_shared

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.errors.SparsekrigWarning")

MODEL = "0.01 nugget + 0.1 exponential(30)"
_rng = np.random.default_rng(2)
POINTS = _rng.uniform(0, 100, (150, 2))
SLOPE = POINTS[:, 0] / 20 + _rng.normal(0, 0.2, 150)
WIDE = sk.Grid(cell=10, bbox=[0, 0, 200, 100])


def told(result, code="extrapolation"):
    return [each.message for each in result.warnings if each.code == code]


def remedy(result):
    (message,) = told(result)
    return float(re.search(r"--within ([\d.]+)", message)[1])


@needs_shared
@pytest.mark.parametrize(
    ("model", "transform"),
    [("10857 nugget + 1312691 exponential(4906)", None), ("0.036 nugget + 9.09 exponential(10897)", "log")],
)
def test_the_unsampled_quarter_of_meuse(model, transform):
    folder, options = SHARED / "reference/data", {"value": "zinc", "model": model, "transform": transform}
    whole = sk.krige(folder / "meuse.csv", cell=80, **options)
    clipped = sk.krige(folder / "meuse.csv", cell=80, within=remedy(whole), **options)
    assert (whole.mean > 1700).mean() > max(0.15, 3 * (clipped.mean > 1700).mean())
    assert not clipped.warnings
    assert not told(sk.krige(folder / "meuse.csv", folder / "meuse_grid.csv", **options))


def test_a_trend_is_told_with_its_share_and_the_remedy_removes_those_targets():
    field = sk.condition(MODEL, POINTS, SLOPE, trend="linear")
    whole = field.predict(WIDE, variance=False)
    far = np.linalg.norm(whole.coordinates[:, None] - POINTS, axis=2).min(axis=1) > remedy(whole)
    share = (far & (whole.mean > SLOPE.max())).mean()
    assert float(re.match(r"About (\d+) %", told(whole)[0])[1]) == pytest.approx(100 * share, abs=1.5)
    assert not told(whole, "overshoot")
    assert np.array_equal(np.isnan(field.predict(WIDE, within=remedy(whole)).mean), far)
    assert told(field.simulate(WIDE, seed=1)) == told(whole)
    assert told(field.predict(WIDE, block={"points": 2}))
    assert not told(field.predict(sk.Grid(cell=5)))


def test_a_transform_is_told_though_the_transformed_mean_is_ordinary():
    field = sk.condition("0.1 nugget + 12 spherical(20)", POINTS, np.exp(SLOPE), transform="log")
    result = field.predict(WIDE)
    assert result.transformed.mean[result.coordinates[:, 0] > 120].max() < SLOPE.max()
    assert told(result)
    assert told(field.predict(WIDE, block={"points": 2}, variance=False))


def test_of_several_variables_the_one_at_fault_is_named():
    model = sk.Coregionalisation(variables=["flat", "steep"], terms=[{"model": MODEL, "sills": np.eye(2)}])
    values = {"flat": SLOPE - POINTS[:, 0] / 20, "steep": SLOPE}
    (message,) = told(sk.condition(model, POINTS, values, trend="linear").predict(WIDE))
    assert message.startswith("Variable 'steep'")


def test_on_lon_lat_the_distance_is_in_km():
    field = sk.condition(MODEL, POINTS / 100 + [179.5, 0], SLOPE, trend="linear", crs="EPSG:4326")
    result = field.predict(sk.Grid(cell=0.1, bbox=[179.5, 0, 181.5, 1]))
    assert 10 < remedy(result) < 15
    assert " km from" in told(result)[0]


def test_clipping_ends_it_but_not_overshoot():
    table, options = {"x": POINTS[:, 0], "y": POINTS[:, 1], "v": SLOPE}, {"model": MODEL, "trend": "linear"}
    targets = [[50, 50], [5000, 50]]
    assert told(sk.krige(table, targets, **options))
    for clipping in ({"within": 1e4}, {"mask": shapely.box(0, 0, 1e4, 1e4)}):
        result = sk.krige(table, targets, **options, **clipping)
        assert told(result, "overshoot")
        assert not told(result)
    assert told(sk.krige(table, targets[1:], **options))[0].endswith("Ask for targets nearer to the data.")


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("text", ["0.1 nugget + spherical(20)", "0.02 nugget + exponential(100)"])
def test_ordinary_jobs_are_not_told(rng, dim, text):
    model, grid = sk.parse_model(text), sk.Grid(cell=4 * dim)
    for count in (15, 40, 150):
        points = rng.uniform(0, 100, (count, dim))
        values = np.linalg.cholesky(model.covariance(points[:, None] - points)) @ rng.normal(size=count)
        assert not told(sk.condition(model, points, values).predict(grid))
        assert not told(sk.condition(model, points, np.exp(values), transform="log").predict(grid))


def test_far_targets_that_return_to_the_mean_are_not_told():
    for values, trend in ((SLOPE, "constant"), (SLOPE, {"mean": -3}), (np.full(150, 0.1), "linear")):
        assert not told(sk.condition("spherical(20)", POINTS, values, trend=trend).predict(WIDE))
