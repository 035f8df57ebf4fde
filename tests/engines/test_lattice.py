"""The lattice engine against the dense inverse of its precision, and against the continuous model."""

import warnings
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracle
import sparsekrig as sk
from covariance_checks import assert_covariance, assert_gaussian
from shared_material import needs_shared, shared_json
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.geometry.sites import Sites
from sparsekrig.random_fields.lattice import Lattice, Mesh, periodic_covariance

VARIANCES = [
    entry
    for entry in shared_json("models/properties.json")
    if entry["quantity"] == "spartan_lattice_variance"
]


def torus_covariance(eta1, resolution, dim, nodes=128):
    """Return the correlation of whole-number points on a torus so large that it is as good as unbounded."""
    eigenvalues = reduce(
        np.add.outer, [(2 * resolution * np.sin(np.pi * np.arange(nodes) / nodes)) ** 2] * dim
    )
    table = np.fft.ifftn(1 / (1 + eta1 * eigenvalues + eigenvalues**2)).real
    return lambda a, b: table[tuple(np.rint(a[:, None] - b).astype(int).transpose(2, 0, 1))] / table.flat[0]


@needs_shared
@pytest.mark.parametrize("entry", VARIANCES, ids=lambda entry: f"{entry['dim']}-D eta1={entry['eta1']}")
def test_variances_on_a_periodic_lattice(entry):
    resolution = np.full(entry["dim"], entry["range"] / entry["spacing"])
    covariance = periodic_covariance(entry["eta1"], resolution, (entry["nodes_per_axis"],) * entry["dim"])
    assert entry["eta0"] * covariance.flat[0] == pytest.approx(entry["value"], rel=1e-9)


@pytest.mark.parametrize(("dim", "entries"), [(1, 5), (2, 13), (3, 25)])
def test_the_precision_is_sparse_and_its_determinant_known(dim, entries):
    points = np.array([[0.0] * dim, [1.0, 2, 3][:dim]])
    mesh = Mesh.of(Kernel.split(sk.Spartan(eta1=-1, dim=dim, sill=3), dim)[0], points, (1, 0.5, 0.7)[:dim])
    lattice = Lattice(mesh, mesh.positions(points), padding=1)
    precision = lattice.precision().toarray()
    assert np.count_nonzero(precision, axis=1).max() == entries
    assert lattice.logdet() == pytest.approx(np.linalg.slogdet(precision)[1], rel=1e-10)


@pytest.mark.parametrize("solver", ["builtin", "cholmod"])
@pytest.mark.parametrize(("dim", "eta1", "nugget"), [(1, -1, 0), (2, 0.5, 0), (2, 2, 0.2)])
def test_kriging_at_nodes_is_that_of_the_lattice_model(dim, eta1, nugget, solver, rng):
    if solver == "cholmod":
        pytest.importorskip("sksparse")
    points = np.unique(rng.integers(0, 14, (15, dim)), axis=0).astype(float)
    points = np.vstack([points, points[:2]]) if nugget else points
    values, targets = rng.normal(size=len(points)), np.vstack([points[0], rng.integers(-8, 22, (20, dim))])
    model = sk.Spartan(eta1=eta1, dim=dim, range=1.5) + sk.Nugget(sill=nugget)
    engine = {"type": "lattice", "cell": 1, "padding": 20, "solver": solver}
    field = sk.condition(model, points, values, trend="linear", engine=engine)
    covariance = torus_covariance(eta1, 1.5, dim)
    mean, variance = oracle.krige(covariance, points, values, targets, degree=1, nugget=nugget)
    with warnings.catch_warnings(action="ignore"):  # some targets are out of range
        result = field.predict(targets)
    assert_allclose(result.mean, mean, atol=2e-5)
    assert_allclose(result.variance, variance, atol=2e-5)
    among = covariance(points, points) + nugget * np.eye(len(points))
    expected = oracle.log_likelihood(among, values, oracle.polynomial(points, 1))
    assert field.log_likelihood() == pytest.approx(expected, rel=1e-5)
    assert_allclose(
        field._posterior.system.solver.inverse_diagonal(), np.linalg.inv(among).diagonal(), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("dim", "anisotropy", "tolerance"),
    [
        (1, None, 0.005),
        (2, None, 0.03),
        (2, {"azimuth": 90, "ratios": [0.5]}, 0.03),
        (2, {"azimuth": 30, "ratios": [0.5]}, 0.03),
        (3, None, 0.15),
    ],
)
def test_between_nodes_it_is_near_the_continuous_model(dim, anisotropy, tolerance, rng):
    model = sk.Spartan(eta1=1, dim=dim, range=2, anisotropy=anisotropy) + sk.Nugget(sill=0.05)
    points, targets = rng.uniform(0, 6, (25, dim)), rng.uniform(0, 6, (30, dim))
    values = sk.simulate(model, points, seed=1).realisations[0]
    lattice, exact = (
        sk.condition(model, points, values, engine=e).predict(targets) for e in ("lattice", "exact")
    )
    assert (lattice.report.engine, lattice.report.exact) == ("lattice", False)
    assert_allclose(lattice.mean, exact.mean, atol=2 * tolerance)
    assert_allclose(lattice.variance, exact.variance, atol=tolerance)


