"""Blocks, gradients and several variables where a neighbourhood is a small part of the data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import functionals as fn
import oracle
import sparsekrig as sk

SILLS, NUGGETS = [[1.0, 2.7], [2.7, 9.0]], [[0.02, 0.0], [0.0, 0.1]]
PAIR = sk.Coregionalisation(
    variables=["sparse", "dense"],
    terms=[{"model": sk.Exponential(range=0.3), "sills": SILLS}, {"model": sk.Nugget(), "sills": NUGGETS}],
)
DENSE = fn.Model([(SILLS, oracle.isotropic(oracle.exponential, 1, 0.3))], NUGGETS)
TARGETS = sk.Grid(bbox=[0.1, 0.1, 0.9, 0.9], cell=0.2).layout().centres()


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(4)
    points = rng.uniform(size=(40, 2)), rng.uniform(size=(700, 2))
    data = fn.values(points[0], 0) + fn.values(points[1], 1)
    return points, np.split(np.linalg.cholesky(DENSE.between(data, data)) @ rng.normal(size=740), [40])


def named(parts):
    return dict(zip(PAIR.variables, parts, strict=True))


def assert_near(result, mean, errors, shift, ratio):
    assert np.sqrt(np.mean((result.mean - mean) ** 2 / errors.diagonal())) < shift
    assert_allclose(result.variance, errors.diagonal(), rtol=ratio)


@pytest.mark.parametrize("side", [0.05, 0.2, 0.5])
def test_vecchia_takes_blocks_smaller_and_wider_than_its_neighbourhood(survey, side):
    points, values = survey[0][1], survey[1][1]
    field = sk.condition(
        sk.Exponential(sill=9, range=0.3) + sk.Nugget(sill=0.1), points, values, engine="vecchia"
    )
    alone = fn.Model([([[9.0]], DENSE.terms[0][1])], [[0.1]])
    expected = alone.krige(fn.values(points), values, np.zeros(700), fn.boxes(TARGETS, [side] * 2, [6, 6]), 0)
    assert_near(field.predict(TARGETS, block={"size": side, "points": 6}), *expected, 0.1, 0.05)


def test_on_vecchia_a_dense_variable_does_not_crowd_out_a_sparse_one(survey):
    points, values = survey
    result = sk.condition(PAIR, named(points), named(values), engine="vecchia").predict(TARGETS)
    data = fn.values(points[0], 0) + fn.values(points[1], 1)
    expected = DENSE.krige(data, np.concatenate(values), np.zeros(740), fn.values(TARGETS, 0), 0)
    assert_near(result.variables["sparse"], *expected, 0.2, 0.08)


@pytest.mark.parametrize("block", [None, {"size": 0.04, "points": 3}], ids=["points", "blocks"])
def test_local_takes_the_nearest_of_each_variable_to_the_centre_as_gstat_does(survey, block):
    points, values = survey
    field = sk.condition(PAIR, named(points), named(values), engine={"type": "local", "max_points": 8})
    result = field.predict(TARGETS, block=block).variables["sparse"]
    for index, target in enumerate(TARGETS[:, None]):
        near = [np.argsort(cdist(target, each)[0])[:8] for each in points]
        data = fn.values(points[0][near[0]], 0) + fn.values(points[1][near[1]], 1)
        wanted = fn.boxes(target, [0.04] * 2, [3, 3]) if block else fn.values(target)
        mean, errors = DENSE.krige(
            data, np.append(values[0][near[0]], values[1][near[1]]), np.zeros(16), wanted, 0
        )
        assert_allclose([result.mean[index], result.variance[index]], [mean[0], errors[0, 0]], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:With so smooth a model")
def test_on_vecchia_very_smooth_variables_do_not_blow_up_the_variance_of_blocks(rng):
    sills = np.array([[1, 0.6], [0.6, 1]])
    terms = [
        {"model": sk.Gaussian(range=30), "sills": sills.tolist()},
        {"model": sk.Nugget(), "sills": (0.05 * np.eye(2)).tolist()},
    ]
    model, points = sk.Coregionalisation(variables=["a", "b"], terms=terms), rng.uniform(0, 100, (300, 2))
    values = {"a": np.sin(points[:, 0] / 20), "b": np.cos(points[:, 1] / 20)}
    ours, exact = (
        sk.condition(model, points, values, engine=each).predict(sk.Grid(cell=4), block={"points": 2})
        for each in ("vecchia", "exact")
    )
    assert_allclose(ours.variance, exact.variance, rtol=0.5)
