"""Variation over the map, as `auto` estimates it and as users give it."""

import json
import warnings

import numpy as np
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig.fitting.fit import plan_fit
from sparsekrig.fitting.likelihood.conditionals import Conditionals
from sparsekrig.fitting.results import FitOptions
from sparsekrig.fitting.varying import likelihood
from sparsekrig.fitting.varying.likelihood import LocalLikelihood
from sparsekrig.numerics.quasi_newton import descend
from sparsekrig.problem.formulation import Formulation
from sparsekrig.problem.inputs import Data, Variables
from sparsekrig.problem.options import ProblemOptions
from sparsekrig.runtime.memory import memory_limit, require_memory
from sparsekrig_service.cli import main

NODES = np.stack(np.meshgrid(*[np.linspace(0, 1, 12)] * 2), axis=-1).reshape(-1, 2)


def around(points):
    """The azimuth of circles about the centre."""
    return np.degrees(np.arctan2(points[:, 1] - 0.5, 0.5 - points[:, 0]))


RINGS = sk.Nugget(sill=0.02) + sk.Exponential(
    range=0.4, anisotropy={"ratios": [0.12]}, varying={"coordinates": NODES, "azimuth": around(NODES)}
)


def drawn(model, count, seed=0):
    points = np.random.default_rng(seed).random((count, 2))
    return points, sk.simulate(model, points, seed=seed).realisations[0]


def scores(model, points, values, rows, **options):
    """Return the RMSE and the interval score at the rows past the first, and who is inside the interval."""
    result = sk.condition(model, points[:rows], values[:rows], **options).predict(points[rows:])
    errors, halves = np.abs(result.mean - values[rows:]), 1.96 * np.sqrt(result.variance)
    return (
        np.sqrt(np.mean(errors**2)),
        np.mean(2 * halves + 40 * np.maximum(errors - halves, 0)),
        errors < halves,
    )


@pytest.mark.slow
def test_the_likelihood_with_all_neighbours_is_the_dense_one_and_has_its_gradient():
    rng = np.random.default_rng(1)
    points, residuals, logarithms = rng.random((14, 2)), rng.normal(size=14), rng.normal(size=(14, 3))
    model = sk.Nugget(sill=0.1) + sk.Exponential(range=0.3) + sk.Gaussian(sill=2, range=0.2)
    data = Data(coordinates=points, values=residuals, error_variance=0.05)
    problem, distances = (
        Formulation(model, data, ProblemOptions()).problem,
        np.hypot(*(points[:, None] - points).T),
    )
    parts = [0.1 * np.eye(14), np.exp(-distances / 0.3), 2 * np.exp(-((distances / 0.2) ** 2))]

    def dense(at):
        among = 0.05 * np.eye(14) + sum(
            np.exp((a[:, None] + a) / 2) * c for a, c in zip(at.T, parts, strict=True)
        )
        return (np.linalg.slogdet(among)[1] + residuals @ np.linalg.solve(among, residuals)) / 2

    score = LocalLikelihood(problem, residuals, Conditionals.of(problem, np.eye(2), 13))(logarithms)
    steps = 1e-5 * np.eye(42).reshape(42, 14, 3)
    assert score.value == pytest.approx(dense(logarithms))
    assert_allclose(
        score.gradient.ravel(),
        [(dense(logarithms + h) - dense(logarithms - h)) / 2e-5 for h in steps],
        atol=1e-7,
    )


def test_the_descent_finds_a_minimum():
    scales = np.geomspace(1, 1e4, 30)
    x, _ = descend(
        lambda x: (scales @ np.cosh(x - 1), scales * np.sinh(x - 1)), np.zeros(30), lambda g: g / scales, 12
    )
    assert_allclose(x, 1, atol=1e-6)


@pytest.mark.slow
def test_calm_and_rough_places_get_intervals_of_their_own():
    varying = {"coordinates": NODES, "sill": np.exp(5 * NODES[:, 0] - 2.5)}
    truth = sk.Nugget(sill=0.01, varying=varying) + sk.Exponential(range=0.1, varying=varying)
    points, values = drawn(truth, 2400)
    fit, plain = (sk.fit(points[:900], values[:900], stationary=each) for each in (False, True))
    assert (fit.model.varies, plain.model.varies) == (True, False)
    assert fit.candidates[0].model == fit.model == sk.parse_model(fit.model.model_dump_json())
    assert all(term.sill > 0 and term.range > 0 for term in fit.model.terms)
    assert "(varying)" in str(fit)
    assert {f"/terms/{at}/sill" for at in range(len(fit.model.terms))} == {
        pointer for pointer in fit.standard_errors if pointer.endswith("sill")
    }
    ours, theirs, best = (scores(each, points, values, 900) for each in (fit.model, plain.model, truth))
    assert ours[0] < 1.02 * best[0]
    assert ours[1] < min(0.85 * theirs[1], 1.1 * best[1])
    for side in (points[900:, 0] < 0.3, points[900:, 0] > 0.7):
        assert 0.91 < ours[2][side].mean() < 0.99
    assert theirs[2][points[900:, 0] > 0.7].mean() < 0.88
    # What released programs do with a fitted model.
    with warnings.catch_warnings(action="ignore"):  # least squares cannot tell so many structures apart
        assert sk.variogram(points[:900], values[:900], model=fit.model).model.variance > 0
    assert sk.condition(fit.model, points[:900], values[:900]).cross_validate().scores.coverage > 0.92