def test_many_exact_data_in_one_cell_are_all_honoured(rng):
    points, values = rng.uniform(0, 1, (9, 2)), rng.normal(size=9)
    field = sk.condition(
        sk.Spartan(eta1=1, dim=2, range=3), points, values, engine={"type": "lattice", "cell": 1}
    )
    solver = field._posterior.system.solver
    estimate = solver.predict(field._posterior.system.columns, Sites(points), np.ones((9, 1)), variance=True)
    assert_allclose(estimate.columns, field._posterior.system.columns.values, atol=1e-12)
    assert_allclose(estimate.variance, 0, atol=1e-12)


def test_unconditional_draws_have_the_lattice_covariance():
    model, grid = sk.Spartan(eta1=-1, dim=2, range=2, sill=3), sk.Grid(bbox=[0, 0, 12, 12], cell=1)
    result = sk.simulate(model, grid, count=400, seed=1, engine={"type": "lattice", "cell": 1})
    assert (result.report.engine, result.report.method) == ("lattice", "lattice")
    x = result.coordinates
    assert_covariance(result.realisations, lambda stretch: 3 * torus_covariance(-1, 2 * stretch, 2)(x, x))


def test_conditional_draws_have_the_lattice_distribution():
    points, values = np.array([[0.0], [3], [4], [9]]), np.array([1.0, 0, 2, -1])
    targets = np.array([[3.0], [1], [2], [2], [6], [15]])
    model = sk.Spartan(eta1=-1, dim=1, range=2) + sk.Nugget(sill=0.1)
    field = sk.condition(model, points, values, error_variance=0.2, engine={"type": "lattice", "cell": 1})
    expected = oracle.krige(
        torus_covariance(-1, 2, 1), points, values, targets, nugget=0.1, error=0.2, joint=True
    )
    assert_gaussian(field.simulate(targets, count=3000, seed=1).realisations, *expected)
    with pytest.raises(sk.UnsupportedError, match="lattice"):
        field.simulate(targets, method="cholesky")


@pytest.mark.parametrize(
    ("model", "engine", "error", "words"),
    [
        (sk.Spherical(), "lattice", sk.UnsupportedError, "one spartan"),
        (sk.Spartan(eta1=1, dim=3), "lattice", sk.UnsupportedError, "dim"),
        (sk.Spartan(eta1=1, dim=2, range=1e-5), "lattice", sk.TooLargeError, "nodes"),
        (sk.Spartan(eta1=1, dim=2), {"type": "lattice", "cell": [1, 1, 1]}, sk.InputError, "3 cell sizes"),
    ],
)
def test_refusals_name_their_cause(model, engine, error, words):
    with pytest.raises(error, match=words):
        sk.condition(model, [[0, 0], [5, 7]], [1, 2], engine=engine)


def test_a_cutoff_is_said_to_play_no_part():
    with pytest.warns(sk.SparsekrigWarning, match="cutoff"):
        sk.simulate(sk.Spartan(eta1=1, dim=1, cutoff=3), [0, 1], engine="lattice")
