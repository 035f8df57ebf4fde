import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, minimize
from scipy.spatial.distance import cdist

import oracle
import sparsekrig as sk
from reference_cases import assert_matches, case_arguments, load_case
from shared_material import needs_shared
from sparsekrig.engines.exact import ExactEngine
from sparsekrig.fitting.likelihood import fisher_scoring as scoring
from sparsekrig.fitting.likelihood import maximise as estimation
from sparsekrig.fitting.likelihood.conditionals import Conditionals
from sparsekrig.fitting.likelihood.dense import DenseLikelihood
from sparsekrig.fitting.likelihood.exact import ExactLikelihood
from sparsekrig.fitting.likelihood.parameter_derivatives import ParameterDerivatives
from sparsekrig.fitting.likelihood.steps import in_box
from sparsekrig.fitting.likelihood.vecchia import VecchiaLikelihood
from sparsekrig.fitting.preparation import prepare
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.problem.inputs import Data

START = sk.Nugget() + sk.Exponential()
TURNED = {"azimuth": 30, "ratios": [0.5]}


def draw(rng, covariance):
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance))


def exponential_field(rng, count=150, nugget=0.2):
    points = rng.uniform(0, 10, size=(count, 2))
    return points, 5 + draw(rng, 2 * np.exp(-cdist(points, points) / 1.5) + nugget * np.eye(count))


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sk.SparsekrigWarning)
        return sk.fit(*arguments, **options)


def codes(fit):
    return [notice.code for notice in fit.warnings]


def dense_covariance(model, points, error):
    lags = points[:, None] - points[None]
    return model.covariance(lags) + np.diag(error)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        sk.Matern(nu=1.2, range=2, anisotropy=TURNED) + sk.Spherical(sill=0.5, range=4),
        sk.Exponential(range=5, axes=[0]) * sk.Wendland(k=1, nu=3, range=5),
        sk.Askey(nu=2, range=3, anisotropy={"matrix": [[1, 0.3], [0.3, 2]]}),
    ],
    ids=["nested", "product", "compact"],
)
def test_values_gradients_and_information_match_dense_algebra(model, restricted, rng):
    points, values = exponential_field(rng, 45)
    error = rng.uniform(0, 0.1, 45)
    data = Data(coordinates=points, values=values, error_variance=error)
    sample = prepare(model, data, FieldOptions(trend="linear"))
    space = sample.parameters(sk.Nugget(sill=0.1) + model, [], {})

    def among(x):
        return dense_covariance(space.model(x), points, error)

    def loss(x):
        return -oracle.log_likelihood(among(x), values, oracle.polynomial(points, 1), restricted=restricted)

    x, steps = space.start, 1e-5 * np.eye(len(space))
    gradient = [(loss(x + step) - loss(x - step)) / 2e-5 for step in steps]
    moves = np.array([np.linalg.solve(among(x), among(x + step) - among(x - step)) / 2e-5 for step in steps])
    slopes = ParameterDerivatives(sample, space, x)
    exact = ExactLikelihood(sample, ExactEngine(), restricted=restricted)(slopes)
    vecchia = VecchiaLikelihood(
        sample, Conditionals.of(sample.problem, np.eye(2), 45), restricted=restricted
    )(slopes)
    dense = DenseLikelihood(sample, restricted=restricted).at(space, x)
    assert_allclose(dense.information, exact.information, rtol=1e-4, atol=1e-4)
    for score in (exact, vecchia, dense):
        assert score.value == pytest.approx(loss(x), rel=1e-10)
        assert_allclose(score.gradient, gradient, atol=1e-4)
    assert_allclose(vecchia.information, np.einsum("pij,qji->pq", moves, moves) / 2, atol=1e-3)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("engine", ["exact", {"type": "vecchia", "neighbours": 79}], ids=["exact", "vecchia"])
@pytest.mark.slow
def test_the_optimum_is_that_of_a_general_optimiser(engine, method, rng):
    points, values = exponential_field(rng, 80, nugget=0.5)
    distances = cdist(points, points)

    def loss(logs):
        nugget, sill, length = np.exp(logs)
        among = sill * np.exp(-distances / length) + nugget * np.eye(80)
        return -oracle.log_likelihood(among, values, np.ones((80, 1)), restricted=method == "reml")

    best = minimize(loss, np.log([0.5, 2, 1.5]))
    fit = sk.fit(points, values, START, method=method, engine=engine)
    nugget, structure = fit.model.terms
    assert fit.converged
    assert fit.objective == pytest.approx(best.fun, abs=1e-4)
    assert_allclose([nugget.sill, structure.sill, structure.range], np.exp(best.x), rtol=0.01)
    field = sk.condition(fit.model, points, values)
    assert fit.report.trend.coefficients == pytest.approx(field.report.trend.coefficients)


