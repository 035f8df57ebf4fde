"""Censored values, against truncated Gaussians by brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm, truncnorm

import oracle
import sparsekrig as sk
from sparsekrig.kriging import censoring
from truncated_gaussian import beyond_limits

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")

MODEL, COVARIANCE = sk.Spherical(sill=2, range=6), oracle.isotropic(oracle.spherical, 2, 6)
RNG = np.random.default_rng(2)
POINTS = RNG.uniform(0, 10, (20, 2))
TRUE = np.linalg.cholesky(COVARIANCE(POINTS, POINTS) + 0.1 * np.eye(20)) @ RNG.normal(size=20)
LOW, HIGH = np.quantile(TRUE, [0.27, 0.92])
SIDES, VALUES = (TRUE > HIGH).astype(int) - (TRUE < LOW), TRUE.clip(LOW, HIGH)
FLAGS = {"below": SIDES < 0, "above": SIDES > 0}
TARGETS = np.vstack([RNG.uniform(0, 10, (6, 2)), POINTS[SIDES != 0] + 0.3, POINTS[SIDES != 0]])


def brute_force(targets, degree=0, nugget=0.1, rows=slice(None)):
    """Return the means of many equally likely Gaussians at the targets, and their common variance."""
    points = POINTS[rows]
    among = COVARIANCE(points, points) + nugget * np.eye(len(points))
    complete = beyond_limits(among, VALUES[rows], oracle.polynomial(points, degree), SIDES[rows])[0]
    options = {"degree": degree, "nugget": nugget}
    weights = [oracle.krige(COVARIANCE, points, unit, targets, **options)[0] for unit in np.eye(len(points))]
    return complete @ weights, oracle.krige(COVARIANCE, points, points[:, 0], targets, **options)[1].clip(0)


@pytest.mark.parametrize(
    ("trend", "degree", "nugget"), [("constant", 0, 0.1), ("linear", 1, 0), ({"mean": 0}, -1, 0.5)]
)
def test_maps_match_the_truncated_gaussian(trend, degree, nugget):
    field = sk.condition(MODEL + sk.Nugget(sill=nugget), POINTS, VALUES, trend=trend, **FLAGS)
    result = field.predict(TARGETS, thresholds=[LOW], quantiles=[0.1, 0.9])
    means, variance = brute_force(TARGETS, degree, nugget)
    total = variance + means.var(axis=0)
    assert_allclose((result.mean - means.mean(axis=0)) / np.sqrt(total), 0, atol=0.04)
    assert_allclose(result.variance, total, rtol=0.1)
    away = slice(
        0, -np.count_nonzero(SIDES)
    )  # on a censored row itself the distribution is far from Gaussian
    assert_allclose(result.variance[away], total[away], rtol=0.06)
    spread = means[:, away], np.sqrt(variance[away])
    assert_allclose(result.exceedance[0, away], norm.sf(LOW, *spread).mean(axis=0), atol=0.02)
    for share, quantile in zip((0.1, 0.9), result.quantiles, strict=True):
        assert_allclose(norm.cdf(quantile[away], *spread).mean(axis=0), share, atol=0.02)
    assert not result.report.exact
    assert result.warnings[0].code == "censored-values"
    assert "count as such bounds" in result.warnings[0].message


@pytest.mark.parametrize("limit", [-40, -2, 0, 3, 40])
def test_one_bound_gives_the_exact_moments_however_far_out(limit):
    points, below = POINTS[:6], np.arange(6) == 0
    mean, variance = oracle.krige(COVARIANCE, points[1:], TRUE[1:6], points[:1])
    result = sk.condition(MODEL, points, np.r_[limit, TRUE[1:6]], below=below).predict(points[:1])
    cut = truncnorm(-np.inf, (limit - mean) / np.sqrt(variance), mean, np.sqrt(variance))
    assert_allclose(result.mean, cut.mean(), atol=3e-3 * cut.std()[0])
    assert_allclose(result.variance, cut.var(), rtol=6e-3)


def test_a_bound_that_the_other_rows_all_but_rule_out_leaves_an_exponential_tail():
    field = sk.condition(sk.Nugget(), [[0], [1]], [-3000, 0], below=[True, False], trend={"mean": 0})
    result = field.predict([[0]])
    assert_allclose([result.mean + 3000, result.variance], [[-1 / 3000], [1 / 3000**2]], rtol=0.01)


def test_the_likelihood_is_the_density_of_the_measured_times_the_chance_of_the_bounds():
    scale = np.linspace(1, 2, 20)
    among, known = (COVARIANCE(POINTS, POINTS) + 0.1 * np.eye(20)) * np.outer(scale, scale), SIDES == 0
    chance = beyond_limits(among, VALUES, np.empty((20, 0)), SIDES)[1]
    expected = multivariate_normal(cov=among[np.ix_(known, known)]).logpdf(VALUES[known]) + np.log(chance)
    field = sk.condition(MODEL + sk.Nugget(sill=0.1), POINTS, VALUES, trend={"mean": 0}, scale=scale, **FLAGS)
    assert_allclose(field.log_likelihood(), expected, atol=0.05)


@pytest.mark.slow
def test_realisations_honour_the_bounds_and_match_the_truncated_gaussian():
    field = sk.condition(MODEL + sk.Nugget(sill=0.1), POINTS, np.exp(VALUES), transform="log", **FLAGS)
    drawn = np.log(field.simulate(TARGETS, count=4000, seed=1).realisations)
    hidden = SIDES != 0
    assert (SIDES[hidden] * (drawn[:, -hidden.sum() :] - VALUES[hidden]) > 0).all()
    means, variance = brute_force(TARGETS)
    expected = means + np.sqrt(variance) * np.random.default_rng(1).normal(size=means.shape)
    differences = np.quantile(drawn, [0.05, 0.5, 0.95], axis=0) - np.quantile(
        expected, [0.05, 0.5, 0.95], axis=0
    )
    assert_allclose(differences / expected.std(axis=0), 0, atol=0.25)
    assert_allclose(drawn.std(axis=0), expected.std(axis=0), rtol=0.07)
    assert_allclose(*(np.corrcoef(each[:, -hidden.sum() :].T) for each in (drawn, expected)), atol=0.1)
    assert_allclose(
        np.log(field.simulate(TARGETS, count=2, skip=5, seed=1).realisations), drawn[5:7], atol=1e-9
    )


def test_cross_validation_predicts_each_row_without_its_own_bound():
    field = sk.condition(MODEL + sk.Nugget(sill=0.1), POINTS, VALUES, **FLAGS)
    quick, folds = field.cross_validate(), field.cross_validate({"type": "k_fold", "folds": 20})
    for row in (*np.flatnonzero(SIDES)[:2], np.argmax(SIDES == 0)):
        means, variance = brute_force(POINTS[[row]], rows=np.arange(20) != row)
        assert_allclose(folds.mean[row], means.mean(), atol=0.04)
        assert_allclose(folds.variance[row], variance + means.var(), rtol=0.04)
    assert_allclose((quick.mean - folds.mean) / np.sqrt(folds.variance), 0, atol=0.12)
    assert_allclose(quick.variance, folds.variance, rtol=0.1)
    assert_allclose(quick.censored, SIDES)
    assert (np.isnan(quick.residual) == (SIDES != 0)).all()
    assert (SIDES * (quick.mean + quick.z_score * np.sqrt(quick.variance) - VALUES) >= 0).all()
    levels = np.linspace(LOW, HIGH, 4001)[:, None]
    squares = (norm.cdf(levels, quick.mean, np.sqrt(quick.variance)) - (levels >= TRUE)) ** 2
    assert_allclose(quick.scores.crps, (HIGH - LOW) * squares.mean(), rtol=5e-3)


@pytest.mark.slow
def test_many_rows_get_nearly_the_same_from_a_sparse_precision(monkeypatch):
    rng = np.random.default_rng(0)
    points, targets = rng.uniform(0, 20, (600, 2)), rng.uniform(0, 20, (200, 2))
    true = np.linalg.cholesky(COVARIANCE(points, points) + 0.1 * np.eye(600)) @ rng.normal(size=600)
    limit = np.quantile(true, 0.4)

    def field():
        return sk.condition(MODEL + sk.Nugget(sill=0.1), points, true.clip(limit), below=true < limit)

    exact = field().predict(targets)
    monkeypatch.setattr(censoring, "FEW_ROWS", 100)
    sparse = field().predict(targets)
    assert_allclose((sparse.mean - exact.mean) / np.sqrt(exact.variance), 0, atol=0.1)
    assert_allclose(sparse.variance, exact.variance, rtol=0.05)
    drawn = field().simulate(points[true < limit], count=300, seed=1).realisations
    assert (drawn < limit).all()
    assert_allclose(
        drawn.var(axis=0).mean(), field().predict(points[true < limit]).variance.mean(), rtol=0.05
    )


def test_at_one_place_a_bound_gives_way_to_a_measured_value_or_a_tighter_bound():
    points, values = [[0], [0], [3], [3], [6]], [1.0, 0.4, 2.0, 0.5, 3.0]
    merged = sk.condition(MODEL, points, values, below=[1, 0, 1, 1, 0]).predict([[0], [2]])
    expected = sk.condition(MODEL, [[0], [3], [6]], [0.4, 0.5, 3.0], below=[0, 1, 0]).predict([[0], [2]])
    assert_allclose(merged.mean, expected.mean)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"below": [True] * 4}, "All 4 values are censored"),
        ({"below": [1, 1, 0, 0], "above": [0, 0, 1, 1]}, "All 4 values are censored"),
        ({"below": [1, 0, 0, 0], "above": [1, 0, 0, 0]}, "Both `below` and `above` are true for row 1"),
        ({"below": [1, 0, 0]}, "4 rows of coordinates but 3 of below"),
        ({"below": [0.5, 0, 0, 0]}, "true or false for each row"),
        ({"below": ["<", "", "", ""]}, "true or false for each row"),
        ({"below": [0, 0, 0, 1], "covariates": {"clay": [0, 0, 0, 1]}}, "cannot identify the trend"),
        ({"below": [0, 0, 0, 1], "transform": "normal_score"}, "ranks"),
        ({"below": [1, 0, 0, 0], "above": [0, 1, 0, 0]}, "below one limit and above another"),
    ],
)
def test_bad_input_gets_cause_and_remedy(options, words):
    with pytest.raises(sk.SparsekrigError, match=words):
        sk.condition(MODEL, [[0], [0], [2], [3]], [1, 2, 3, 4], **options)


def codes(result):
    return {notice.code: notice.message for notice in result.warnings}


def test_quantiles_on_a_censored_row_are_warned_of():
    targets = [POINTS[SIDES == 0][0], POINTS[SIDES < 0][0], POINTS[SIDES < 0][0] + 0.3]
    field = sk.condition(MODEL, POINTS, VALUES, **FLAGS)
    for asked in ({"quantiles": [0.999]}, {"thresholds": [LOW]}):
        assert "at target 2." in codes(field.predict(targets, **asked))["censored-targets"]
    assert "censored-targets" not in codes(field.predict(targets))
    noisy = sk.condition(MODEL, POINTS, VALUES, error_variance=0.1, **FLAGS)  # its field may pass a limit
    assert "censored-targets" not in codes(noisy.predict(targets, quantiles=[0.999]))


@pytest.mark.parametrize("flags", [FLAGS, {}])
def test_swaths_say_that_they_take_limits_for_values(flags):
    field = sk.condition(MODEL, POINTS, VALUES, **flags)
    for result in (field.predict(TARGETS, swaths=2), field.cross_validate(swaths=2)):
        assert ("censored-swaths" in codes(result)) == bool(flags)
