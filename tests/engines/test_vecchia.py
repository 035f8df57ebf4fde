import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import eye_array
from scipy.spatial.distance import cdist

from sparsekrig.covariance.covariance import Covariance
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.protocol import Columns
from sparsekrig.engines.vecchia import target_errors
from sparsekrig.engines.vecchia.engine import VecchiaEngine
from sparsekrig.errors import SingularSitesError, TooLargeError
from sparsekrig.geometry.sites import Sites
from sparsekrig.models import Exponential, Gaussian, Matern, Nugget, Spherical
from sparsekrig.neighbourhoods.search import OrderedKinds
from sparsekrig.problem.problem import Problem
from sparsekrig.random_fields.noise import Stream
from sparsekrig.runtime.memory import memory_limit


def solver_for(model, points, noise, neighbours=30):
    kernel, _ = Kernel.split(model, points.shape[1])
    problem = Problem.without_values(Covariance(kernel), Sites(points), np.full(len(points), noise))
    return VecchiaEngine(neighbours=neighbours).condition(problem)


def krige(solver, values, targets):
    return solver.predict(Columns(values[:, None], None), Sites(targets), None, variance=True)


def dense(points, targets, noise, length):
    """Return S, the kriging weights and the error covariance of an exponential model."""
    among = np.exp(-cdist(points, points) / length) + noise * np.eye(len(points))
    across = np.exp(-cdist(points, targets) / length)
    weights = np.linalg.solve(among, across)
    return among, weights, np.exp(-cdist(targets, targets) / length) - across.T @ weights


def square_grid(side):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)


@pytest.mark.parametrize("layout", ["1-D", "2-D", "4-D", "grid", "repeated", "one"])
def test_ordering_and_neighbours_match_brute_force(layout, rng):
    points = {
        "1-D": rng.normal(size=(150, 1)),
        "2-D": rng.normal(size=(257, 2)) ** 3,
        "4-D": rng.normal(size=(99, 4)),
        "grid": square_grid(13),
        "repeated": rng.integers(3, size=(120, 2)).astype(float),
        "one": np.ones((1, 2)),
    }[layout]
    order = OrderedKinds.of(points, None)
    (ordering,) = order.orderings
    assert_array_equal(ordering.points, points[ordering.rows])
    assert sorted(ordering.sequence) == sorted(ordering.rows) == list(range(len(points)))
    ordered = ordering.points[ordering.sequence]
    distances = cdist(ordered, ordered)
    sets = order.conditioning_sets(ordering.sequence, 7)
    for rank in range(1, len(points)):
        to_earlier = distances[rank:, :rank].min(axis=1)
        assert to_earlier[0] == pytest.approx(to_earlier.max()) == ordering.gaps[rank]
        found = ordering.ranks[sets[rank, : min(rank, 7)]]
        assert len(set(found)) == len(found) and found.max() < rank  # noqa: PT018
        assert_allclose(distances[rank, found], np.sort(distances[rank, :rank])[:7])


@pytest.mark.parametrize("noise", [0.0, 5.0])
def test_enough_neighbours_give_the_exact_answer(noise, rng):
    points, targets, values = rng.uniform(size=(70, 2)), rng.uniform(size=(40, 2)), rng.normal(size=70)
    among, weights, errors = dense(points, targets, noise, 0.4)
    solver = solver_for(Exponential(range=0.4), points, noise, neighbours=70)
    estimate = krige(solver, values, targets)
    assert_allclose(estimate.columns[:, 0], values @ weights, atol=1e-10)
    assert_allclose(estimate.variance, errors.diagonal(), rtol=1e-9)
    assert_allclose(solver.solve(np.eye(70)), np.linalg.inv(among), atol=1e-8)
    assert_allclose(solver.inverse_diagonal(), np.linalg.inv(among).diagonal(), rtol=1e-9)
    assert solver.logdet() == pytest.approx(np.linalg.slogdet(among)[1])


@pytest.mark.parametrize("noise", [0.01, 3.0])
def test_errors_shrink_as_the_neighbours_grow(noise, rng):
    points, targets = rng.uniform(size=(400, 2)), square_grid(15)
    among, weights, errors = dense(points, targets, noise, 0.3)
    values = np.linalg.cholesky(among) @ rng.normal(size=400)
    misses = []
    for neighbours in (4, 16, 64):
        solver = solver_for(Exponential(range=0.3), points, noise, neighbours)
        estimate = krige(solver, values, targets)
        mean = np.std((estimate.columns[:, 0] - values @ weights) / np.sqrt(errors.diagonal()))
        variance = np.abs(estimate.variance / errors.diagonal() - 1).max()
        misses.append([mean, variance, solver.logdet() - np.linalg.slogdet(among)[1]])
    assert (np.diff(misses, axis=0) < 0).all()
    assert (np.array(misses[-1]) < [0.1, 0.03, 0.1]).all()


