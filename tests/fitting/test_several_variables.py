"""Likelihood fits of several variables, vector fields and gradient data, against dense algebra."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import oracle
import sparsekrig as sk
from sparsekrig.engines.exact import ExactEngine
from sparsekrig.fitting.likelihood.conditionals import Conditionals
from sparsekrig.fitting.likelihood.exact import ExactLikelihood
from sparsekrig.fitting.likelihood.parameter_derivatives import ParameterDerivatives
from sparsekrig.fitting.likelihood.vecchia import VecchiaLikelihood
from sparsekrig.fitting.preparation import prepare
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.problem.inputs import Data, Variables

NUGGETS, SILLS = np.array([[0.2, 1], [1, 30]]), np.array([[1, -8], [-8, 100]])


def coregionalisation(*terms, names="ab"):
    terms = [{"model": model, "sills": np.asarray(sills, float).tolist()} for model, sills in terms]
    return sk.Coregionalisation(variables=list(names), terms=terms)


START = coregionalisation((sk.Nugget(), np.eye(2)), (sk.Exponential(), np.eye(2)))


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=sk.SparsekrigWarning):
        return sk.fit(*arguments, **options)


def draw(rng, covariance):
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance))


def among_variables(places, nuggets, sills, length, profile=oracle.exponential, samples=None):
    """The covariance of the variables in turn. Rows at one place share a nugget within a sample."""
    owners = np.repeat(np.arange(len(places)), [len(each) for each in places])
    distances, pairs = cdist(*[np.vstack(places)] * 2), np.ix_(owners, owners)
    same = (distances == 0) & (True if samples is None else samples[:, None] == samples)
    return np.asarray(nuggets)[pairs] * same + np.asarray(sills)[pairs] * profile(distances / length)


def two_variables(rng, count, shared, side=10):
    points = rng.uniform(0, side, size=(2 * count - shared, 2))
    places = [points[:count], points[-count:]]
    values = np.split(draw(rng, among_variables(places, NUGGETS, SILLS, 1.5)), 2)
    return dict(zip("ab", places, strict=True)), dict(zip("ab", values, strict=True))


def assert_scores_match(sample, start, among, values, trend, restricted, engine=None):
    """`among` turns a model's numbers into the dense covariance."""
    space = sample.parameters(start, [], {})

    def loss(x):
        return -oracle.log_likelihood(among(space.model(x)), values, trend, restricted=restricted)

    x, steps = space.start, 1e-5 * np.eye(len(space))
    gradient = [(loss(x + step) - loss(x - step)) / 2e-5 for step in steps]
    changes = [(among(space.model(x + step)) - among(space.model(x - step))) / 2e-5 for step in steps]
    moves = np.linalg.solve(among(space.model(x)), np.array(changes))
    slopes = ParameterDerivatives(sample, space, x)
    conditionals = Conditionals.of(sample.problem, np.eye(2), len(sample))
    vecchia = VecchiaLikelihood(sample, conditionals, restricted=restricted)(slopes)
    for score in (ExactLikelihood(sample, engine or ExactEngine(), restricted=restricted)(slopes), vecchia):
        assert score.value == pytest.approx(loss(x), rel=1e-9)
        assert_allclose(score.gradient, gradient, rtol=1e-4, atol=1e-4)
    assert_allclose(vecchia.information, np.einsum("pij,qji->pq", moves, moves) / 2, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("restricted", "correlated"), [(True, True), (False, False)])
