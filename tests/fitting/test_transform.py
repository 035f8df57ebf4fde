"""The transform that `auto` chooses, against made-up fields whose truth is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import sparsekrig as sk
from sparsekrig.fitting.auto.transform import FLOOR

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")
ROWS = 70


def field(seed, rows=ROWS, reach=20):
    """Return points and a standard Gaussian field, at the data and then at 200 targets."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (rows + 200, 2))
    matrix = 0.95 * np.exp(-cdist(points, points) / reach) + 0.05 * np.eye(len(points))
    return points, np.linalg.cholesky(matrix) @ rng.normal(size=len(points))


POINTS, SCORES = field(1)
DATA, TARGETS, GRADES = POINTS[:ROWS], POINTS[ROWS:], np.exp(1.2 * SCORES[:ROWS])


@pytest.fixture(scope="module")
def fit():
    return sk.fit(DATA, GRADES)


def test_lognormal_values_get_the_logarithm_and_its_kriging(fit):
    assert fit.transform == fit.model.transform == "log"
    assert all(term.sill > 0 and term.range > 0 for term in fit.model.terms)
    result = sk.condition(fit.model, DATA, GRADES).predict(TARGETS)

    system = np.ones((ROWS + 1, ROWS + 1))
    system[:ROWS, :ROWS], system[ROWS, ROWS] = fit.model.covariance(DATA[:, None] - DATA), 0
    right = np.vstack([fit.model.covariance(DATA[:, None] - TARGETS), np.ones(len(TARGETS))])
    weights = np.linalg.solve(system, right)
    variance = fit.model.variance - (weights * right).sum(axis=0)
    assert_allclose(result.mean, np.exp(np.log(GRADES) @ weights[:ROWS] + variance / 2), rtol=1e-8)


def test_the_scores_are_in_the_units_of_the_data_and_the_reason_is_told(fit):
    plain, chosen = (next(t.scores for t in fit.transforms if t.transform == name) for name in (None, "log"))
    assert 0.5 * GRADES.std() < fit.scores.rmse < 1.5 * GRADES.std()
    assert (
        f"on the log scale the held-out CRPS was {100 * (1 - chosen.crps / plain.crps):.1f} % lower"
        in str(fit)
    )


def test_the_mean_far_from_all_data_is_an_ordinary_value(fit):
    far = sk.condition(fit.model, DATA, GRADES, trend=fit.trend).predict([[1e4, -1e4]]).mean[0]
    assert 0.7 < far / GRADES.mean() < 1.5


def test_rain_is_never_negative_and_can_be_zero():
    rain = np.maximum(SCORES, 0) ** 2
    found = sk.fit(DATA, rain[:ROWS])
    conditioned = sk.condition(found.model, DATA, rain[:ROWS])
    result, drawn = conditioned.predict(TARGETS, quantiles=[0.025]), conditioned.simulate(TARGETS, seed=1)
    assert result.quantiles.min() == drawn.realisations.min() == 0
    assert result.mean.min() >= 0
    assert abs(result.mean.mean() - rain[ROWS:].mean()) < 0.3 * rain.std()
    assert_allclose(conditioned.predict(DATA).mean, rain[:ROWS], atol=1e-9)


@pytest.mark.parametrize("values", [SCORES, SCORES + 10, 1.0 * (SCORES > 1)], ids=["signed", "far", "codes"])
def test_none_is_tried_for_values_that_no_power_can_help(values):
    found = sk.fit(DATA[:30], values[:30], trend="linear")
    assert (found.transform, found.transforms) == (None, [])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"transform": "none"}, None),
        ({"trend": {"mean": 2}}, "a known mean"),
        ({"prior": {"mean": [2], "covariance": [[1]]}}, "a `prior`"),
        ({"error_variance": 0.01}, "an `error_variance`"),
        ({"nugget": "noise"}, "a nugget that is noise"),
        (
            {"targets": {"type": "Polygon", "coordinates": [[[0, 0], [9, 0], [0, 1], [0, 0]]]}},
            "means over blocks",
        ),
    ],
)
def test_none_is_chosen_where_it_is_forbidden_or_would_mislead(options, reason):
    points = np.arange(14.0)
    found = sk.fit(np.column_stack([points, points % 2]), np.exp(2 * np.sin(points / 2)), **options)
    assert found.transform is found.model.transform is None
    assert (f"as the job has {reason}" in str(found)) == (reason is not None)


@pytest.mark.slow
def test_positive_gaussian_fields_stay_untransformed():
    for seed in range(5):
        points, scores = field(seed, 120, reach=8)
        assert (found := sk.fit(points[:120], 3.4 + scores[:120], trend="constant")).transform is None, seed
    assert found.transforms


@pytest.mark.slow
def test_a_gaussian_cut_off_at_zero_gets_only_the_floor():
    points, scores = field(2, 150)
    assert sk.fit(points[:150], np.maximum(scores[:150] + 1, 0)).transform == FLOOR


@pytest.mark.slow
def test_on_skewed_fields_means_are_unbiased_and_intervals_are_better():
    totals = np.zeros((2, 3))
    for seed in range(5):
        points, scores = field(seed, 100)
        values, truth = np.exp(scores[:100]), np.exp(scores[100:])
        for total, transform in zip(totals, ("auto", "none"), strict=True):
            found = sk.fit(points[:100], values, transform=transform)
            conditioned = sk.condition(found.model, points[:100], values, trend=found.trend)
            result = conditioned.predict(points[100:], quantiles=[0.025, 0.975])
            low, high = result.quantiles
            interval = high - low + 40 * (np.maximum(low - truth, 0) + np.maximum(truth - high, 0))
            total += [result.mean.mean() / truth.mean(), np.std(result.mean - truth), interval.mean()]
    assert totals[0, 0] / 5 == pytest.approx(1, abs=0.1)
    assert totals[0, 1] < totals[1, 1]
    assert totals[0, 2] < 0.85 * totals[1, 2]
