import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import oracle
import sparsekrig as sk
from reference_cases import assert_matches, case_arguments, load_case
from shared_material import needs_shared
from sparsekrig.cross_validation.scores import is_misjudged

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.errors.SparsekrigWarning")

MODEL = sk.Nugget(sill=0.2) + sk.Spherical(sill=2, range=0.5)
COVARIANCE = oracle.isotropic(oracle.spherical, 2, 0.5)
SCHEMES = ["leave_one_out", {"type": "k_fold", "folds": 3}, "spatial_blocks"]


def codes(result):
    return [notice.code for notice in result.warnings]


def field_values(rng, count):
    points = rng.uniform(size=(count, 2))
    among = COVARIANCE(points, points) + 0.2 * np.eye(count)
    return points, np.linalg.cholesky(among) @ rng.normal(size=count), among


def assert_refits(result, among, values, trend, *, mean=None, variance=None, atol=1e-9):
    """Compare with one dense solve for each fold. Rows beyond those of the result are never held out."""
    mean, variance = (result.mean, result.variance) if mean is None else (mean, variance)
    folds = np.arange(len(mean)) if result.fold is None else result.fold
    for fold in np.unique(folds):
        held = np.flatnonzero(folds == fold)
        kept = np.delete(np.arange(len(values)), held)
        blocks = among[np.ix_(kept, kept)], among[np.ix_(kept, held)], among[np.ix_(held, held)]
        expected, errors = oracle.bordered(*blocks, values[kept], trend[kept], trend[held])
        assert_allclose([mean[held], variance[held]], [expected, errors.diagonal()], atol=atol)


@needs_shared
def test_gstat_leave_one_out():
    case = load_case(14)
    result, expected = sk.condition(**case_arguments(case)).cross_validate(), case["expected"]
    assert_matches(case, result.mean, expected["prediction"])
    assert_matches(case, result.variance, expected["variance"])
    assert_matches(case, result.scores.rmse, expected["rmse"])
    assert_matches(case, result.scores.mean_residual, expected["mean_residual"])
    assert_matches(case, result.scores.mean_squared_z_score, expected["mean_squared_zscore"])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("trend", "degree"), [({"mean": 0}, -1), ("linear", 1)])
@pytest.mark.parametrize(
    "engine", ["exact", "tiled", {"type": "vecchia", "neighbours": 60}, {"type": "local", "max_points": 60}]
)
def test_every_engine_matches_dense_refits(rng, engine, trend, degree, scheme):
    points, values, error = rng.uniform(size=(40, 2)), rng.normal(size=40), rng.uniform(0, 0.3, 40)
    points[1] = points[0]  # each has its own nugget, so that neither gives the other away
    field = sk.condition(MODEL, points, values, trend=trend, error_variance=error, engine=engine)
    among = COVARIANCE(points, points) + np.diag(0.2 + error)
    assert_refits(field.cross_validate(scheme), among, values, oracle.polynomial(points, degree), atol=1e-7)


