"""Inputs on which kriging tools go wrong. The right values come from dense solves in 60 digits."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from shared_material import SHARED, needs_shared, shared_json

POINTS = np.array([[1, 1], [4, 2], [7, 1], [2, 6], [6, 5], [8, 8]])
VALUES = np.array([2.0, 3.5, 5.0, 1.0, 4.5, 7.0])
MODEL = sk.Spherical(sill=2, range=6)
TARGET = [[5, 3]]
BASE = (3.881010762883, 0.8600087783078)

CASES = {case["id"]: case for case in shared_json("pitfalls/cases.json", {"cases": []})["cases"]}
REFUSALS = {
    "transect": (sk.TrendError, "cannot be identified"),
    "swapped_lonlat": (sk.InputError, "latitude.*swapped"),
    "invalid_model": (sk.InvalidModelError, "2-D"),
}
WARNINGS = {
    "duplicates": ("duplicates-merged", "rows 2 and 7"),
    "near_duplicates": ("duplicates-merged", "rows 2 and 7"),
    "missing": ("missing-values", "rows 3 and 6"),
    "sentinel": ("missing-values", "row 4"),
    "short_range": ("no-data-in-range", "100 %"),
}


def krige_case(case, **options):
    table = np.atleast_1d(np.genfromtxt(SHARED / "pitfalls" / case["data"], delimiter=",", names=True))
    (spec,) = case["structures"]
    shape = (
        {"type": "wendland", "k": 1, "nu": 3} if spec["model"] == "wendland_c2" else {"type": spec["model"]}
    )
    if "azimuth" in spec:
        shape["anisotropy"] = {"azimuth": spec["azimuth"], "ratios": [spec["minor_range"] / spec["range"]]}
    model = sk.parse_model(shape | {"sill": spec["partial_sill"], "range": spec["range"]})
    options = {"nodata": case.get("nodata"), "crs": "EPSG:4326" if case.get("geographic") else None} | options
    field = sk.condition(
        model + sk.Nugget(sill=case["nugget"]),
        np.column_stack([table[name] for name in case["coordinates"]]),
        table[case["value"]],
        trend=case["trend"],
        error_variance=table[case["error_variance"]] if "error_variance" in case else 0,
        **options,
    )
    return field.predict(case["targets"])


def assert_result(result, mean, variance):
    assert_allclose(result.mean, mean, rtol=1e-8)
    assert_allclose(result.variance, variance, rtol=1e-8)


@needs_shared
@pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")
@pytest.mark.parametrize("name", [name for name in CASES if name not in (*REFUSALS, "lognormal")])
def test_shared_case(name, exact_engine):
    result = krige_case(CASES[name], engine=exact_engine)
    expected = CASES[name]["expected"].get("if_merged_by_mean_and_reported", CASES[name]["expected"])
    assert_result(result, expected["mean"], expected["variance"])
    if name in WARNINGS:
        (warning,) = result.warnings
        assert warning.code == WARNINGS[name][0]
        assert WARNINGS[name][1] in warning.message
    else:
        assert result.warnings == []


@needs_shared
@pytest.mark.parametrize("name", REFUSALS)
def test_shared_refusal(name):
    with pytest.raises(REFUSALS[name][0], match=REFUSALS[name][1]):
        krige_case(CASES[name])


@pytest.mark.parametrize("apart", [0, 1e-12, 1e-8, 1e-6])
def test_rows_that_the_model_cannot_tell_apart_are_merged_or_refused(apart):
    model, points = sk.Wendland(k=1, nu=3, sill=2, range=6), np.vstack([POINTS, [4 + apart, 2]])
    with pytest.warns(sk.SparsekrigWarning, match="rows 2 and 7"):
        merged = sk.condition(model, points, [*VALUES, 6.5]).predict(TARGET)
    by_hand = sk.condition(model, POINTS, [2, 5, 5, 1, 4.5, 7]).predict(TARGET)
    assert_result(merged, by_hand.mean, by_hand.variance)
    assert merged.report.rows_merged == 1
    with pytest.raises(sk.DuplicateLocationsError, match="rows 2 and 7"):
        sk.condition(model, points, [*VALUES, 6.5], duplicates="error")


@pytest.mark.parametrize("apart", [3e-5, 1e-4, 1e-3])
def test_a_wild_but_exact_answer_from_close_rows_carries_a_warning(apart):
    model, points = sk.Wendland(k=1, nu=3, sill=2, range=6), np.vstack([POINTS, [4 + apart, 2]])
    with pytest.warns(sk.SparsekrigWarning):
        result = sk.condition(model, points, [*VALUES, 6.5]).predict(TARGET)
    assert "overshoot" in [warning.code for warning in result.warnings]


@pytest.mark.parametrize("model", [sk.Gaussian(range=5), sk.Wendland(k=3, nu=5, range=50)])
def test_a_numerically_singular_matrix_is_refused_without_jitter(model, exact_engine, rng):
    with pytest.raises(sk.IllConditionedError, match="nugget"):
        sk.condition(model, rng.uniform(size=(200, 2)), rng.normal(size=200), engine=exact_engine)


@pytest.mark.parametrize("trend", ["linear", "quadratic"])
def test_a_shift_of_origin_changes_nothing(trend, rng):
    points, targets, values = rng.uniform(0, 100, (30, 2)), rng.uniform(0, 100, (5, 2)), rng.normal(size=30)
    near, far = (
        sk.condition(sk.Spherical(range=60), points + shift, values, trend=trend).predict(targets + shift)
        for shift in (0, np.array([612_000, 5_757_000]))
    )
    assert_result(far, near.mean, near.variance)


@pytest.mark.parametrize("origin", [0, 5e6])
def test_a_trend_across_a_line_of_points_is_refused(origin):
    line = origin + np.outer(np.arange(6), [1.1, 0.7])
    with pytest.raises(sk.TrendError, match="one line"):
        sk.condition(MODEL, line, VALUES, trend="linear")


def test_a_constant_covariate_is_named():
    with pytest.raises(sk.TrendError, match="'depth'"):
        sk.condition(MODEL, POINTS, VALUES, covariates={"depth": np.full(6, 0.1)})


def test_one_point_cannot_carry_a_linear_trend():
    with pytest.raises(sk.TrendError, match="too few data"):
        sk.condition(MODEL, [[4, 2]], [3.5], trend="linear")


def test_a_lon_lat_trend_does_not_jump_at_the_antimeridian(rng):
    points, values = rng.uniform([178, -18], [182, -16], (20, 2)), rng.normal(size=20)
    wrapped = np.column_stack([(points[:, 0] + 180) % 360 - 180, points[:, 1]])
    across, moved = (
        sk.condition(sk.Spherical(range=300), where, values, trend="linear", crs="EPSG:4326").predict(targets)
        for where, targets in ((wrapped, [[180, -17], [-180, -17]]), (points - [170, 0], [[10, -17]] * 2))
    )
    assert_result(across, moved.mean, moved.variance)


def test_lon_lat_models_are_judged_in_three_dimensions():
    with pytest.raises(sk.InvalidModelError, match="3-D"):
        sk.condition(sk.Circular(range=500), POINTS, VALUES, crs="EPSG:4326")


def test_grid_results_are_at_cell_centres_with_x_fastest():
    result = sk.condition(MODEL, POINTS, VALUES).predict(sk.Grid(bbox=[0, 0, 9, 6], cell=3))
    assert result.grid.model_dump() == {"origin": (0, 0), "cell": (3, 3), "shape": (3, 2)}
    assert_allclose(
        result.mean, [2.18246170, 3.89825117, 4.80818628, 1.75171788, 3.25208314, 4.89473445], rtol=1e-8
    )


def test_a_fine_grid_grows_no_cell_from_rounding():
    assert sk.Grid(bbox=[10, 50, 10.003, 50.002], cell=0.001).layout().shape == (3, 2)


def test_a_nugget_is_honoured_and_an_error_is_filtered():
    exact = sk.condition(MODEL + sk.Nugget(sill=0.5), POINTS, VALUES).predict([[4, 2]])
    noisy = sk.condition(MODEL, POINTS, VALUES, error_variance=0.5)
    assert_result(exact, 3.5, 0)
    assert_result(noisy.predict([[4, 2]]), 3.50961109, 0.39011643)
    observed = noisy.predict([[4, 2]], predict="observation")
    assert_result(observed, 3.50961109, 0.89011643)
    assert (exact.report.predict, observed.report.predict) == ("field", "observation")


@pytest.mark.parametrize("code", [-9999, -999.25, 99999, 1e30])
def test_an_undeclared_nodata_code_is_pointed_out(code):
    points, values = np.insert(POINTS, 3, [5, 4], axis=0), np.insert(VALUES, 3, code)
    with pytest.warns(sk.SparsekrigWarning, match="row 4 looks like a code"):
        sk.condition(MODEL, points, values)
    with pytest.warns(sk.SparsekrigWarning, match="Left out as missing: row 4"):
        assert_result(sk.condition(MODEL, points, values, nodata=code).predict(TARGET), *BASE)


@pytest.mark.parametrize("unit", [1e-40, 1e-9, 1e5, 1e40])
def test_no_tolerance_depends_on_the_units(unit):
    result = sk.condition(unit**2 * MODEL, POINTS, unit * VALUES).predict(TARGET)
    assert_result(result, unit * BASE[0], unit**2 * BASE[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"error_variance": [0, 0, -1, 0, 0, 0]}, "row 3 is negative"),
        ({"error_variance": [1, 1]}, "6 rows of coordinates but 2"),
        ({"values": [1, 2, np.inf, 4, 5, 6]}, "row 3"),
        ({"values": [np.nan] * 6}, "no complete row"),
        ({"values": list("abcdef")}, "numbers"),
        ({"points": [[1, 1], [2]]}, "same number"),
        ({"points": np.empty((0, 2)), "values": []}, "no rows"),
        ({"trend": "cubic"}, "trend"),
        ({"crs": "EPSG:0"}, "not known"),
        ({"engine": "quick"}, "engine"),
        ({"model": sk.Spherical(sill=0)}, "sill"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(sk.InputError, match=message) as caught:
        sk.condition(**{"model": MODEL, "points": POINTS, "values": VALUES} | change)
    assert caught.value.remedy


@pytest.mark.parametrize(
    ("targets", "message"),
    [([[1, 2, 3]], "targets have 3"), ([[1, np.nan]], "target 1"), (np.empty((0, 2)), "no targets")],
)
def test_bad_targets_name_their_cause(targets, message):
    with pytest.raises(sk.InputError, match=message):
        sk.condition(MODEL, POINTS, VALUES).predict(targets)


@pytest.fixture(scope="module")
def many_data():
    points = 1000 * (np.arange(1, 100_001)[:, None] * [0.7548776662, 0.5698402910] % 1)
    return points, np.sin(points[:, 0] / 50) + np.cos(points[:, 1] / 70)


def test_a_hundred_thousand_data_fit_in_a_gigabyte(many_data):
    with sk.memory_limit("1GB"):
        field = sk.condition(sk.Spherical(range=10) + sk.Nugget(sill=0.1), *many_data, engine="exact")
        result = field.predict([[500, 500]])
    assert_allclose([*result.mean, *result.variance], [0.10868310, 0.39963158], atol=1e-8)


@pytest.mark.parametrize(
    "model", [sk.Spherical(range=1000), sk.Spherical(range=100), sk.Exponential(range=10)]
)
def test_a_factor_that_cannot_fit_is_refused_before_it_is_allocated(model, many_data):
    tracemalloc.start()
    with sk.memory_limit("4GB"), pytest.raises(sk.TooLargeError, match=r"about [\d.]+ GB.*taper"):
        sk.condition(model + sk.Nugget(sill=0.1), *many_data, engine="exact")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8


def test_a_grid_that_cannot_fit_is_refused():
    with pytest.raises(sk.TooLargeError, match=r"100,000 x 100,000 cells.*TB.*larger cells"):
        sk.condition(MODEL, POINTS, VALUES).predict(sk.Grid(bbox=[0, 0, 1000, 1000], cell=0.01))
