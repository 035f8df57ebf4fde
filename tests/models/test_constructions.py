"""Operators on models, against the identities that they obey."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from variances import matrix

LAGS = np.array([0, 1e-9, 1e-4, *np.linspace(0.01, 2.5, 60), 12, 300])
HOLE = sk.WendlandHole(nu=4, dim=2)

IDENTITIES = [
    (sk.RadialIntegral(model=sk.Pentaspherical()), sk.Cubic()),
    (sk.RadialIntegral(model=sk.RadialIntegral(model=sk.Askey(nu=5))), sk.Wendland(k=2, nu=5)),
    (sk.RadialIntegral(model=sk.Askey(nu=4), order=0.3), sk.GeneralizedWendland(kappa=0.3, nu=4)),
    (sk.RadialIntegral(model=sk.Exponential(range=3), order=1.2, range=2), sk.Matern(nu=1.7, range=6)),
    (sk.RadialIntegral(model=sk.RationalQuadratic(nu=1.5)), sk.RationalQuadratic(nu=0.5)),
    (sk.RadialIntegral(model=sk.Bessel(nu=1.5, range=2)), sk.Wave(range=2)),
    (sk.RadialDerivative(model=sk.Cubic()), sk.Pentaspherical()),
    (sk.RadialDerivative(model=sk.Matern(nu=2.5) * sk.Constant()), sk.Matern(nu=1.5)),
    (sk.RadialDerivative(model=sk.Gaussian(range=3) * sk.Gaussian(range=4)), sk.Gaussian(range=2.4)),
    (sk.RadialIntegral(model=sk.RadialDerivative(model=sk.Kanter())), sk.Kanter()),
    (sk.TurningBands(model=sk.Wendland(k=1, nu=4), dim=2), HOLE),
    (sk.TurningBands(model=sk.Wave(), dim=1), sk.Bessel(nu=-0.5)),
    (sk.InverseTurningBands(model=HOLE, dim=2), sk.Wendland(k=1, nu=4)),
    (sk.InverseTurningBands(model=sk.Bessel(nu=-0.5), dim=1), sk.Wave()),
    (sk.TurningBands(model=sk.InverseTurningBands(model=sk.Spherical(), dim=3), dim=3), sk.Spherical()),
    (
        sk.ScaleMixture(model=sk.Cubic(), ranges=[1, 2], weights=[3, 1]),
        sk.Cubic(sill=0.75) + sk.Cubic(sill=0.25, range=2),
    ),
    (sk.SelfConvolution(model=sk.Constant(), radius=0.5, dim=2), sk.Circular()),
    (sk.SelfConvolution(model=sk.Bessel(nu=-0.5, range=1 / np.pi), radius=0.5, dim=1), sk.Bohman()),
    (sk.SelfConvolution(model=sk.Wave(range=0.5 / np.pi), radius=0.5, dim=3), sk.Kanter()),
    (sk.SelfConvolution(model=sk.Triangular(range=0.5), dim=3), sk.GaspariCohn()),
    (sk.SelfConvolution(model=sk.Gaussian(range=0.5**0.5), dim=1), sk.Gaussian()),
    (sk.SelfConvolution(model=sk.Exponential(), dim=1), sk.Matern(nu=1.5)),
]


@pytest.mark.parametrize(("built", "known"), IDENTITIES, ids=lambda model: model.type)
def test_identity(built, known, rng):
    built = sk.parse_model(built.model_dump_json())
    assert_allclose(built.covariance(LAGS), known.covariance(LAGS), rtol=0, atol=built.accuracy)
    assert built.support >= known.support
    assert built.support == known.support or built.model.support == np.inf
    assert built.smoothness == min(
        part.family.smoothness for term in known.expand(1) for part in term.factors
    )
    for dim in range(1, 8):
        assert built.rule(dim).verdict in (known.rule(dim).verdict, "unknown")
    assert built.rule(1).verdict == "valid"

    points = rng.uniform(0, 3, size=(12, 1))
    assembled = sk.covariance_matrix(built, points).toarray()
    assert_allclose(assembled, matrix(known, points), rtol=0, atol=5 * built.accuracy)


@pytest.mark.parametrize(
    ("model", "highest"),
    [
        (sk.RadialIntegral(model=sk.Pentaspherical()), 3),
        (sk.RadialIntegral(model=sk.Askey(nu=2.2), order=0.7), 2),
        (sk.RadialDerivative(model=sk.Cubic()), 5),
        (sk.TurningBands(model=sk.Wendland(k=1, nu=4), dim=2), 2),
        (sk.InverseTurningBands(model=sk.Triangular(), dim=1), 3),
        (sk.SelfConvolution(model=sk.Constant(), radius=0.5, dim=2), 2),
    ],
    ids=lambda value: getattr(value, "type", ""),
)
def test_operators_move_the_valid_dimension(model, highest):
    verdicts = [model.validity(dim, counter_example=False).verdict for dim in (highest, highest + 1)]
    assert (verdicts, model.rule(1).max_dim) == (["valid", "invalid"], highest)


def test_a_construction_kriges_like_the_family_that_it_equals(rng):
    points, values, targets = rng.uniform(size=(40, 2)), rng.normal(size=40), rng.uniform(size=(5, 2))
    placement = {"sill": 2, "range": 0.5, "anisotropy": {"azimuth": 20, "ratios": [0.6]}}
    built, known = (
        sk.condition(model + sk.Nugget(sill=0.1), points, values).predict(targets)
        for model in (sk.RadialIntegral(model=sk.Pentaspherical(), **placement), sk.Cubic(**placement))
    )
    assert_allclose([built.mean, built.variance], [known.mean, known.variance], rtol=1e-9)


def test_the_inverse_turning_bands_of_a_model_with_mass_has_a_power_tail():
    model = sk.InverseTurningBands(model=sk.Triangular(), dim=1)
    assert_allclose(model.correlation([0.5, 4, 1e30]), [0.75, 1 / 8, 0.5e-30], rtol=1e-10)
    assert model.support == np.inf


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sk.RadialDerivative(model=sk.Spherical()), "twice differentiable"),
        (lambda: sk.RadialDerivative(model=sk.Constant()).rule(2), "curve downwards"),
        (lambda: sk.RadialIntegral(model=sk.Cauchy(beta=1)), "too slowly"),
        (lambda: sk.RadialIntegral(model=HOLE).rule(1), "not a positive number"),
        (lambda: sk.RadialIntegral(model=sk.Gaussian() + sk.Nugget()), "nugget outside"),
        (lambda: sk.RadialIntegral(model=sk.Gaussian(axes=[0])), "isotropic"),
        (lambda: sk.TurningBands(model=sk.Askey(nu=0.5), dim=1), "infinite slope"),
        (lambda: sk.ScaleMixture(model=sk.Wave(), ranges=[1, 2], weights=[1]), "one weight"),
        (lambda: sk.SelfConvolution(model=sk.Wave(), dim=2).rule(2), "radius"),
    ],
)
def test_an_operator_refuses_what_it_is_not_defined_for(call, words):
    with pytest.raises(sk.InputError, match=words):
        call()