@pytest.mark.parametrize("model", [Exponential(range=0.5), Matern(nu=1.5, range=0.2)])
def test_variances_are_within_two_percent_of_the_approximations_own(model, rng, monkeypatch):
    monkeypatch.setattr(target_errors, "_AFFORDABLE", 0)
    links = solver_for(model, rng.uniform(size=(40, 2)), 0.01, 15)._predictor.link(
        np.empty((40, 0)), Sites(square_grid(36))
    )[0]
    system = np.eye(36**2)
    rows, slots = np.nonzero(links.parents >= 0)
    system[rows, links.parents[rows, slots]] -= links.weights[rows, slots]
    assert_allclose(
        links.variances(eye_array(36**2, format="csr"), np.zeros(36**2)),
        np.linalg.inv(system) ** 2 @ links.innovations,
        rtol=0.005,
    )


def test_a_wide_gap_is_filled_almost_as_exact_kriging_would(rng):
    grid = square_grid(36)
    inside = np.hypot(*(grid - 0.5).T) < 0.33
    among, weights, errors = dense(grid[~inside], grid[inside], 0.0, 0.5)
    values = np.linalg.cholesky(among) @ rng.normal(size=len(among))
    estimate = krige(solver_for(Exponential(range=0.5), grid[~inside], 0.0), values, grid[inside])
    assert np.mean((estimate.columns[:, 0] - values @ weights) ** 2 / errors.diagonal()) < 0.02
    assert_allclose(estimate.variance, errors.diagonal(), rtol=0.04)


def test_draws_have_the_error_covariance_and_are_addressed_by_index(rng):
    points = rng.uniform(size=(50, 2))
    targets = np.vstack([rng.uniform(size=(8, 2)), points[:1], [[0.5, 0.5]] * 2])
    sampler = solver_for(Exponential(range=0.4), points, 0.0).error_sampler(Sites(targets))
    draws = sampler.draw(Stream(3), range(4000))
    errors = dense(points, targets, 0.0, 0.4)[2]
    assert_allclose(np.cov(draws.T), errors, atol=0.08 * errors.max())
    assert_allclose(draws[:, 8], 0, atol=1e-12)
    assert_array_equal(draws[:, 9], draws[:, 10])
    assert_array_equal(sampler.draw(Stream(3), range(7, 9)), draws[7:9])


def test_neighbours_are_nearest_in_the_models_metric(rng):
    points, values, targets = rng.uniform(size=(300, 2)), rng.normal(size=300), rng.uniform(size=(20, 2))
    model = Exponential(range=0.5, anisotropy={"azimuth": 90, "ratios": [0.02]})
    stretched = solver_for(Exponential(range=0.5), points * [1, 50], 0.1, 5)
    expected = krige(stretched, values, targets * [1, 50])
    assert_allclose(krige(solver_for(model, points, 0.1, 5), values, targets).columns, expected.columns)


def test_data_come_back_and_far_targets_are_isolated(rng):
    points, values = rng.uniform(size=(200, 2)), rng.normal(size=200)
    estimate = krige(solver_for(Spherical(range=0.3), points, 0.0), values, np.vstack([points, [[5, 5]]]))
    assert_allclose(estimate.columns[:, 0], [*values, 0], atol=1e-9)
    assert_allclose(estimate.variance, [0] * 200 + [1], atol=1e-10)
    assert np.flatnonzero(estimate.isolated).tolist() == [200]


@pytest.mark.parametrize(("model", "count"), [(Nugget(), 9), (Exponential(), 1)])
def test_degenerate_jobs_are_served(model, count, rng):
    points = rng.uniform(size=(count, 2))
    solver = solver_for(model, points, 1.0)
    assert solver.logdet() == pytest.approx(0.0 if count > 1 else np.log(2))
    assert_allclose(krige(solver, np.ones(count), points[:1]).columns, 0.0 if count > 1 else 0.5)
    assert krige(solver, np.ones(count), points[:0]).columns.shape == (0, 1)


def test_trouble_is_named(rng):
    points = rng.uniform(size=(100, 2))
    assert [note.code for note in solver_for(Gaussian(), points, 0.1).notices] == ["vecchia-smooth-model"]
    with memory_limit("10kB"), pytest.raises(TooLargeError, match="fewer neighbours"):
        solver_for(Exponential(), points, 0.1)
    points[40] = points[4]
    with pytest.raises(SingularSitesError) as caught:
        solver_for(Exponential(), points, 0.0)
    assert caught.value.sites == [4, 40]
