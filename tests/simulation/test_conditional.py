"""Conditional realisations: their joint distribution against dense textbook kriging."""

import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsekrig as sk
from covariance_checks import assert_gaussian
from oracle import exponential, isotropic, krige, spherical
from reference_cases import case_arguments, case_targets, load_case
from shared_material import SHARED, needs_shared
from sparsekrig.random_fields import choice
from sparsekrig.simulation import batches as simulation_batches
from sparsekrig.simulation import summaries

MODEL = sk.Spherical(sill=2, range=6)
COVARIANCE = isotropic(spherical, 2, 6)
GRID = sk.Grid(bbox=[0, 0, 8, 6], cell=2)
TRENDS = {-1: {"mean": 0}, 0: "constant", 1: "linear"}


@pytest.fixture
def data(rng):
    return rng.uniform(0, 8, (12, 2)), rng.normal(size=12)


@pytest.mark.parametrize(
    ("degree", "nugget", "error"), [(-1, 0, 0), (0, 0.5, 0), (0, 0, 0.4), (1, 0.3, np.linspace(0, 1, 12))]
)
def test_trend_nugget_and_error_enter_the_joint_covariance(data, degree, nugget, error):
    points, values = data
    if nugget:
        points[3] = points[2]
    targets = np.vstack([points[:3], points[1], [[4, 4], [4.5, 4], [4, 4], [30, 3], [40, -9]]])
    field = sk.condition(
        MODEL + sk.Nugget(sill=nugget), points, values, trend=TRENDS[degree], error_variance=error
    )
    with pytest.warns(sk.SparsekrigWarning, match="2 of 9 targets"):  # these show the trend's uncertainty
        result = field.simulate(targets, count=3000, seed=1)
    expected = krige(
        COVARIANCE, points, values, targets, degree=degree, nugget=nugget, error=error, joint=True
    )
    assert result.report.exact
    assert_gaussian(result.realisations, *expected)
    assert_allclose(result.realisations[:, [1, 4]], result.realisations[:, [3, 6]], atol=1e-12)


def test_an_observation_adds_its_own_error_at_each_target(data):
    targets = np.array([data[0][0], [4, 4], [4, 4]])
    field = sk.condition(MODEL, *data, error_variance=0.7)
    mean, errors = krige(COVARIANCE, *data, targets, error=0.7, joint=True)
    fields = field.simulate(targets, count=2000, seed=1, predict="observation").realisations
    assert_gaussian(fields, mean, errors + 0.7 * np.eye(3))


@pytest.mark.parametrize(
    "method", ["circulant", "cholesky", "eigen", "spectral", "turning_bands", "moving_average"]
)
def test_every_method_conditions_a_grid_on_scattered_data(data, method):
    result = sk.condition(MODEL, *data).simulate(GRID, count=1200, seed=1, method=method)
    assert (result.report.method, result.report.exact) == (method, method in ("cholesky", "eigen"))
    assert_gaussian(result.realisations, *krige(COVARIANCE, *data, result.coordinates, joint=True))


def test_data_are_not_snapped_to_cells():
    """A datum off its cell's centre leaves that cell a variance, which snapping would make 0."""
    points, values = np.array([[3.4, 3.0], [7.0, 0.7]]), np.array([1.0, 2.0])
    result = sk.condition(MODEL, points, values).simulate(GRID, count=1000, seed=1, method="circulant")
    mean, errors = krige(COVARIANCE, points, values, result.coordinates, joint=True)
    assert errors.diagonal().min() > 0.1
    assert_gaussian(result.realisations, mean, errors)


def test_data_on_the_nodes_need_no_approximation():
    points, values = np.array([[1.0, 1], [5, 3], [-3, 7]]), np.array([1.0, 2, 0])
    result = sk.condition(sk.Exponential(range=4), points, values).simulate(GRID, count=1500, seed=1)
    assert (result.report.method, result.report.exact) == ("circulant", True)
    expected = krige(isotropic(exponential, 1, 4), points, values, result.coordinates, joint=True)
    assert_gaussian(result.realisations, *expected)


