"""One contract for both factor back ends, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, random_array

import oracle
from point_sets import LAYOUTS, support_for
from sparsekrig.errors import SingularSitesError
from sparsekrig.linalg.cholesky import SparseFactor, factorise
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.linalg.symbolic import analyse


@pytest.fixture(
    params=[(layout, dim) for layout in LAYOUTS for dim in (1, 2, 3)], ids=lambda p: f"{p[0].__name__}-{p[1]}"
)
def system(request, backend, rng):
    """A dense matrix, its points, and its factor on a deep tree."""
    points = request.param[0](rng, 300, request.param[1])
    covariance = oracle.isotropic(oracle.wendland, 1, support_for(points, 12))
    dense = covariance(points, points) + 0.05 * np.eye(len(points))
    rows = Rows.of(csr_array(dense))
    return (
        dense,
        covariance(points + 0.02 * rng.normal(size=points.shape), points),
        SparseFactor(rows, analyse(rows, points, leaf=8), backend),
    )


def test_solves_and_roots(system, rng):
    dense, _, factor = system
    columns, identity = rng.normal(size=(len(dense), 3)), np.eye(len(dense))
    assert_allclose(dense @ factor.solve(columns), columns, atol=1e-11)
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12)
    root, inverse_root = factor.multiply(identity), factor.solve_transposed(identity)
    assert_allclose(root @ root.T, dense, atol=1e-12)
    assert_allclose(inverse_root @ inverse_root.T @ dense, identity, atol=1e-11)


def test_selected_inverse(system):
    dense, _, factor = system
    inverse = np.linalg.inv(dense)
    assert_allclose(factor.inverse_diagonal(), inverse.diagonal(), rtol=1e-11)
    assert_allclose(
        factor.inverse_on(Rows.of(csr_array(dense))).toarray(), inverse * (dense != 0), atol=1e-11
    )


@pytest.mark.parametrize("through_inverse", [False, True])
def test_the_sweep_serves_near_scattered_and_empty_vectors(system, through_inverse, rng):
    dense, near, factor = system
    vectors = np.vstack([near, random_array((60, len(dense)), density=0.005, rng=rng).toarray()])
    expected = np.einsum("ij,ji->i", vectors, np.linalg.solve(dense, vectors.T))
    forms = factor.sweep(Rows.of(csr_array(vectors)), through_inverse=through_inverse)[0]
    assert_allclose(forms, expected, atol=1e-11)


def test_positions_only_guide_the_ordering(backend, rng):
    scattered = random_array((400, 400), density=0.004, rng=rng).toarray()
    dense = scattered + scattered.T + 10 * np.eye(400)
    for points in (rng.uniform(size=(400, 2)), np.zeros((400, 2))):
        assert_allclose(factorise(csr_array(dense), points, backend).solve(dense), np.eye(400), atol=1e-12)


def test_an_indefinite_matrix_is_refused_with_its_row(backend, rng):
    diagonal = np.where(np.arange(300) == 123, -1.0, 1.0)
    with pytest.raises(SingularSitesError) as caught:
        factorise(csr_array(np.diag(diagonal)), rng.uniform(size=(300, 2)), backend)
    assert caught.value.sites == [123]


def test_dissection_keeps_the_fill_near_its_order_of_growth(rng):
    from sparsekrig import Wendland, covariance_matrix

    points = rng.uniform(0, 100, (10_000, 2)) @ [
        [30, 30],
        [-0.1, 0.1],
    ]  # stretched and turned, like the model
    model = Wendland(
        range=4, anisotropy={"matrix": np.linalg.inv([[900.01, 899.99], [899.99, 900.01]]).tolist()}
    )
    assert factorise(covariance_matrix(model, points), points).entries < 2.0e6  # a band would hold 4e6