@pytest.mark.parametrize("engine", ["exact", "vecchia"])
def test_known_parameters_are_recovered_within_their_standard_errors(engine, rng):
    points = rng.uniform(0, 30, size=(600 if engine == "exact" else 1500, 2))
    truth = sk.Nugget(sill=0.05) + sk.Matern(sill=2, range=2, nu=1.5, anisotropy=TURNED)
    major, minor = np.array([0.5, 0.75**0.5]), np.array([-(0.75**0.5), 0.5])
    t = cdist(*[points @ np.column_stack([major / 2, minor])] * 2)
    values = draw(rng, 2 * (1 + t) * np.exp(-t) + 0.05 * np.eye(len(t)))
    fit = sk.fit(points, values, sk.Nugget() + sk.Matern(nu=1, anisotropy={"ratios": [1]}), engine=engine)

    def numbers(model):
        nugget, matern = model.terms
        return np.array(
            [
                nugget.sill,
                matern.sill,
                matern.range,
                matern.nu,
                matern.anisotropy.azimuth,
                *matern.anisotropy.ratios,
            ]
        )

    errors = np.array(list(fit.standard_errors.values()))
    assert fit.converged
    assert (np.abs(numbers(fit.model) - numbers(truth)) < 3 * errors).all()
    assert (errors < 0.5 * numbers(truth)).all()


@pytest.mark.slow
def test_standard_errors_match_the_scatter_over_repeated_fields(rng):
    points = rng.uniform(0, 20, size=(200, 2))
    among = np.exp(-cdist(points, points)) + 0.1 * np.eye(200)
    fits = [sk.fit(points, draw(rng, among), sk.Exponential(), error_variance=0.1) for _ in range(24)]
    for name in ("sill", "range"):
        scatter = np.std([getattr(fit.model, name) for fit in fits], ddof=1)
        assert 0.65 < np.mean([fit.standard_errors[f"/{name}"] for fit in fits]) / scatter < 1.5


def test_a_compact_model_is_fitted_on_the_sparse_factor(exact_engine, rng):
    points = rng.uniform(0, 30, size=(700, 2))
    distances = cdist(points, points)
    values = draw(rng, 3 * oracle.wendland(distances / 4) + 0.2 * np.eye(700))
    start = sk.Nugget() + sk.Wendland(k=1, nu=3)
    fit = sk.fit(points, values, start, fixed=["/terms/1/nu"], engine=exact_engine, method="ml")
    nugget, structure = fit.model.terms

    def loss(length):
        among = structure.sill * oracle.wendland(distances / length) + nugget.sill * np.eye(700)
        return -oracle.log_likelihood(among, values, np.ones((700, 1)))

    assert fit.objective == pytest.approx(loss(structure.range))
    assert fit.objective < min(loss(0.99 * structure.range), loss(1.01 * structure.range))
    assert abs(structure.range - 4) < 3 * fit.standard_errors["/terms/1/range"]


@needs_shared
@pytest.mark.parametrize(
    "engine", ["exact", {"type": "vecchia", "neighbours": 258}], ids=["exact", "vecchia"]
)
def test_the_reference_likelihood(engine):
    case = load_case(20)
    fit = sk.fit(**case_arguments(case), fixed=[""], method="ml", engine=engine)
    assert_matches(case, -fit.objective, case["expected"]["log_likelihood"])
    assert fit.standard_errors == {}


def test_fixed_parameters_stay_and_bounds_are_reported(rng):
    points, values = exponential_field(rng)
    start = sk.Nugget(sill=0.3) + sk.Exponential(range=0.2)
    with pytest.warns(sk.SparsekrigWarning, match="bound for /terms/1/range = 0.4"):
        fit = sk.fit(points, values, start, fixed=["/terms/0"], bounds={"/terms/1/range": (None, 0.4)})
    assert (fit.model.terms[0].sill, fit.model.terms[1].range) == (0.3, 0.4)
    assert fit.on_bounds == ["/terms/1/range"]
    assert list(fit.standard_errors) == ["/terms/1/sill", "/terms/1/range"]
    assert fit.standard_errors["/terms/1/range"] is None


@pytest.mark.parametrize(
    "start",
    [sk.PoweredExponential(alpha=1), sk.Askey(nu=3), sk.GeneralizedWendland(kappa=0.5, nu=3)],
    ids=lambda model: model.type,
)
@pytest.mark.slow
def test_the_search_stays_valid_when_the_data_pull_outside(start, rng):
    points = rng.uniform(0, 10, size=(50, 2))
    values = np.cos(points[:, 0]) + np.sin(points[:, 1])
    fit = quiet_fit(points, values, start, error_variance=1e-3)
    assert fit.model.validity(2).verdict == "valid"
    assert fit.objective < quiet_fit(points, values, start, error_variance=1e-3, fixed=[""]).objective - 10


def test_a_product_has_one_free_sill(rng):
    points, values = exponential_field(rng)
    start = sk.Nugget() + sk.Exponential() * sk.Spherical(range=8)
    fit = sk.fit(points, values, start, fixed=["/terms/1/factors/1/range"])
    assert list(fit.standard_errors) == [
        "/terms/0/sill",
        "/terms/1/factors/0/sill",
        "/terms/1/factors/0/range",
    ]