def test_a_datum_that_is_a_centre_up_to_rounding_is_that_centre():
    points = np.array([[0.15, 0.35], [0.35, 0.15], [0.65, 0.65], [0.41, 0.52]])
    field = sk.condition(sk.Wendland(k=1, nu=3), points, [1, 2, 3, 4])
    result = field.simulate(sk.Grid(bbox=[0, 0, 0.8, 0.8], cell=0.1), count=3, method="cholesky")
    assert_allclose(result.realisations[:, [25, 11, 54]], [[1, 2, 3]] * 3, atol=1e-12)


def test_auto_leaves_the_joint_factor_only_when_it_is_too_costly(data, monkeypatch):
    field = sk.condition(MODEL, *data)
    assert field.simulate(GRID).report.method == "cholesky"
    monkeypatch.setattr(choice, "QUICK_SECONDS", 0)
    assert field.simulate(GRID).report.method == "cholesky"  # the way round would take longer
    monkeypatch.setattr(choice, "MOST_SLOWDOWN", np.inf)
    with pytest.warns(sk.SparsekrigWarning, match="approximate"):
        report = field.simulate(GRID).report
    assert (report.method, report.exact) == ("circulant", False)
    assert 0 < report.covariance_error < 0.01


@pytest.mark.parametrize(
    "engine", [{"type": "vecchia", "neighbours": 30}, {"type": "local", "max_points": 12}]
)
def test_other_engines_with_every_neighbour_draw_the_exact_distribution(data, engine):
    targets = np.vstack([data[0][0], [[4, 4], [4.5, 4], [4, 4], [7, 7]]])
    field = sk.condition(MODEL + sk.Nugget(sill=0.2), *data, engine=engine)
    result = field.simulate(targets, count=2000, seed=1)
    assert not result.report.exact
    assert_gaussian(result.realisations, *krige(COVARIANCE, *data, targets, nugget=0.2, joint=True))


@pytest.mark.parametrize("method", ["cholesky", "circulant"])
def test_a_realisation_depends_on_neither_count_nor_threads_nor_batches(method, monkeypatch, rng):
    points, values = rng.uniform(0, 100, (3000, 2)), rng.normal(size=3000)

    def draw(threads, **options):
        monkeypatch.setenv("SPARSEKRIG_THREADS", threads)
        field = sk.condition(MODEL + sk.Nugget(sill=0.1), points, values, trend="linear")
        return field.simulate(sk.Grid(cell=1), seed=7, method=method, **options).realisations

    whole = draw("1", count=5)
    monkeypatch.setattr(simulation_batches, "BATCH_VALUES", 30_000)
    assert_allclose(draw("3", count=3, skip=1), whole[1:4], rtol=0, atol=1e-11)


def test_the_tiled_engine_kriges_the_same_draws(rng):
    points, values, grid = rng.uniform(0, 60, (900, 2)), rng.normal(size=900), sk.Grid(cell=3)
    tiled, exact = (
        sk.condition(MODEL + sk.Nugget(sill=0.5), points, values, engine=engine).simulate(
            grid, count=3, seed=1
        )
        for engine in ("tiled", "exact")
    )
    assert_allclose(tiled.realisations, exact.realisations, atol=2e-3)


@pytest.mark.filterwarnings("ignore:.*histogram")
@pytest.mark.parametrize("conditional", [False, True])
def test_a_transform_is_undone_before_the_summaries(data, conditional, monkeypatch):
    monkeypatch.setattr(summaries, "_MOST_KEPT", 0)
    points, scores = data

    def draw(values, transform):
        options = {"count": 300, "seed": 1, "quantiles": [0.1, 0.9], "thresholds": [2]}
        if conditional:
            return sk.condition(MODEL, points, values, transform=transform).simulate(GRID, **options)
        return sk.simulate(MODEL, GRID, transform=transform, **options)

    result, fields = draw(np.exp(scores), "log"), np.exp(draw(scores, None).realisations)
    assert_allclose(result.realisations, fields)
    assert_allclose(result.mean, fields.mean(axis=0))
    assert_allclose(result.exceedance[0], (fields > 2).mean(axis=0))
    assert_allclose(result.quantiles, np.quantile(fields, [0.1, 0.9], axis=0), rtol=0.12)