def test_local_leave_one_out_fills_the_neighbourhood_with_others(rng):
    points, values, _ = field_values(rng, 50)
    result = sk.condition(MODEL, points, values, engine={"type": "local", "max_points": 6}).cross_validate()
    for row, near in enumerate(np.argsort(cdist(points, points))[:, 1:7]):
        expected = oracle.krige(COVARIANCE, points[near], values[near], points[[row]], nugget=0.2)
        assert_allclose([result.mean[row], result.variance[row]], np.ravel(expected))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_varying_deviation_and_a_prior(rng, scheme):
    points, values, among = field_values(rng, 30)
    scale, terms = rng.uniform(0.5, 2, 30), oracle.polynomial(points, 1)
    prior = {"mean": [1, 0, -1], "covariance": [0.5, 0.1, 2]}
    result = sk.condition(MODEL, points, values, trend="linear", scale=scale, prior=prior).cross_validate(
        scheme
    )
    among, shift = (
        np.outer(scale, scale) * among + terms * prior["covariance"] @ terms.T,
        terms @ prior["mean"],
    )
    assert_refits(
        result, among, values - shift, terms[:, :0], mean=result.mean - shift, variance=result.variance
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_one_of_several_variables_is_held_out(rng, scheme):
    points, a, b = rng.uniform(size=(25, 2)), rng.normal(size=25), rng.normal(size=25)
    sills, nuggets = np.array([[1, 0.6], [0.6, 2]]), np.array([[0.3, 0.1], [0.1, 0.2]])
    terms = [
        {"model": sk.Spherical(range=0.5), "sills": sills.tolist()},
        {"model": sk.Nugget(), "sills": nuggets.tolist()},
    ]
    model = {"type": "coregionalisation", "variables": ["a", "b"], "terms": terms}
    result = sk.condition(model, points, {"a": a, "b": b}).cross_validate(scheme, variable="b")
    among = np.kron(sills[::-1, ::-1], COVARIANCE(points, points) / 2) + np.kron(
        nuggets[::-1, ::-1], np.eye(25)
    )
    assert_refits(result, among, np.append(b, a), np.kron(np.eye(2), np.ones((25, 1))))
    assert result.report.variable == "b"


@pytest.mark.parametrize("transform", [None, "log"])
def test_scores_follow_their_definitions(rng, transform):
    points, values, _ = field_values(rng, 12)
    plain = sk.condition(MODEL, points, values).cross_validate()
    observed, deviation = np.exp(values) if transform else values, np.sqrt(plain.variance)
    result = sk.condition(MODEL, points, observed, transform=transform).cross_validate()
    law = (
        stats.lognorm(deviation, scale=np.exp(plain.mean)) if transform else stats.norm(plain.mean, deviation)
    )

    def crps(value, mean, deviation):
        def integrand(t, sign):
            return ndtr(sign * (t - mean) / deviation) ** 2 * (np.exp(t) if transform else 1)

        return quad(integrand, -30, value, (1,))[0] + quad(integrand, value, 30, (-1,))[0]

    scores, residual = result.scores, observed - law.mean()
    assert_allclose([result.mean, result.variance, result.residual], [law.mean(), law.var(), residual])
    assert_allclose(result.z_score, (values - plain.mean) / deviation)
    assert_allclose([scores.rmse, scores.mae], [np.sqrt(np.mean(residual**2)), np.abs(residual).mean()])
    assert scores.crps == pytest.approx(np.mean(list(map(crps, values, plain.mean, deviation))), rel=1e-6)
    assert scores.coverage == np.mean((law.ppf(0.025) <= observed) & (observed <= law.ppf(0.975)))
    if transform:
        assert result.transformed.scores.rmse == pytest.approx(plain.scores.rmse)


def test_the_true_model_is_calibrated_and_a_wrong_row_stands_out(rng):
    points, values, _ = field_values(rng, 500)
    result = sk.condition(MODEL, points, values).cross_validate()
    assert 0.92 < result.scores.coverage < 0.98
    assert not result.outliers
    assert not result.warnings
    narrow = sk.condition(0.01 * MODEL, points, values).cross_validate()
    assert (codes(narrow), narrow.outliers) == (["variance-misjudged"], [])
    values[[3, 41]] = np.nan, values[41] + 6
    result = sk.condition(MODEL, points, values).cross_validate()
    assert result.outliers[0] == 42
    assert result.columns()["outlier"][41] == 1


def test_results_are_by_input_row(rng):
    points, values, _ = field_values(rng, 20)
    model = sk.Spherical(sill=2, range=0.5)
    clean = sk.condition(model, points, values).cross_validate()
    messy = np.vstack([[np.nan, 0], points, points[4]]), np.concatenate([[1], values, [values[4] + 1]])
    messy[1][5] -= 1
    result = sk.condition(model, *messy).cross_validate()
    assert_allclose(result.mean, [np.nan, *clean.mean, clean.mean[4]])
    assert_allclose(result.z_score, (messy[1] - result.mean) / np.sqrt(result.variance))
    assert result.scores.count == 21


@pytest.mark.parametrize("scheme", ["leave_one_out", {"type": "k_fold", "folds": 99}])
def test_a_row_that_the_trend_cannot_spare_gets_null(rng, scheme):
    points, values, _ = field_values(rng, 15)
    result = sk.condition(MODEL, points, values, covariates={"only": np.arange(15) == 6}).cross_validate(
        scheme
    )
    assert_array_equal(np.flatnonzero(np.isnan(result.mean)), [6])
    assert "not-cross-validated" in codes(result)


def test_folds_are_seeded_and_blocks_stay_whole(rng):
    points, values, _ = field_values(rng, 200)
    field = sk.condition(MODEL, points, values)
    first, again, other = (
        field.cross_validate({"type": "k_fold", "folds": 4, "seed": seed}).fold for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert (first != other).any()
    assert_array_equal(np.bincount(first.astype(int)), [0, 50, 50, 50, 50])
    blocked = field.cross_validate({"type": "spatial_blocks", "size": [0.25, 0.5], "folds": 3})
    cells = np.floor((points - points.min(axis=0)) / [0.25, 0.5])
    assert len(np.unique(np.column_stack([cells, blocked.fold]), axis=0)) == 8
    assert blocked.report.folds == 3


def test_refusals(rng):
    points, values, _ = field_values(rng, 10)
    field = sk.condition(MODEL, points, values)
    for scheme, cause in [
        ("random", "leave_one_out"),
        ({"type": "k_fold", "folds": 1}, "folds"),
        ({"type": "spatial_blocks", "size": 5}, "one block"),
        ({"type": "spatial_blocks", "size": [1, 1, 1]}, "size"),
    ]:
        with pytest.raises(sk.InputError, match=cause):
            field.cross_validate(scheme)
    with pytest.raises(sk.InputError, match="no variable"):
        field.cross_validate(variable="zinc")
    with pytest.raises(sk.InputError, match="too few data"):
        sk.condition(MODEL, points[:1], values[:1]).cross_validate()
    with pytest.raises(sk.InputError, match="No row can be predicted"):
        sk.condition(MODEL, points[:3], values[:3], trend="linear").cross_validate()


def test_folds_that_cannot_be_filled_are_told(rng):
    field = sk.condition(MODEL, *field_values(rng, 12)[:2])
    assert "fewer-folds" not in codes(field.cross_validate({"type": "k_fold", "folds": 12}))
    for scheme, folds in [
        ({"type": "k_fold", "folds": 13}, 12),
        ({"type": "spatial_blocks", "size": [0.6, 2]}, 2),
    ]:
        result = field.cross_validate(scheme)
        assert "fewer-folds" in codes(result)
        assert result.report.folds == folds


@pytest.mark.parametrize("scheme", ["leave_one_out", "spatial_blocks"])
def test_the_true_model_is_not_called_misjudged_on_few_rows(rng, scheme):
    def alarms(factor, runs):
        for _ in range(runs):
            points = rng.uniform(0, 10, (30, 2))
            lags = np.linalg.norm(points[:, None] - points, axis=2)
            values = np.linalg.cholesky(np.exp(-lags / 3) * (1 + lags / 3)) @ rng.normal(size=30)
            yield "variance-misjudged" in codes(
                sk.condition(model, points, factor * values).cross_validate(scheme)
            )

    model = sk.Matern(nu=1.5, range=3)
    assert sum(alarms(1, 60)) <= 1
    assert sum(alarms(4, 10)) >= 8


def test_errors_that_share_a_block_or_weigh_unequally_count_as_fewer():
    rows = np.arange(300)
    assert is_misjudged(0.4, rows)
    assert not is_misjudged(0.4, rows // 15)
    assert not is_misjudged(0.4, rows, np.where(rows < 15, 100, 1))
