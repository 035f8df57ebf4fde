"""Power and linear variograms, against kriging in variogram form, which needs no covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import oracle
import sparsekrig as sk
from sparsekrig.random_fields import at_sites

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.errors.SparsekrigWarning")

ENGINES = ["exact", {"type": "vecchia", "neighbours": 60}, {"type": "local", "max_points": 60}]
EAST_WEST = {"azimuth": 90, "ratios": [0.25]}


def power(scale, exponent, stretch=1):
    return lambda a, b: scale * cdist(a * stretch, b * stretch) ** exponent


def nested(a, b):
    return power(0.5, 0.7)(a, b) + 1 - oracle.spherical(cdist(a, b) / 4)


def zonal(a, b):
    return power(1, 1.2)(a, b) + power(3, 1, [0, 1])(a, b)


# Each is a model, its variogram without the nugget, and the nugget.
CASES = {
    "linear": (sk.Linear(scale=2), power(2, 1), 0),
    "rough": (sk.Power(scale=2, exponent=0.05), power(2, 0.05), 0),
    "steep": (sk.Power(scale=2, exponent=1.95), power(2, 1.95), 0),
    "turned": (
        sk.Nugget(sill=0.3) + sk.Power(exponent=1.5, anisotropy=EAST_WEST),
        power(1, 1.5, [1, 4]),
        0.3,
    ),
    "nested": (0.5 * sk.Power(exponent=0.7) + sk.Spherical(range=4), nested, 0),
    "zonal": (sk.Power(exponent=1.2) + sk.Linear(scale=3, axes=[1]), zonal, 0),
}


def krige(variogram, *arguments, **options):
    """With a constant among the trend's terms, the bordered system of -γ is that of the variogram."""
    return oracle.krige(lambda a, b: -variogram(a, b), *arguments, **options)


@pytest.fixture
def survey(rng):
    """Points, values, and targets of which the first lies on a datum."""
    points = rng.uniform(0, 10, (20, 2))
    return points, rng.normal(size=20), np.vstack([points[:1], rng.uniform(-2, 12, (4, 2))])


def assert_moments(result, expected, tolerance=1e-8):
    assert_allclose([result.mean, result.variance], expected, tolerance, tolerance)


@pytest.mark.parametrize("engine", ENGINES, ids=str)
@pytest.mark.parametrize("case", CASES)
def test_points_near_and_far(survey, case, engine):
    (model, variogram, nugget), (points, values, targets) = CASES[case], survey
    for degree, trend in enumerate(["constant", "linear"]):
        field = sk.condition(model, points, values, trend=trend, engine=engine)
        for at, tolerance in ((targets, 1e-8), (np.vstack([targets, [[-300, 40], [90, 200]]]), 1e-5)):
            result = field.predict(at)
            expected = krige(variogram, points, values, at, degree=degree, nugget=nugget)
            assert_moments(result, expected, tolerance)
            assert "no-data-in-range" not in {each.code for each in result.warnings}


@pytest.mark.parametrize("dim", [1, 3, 8])
@pytest.mark.parametrize("exponent", [0.01, 1, 1.99])
def test_the_covariance_that_stands_for_it_is_positive_definite_in_its_ball(rng, dim, exponent):
    points = rng.normal(size=(300, dim))
    points *= np.append(np.ones(2), rng.uniform(size=298) ** 0.05)[:, None] / np.hypot.reduce(
        points, axis=1, keepdims=True, initial=0
    )
    reach = sk.Power(exponent=exponent).valid_range(1, dim)
    for each in (reach, reach - 2):  # the second is the bound itself
        assert np.linalg.eigvalsh(1 - (cdist(points, points) / each) ** exponent)[0] > -1e-12


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_and_rows_that_are_left_out_do_not_matter(survey, unit):
    points, values, targets = survey
    given = np.vstack([(points + 1000) * unit, [[1e30, 0]]]), np.append(values, np.nan)
    result = sk.condition(sk.Power(scale=unit**-1.5, exponent=1.5), *given).predict((targets + 1000) * unit)
    assert_moments(result, krige(power(1, 1.5), points, values, targets))