def test_a_varying_deviation_and_a_prior_enter_the_joint_covariance(data):
    (points, values), targets = data, np.array([[4, 4], [4.5, 4], [9, 1]])

    def deviation(x):
        return 0.5 + x[:, 0] / 4

    def covariance(a, b):
        return np.outer(deviation(a), deviation(b)) * COVARIANCE(a, b) + 0.3

    prior = {"mean": [3], "covariance": [0.3]}
    field = sk.condition(MODEL, points, values, scale=deviation(points), prior=prior, error_variance=0.2)
    fields = field.simulate(targets, scale=deviation(targets), count=3000, seed=1).realisations
    assert_gaussian(
        fields - 3, *krige(covariance, points, values - 3, targets, degree=-1, error=0.2, joint=True)
    )
    alone = sk.simulate(MODEL, targets, scale=deviation(targets), count=1000, seed=1).realisations
    assert_gaussian(alone, 0, covariance(targets, targets) - 0.3)


@pytest.mark.parametrize("conditional", [False, True])
def test_a_block_is_the_mean_of_its_nodes_without_the_nugget(data, conditional):
    model, centres = MODEL + sk.Nugget(sill=1), np.array([[3.0, 3], [4, 3], [7, 6]])
    targets = {"coordinates": centres, "block": {"size": [4, 2], "points": [2, 2]}}
    nodes = (centres[:, None] + [[-1, -0.5], [-1, 0.5], [1, -0.5], [1, 0.5]]).reshape(-1, 2)
    means = np.kron(np.eye(3), np.full(4, 0.25))
    if conditional:
        result = sk.condition(model, *data).simulate(targets, count=2000, seed=1)
        mean, errors = krige(COVARIANCE, *data, nodes, error=1, joint=True)
    else:
        result = sk.simulate(model, targets, count=2000, seed=1)
        mean, errors = np.zeros(12), COVARIANCE(nodes, nodes)
    assert result.report.support == "block"
    assert_gaussian(result.realisations, means @ mean, means @ errors @ means.T)


def test_blocks_of_a_model_without_compact_support_have_their_kriging_variance(data):
    field, targets = (
        sk.condition(sk.Exponential(range=3), *data),
        {"coordinates": [[4, 4]], "block": {"size": 3}},
    )
    kriged = field.predict(targets)
    assert_gaussian(
        field.simulate(targets, count=1000, seed=1).realisations, kriged.mean, np.diag(kriged.variance)
    )


def test_a_polygon_varies_as_its_kriging_variance_says(data):
    triangle = {"type": "Polygon", "coordinates": [[[0, 0], [8, 0], [0, 6], [0, 0]]]}
    field = sk.condition(MODEL, *data)
    kriged = field.predict(triangle)
    assert_gaussian(
        field.simulate(triangle, count=1500, seed=1).realisations, kriged.mean, np.diag(kriged.variance)
    )


def test_great_circle_fields_follow_arcs():
    model, options = sk.Spherical(range=20_000), {"crs": "EPSG:4326", "metric": "great_circle"}
    longitudes = np.array([0.0, 60, 170])
    points, arcs = np.column_stack([longitudes, np.zeros(3)]), 6371 * np.radians(longitudes)[:, None]
    fields = sk.simulate(model, points, count=4000, seed=1, **options).realisations
    assert_gaussian(fields, 0, isotropic(spherical, 1, 20_000)(arcs, arcs))
    with pytest.raises(sk.UnsupportedError, match="sphere"):
        sk.simulate(model, points, method="spectral", **options)


