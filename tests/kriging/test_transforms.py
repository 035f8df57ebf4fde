"""Transforms, quantiles, a varying standard deviation and a prior, against quadrature and dense algebra."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import oracle
import sparsekrig as sk
from shared_material import SHARED, needs_shared

MODEL = sk.Nugget(sill=0.1) + sk.Spherical(sill=0.5, range=4)
SMOOTH = oracle.isotropic(oracle.spherical, 0.5, 4)
ENGINES = ["exact", {"type": "vecchia", "neighbours": 80}]  # with all data for neighbours, it is exact too


@pytest.fixture
def data(rng):
    return rng.uniform(0, 10, (50, 2)), rng.lognormal(1, 0.8, 50).round(1), rng.uniform(0, 10, (6, 2))


def maps(transform, values):
    """Return the transformed values, and the inverse."""
    if transform == "normal_score":
        scores = stats.norm.ppf((stats.rankdata(values) - 0.5) / len(values))
        return scores, lambda z: np.interp(z, np.sort(scores), np.sort(values))
    power = 0 if transform == "log" else transform["box_cox"]
    return special.boxcox(values, power), lambda z: np.nan_to_num(special.inv_boxcox(z, power))


@pytest.mark.filterwarnings("ignore:.*least Box-Cox score")
@pytest.mark.parametrize(
    "transform", ["log", "normal_score", *({"box_cox": p} for p in (0, 1e-6, 0.3, 1, 2))]
)
def test_back_transforms_are_integrals_against_the_kriging_gaussian(data, transform):
    points, values, targets = data
    scores, inverse = maps(transform, values)
    mean, variance = oracle.krige(SMOOTH, points, scores, targets, nugget=0.1)
    field = sk.condition(MODEL, points, values, transform=transform)
    result = field.predict(targets, quantiles=[0.05, 0.9], thresholds=[-1, 3.05, 1e6])

    x = np.linspace(-10, 10, 40_001)[:, None]
    draws, weights = inverse(mean + np.sqrt(variance) * x), stats.norm.pdf(x[:, 0]) / 2000
    assert_allclose([result.transformed.mean, result.transformed.variance], [mean, variance], rtol=1e-9)
    assert_allclose(result.mean, weights @ draws, rtol=1e-5)
    assert_allclose(result.variance, weights @ (draws - weights @ draws) ** 2, rtol=1e-5)
    assert_allclose(result.median, inverse(mean), rtol=1e-9)
    assert_allclose(
        result.quantiles, inverse(stats.norm.ppf([[0.05], [0.9]], mean, np.sqrt(variance))), rtol=1e-8
    )
    assert_allclose(result.exceedance, [weights @ (draws > level) for level in (-1, 3.05, 1e6)], atol=3e-4)

    on_data = field.predict(points, thresholds=[values[0]])
    assert_allclose([on_data.mean, on_data.median], [values, values], rtol=1e-10)
    assert not on_data.variance.any()
    assert (on_data.exceedance[0] == (values > values[0])).all()
    lean = field.predict(targets, variance=False)
    assert lean.variance is None
    assert_allclose(lean.mean, result.mean)


def test_quantiles_and_exceedance_without_a_transform_are_gaussian(data):
    points, values, targets = data
    field = sk.condition(MODEL, points, values, error_variance=0.2)
    result = field.predict(targets, quantiles=[0.975], thresholds=[3], predict="observation", variance=False)
    mean, variance = oracle.krige(SMOOTH, points, values, targets, nugget=0.1, error=0.2)
    gaussian = stats.norm(mean, np.sqrt(variance + 0.2))
    assert_allclose([*result.quantiles, *result.exceedance], [gaussian.ppf(0.975), gaussian.sf(3)], rtol=1e-8)
    assert list(result.columns()) == ["mean", "quantile_0.975", "exceedance_3"]
    assert "median" not in json.loads(result.model_dump_json())


def test_normal_scores_of_many_data_come_back_exactly(rng):
    points, values = np.arange(3000.0), np.maximum(rng.normal(size=3000), 0) ** 3
    result = sk.condition(MODEL, points, values, transform="normal_score").predict(points)
    assert_allclose(result.mean, values, atol=1e-12)
    assert_allclose(result.transformed.mean, maps("normal_score", values)[0], atol=0.01)


def test_a_negative_power_has_a_median_but_no_mean(data):
    points, values, targets = data
    with pytest.warns(sk.SparsekrigWarning, match="no finite mean"):
        result = sk.condition(MODEL, points, values, transform={"box_cox": -0.5}).predict(targets)
    assert np.isnan(result.mean).all()
    assert_allclose(result.median, special.inv_boxcox(result.transformed.mean, -0.5))


def test_values_outside_the_domain_and_a_sill_on_the_wrong_scale_are_named(data):
    with pytest.raises(sk.InputError, match=r"positive values.* rows 2 and 3"):
        sk.condition(MODEL, [0, 1, 2], [1, 0, -2], transform="log")
    with pytest.raises(sk.InputError, match=r"positive values.* row 3"):
        sk.condition(MODEL, [0, 1, 2], [1, 0, -2], transform={"box_cox": 0.5})
    with pytest.warns(sk.SparsekrigWarning, match="sill is on the transformed scale"):
        sk.condition(1e5 * MODEL, *data[:2], transform="log").predict(data[2])


@pytest.mark.parametrize("nugget", [0, 0.1])
@pytest.mark.parametrize("transform", ["log", {"box_cox": 0.5}, "normal_score"])
def test_a_transformed_block_has_the_moments_of_its_points_in_data_units(data, rng, transform, nugget):
    points, values, targets = data
    scores, inverse = maps(transform, values)
    model = sk.Nugget(sill=nugget) + sk.Spherical(sill=0.5, range=4)
    field = sk.condition(model, points, values, transform=transform, trend="linear")
    result = field.predict(targets[:2], block={"size": [3, 0], "points": 3})
    for index, target in enumerate(targets[:2]):
        nodes = target + np.array([[-1, 0], [0, 0], [1, 0]])
        mean, errors = oracle.krige(SMOOTH, points, scores, nodes, degree=1, error=nugget, joint=True)
        smooth = stats.qmc.MultivariateNormalQMC(mean, errors, seed=rng).random(2**14)
        nuggets, weights = special.roots_hermitenorm(30)  # these average out within the block
        draws = (inverse(smooth[..., None] + np.sqrt(nugget) * nuggets) @ weights).mean(
            axis=1
        ) / weights.sum()
        assert_allclose([result.mean[index], result.variance[index]], [draws.mean(), draws.var()], rtol=0.01)
        if transform == "log":
            means = np.exp(mean + (errors.diagonal() + nugget) / 2) / 3
            assert_allclose(result.mean[index], means.sum(), rtol=1e-10)
            assert_allclose(result.variance[index], means @ np.expm1(errors) @ means, rtol=1e-9)


def test_what_a_transformed_block_cannot_give_is_said(data):
    field = sk.condition(MODEL, *data[:2], transform="log")
    with pytest.warns(sk.SparsekrigWarning, match="pairs of nodes"):
        assert field.predict(data[2], block={"size": 2, "points": 30}).variance is None
    with pytest.raises(sk.UnsupportedError, match="transformed scale"):
        field.predict(data[2], block={"size": 2}, predict="observation")


@needs_shared
def test_the_lognormal_pitfall():
    table = np.loadtxt(SHARED / "pitfalls" / "base.csv", delimiter=",", skiprows=1)
    model = sk.Spherical(sill=0.5, range=6)
    result = sk.condition(model, table[:, :2], table[:, 2], transform="log", trend={"mean": 1.2}).predict(
        [[5, 3]]
    )
    expected = {"transformed_mean": 1.34729166, "transformed_variance": 0.21441443}
    expected |= {"median": 3.84699244, "mean": 4.28233693, "variance": 4.38537539}
    assert {name: column[0] for name, column in result.columns().items()} == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_varying_deviation_matches_the_dense_non_stationary_system(data, engine):
    points, values, targets = data
    targets = np.vstack([targets, points[:1]])
    here, there = 0.5 + points[:, 0], 0.5 + targets[:, 0]

    def covariance(a, b):
        return np.outer(0.5 + a[:, 0], 0.5 + b[:, 0]) * (SMOOTH(a, b) + 0.1 * (a[:, None] == b).all(axis=-1))

    field = sk.condition(MODEL, points, values, scale=here, error_variance=0.2, trend="linear", engine=engine)
    result = field.predict(targets, scale=there)
    expected = oracle.krige(covariance, points, values, targets, degree=1, error=0.2)
    assert_allclose([result.mean, result.variance], expected, rtol=1e-8)
    among, trend = covariance(points, points) + 0.2 * np.eye(50), oracle.polynomial(points, 1)
    for restricted in (False, True):
        expected = oracle.log_likelihood(among, values, trend, restricted=restricted)
        assert_allclose(field.log_likelihood(restricted=restricted), expected, rtol=1e-9)
    with pytest.raises(sk.InputError, match="data have a scale"):
        field.predict(targets)
    with pytest.raises(sk.InputError, match="scale of targets 1, 2"):
        field.predict(targets, scale=-there)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rows", [2, 50])
@pytest.mark.parametrize("spread", [[[4, 0.1, 0], [0.1, 0.2, 0], [0, 0, 0.3]], np.diag([1.0, 0, 0.1])])
def test_a_prior_is_simple_kriging_with_the_trend_in_the_covariance(data, engine, rows, spread):
    points, values, targets = data[0][:rows], data[1][:rows], data[2] * 0.1 + data[0][0]
    centre, trend = np.array([2, 0.1, -0.1]), oracle.polynomial(points, 1)

    def covariance(a, b):
        return SMOOTH(a, b) + oracle.polynomial(a, 1) @ spread @ oracle.polynomial(b, 1).T

    prior = {"mean": centre, "covariance": spread}
    field = sk.condition(MODEL, points, values, trend="linear", prior=prior, engine=engine)
    result, residuals = field.predict(targets), values - trend @ centre
    mean, variance = oracle.krige(covariance, points, residuals, targets, degree=-1, nugget=0.1)
    assert_allclose(
        [result.mean, result.variance], [mean + oracle.polynomial(targets, 1) @ centre, variance], rtol=1e-8
    )
    among = covariance(points, points) + 0.1 * np.eye(rows)
    assert_allclose(
        field.report.trend.coefficients, centre + spread @ trend.T @ np.linalg.solve(among, residuals)
    )
    assert_allclose(field.log_likelihood(), stats.multivariate_normal(cov=among).logpdf(residuals), rtol=1e-9)


def test_a_very_wide_prior_is_universal_kriging_even_far_from_the_origin(data):
    points, values, targets = data[0] + [6e5, 5e6], data[1], data[2] + [6e5, 5e6]
    wide = {"mean": [0, 0, 0], "covariance": [1e24, 1e10, 1e10]}
    results = [
        sk.condition(MODEL, points, values, trend="linear", prior=p).predict(targets) for p in (wide, None)
    ]
    assert_allclose(*([each.mean, each.variance] for each in results), rtol=1e-7)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({"mean": [0, 0], "covariance": [1, 1]}, "terms are '1'"),
        ({"mean": [0], "covariance": [-1]}, "semi-definite"),
        ({"mean": [0], "covariance": [1, 2]}, "as many variances"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(data, prior, words):
    with pytest.raises(sk.InputError, match=words):
        sk.condition(MODEL, *data[:2], prior=prior)