def test_one_datum_gives_twice_the_variogram_at_any_distance():
    result = sk.condition("3 linear", [[0, 0]], [5]).predict([[0, 1e9], [3e9, 4e9]])
    assert_moments(result, [[5, 5], [6e9, 30e9]])


def test_targets_so_far_that_digits_are_lost_are_told_or_refused(survey):
    points, values, _ = survey
    field = sk.condition("2 power(1.9)", np.vstack([points, points[0] + 0.01]), np.append(values, values[0]))
    assert not field.warnings
    for asked in (field.predict, field.simulate):
        assert "ill-conditioned" in {each.code for each in asked([[5, 5], [2000, 0]]).warnings}
        with pytest.raises(sk.IllConditionedError, match="times as far as the data"):
            asked([[5, 5], [1e6, 0]])


@pytest.mark.parametrize("engine", ENGINES, ids=str)
@pytest.mark.parametrize("side", [2, 400])
def test_blocks(survey, engine, side):
    (model, variogram, nugget), (points, values, _) = CASES["turned"], survey
    nodes = [3, 4] + side / 4 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    mean, errors = krige(variogram, points, values, nodes, error=nugget, joint=True)
    field = sk.condition(model, points, values, engine=engine)
    result = field.predict([[3, 4]], block={"size": side, "points": 2})
    assert_moments(result, [[mean.mean()], [errors.mean()]], 1e-7)


@pytest.mark.parametrize("engine", ENGINES, ids=str)
def test_cross_validation(survey, engine):
    (model, variogram, nugget), (points, values, _) = CASES["turned"], survey
    field = sk.condition(model, points, values, engine=engine)
    for scheme in ("leave_one_out", {"type": "k_fold", "folds": 3}):
        result, expected = field.cross_validate(scheme), np.empty((2, 20))
        folds = np.arange(20) if result.fold is None else result.fold
        for held in folds == np.unique(folds)[:, None]:
            expected[:, held] = krige(variogram, points[~held], values[~held], points[held], nugget=nugget)
        assert_moments(result, expected)


@pytest.mark.parametrize("how", ["exact", "vecchia", "sequential"])
def test_realisations_near_and_far(survey, how, monkeypatch):
    (model, variogram, nugget), (points, values, targets) = CASES["turned"], survey
    if how == "sequential":
        monkeypatch.setattr(at_sites, "PATIENT_SECONDS", 0)
    field = sk.condition(model, points, values, engine="vecchia" if how == "vecchia" else "exact")
    for at in (targets, np.vstack([targets, [[-300, 40], [-290, 40]]])):
        mean, errors = krige(variogram, points, values, at, nugget=nugget, joint=True)
        result = field.simulate(at, count=2000, seed=1)
        assert_allclose(result.realisations[:, 0], values[0], atol=1e-8)
        white = np.linalg.solve(np.linalg.cholesky(errors[1:, 1:]), (result.realisations - mean).T[1:])
        assert_allclose(white @ white.T / 2000, np.eye(len(white)), atol=0.13)
        assert ("approximate-simulation" in {each.code for each in result.warnings}) == (how == "sequential")


def test_the_restricted_likelihood_exists_and_the_full_one_does_not(survey):
    (model, variogram, nugget), (points, values, _) = CASES["turned"], survey
    among = nugget * np.eye(20) - variogram(points, points)
    expected = oracle.log_likelihood(among, values, oracle.polynomial(points, 1), restricted=True)
    field = sk.condition(model, points, values, trend="linear")
    assert field.log_likelihood(restricted=True) == pytest.approx(expected, abs=1e-8)
    for asked in (field.log_likelihood, lambda: sk.fit(points, values, "power", method="ml")):
        with pytest.raises(sk.UnsupportedError, match="full likelihood needs a sill"):
            asked()


def test_a_transform_and_a_nugget_that_is_noise(survey):
    points, values, targets = survey
    field = sk.condition("0.1 nugget + 0.2 linear", points, np.exp(values), transform="log", nugget="noise")
    mean, variance = krige(power(0.2, 1), points, values, targets, error=0.1)
    assert_allclose(field.predict(targets).mean, np.exp(mean + variance / 2), 1e-8)


