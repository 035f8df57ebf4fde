"""Sparse assembly and the tables behind it, against direct evaluation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import oracle
import sparsekrig as sk
from point_sets import LAYOUTS
from shared_material import needs_shared, shared_json
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.geometry.kd_tree import build_tree, count_within, list_within


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_tree_finds_exactly_the_points_within_the_radius(layout, dim, rng):
    points, queries = np.repeat(layout(rng, 300, dim), 2, axis=0), rng.uniform(size=(50, dim))
    tree = build_tree(points)
    starts, found = list_within(tree, queries, 0.2, count_within(tree, queries, 0.2))
    for row, near in enumerate(cdist(queries, points) <= 0.2):
        assert sorted(found[starts[row] : starts[row + 1]]) == list(np.flatnonzero(near))


def stretched(lags, azimuth, ratio):
    sin, cos = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    return np.hypot(
        lags[..., 0] * sin + lags[..., 1] * cos, (lags[..., 0] * cos - lags[..., 1] * sin) / ratio
    )


def length(lags):
    return np.linalg.norm(lags, axis=-1)


MODELS = {
    "isotropic": (sk.Wendland(k=1, nu=3, sill=2, range=0.2), lambda h: 2 * oracle.wendland(length(h) / 0.2)),
    "crossing anisotropies": (
        sk.Spherical(range=0.5, anisotropy={"azimuth": 30, "ratios": [0.1]})
        + sk.Spherical(range=0.4, anisotropy={"azimuth": 120, "ratios": [0.2]}),
        lambda h: (
            oracle.spherical(stretched(h, 30, 0.1) / 0.5) + oracle.spherical(stretched(h, 120, 0.2) / 0.4)
        ),
    ),
    "zonal": (
        sk.Spherical(range=0.3) + sk.Spherical(range=0.05, axes=[1]),
        lambda h: oracle.spherical(length(h) / 0.3) + oracle.spherical(abs(h[..., 1]) / 0.05),
    ),
    "separable": (
        sk.Spherical(range=0.3, axes=[0]) * sk.Wendland(k=1, nu=3, range=0.1, axes=[1]),
        lambda h: oracle.spherical(abs(h[..., 0]) / 0.3) * oracle.wendland(abs(h[..., 1]) / 0.1),
    ),
    "nugget on one axis": (
        sk.Nugget(axes=[0]) * sk.Exponential(range=0.3, axes=[1]),
        lambda h: (h[..., 0] == 0) * np.exp(-abs(h[..., 1]) / 0.3),
    ),
    "tapered": (
        sk.Exponential(range=0.1) * sk.Spherical(range=0.25) + sk.Nugget(sill=0.5),
        lambda h: np.exp(-length(h) / 0.1) * oracle.spherical(length(h) / 0.25) + 0.5 * (length(h) == 0),
    ),
    "not compact": (sk.Exponential(range=0.1), lambda h: np.exp(-length(h) / 0.1)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", MODELS)
def test_covariance_matrix_matches_a_dense_one(name, layout, rng):
    model, covariance = MODELS[name]
    points = layout(rng, 200, 2)
    others = np.vstack([rng.uniform(size=(40, 2)), points[:5]])
    for matrix, columns in (
        (sk.covariance_matrix(model, points), points),
        (sk.covariance_matrix(model, points, others), others),
    ):
        assert_allclose(matrix.toarray(), covariance(points[:, None] - columns), atol=1e-13)
        assert matrix.data.all()


def test_the_matrix_of_an_invalid_model_can_be_studied():
    lattice = np.indices((8, 8)).reshape(2, -1).T
    matrix = sk.covariance_matrix(sk.Triangular(range=1.42), lattice)
    assert np.linalg.eigvalsh(matrix.toarray())[0] < -0.05


@needs_shared
@pytest.mark.parametrize("entry", shared_json("models/values.json"), ids=lambda entry: entry["model"]["type"])
def test_tables_match_the_high_precision_values(entry):
    model, lags = sk.parse_model(entry["model"]), np.array(entry["lags"])
    kernel, nugget = Kernel.split(model, 1)
    tabulated = (kernel.at(lags[:, None]) + nugget * (lags == 0)) / model.variance
    assert_allclose(
        tabulated, entry["correlation"], rtol=0, atol=1e-10 if entry["model"].get("cutoff") else 1e-13
    )


@pytest.mark.parametrize(
    "model",
    [
        sk.Circular(),
        sk.Askey(nu=0.3),
        sk.GaspariCohn(),
        sk.Matern(nu=0.1),
        sk.Matern(nu=30),
        sk.Wave(range=0.01),
    ],
    ids=str,
)
def test_tables_hold_between_their_nodes_and_at_both_ends(model, rng):
    lags = np.concatenate(
        [rng.uniform(0, 3, 5000), 10 ** rng.uniform(-20, 0, 2000), 1 - 10 ** rng.uniform(-3, 0, 2000)]
    )
    assert_allclose(Kernel.split(model, 1)[0].at(lags[:, None]), model.covariance(lags), rtol=0, atol=1e-13)
