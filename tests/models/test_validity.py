"""Verdicts, and the evidence that comes with them."""

import itertools
import math
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsekrig as sk
from sparsekrig.models.properties.spectrum import scan
from sparsekrig.models.validity.decomposition import components
from sparsekrig.models.validity.necessary import refutations
from variances import matrix, recomputed

TILTED = {"azimuth": 30, "ratios": [0.4]}
ranges = st.floats(0.3, 3)
families = st.one_of(
    *(
        st.builds(kind, range=ranges)
        for kind in (sk.Triangular, sk.Circular, sk.Spherical, sk.Cubic, sk.Bohman)
    ),
    *(st.builds(kind, range=ranges) for kind in (sk.Kanter, sk.GaspariCohn, sk.Wave, sk.Gaussian, sk.Nugget)),
    st.builds(sk.Wendland, k=st.integers(0, 3), nu=st.floats(0.5, 6), range=ranges),
    st.builds(sk.WendlandHole, nu=st.floats(2, 6), dim=st.integers(1, 3)),
    st.builds(sk.TruncatedPower, alpha=st.floats(0.2, 2.2), nu=st.floats(0.5, 5)),
    st.builds(sk.Cauchy, alpha=st.floats(0.3, 3), beta=st.floats(0.5, 4)),
    st.builds(sk.Bessel, nu=st.sampled_from([-0.5, 0, 1]), range=ranges),
    st.builds(sk.DampedCosine, omega=st.floats(0, 3)),
    st.builds(sk.Spartan, eta1=st.floats(-1.9, 3), dim=st.just(1)),
)
models = st.one_of(
    families, st.builds(sk.Sum.of, families, families), st.builds(sk.Product.of, families, families)
)


@settings(max_examples=120)
@given(models, st.integers(1, 4), st.floats(0.5, 8), st.integers(0, 99))
def test_no_valid_model_and_no_repair_has_a_negative_eigenvalue(model, dim, side, seed):
    verdict = model.rule(dim)
    points = np.random.default_rng(seed).uniform(0, side, size=(50, dim))
    assert np.linalg.eigvalsh(matrix(model if verdict else verdict.repair.model, points))[0] > -1e-11


@given(models, st.integers(1, 2))
def test_every_counter_example_recomputes_negative(model, dim):
    verdict = model.validity(dim)
    example = verdict.counter_example
    assert verdict.verdict == "invalid" or example is None
    if example and len(example.weights) < 1000:
        assert recomputed(model, example) == pytest.approx(example.variance, rel=1e-3)
        assert example.variance < 0


@pytest.mark.parametrize(
    ("model", "dim"),
    [
        (sk.Triangular(), 1),
        (sk.Circular(), 2),
        (sk.Kanter(), 3),
        (sk.Pentaspherical(), 5),
        (sk.Wendland(k=3, nu=5), 3),
        (sk.WendlandHole(nu=3.5, dim=2), 2),
        (sk.TruncatedPower(alpha=1.5, nu=3.6), 5),
        (sk.Spartan(eta1=0, dim=1), 3),
        (sk.PoweredExponential(alpha=1.99), 2),
        (sk.Wave(range=0.1) * sk.Spherical(), 3),
        (sk.Wave() * sk.Cauchy(), 3),
    ],
    ids=lambda value: getattr(value, "type", ""),
)
def test_the_numerical_steps_do_not_refute_a_model_on_the_edge_of_validity(model, dim):
    (component,) = components(model.expand(dim))
    assert model.rule(dim).verdict == "valid"
    assert not list(refutations(component.line, dim, radial=True, full_rank=True))
    assert not scan(component).lobes


def polynomial(*coefficients):
    return sk.PiecewisePolynomial(coefficients=[coefficients])


