"""A nugget that is measurement noise: the data have it, and the field does not."""

import numpy as np
import pytest

import oracle
import sparsekrig as sk

SMOOTH, NUGGET = sk.Spherical(sill=2, range=6), 0.5
MODEL = sk.Nugget(sill=NUGGET) + SMOOTH
ENGINES = ["exact", "tiled", {"type": "vecchia", "neighbours": 60}, {"type": "local", "max_points": 60}]
NOISE, SILLS = np.array([[0.5, 0.3], [0.3, 0.4]]), np.array([[2, 1], [1, 1.5]])
BOTH = sk.Coregionalisation(
    variables=["a", "b"],
    terms=[{"model": "nugget", "sills": NOISE}, {"model": sk.Spherical(range=6), "sills": SILLS}],
)


@pytest.fixture
def survey(rng):
    """Points with one repeated, values, and targets of which the first two lie on data."""
    points = rng.uniform(0, 10, (20, 2))
    points[-1] = points[0]
    return points, rng.normal(size=20), np.vstack([points[:2], rng.uniform(0, 10, (3, 2))])


def assert_drawn_from(draws, mean, covariance):
    deviations, tolerance = np.sqrt(np.diag(covariance)), 5 / np.sqrt(len(draws))
    assert np.abs((draws.mean(axis=0) - mean) / deviations).max() < tolerance
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(deviations, deviations)).max() < 1.5 * tolerance


@pytest.mark.parametrize("engine", ENGINES, ids=str)
def test_maps_and_realisations_leave_it_out_and_observations_have_it(survey, engine):
    points, values, targets = survey
    field = sk.condition(MODEL, points, values, nugget="noise", error_variance=0.1, engine=engine)
    covariance = oracle.isotropic(oracle.spherical, 2, 6)
    mean, errors = oracle.krige(covariance, points, values, targets, error=NUGGET + 0.1, joint=True)
    for predict, added in (("field", 0), ("observation", NUGGET + 0.1)):
        result = field.predict(targets, predict=predict)
        np.testing.assert_allclose([result.mean, result.variance], [mean, errors.diagonal() + added], 1e-9)
        draws = field.simulate(targets, predict=predict, count=1000, seed=1).realisations
        assert_drawn_from(draws, mean, errors + added * np.eye(5))
    assert (result.report.nugget, result.report.model) == ("noise", MODEL)


@pytest.mark.parametrize("asked", [{}, {"predict": "observation"}, {"block": {"size": [2, 2]}}], ids=str)
def test_it_is_an_error_variance_under_a_transform_and_a_scale(survey, rng, asked):
    points, values, targets = survey
    scale, there = rng.uniform(0.5, 1, 20), np.linspace(0.5, 1, 5)
    data, asked = {"transform": "log", "scale": scale}, asked | {"scale": there}
    ours = sk.condition(MODEL, points, np.exp(values), nugget="noise", **data).predict(targets, **asked)
    stated = sk.condition(SMOOTH, points, np.exp(values), error_variance=NUGGET * scale**2, **data)
    expected = stated.predict(targets, error_variance=NUGGET * there**2, **asked)
    np.testing.assert_allclose([ours.mean, ours.variance], [expected.mean, expected.variance], 1e-10)


def test_cross_validation_the_likelihood_and_the_fit_are_about_the_data_and_do_not_change(rng):
    points = rng.uniform(0, 10, (60, 2))
    values = np.sin(points[:, 0]) + rng.normal(0, 0.5, 60)
    field, noisy = (sk.condition("spherical", points, values, nugget=each) for each in ("field", "noise"))
    assert noisy.model == field.model
    assert noisy.log_likelihood() == field.log_likelihood()
    for scheme in ("leave_one_out", "k_fold"):
        assert noisy.cross_validate(scheme).scores == field.cross_validate(scheme).scores
    away, on_data = points + 1e-9, noisy.predict(points)
    np.testing.assert_allclose(on_data.mean, field.predict(away).mean, atol=1e-7)
    nugget = field.model.terms[0].sill
    assert nugget > 0.01
    np.testing.assert_allclose(on_data.variance + nugget, field.predict(away).variance, atol=1e-7)


@pytest.mark.parametrize("engine", ENGINES, ids=str)
def test_the_noise_of_several_variables_is_correlated_within_a_sample(survey, rng, engine):
    points, _, targets = survey
    values, structure = rng.normal(size=(2, 20)), oracle.isotropic(oracle.spherical, 1, 6)
    mean, errors = oracle.bordered(
        np.kron(SILLS, structure(points, points)) + np.kron(NOISE, np.eye(20)),
        np.kron(SILLS, structure(points, targets)),
        np.kron(SILLS, structure(targets, targets)),
        values.ravel(),
        np.kron(np.eye(2), np.ones((20, 1))),
        np.kron(np.eye(2), np.ones((5, 1))),
    )
    field = sk.condition(BOTH, points, dict(zip("ab", values, strict=True)), nugget="noise", engine=engine)
    for predict, joint in (("field", errors), ("observation", errors + np.kron(NOISE, np.eye(5)))):
        a, b = field.predict(targets, predict=predict, covariance=True).variables.values()
        np.testing.assert_allclose(np.append(a.mean, b.mean), mean, 1e-9)
        np.testing.assert_allclose(np.append(a.variance, b.variance), joint.diagonal(), 1e-9)
        np.testing.assert_allclose(a.covariance["b"], joint.diagonal(5), 1e-9)
        drawn = field.simulate(targets, predict=predict, count=1000, seed=1).variables
        assert_drawn_from(np.hstack([each.realisations for each in drawn.values()]), mean, joint)


def test_two_variables_without_repeated_places_are_smooth_at_the_data(survey, rng):
    points, values = survey[0][:-1], {name: rng.normal(size=19) for name in "ab"}
    noisy = sk.condition(BOTH, points, values, nugget="noise").predict(points)
    beside = sk.condition(BOTH, points, values).predict(points + 1e-9)
    np.testing.assert_allclose([noisy.mean, noisy.variance + 0.5], [beside.mean, beside.variance], atol=1e-7)


@pytest.mark.parametrize(("model", "sills", "noise"), [(MODEL, [[2]], NUGGET), (BOTH, SILLS, NOISE)])
def test_without_data_only_observations_have_it(model, sills, noise):
    for predict, covariance in (("field", np.array(sills)), ("observation", np.add(sills, noise))):
        drawn = sk.simulate(model, [[0, 0]], nugget="noise", predict=predict, count=4000, seed=1)
        each = [variable.realisations for variable in (drawn.variables or {"": drawn}).values()]
        assert_drawn_from(np.hstack(each), 0, covariance)