@pytest.mark.parametrize(("unit", "length"), [(1e-9, 1e6), (1e8, 1e-5)])
def test_units_and_a_start_far_off_do_not_matter(unit, length, rng):
    points, values = exponential_field(rng)
    plain, scaled = sk.fit(points, values, START), sk.fit(points * length, values * unit, START)
    assert scaled.model.terms[1].range == pytest.approx(plain.model.terms[1].range * length, rel=0.01)
    assert scaled.model.variance == pytest.approx(plain.model.variance * unit**2, rel=0.01)


def test_lon_lat_with_anisotropy_go_to_a_plane_that_the_model_records(rng):
    points, values = exponential_field(rng)
    lon_lat = [179.9, 60] + points / 111.2 * [2, 1]
    turned = sk.Nugget() + sk.Exponential(anisotropy=TURNED)
    flat, fit = sk.fit(points, values, turned), sk.fit(lon_lat, values, turned, crs="EPSG:4326")
    assert fit.model.metric.startswith("local_plane(179.9")
    assert fit.model.terms[1].range == pytest.approx(flat.model.terms[1].range, rel=0.02)
    assert sk.fit(lon_lat, values, START, crs="EPSG:4326").model.metric == "chordal"
    arcs = sk.fit(lon_lat, values, START, crs="EPSG:4326", metric="great_circle")
    assert arcs.objective == pytest.approx(sk.fit(points, values, START).objective, abs=0.05)
    with pytest.raises(sk.InputError, match="metric"):
        sk.condition(fit.model, lon_lat, values)


def test_a_transform_is_applied_before_the_fit(rng):
    points, values = exponential_field(rng, 80)
    logged = quiet_fit(points, np.exp(values), START, transform="log")
    assert logged.objective == pytest.approx(quiet_fit(points, values, START).objective)


def test_repeated_rows_do_not_drive_the_nugget_to_zero(rng):
    points, values = exponential_field(rng, nugget=0.5)
    again = np.r_[:150, :30]
    fit = quiet_fit(points[again], values[again], START)
    assert codes(fit) == ["duplicates-merged"]
    assert fit.objective == pytest.approx(sk.fit(points, values, START).objective)
    assert codes(sk.fit(points[again], values[again] + 0.5 * rng.normal(size=180), START)) == []


def test_a_fit_that_stops_early_says_so(rng, monkeypatch):
    monkeypatch.setattr(estimation, "maximise", lambda *given, **_: scoring.maximise(*given, most=2))
    fit = quiet_fit(*exponential_field(rng), sk.Nugget() + sk.Matern(nu=4))
    assert not fit.converged
    assert "not-converged" in codes(fit)


def test_noise_is_called_a_pure_nugget(rng):
    assert "pure-nugget" in codes(quiet_fit(rng.uniform(size=(200, 2)), rng.normal(size=200), START))


def test_least_squares_is_reached_by_its_name(rng):
    points, values = exponential_field(rng)
    fit = quiet_fit(points, values, START, method="wls", variogram={"bins": 8})
    with warnings.catch_warnings(action="ignore"):
        assert fit.model == sk.variogram(points, values, bins=8, model=START).model


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["/terms/2/sill"]}, "/terms/1/range"),
        ({"fixed": ["range"]}, "lacks"),
        ({"bounds": {"/terms/1/type": (0, 1)}}, "cannot be fitted"),
        ({"bounds": {"/terms/1/range": (3, 2)}}, "no valid value"),
        ({"bounds": {"/terms/1/range": (-3, -2)}}, "no valid value"),
        ({"bounds": {"/terms/1/sill": (1, 2)}, "fixed": ["/terms/1"]}, "both fixed and bounded"),
        ({"engine": "local"}, "no likelihood"),
        ({"variogram": {"bins": 5}}, "least squares"),
        ({"method": "best"}, "method"),
        ({"model": "auto", "fixed": ["/sill"]}, "auto has none"),
        ({"model": sk.Triangular()}, "not positive definite"),
    ],
)
def test_bad_requests_are_refused_in_plain_words(options, message, rng):
    with pytest.raises(sk.InputError, match=message):
        sk.fit(*exponential_field(rng, 20), **{"model": START} | options)


def test_a_step_is_the_least_squares_solution_in_its_box(rng):
    for size in rng.integers(1, 15, size=100):
        design = rng.normal(size=(size + 1, size)) * 10 ** rng.uniform(-2, 4, size)
        wanted = 10 * rng.normal(size=size + 1)
        low, high = -rng.choice([0, 0.01, 1, np.inf], size), rng.choice([1e-3, 1, np.inf], size)
        step = in_box(-design.T @ wanted, design.T @ design, low, high)
        assert ((low <= step) & (step <= high)).all()
        best = lsq_linear(design, wanted, (low, high), method="bvls", tol=1e-14, max_iter=1000)
        assert np.sum((design @ step - wanted) ** 2) / 2 <= best.cost + 1e-6
