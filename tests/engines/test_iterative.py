"""The iterative engine keeps its promises, on so many data that it needs its meshes and its local sets."""

import os
import pickle
from functools import cache

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import oracle
import sparsekrig as sk
from sparsekrig.engines.iterative import means, variances
from sparsekrig.kriging import draws

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(no datum within|from every datum|far from all others|far outside)"
)
slow = pytest.mark.slow

COUNT = 2600


def uniform(rng, dim=2, count=COUNT):
    return rng.random((count, dim))


def with_gap(rng):
    points = uniform(rng, count=3200)
    return points[np.linalg.norm(points - 0.5, axis=1) > 0.25]


def lines(rng):
    return np.column_stack([rng.random(COUNT), np.repeat(rng.random(20), COUNT // 20)])


def holes(rng, count=26, side=1.0, samples=100):
    collars = np.repeat(side * rng.random((count, 2)), samples, axis=0)
    return np.column_stack([collars, np.tile(np.arange(samples) / 100, count)])


def clusters(rng):
    return rng.random((12, 2))[rng.integers(12, size=COUNT)] + 0.01 * rng.normal(size=(COUNT, 2))


def with_strays(rng):
    return np.vstack([[[-400, 30], [-400.5, 30], [0.5, 5]], uniform(rng)])


def matern_5_2(t):
    return (1 + t + t**2 / 3) * np.exp(-t)


def gaussian(t):
    return np.exp(-(t**2))


def wave(t):
    return np.sinc(t / np.pi)


# Points, structure, its profile, nugget, error variance, degree of the trend.
CASES = {
    "spherical": (uniform, sk.Spherical(range=0.6), oracle.spherical, 0.01, 0, 0),
    "no nugget": (with_gap, sk.Exponential(range=0.3), oracle.exponential, 0, 0, 1),
    "lines": (lines, sk.Wendland(k=1, nu=3, range=0.6), oracle.wendland, 0.01, 0, 0),
    "holes": (holes, sk.Spherical(range=0.3), oracle.spherical, 0.01, 0, 0),
    "1-D": (lambda rng: uniform(rng, 1), sk.Exponential(range=0.3), oracle.exponential, 0.3, 0, 0),
    "4-D": (lambda rng: uniform(rng, 4), sk.Exponential(range=0.5), oracle.exponential, 0.05, 0, 0),
    "tiny nugget": (with_gap, sk.Matern(nu=2.5, range=0.1), matern_5_2, 1e-7, 0, 2),
    "clusters": (clusters, sk.Exponential(range=0.5), oracle.exponential, 1e-7, 0, 1),
    "stray rows": (with_strays, sk.Exponential(range=3), oracle.exponential, 1e-3, 0, 0),
    "noisy and smooth": (with_gap, sk.Gaussian(range=0.2), gaussian, 0, 0.1, 0),
    "oscillating": (uniform, sk.Wave(range=0.02), wave, 0.1, 0, 0),
}
QUICK = ["no nugget"]


class Job:
    """Values that follow the model, targets in and far around the data, and dense kriging there."""

    def __init__(self, name):
        layout, structure, profile, self.nugget, self.error, self.degree = CASES[name]
        rng, self.function = np.random.default_rng(3), oracle.isotropic(profile, 1, structure.range)
        self.points, self.model = layout(rng), structure + sk.Nugget(sill=self.nugget)
        count, dim = self.points.shape
        self.among = self.function(self.points, self.points) + (self.nugget + self.error) * np.eye(count)
        self.values = 100 + np.linalg.cholesky(self.among) @ rng.normal(size=count)
        around = [
            rng.uniform(0.5 - side, 0.5 + side, (size, dim))
            for side, size in ((0.5, 500), (0.8, 150), (6, 30))
        ]
        self.targets = np.vstack([*around, self.points[:10] + 1e-5])
        self.mean, self.variance = oracle.krige(
            self.function,
            self.points,
            self.values,
            self.targets,
            degree=self.degree,
            nugget=self.nugget,
            error=self.error,
        )

    def field(self, values=None, **engine):
        options = {"trend": ["constant", "linear", "quadratic"][self.degree], "error_variance": self.error}
        values = self.values if values is None else values
        return sk.condition(self.model, self.points, values, engine={"type": "iterative"} | engine, **options)

    def errors(self, result, rows=slice(None)):
        shift = np.abs(result.mean - self.mean[rows]) / np.sqrt(self.variance[rows])
        return shift.max(), None if result.variance is None else result.variance / self.variance[rows] - 1


job_of = cache(Job)


def assert_as_promised(shift, excess, tolerance=0.01):
    assert shift <= tolerance
    assert excess.min() >= -tolerance
    assert np.quantile(excess, 0.99) <= 0.03


def assert_like_exact(found, exact):
    shift = np.abs(found.mean - exact.mean) / np.sqrt(exact.variance)
    assert_as_promised(shift.max(), found.variance / exact.variance - 1)


@pytest.mark.parametrize("name", [pytest.param(name, marks=() if name in QUICK else slow) for name in CASES])
def test_means_and_variances_are_as_promised_and_as_reported(name):
    job = job_of(name)
    result = job.field().predict(job.targets)
    (shift, excess), reported = job.errors(result), result.report.error
    assert_as_promised(shift, excess)
    assert (result.report.engine, result.report.exact) == ("iterative", False)
    assert shift / 2 <= reported.mean <= 0.01
    assert excess.max() / 3 <= reported.variance + 1e-4


@pytest.mark.parametrize("name", ["no nugget", pytest.param("spherical", marks=slow)])
def test_the_tightest_tolerance(name):
    job = job_of(name)
    result = job.field(tolerance=1e-6, variance_tolerance=0.005).predict(job.targets)
    shift, excess = job.errors(result)
    assert_as_promised(shift, excess, 1e-6)
    assert np.quantile(excess, 0.99) <= 0.005
    assert result.report.sizes["mesh_nodes"] > 0 or name == "spherical"


def test_the_trend_is_that_of_generalised_least_squares():
    job = job_of("no nugget")
    terms = oracle.polynomial(job.points, 1)
    weighted = np.linalg.solve(job.among, terms)
    spread = np.linalg.inv(terms.T @ weighted)
    shift = job.field().report.trend.coefficients - spread @ weighted.T @ job.values
    assert_allclose(shift / np.sqrt(spread.diagonal()), 0, atol=1e-3)


@slow
def test_a_result_depends_neither_on_the_other_targets_nor_on_earlier_questions_nor_on_threads(monkeypatch):
    job = job_of("spherical")
    field, some = job.field(), np.arange(0, len(job.targets), 23)
    whole, part = field.predict(job.targets), field.predict(job.targets[some])
    assert_as_promised(*job.errors(part, some))
    assert_allclose(part.mean, whole.mean[some], atol=0.01 * np.sqrt(job.variance.min()), rtol=0)
    monkeypatch.setenv("SPARSEKRIG_THREADS", str(os.cpu_count() + 1))
    alone = job.field().predict(job.targets[some])
    assert_array_equal([alone.mean, alone.variance], [part.mean, part.variance])


@slow
def test_a_nugget_that_is_noise_leaves_smaller_variances_to_be_met(rng):
    points, targets, values = uniform(rng, count=2000), uniform(rng, count=500), rng.normal(size=2000)
    model = sk.Exponential(sill=0.2, range=0.5) + sk.Nugget()
    found = sk.condition(model, points, values, nugget="noise", engine="iterative").predict(targets)
    mean, variance = oracle.krige(
        oracle.isotropic(oracle.exponential, 0.2, 0.5), points, values, targets, error=1
    )
    assert_as_promised((np.abs(found.mean - mean) / np.sqrt(variance)).max(), found.variance / variance - 1)


@slow
def test_places_a_million_ranges_apart_and_a_target_beyond_all_reason(rng):
    points = np.vstack([uniform(rng, count=2400), 1e6 * uniform(rng, count=8)])
    targets, values = np.vstack([points[-300:] + 0.02, [[1e25, 0]]]), rng.normal(size=len(points))
    found = sk.condition("0.05 nugget + exponential(0.3)", points, values, engine="iterative").predict(
        targets
    )
    mean, variance = oracle.krige(
        oracle.isotropic(oracle.exponential, 1, 0.3), points, values, targets, nugget=0.05
    )
    assert_as_promised((np.abs(found.mean - mean) / np.sqrt(variance)).max(), found.variance / variance - 1)


def test_a_field_can_be_pickled():
    job = job_of("no nugget")
    field = job.field()
    result = field.predict(job.targets)
    assert_array_equal(pickle.loads(pickle.dumps(field)).predict(job.targets).variance, result.variance)


def test_exact_data_are_honoured():
    job = job_of("no nugget")
    result = job.field().predict(job.points[:50])
    assert_allclose(result.mean, job.values[:50], rtol=1e-13)
    assert_allclose(result.variance, 0, atol=1e-12)


def test_a_first_solution_that_fails_its_check_is_tightened(monkeypatch):
    job = job_of("no nugget")
    monkeypatch.setattr(means, "product_error", lambda tolerance: 30 * tolerance)
    monkeypatch.setattr(means, "residual_goal", lambda tolerance: 30 * tolerance)
    assert job.errors(job.field().predict(job.targets, variance=False))[0] <= 0.01
    monkeypatch.setattr(means, "_MOST_SOLUTIONS", 1)
    with pytest.warns(sk.SparsekrigWarning, match="Means are up to .* standard deviations"):
        result = job.field().predict(job.targets, variance=False)
    assert 0.01 < job.errors(result)[0] < 2 * result.report.error.mean
    assert result.report.error.variance is None


@slow
def test_variances_that_cannot_be_afforded_are_warned_of_with_their_error(monkeypatch):
    job = job_of("holes")
    monkeypatch.setattr(variances, "_EFFORT", -1e3)
    monkeypatch.setattr(variances, "first_size", lambda *_: 24)
    with pytest.warns(sk.SparsekrigWarning, match="variances are more than 3 % above"):
        result = job.field().predict(job.targets)
    excess = job.errors(result)[1]
    assert excess.min() > -1e-4
    assert 0.5 < result.report.error.variance / excess.max() < 3


@slow
def test_values_far_rougher_than_the_model_and_constant_ones(rng):
    job = job_of("no nugget")
    rough = 50 * rng.normal(size=len(job.points))
    expected = oracle.krige(job.function, job.points, rough, job.targets, degree=1)[0]
    found = job.field(rough).predict(job.targets, variance=False).mean
    assert_allclose((found - expected) / np.sqrt(job.variance), 0, atol=0.01)
    assert_allclose(
        job.field(np.full(len(rough), 7.0)).predict(job.targets, variance=False).mean, 7, rtol=1e-9
    )


@slow
def test_a_spherical_model_on_close_holes_where_no_small_set_holds_what_matters(rng):
    points = holes(rng, 160, 0.4, 50)
    targets, model = rng.random((6000, 3)) * [0.4, 0.4, 0.5], sk.Spherical(range=0.15) + sk.Nugget(sill=0.01)
    values, function = rng.normal(size=len(points)), oracle.isotropic(oracle.spherical, 1, 0.15)
    result = sk.condition(model, points, values, engine="iterative").predict(targets)
    mean, variance = oracle.krige(function, points, values, targets[:1000], nugget=0.01)
    assert_as_promised(
        (np.abs(result.mean[:1000] - mean) / np.sqrt(variance)).max(), result.variance[:1000] / variance - 1
    )
    assert result.report.sizes["largest_set"] < 2500


@slow
@pytest.mark.parametrize("metric", ["chordal", "great_circle"])
@pytest.mark.parametrize("extent", [8, 180])
def test_on_the_sphere(metric, extent, rng):
    def places(count):
        return np.column_stack(
            [180 + extent * rng.uniform(-1, 1, count), extent / 2.2 * rng.uniform(-1, 1, count)]
        )

    def function(a, b):
        lon, lat = np.radians(np.vstack([a, b])).T
        unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        chords = cdist(unit[: len(a)], unit[len(a) :])
        return np.exp(
            -6371.0088 * (chords if metric == "chordal" else 2 * np.arcsin(chords / 2)) / (20 * extent)
        )

    points, targets, values = places(5000), places(400), rng.normal(size=5000) / 3
    model = sk.Exponential(range=20 * extent) + sk.Nugget(sill=0.05)
    result = sk.condition(model, points, values, crs="EPSG:4326", metric=metric, engine="iterative").predict(
        targets
    )
    mean, variance = oracle.krige(function, points, values, targets, nugget=0.05)
    assert_as_promised((np.abs(result.mean - mean) / np.sqrt(variance)).max(), result.variance / variance - 1)


@slow
@pytest.mark.parametrize("kind", ["gradients", "two variables", "vector field", "space and time"])
def test_other_kinds_of_data_and_of_targets(kind, rng):
    """The exact engine stands for the oracle here, as the contract holds it to that on the same features."""
    points, targets, smooth = (
        uniform(rng, count=900),
        uniform(rng, count=300),
        sk.Wendland(k=2, nu=5, range=0.8),
    )
    values, options, asked = np.sin(9 * points[:, 0]) * np.cos(7 * points[:, 1]), {"error_variance": 0.01}, {}
    model = smooth
    if kind == "gradients":
        options |= {"gradients": rng.normal(size=(900, 2)), "gradient_error_variance": 1.0}
        asked = {"gradient": True}
    elif kind == "space and time":
        model = sk.Exponential(range=0.3, axes=[0]) * sk.Spherical(range=0.5, axes=[1])
    else:
        terms = [
            {"sills": [[1, 0.6], [0.6, 2]], "model": smooth},
            {"sills": [[0.1, 0], [0, 0.1]], "model": sk.Nugget()},
        ]
        two = kind == "two variables"
        model = (
            sk.Coregionalisation(variables=["a", "b"], terms=terms)
            if two
            else sk.VectorField(variables=["a", "b"], curl_free=smooth)
        )
        points, values = {"a": points, "b": points[:, ::-1]}, {"a": values, "b": values**2}
    fields = [sk.condition(model, points, values, engine=each, **options) for each in ("iterative", "exact")]
    for more in (asked, {"block": {"size": 0.04, "points": 2}}):
        found, exact = (field.predict(targets, **more) for field in fields)
        for pair in zip(*((each.variables or {"": each}).values() for each in (found, exact)), strict=True):
            assert_like_exact(*pair)
        if "gradient" in more:
            assert_like_exact(found.gradient, exact.gradient)


def test_several_variables_are_honoured_at_their_data(rng):
    terms = [
        {"sills": [[1, 0.6], [0.6, 2]], "model": model} for model in (sk.Exponential(), sk.Nugget(sill=0.1))
    ]
    points, values = uniform(rng, count=300), {name: rng.normal(size=300) for name in "ab"}
    field = sk.condition(
        sk.Coregionalisation(variables=["a", "b"], terms=terms), points, values, engine="iterative"
    )
    assert_allclose(field.predict(points[:9]).variables["b"].mean, values["b"][:9], atol=1e-12)


@slow
@pytest.mark.filterwarnings("ignore:The nodes of")
def test_blocks_wide_polygons_and_blocks_under_a_transform():
    job = job_of("spherical")
    polygons = {
        "polygons": [shapely.box(0.1, 0.1, 0.9, 0.6), shapely.box(0.4, 0.7, 0.45, 0.8)],
        "spacing": 0.02,
    }
    exact = sk.condition(job.model, job.points, job.values, engine="exact")
    for targets, options in ((job.targets, {"block": {"size": 0.06}}), (polygons, {})):
        assert_like_exact(job.field().predict(targets, **options), exact.predict(targets, **options))
    found, exact = (
        sk.condition(job.model, job.points, np.exp(job.values - 100), transform="log", engine=engine).predict(
            job.targets[:500], block={"size": 0.03, "points": 3}
        )
        for engine in ("iterative", "exact")
    )
    assert_allclose((found.mean - exact.mean) / np.sqrt(exact.variance), 0, atol=0.02)
    assert_allclose(found.variance, exact.variance, rtol=0.05)


@slow
@pytest.mark.parametrize("name", ["no nugget", "spherical"])
def test_leave_one_out(name):
    job = job_of(name)
    terms, count = oracle.polynomial(job.points, job.degree), len(job.points)
    inverse = np.linalg.inv(np.block([[job.among, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]]))[
        :count, :count
    ]
    variance, result = 1 / inverse.diagonal(), job.field().cross_validate()
    shift = np.abs(result.residual - variance * (inverse @ job.values)) / np.sqrt(variance)
    assert_as_promised(shift.max(), result.variance / variance - 1)
    assert shift.max() / 3 <= result.report.error.mean <= 0.01


@slow
def test_folds_and_the_likelihood():
    job = job_of("spherical")
    field, exact = job.field(), sk.condition(job.model, job.points, job.values, engine="exact")
    found = field.cross_validate({"type": "k_fold", "folds": 3})
    assert_like_exact(found, exact.cross_validate({"type": "k_fold", "folds": 3}))
    assert 0 < found.report.error.mean <= 0.01
    expected = oracle.log_likelihood(job.among, job.values, np.ones((COUNT, 1)))
    assert field.log_likelihood() == pytest.approx(expected, abs=0.01 * np.sqrt(COUNT / 2))


@slow
@pytest.mark.filterwarnings("ignore:Exact draws at so many")
@pytest.mark.parametrize(("seconds", "method"), [(30, "cholesky"), (0, "vecchia")])
def test_realisations_have_the_accurate_mean_and_variance(seconds, method, monkeypatch):
    job, count = job_of("holes"), 400 if method == "cholesky" else 4000
    monkeypatch.setattr(draws, "_EXACT_SECONDS", seconds)
    result = job.field().simulate(job.targets[:500], count=count, seed=1)
    assert result.report.method == method
    assert ("approximate-simulation" in [each.code for each in result.warnings]) == (method == "vecchia")
    scores = (result.realisations - job.mean[:500]) / np.sqrt(job.variance[:500])
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert_allclose(scores.var(axis=0), 1.01, atol=4.5 * np.sqrt(2 / count))
    assert 0 < result.report.error.mean <= 0.01


def test_progress_cancellation_and_the_memory_limit():
    job, stages = job_of("no nugget"), {}
    with sk.on_progress(stages.__setitem__):
        job.field().predict(job.targets)
    assert (stages["Solving"], stages["Variances"]) == (1, 1)

    def cancel(stage, fraction):
        if stage == "Solving" and fraction > 0:
            raise KeyboardInterrupt

    with sk.on_progress(cancel), pytest.raises(KeyboardInterrupt):
        job.field()
    with sk.memory_limit("1MB"), pytest.raises(sk.TooLargeError, match="by iteration"):
        job.field()
