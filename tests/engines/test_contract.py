"""The contract: every feature on every engine, against dense kriging, within what the engine promises.

At full settings an engine sees all data, and must equal the dense answer. At ordinary settings `vecchia` and
`local` must come near it. `lattice` has a model of its own, and must come near that model's dense answer.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.special import k1

import functionals as fn
import oracle
import sparsekrig as sk
import varying_oracle
from sparsekrig.kriging import transformed_blocks
from sparsekrig.kriging.options import PredictOptions
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.kriging.prediction import predict
from sparsekrig.kriging.system import KrigingSystem, Query
from sparsekrig.problem.inputs import Targets
from truncated_gaussian import beyond_limits

FULL = {
    "exact": {"type": "exact"},
    "tiled": {"type": "tiled", "tile_size": 40, "tolerance": 1e-5},
    "iterative": {"type": "iterative", "tolerance": 1e-5},
    "vecchia": {"type": "vecchia", "neighbours": 140},
    "local": {"type": "local", "max_points": 100},
}
ORDINARY = {
    "vecchia-12": {"type": "vecchia", "neighbours": 12},
    "local-30": {"type": "local", "max_points": 30},
    "lattice": {"type": "lattice", "cell": 0.06, "padding": 2},
}
ENGINES = FULL | ORDINARY
COARSE = {"type": "lattice", "cell": 0.2, "padding": 2}  # for thousands of draws
DATA = ["values", "gradients", "two variables", "two variables with gradients"]
DATA += ["varying sills", "varying sills with gradients", "varying ranges"]
DATA += ["barriers", "two variables with barriers"]
WALL = {"type": "LineString", "coordinates": [[6.013, -1], [6.013, 2]]}
PLACES = [[1, 0.2], [5, 0.9], [8, 0.1], [11, 0.6]]
SILLS, NUGGETS = [[2.0, -9.0], [-9.0, 90.0]], [[0.2, 0.5], [0.5, 6.0]]
CENTRES = np.array([[0.7, 0.4], [3.1, 0.6], [3.3, 0.3], [6.2, 0.5], [9.4, 0.9], [11.7, 0.2]])

pytestmark = pytest.mark.filterwarnings("ignore:.*reaches past their neighbourhood")


def smooth(t):
    return np.maximum(1 - t, 0) ** 6 * (35 * t**2 + 18 * t + 3) / 3


def whittle(t):
    return np.where(t > 0, t * k1(np.maximum(t, 1e-300)), 1.0)


@dataclass
class Case:
    """A conditioned field, and the same data as the oracle takes them."""

    engine: str
    field: sk.Field
    model: fn.Model
    data: fn.Functionals
    observed: np.ndarray
    error: np.ndarray
    rows: np.ndarray  # of the first variable that each datum belongs to, or -1
    degree: int

    @property
    def variables(self):
        return range(len(self.model.nugget))

    def dense(self, targets):
        return self.model.krige(self.data, self.observed, self.error, targets, self.degree)

    def parts(self, result):
        return list(result.variables.values()) if result.variables else [result]

    def assert_close(self, mean, variance, expected_mean, expected_variance):
        shift, ratio = (1e-4, 1e-4) if self.engine in FULL else (0.2, 0.08)
        assert_allclose((mean - expected_mean) / np.sqrt(expected_variance), 0, atol=shift)
        assert_allclose(variance, expected_variance, rtol=ratio)


def varying(kind, structure, nugget, dense):
    """Return the same three with a nugget and a sill that vary, or with range and direction too."""
    ((sills, function),), local = dense.terms, {"sill": [0.3, 2, 1, 0.5]}
    if "ranges" in kind:
        local |= {"range": [0.5, 1, 2, 1], "azimuth": [10, 60, 170, 100]}
        structure = sk.Exponential(range=0.8, anisotropy={"ratios": [0.5]})
        ellipses = varying_oracle.ellipses(PLACES, 0.8, local["range"], local["azimuth"], 0.5)
        function = varying_oracle.paciorek(lambda t: np.exp(-t), ellipses)
    function = varying_oracle.with_sill(function, varying_oracle.factor(PLACES, local["sill"]))
    return (
        structure.replace(varying={"coordinates": PLACES, **local}),
        nugget.replace(varying={"coordinates": PLACES[:2], "sill": [3, 0.2]}),
        fn.Model([(sills, function)], dense.nugget, varying_oracle.factor(PLACES[:2], [3, 0.2])),
    )


def behind_the_wall(function, one, other):
    return function(one, other) * np.equal.outer(one[:, 0] < 6.013, other[:, 0] < 6.013)


@cache
def case_of(engine, kind, transform=None, coarse=False):
    rng, several = np.random.default_rng(5), "two" in kind
    points = [rng.uniform(0, [12, 1], (count, 2)) for count in (70, 40)[: 1 + several]]
    points[-1][:20] = points[0][:20]
    structure, function = sk.Wendland(k=2, nu=4, range=1.2), oracle.isotropic(smooth, 1, 1.2)
    if engine == "lattice":
        structure, function = sk.Spartan(eta1=2, range=1.2, dim=2), oracle.isotropic(whittle, 1, 1.2)
    if "barriers" in kind:
        function = partial(behind_the_wall, function)
    size, unit = 1 + several, 0.1 if transform else 1
    sills, nuggets = (unit * np.array(each)[:size, :size] for each in (SILLS, NUGGETS))
    dense, data = fn.Model([(sills, function)], nuggets), fn.values(points[0])
    nugget = sk.Nugget(sill=nuggets[0, 0])
    if "varying" in kind:
        structure, nugget, dense = varying(kind, structure, nugget, dense)
    data, rows = data + fn.values(points[1], 1) if several else data, np.arange(70)
    rows, error = np.append(rows, np.full(40 * several, -1)), np.full(len(data.weights), 0.03)
    if "gradients" in kind:
        data += fn.derivatives(points[0][:12], 0) + fn.derivatives(points[0][8:20], 1)
        rows, error = np.r_[rows, 0:12, 8:20], np.append(error, np.full(24, 0.1))
    observed = np.linalg.cholesky(dense.between(data, data) + np.diag(error)) @ rng.normal(size=len(error))
    observed += data.terms(0, size).sum(axis=1)
    given = np.exp(observed) if transform else observed
    gradients = np.full((70, 2), np.nan)
    if "gradients" in kind:
        gradients[:12, 0], gradients[8:20, 1] = observed[-24:].reshape(2, 12)
    # A trend that is estimated in each neighbourhood is another model, so there the mean is known.
    degree, trend = (-1, {"mean": 0}) if engine == "local-30" else (1, "linear")
    options = {"trend": trend, "engine": ENGINES[engine], "error_variance": 0.03, "transform": transform}
    options |= {"engine": COARSE} if coarse else {}
    options |= {"barriers": WALL} if "barriers" in kind else {}
    if "gradients" in kind:
        options |= {"gradients": {"a": gradients} if several else gradients, "gradient_error_variance": 0.1}
    if several:
        terms = [
            {"sills": sills.tolist(), "model": structure},
            {"sills": nuggets.tolist(), "model": sk.Nugget()},
        ]
        model = sk.Coregionalisation(variables=["a", "b"], terms=terms)
        field = sk.condition(
            model, dict(zip("ab", points, strict=True)), {"a": given[:70], "b": given[70:110]}, **options
        )
    else:
        model = structure.replace(sill=sills[0, 0]) + nugget
        field = sk.condition(model, points[0], given[:70], **options)
    return Case(engine, field, dense, data, observed, error, rows, degree)


CASES = [(engine, kind) for engine in ENGINES for kind in DATA if engine != "lattice" or kind == "values"]
CASES.remove(("tiled", "varying ranges"))  # no compact family is valid in every dimension


@pytest.fixture(params=CASES, ids="-".join)
def case(request):
    return case_of(*request.param)


def rectangles(variable):
    """A small parcel and one that holds many data, as nodes 0.1 apart."""
    return fn.boxes([[2.2, 0.5]], [0.4, 0.2], [4, 2], variable) + fn.boxes(
        [[7, 0.5]], [6, 0.4], [60, 4], variable
    )


POLYGONS = {"polygons": [shapely.box(2, 0.4, 2.4, 0.6), shapely.box(4, 0.3, 10, 0.7)], "spacing": 0.1}
SUPPORTS = {
    "points": (CENTRES, {}, lambda variable: fn.values(CENTRES, variable)),
    "blocks": (
        CENTRES,
        {"block": {"size": [0.4, 0.3], "points": [3, 2]}},
        lambda variable: fn.boxes(CENTRES, [0.4, 0.3], [3, 2], variable),
    ),
    "polygons": (POLYGONS, {}, rectangles),
}


@pytest.mark.parametrize("support", SUPPORTS)
def test_means_and_variances(case, support):
    targets, options, functionals = SUPPORTS[support]
    result = case.field.predict(targets, **options)
    assert (result.report.engine, result.report.exact) == (
        ENGINES[case.engine]["type"],
        case.engine == "exact",
    )
    assert result.report.sizes.get("tiles", 2) > 1
    # From a neighbourhood that is smaller than the polygon, `local` gives what it warns of.
    kept = slice(1 if (case.engine, support) == ("local-30", "polygons") else None)
    assert ("support-beyond-neighbourhood" in [each.code for each in result.warnings]) == (kept.stop == 1)
    for variable, part in enumerate(case.parts(result)):
        mean, errors = case.dense(functionals(variable))
        case.assert_close(part.mean[kept], part.variance[kept], mean[kept], errors.diagonal()[kept])


def test_targets_on_data(case):
    points = case.data.points[[0, 15, 50]]
    for variable, part in enumerate(case.parts(case.field.predict(points))):
        mean, errors = case.dense(fn.values(points, variable))
        case.assert_close(part.mean, part.variance, mean, errors.diagonal())


@pytest.mark.parametrize("block", [None, {"size": [0.4, 0.3], "points": [3, 2]}], ids=["points", "blocks"])
@pytest.mark.parametrize(
    "name",
    [c for c in CASES if c[0] != "lattice" and not c[1].endswith(("ranges", "barriers"))],
    ids="-".join,
)
def test_gradients(name, block):
    case, offsets = case_of(*name), fn.box_offsets([0.4, 0.3], [3, 2]) if block else np.zeros((1, 2))
    nodes, means = (
        (CENTRES[:, None] + offsets).reshape(-1, 2),
        np.kron(np.eye(6), np.full(len(offsets), 1 / len(offsets))),
    )
    for variable, part in enumerate(case.parts(case.field.predict(CENTRES, gradient=True, block=block))):
        for axis in (0, 1):
            mean, errors = case.dense(fn.derivatives(nodes, axis, variable))
            expected = means @ mean, (means @ errors @ means.T).diagonal()
            case.assert_close(part.gradient.mean[axis], part.gradient.variance[axis], *expected)


@pytest.mark.parametrize("support", ["points", "blocks"])
@pytest.mark.parametrize("engine", [engine for engine in ENGINES if engine != "lattice"])
def test_the_covariance_between_variables(engine, support):
    case, (targets, options, functionals) = case_of(engine, "two variables"), SUPPORTS[support]
    errors = case.dense(functionals(0) + functionals(1))[1]
    found = case.field.predict(targets, covariance=True, **options).variables["a"].covariance["b"]
    scale = np.sqrt(errors.diagonal()[:6] * errors.diagonal()[6:])
    assert_allclose((found - errors.diagonal(6)) / scale, 0, atol=1e-6 if engine in FULL else 0.03)


@pytest.mark.parametrize("scheme", ["leave_one_out", {"type": "k_fold", "folds": 3}], ids=["one", "folds"])
def test_cross_validation_takes_out_a_row_with_its_gradients(case, scheme):
    result = case.field.cross_validate(scheme)
    for row in (3, 10, 60):
        leaving = [row] if result.fold is None else np.flatnonzero(result.fold == result.fold[row])
        kept = ~np.isin(case.rows, leaving)
        mean, errors = case.model.krige(
            case.data.take(kept), case.observed[kept], case.error[kept], case.data.take([row]), case.degree
        )
        case.assert_close(result.mean[row], result.variance[row], mean[0], errors[0, 0] + case.error[row])


@pytest.mark.parametrize("name", [each for each in CASES if "local" not in each[0]], ids="-".join)
def test_the_likelihood(name):
    case = case_of(*name)
    among = case.model.between(case.data, case.data) + np.diag(case.error)
    expected = oracle.log_likelihood(among, case.observed, case.data.terms(1, len(case.variables)))
    assert case.field.log_likelihood() == pytest.approx(expected, abs=1e-3 if case.engine in FULL else 1.5)


@pytest.mark.parametrize("support", ["points", "blocks"])
@pytest.mark.parametrize("name", CASES, ids="-".join)
@pytest.mark.slow
def test_realisations_have_the_joint_distribution(name, support):
    (targets, options, functionals), count = SUPPORTS[support], 2000
    case = case_of(*name, coarse=True) if name[0] == "lattice" else case_of(*name)
    result = case.field.simulate(targets, count=count, seed=1, **options)
    draws = np.hstack([part.realisations for part in case.parts(result)])
    mean, errors = case.dense(sum(map(functionals, case.variables[1:]), functionals(0)))
    if case.engine == "lattice":  # its draws are of its own model, whose moments it predicts
        own = case.field.predict(targets, **options)
        mean, errors = own.mean, errors * np.sqrt(np.outer(*[own.variance / errors.diagonal()] * 2))
    deviations = np.sqrt(errors.diagonal())
    assert_allclose((draws.mean(axis=0) - mean) / deviations, 0, atol=0.1 if case.engine in FULL else 0.25)
    assert_allclose((np.cov(draws.T) - errors) / np.outer(deviations, deviations), 0, atol=0.14)


def lognormal_means(case, variable):
    """Return many draws of the blocks' means in the data's units, and their exact mean and variance."""
    nodes = (CENTRES[:, None] + fn.box_offsets([0.4, 0.3], [3, 2])).reshape(-1, 2)
    mean, errors = case.dense(fn.around(nodes, np.zeros((1, 1)), [1.0], variable))
    nugget = case.model.nugget[variable, variable] * (case.model.nugget_factor or (lambda _: 1))(nodes)
    mean, means = mean + nugget / 2, np.kron(np.eye(6), np.full(6, 1 / 6))
    draws = np.exp(np.random.default_rng(1).multivariate_normal(mean, errors, 40_000)) @ means.T
    expected = np.exp(mean + errors.diagonal() / 2)
    return (
        draws,
        means @ expected,
        (means @ (np.outer(expected, expected) * np.expm1(errors)) @ means.T).diagonal(),
    )


@pytest.mark.filterwarnings("ignore:.*no distribution in closed form")
@pytest.mark.parametrize(
    "name",
    [(e, "values") for e in ENGINES] + [("exact", "two variables"), ("exact", "varying sills")],
    ids="-".join,
)
@pytest.mark.slow
def test_the_mean_of_a_block_under_a_transform(name, monkeypatch):
    monkeypatch.setattr(transformed_blocks, "_MOST_DRAWS", 3000)
    case, block = case_of(*name, "log", name[0] == "lattice"), SUPPORTS["blocks"][1]
    draws, mean, variance = lognormal_means(case, 0)
    limit, slack = float(np.median(mean)), 0.035 if case.engine in FULL else 0.07
    asked = {"quantiles": [0.1, 0.9], "thresholds": [limit], **block}
    predicted = case.field.predict(CENTRES, **asked)
    assert "simulated-distribution" in [each.code for each in predicted.warnings]
    if "local" in case.engine:  # its variance comes from the realisations too
        assert_allclose(predicted.variance, variance, rtol=0.1)
        variance = predicted.variance
    moments = case_of(*name, "log").field.predict(CENTRES, **block) if case.engine == "lattice" else predicted
    case.assert_close(moments.mean, moments.variance, mean, variance)
    for result in (predicted, case.field.simulate(CENTRES, count=3000, seed=2, **asked)):
        result = case.parts(result)[0]
        assert_allclose(result.exceedance[0], (draws > limit).mean(axis=0), atol=slack)
        below = (draws[:, None] < result.quantiles).mean(axis=0)
        assert_allclose(below, np.repeat([[0.1], [0.9]], 6, axis=1), atol=slack)
        assert_allclose(result.mean, mean, rtol=slack)


@pytest.mark.parametrize("engine", FULL)
def test_a_prior_on_the_trend(engine):
    case, variances = case_of(engine, "values"), np.array([4.0, 0.01, 0.0])
    prior = {"mean": [1.0, 0.1, -0.5], "covariance": variances}
    options = {"trend": "linear", "prior": prior, "error_variance": 0.03, "engine": ENGINES[engine]}
    result = sk.condition(case.field.model, case.data.points, case.observed, **options).predict(CENTRES)

    def of_trend(one, other):
        return oracle.polynomial(one, 1) * variances @ oracle.polynomial(other, 1).T

    model = case.model._replace(terms=[*case.model.terms, ([[1.0]], of_trend)])
    residuals = case.observed - case.data.terms(1, 1) @ prior["mean"]
    mean, errors = model.krige(case.data, residuals, case.error, fn.values(CENTRES), -1)
    case.assert_close(
        result.mean, result.variance, mean + oracle.polynomial(CENTRES, 1) @ prior["mean"], errors.diagonal()
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_many_columns_share_one_factor(engine):
    case = case_of(engine, "values")
    posterior, columns = case.field._posterior, np.random.default_rng(2).normal(size=(70, 3))
    formulation = posterior.formulation
    system = KrigingSystem(replace(formulation.problem, values=columns), posterior.engine)
    places = formulation.places(formulation.locate(Targets(coordinates=CENTRES), 0), 0)
    means, variance = system.krige(Query(places.sites, places.trend, True)).moments(system.regression)
    for column, mean in zip(columns.T, means.T, strict=True):
        alone = KrigingSystem(replace(formulation.problem, values=column[:, None]), posterior.engine)
        assert_allclose(
            mean,
            alone.krige(Query(places.sites, places.trend, False)).moments(alone.regression)[0][:, 0],
            atol=1e-7,
        )
    expected, errors = case.dense(fn.values(CENTRES))
    case.assert_close(expected, variance, expected, errors.diagonal())


@pytest.mark.filterwarnings("ignore:.*highest estimated gain")
@pytest.mark.parametrize("search", ["exhaustive", pytest.param("screened", marks=pytest.mark.slow)])
def test_the_score_of_a_design(case, search):
    design = case.field.design(CENTRES, 3, candidates=np.vstack([CENTRES[:2], CENTRES + 0.05]), search=search)
    more = {"observed": np.append(case.observed, [0] * 3), "error": np.append(case.error, [0.03] * 3)}
    after = replace(case, data=case.data + fn.values(design.coordinates), **more)
    assert_allclose(design.score[-1], after.dense(fn.values(CENTRES))[1].diagonal().mean(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*censored")
@pytest.mark.slow
def test_censored_values(case):
    """Every engine kriges and draws from the same bounds. The oracle averages over a truncated Gaussian."""
    values, first = case.observed.copy(), np.arange(len(case.observed)) < 70
    sides = -1 * (first & (values < (limit := np.quantile(values[first], 0.15))))
    values[sides != 0] = limit
    among = case.model.between(case.data, case.data) + np.diag(case.error)
    terms = case.data.terms(case.degree, len(case.variables))
    complete = beyond_limits(among, values, terms, sides)[0]
    weights, errors = replace(case, observed=np.eye(len(values))).dense(fn.values(CENTRES))
    mean, variance = (complete @ weights).mean(axis=0), errors.diagonal() + (complete @ weights).var(axis=0)

    posed = case.field._posterior.formulation
    data = posed.data.first.model_copy(update={"values": values[first], "below": sides[first] < 0})
    if len(case.variables) > 1:
        data = posed.data.model_copy(update={"variables": posed.data.variables | {"a": data}})
    posterior = Posterior.of(posed.model, data, posed.options)
    result = predict(posterior, Targets(coordinates=CENTRES), PredictOptions())
    shift, ratio = (0.03, 0.03) if case.engine in FULL else (0.2, 0.1)
    assert_allclose((result.mean - mean) / np.sqrt(variance), 0, atol=shift)
    assert_allclose(result.variance, variance, rtol=ratio)