@pytest.mark.parametrize("metric", ["chordal", "great_circle"])
def test_on_the_whole_sphere(rng, metric):
    places, values = rng.uniform([-180, -80], [180, 80], (25, 2)), rng.normal(size=20)
    (lon, lat), radius = np.radians(places).T, 6371.0088
    units = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    def variogram(a, b):
        return 1e-3 * radius * (cdist(a, b) if metric == "chordal" else 2 * np.arcsin(cdist(a, b) / 2))

    field = sk.condition("0.001 linear", places[:20], values, crs="EPSG:4326", metric=metric)
    assert_moments(field.predict(places[20:]), krige(variogram, units[:20], values, units[20:]), 1e-5)


def test_arcs_allow_no_exponent_above_one(survey):
    with pytest.raises(sk.InvalidModelError, match="exponent up to 1"):
        sk.condition("2 power(1.2)", *survey[:2], crs="EPSG:4326", metric="great_circle")


def test_several_variables(survey, rng):
    (points, first, targets), second, sills = survey, rng.normal(size=12), np.array([[2, 1], [1, 1.5]])
    targets, kept = np.vstack([targets, [[200, 0]]]), np.arange(32)
    mean, errors = oracle.bordered(
        -np.kron(sills, cdist(points, points))[kept][:, kept],
        -np.kron(sills, cdist(points, targets))[kept],
        -np.kron(sills, cdist(targets, targets)),
        np.append(first, second),
        np.kron(np.eye(2), np.ones((20, 1)))[kept],
        np.kron(np.eye(2), np.ones((6, 1))),
    )
    model = sk.Coregionalisation(variables=["a", "b"], terms=[{"model": sk.Linear(), "sills": sills}])
    field = sk.condition(model, {"a": points, "b": points[:12]}, {"a": first, "b": second})
    b = field.predict(targets, covariance=True).variables["b"]
    assert_moments(b, [mean[6:], errors.diagonal()[6:]])
    assert_allclose(b.covariance["a"], errors.diagonal(6), 1e-8, 1e-8)


def test_vecchia_with_few_neighbours_is_close(rng):
    points, targets = rng.uniform(0, 10, (400, 2)), rng.uniform(0, 10, (50, 2))
    values = brownian(rng, points, 1.5) + rng.normal(0, 0.1, 400)
    mean, variance = krige(power(1, 1.5), points, values, targets, nugget=0.01)
    result = sk.condition("0.01 nugget + 1 power(1.5)", points, values, engine="vecchia").predict(targets)
    assert np.abs((result.mean - mean) / np.sqrt(variance)).max() < 0.1
    assert_allclose(result.variance, variance, 0.02)


# From gstat 2.1.0, as krige(z ~ 1, data, new, vgm(...)) with what each comment adds. For the first two,
# OrdinaryKriging of PyKrige 1.7.3 gives the same digits.
WELLS, HEADS = [[1, 1], [4, 2], [7, 1], [2, 6], [6, 5], [8, 8]], [2, 3.5, 5, 1, 4.5, 7]
POW, NUG = {"model": "Pow", "psill": 2, "range": 1.5}, {"model": "Nug", "psill": 0.3}
GSTAT = [
    (  # vgm(2, "Lin", 0)
        [{"model": "Lin", "psill": 2, "range": 0}],
        ({}, {}),
        [[3.8889507671, 1.7585351677, 6.5408504758], [3.278982255, 13.455280063, 1417.5198126]],
    ),
    (  # vgm(2, "Pow", 1.5, 0.3, anis = c(30, 0.5))
        [NUG, POW | {"ang1": 30, "anis1": 0.5}],
        ({}, {}),
        [[3.9510014385, 0.36115979191, 28.056323728], [3.3884358401, 56.777479904, 70566.680999]],
    ),
    (  # z ~ x + y, vgm(0.5, "Pow", 0.6, add.to = vgm(1, "Sph", 4))
        [{"model": "Sph", "psill": 1, "range": 4}, {"model": "Pow", "psill": 0.5, "range": 0.6}],
        ({"trend": "linear"}, {}),
        [[3.9713812363, 0.23391921009, 222.98820693], [1.4994586552, 6.2760139178, 13014.844225]],
    ),
    (  # vgm(2, "Pow", 1.5), nmax = 5
        [POW],
        ({"engine": {"type": "local", "max_points": 5}}, {}),
        [[3.9968804692, 0.63394807313, 17.649483204], [2.5377933938, 21.507228855, 25359.702265]],
    ),
    (  # vgm(2, "Pow", 1.5), block = expand.grid(x = c(-0.5, 0.5), y = c(-0.5, 0.5))
        [POW],
        ({}, {"block": {"size": 2, "points": 2}}),
        [[3.8777697371, 0.70871790571, 28.576651559], [1.5176990666, 19.894072498, 24994.523287]],
    ),
]