@pytest.mark.parametrize(
    ("model", "dim", "basis"),
    [
        (sk.Circular(sill=3, range=500), 3, "rule"),
        (sk.Triangular(), 40, "rule"),
        (sk.Triangular(anisotropy=TILTED) + sk.Nugget(sill=0.05), 2, "rule"),
        (sk.Triangular(axes=[0, 2]) * sk.Exponential(axes=[1]), 3, "rule"),
        (sk.Triangular() + sk.Exponential(sill=0.01, axes=[1]), 2, "rule"),
        (sk.Bessel(nu=0), 3, "rule"),
        (sk.Triangular(anisotropy=TILTED) + sk.Exponential(sill=0.05), 2, "tail"),
        (sk.Triangular() * sk.Gaussian(range=4, anisotropy=TILTED), 2, "tail"),
        (sk.Bessel(nu=-0.5) + sk.Exponential(sill=0.1), 2, "bounds"),
        (polynomial(1, 1, -2), 1, "bounds"),
        (sk.PoweredExponential(alpha=3) + sk.Cauchy(alpha=3), 1, "origin"),
        (polynomial(1, 0, -2, 0, 1), 1, "smoothness"),
        (sk.Bohman() + sk.Spherical(sill=0.02), 2, "spectrum"),
        (sk.Bohman(anisotropy=TILTED) + sk.Spherical(sill=0.002), 2, "spectrum"),
        (sk.Spartan(eta1=-1.8, cutoff=2, dim=1), 2, "bounds"),
        (sk.Tabulated(lags=[0, 1], correlations=[1, 0]), 2, "counter_example"),
        (sk.CustomFunction(lambda h: 5 * math.exp(-((h / 300) ** 2.5))), 1, "counter_example"),
        (sk.CustomFunction(lambda h: np.maximum(1 - h / 7, 0)), 2, "counter_example"),
    ],
    ids=lambda value: getattr(value, "type", str(value)),
)
def test_an_invalid_model_gets_its_basis_a_counter_example_and_a_repair(model, dim, basis):
    verdict = model.validity(dim)
    assert (verdict.verdict, verdict.basis, bool(verdict)) == ("invalid", basis, False)
    assert verdict.counter_example.variance < 0
    assert recomputed(model, verdict.counter_example) == pytest.approx(verdict.counter_example.variance)
    assert verdict.repair.model.rule(dim).verdict == "valid"
    assert verdict.repair.model.variance == model.variance


def test_a_lobe_narrower_than_the_scan_is_found():
    model = sk.TruncatedPower(alpha=1.7, nu=2.5755) * sk.Cauchy(range=1e7)  # the threshold is 2.57593
    assert model.validity(1, counter_example=False).verdict == "invalid"


def test_the_negative_frequency_is_one():
    model = sk.Askey(nu=1.45, range=10)
    verdict = model.validity(2)
    assert verdict.counter_example is None  # it would take millions of points
    assert model.spectrum([verdict.negative_frequency], 2)[0] < 0


@pytest.mark.parametrize(
    ("model", "dim", "repaired"),
    [
        (sk.Wendland(k=1, nu=2, range=5), 3, sk.Wendland(k=1, nu=3, range=5)),
        (sk.Circular(sill=2) + sk.Nugget(), 3, sk.Spherical(sill=2) + sk.Nugget()),
        (sk.Bohman(), 2, sk.Wendland(k=1, nu=2.5)),
        (sk.Cauchy(alpha=2.5), 2, sk.Cauchy(alpha=2)),
        (sk.Wave(), 4, sk.Bessel(nu=1)),
        (sk.Spartan(eta1=-1.5, dim=1), 2, sk.Spartan(eta1=-1, dim=1)),
    ],
)
def test_the_repair_is_the_nearest_parameter_or_a_family_as_smooth(model, dim, repaired):
    assert model.rule(dim).repair.model == repaired


@pytest.mark.parametrize(
    "model",
    [
        sk.Bohman() + sk.Spherical(sill=0.5),
        sk.Triangular() * sk.Triangular(),  # askey(2), whose edges add up
        sk.Triangular() * sk.Bessel(nu=0, range=1 / 2.404825557695773)
        + sk.Exponential(),  # a zero softens the edge
        polynomial(1, 0, -10, 20, -15, 4),  # wendland(1, 3)
    ],
)
def test_a_scan_never_proves_validity(model):
    verdict = model.validity(2)
    assert (verdict.verdict, verdict.basis, verdict.counter_example) == ("unknown", "spectrum", None)
    assert [notice.code for notice in model.require_valid(2)] == ["validity-unknown"]


