"""Efficiency and slope from the dense kriging weights, and swaths from plain means."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracle
import sparsekrig as sk

MODEL, COVARIANCE = "0.2 nugget + 1 spherical(30)", oracle.isotropic(oracle.spherical, 1, 30)
RNG = np.random.default_rng(0)
POINTS, VALUES = RNG.uniform(0, 80, (25, 2)), RNG.lognormal(size=25)
TARGETS = np.array([[10.0, 12], [40, 44], [77, 3], [95, 60]])
BLOCK, NODES = {"size": 8, "points": 2}, np.array([[-2, -2], [2, -2], [-2, 2], [2, 2]])


def from_weights(target, nodes, nugget, degree, neighbours):
    points = POINTS[np.argsort(np.linalg.norm(POINTS - target, axis=1))[:neighbours]]
    among, across = COVARIANCE(points, points) + 0.2 * np.eye(len(points)), COVARIANCE(points, target + nodes)
    terms, at_target = (
        oracle.polynomial(points, degree),
        oracle.polynomial(target + nodes, degree).mean(axis=0),
    )
    system = np.block([[among, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    weights = np.linalg.solve(system, np.append(across.mean(axis=1), at_target))[: len(points)]
    before, shared, spread = (
        COVARIANCE(nodes, nodes).mean() + nugget,
        weights @ across.mean(axis=1),
        weights @ among @ weights,
    )
    return (2 * shared - spread) / before, shared / spread


@pytest.mark.parametrize(
    "engine",
    [
        {"type": "exact"},
        {"type": "iterative", "tolerance": 1e-5},
        {"type": "tiled", "tolerance": 1e-5},
        {"type": "vecchia", "neighbours": 45},
        {"type": "local", "max_points": 8},
    ],
    ids=lambda engine: engine["type"],
)
@pytest.mark.parametrize(
    ("block", "trend", "transform"), [(None, 0, None), (BLOCK, 1, None), (BLOCK, 0, "log")]
)
@pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")
def test_efficiency_and_slope_follow_from_the_weights(engine, block, trend, transform):
    field = sk.condition(
        MODEL, POINTS, VALUES, engine=engine, trend=["constant", "linear"][trend], transform=transform
    )
    result = field.predict(TARGETS, block=block, quality=True, variance=False)
    nodes, nugget = (NODES, 0) if block else (np.zeros((1, 2)), 0.2)
    expected = [from_weights(target, nodes, nugget, trend, engine.get("max_points")) for target in TARGETS]
    columns = result.columns()
    assert_allclose(
        np.transpose([columns["kriging_efficiency"], columns["slope_of_regression"]]), expected, atol=1e-3
    )


def test_simple_kriging_has_a_slope_of_one_and_a_datum_full_efficiency():
    result = sk.condition(MODEL, POINTS, VALUES, trend={"mean": 1}).predict(
        [POINTS[0], [40, 44]], quality=True
    )
    assert result.slope_of_regression.tolist() == [1, 1]
    assert result.kriging_efficiency[0] == pytest.approx(1)


def test_a_model_without_a_sill_has_no_efficiency():
    with pytest.raises(sk.InputError, match="Kriging efficiency"):
        sk.condition({"type": "power", "scale": 1, "exponent": 1}, POINTS, VALUES).predict(
            TARGETS, quality=True
        )


def test_swaths_are_means_in_slices_of_the_targets_box():
    result = sk.condition(MODEL, POINTS, VALUES).predict(sk.Grid(bbox=[0, 0, 80, 60], cell=10), swaths=4)
    along_x, along_y = result.swaths
    assert (along_x.centres.tolist(), len(along_y.centres)) == ([10, 30, 50, 70], 4)
    assert_allclose(along_x.estimate, result.mean.reshape(6, 4, 2).mean(axis=(0, 2)))
    slices = [VALUES[(POINTS[:, 0] // 20 == index) & (POINTS[:, 1] < 60)] for index in range(4)]
    assert_allclose(along_x.sample_mean, [each.mean() for each in slices])
    assert along_x.samples == list(map(len, slices))
    sk.write(result, picture := io.BytesIO(), "png")
    assert picture.getvalue().startswith(b"\x89PNG")


def test_a_cluster_counts_once_in_the_declustered_mean():
    points, values = np.append(np.arange(0.5, 100), np.linspace(20.6, 20.9, 50)), np.repeat([0, 9], [100, 50])
    (swath,) = sk.condition(MODEL, points, values).predict(sk.Grid(bbox=[0, 100], cell=1), swaths=2).swaths
    assert swath.sample_mean[0] == 4.5
    assert swath.declustered_mean[0] < 0.5


@pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")
def test_each_group_has_its_own():
    points, values = np.vstack([POINTS, POINTS[3:]]), np.append(VALUES, VALUES[3:] + 1)
    grouped = sk.condition(MODEL, points, values, by=["a"] * 25 + ["b"] * 22)
    found = grouped.predict(TARGETS, quality=True, swaths=2).groups[1]
    alone = sk.condition(MODEL, points[25:], values[25:]).predict(TARGETS, quality=True, swaths=2)
    assert_allclose(found.slope_of_regression, alone.slope_of_regression)
    assert_allclose(found.swaths[0].estimate, alone.swaths[0].estimate)
