"""Exact kriging against the dense bordered system."""

import gc
import json
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import oracle
import sparsekrig as sk
from point_sets import LAYOUTS, support_for

pytestmark = pytest.mark.filterwarnings("ignore:.*(no datum within|far outside|from every datum)")


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 2**32 - 1),
    dim=st.integers(1, 3),
    layout=st.sampled_from(LAYOUTS),
    count=st.sampled_from([40, 130, 400, 700]),
    neighbours=st.sampled_from([2, 10, 40]),
    degree=st.integers(-1, 2),
    nugget=st.sampled_from([0.0, 0.2]),
    noisy=st.booleans(),
)
def test_kriging_matches_the_dense_system(
    exact_engine, seed, dim, layout, count, neighbours, degree, nugget, noisy
):
    rng = np.random.default_rng(seed)
    points = layout(rng, count, dim)
    values, support = rng.normal(size=len(points)), support_for(points, neighbours)
    error = rng.choice([0, 0.3], len(points)) * noisy
    targets = np.vstack(
        [rng.uniform(size=(200, dim)), points + support * rng.normal(size=points.shape), points[:9]]
    )
    model = sk.Spherical(sill=2, range=support) + sk.Nugget(sill=nugget)
    trend = [{"mean": 0}, "constant", "linear", "quadratic"][degree + 1]

    result = sk.condition(
        model, points, values, trend=trend, error_variance=error, engine=exact_engine
    ).predict(targets)

    covariance = oracle.isotropic(oracle.spherical, 2, support)
    mean, variance = oracle.krige(
        covariance, points, values, targets, degree=degree, nugget=nugget, error=error
    )
    assert_allclose(result.mean, mean, atol=1e-7)
    assert_allclose(result.variance, variance, atol=1e-8)


def test_a_target_on_repeated_rows_stands_for_their_average(rng):
    points = np.repeat(rng.uniform(size=(10, 2)), [1, 2, 3, 1, 1, 4, 1, 1, 2, 1], axis=0)
    values, error = rng.normal(size=17), rng.choice([0, 0.1, 0.7], 17)
    model = sk.Spherical(range=0.6) + sk.Nugget(sill=0.3)
    result = sk.condition(model, points, values, trend="linear", error_variance=error).predict(points)
    covariance = oracle.isotropic(oracle.spherical, 1, 0.6)
    mean, variance = oracle.krige(covariance, points, values, points, degree=1, nugget=0.3, error=error)
    assert_allclose(result.mean, mean, atol=1e-12)
    assert_allclose(result.variance, variance, atol=1e-12)


def test_a_pure_nugget_gives_the_sample_mean(rng):
    values = rng.normal(size=300)
    result = sk.condition(sk.Nugget(sill=2), rng.uniform(size=(300, 2)), values).predict([[0.5, 0.5]])
    assert_allclose([*result.mean, *result.variance], [values.mean(), 2 + 2 / 300])


def test_external_drift_on_a_dense_factor(rng):
    points, targets = rng.uniform(size=(80, 2)), rng.uniform(size=(30, 2))
    values, height, target_height = rng.normal(size=80), rng.uniform(900, 999, 80), rng.uniform(900, 999, 30)
    field = sk.condition(sk.Exponential(range=0.2), points, values, covariates={"height": height})
    result = field.predict(targets, covariates={"height": target_height})
    covariance = oracle.isotropic(oracle.exponential, 1, 0.2)
    mean, errors = oracle.bordered(
        covariance(points, points),
        covariance(points, targets),
        covariance(targets, targets),
        values,
        np.column_stack([np.ones(80), height]),
        np.column_stack([np.ones(30), target_height]),
    )
    assert result.report.solver == "dense"
    assert_allclose(result.mean, mean, atol=1e-10)
    assert_allclose(result.variance, errors.diagonal(), atol=1e-10)
    with pytest.raises(sk.InputError, match="same covariates"):
        field.predict(targets)


def test_variances_keep_their_digits_when_the_matrix_is_badly_conditioned(rng):
    points, targets = rng.uniform(size=(600, 2)), rng.uniform(size=(3000, 2))
    points[:20] = points[20:40] + 1e-5
    model = sk.Wendland(k=1, nu=3, range=0.2)
    result = sk.condition(model, points, points[:, 0], trend={"mean": 0}).predict(targets)
    covariance = oracle.isotropic(oracle.wendland, 1, 0.2)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance(points, points)), covariance(points, targets))
    assert_allclose(result.variance, 1 - (whitened**2).sum(axis=0), atol=1e-9)


