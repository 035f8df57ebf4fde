"""Realisations of several variables, vector fields and averages, against their dense covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import functionals as fn
import oracle
import sparsekrig as sk
from covariance_checks import assert_gaussian
from sparsekrig.problem.transforms import BoxCoxTransformation, Logarithm, NormalScore
from sparsekrig.random_fields import at_sites

SHORT, LONG, NUGGETS = [[1.0, 4.0], [4.0, 16.0]], [[2.0, -9.0], [-9.0, 90.0]], [[0.5, 1.0], [1.0, 6.0]]
PAIR = sk.Coregionalisation(
    variables=["a", "b"],
    terms=[
        {"model": sk.Spherical(range=2), "sills": SHORT},  # of rank 1
        {"model": sk.Spherical(range=5), "sills": LONG},
        {"model": sk.Nugget(), "sills": NUGGETS},
    ],
)
DENSE = fn.Model(
    [(sills, oracle.isotropic(oracle.spherical, 1, reach)) for sills, reach in ((SHORT, 2), (LONG, 5))],
    NUGGETS,
)
GRID = sk.Grid(bbox=[0, 0, 3, 2], cell=1)
CELLS = GRID.layout().centres()


def side_by_side(result):
    return np.hstack([each.realisations for each in result.variables.values()])


@pytest.mark.parametrize("method", ["auto", "cholesky"])
def test_two_variables_without_data(method):
    result = sk.simulate(PAIR, GRID, count=2000, seed=1, method=method, trend={"mean": {"a": 1, "b": 20}})
    sites = fn.values(CELLS, 0) + fn.values(CELLS, 1)
    assert_gaussian(side_by_side(result), np.repeat([1, 20], 6), DENSE.between(sites, sites))
    assert (result.report.method, result.report.exact) == (method.replace("auto", "circulant"), True)
    assert_array_equal(result.columns()["b_realisation_2"], result.variables["b"].realisations[1])
    assert_array_equal(result.realisations, result.variables["a"].realisations)


def test_realisations_pass_through_the_mean_of_repeated_rows():
    points = np.array([[0.5, 0.5], [0.5, 0.5], [2.5, 1.5], [1.0, 1.0]])
    field = sk.condition(PAIR, {"a": points[:3], "b": points[1:]}, {"a": [1, 2, 4], "b": [20, 30, 25]})
    result, predicted = field.simulate(GRID, count=2000, seed=1), field.predict(GRID)
    assert_allclose(side_by_side(result)[:, [0, 5, 6, 11]], np.tile([1.5, 4, 20, 30], (2000, 1)), atol=1e-7)
    for name, drawn in result.variables.items():
        assert_allclose(
            drawn.realisations.var(axis=0), predicted.variables[name].variance, rtol=0.15, atol=1e-9
        )


@pytest.mark.parametrize("affordable", [True, False])
def test_a_vector_field_has_no_divergence(affordable, monkeypatch, recwarn):
    if not affordable:
        monkeypatch.setattr(at_sites, "PATIENT_SECONDS", 0)
        monkeypatch.setattr(at_sites, "MOST_EIGEN_POINTS", 0)
    model = sk.VectorField(variables=["u", "v"], divergence_free=sk.Gaussian(range=1))
    cross = 0.01 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    result = sk.simulate(model, np.vstack([cross, [[0.8, 0]]]), count=2000, seed=1)
    u, v = (each.realisations for each in result.variables.values())
    assert np.std(u[:, 0] - u[:, 1] + v[:, 2] - v[:, 3]) < 0.01 * np.std(u[:, 0] - u[:, 1])
    along = model.divergence_free.covariance(np.array([[0.79, 0]]))[0]
    assert_gaussian(u[:, [0, 4]], 0, np.array([[1, along], [along, 1]]))
    assert result.report.exact == affordable
    assert [each.code for each in result.warnings] == ["approximate-simulation"] * (not affordable)


def test_gradient_data_beyond_a_factor_are_drawn_from_neighbours(monkeypatch, rng):
    monkeypatch.setattr(at_sites, "PATIENT_SECONDS", 0)
    monkeypatch.setattr(at_sites, "MOST_EIGEN_POINTS", 0)
    points = rng.uniform(0, 3, (8, 2))
    field = sk.condition(
        sk.Wendland(k=2, nu=4, range=3), points, points[:, 0], gradients=np.tile([1.0, 0], (8, 1))
    )
    with pytest.warns(sk.SparsekrigWarning, match="given its neighbours"):
        draws = field.simulate(GRID, count=2000, seed=1).realisations
    predicted = field.predict(GRID)
    assert_allclose((draws.mean(axis=0) - predicted.mean) / np.sqrt(predicted.variance), 0, atol=0.1)
    assert_allclose(draws.var(axis=0), predicted.variance, rtol=0.15)


def test_a_nugget_along_one_axis_is_in_the_data_and_not_in_a_block(rng):
    points = np.column_stack([np.repeat([0.5, 1.5, 2.5], 4), rng.uniform(0, 2, 12)])
    model = sk.Spherical(range=4) + sk.Nugget(sill=2, axes=[0]) + sk.Nugget(sill=0.1)
    values, block = rng.normal(size=12), {"size": [0.8, 0.8], "points": [2, 2]}
    draws = sk.condition(model, points, values).simulate(CELLS, block=block, count=2000, seed=1).realisations
    smooth = fn.Model([([[1.0]], oracle.isotropic(oracle.spherical, 1, 4))], [[0.1]])
    data, targets = fn.values(points), fn.boxes(CELLS, [0.8, 0.8], [2, 2])
    among = smooth.between(data, data) + 2 * np.equal.outer(points[:, 0], points[:, 0])
    across, prior = smooth.between(data, targets), smooth.between(targets, targets)
    assert_gaussian(draws, *oracle.bordered(among, across, prior, values, np.ones((12, 1)), np.ones((6, 1))))


def test_lognormal_blocks_without_data_have_the_mean_of_their_points():
    model = sk.Spherical(sill=0.2, range=4) + sk.Nugget(sill=0.6)
    draws = sk.simulate(model, GRID, block={}, transform="log", count=2000, seed=1).realisations
    nodes = fn.box_offsets([1, 1], [4, 4])
    variance = np.exp(0.8) * np.expm1(oracle.isotropic(oracle.spherical, 0.2, 4)(nodes, nodes)).mean()
    assert_allclose([draws.mean(), draws.var()], [np.exp(0.4), variance], rtol=0.06)


@pytest.mark.parametrize("variance", [[0.3], [0.3, 0.01, 2.0]], ids=["one", "each"])
@pytest.mark.parametrize(
    "transformation", [Logarithm(), BoxCoxTransformation(0.4), NormalScore(np.arange(50.0) ** 2)]
)
def test_a_nugget_is_averaged_out_after_the_way_back(transformation, variance, rng):
    scores, noise = rng.normal(size=(20, 3)), np.linspace(-9, 9, 6001)
    values = transformation.backward(scores[..., None] + np.sqrt(variance)[:, None] * noise)
    expected = values @ norm.pdf(noise) * 0.003
    assert_allclose(transformation.expected(scores, np.array(variance)), expected, rtol=1e-4, atol=1e-6)
