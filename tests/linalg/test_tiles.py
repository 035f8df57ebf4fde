"""Leaving out terms below rounding saves flops and changes no result, against SuperLU."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from sparsekrig import Wendland, covariance_matrix
from sparsekrig.linalg.cholesky import SparseFactor
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.linalg.symbolic import analyse


@pytest.fixture(scope="module")
def wide():
    """A matrix on 40 by 40 supports, far wider than its inverse reaches, its fronts, and SuperLU's solve."""
    points = np.random.default_rng(0).uniform(0, 40, (12_000, 2))
    matrix = csr_array(covariance_matrix(Wendland(range=1), points) + diags_array(np.full(len(points), 0.02)))
    return matrix, analyse(Rows.of(matrix), points), splu(matrix.tocsc()).solve


@pytest.mark.parametrize(("unit", "decades"), [(1.0, 0), (1e-60, 0), (1e60, 0), (1.0, 8)])
@pytest.mark.slow
def test_results_are_exact_to_rounding_in_any_units(wide, backend, unit, decades, rng):
    matrix, fronts, solve = wide
    count = matrix.shape[0]
    units, sizes = unit * 10 ** rng.uniform(0, decades, count), 10 ** rng.uniform(-20, 20, count)
    factor = SparseFactor(Rows.of(diags_array(units) @ matrix @ diags_array(units)), fronts, backend)
    column, probes = rng.normal(size=count), np.append(rng.choice(count, 30), fronts.order[-200::10])
    solved = factor.solve((column * units)[:, None])[:, 0] * units
    assert np.abs(matrix @ solved - column).max() < 2e-15 * np.abs(solved).max()

    picks = (np.arange(count)[:, None] == probes) * 1.0
    diagonal = (picks * solve(picks)).sum(axis=0)
    assert_allclose((factor.inverse_diagonal() * units**2)[probes], diagonal, rtol=5e-14)

    vectors = matrix * matrix  # entry by entry: local, and unlike the matrix's own rows
    some = vectors[probes].toarray().T
    scaled = Rows.of(diags_array(sizes) @ vectors @ diags_array(units))
    for through_inverse in (False, True):
        forms = factor.sweep(scaled, through_inverse=through_inverse)[0] / sizes**2
        assert_allclose(forms[probes], (some * solve(some)).sum(axis=0), rtol=5e-14)


def test_terms_that_have_decayed_cost_no_flops(wide, monkeypatch):
    matrix, fronts, _ = wide

    def flops():
        factor = SparseFactor(Rows.of(matrix), fronts)
        return np.array([factor.flops, factor.sweep(Rows.of(matrix * matrix), through_inverse=True)[1]])

    spent = flops()
    monkeypatch.setattr("sparsekrig.linalg.panels.ROUNDOFF", 0.0)
    assert (spent < 0.9 * flops()).all()
