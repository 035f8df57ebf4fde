"""Products with the covariance, through pairs and meshes, against dense matrices written out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma, kv

import functionals as fn
import oracle
import sparsekrig as sk
from sparsekrig.covariance.covariance import Covariance
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.covariance.products.planning import Method, ProductCost, Spline
from sparsekrig.covariance.products.product import MatrixProduct, Products, WeightedSum
from sparsekrig.covariance.products.separations import Separations
from sparsekrig.geometry.blocks import Support
from sparsekrig.geometry.sites import Sites


def matern(nu):
    return lambda t: np.where(t > 0, 2 ** (1 - nu) / gamma(nu) * t**nu * kv(nu, np.maximum(t, 1e-100)), 1.0)


def separable(a, b):
    in_space, in_time = (oracle.isotropic(oracle.exponential, 1, scale) for scale in (0.5, 2))
    return in_space(a[:, :1], b[:, :1]) * in_time(a[:, 1:], b[:, 1:])


def zonal(a, b):
    return 3 + oracle.isotropic(oracle.exponential, 2, 0.5)(a[:, 1:], b[:, 1:])


MODELS = {
    "exponential 1-D": (1, sk.Exponential(sill=3, range=0.4), oracle.isotropic(oracle.exponential, 3, 0.4)),
    "matern 2-D": (2, sk.Matern(nu=0.8, range=0.4), oracle.isotropic(matern(0.8), 1, 0.4)),
    "exponential 3-D": (3, sk.Exponential(range=0.7), oracle.isotropic(oracle.exponential, 1, 0.7)),
    "wendland 2-D": (2, sk.Wendland(k=1, nu=3, range=0.7), oracle.isotropic(oracle.wendland, 1, 0.7)),
    "product": (2, sk.Exponential(range=0.5, axes=[0]) * sk.Exponential(range=2, axes=[1]), separable),
    "zonal": (2, sk.Constant(sill=3) + sk.Exponential(sill=2, range=0.5, axes=[1]), zonal),
}


def products_of(model, sites):
    covariance = Covariance(Kernel.split(model, sites.dim)[0])
    return Products(covariance.plan_products(sites, np.full(len(sites), 0.01)), sites)


def on_mesh(products, cell, spline=(10, 8.5, 7)):
    """Few sites would be summed in pairs."""
    return MatrixProduct(
        products, 1e-9, [Method(Spline(*spline), cell, 30, ProductCost()) for _ in products.planners]
    )


@pytest.mark.parametrize("name", MODELS)
def test_sums_over_pairs_are_exact_and_meshes_come_close(name, rng):
    dim, model, function = MODELS[name]
    points, targets = 5e5 + rng.random((500, dim)), 5e5 + rng.uniform(-0.2, 1.2, (300, dim))
    products, columns = products_of(model, Sites(points)), rng.normal(size=(500, 3))
    among, across = function(points, points) @ columns, function(targets, points) @ columns
    for product, error in ((products.within(0), 1e-10), (on_mesh(products, 0.1 if dim == 3 else 0.03), 2e-5)):
        assert_allclose(product.among(columns), among, atol=error, rtol=0)
        assert_allclose(WeightedSum(product, columns).among(), among, atol=error, rtol=0)
        assert_allclose(WeightedSum(product, columns).at(Sites(targets)), across, atol=error, rtol=0)


def test_a_product_is_symmetric_so_that_conjugate_gradients_can_use_it(rng):
    product = on_mesh(products_of(MODELS["matern 2-D"][1], Sites(rng.random((80, 2)))), 0.3, (4, 2.5, 2))
    matrix = product.among(np.eye(80))
    assert_allclose(matrix, matrix.T, atol=1e-13)


@pytest.mark.parametrize("count", [1, 2, 13, 25, 3000])
def test_a_dense_clump_beside_scattered_points(count, rng):
    points = np.vstack([rng.random((count, 2)), 0.5 + 0.002 * rng.normal(size=(count // 3, 2))])
    product, columns = (
        products_of(sk.Spherical(range=0.01), Sites(points)).within(0),
        rng.normal(size=(len(points), 1)),
    )
    expected = oracle.isotropic(oracle.spherical, 1, 0.01)(points, points) @ columns
    assert_allclose(product.among(columns), expected, atol=1e-11)
    assert_allclose(WeightedSum(product, columns).at(Sites(points[::7])), expected[::7], atol=1e-11)


@pytest.mark.parametrize(
    ("model", "profile"), [(sk.Exponential, oracle.exponential), (sk.Spherical, oracle.spherical)]
)
def test_many_targets_far_outside_go_through_wider_meshes(model, profile, rng):
    points, function = rng.random((2500, 2)), oracle.isotropic(profile, 1, 3)
    root = np.linalg.cholesky(function(points, points) + 0.01 * np.eye(2500))
    columns = np.linalg.solve(
        root.T, rng.normal(size=(2500, 1))
    )  # the weights of values that follow the model
    targets = 0.5 + rng.normal(size=(30_000, 2)) * np.exp(rng.uniform(-1, 3, (30_000, 1)))
    product = products_of(model(range=3), Sites(points)).within(1e-3)
    assert sum(part.mesh is not None for part, _ in product.parts_at(0, Sites(targets))) > 1
    expected = function(targets[:1000], points) @ columns
    assert_allclose(WeightedSum(product, columns).at(Sites(targets))[:1000], expected, atol=2e-3)


@pytest.mark.parametrize(
    ("model", "profile"), [(sk.Exponential, oracle.exponential), (sk.Wendland, oracle.wendland)]
)
def test_a_few_far_sites_stay_outside_the_mesh(model, profile, rng):
    points = np.vstack([[[-300.0, 50.0], [-300.2, 50.0], [0.5, 2.6]], rng.random((2400, 2))])
    shape, function = (
        model(range=2, **({"k": 1, "nu": 3} if model is sk.Wendland else {})),
        oracle.isotropic(profile, 1, 2),
    )
    product, columns = on_mesh(products_of(shape, Sites(points)), 0.02), rng.normal(size=(len(points), 2))
    assert product.parts()[0].mesh.size.nodes.max() < 50
    assert_allclose(product.among(columns), function(points, points) @ columns, atol=2e-5)
    targets = points[:200] + 0.05
    assert_allclose(
        WeightedSum(product, columns).at(Sites(targets)), function(targets, points) @ columns, atol=2e-5
    )


def test_derivatives_averages_and_several_variables_on_a_mesh(rng):
    sills, points, targets = np.array([[2.0, -1.0], [-1.0, 3.0]]), rng.random((90, 2)), rng.random((20, 2))
    model = sk.Coregionalisation(
        variables=["a", "b"], terms=[{"sills": sills.tolist(), "model": sk.Matern(nu=2.5)}]
    )
    direction, mix = np.zeros((90, 2)), np.repeat([[1.0, 0], [1, 0], [0, 1]], 30, axis=0)
    direction[30:60, 1] = 1
    data = fn.values(points[:30]) + fn.derivatives(points[30:60], 1) + fn.values(points[60:], 1)
    dense, columns = (
        fn.Model([(sills, oracle.isotropic(matern(2.5), 1, 1))], np.zeros((2, 2))),
        rng.normal(size=(90, 2)),
    )
    product = on_mesh(products_of(model, Sites(points, direction=direction, mix=mix)), 0.04)
    assert_allclose(product.among(columns), dense.between(data, data) @ columns, atol=1e-5)
    support = Support.shared_by(20, fn.box_offsets([0.1, 0.2], [2, 3]), np.ones(2, bool))
    found = WeightedSum(product, columns).at(Sites(targets, support=support).mixed(np.array([0.0, 1.0])))
    assert_allclose(found, dense.between(fn.boxes(targets, [0.1, 0.2], [2, 3], 1), data) @ columns, atol=1e-5)


def test_a_vector_field_on_a_mesh(rng):
    points, mix, columns = rng.random((60, 2)), np.eye(2)[rng.integers(2, size=60)], rng.normal(size=(60, 1))
    model = sk.VectorField(variables=["u", "v"], curl_free=sk.Gaussian(range=0.5))
    lags = points[:, None] - points
    along = np.einsum("ia,ija->ij", mix, lags) * np.einsum("ja,ija->ij", mix, lags)
    expected = np.exp(-np.square(lags).sum(axis=2) / 0.25) * (mix @ mix.T - 2 * along / 0.25)
    assert_allclose(
        on_mesh(products_of(model, Sites(points, mix=mix)), 0.05).among(columns),
        expected @ columns,
        atol=1e-6,
    )


def test_a_kink_at_the_range_calls_for_a_finer_mesh_and_a_tight_error_for_none(rng):
    sites = Sites(rng.random((40_000, 2)))
    smooth, kinked = (
        products_of(model, sites) for model in (sk.Wendland(k=1, nu=3, range=0.5), sk.Spherical(range=0.5))
    )
    assert kinked.within(1e-4).methods[0].cell < smooth.within(1e-4).methods[0].cell
    assert kinked.within(1e-8).exact
    assert not smooth.within(1e-6).exact


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_neighbours_of_uniform_points_are_counted_at_every_distance(dim, rng):
    separations, radii = Separations(rng.random((200_000, dim)), np.eye(dim)), np.array([0.005, 0.02, 0.05])
    assert_allclose(
        separations.within(radii), 200_000 * [2, np.pi, 4 * np.pi / 3][dim - 1] * radii**dim, rtol=0.5
    )
