"""Unconditional fields: each method against covariances that are written out here."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from threadpoolctl import threadpool_limits

import sparsekrig as sk
from covariance_checks import assert_covariance, assert_gaussian
from oracle import exponential, isotropic, spherical, wendland
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.geometry.sites import Sites
from sparsekrig.random_fields import choice, grid_with_points
from sparsekrig.random_fields.choice import DrawRequest
from sparsekrig.random_fields.cholesky import Cholesky
from sparsekrig.random_fields.combine import White
from sparsekrig.random_fields.eigen import Eigen
from sparsekrig.random_fields.noise import Stream

METHODS = ["circulant", "cholesky", "eigen", "spectral", "turning_bands", "moving_average"]
OBLIQUE = {"azimuth": 30, "ratios": [0.5]}
TO_AXES = np.array([[0.5, np.sqrt(3) / 2], [np.sqrt(3), -1.0]])  # along azimuth 30°, and across it doubled


def gaussian(t):
    return np.exp(-(t**2))


def circular(t):
    t = np.minimum(t, 1)
    return 2 / np.pi * (np.arccos(t) - t * np.sqrt(1 - t**2))


def box(*sides, cell=1):
    return sk.Grid(bbox=[0] * len(sides) + list(sides), cell=cell)


def among(profile, scale, points, sill=1.0):
    return isotropic(profile, sill, scale)(points, points)


def on_grid(model, grid, method, data=None):
    layout = grid.layout()
    points = layout.centres()
    kernel, nugget = Kernel.split(model, points.shape[1])
    return DrawRequest(kernel, nugget, Sites(points, layout), points[:0] if data is None else data).sampler(
        method
    ), points


def implied(sampler):
    """Return the covariance of a linear sampler exactly, from its response to each input."""
    responses = sampler.colour(np.eye(sampler.inputs))
    return responses.T @ responses


# A model, a grid, and the covariance at points x for ranges stretched by s.
CASES = {
    "1-D": (sk.Exponential(sill=2, range=4), box(60), lambda x, s: among(exponential, 4 * s, x, 2)),
    "2-D nested and oblique": (
        sk.Nugget(sill=0.1) + sk.Spherical(range=7, anisotropy=OBLIQUE) + sk.Gaussian(sill=0.5, range=2),
        box(12, 10),
        lambda x, s: (
            0.1 * np.eye(len(x)) + among(spherical, 7 * s, x @ TO_AXES.T) + among(gaussian, 2 * s, x, 0.5)
        ),
    ),
    "3-D": (
        sk.Wendland(k=1, nu=3, range=4),
        box(5, 4, 8, cell=(1, 1, 2)),
        lambda x, s: among(wendland, 4 * s, x),
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_the_covariance_across_realisations_is_the_models(method, case):
    model, grid, covariance = CASES[case]
    result = sk.simulate(model, grid, count=350, seed=1, method=method)
    assert result.report.method == method
    assert_covariance(result.realisations, lambda stretch: covariance(result.coordinates, stretch))
    if method != "moving_average":
        assert result.report.exact == (method not in ("spectral", "turning_bands"))
    assert result.report.covariance_error <= (1e-10 if result.report.exact else 2e-3)


@pytest.mark.parametrize("method", ["spectral", "turning_bands"])
@pytest.mark.parametrize(
    ("model", "covariance"),
    [
        (sk.Circular(range=3), lambda x, s: among(circular, 3 * s, x)),  # valid in the plane only
        (sk.Bessel(nu=0, range=2), lambda x, s: among(special.j0, 2 * s, x)),  # has no density
        (sk.Cauchy(alpha=1, beta=1, range=40), lambda x, s: among(lambda t: 1 / (1 + t), 40 * s, x)),
        (
            sk.Exponential(range=5, axes=[0]) * sk.Gaussian(range=3, anisotropy=OBLIQUE),
            lambda x, s: among(exponential, 5 * s, x[:, :1]) * among(gaussian, 3 * s, x @ TO_AXES.T),
        ),
    ],
)
@pytest.mark.slow
def test_waves_serve_awkward_models_at_scattered_points(method, model, covariance, rng):
    points = rng.uniform(0, 8, (60, 2))
    fields = sk.simulate(model, points + 5e6, count=500, seed=2, method=method).realisations
    assert_covariance(fields, lambda stretch: covariance(points, stretch))
    assert stats.kstest(fields[:, 0], "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("model", "grid", "covariance"),
    [
        *((model, grid, lambda x, c=covariance: c(x, 1)) for model, grid, covariance in CASES.values()),
        (sk.Spherical(range=9), box(3, 1), lambda x: among(spherical, 9, x)),
        (sk.Spherical(range=900), box(6, 5), lambda x: among(spherical, 900, x)),
        (sk.Exponential(range=500), box(7, 6), lambda x: among(exponential, 500, x)),
        (sk.Gaussian(range=4), box(9, 2), lambda x: among(gaussian, 4, x)),
        (
            sk.Exponential(range=3, anisotropy=OBLIQUE),
            box(6, 7),
            lambda x: among(exponential, 3, x @ TO_AXES.T),
        ),
        (sk.Exponential(), box(1, 1), lambda x: np.ones((1, 1))),
    ],
)
def test_circulant_embedding_is_exact(model, grid, covariance):
    sampler, points = on_grid(model, grid, "circulant")
    assert_allclose(implied(sampler), covariance(points), atol=1e-10)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), st.floats(0.3, 5))
def test_circulant_embedding_is_exact_for_any_shape_and_support(shape, support):
    sampler, points = on_grid(sk.Spherical(range=support), box(*shape), "circulant")
    assert_allclose(implied(sampler), among(spherical, support, points), atol=1e-12)


def test_a_compact_model_is_embedded_in_the_grid_plus_its_support():
    report = sk.simulate(sk.Spherical(range=21), box(100, 60), seed=1).report
    assert (report.method, report.exact, report.sizes["embedding_cells"]) == ("circulant", True, 120 * 80)


def test_negative_eigenvalues_are_not_clipped(monkeypatch):
    monkeypatch.setattr(choice, "MOST_EMBEDDING_CELLS", 1 << 16)
    with pytest.raises(sk.UnsupportedError, match="negative eigenvalues"):
        sk.simulate(sk.Wave(range=2), box(12, 12), method="circulant")
    report = sk.simulate(sk.Wave(range=2), box(12, 12)).report
    assert (report.method, report.exact) == ("eigen", True)


@pytest.mark.parametrize("solver", ["auto", "builtin", "cholmod"])
def test_sparse_cholesky_is_exact(solver, rng):
    if solver == "cholmod":
        pytest.importorskip("sksparse")
    points = rng.uniform(0, 20, (400, 2))
    sampler = Cholesky(Kernel.split(sk.Spherical(range=2), 2)[0], 0.3, Sites(points), solver)
    assert sampler.backend != "dense"
    assert_allclose(implied(sampler), among(spherical, 2, points) + 0.3 * np.eye(400), atol=1e-12)


def test_a_very_smooth_model_goes_to_the_eigen_decomposition(rng):
    points, model = rng.uniform(0, 1, (150, 2)), sk.Gaussian(range=2)
    assert_allclose(
        implied(Eigen(Kernel.split(model, 2)[0], 0, Sites(points))), among(gaussian, 2, points), atol=1e-11
    )
    assert sk.simulate(model, points).report.method == "eigen"
    with pytest.raises(sk.UnsupportedError, match="eigen"):
        sk.simulate(model, points, method="cholesky")


def test_auto_says_when_it_is_not_exact(monkeypatch, rng):
    points = rng.uniform(0, 1, (150, 2))
    monkeypatch.setattr(choice, "MOST_EIGEN_POINTS", 100)
    with pytest.warns(sk.SparsekrigWarning, match="white noise"):
        assert not sk.simulate(sk.Gaussian(range=2), points).report.exact
    with pytest.warns(sk.SparsekrigWarning, match="approximate"):
        report = sk.simulate(sk.Exponential(), rng.uniform(0, 1, (30_000, 2))).report
    assert (report.method, report.exact) == ("turning_bands", False)


def test_a_masked_grid_is_found_in_a_list(rng):
    points = box(6, 6, cell=0.1).layout().centres() + np.array([612_000, 5_757_000])
    points = rng.permutation(points)[:2500]
    result = sk.simulate(sk.Spherical(range=0.6), points, count=60, seed=1)
    assert (result.report.method, result.report.exact) == ("circulant", True)
    near = np.flatnonzero((points - points.min(axis=0)).max(axis=1) < 3)
    assert_covariance(result.realisations[:, near], lambda s: among(spherical, 0.6 * s, points[near]))


@pytest.mark.parametrize("listed", [False, True])
def test_zonal_and_constant_terms_are_exact(listed):
    model = (
        sk.Spherical(range=3, axes=[1])
        + sk.Constant(sill=0.5)
        + sk.Exponential(sill=0.2)
        + sk.Nugget(sill=0.1)
    )
    x = box(2, 3).layout().centres()
    result = sk.simulate(model, x if listed else box(2, 3), count=2000, seed=1, trend={"mean": 7})
    assert result.report.exact
    covariance = among(spherical, 3, x[:, 1:]) + 0.5 + among(exponential, 1, x, 0.2) + 0.1 * np.eye(6)
    assert_gaussian(result.realisations, 7, covariance)


@pytest.mark.parametrize("method", METHODS)
def test_repeated_points_are_equal_nugget_included(method):
    model = sk.Spherical(range=3) + sk.Nugget(sill=1)
    fields = sk.simulate(model, [[0, 0], [1, 2], [-0.0, 0], [2, 2]], count=3, method=method).realisations
    assert_array_equal(fields[:, 0], fields[:, 2])
    assert len(np.unique(fields)) == 9


def test_lon_lat_fields_are_drawn_on_the_sphere():
    points = np.array([[179.5, 0], [-179.5, 0], [180, 1], [-180, 1]])
    fields = sk.simulate(sk.Spherical(range=300), points, crs="EPSG:4326", count=2000, seed=1).realisations
    lon, lat = np.radians(points.T)
    chords = 6371 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    assert_gaussian(fields, 0, among(spherical, 300, chords))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_moving_average_windows_are_cut_from_one_field(dim):
    model = sk.Spherical(range=0.35) + sk.Nugget(sill=0.1)

    def window(low, high):
        grid = sk.Grid(bbox=[low] * dim + [high] * dim, cell=0.1)
        result = sk.simulate(model, grid, count=2, seed=5, method="moving_average")
        return result.realisations.reshape(2, *result.grid.shape)

    whole = window(-1.3, 1.7)
    assert_allclose(window(-1.3, 0.2), whole[:, *[slice(15)] * dim], atol=1e-12)
    assert_allclose(window(0.2, 1.7), whole[:, *[slice(15, None)] * dim], atol=1e-12)


@pytest.mark.parametrize(
    ("model", "grid", "covariance"),
    [
        (sk.Spherical(range=8), box(14, 14), lambda a, b: isotropic(spherical, 1, 8)(a, b)),
        (sk.Spherical(range=2.5), box(14, 14), lambda a, b: isotropic(spherical, 1, 2.5)(a, b)),
        (sk.Circular(range=6), box(8, 8), lambda a, b: isotropic(circular, 1, 6)(a, b)),  # needs a finer grid
        (sk.Gaussian(range=3), box(14, 14), lambda a, b: isotropic(gaussian, 1, 3)(a, b)),
        (sk.Exponential(range=2), box(30), lambda a, b: isotropic(exponential, 1, 2)(a, b)),
        (sk.Wendland(k=1, nu=3, range=6), box(4, 4, 4), lambda a, b: isotropic(wendland, 1, 6)(a, b)),
    ],
)
def test_sites_drawn_from_nearby_nodes_keep_the_covariance_within_one_percent(model, grid, covariance, rng):
    high = np.reshape(grid.bbox, (2, -1))[1]
    sites = rng.uniform(-1, high + 1, (120, len(high)))
    sites[0], sites[1] = 1.5, sites[2]  # one on a node, and one repeated
    sampler, _ = on_grid(model, grid, "circulant", sites)
    nodes = sampler._grid.centres()
    silent, impulse = np.zeros(118), np.eye(1, len(nodes))[0]
    from_nodes = np.array([sampler.colour_sites(np.roll(impulse, i), silent) for i in range(len(nodes))]).T
    from_noise = np.array([sampler.colour_sites(0 * impulse, noise) for noise in np.eye(118)]).T
    used = from_nodes.any(axis=0)
    with_nodes = from_nodes[:, used] @ covariance(nodes[used], nodes)
    with_sites = with_nodes @ from_nodes.T + from_noise @ from_noise.T
    error = max(
        np.abs(with_nodes - covariance(sites, nodes)).max(),
        np.abs(with_sites - covariance(sites, sites)).max(),
    )
    assert not sampler.exact
    assert error < 0.01
    assert error / 3 - 1e-6 < sampler.covariance_error < error + 1e-6


@pytest.fixture
def efforts(monkeypatch):
    """The number of sites in each `GridWithPoints` that is built."""
    built, build = [], grid_with_points.GridWithPoints

    def record(*arguments):
        built.append(len(arguments[4]))
        return build(*arguments)

    monkeypatch.setattr(grid_with_points, "GridWithPoints", record)
    return built


def test_a_patch_finds_the_same_effort_without_building_the_failures(efforts, rng, monkeypatch):
    sites = rng.normal(7, 1.5, (400, 2))

    def draw():
        efforts.clear()
        sampler, _ = on_grid(sk.Spherical(range=5), box(14, 14), "circulant", sites)
        return sampler.draw(Stream(1), range(1)), efforts.count(len(sites))

    plain, tries = draw()
    monkeypatch.setattr(grid_with_points, "_LONG_SECONDS", -np.inf)
    monkeypatch.setattr(grid_with_points, "_PATCH", 200)
    screened, fewer = draw()
    assert fewer < tries
    assert_allclose(screened, plain, rtol=0, atol=0)


def test_auto_spends_on_dense_clusters_no_more_than_the_joint_factor_is_worth(efforts, rng, monkeypatch):
    sites = np.repeat(rng.uniform(0, 300, (500, 2)), 200, axis=0) + rng.normal(0, 1.5, (100_000, 2))
    monkeypatch.setattr(DrawRequest, "_factorised", lambda _: White(1.0, 1))  # the factor itself is slow
    sampler, _ = on_grid(sk.Spherical(range=3), box(300, 300), "auto", sites)
    assert isinstance(sampler, White)
    assert 0 < sum(efforts) < len(sites) / 10


@pytest.mark.parametrize("method", METHODS)
def test_a_realisation_depends_on_seed_and_number_alone(method, monkeypatch):
    grid = box(600, 500) if method in ("circulant", "moving_average") else box(24, 22)

    def draw(threads, **options):
        monkeypatch.setenv("SPARSEKRIG_THREADS", threads)
        return sk.simulate(sk.Spherical(range=3) + sk.Nugget(sill=0.1), grid, method=method, **options)

    first = draw("1", count=3)
    assert_allclose(draw("3", count=2, seed=first.seed).realisations, first.realisations[:2], atol=1e-12)
    assert_allclose(draw("2", skip=2, seed=first.seed).realisations, first.realisations[2:], atol=1e-12)
    assert np.abs(draw("1", seed=first.seed + 1).realisations - first.realisations).max(axis=1).min() > 1


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"model": sk.Triangular()}, sk.InvalidModelError, "2-D"),
        ({"count": 0}, sk.InputError, "count"),
        ({"seed": -1}, sk.InputError, "seed"),
        ({"method": "fft"}, sk.InputError, "circulant"),
        ({"quantiles": [5]}, sk.InputError, "quantiles"),
        ({"trend": "linear"}, sk.InputError, "Without data"),
        ({"targets": sk.Grid(cell=1)}, sk.InputError, "bbox"),
        ({"targets": [[0, np.nan]]}, sk.InputError, "target 1"),
        ({"targets": np.empty((0, 2))}, sk.InputError, "no targets"),
        ({"targets": [[0, 0], [1, 1], [np.pi, 2]], "method": "circulant"}, sk.UnsupportedError, "grid"),
        ({"model": sk.Wave(), "method": "moving_average"}, sk.UnsupportedError, "fades too slowly"),
        ({"targets": box(1000, 1000), "count": 501}, sk.TooLargeError, "500,000,000"),
        ({"targets": box(1e5, 1e5)}, sk.TooLargeError, "limit"),
        ({"count": 10**30, "realisations": False}, sk.TooLargeError, "10,000,000"),
    ],
)
def test_refusals_name_their_cause(options, error, words):
    with pytest.raises(error, match=words):
        sk.simulate(**{"model": sk.Spherical(), "targets": box(4, 4)} | options)


def test_threads_do_not_move_the_factor_of_a_smooth_model(monkeypatch, rng):
    points, fields = rng.uniform(0, 20, (3000, 2)), []
    for threads in (1, 3):
        monkeypatch.setenv("SPARSEKRIG_THREADS", str(threads))
        with threadpool_limits(threads):
            fields.append(sk.simulate(sk.Wendland(k=3, nu=5, range=3), points, seed=1).realisations)
    assert_allclose(*fields, rtol=0, atol=1e-13)
