import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import oracle
import sparsekrig as sk
from reference_cases import case_columns, case_model, load_case, read_columns
from shared_material import needs_shared

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.errors.SparsekrigWarning")

START = sk.Nugget() + sk.Spherical()


def codes(result):
    return [notice.code for notice in result.warnings]


def draw(rng, covariance):
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance))


def moving_average(rng, width):
    """Return a long series of variance 1 with the triangular covariance of this range."""
    return np.convolve(rng.normal(size=39_999 + width), np.full(width, width**-0.5), "valid")


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(3)
    points = rng.uniform(0, 1000, size=(700, 2))
    return points, draw(rng, 40 * oracle.spherical(cdist(points, points) / 150) + 10 * np.eye(700))


@needs_shared
@pytest.mark.parametrize("start", ["gstat's", "far off"])
def test_gstat_fit(start):
    case = load_case(17)
    columns, expected = case_columns(case), case["expected"]
    result = sk.variogram(
        np.column_stack([columns["x"], columns["y"]]),
        columns["zinc"],
        transform="log",
        bins=range(0, 1501, 100),
        model=case_model(case) if start == "gstat's" else START,
    )
    nugget, structure = result.model.terms
    ours = [nugget.sill, structure.sill, structure.range, result.objective]
    assert_allclose(
        ours,
        [expected[name] for name in ("nugget", "sill", "range", "objective")],
        rtol=case["tolerance"]["relative"],
    )
    assert result.converged
    assert not result.warnings


@pytest.mark.parametrize("weights", ["pairs_over_squared_lag", "pairs", "cressie", "equal"])
def test_the_fit_minimises_its_stated_objective(sample, weights):
    result = sk.variogram(*sample, model=START, weights=weights, error_variance=2.0)
    (part,), (nugget, structure) = result.variograms, result.model.terms

    def objective(x):
        model = 2 + x[0] + x[1] * (1 - oracle.spherical(part.lag / x[2]))
        rules = {"pairs_over_squared_lag": part.lag**2, "pairs": 1, "cressie": model**2, "equal": part.pairs}
        return np.sum(part.pairs / rules[weights] * (part.semivariance - model) ** 2)

    ours = [nugget.sill, structure.sill, structure.range]
    assert result.objective == pytest.approx(objective(ours))
    assert result.objective <= minimize(objective, [8, 40, 150], method="Nelder-Mead").fun * (1 + 1e-8)
    assert_allclose(part.fitted, 2 + result.model.variogram(part.lag))


def test_fixed_and_bounded_parameters(sample):
    start = sk.Nugget(sill=7) + sk.Spherical()
    result = sk.variogram(*sample, model=start, fixed=["/terms/0"], bounds={"/terms/1/range": (None, 90)})
    assert (result.model.terms[0].sill, result.model.terms[1].range) == (7, 90)
    assert codes(result) == ["fit-on-bound"]
    unfitted = sk.variogram(*sample, model=start, fit=False)
    assert (unfitted.model, unfitted.converged) == (start, None)
    assert_allclose(unfitted.variograms[0].fitted, 8)


def test_units_do_not_matter(sample):
    points, values = sample
    plain, scaled = (
        sk.variogram(points * a, values * b, model=START).model.terms[1] for a, b in ((1, 1), (1e-7, 1e9))
    )
    assert_allclose([scaled.sill / 1e18, scaled.range / 1e-7], [plain.sill, plain.range], rtol=1e-4)


def test_the_unit_of_time_does_not_matter(rng):
    points = np.array([[place, day] for place in rng.uniform(0, 50, 25) for day in range(25)])
    values = draw(rng, np.exp(-cdist(points / [5, 3], points / [5, 3], "cityblock")) + 0.2 * np.eye(625))
    start = sk.Nugget() + sk.Exponential(axes=[0]) * sk.Exponential(axes=[1])
    days, seconds = (
        sk.variogram(
            points * [1, unit], values, model=start, directions=[{"axes": [0]}, {"axes": [1]}], bins=7
        )
        for unit in (1, 86400)
    )
    assert_allclose(seconds.columns()["fitted"], days.columns()["fitted"], rtol=1e-4)


def test_anisotropy_is_found_from_directions(rng):
    points = rng.uniform(size=(1500, 2))
    stretched = (
        points @ np.array([[3**0.5 / 2, 0.5], [-0.5 / 0.3, 3**0.5 / 2 / 0.3]]).T
    )  # long axis at 60 degrees
    values = draw(rng, oracle.spherical(cdist(stretched, stretched) / 0.2) + 0.05 * np.eye(1500))
    result = sk.variogram(
        points, values, cutoff=0.25, model=sk.Nugget() + sk.Spherical(anisotropy={"ratios": [1]})
    )
    found = result.model.terms[1].anisotropy
    assert len(result.variograms) == 4
    assert found.azimuth == pytest.approx(60, abs=10)
    assert found.ratios[0] == pytest.approx(0.3, abs=0.15)


def test_nested_structures(rng):
    values, start = moving_average(rng, 6) + moving_average(rng, 30), sk.Triangular() + sk.Triangular(range=2)
    result = sk.variogram(np.arange(len(values)), values, bins=np.arange(0.5, 50), model=start)
    assert_allclose([(term.sill, term.range) for term in result.model.terms], [(1, 6), (1, 30)], rtol=0.1)


def test_doubtful_fits_get_plain_words(rng, sample):
    points = sample[0]
    assert "pure-nugget" in codes(sk.variogram(points, rng.normal(size=700), model=START, bins=6))
    assert "sill-not-reached" in codes(sk.variogram(points, points[:, 0], model=START))
    one_way = sk.variogram(
        *sample, directions=[0], model=sk.Spherical(anisotropy={"azimuth": 30, "ratios": [0.5]})
    )
    assert "fit-undetermined" in codes(one_way)
    with pytest.raises(sk.InputError, match="do not vary"):
        sk.variogram(points, np.ones(700), model="auto")
    with pytest.raises(sk.InputError, match="2 bins"):
        sk.variogram(*sample, bins=2, model=START)
    with pytest.raises(sk.InvalidModelError):
        sk.variogram(*sample, model=sk.Triangular())


