"""Fits to censored values, and what they gain over half the limit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import CensoredData, norm

import oracle
import sparsekrig as sk

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")


def survey(seed, rows=200, share=0.25, spread=2.0):
    """Return points, lognormal values with their limit, where they lie below it, and 300 further truths."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (rows + 300, 2))
    among = oracle.isotropic(oracle.exponential, 1, 12)(points, points) + 0.1 * np.eye(len(points))
    scores = spread * np.linalg.cholesky(among) @ rng.normal(size=len(points))
    limit = np.quantile(scores[:rows], share)
    return (
        points[:rows],
        np.exp(scores[:rows].clip(limit)),
        scores[:rows] < limit,
        points[rows:],
        scores[rows:],
    )


def test_pure_noise_gets_the_estimates_of_tobit():
    points, values, below, *_ = survey(0, rows=60)
    fit = sk.fit(points, np.log(values), sk.Nugget(), below=below, method="ml")

    mean, deviation = norm.fit(CensoredData.left_censored(np.log(values), below))
    assert_allclose([*fit.report.trend.coefficients, fit.model.sill], [mean, deviation**2], rtol=0.01)
    densities = np.where(below, *(f(np.log(values), mean, deviation) for f in (norm.logcdf, norm.logpdf)))
    assert_allclose(fit.objective, -densities.sum(), atol=0.01)
    assert not fit.report.exact


@pytest.mark.slow
def test_the_fit_is_a_maximum_of_the_censored_likelihood():
    points, values, below, *_ = survey(1, rows=120, share=0.4)
    fit = sk.fit(points, values, "exponential", below=below, transform="log", method="ml")
    nugget, structure = fit.model.parts

    def likelihood(a=1, b=1, c=1):
        model = sk.Nugget(sill=a * nugget.sill) + sk.Exponential(
            sill=b * structure.sill, range=c * structure.range
        )
        return sk.condition(model, points, values, below=below, transform="log").log_likelihood()

    assert_allclose(likelihood(), -fit.objective, atol=0.01)
    assert likelihood() > max(likelihood(**{name: factor}) for name in "abc" for factor in (0.85, 1.15))


@pytest.mark.slow
def test_a_quarter_censored_has_less_bias_and_a_better_crps_than_half_the_limit():
    def scores(seed):
        points, values, below, targets, truths = survey(seed)
        for given, flags in ((values, below), (np.where(below, values / 2, values), None)):
            field = sk.condition("exponential", points, given, below=flags, transform="log")
            found = field.predict(targets).transformed
            z = (truths - found.mean) / (deviation := np.sqrt(found.variance))
            crps = deviation * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
            yield np.mean(found.mean - truths), crps.mean()

    (bias, crps), (halved_bias, halved_crps) = np.mean([list(scores(seed)) for seed in range(6)], axis=0)
    assert abs(bias) < abs(halved_bias)
    assert crps < halved_crps


@pytest.mark.slow
def test_auto_finds_the_transform_and_the_variance_behind_the_limit():
    points, values, below, targets, truths = survey(2, share=0.5, spread=1.0)
    fit = sk.fit(points, values, below=below)
    assert fit.transform == "log"
    assert "censored-values" in [notice.code for notice in fit.warnings]
    assert 0.7 < fit.scores.mean_squared_z_score < 1.4
    found = sk.condition(fit.model, points, values, below=below).predict(targets).transformed
    assert 0.7 < np.mean((truths - found.mean) ** 2 / found.variance) < 1.4


def test_too_few_measured_values_are_refused_and_a_variogram_says_what_it_does():
    points, values, below, *_ = survey(0, rows=40, share=0.92)
    for model in ("auto", "spherical"):
        with pytest.raises(sk.InputError, match="Only 4 of 40 values are measured"):
            sk.fit(points, values, model, below=below)
    (notice,) = (
        each for each in sk.variogram(points, values, below=below).warnings if "censored" in each.code
    )
    assert "takes each limit for a measured value" in notice.message
