"""Classes as the variable, as covariates, and indicators at thresholds, against dense kriging."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

import oracle
import sparsekrig as sk
from shared_material import SHARED, needs_shared

pytestmark = pytest.mark.filterwarnings("ignore:.*kriged indicators")

MODEL = sk.Nugget(sill=0.01) + sk.Spherical(sill=0.2, range=5)
COVARIANCE = oracle.isotropic(oracle.spherical, 0.2, 5)
NAMES = np.array(["clay", "peat", "sand"])


def survey(rng, count=50):
    points = rng.uniform(0, 10, (count, 2))
    return points, NAMES[cdist(points, [[2, 2], [8, 3], [5, 8]]).argmin(axis=1)]


def kriged(points, ones, targets):
    return np.array([oracle.krige(COVARIANCE, points, 1.0 * each, targets, nugget=0.01)[0] for each in ones])


def nearest_probabilities(estimates):
    def one(column):
        return np.maximum(
            column - brentq(lambda t: np.maximum(column - t, 0).sum() - 1, -2, 2, xtol=1e-14), 0
        )

    return np.apply_along_axis(one, 0, estimates)


def test_probabilities_are_the_kriged_indicators_with_their_correction_reported(rng):
    (points, soil), targets = survey(rng), rng.uniform(0, 10, (200, 2))
    with pytest.warns(sk.SparsekrigWarning, match="of 200 targets the kriged indicators were below 0"):
        result = sk.condition(MODEL, points, soil).predict(targets)
    raw, found = kriged(points, soil == NAMES[:, None], targets), result.categories
    assert found.names == tuple(NAMES)
    assert_allclose(found.probability, nearest_probabilities(raw), atol=1e-10)
    assert_allclose(found.probability.sum(axis=0), 1, atol=1e-14)
    assert 0 <= found.probability.min() < found.probability.max() <= 1
    assert_array_equal(found.most_likely, NAMES[raw.argmax(axis=0)])
    assert result.report.correction.count == (raw < -1e-9).any(axis=0).sum() > 0
    assert result.report.correction.largest == pytest.approx(np.abs(found.probability - raw).max())


def test_codes_missing_classes_and_masked_targets(rng):
    points, soil = survey(rng)
    codes = np.searchsorted(NAMES, soil) * 5.0 + 1
    codes[[0, 1]] = 0, np.nan
    field = sk.condition(MODEL, points, codes, categorical=True, nodata=0)
    with pytest.warns(sk.SparsekrigWarning, match="rows 1 and 2"):
        result = field.predict([points[5], [50, 50]], within="hull")
    assert result.categories.names == (1, 6, 11)
    assert result.categories.most_likely.tolist() == [codes[5], None]
    assert_allclose(np.sort(result.categories.probability.T), [[0, 0, 1], [np.nan] * 3], atol=1e-12)


def test_cross_validation_scores_what_leaving_each_row_out_gives(rng):
    points, soil = survey(rng, 30)
    ones, result = soil == NAMES[:, None], sk.condition(MODEL, points, soil).cross_validate()
    raw = [kriged(np.delete(points, i, 0), np.delete(ones, i, 1), points[i : i + 1]) for i in range(30)]
    probability, scores = nearest_probabilities(np.hstack(raw)), result.scores
    assert_allclose(result.categories.probability, probability, atol=1e-9)
    assert scores.accuracy == np.mean(NAMES[probability.argmax(axis=0)] == soil)
    assert scores.brier == pytest.approx(np.square(probability - ones).sum() / 30)
    assert scores.baseline_brier == pytest.approx(np.square(ones.mean(axis=1)[:, None] - ones).sum() / 30)
    assert np.sum(scores.confusion, axis=1).tolist() == ones.sum(axis=1).tolist()
    assert_array_equal(result.observed, soil)


@needs_shared
@pytest.mark.slow
def test_the_default_classes_juras_validation_rock_types_as_well_as_plain_indicator_kriging():
    folder = SHARED / "reference/data"
    result = sk.krige(folder / "jura_pred.csv", folder / "jura_val.csv", value="rock")
    true, found = sk.read(folder / "jura_val.csv", value="rock").values, result.categories
    assert np.mean(found.most_likely == true) >= 0.67
    assert np.square(found.probability - (np.array(found.names)[:, None] == true)).sum() / len(true) < 0.46
    assert result.report.transform is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no datum within")
def test_realisations_honour_the_data_and_follow_the_probabilities_and_the_model(rng):
    (points, soil), line = survey(rng, 12), np.column_stack([np.arange(30, 60, 0.25), np.zeros(120)])
    field, targets = sk.condition(MODEL, points, soil), np.vstack([points, line, rng.uniform(0, 10, (60, 2))])
    drawn, predicted = field.simulate(targets, count=1500, seed=1), field.predict(targets)
    later = field.simulate(np.vstack([targets, targets[-1]]), count=2, skip=5, seed=1)
    assert (drawn.realisations[:, :12] == soil).all()
    assert_allclose(drawn.categories.probability, predicted.categories.probability, atol=0.07)
    assert_array_equal(later.realisations, drawn.realisations[5:7, [*range(192), 191]])
    far, shares = drawn.realisations[:, 12:132], predicted.categories.probability[:, 12]
    for steps in (1, 4, 12, 30):  # the chance that two places differ is the indicators' variogram
        correlation = 0.2 * oracle.spherical(steps * 0.25 / 5) / 0.21
        expected = (1 - shares @ shares) * (1 - correlation)
        assert np.mean(far[:, steps:] != far[:, :-steps]) == pytest.approx(expected, abs=0.03)


def test_text_is_taken_for_classes_only_if_none_of_it_is_a_number():
    places = {"x": [0, 1, 2, 3, 4], "y": [0, 2, 1, 3, 0]}
    for cells in (
        ["1.5", "2", "ND", "3", "4"],
        ["ND", "ND", "ND", "ND", "0.4"],
        ["3%", "4%", "3%", "5%", "3%"],
    ):
        with pytest.raises(sk.InputError, match="which is not a number"):
            sk.krige(places | {"v": cells}, cell=2, value="v", model=MODEL)
        with pytest.raises(sk.InputError, match="`categorical`"):
            sk.condition(MODEL, places["x"], cells)
    stated = sk.krige(
        places | {"v": ["2B", "1A", "07", "1A", "7"]}, cell=2, value="v", categorical=True, model=MODEL
    )
    assert stated.categories.names == ("07", "1A", "2B", "7")


def test_a_few_whole_numbers_get_a_hint_but_counts_and_indicators_do_not(rng):
    points = rng.uniform(0, 10, (60, 2))
    with pytest.warns(sk.SparsekrigWarning, match="only 1, 2 and 3.*--categorical"):
        sk.condition(MODEL, points, rng.integers(1, 4, 60))
    for values in (rng.integers(0, 2, 60), rng.poisson(0.6, 60), rng.integers(1, 40, 60)):
        assert not sk.condition(MODEL, points, values).warnings


@pytest.mark.parametrize(
    ("values", "options", "asked", "message"),
    [
        (["clay"] * 4, {}, {}, "only one class, 'clay'.*at least two"),
        ([None] * 4, {"categorical": True}, {}, "No row has both a class and a place"),
        (list("abab"), {"transform": "log"}, {}, "cannot take a `transform`"),
        (list("abab"), {"trend": {"mean": 0.5}}, {}, "cannot take a known mean"),
        (list("abab"), {"error_variance": 1}, {"quantiles": [0.5]}, "an `error_variance` or `quantiles`"),
        ([1, 2, 3, 4], {}, {"indicators": True}, "needs thresholds"),
        (
            [1, 2, 3, 4],
            {},
            {"indicators": True, "thresholds": [2], "block": {"size": 1}},
            "blocks or polygons",
        ),
    ],
)
def test_what_classes_and_indicators_cannot_take_is_refused(values, options, asked, message):
    with pytest.raises(sk.InputError, match=message):
        sk.condition(MODEL, [0, 1, 2, 3], values, **options).predict([1.5], **asked)


def test_ids_are_too_many_to_be_classes():
    with pytest.raises(sk.TooLargeError, match="500 classes; the limit is 100"):
        sk.condition(MODEL, np.arange(500), [f"S{row}" for row in range(500)])


def test_indicator_kriging_puts_the_order_right_and_says_so(rng):
    points, values, targets = rng.uniform(0, 10, (40, 2)), rng.lognormal(size=40), rng.uniform(0, 10, (90, 2))
    field, thresholds = sk.condition(MODEL, points, values), [1.1, 0.5, 1.0, 3.0]
    with pytest.warns(sk.SparsekrigWarning, match="rose from one threshold to the next"):
        result = field.predict(targets, thresholds=thresholds, indicators=True)
    raw, found = (
        kriged(points, values > np.sort(thresholds)[:, None], targets),
        result.exceedance[[1, 2, 0, 3]],
    )
    valid = (np.diff(raw, axis=0) <= 1e-9).all(axis=0) & (raw[0] <= 1 + 1e-9) & (raw[-1] >= -1e-9)
    assert 0 < result.report.correction.count == (~valid).sum() < 90
    assert_allclose(found[:, valid], raw[:, valid], atol=1e-9)
    assert (np.diff(np.vstack([np.ones(90), found, np.zeros(90)]), axis=0) <= 0).all()
    assert result.report.correction.largest == pytest.approx(np.abs(found - raw).max())
    assert_array_equal(result.mean, field.predict(targets).mean)
    with pytest.warns(sk.SparsekrigWarning, match="All data lie on one side of -1 and 99"):
        assert field.predict([[5, 5]], thresholds=[-1, 99], indicators=True).exceedance.tolist() == [[1], [0]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")
def test_each_threshold_has_a_model_of_its_own_unless_it_is_shared(rng):
    points = rng.uniform(0, 10, (120, 2))
    values = np.exp(2 * sk.simulate(sk.Exponential(range=3), points, seed=2).realisations[0])
    table, levels = (
        {"x": points[:, 0], "y": points[:, 1], "v": values},
        np.quantile(values, [0.3, 0.7, 0.995]),
    )
    asked = {"cell": 2, "thresholds": levels.tolist(), "indicators": True}
    own, shared = (
        sk.krige(table, shared_model=one, **asked).report.indicator_models for one in (False, True)
    )
    assert own[0] != own[1]
    assert shared[0] == shared[1] == shared[2]
    assert {term.type for model in own for term in model.terms} <= {"nugget", "spherical", "exponential"}


def test_classes_as_a_covariate_are_a_mean_for_each(rng):
    (points, soil), (targets, theirs) = survey(rng), survey(rng, 9)
    values, theirs[theirs == "clay"] = rng.normal(3.0 * (soil == "peat")), "sand"  # the targets lack a class
    among = COVARIANCE(points, points) + 0.01 * np.eye(50)
    trends = (1.0 * (each[:, None] == NAMES) for each in (soil, theirs))
    mean, errors = oracle.bordered(among, COVARIANCE(points, targets), 0.21 * np.eye(9), values, *trends)
    by_name = sk.condition(MODEL, points, values, covariates={"soil": soil}, nodata=0)
    assert by_name.report.trend.terms == ["1", "soil=peat", "soil=sand"]
    codes = [{"soil": 10 * np.searchsorted(NAMES, each)} for each in (soil, theirs)]
    by_code = sk.condition(MODEL, points, values, covariates=codes[0], class_covariates=["soil"])
    tables = {"x": points[:, 0], "y": points[:, 1], "v": values, "soil": soil}
    for result in (
        by_name.predict(targets, covariates={"soil": theirs}),
        by_code.predict(targets, covariates=codes[1]),
        sk.krige(
            tables, {"x": targets[:, 0], "y": targets[:, 1], "soil": theirs}, covariates=["soil"], model=MODEL
        ),
    ):
        assert_allclose([result.mean, result.variance], [mean, errors.diagonal()], atol=1e-10)


@pytest.mark.filterwarnings("ignore:Left out as missing")
def test_a_class_at_the_targets_that_no_datum_has_is_named(rng):
    points, soil = survey(rng)
    values = np.where(soil == "peat", np.nan, rng.normal(size=50))
    field = sk.condition(MODEL, points, values, covariates={"soil": soil})
    with pytest.raises(
        sk.InputError, match=r"targets 2 and 3 .* 'Sand' and 'peat', .* are 'clay' and 'sand'"
    ):
        field.predict(points[:3], covariates={"soil": ["clay", "peat", "Sand"]})
    with pytest.raises(sk.InputError, match="numbers in the data, but text at the targets"):
        sk.condition(MODEL, points, values, covariates={"h": points[:, 0]}).predict(
            [[1, 1]], covariates={"h": ["a"]}
        )


def test_columns_that_were_read_as_classes_are_named_and_take_no_flags():
    table = {"x": [0, 3, 1, 4], "y": [0, 1, 3, 4], "v": [1, 2, 4, 3], "soil": ["clay", "peat"] * 2}
    for roles in ({"value": "soil"}, {"value": "v", "covariates": ["soil"]}):
        assert sk.krige(table, table, model=MODEL, **roles).report.inputs["data"]["classes"] == ["soil"]
    assert "classes" not in sk.krige(table, table, value="v", model=MODEL).report.inputs["data"]
    with pytest.raises(sk.InputError, match="'soil' holds classes"):
        sk.krige(table | {"flag": ["<", "", "", ""]}, table, value="soil", flags="flag", model=MODEL)