def coregionalisation(names, *structures):
    terms = [{"model": structure, "sills": np.eye(len(names)).tolist()} for structure in structures]
    return {"type": "coregionalisation", "variables": names, "terms": terms}


@pytest.mark.parametrize(
    ("shared", "weights"), [(True, "pairs_over_squared_lag"), (False, "pairs"), (True, "cressie")]
)
def test_coregionalisation_is_recovered(rng, shared, weights):
    sills, smooth = np.array([[1, -70], [-70, 1e4]]), [moving_average(rng, 12) for _ in range(2)]
    a, b = np.linalg.cholesky(sills) @ smooth + [[0.3], [30]] * rng.normal(size=np.shape(smooth))
    points, chosen = np.arange(len(a)), rng.uniform(size=len(a)) < 0.5
    here, there = (slice(None),) * 2 if shared else (chosen, ~chosen)
    start = coregionalisation(["b", "a"], sk.Nugget(), sk.Triangular())
    result = sk.variogram(
        {"a": points[here], "b": points[there]},
        {"a": a[here], "b": b[there]},
        model=start,
        cutoff=30,
        bins=30,
        weights=weights,
    )
    nugget, term = result.model.terms
    assert term.model.range == pytest.approx(12, rel=0.05)
    assert_allclose(term.sills, sills[::-1, ::-1], rtol=0.05)
    assert abs(nugget.sills[0][1]) < 1
    assert result.converged
    for part in result.variograms:
        assert_allclose(part.fitted, part.semivariance, atol=0.05 * abs(part.variance))


def test_a_long_range_does_not_hide_the_correlation_of_variables_sampled_apart(rng):
    start, found = coregionalisation(["a", "b"], sk.Exponential(range=5)), []
    for _ in range(8):
        points = np.sort(rng.uniform(size=(400, 1)), axis=0)
        values = draw(rng, np.exp(-cdist(points, points) / 5))
        places, both = {"a": points[::2], "b": points[1::2]}, {"a": values[::2], "b": -values[1::2]}
        result = sk.variogram(places, both, model=start, fixed=["/terms/0/model"])
        sills, cross = np.array(result.model.terms[0].sills), result.variograms[2]
        found.append(
            [sills[0, 1] / np.sqrt(sills.diagonal().prod()), cross.fitted[0] / cross.semivariance[0]]
        )
    assert_allclose(np.median(found, axis=0), [-1, 1], atol=0.2)


@needs_shared
def test_sills_stay_semi_definite_where_separate_fits_would_not():
    columns, names = read_columns("data/jura_pred.csv"), ["cd", "co", "cr", "cu", "ni", "pb", "zn"]
    start = coregionalisation(names, sk.Nugget(), sk.Spherical(range=0.2), sk.Spherical(range=1.3))
    points, values = np.column_stack([columns["x"], columns["y"]]), {name: columns[name] for name in names}
    result = sk.variogram(points, values, model=start, fixed=["/terms/1/model/range", "/terms/2/model"])
    assert [term.model.range for term in result.model.terms[1:]] == [0.2, 1.3]
    assert result.model.validity(2).verdict == "valid"

    # The problem is convex, so these conditions of Karush, Kuhn and Tucker prove the optimum.
    deviations = np.array([values[name].std() for name in names])
    units, slopes, separate = np.outer(deviations, deviations), np.zeros((3, 7, 7)), np.zeros((3, 7, 7))
    for part in result.variograms:
        i, j = map(names.index, part.variables)
        shapes = 1 - np.array(
            [0 * part.lag, oracle.spherical(part.lag / 0.2), oracle.spherical(part.lag / 1.3)]
        )
        weights = part.pairs / part.lag**2 / (part.pairs / part.lag**2).sum()
        slope = shapes @ (weights * (part.fitted - part.semivariance)) / units[i, j]
        slopes[:, i, j] = slopes[:, j, i] = slope * (1 if i == j else 0.5)
        separate[:, i, j] = separate[:, j, i] = np.linalg.solve(
            shapes * weights @ shapes.T, shapes @ (weights * part.semivariance)
        )
    sills = np.array([term.sills for term in result.model.terms]) / units
    assert np.linalg.eigvalsh(separate / units).min() < -1e-2
    assert np.linalg.eigvalsh(sills).min() > -1e-12
    assert np.linalg.eigvalsh(slopes).min() > -1e-5
    assert np.abs(slopes @ sills).max() < 1e-5


def test_coregionalisation_refusals(sample):
    points, values = sample
    both, start = {"a": values, "b": values[::-1]}, coregionalisation(["a", "b"], sk.Nugget(), sk.Spherical())
    for arguments, cause in [
        ({"values": values, "model": start}, "the data hold one variable"),
        ({"values": both, "model": START}, "is for one variable"),
        ({"values": both, "model": start, "fixed": ["/terms/0/sills/0/1"]}, "as a whole"),
        (
            {"values": both, "model": start, "fixed": ["/terms/1/model/nu"]},
            "/terms/1/model/nu', which the model lacks",
        ),
        ({"values": both | {"b": 0 * values}, "model": "auto"}, "'b': The values do not vary"),
    ]:
        with pytest.raises(sk.InputError, match=cause):
            sk.variogram(points, **arguments)
    assert "variables-dependent" in codes(sk.variogram(points, {"a": values, "b": 2 * values}, model=start))
