"""Formulas, derivatives, placement and parsing."""

import json
import pickle
from typing import Literal

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig.models import MODEL_TYPES, CompactFamily


def spartan(eta1, dim):
    low, high = (mp.sqrt((eta1 + sign * mp.sqrt(mp.mpc(eta1**2 - 4))) / 2) for sign in (-1, 1))
    if dim == 1:
        return lambda t: mp.re((high * mp.exp(-low * t) - low * mp.exp(-high * t)) / (high - low))
    if dim == 2:
        return lambda t: mp.re((mp.besselk(0, low * t) - mp.besselk(0, high * t)) / mp.log(high / low))
    return lambda t: mp.re((mp.exp(-low * t) - mp.exp(-high * t)) / ((high - low) * t))


def generalized_wendland(kappa, nu):
    a, b, c = mp.mpf(nu) / 2, (mp.mpf(nu) + 1) / 2, mp.mpf(kappa) + nu + 1
    return lambda t: (1 - t * t) ** (c - 1) * mp.hyp2f1(a, b, c, 1 - t * t) / mp.hyp2f1(a, b, c, 1)


def gaspari_cohn(t):
    if t < 0.5:
        return 1 - 20 * t**2 / 3 + 5 * t**3 + 8 * t**4 - 8 * t**5
    return (1 - t) ** 4 * (8 * t**2 + 8 * t - 1) / (3 * t)


FORMULAS = [
    (sk.Triangular(), lambda t: 1 - t),
    (sk.Circular(), lambda t: 2 / mp.pi * (mp.acos(t) - t * mp.sqrt(1 - t * t))),
    (sk.Spherical(), lambda t: 1 - 1.5 * t + t**3 / 2),
    (sk.Pentaspherical(), lambda t: 1 - 15 * t / 8 + 5 * t**3 / 4 - 3 * t**5 / 8),
    (sk.EuclidHat(n=4), lambda t: 1 - mp.betainc(0.5, 2.5, 0, t * t, regularized=True)),
    (sk.Cubic(), lambda t: (1 - t) ** 4 * (1 + 4 * t + 3 * t**2 + 0.75 * t**3)),
    (sk.Bohman(), lambda t: (1 - t) * mp.cospi(t) + mp.sinpi(t) / mp.pi),
    (sk.Kanter(), lambda t: (1 - t) * mp.sincpi(2 * t) + (1 - mp.cospi(2 * t)) / (2 * mp.pi**2 * t)),
    (sk.GaspariCohn(), gaspari_cohn),
    (sk.Askey(nu=2.5), lambda t: (1 - t) ** 2.5),
    (sk.Wendland(k=1, nu=3), lambda t: (1 - t) ** 4 * (1 + 4 * t)),
    (sk.Wendland(k=2, nu=4), lambda t: (1 - t) ** 6 * (3 + 18 * t + 35 * t * t) / 3),
    (sk.Wendland(k=3, nu=5), lambda t: (1 - t) ** 8 * (1 + 8 * t + 25 * t**2 + 32 * t**3)),
    *[(sk.GeneralizedWendland(kappa=k, nu=4.5), generalized_wendland(k, 4.5)) for k in (0.125, 0.75, 2.25)],
    (sk.TruncatedPower(alpha=1.5, nu=3), lambda t: (1 - t**1.5) ** 3),
    (sk.WendlandHole(nu=4, dim=2), lambda t: (1 - t) ** 4 * (1 + 4 * t - 20 * t * t)),
    (sk.Exponential(), lambda t: mp.exp(-t)),
    (sk.Gaussian(), lambda t: mp.exp(-t * t)),
    (sk.PoweredExponential(alpha=0.75), lambda t: mp.exp(-(t**0.75))),
    *[
        (sk.Matern(nu=nu), lambda t, nu=nu: 2 * (t / 2) ** nu * mp.besselk(nu, t) / mp.gamma(nu))
        for nu in (0.25, 1.5, 3.75)
    ],
    (sk.RationalQuadratic(nu=1.5), lambda t: (1 + t * t) ** -1.5),
    (sk.Cauchy(alpha=1.5, beta=3), lambda t: (1 + t**1.5) ** -2),
    (sk.Bessel(nu=1.25), lambda t: mp.hyp0f1(2.25, -t * t / 4)),
    (sk.Wave(), mp.sinc),
    (sk.DampedCosine(omega=2), lambda t: mp.exp(-t) * mp.cos(2 * t)),
    (
        sk.SpectralMixture(frequencies=[1, 9], weights=[3, 1], dim=7),
        lambda t: (3 * mp.hyp0f1(3.5, -t * t / 4) + mp.hyp0f1(3.5, -81 * t * t / 4)) / 4,
    ),
    *[
        (sk.Spartan(eta1=e, dim=dim), spartan(mp.mpf(e), dim))
        for e, dim in ((-1, 1), (9, 1), (-1, 2), (9, 3))
    ],
]