def test_coregionalisation_matches_dense_algebra(restricted, correlated, rng):
    """Some places are shared and some repeated. Each variable has its own errors and trend terms."""
    points = rng.uniform(0, 10, size=(40, 2))
    places, samples = [points[np.r_[:25, 15:18]], points[np.r_[15:40, 15:17]]], np.zeros(55)
    samples[[25, 26, 27, 53, 54]] = 1
    errors, height = rng.uniform(0, 0.1, 55), rng.normal(size=27)
    logs = draw(rng, among_variables(places, NUGGETS, SILLS, 1.5, samples=samples)) / 3
    a = Data(coordinates=places[0], values=np.exp(logs[:28]), error_variance=errors[:28])
    b = Data(
        coordinates=places[1], values=np.exp(logs[28:]), error_variance=errors[28:], covariates={"h": height}
    )
    # Without any cross sill, a sparse matrix must still hold the entries that the gradient needs.
    mask = np.where(np.eye(2), 1, correlated) / 9
    start = coregionalisation((sk.Nugget(), NUGGETS * mask), (sk.Spherical(range=4), SILLS * mask))
    sample = prepare(
        start, Variables(variables={"b": b, "a": a}), FieldOptions(trend="linear", transform="log")
    )

    def among(model):
        nugget, term = model.terms
        smooth = among_variables(
            places, nugget.sills, term.sills, term.model.range, oracle.spherical, samples
        )
        return smooth + np.diag(errors)

    trend = block_diag(oracle.polynomial(places[0], 1), np.c_[oracle.polynomial(places[1], 1), height])
    assert_scores_match(sample, start, among, logs, trend, restricted, ExactEngine(solver="builtin"))


def gaussian_blocks(points, length):
    """exp(-r² / length²), the lags h as (n, n, 2), and 2 / length²."""
    lags = points[:, None] - points
    return np.exp(-np.square(lags).sum(axis=2) / length**2), lags, 2 / length**2


def with_gradients(points, nugget, sill, length):
    """The covariance of the values, then of the derivatives along x, then of those along y."""
    c, h, k = gaussian_blocks(points, length)
    first = [k * h[..., a] * c for a in range(2)]
    second = [[k * c * ((a == b) - k * h[..., a] * h[..., b]) for b in range(2)] for a in range(2)]
    smooth = np.block([[c, *first], *([-first[a], *second[a]] for a in range(2))])
    return sill * smooth + np.diag(np.repeat([nugget, 0.01, 0.01], len(points)))


def curl_free(points, nugget, sill, length):
    c, h, k = gaussian_blocks(points, length)
    blocks = [[c * ((a == b) - k * h[..., a] * h[..., b]) for b in range(2)] for a in range(2)]
    return sill * np.block(blocks) + nugget * np.eye(2 * len(points))


def numbers(model):
    return model.terms[0].sill, model.terms[1].sill, model.terms[1].range


def test_gradient_data_match_dense_algebra(rng):
    points, start = rng.uniform(0, 10, size=(18, 2)), sk.Nugget(sill=0.1) + sk.Gaussian(sill=2, range=2)
    values = draw(rng, with_gradients(points, 0.1, 2, 2))
    slopes = values[18:].reshape(2, -1).T
    data = Data(coordinates=points, values=values[:18], gradients=slopes, gradient_error_variance=0.01)
    trend = np.vstack([oracle.polynomial(points, 1), np.repeat(np.eye(3)[1:], 18, axis=0)])
    sample = prepare(start, data, FieldOptions(trend="linear"))
    assert_scores_match(sample, start, lambda m: with_gradients(points, *numbers(m)), values, trend, True)


@pytest.mark.parametrize("engine", ["exact", {"type": "vecchia", "neighbours": 20}], ids=["exact", "vecchia"])
def test_a_vector_field_is_fitted(engine, rng):
    points = rng.uniform(0, 10, size=(70, 2))
    values = draw(rng, curl_free(points, 0.1, 2, 1.5))
    start = sk.VectorField(variables=["u", "v"], curl_free=sk.Nugget() + sk.Gaussian())
    fit = sk.fit(points, {"u": values[:70], "v": values[70:]}, start, engine=engine)

    def loss(logs):
        trend = np.repeat(np.eye(2), 70, axis=0)
        return -oracle.log_likelihood(curl_free(points, *np.exp(logs)), values, trend, restricted=True)

    best = minimize(loss, np.log([0.1, 2, 1.5]))
    assert (fit.report.method, fit.converged) == ("reml", True)
    assert loss(np.log(numbers(fit.model.curl_free))) == pytest.approx(
        best.fun, abs=1e-4 if engine == "exact" else 0.1
    )
    errors = np.array(list(fit.standard_errors.values()))
    assert (np.abs(np.subtract(numbers(fit.model.curl_free), [0.1, 2, 1.5])) < 3 * errors).all()