def test_kriging_refuses_an_invalid_model_and_warns_of_an_unknown_one(rng):
    points, values = rng.uniform(size=(10, 2)), rng.normal(size=10)
    with pytest.raises(sk.InvalidModelError, match=r"nu >= 1\.5"):
        sk.condition(sk.Askey(nu=1.2), points, values)
    with pytest.raises(sk.InvalidModelError, match="break"):
        sk.condition(sk.Triangular(sill=0.01) + sk.Exponential(), points, values)
    with pytest.warns(sk.SparsekrigWarning, match="not proven"):
        sk.condition(sk.Bohman() + sk.Spherical(sill=0.5), points, values)


def test_structures_that_cannot_matter_are_not_judged():
    assert (sk.Nugget() * sk.Triangular() + sk.Triangular(sill=0) + sk.Gaussian()).rule(3).verdict == "valid"


@pytest.mark.parametrize(
    ("model", "highest", "name"),
    [
        (polynomial(1, -1), 1, "Pólya"),
        (sk.PiecewisePolynomial(knots=[0, 0.3, 1], coefficients=[[1, -2], [4 / 7, -4 / 7]]), 1, "Pólya"),
        (polynomial(1, -3, 3, -1), 5, "Askey"),
        (polynomial(1, -1.5, 0, 0.5), 3, "Christakos"),
        (polynomial(1, -15 / 8, 0, 5 / 4, 0, -3 / 8), 5, "Christakos"),
        (polynomial(1, -1.5, 0.25, 0, 0.25), 2, "circular"),
    ],
)
def test_criteria_prove_a_piecewise_polynomial(model, highest, name):
    verdict = model.validity(highest)
    assert (verdict.verdict, verdict.basis, verdict.max_dim) == ("valid", "criterion", highest)
    assert name in verdict.reason
    assert model.rule(highest + 1).verdict == "unknown"
    assert not scan(components(model.expand(highest))[0]).lobes


def test_a_piecewise_polynomial_kriges(rng):
    points, values = rng.uniform(size=(30, 3)), rng.normal(size=30)
    own, known = (
        sk.condition(model.replace(range=0.7), points, values).predict(points[:4] + 0.05)
        for model in (polynomial(1, -1.5, 0, 0.5), sk.Spherical())
    )
    np.testing.assert_allclose([own.mean, own.variance], [known.mean, known.variance], rtol=1e-10)


@pytest.mark.parametrize(
    ("family", "end", "count", "decimals"),
    [
        (sk.Gaussian(), 4, 21, 15),
        (sk.Cubic(), 1.5, 40, 3),
        (sk.Exponential(), 2, 30, 15),
        (sk.Circular(), 1, 9, 4),
    ],
)
@pytest.mark.slow
def test_a_table_of_a_valid_model_is_not_refuted_by_its_interpolation(family, end, count, decimals):
    lags = np.linspace(0, end, count)
    table = sk.Tabulated(lags=lags, correlations=family.correlation(lags).round(decimals))
    assert table.validity(2).verdict == "unknown"


def test_a_valid_callable_stays_unknown():
    assert sk.CustomFunction(lambda h: np.exp(-h / 40)).validity(3).verdict == "unknown"


def test_a_scan_that_is_cut_short_ends_at_one_place_whatever_the_clocks_say(monkeypatch):
    (component,) = components((sk.Bohman() + sk.Spherical(sill=0.5)).expand(2))
    short = scan(component, 0.03)
    assert short.tried < scan(component).tried
    hours = itertools.count(step=3600.0)
    with monkeypatch.context() as slow:
        for clock in ("thread_time", "process_time", "perf_counter", "monotonic"):
            slow.setattr(time, clock, lambda: next(hours))
        assert scan(component, 0.03) == short
