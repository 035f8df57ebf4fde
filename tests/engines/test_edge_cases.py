"""Data on targets, measurement errors and degenerate jobs on every engine, at settings that make it exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracle
import sparsekrig as sk

COUNT = 150
ENGINES = {
    "exact": {"type": "exact"},
    "tiled": {"type": "tiled", "tile_size": 40, "tolerance": 1e-10},
    "iterative": {"type": "iterative", "tolerance": 1e-6},
    "vecchia": {"type": "vecchia", "neighbours": COUNT + 40},
    "local": {"type": "local", "max_points": COUNT},
}
MODEL = sk.Spherical(sill=2, range=0.7) + sk.Nugget(sill=0.3)
COVARIANCE = oracle.isotropic(oracle.spherical, 2, 0.7)

pytestmark = pytest.mark.filterwarnings("ignore:.*no datum within")


@pytest.fixture(params=ENGINES)
def engine(request):
    return ENGINES[request.param]


@pytest.fixture
def data(rng):
    points = rng.uniform(0, [30, 0.5], (COUNT, 2))
    return points, rng.normal(size=COUNT), rng.choice([0, 0.2], COUNT)


@pytest.mark.parametrize("degree", [-1, 0, 1])
def test_mean_and_variance(engine, data, degree, rng):
    points, values, error = data
    targets = np.vstack([rng.uniform(0, [30, 0.5], (30, 2)), points[:4], [[40, 0]]])
    trend = [{"mean": 0}, "constant", "linear"][degree + 1]
    result = sk.condition(MODEL, points, values, trend=trend, error_variance=error, engine=engine).predict(
        targets
    )
    mean, variance = oracle.krige(COVARIANCE, points, values, targets, degree=degree, nugget=0.3, error=error)
    assert_allclose(result.mean, mean, atol=1e-8)
    assert_allclose(result.variance, variance, atol=1e-8)
    assert (result.report.engine, result.report.exact) == (engine["type"], engine["type"] == "exact")


def test_leave_one_out(engine, data):
    points, values, _ = data
    result = sk.condition(MODEL, points, values, engine=engine).cross_validate()
    for row in (0, 77, 149):
        others = np.arange(COUNT) != row
        mean, variance = oracle.krige(COVARIANCE, points[others], values[others], points[[row]], nugget=0.3)
        assert_allclose([result.mean[row], result.variance[row]], [*mean, *variance], atol=1e-8)


def test_one_datum(engine):
    result = sk.condition(sk.Spherical(sill=2, range=6), [[4, 2]], [3.5], engine=engine).predict([[5, 3]])
    assert_allclose([*result.mean, *result.variance], [3.5, 1.388024422329])


def test_a_singular_system_is_refused(engine, rng):
    smooth = sk.Wendland(k=3, nu=5, range=500)
    with pytest.raises(sk.IllConditionedError):
        sk.condition(smooth, rng.uniform(size=(COUNT, 2)), rng.normal(size=COUNT), engine=engine).predict(
            [[0.5, 0.5]]
        )