def test_gradients_alone_determine_a_model(rng):
    points = rng.uniform(0, 10, size=(50, 2))
    slopes = draw(rng, with_gradients(points, 0.1, 2, 2))[50:].reshape(2, -1).T
    given = {"gradients": slopes, "gradient_error_variance": 0.01, "trend": {"mean": 0}}
    fit = sk.fit(points, np.full(50, np.nan), sk.Gaussian(), **given)
    assert abs(fit.model.range - 2) < 3 * fit.standard_errors["/range"] < 0.5


def test_a_scale_divides_the_values(rng):
    points, scale = rng.uniform(0, 10, size=(60, 2)), rng.uniform(1, 9, 60)
    values, given = draw(rng, np.exp(-cdist(points, points))), {"trend": {"mean": 0}}
    scaled = quiet_fit(points, scale * values, sk.Exponential(), scale=scale, **given)
    assert scaled.objective == pytest.approx(quiet_fit(points, values, sk.Exponential(), **given).objective)


@pytest.mark.parametrize(("count", "rank"), [(2, 2), (3, 1)], ids=["inside", "at a lower rank"])
@pytest.mark.slow
def test_the_optimum_is_that_of_a_general_optimiser(count, rank, rng):
    points, lower = rng.uniform(0, 10, size=(90 // count, 2)), np.tril_indices(count)
    roots = np.array([0.6 * np.eye(count), np.tril(np.ones((count, count))) * (np.arange(count) < rank)])
    places, trend = [points] * count, np.repeat(np.eye(count), len(points), axis=0)
    values = draw(rng, among_variables(places, *(roots @ roots.transpose(0, 2, 1)), 3))

    def loss(x):
        roots[:, *lower] = x.reshape(2, -1)
        among = among_variables(places, *(roots @ roots.transpose(0, 2, 1)), 3)
        return -oracle.log_likelihood(among, values, trend, restricted=True)

    best = minimize(loss, (roots + 0.1 * np.eye(count))[:, *lower].ravel())
    names = "abc"[:count]
    start = coregionalisation(
        (sk.Nugget(), np.eye(count)), (sk.Exponential(range=3), np.eye(count)), names=names
    )
    by_name = dict(zip(names, np.split(values, count), strict=True))
    fit = quiet_fit(points, by_name, start, method="reml", fixed=["/terms/1/model"])
    assert fit.converged
    assert fit.objective == pytest.approx(best.fun, abs=1e-3)
    assert min(np.linalg.eigvalsh(term.sills)[0] for term in fit.model.terms) >= 0
    assert fit.on_bounds == ["/terms/1/sills"] * (rank < count)
    assert (fit.standard_errors["/terms/1/sills/0/1"] is None) == (rank < count)


def test_entries_are_fixed_and_bounded(rng):
    points, values = two_variables(rng, 40, shared=40)
    start = coregionalisation((sk.Nugget(), [[0, 0], [0, 1]]), (sk.Exponential(), [[1, 0], [0, 50]]))
    fixed, bounds = ["/terms/0/sills/0/0", "/terms/1/sills/1/1"], {"/terms/1/sills/1/0": (-2, -1)}
    fit = quiet_fit(points, values, start, method="ml", fixed=fixed, bounds=bounds)
    nugget, term = fit.model.terms
    assert (nugget.sills[0], term.sills[1]) == ((0, 0), (-2, 50))
    assert fit.on_bounds == ["/terms/1/sills/0/1"]

    def loss(logs):
        noise, sill, length = np.exp(logs)
        among = among_variables([*points.values()], np.diag([0, noise]), [[sill, -2], [-2, 50]], length)
        return -oracle.log_likelihood(
            among, np.concatenate([*values.values()]), np.repeat(np.eye(2), 40, axis=0)
        )

    assert fit.objective == pytest.approx(minimize(loss, np.log([30, 1, 1.5])).fun, abs=1e-3)
    with pytest.raises(sk.InputError, match="positive definite start"):
        sk.fit(
            points,
            values,
            start,
            method="ml",
            fixed=fixed,
            bounds={"/terms/1/sills/0/0": (0, 1), "/terms/1/sills/0/1": (8, 9)},
        )


def entries(model):
    nugget, term = model.terms
    return np.array([*np.diag(nugget.sills), term.model.range, *np.array(term.sills)[np.triu_indices(2)]])


TRUTH = np.array([0.2, 30, 1.5, 1, -8, 100])


def test_variables_sampled_apart_are_recovered_on_vecchia(rng):
    fit = sk.fit(
        *two_variables(rng, 400, shared=0, side=20),
        START,
        method="reml",
        engine={"type": "vecchia", "neighbours": 10},
    )
    errors = dict(fit.standard_errors)
    assert errors.pop("/terms/0/sills/0/1") is None
    errors = np.array(list(errors.values()))
    assert (np.abs(entries(fit.model) - TRUTH) < 3 * errors).all()
    assert (errors < 0.4 * np.abs(TRUTH)).all()
    assert fit.report.trend.terms == ["a:1", "b:1"]


@pytest.mark.slow
def test_the_likelihood_beats_least_squares_and_knows_its_errors(rng):
    found, errors = {"reml": [], "wls": []}, []
    for _ in range(16):
        data = two_variables(rng, 150, shared=50, side=15)
        for method, fits in found.items():
            fit = quiet_fit(*data, START, method=method)
            fits.append(entries(fit.model))
            errors += [fit.standard_errors["/terms/1/sills/0/1"] or np.nan] if method == "reml" else []
    ours, theirs = (np.sqrt(np.mean(np.square(np.array(fits) / TRUTH - 1))) for fits in found.values())
    assert ours < 0.85 * theirs
    assert 0.6 < np.nanmean(errors) / np.std(np.array(found["reml"])[:, 4], ddof=1) < 1.6


@pytest.mark.slow
def test_several_variables_get_least_squares_unless_a_method_is_named(rng):
    points, values = two_variables(rng, 60, shared=60)
    assert quiet_fit(points, values, START).report.method == "wls"
    fit = quiet_fit(points, values, method="ml", trend="constant", engine="tiled")
    assert (fit.report.method, fit.model.variables) == ("ml", ("a", "b"))
    assert {candidate.name for candidate in fit.candidates} == {"spherical", "anisotropic spherical"}
    assert fit.model.terms[1].sills[0][1] < 0
    assert 0.85 < fit.scores.coverage <= 1
    assert fit.scores.rmse < np.std(values["a"])


def test_sills_follow_a_long_range_along_the_ridge(rng):
    points = rng.uniform(0, 10, size=(40, 2))
    start = coregionalisation((sk.Matern(nu=1.5), np.eye(2)))
    values = {"a": np.sin(points[:, 0] / 2), "b": np.cos(points[:, 1] / 2)}
    fit = quiet_fit(points, values, start, method="reml", fixed=["/terms/0/model/nu"])
    assert fit.model.terms[0].model.range > 10
    assert fit.converged
    assert fit.report.evaluations < 20


def test_a_variable_that_repeats_another_is_named(rng):
    points, values = two_variables(rng, 30, shared=30)
    fit = quiet_fit(points, {"a": values["a"], "b": 2 * values["a"]}, START, method="reml")
    assert "variables-dependent" in [notice.code for notice in fit.warnings]
