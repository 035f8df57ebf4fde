import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import oracle
import sparsekrig as sk
from reference_cases import assert_matches, case_arguments, case_targets, load_case
from shared_material import needs_shared

MODEL = sk.Nugget(sill=0.1) + sk.Exponential(sill=2, range=0.3)
COVARIANCE = oracle.isotropic(oracle.exponential, 2, 0.3)


def local(**options):
    return {"type": "local", **options}


def codes(result):
    return [notice.code for notice in result.warnings]


@needs_shared
def test_gstat_neighbourhood():
    case = load_case(13)
    field = sk.condition(**case_arguments(case), engine=local(**case["neighbourhood"]))
    with pytest.warns(sk.SparsekrigWarning, match="no neighbour"):
        result = field.predict(case_targets(case)[0])
    assert_matches(case, result.mean, case["expected"]["prediction"])
    assert_matches(case, result.variance, case["expected"]["variance"])
    assert (result.report.engine, result.report.exact) == ("local", False)
    assert result.model_dump(mode="json")["mean"][-1] is None


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("trend", "degree"), [({"mean": 0}, -1), ("constant", 0), ("quadratic", 2)])
@pytest.mark.parametrize(
    "limits", [{"max_points": 14}, {"max_distance": 0.5}, {"max_points": 25, "max_distance": 0.5}]
)
def test_each_target_is_kriged_from_its_neighbours_alone(rng, dim, trend, degree, limits):
    points, values, error = rng.uniform(size=(150, dim)), rng.normal(size=150), rng.uniform(0, 0.2, 150)
    targets = np.vstack(
        [rng.uniform(0.2, 0.8, size=(35, dim)), points[cdist(points, [[0.5] * dim]).argmin()]]
    )
    field = sk.condition(MODEL, points, values, trend=trend, error_variance=error, engine=local(**limits))
    result = field.predict(targets)
    for target, distances, *ours in zip(
        targets, cdist(targets, points), result.mean, result.variance, strict=True
    ):
        near = np.argsort(distances)[: limits.get("max_points")]
        near = near[distances[near] <= limits.get("max_distance", np.inf)]
        theirs = oracle.krige(
            COVARIANCE,
            points[near] - target,
            values[near],
            np.zeros((1, dim)),
            degree=degree,
            nugget=0.1,
            error=error[near],
        )
        assert_allclose(ours, np.ravel(theirs), atol=1e-9)


def test_a_quadratic_trend_keeps_its_digits_in_a_tiny_neighbourhood(rng):
    near = rng.uniform(size=(30, 2))
    points = np.vstack([near, rng.uniform(50, 2000, size=(50, 2))]) + 5e6
    values = rng.normal(size=80)
    field = sk.condition(MODEL, points, values, trend="quadratic", engine=local(max_points=30))
    result = field.predict([[5e6 + 0.5, 5e6 + 0.5]])
    theirs = oracle.krige(
        COVARIANCE, points[:30] - 5e6, values[:30], np.array([[0.5, 0.5]]), degree=2, nugget=0.1
    )
    assert_allclose([result.mean, result.variance], theirs, atol=1e-7)


def test_the_radius_includes_its_edge_and_too_few_neighbours_give_null():
    points, values = [[0, 0], [3, 4], [30, 0]], [1.0, 3.0, 9.0]
    with pytest.warns(sk.SparsekrigWarning, match=r"2 of 3 targets \(targets 2 and 3\) have fewer than 2"):
        result = sk.condition(MODEL, points, values, engine=local(max_distance=5, min_points=2)).predict(
            [[0, 0], [29, 0], [99, 99]]
        )
    assert_allclose(result.mean, [1, np.nan, np.nan])
    assert_allclose(result.variance, [0, np.nan, np.nan], atol=1e-12)


def test_no_target_has_a_neighbour():
    with pytest.warns(sk.SparsekrigWarning, match="no neighbour"):
        result = sk.condition(MODEL, [[0.0], [1.0]], [1, 2], engine=local(max_distance=1)).predict([[9.0]])
    assert np.isnan(result.mean).all()


def test_a_covariate_that_is_constant_nearby_serves_only_targets_that_share_it(rng):
    points, values = np.sort(rng.uniform(size=(60, 1)), axis=0), rng.normal(size=60)
    engine, targets = local(max_points=5), [[0.05], [0.05]]
    field = sk.condition(MODEL, points, values, covariates={"zone": points[:, 0] > 0.5}, engine=engine)
    with pytest.warns(sk.SparsekrigWarning, match="determine the trend"):
        result = field.predict(targets, covariates={"zone": [0, 1]})
    plain = sk.condition(MODEL, points, values, engine=engine).predict(targets)
    assert_allclose(result.mean, [plain.mean[0], np.nan])


def test_the_search_can_follow_the_anisotropy():
    model = sk.Exponential(range=10, anisotropy={"azimuth": 0, "ratios": [0.1]})
    points, values = [[1, 0], [0, 4]], [1.0, 2.0]
    for search, nearest in (("distance", 1), ("model", 2)):
        engine = local(max_points=1, max_distance=4.5, search=search)
        assert sk.condition(model, points, values, engine=engine).predict([[0, 0]]).mean == pytest.approx(
            nearest
        )


def test_refusals(rng):
    points, values = rng.uniform(size=(1200, 2)), rng.normal(size=1200)
    with pytest.raises(sk.IllConditionedError, match="neighbourhood"):
        sk.condition(sk.Gaussian(range=5), points, values, engine="local").predict([[0.5, 0.5]])
    with pytest.raises(sk.TooLargeError, match="1,200 rows"):
        sk.condition(MODEL, points, values, engine=local(max_distance=9)).predict([[0.5, 0.5]])
    with pytest.raises(sk.UnsupportedError, match="likelihood"):
        sk.condition(MODEL, points, values, engine="local").log_likelihood()
    with pytest.raises(sk.InputError, match="min_points"):
        sk.condition(MODEL, points, values, engine=local(max_points=3, min_points=4))
