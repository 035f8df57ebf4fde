"""Variograms without a sill, as models."""

import numpy as np
import pytest

import sparsekrig as sk
from sparsekrig.models.text import is_unfitted

POWER = sk.Power(scale=2, exponent=1.5)


def test_the_variogram_with_a_nugget_a_factor_and_anisotropy():
    model = 3 * (sk.Nugget(sill=0.5) + POWER.replace(anisotropy={"azimuth": 0, "ratios": [0.25]}))
    np.testing.assert_allclose(model.variogram([[0, 0], [0, 4], [1, 0]]), [0, 49.5, 49.5])
    np.testing.assert_allclose((2 * sk.Linear(scale=3)).variogram([1e-20]), 6e-20, 1e-14)


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ('{"type": "power", "scale": 2, "exponent": 1.5}', POWER),
        ("2 power(1.5)", POWER),
        ("power(scale=2, exponent=1.5)", POWER),
        ("0.1 nugget + 2 linear(0)", sk.Nugget(sill=0.1) + sk.Linear(scale=2)),
        ("2 power(1.5, azimuth=30, ratio=0.5)", POWER.replace(anisotropy={"azimuth": 30, "ratios": [0.5]})),
    ],
)
def test_text_is_read_and_written(text, model):
    assert sk.parse_model(text) == model == sk.parse_model(model.to_text())
    assert not is_unfitted(text)
    assert "{" not in model.to_text()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2 linear(300)", "linear model with a range is triangular"),
        ("2 power(1, 2)", "has no range"),
        ("2 power(1, exponent=1.2)", "has no range"),
        ("power(sill=2)", "parameters are scale, exponent"),
        ('{"type": "linear", "sill": 2}', "sill"),
        ('{"type": "power", "range": 2}', "range"),
    ],
)
def test_it_has_neither_sill_nor_range(text, words):
    with pytest.raises(sk.InputError, match=words):
        sk.parse_model(text)


def test_the_verdict():
    verdict = (sk.Nugget() + POWER + sk.Linear()).validity(50)
    assert (verdict.verdict, verdict.max_dim) == ("valid", None)
    assert (POWER + sk.Triangular()).validity(2).verdict == "unknown"
    for exponent in (2, 3):
        model = sk.Spherical() + sk.Power(exponent=exponent)
        verdict = model.validity(2)
        assert (verdict.verdict, verdict.repair.model.validity(2).verdict) == ("invalid", "valid")
        with pytest.raises(sk.InvalidModelError, match="exponent < 2"):
            sk.condition(model, [[0, 0], [1, 1]], [1, 2])


@pytest.mark.parametrize(
    "asked",
    [
        lambda model: model.covariance([1]),
        lambda model: model.correlation([1]),
        lambda model: model.spectrum([1], 2),
        lambda model: model.properties(2),
        lambda model: sk.with_practical_range(model, 5),
        lambda model: sk.block_variance(model, [1, 1]),
        lambda model: sk.covariance_matrix(model, [[0, 0], [1, 1]]),
        lambda model: sk.advise_taper(model, [[0, 0], [1, 1]], neighbours=5),
    ],
)
def test_what_needs_a_covariance_is_refused(asked):
    with pytest.raises(sk.UnsupportedError, match="needs a sill"):
        asked(sk.Nugget() + POWER)