@pytest.mark.slow
def test_a_stationary_gaussian_field_stays_stationary_and_loses_under_a_percent_on_average():
    truth, ratios = sk.Nugget(sill=0.05) + sk.Exponential(range=0.15), []
    for seed in range(3):
        points, values = drawn(truth, 1600, seed)
        fit = sk.fit(points[:800], values[:800])
        assert (fit.model.varies, fit.transform, len(fit.variations)) == (False, None, 1)
        ours = scores(fit.model, points, values, 800, trend=fit.trend)
        ratios.append(ours[0] / scores(truth, points, values, 800)[0])
    assert np.mean(ratios) < 1.01


@pytest.mark.slow
def test_directions_that_turn_are_found():
    points, values = drawn(RINGS, 3500)
    fit = sk.fit(points[:2500], values[:2500])
    assert [each.varies for each in fit.variations if each.chosen] == [
        "variance, nugget, range and direction"
    ]
    ours, plain = (scores(each.model, points, values, 2500)[0] for each in fit.candidates[:2])
    assert ours < 0.95 * plain


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit ended on a bound for /terms/0/sill")
@pytest.mark.parametrize("model", ["auto", "exponential"])
def test_a_fit_finds_the_ratio_along_a_given_course(model):
    points, values = drawn(RINGS, 900)
    fit = sk.fit(points[:400], values[:400], model, varying={"azimuth": around(points[:400])})
    assert 0.06 < fit.model.terms[1].anisotropy.ratios[0] < 0.25
    assert scores(fit.model, points, values, 400)[0] < 1.06 * scores(RINGS, points, values, 400)[0]


