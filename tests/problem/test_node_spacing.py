"""Averages among dense data, against dense kriging of a fine lattice."""

import re

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import oracle
import sparsekrig as sk
from sparsekrig.problem import node_spacing
from sparsekrig.problem.formulation import Formulation
from sparsekrig.problem.inputs import Data, Targets
from sparsekrig.problem.options import ProblemOptions

SQUARE = shapely.box(1, 1, 9, 9)
LONG = sk.Exponential(range=50)
COVARIANCE = oracle.isotropic(oracle.exponential, 1, 50)


@pytest.fixture
def data(rng):
    return rng.uniform(0, 10, (200, 2)), rng.normal(size=200)


def fine_variance(covariance, points):
    """That of the mean over SQUARE, from 60 x 60 nodes."""
    nodes = 1 + 8 * (np.indices((60, 60)).reshape(2, -1).T + 0.5) / 60
    prior = np.mean([covariance(part, nodes).mean() for part in np.split(nodes, 60)])
    across, ones = covariance(points, nodes).mean(axis=1, keepdims=True), np.ones((len(points), 1))
    return oracle.bordered(covariance(points, points), across, prior, ones[:, 0], ones, ones[:1])[1].item()


def locate(model, points, *shapes, sampled=1.0):
    data = Data(coordinates=points, values=np.arange(len(points)))
    return Formulation(model, data, ProblemOptions(), sampled=sampled).locate(Targets(polygons=shapes), 0)


def counts(*arguments, **keywords):
    return locate(*arguments, **keywords).sites.support.counts


@pytest.mark.parametrize(
    ("model", "covariance"),
    [
        (LONG, COVARIANCE),
        (sk.Spherical(range=50), oracle.isotropic(oracle.spherical, 1, 50)),
        ("1 linear", oracle.isotropic(np.negative, 1, 1)),
        (
            sk.Exponential(range=50, anisotropy={"azimuth": 0, "ratios": [0.5]}),
            lambda a, b: COVARIANCE(a * [2, 1], b * [2, 1]),
        ),
    ],
)
def test_a_polygon_among_dense_data_has_the_variance_of_a_fine_lattice(data, model, covariance):
    result = sk.condition(model, *data).predict(SQUARE)
    assert_allclose(result.variance, fine_variance(covariance, data[0]), rtol=0.015)


@pytest.mark.parametrize("metric", ["chordal", "great_circle", "local_plane(5, 5)"])
def test_on_the_sphere_too(data, metric):
    """So near the equator, a hundredth of a degree is 1.112 km along both axes."""
    model = sk.Exponential(range=50 * 1.112, metric=metric.replace("5", "0.05"))
    field = sk.condition(model, data[0] / 100, data[1], crs="EPSG:4326")
    result = field.predict(shapely.box(0.01, 0.01, 0.09, 0.09))
    assert_allclose(result.variance, fine_variance(COVARIANCE, data[0]), rtol=0.015)


def test_only_polygons_that_need_more_nodes_get_them(data):
    small, away = shapely.box(4, 4, 4.5, 4.5), shapely.box(21, 1, 29, 9)
    among, *others = counts(LONG, data[0], SQUARE, small, away)
    assert among > 1500
    assert others == [256, 256]
    assert counts(LONG + sk.Nugget(sill=0.5), data[0], SQUARE) == 256
    assert counts(LONG, data[0] / 10 + 4, SQUARE) < 600  # the gaps around a cluster make the variance


def test_a_sample_gives_the_nodes_of_all_data(rng, monkeypatch):
    points = rng.uniform(0, 30, (3000, 2))
    whole = counts(LONG, points, SQUARE)
    assert_allclose(counts(LONG, points[:1000], SQUARE, sampled=1 / 3), whole, rtol=0.6)
    monkeypatch.setattr(node_spacing, "FEW_PAIRS", 0)
    assert_array_equal(counts(LONG, points, SQUARE), whole)


@pytest.mark.parametrize("model", [LONG, sk.Spherical(range=50)])
def test_the_limit_on_nodes_holds_and_is_told(rng, model):
    located = locate(model, rng.uniform(0, 10, (10_000, 2)), SQUARE)
    assert located.sites.support.counts == 10_000
    assert [notice.code for notice in located.notices] == ["coarse-polygon"]


def test_a_coarse_spacing_is_told_with_one_that_suffices(data):
    field = sk.condition(LONG, *data)
    with pytest.warns(sk.SparsekrigWarning, match="too far apart for the data") as told:
        field.predict({"polygons": [SQUARE], "spacing": 0.5})
    spacing = float(re.search(r"`spacing` of ([\d.]+)", str(told[0].message))[1])
    result = field.predict({"polygons": [SQUARE], "spacing": spacing})
    assert_allclose(result.variance, fine_variance(COVARIANCE, data[0]), rtol=0.015)


def test_a_block_with_many_data_is_told_the_points_that_suffice(data):
    field = sk.condition(LONG, *data)
    with pytest.warns(sk.SparsekrigWarning, match="4 points along each axis are too few") as told:
        field.predict([[5, 5]], block={"size": 8})
    points = int(re.search(r"(\d+) `points`", str(told[0].message))[1])
    result = field.predict([[5, 5]], block={"size": 8, "points": points})
    assert_allclose(result.variance, fine_variance(COVARIANCE, data[0]), rtol=0.015)


@pytest.mark.parametrize(("model", "cell"), [(LONG, 1), ("0.2 nugget + 1 spherical(8)", 2.5)])
def test_ordinary_blocks_bring_no_warning(data, model, cell):
    assert not sk.condition(model, *data).predict(sk.Grid(cell=cell), block={}).warnings