@pytest.mark.parametrize(("family", "formula"), FORMULAS, ids=lambda value: getattr(value, "type", ""))
def test_a_family_and_its_derivatives_match_the_formula_in_high_precision(family, formula):
    t = np.array([1e-6, 0.02, 0.4, 0.93])
    with mp.workdps(50):
        step = mp.mpf(10) ** -16
        rows = [[formula(mp.mpf(x) + shift * step) for shift in (-1, 0, 1)] for x in t]
        value, lost, slope, bend = np.array(
            [[b, 1 - b, (c - a) / (2 * step), (a - 2 * b + c) / step**2] for a, b, c in rows], dtype=float
        ).T
    assert_allclose(family.profile(t), value, rtol=0, atol=2e-14)
    assert_allclose(family.complement(t), lost, rtol=1e-10)
    assert_allclose(family.derivative(t), slope / t, rtol=1e-10, atol=1e-12)
    assert_allclose(family.second_derivative(t), bend, rtol=1e-8, atol=1e-8)
    assert family.profile(0.0) == 1
    assert not family.profile([family.reach, 2 * family.reach]).any()
    if family.smoothness > 2:
        assert family.second_derivative(0.0) == pytest.approx(bend[0], rel=5e-3)
    else:
        assert family.derivative(0.0) == -np.inf


def test_a_finite_spartan_band_matches_direct_integration_near_and_far():
    t = np.array([0.3, 7.0, 900.0])
    x = (np.arange(400_000) + 0.5) / 200_000
    weights = 1 / (1 - 1.5 * x**2 + x**4)
    expected = np.cos(t[:, None] * x) @ weights / weights.sum()
    assert_allclose(sk.Spartan(eta1=-1.5, cutoff=2, dim=1).correlation(t), expected, atol=1e-9)


def test_sums_and_products_nest_and_scale():
    h = np.array([0, 0.5, 3])
    model = 2 * (sk.Nugget(sill=0.5) + (sk.Exponential(sill=3) + sk.Gaussian()) * sk.Askey(range=2))
    expected = (h == 0) + 2 * (3 * np.exp(-h) + np.exp(-h * h)) * np.maximum(1 - h / 2, 0) ** 2
    assert_allclose(model.covariance(h), expected)
    assert_allclose(model.variogram(h), 9 - expected)
    assert (model.variance, model.support, len(model.expand(2))) == (9, 2, 3)
    assert sum([sk.Nugget(), sk.Wave(), sk.Cubic()]).terms == (sk.Nugget(), sk.Wave(), sk.Cubic())


def test_anisotropy_follows_gslib():
    azimuth, dip = np.radians([30, 20])
    flat = sk.Exponential(range=10, anisotropy={"azimuth": 30, "ratios": [0.5]})
    major, minor = np.array([np.sin(azimuth), np.cos(azimuth)]), np.array([np.cos(azimuth), -np.sin(azimuth)])
    assert_allclose(flat.correlation([10 * major, 5 * minor]), np.exp(-1))
    tilted = sk.Exponential(range=10, anisotropy={"azimuth": 30, "dip": 20, "rake": 90, "ratios": [0.5, 0.2]})
    assert_allclose(
        tilted.correlation([[*(10 * np.cos(dip) * major), 10 * np.sin(dip)], [*(2 * minor), 0]]), np.exp(-1)
    )


def test_a_matrix_keeps_its_rank_whatever_the_units_of_the_axes():
    k, h = np.array([[1e-20, 5e-11], [5e-11, 1.0]]), np.array([3e9, 0.4])
    model = sk.Exponential(range=2, anisotropy={"matrix": k})
    assert model.correlation([h])[0] == pytest.approx(np.exp(-np.sqrt(h @ k @ h) / 2))
    assert sk.Triangular(anisotropy={"matrix": k}).rule(2).verdict == "invalid"
    assert sk.Triangular(anisotropy={"matrix": [[1, 2], [2, 4]]}).rule(2).verdict == "valid"


def test_axes_give_separable_models():
    model = sk.Circular(range=3, axes=[0, 1]) * sk.Triangular(range=4, axes=[2])
    assert model.covariance([[0, 0, 1], [3, 0, 0]]).tolist() == [0.75, 0]
    assert (model.support, model.rule(3).verdict) == (5, "valid")


def test_models_dump_compactly_and_survive_a_round_trip():
    model = sk.Nugget(sill=0.1) + sk.Spherical(range=9, metric="chordal")
    assert json.loads(model.model_dump_json()) == {
        "type": "sum",
        "metric": "chordal",
        "terms": [{"type": "nugget", "sill": 0.1}, {"type": "spherical", "sill": 1, "range": 9}],
    }
    assert sk.parse_model(model.model_dump()) == pickle.loads(pickle.dumps(model)) == model