@pytest.mark.parametrize("restricted", [False, True])
def test_log_likelihood(exact_engine, restricted, rng):
    points, values = rng.uniform(size=(300, 2)), rng.normal(size=300)
    model = sk.Wendland(k=1, nu=3, range=0.15) + sk.Nugget(sill=0.1)
    field = sk.condition(model, points, values, trend="linear", error_variance=0.05, engine=exact_engine)
    among = oracle.isotropic(oracle.wendland, 1, 0.15)(points, points) + 0.15 * np.eye(300)
    expected = oracle.log_likelihood(among, values, oracle.polynomial(points, 1), restricted=restricted)
    assert field.log_likelihood(restricted=restricted) == pytest.approx(expected, rel=1e-11)


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(1)
    points, targets = rng.uniform(size=(2, 12_000, 2))
    return sk.Spherical(range=0.025) + sk.Nugget(sill=0.1), points, rng.normal(size=12_000), targets


def test_threads_and_chunks_do_not_change_the_answer(large, monkeypatch):
    model, points, values, targets = large
    monkeypatch.setenv("SPARSEKRIG_THREADS", "1")
    field = sk.condition(model, points, values)
    serial, few = field.predict(targets), field.predict(targets[:5])
    monkeypatch.setenv("SPARSEKRIG_THREADS", "5")
    field = sk.condition(model, points, values)
    with sk.memory_limit("8MB"):
        chunked = field.predict(targets)
    with ThreadPoolExecutor(2) as pool:
        concurrent = list(pool.map(field.predict, [targets, targets]))
    for result in (chunked, *concurrent):
        assert_allclose(result.mean, serial.mean, atol=1e-12)
        assert_allclose(result.variance, serial.variance, atol=1e-12)
    assert_allclose(few.variance, serial.variance[:5], atol=1e-12)


def test_progress_reaches_the_end_of_each_long_stage(large):
    model, points, values, targets = large
    latest = {}
    with sk.on_progress(latest.__setitem__):
        sk.condition(model, points, values).predict(targets)
    assert latest["Factorising"] == pytest.approx(1)
    assert latest["Computing variances"] == 1


def test_a_field_does_not_follow_later_changes_to_its_input(rng):
    points, values = rng.uniform(size=(2, 20))
    field = sk.condition(sk.Spherical(range=0.5), points, values)
    before = field.predict([0.5], variance=False)
    points[:], values[:] = 0, 0
    assert field.predict([0.5]).mean == before.mean
    assert before.variance is None


def test_a_small_job_gives_the_same_answer_without_loading_compiled_code(rng, tmp_path):
    points, values = rng.uniform(size=(60, 2)), rng.normal(size=60)
    np.savez(tmp_path / "job.npz", points=points, values=values)
    script = """
import json, sys, numpy as np, sparsekrig as sk
job = np.load(sys.argv[1])
field = sk.condition(sk.Spherical(range=0.5), job["points"], job["values"])
result = field.predict([[0.5, 0.5], job["points"][0]])
print(json.dumps([[*result.mean, *result.variance], "numba" in sys.modules]))
"""
    numbers, loaded = json.loads(
        subprocess.check_output([sys.executable, "-c", script, tmp_path / "job.npz"])
    )
    expected = oracle.krige(
        oracle.isotropic(oracle.spherical, 1, 0.5), points, values, np.array([[0.5, 0.5], points[0]])
    )
    assert_allclose(numbers, np.concatenate(expected), atol=1e-11)
    assert not loaded


@pytest.mark.parametrize(
    ("trend", "message"), [({"mean": 1e308}, "known mean, 1e.308, lies beyond"), (5.9, 'as {"mean": 5.9}')]
)
def test_a_known_mean_that_cannot_be_used_is_refused(trend, message):
    with pytest.raises(sk.InputError, match=message):
        sk.condition(sk.Spherical(range=6), [[0, 0], [1, 2]], [3.1, 4.0], trend=trend)


def test_a_field_frees_its_factor_without_the_garbage_collector(large):
    gc.disable()
    try:
        field = sk.condition(*large[:3])
        field.predict(large[3])
        panels = weakref.ref(field._posterior.system.solver.factor.panels.values)
        del field
        assert panels() is None
    finally:
        gc.enable()
