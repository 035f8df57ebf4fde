"""Hulls against their definitions, which non-negative least squares decide."""

import itertools

import numpy as np
import pytest
from scipy.optimize import nnls

from sparsekrig.errors import TooLargeError
from sparsekrig.geometry.hull import Hull


def in_cone(vectors, targets):
    return np.array([nnls(vectors.T, target)[1] < 1e-9 for target in targets])


def in_hull(points, targets):
    return in_cone(*(np.column_stack([each, np.ones(len(each))]) for each in (points, targets)))


def directions(lon, lat):
    lon, lat = np.radians(np.broadcast_arrays(lon, lat))
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@pytest.mark.parametrize(("dim", "rank"), [(dim, rank) for dim in (1, 2, 3, 4) for rank in range(dim + 1)])
def test_points_of_any_rank_in_any_units(rng, dim, rank):
    basis = rng.normal(size=(rank, dim))
    points, flat = rng.normal(size=(30, rank)) @ basis, rng.normal(0, 1.5, (60, rank)) @ basis
    targets = np.vstack([points, flat, flat[:20] + 1e-4 * rng.normal(size=(20, dim))])
    expected = in_hull(points, targets)
    assert expected[30:].any()
    assert not expected.all()
    units, shift = np.array([1e3, 1e3, 1, 50])[:dim], np.array([5e5, 6e6, 0, 2e4])[:dim]
    for batches in (1, 15):
        hull = Hull.of(np.split(points * units + shift, batches))
        np.testing.assert_array_equal(hull.holds(targets * units + shift), expected)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_a_lattice_holds_its_own_faces(dim):
    nodes = np.array(list(itertools.product(np.arange(-1, 7), repeat=dim)))
    inner = ((nodes >= 0) & (nodes < 6)).all(axis=1)
    np.testing.assert_array_equal(Hull.of([0.1 * nodes[inner] + 7]).holds(nodes / 10 + 7), inner)


def test_a_hull_of_too_many_facets_is_refused_from_a_sample(monkeypatch):
    monkeypatch.setattr("sparsekrig.geometry.hull.MOST_FACETS", 10_000)
    turn = np.linspace(0, 6, 100_000)  # all of them would have five billion
    with pytest.raises(TooLargeError, match="facets"):
        Hull.of([np.column_stack([np.cos(turn), np.sin(turn), np.cos(2 * turn), np.sin(2 * turn)])])


@pytest.mark.parametrize(
    ("lon", "lat", "whole"),
    [
        ((170, 200), (-20, 10), False),
        ((0, 360), (70, 80), False),
        ((-85, 85), (-80, 80), False),
        ((10, 100), (0, 0), False),
        ((90, 90), (-30, 60), False),
        ((0, 360), (-60, 60), True),
    ],
    ids=["antimeridian", "pole", "hemisphere", "equator", "meridian", "globe"],
)
def test_directions_span_the_hull_on_the_sphere(rng, lon, lat, whole):
    vectors, among = np.split(directions(rng.uniform(*lon, 80), rng.uniform(*lat, 80)), 2)
    targets = np.vstack([vectors, among, -among, np.eye(3), -np.eye(3)])
    expected = in_cone(vectors, targets)
    assert expected.all() == whole
    for batches in (1, 8):
        np.testing.assert_array_equal(Hull.of_directions(np.split(vectors, batches)).holds(targets), expected)