def test_what_cannot_be_simulated_is_refused(data):
    points, values = data
    sloped = sk.condition(sk.Wendland(k=1, nu=3, range=6), points, values, gradients=points)
    noisy, inverse = MODEL + sk.Nugget(sill=0.1), {"box_cox": -0.1}
    for attempt, words in [
        (lambda: sloped.simulate(GRID, method="circulant"), "gradient"),
        (lambda: sk.simulate(noisy, GRID, transform=inverse, block={}), "infinite"),
        (lambda: sk.simulate(MODEL, GRID, transform="log", trend={"mean": 900}), "infinite"),
    ]:
        with pytest.raises(sk.InputError, match=words):
            attempt()


def test_too_many_values_are_refused_before_the_grid_is_built(data):
    with pytest.raises(sk.TooLargeError, match="limit is 500,000,000"):
        sk.condition(MODEL, *data).simulate(sk.Grid(cell=0.005), count=1000)


@needs_shared
def test_pitfalls_conditional_simulation_and_seeds():
    table = np.loadtxt(SHARED / "pitfalls/base.csv", delimiter=",", skiprows=1)
    field = sk.condition(MODEL, table[:, :2], table[:, 2])
    targets = [[4, 2], [5, 3], [5.5, 3], [4.5, 2], [3.5, 2], [5, 3]]
    fields = field.simulate(targets, count=10_000, seed=1).realisations
    assert_allclose(fields[:, 0], 3.5, atol=1e-12)
    assert_allclose(fields[:, 1], fields[:, 5], atol=1e-12)
    assert_gaussian(fields[:, [1]], np.array([3.88101076]), np.array([[0.86000878]]))
    for pair, expected in (([1, 2], 0.7446), ([3, 4], -0.0072)):
        assert np.corrcoef(fields[:, pair].T)[0, 1] == pytest.approx(
            expected, abs=4 * (1 - expected**2) / 100
        )
    unseeded = field.simulate(targets, count=2)
    assert_array_equal(
        field.simulate(targets, count=2, seed=unseeded.seed).realisations, unseeded.realisations
    )
    assert field.simulate(targets).seed != unseeded.seed


@needs_shared
def test_the_joint_covariance_of_the_meuse_reference():
    case = load_case(1)
    with pytest.warns(sk.SparsekrigWarning, match="no datum"):
        result = sk.condition(**case_arguments(case)).simulate(case_targets(case)[0], count=8000, seed=1)
    expected = case["expected"]
    assert_gaussian(result.realisations, np.array(expected["prediction"]), np.array(expected["covariance"]))


def test_a_summary_of_one_realisation_warns_and_holds_no_nan():
    with pytest.warns(sk.SparsekrigWarning, match="one realisation"):
        result = sk.simulate(MODEL, GRID, seed=1, summary=True)
    assert result.standard_deviation is None
    assert_array_equal(result.mean, result.realisations[0])


def test_an_empty_list_of_targets_is_not_taken_for_one_dimension():
    with pytest.raises(sk.InputError, match="no targets"):
        sk.simulate(sk.Spherical(anisotropy={"azimuth": 30, "ratios": [0.5]}), [])


def test_a_new_process_draws_the_same_smooth_field_as_one_that_has_worked():
    sk.covariance_matrix(MODEL, np.arange(2000.0))  # large enough to load compiled code
    here = sk.simulate(sk.Gaussian(range=4), sk.Grid(bbox=[0, 0, 20, 10], cell=1), seed=1)
    script = """
import sparsekrig as sk
print(sk.simulate(sk.Gaussian(range=4), sk.Grid(bbox=[0, 0, 20, 10], cell=1), seed=1).realisations.tolist())
"""
    there = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert_allclose(there, here.realisations, rtol=0, atol=1e-10)


def test_a_chosen_method_that_misses_the_covariance_by_over_a_percent_warns():
    with pytest.warns(sk.SparsekrigWarning, match="serves this model poorly"):
        result = sk.simulate(sk.PoweredExponential(alpha=0.15), [0, 1, 2], method="spectral")
    assert 0.01 < result.report.covariance_error < 0.1