@pytest.mark.parametrize("source", ["strike", "strike.tif"])
def test_a_column_or_a_raster_gives_the_direction(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points, values = drawn(RINGS, 60)
    table = np.column_stack([points, values, around(points)])
    np.savetxt("data.csv", table, delimiter=",", header="x,y,grade,strike", comments="")
    centres = np.stack(np.meshgrid(np.arange(8) + 0.5, 7.5 - np.arange(8)), axis=-1).reshape(-1, 2) / 8
    profile = {"width": 8, "height": 8, "count": 1, "dtype": "float64"}
    with rasterio.open(
        "strike.tif", "w", transform=rasterio.Affine(1 / 8, 0, 0, 0, -1 / 8, 1), **profile
    ) as file:
        file.write(around(centres).reshape(1, 8, 8))
    text = "0.02 nugget + 1 exponential(0.4, ratio=0.12)"
    words = f"predict data.csv --value grade --varying azimuth={source} --cell 0.25 -o o.json --model"
    with pytest.raises(SystemExit, match="0"):
        main([*words.split(), text])
    reply = json.loads((tmp_path / "o.json").read_text())
    places = points if source == "strike" else centres
    nugget, structure = sk.parse_model(text).terms
    model = nugget + structure.replace(varying={"coordinates": places, "azimuth": around(places)})
    assert_allclose(
        reply["mean"], sk.condition(model, points, values).predict(sk.Grid(cell=0.25)).mean, atol=1e-9
    )


@pytest.mark.parametrize(
    ("model", "varying", "cause"),
    [
        ("1 exponential(1)", {"strike": [1, 2, 3]}, "no parameter 'strike'"),
        ("1 exponential(1)", {"sill": [1, 0, 3]}, "must be positive"),
        ("1 exponential(1)", {"sill": [1, 2]}, "one number for each row"),
        ("1 exponential(1)", {"sill": [None] * 3}, "0 places"),
        ("1 exponential(1)", {"nugget": [1, 2, 3]}, "has none"),
        ("1 exponential(1)", {"azimuth": [1, 2, 3]}, "ratio=0.3"),
        ("1 exponential(1) * 1 spherical(2)", {"sill": [1, 2, 3]}, "not a product"),
    ],
)
def test_a_variation_that_cannot_serve_is_refused(model, varying, cause):
    with pytest.raises(sk.SparsekrigError, match=cause):
        sk.condition(model, [[0, 0], [1, 0], [0, 1]], [1, 2, 3], varying=varying)


@pytest.mark.slow
def test_a_calm_and_a_rough_water_on_the_two_sides_of_a_barrier():
    wall = shapely.LineString([(0.5, -1), (0.5, 2)])
    points, values = drawn(sk.Nugget(sill=0.05) + sk.Exponential(range=0.1), 1800)
    east = points[:, 0] > 0.5
    values = np.where(east, 3 * values, 0.5 * values)
    fit = sk.fit(points[:700], values[:700], barriers=wall)
    inside = scores(fit.model, points, values, 700, barriers=wall)[2]
    assert fit.model.varies
    assert min(inside[east[700:]].mean(), inside[~east[700:]].mean()) > 0.9


def test_one_of_several_variables_cannot_vary():
    plain = {"coordinates": [[0, 0], [1, 0]], "values": [1, 2]}
    with pytest.raises(sk.InputError, match="cannot vary"):
        Variables(variables={"zinc": plain, "lead": plain | {"varying": {"sill": [1, 2]}}})


def test_rows_at_one_place_count_once_and_must_agree():
    places, model = np.array([[0.0, 0], [1, 0], [0, 1]]), sk.Nugget(sill=0.1) + sk.Exponential()
    points, values, sills = np.repeat(places, 10, axis=0), np.arange(30.0), np.repeat([1.0, 4, 9], 10)
    own = model.terms[0] + model.terms[1].replace(varying={"coordinates": places, "sill": [1, 4, 9]})
    ours, theirs = (
        sk.condition(model, points, values, varying={"sill": sills}),
        sk.condition(own, points, values),
    )
    assert_allclose(ours.predict([[0.4, 0.3]]).variance, theirs.predict([[0.4, 0.3]]).variance)
    with pytest.raises(sk.InputError, match=r"both 1 and 2 at \(0, 0\)"):
        sk.condition(model, points, values, varying={"sill": values + 1})


@pytest.mark.parametrize("code", [-9999, "ND"])
def test_a_declared_code_is_no_direction(code):
    data = Data(coordinates=[[0, 0], [1, 0]], values=[1, 2], varying={"azimuth": [code, 30]}, nodata=code)
    assert (data.varying.coordinates, data.varying.azimuth) == (((1, 0),), (30,))


def test_rounding_is_judged_by_the_sill_at_each_target():
    points = np.random.default_rng(0).random((60, 2))
    points[0] = 0
    model = sk.Exponential(varying={"coordinates": points, "sill": 10 ** (10 * points[:, 0] - 10)})
    assert_allclose(sk.condition(model, points, 0 * points[:, 0]).predict(points).variance, 0, atol=1e-12)


@pytest.mark.slow
def test_without_the_memory_for_sills_that_vary_the_stationary_fit_stands(monkeypatch):
    points, values = drawn(sk.Nugget(sill=0.05) + sk.Exponential(range=0.15), 520)
    monkeypatch.setattr(
        likelihood, "require_memory", lambda _, *what, **how: require_memory(1e18, *what, **how)
    )
    with pytest.warns(sk.SparsekrigWarning, match="could not be tried"):
        fit = sk.fit(points, values)
    assert (fit.model.varies, fit.variations) == (False, [])


def test_the_plan_of_a_fit_counts_sills_that_vary_as_far_as_the_limit_allows():
    plain = plan_fit(20_000, options=FitOptions(stationary=True)).memory_bytes
    assert plan_fit(20_000).memory_bytes > plain + 150e6
    with memory_limit(plain + 1000):
        assert plan_fit(20_000).memory_bytes == plain + 1000


def test_stationary_is_refused_with_a_model_that_varies():
    values = NODES[:, 0]
    for call in (
        lambda: sk.condition(RINGS, NODES, values, stationary=True),
        lambda: sk.simulate(RINGS, NODES, stationary=True),
        lambda: sk.fit(NODES, values, RINGS, stationary=True),
        lambda: sk.fit(NODES, values, varying={"sill": 1 + values}, stationary=True),
    ):
        with pytest.raises(sk.InputError, match="Leave `stationary` out"):
            call()


@pytest.mark.parametrize("deep", [False, True])
def test_a_changed_copy_of_a_variation_has_its_own_factors(deep):
    def variance(varying):
        return sk.covariance_matrix(sk.Spherical(varying=varying), [[0, 0]])[0, 0]

    first = sk.Variation(coordinates=[[0, 0]], sill=[2])
    assert variance(first) == pytest.approx(2)
    assert variance(first.model_copy(update={"sill": (5,)}, deep=deep)) == pytest.approx(5)
    assert first.sill == (2,)


def test_a_simulation_takes_the_data_s_variation_and_stationary():
    points, values, sills = NODES[::7], NODES[::7, 0], 1 + 9 * NODES[::7, 1]
    plain, own = sk.Exponential(), sk.Exponential(varying={"coordinates": points, "sill": sills})

    def draw(model, **options):
        return sk.condition(model, points, values, **options).simulate(NODES[1:6], seed=0).realisations

    assert_allclose(draw(plain, varying={"sill": sills}), draw(own))
    assert_allclose(draw(plain, stationary=True), draw(plain))