@pytest.mark.parametrize(("rows", "options", "expected"), GSTAT)
def test_gstat_agrees(rows, options, expected):
    field = sk.condition(sk.from_gstat(rows), WELLS, HEADS, **options[0])
    assert_moments(field.predict([[5, 3], [0, 9], [300, -200]], **options[1]), expected)


def test_gstat_agrees_in_cross_validation():
    """krige.cv(z ~ 1, data, vgm(2, "Pow", 1.5, 0.3))."""
    mean = [1.6344505567, 3.1714700095, 5.3413043786, 3.3498707276, 4.709717853, 4.5068812974]
    variance = [16.108249546, 6.0676385007, 15.261941187, 17.029128604, 7.1604261521, 22.101159055]
    assert_moments(sk.condition(sk.from_gstat([NUG, POW]), WELLS, HEADS).cross_validate(), [mean, variance])


def brownian(rng, points, exponent):
    """Draw a field with γ = h ** exponent that is 0 at the origin."""
    radii = np.linalg.norm(points, axis=1) ** exponent
    among = radii[:, None] + radii - cdist(points, points) ** exponent
    return np.linalg.cholesky(among) @ rng.normal(size=len(points))


@pytest.mark.parametrize(("start", "unit"), [("power", 1e6), (sk.Nugget() + sk.Power(exponent=0.3), 1e-3)])
def test_a_fit_ends_at_the_maximum_of_the_restricted_likelihood(rng, start, unit):
    from scipy.optimize import minimize

    points = rng.uniform(0, 1, (80, 2))
    values, distances = brownian(rng, points, 1.5) + rng.normal(0, 0.1, 80), cdist(points, points)

    def objective(x):
        among = np.exp(x[0]) * np.eye(80) - np.exp(x[1]) * distances ** x[2]
        return -oracle.log_likelihood(among, values, np.ones((80, 1)), restricted=True)

    best = minimize(objective, [-4.6, 0, 1.5], bounds=[(-9, 0), (-3, 3), (0.5, 1.99)])
    fit = sk.fit(points * unit, values, start)
    nugget, structure = fit.model.terms
    found = [np.log(nugget.sill), np.log(structure.scale * unit**structure.exponent), structure.exponent]
    assert fit.converged
    assert objective(found) == pytest.approx(best.fun, abs=1e-3)
    assert 0 < fit.standard_errors["/terms/1/exponent"] < 0.6


def test_a_name_is_fitted_and_a_stated_exponent_is_kept(rng):
    points = rng.uniform(0, 1, (60, 2))
    values = brownian(rng, points, 1)
    linear, stated = (sk.condition(name, points, values).model.terms[1] for name in ("linear", "power(1)"))
    assert (stated.exponent, stated.scale) == (1, pytest.approx(linear.scale))
    assert 0.5 < linear.scale < 2


def test_least_squares_find_the_variogram_of_a_ramp():
    """Values that rise by 1 in each step have γ = h² / 2, which is as steep as a fit goes."""
    steps = np.arange(200.0)
    fit = sk.fit(steps[:, None], steps, "power", method="wls")
    assert fit.model.terms[1].exponent == pytest.approx(1.99)
    assert_allclose(fit.model.variogram([20, 50]), [200, 1250], 0.05)
    assert {each.code for each in fit.warnings} == {"fit-on-bound"}
