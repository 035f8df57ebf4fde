"""Models that vary over the map. The contract suite has them on every engine."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import oracle
import sparsekrig as sk
import varying_oracle

RNG = np.random.default_rng(0)
PLACES, POINTS = RNG.uniform(0, 10, (30, 2)), RNG.uniform(-2, 12, (60, 2))
SILLS, RANGES, AZIMUTHS = RNG.lognormal(0, 1, 30), RNG.lognormal(0, 0.7, 30), RNG.uniform(0, 360, 30)
ALL = {"coordinates": PLACES, "sill": SILLS, "range": RANGES, "azimuth": AZIMUTHS}
SILL = {"coordinates": PLACES, "sill": SILLS}


def matrix(model, points=POINTS, **options):
    return sk.covariance_matrix(model, points, **options).toarray()


def test_entries_follow_the_formula():
    model = sk.Matern(nu=1.5, sill=3, range=2, anisotropy={"ratios": [0.2]}, varying=ALL)
    ellipses = varying_oracle.ellipses(PLACES, 2, RANGES, AZIMUTHS, 0.2)
    shape = varying_oracle.paciorek(lambda t: (1 + t) * np.exp(-t), ellipses)
    sill = varying_oracle.factor(PLACES, SILLS)
    expected = 3 * varying_oracle.with_sill(shape, sill)(POINTS, POINTS) + np.diag(0.5 * sill(POINTS))
    assert_allclose(matrix(model + sk.Nugget(sill=0.5, varying=SILL)), expected, rtol=1e-10, atol=1e-13)
    assert sk.parse_model(model.to_text()) == model


@pytest.mark.parametrize("seed", range(4))
def test_any_variation_is_positive_definite_in_three_dimensions(seed):
    rng = np.random.default_rng(seed)
    angles = {name: rng.uniform(-180, 180, 40) for name in ("azimuth", "dip", "rake")}
    varying = {"coordinates": rng.random((40, 3)), "range": rng.lognormal(0, 1.5, 40), **angles}
    model = sk.Gaussian(range=0.3, anisotropy={"ratios": [0.3, 0.05]}, varying=varying)
    assert model.validity(3).verdict == "valid"
    assert np.linalg.eigvalsh(matrix(model, rng.random((200, 3))))[0] > -1e-12


def test_a_constant_variation_is_the_stationary_model():
    angles, points = {"azimuth": 70, "dip": -25, "rake": 40}, RNG.random((30, 3))
    varying = {"coordinates": [[0, 0]], "sill": [2], "range": [3]} | {key: [at] for key, at in angles.items()}
    varied = sk.Exponential(range=0.2, anisotropy={"ratios": [0.5, 0.2]}, varying=varying)
    plain = sk.Exponential(sill=2, range=0.6, anisotropy={"ratios": [0.5, 0.2], **angles})
    assert_allclose(matrix(varied, points), matrix(plain, points), rtol=1e-11)


def test_a_direction_is_interpolated_as_an_axis():
    def model(azimuths):
        varying = {"coordinates": [[0, 0], [10, 10]], "azimuth": azimuths}
        return sk.Exponential(anisotropy={"ratios": [0.3]}, varying=varying)

    assert_allclose(matrix(model([179, 1])), matrix(model([-1, 1])), atol=1e-12)


@pytest.mark.parametrize("metric", ["chordal", "great_circle", "local_plane(180, 10)"])
def test_places_on_the_globe_are_degrees_and_may_cross_the_antimeridian(metric):
    places = np.array([[178.0, 10], [-179, 12]])
    model = sk.Exponential(range=300, varying={"coordinates": places, "sill": [4, 0.25]}, metric=metric)
    found = matrix(model, places + np.array([[0, 0], [360, 0]]), crs="EPSG:4326")
    assert_allclose(found, matrix(model.stationary(), places, crs="EPSG:4326") * [[4, 1], [1, 0.25]])


def test_a_compact_family_stays_sparse_but_cannot_vary_its_range():
    assert sk.covariance_matrix(sk.Spherical(range=2, varying=SILL), POINTS).nnz < 0.15 * 60**2
    model = sk.Spherical(range=2, varying={"coordinates": PLACES, "range": RANGES})
    assert model.validity(2).verdict == "unknown"
    with pytest.raises(sk.InvalidModelError, match=r"every dimension.*Use exponential"):
        sk.condition(model, POINTS, POINTS[:, 0])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sk.Exponential(varying=ALL), "no `ratios`"),
        (lambda: sk.Nugget(varying=ALL), "only its `sill`"),
        (lambda: sk.Power(varying=SILL), "needs a sill"),
        (lambda: sk.Exponential(varying={"coordinates": PLACES, "sill": [1]}), "1 values for 30 places"),
        (lambda: sk.Exponential(varying={"coordinates": PLACES, "sill": -SILLS}), "greater than"),
        (lambda: sk.TurningBands(model=sk.Gaussian(varying=SILL), dim=3), "cannot vary"),
        (lambda: sk.condition(sk.Gaussian(varying=SILL), [0, 1], [1, 2]), "have 2 coordinates"),
        (lambda: sk.condition(sk.Spartan(varying=SILL), POINTS, POINTS[:, 0], engine="lattice"), "varies"),
    ],
)
def test_what_cannot_vary_is_refused(make, cause):
    with pytest.raises(sk.SparsekrigError, match=cause):
        make()


def test_data_far_from_the_places_get_a_warning():
    with pytest.warns(sk.SparsekrigWarning, match="far from these data"):
        sk.condition(sk.Exponential(varying=SILL), POINTS + 1000, POINTS[:, 0])


def test_a_nugget_that_is_noise_returns_with_its_factor_in_an_observation():
    model = sk.Nugget(sill=0.3, varying=SILL) + sk.Exponential(range=3)
    field = sk.condition(model, POINTS, POINTS[:, 0], nugget="noise")
    added = field.predict(PLACES, predict="observation").variance - field.predict(PLACES).variance
    assert_allclose(added, 0.3 * SILLS)


@pytest.mark.parametrize("varying", [SILL, ALL], ids=["sill", "all"])
def test_fields_without_data_have_the_covariance(varying):
    structure = sk.Exponential(range=3, anisotropy={"ratios": [0.4]}, varying=varying)
    model = sk.Nugget(sill=0.5, varying=SILL) + structure + sk.Spherical(range=2)
    draws, expected = sk.simulate(model, PLACES, count=6000, seed=1).realisations, matrix(model, PLACES)
    deviations = np.sqrt(expected.diagonal())
    assert_allclose((np.cov(draws.T) - expected) / np.outer(deviations, deviations), 0, atol=0.07)


@pytest.mark.slow
def test_a_mesh_serves_sills_that_vary_a_hundredfold():
    rng = np.random.default_rng(3)
    points, targets = rng.uniform(0, 10, (5000, 2)), rng.uniform(-1, 11, (300, 2))
    model = sk.Nugget(sill=0.02, varying=SILL) + sk.Exponential(range=2, varying=SILL) + sk.Gaussian(range=9)
    sill, values = (
        varying_oracle.factor(PLACES, SILLS),
        sk.simulate(model.replace(terms=model.terms[:2]), points, seed=1).realisations[0],
    )
    rough = varying_oracle.with_sill(oracle.isotropic(lambda t: np.exp(-t), 1, 2), sill)

    def covariance(one, other):
        return rough(one, other) + oracle.isotropic(lambda t: np.exp(-(t**2)), 1, 9)(one, other)

    among, at = (covariance(each, each) + np.diag(0.02 * sill(each)) for each in (points, targets))
    mean, errors = oracle.bordered(
        among, covariance(points, targets), at, values, np.ones((5000, 1)), np.ones((300, 1))
    )
    result = sk.condition(model, points, values, engine="iterative").predict(targets)
    assert result.report.sizes["mesh_nodes"] > 0
    assert_allclose((result.mean - mean) / np.sqrt(errors.diagonal()), 0, atol=0.01)
    assert_allclose(result.variance, errors.diagonal(), rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", "iterative", "vecchia"])
def test_behind_a_closed_barrier_each_side_is_kriged_alone(engine):
    rng, wall = np.random.default_rng(4), shapely.LineString([(5, -50), (5, 50)])
    points, targets = rng.uniform(0, 10, (2500, 2)), rng.uniform(0, [4.9, 10], (50, 2))
    values, west = np.sin(points[:, 1]) + np.sign(points[:, 0] - 5), points[:, 0] < 5
    model = sk.Nugget(sill=0.05, varying=SILL) + sk.Exponential(range=4, varying=SILL)
    alone = sk.condition(model, points[west], values[west], trend={"mean": 0}).predict(targets)
    found = sk.condition(model, points, values, trend={"mean": 0}, barriers=wall, engine=engine).predict(
        targets
    )
    shift, ratio = {"exact": (1e-8, 1e-8), "iterative": (0.01, 0.03), "vecchia": (0.2, 0.08)}[engine]
    assert_allclose((found.mean - alone.mean) / np.sqrt(alone.variance), 0, atol=shift)
    assert_allclose(found.variance, alone.variance, rtol=ratio)