def test_adding_a_family_is_adding_one_class(monkeypatch, rng):
    monkeypatch.setattr("sparsekrig.models.model.MODEL_TYPES", dict(MODEL_TYPES))

    class Squared(CompactFamily):
        type: Literal["squared"] = "squared"
        smoothness = property(lambda self: 1)
        edge_exponent = property(lambda self: 2)
        max_dim = property(lambda self: 3)

        def _profile(self, t):
            return (1 - t) ** 2

    model, points = sk.parse_model({"type": "sum", "terms": [{"type": "squared"}]}), rng.uniform(size=(9, 2))
    expected = sk.covariance_matrix(sk.Askey(nu=2), points).toarray()
    assert_allclose(sk.covariance_matrix(model, points).toarray(), expected, atol=1e-14)
    assert [model.rule(dim).verdict for dim in (3, 4)] == ["valid", "invalid"]


def nested(wrap, times, model=None):
    model = model or {"type": "gaussian"}
    for _ in range(times):
        model = wrap(model)
    return model


@pytest.mark.parametrize(
    ("document", "words"),
    [
        ({"type": "sferical"}, "Did you mean 'spherical'"),
        ({"sill": 1}, "with a `type`"),
        ("{type", "not valid JSON"),
        ("[" * 100_000, "nested"),
        ({"type": "spherical", "rang": 1}, "rang: Unknown field"),
        ({"type": "sum", "terms": [{"type": "wave"}, {"type": "wave", "range": 0}]}, "terms.1.range"),
        ({"type": "sum", "terms": []}, "at least one"),
        ({"type": "wave", "sill": float("nan")}, "finite"),
        ({"type": "matern", "nu": 1e9}, "nu: Input should be less"),
        ({"type": "matern", "nu": 1e-320}, "`nu` must be at least"),
        ({"type": "wave", "range": 1e-200}, "`range` must be at least"),
        ({"type": "wave", "axes": [0, 0]}, "twice"),
        ({"type": "wave", "anisotropy": {"azimuth": 3}}, "`ratios`"),
        ({"type": "wave", "anisotropy": {"dip": 3, "ratios": [0.5]}}, "two ratios"),
        ({"type": "wave", "anisotropy": {"matrix": [[1, 1], [0, 1]]}}, "not symmetric"),
        ({"type": "wave", "anisotropy": {"matrix": [[1, 2], [2, 1]]}}, "semi-definite"),
        ({"type": "spectral_mixture", "frequencies": [1], "weights": [0], "dim": 2}, "positive"),
        (nested(lambda m: {"type": "sum", "terms": [m]}, 5000), "nested"),
        (nested(lambda m: {"type": "radial_integral", "model": m}, 4), "inside one another"),
        ({"type": "product", "factors": [{"type": "sum", "terms": [{"type": "wave"}] * 2}] * 60}, "256"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_models_are_refused_with_their_cause(document, words):
    with pytest.raises(sk.InputError, match=words):
        sk.parse_model(document)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sk.Spherical(range=-1), "range"),
        (lambda: -1 * sk.Spherical(), "sill"),
        (lambda: sk.Spherical().covariance([np.nan]), "missing"),
        (lambda: sk.Spherical(sill=0).correlation([1]), "sill is 0"),
        (lambda: sk.Spherical(axes=[0]).covariance([1, 2]), "Give vectors"),
        (lambda: sk.Spherical(axes=[2]).rule(2), "axis 2"),
        (lambda: sk.Spherical(anisotropy={"ratios": [0.5]}).rule(3), "for 2-D"),
        (lambda: sk.Spherical().validity(10**9), "dimension"),
        (lambda: sk.Spartan(eta1=-3).covariance([1]), "not permissible"),
        (lambda: sk.Wave(metric="chordal") + sk.Wave(metric="euclidean"), "different metrics"),
    ],
)
def test_bad_calls_are_refused_with_their_cause(call, words):
    with pytest.raises(sk.InputError, match=words):
        call()


def test_valid_intervals_end_where_the_rule_changes():
    assert sk.Wendland(k=2).valid_interval("nu", 3) == (4, 1e4)
    assert sk.GeneralizedWendland(nu=3).valid_interval("kappa", 2) == (0, 1.5)
    assert sk.Cauchy().valid_interval("alpha", 9) == (0, 2)
    _, alpha = sk.TruncatedPower(nu=3).valid_interval("alpha", 2)
    assert [sk.TruncatedPower(alpha=a, nu=3).admits(2) for a in (alpha, alpha + 1e-3)] == [True, False]
