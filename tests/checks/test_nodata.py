"""Codes for missing data, declared and not."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsekrig as sk
from doubts import MODEL, as_csv, told
from sparsekrig.checks.nodata import suspected_codes
from sparsekrig.problem.inputs import Data
from sparsekrig_service.cli import main

AT = [[300.0, 400.0]]
DRAWS = {
    "grades": lambda rng, n: rng.lognormal(0, 1.2, n).round(2),
    "whole grades": lambda rng, n: rng.lognormal(5.5, 0.7, n).round(),
    "counts": lambda rng, n: rng.poisson(rng.gamma(0.5, 10, n)).astype(float),
    "rain": lambda rng, n: (rng.gamma(1, 12, n) * (rng.random(n) < 0.6)).round(1),
    "frost": lambda rng, n: rng.normal(6, 3, n).round(1),
    "whole frost": lambda rng, n: rng.normal(6, 3, n).round(),
    "pH": lambda rng, n: rng.uniform(5.5, 7.5, n).round(1),
    "depths": lambda rng, n: -rng.uniform(10, 4000, n).round(),
    "anomalies": lambda rng, n: (10 * rng.standard_t(3, n)).round(2),
    "classes": lambda rng, n: rng.choice([-1.0, 0, 1, 2], n),
}


@pytest.mark.parametrize("count", [24, 500])
@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        ("grades", [-1]),
        ("grades", [-0.01] * 6),
        ("grades", [-888, -1, 32766]),
        ("whole grades", [-1]),
        ("whole grades", [65535]),
        ("counts", [-1] * 4),
        ("rain", [-2]),
        ("rain", [-9.9, 8888.8]),
        ("frost", [99.9]),
        ("frost", [-77.7, 255]),
        ("pH", [0]),
        ("pH", [50] * 3),
        ("depths", [1] * 3),
        ("depths", [-999] * 9),
        ("anomalies", [1.70141e38, float(np.float32(-9999.9))]),
        ("classes", [-128]),
    ],
)
def test_a_code_is_known_by_its_place(rng, kind, codes, count):
    column = rng.permutation(np.append(DRAWS[kind](rng, count), codes))
    assert suspected_codes(column) == sorted(set(codes))


@pytest.mark.parametrize("kind", DRAWS)
def test_measurements_are_hardly_ever_suspected(rng, kind):
    alarms = [bool(suspected_codes(DRAWS[kind](rng, count))) for count in (6, 12, 30, 100, 1000) * 60]
    # The frost is drawn so that the least value lies near 0. A lone -1.0 there cannot be told from a code.
    assert np.mean(alarms) <= (0.03 if "frost" in kind else 0.01)


def test_codes_are_named_in_values_covariates_and_coordinates(survey):
    survey["h"] = survey.x / 4 + 300.1
    for column, code, name in [("v", -1, "value"), ("h", 32766, "covariate 'h'"), ("y", -9999, "coordinate")]:
        coded = survey.copy()
        coded.loc[[3, 8], column] = code
        found = told(sk.condition, MODEL, coded[["x", "y"]], coded.v, covariates=coded[["h"]])
        assert list(found) == ["suspected-nodata"]
        assert f"The {name} {code} in rows 4 and 9 looks like a code" in found["suspected-nodata"]


@pytest.mark.parametrize(
    ("place", "offset"), [([0, 0], 5e5), ([-1, -1], 0), ([-9999, 500], 0), ([500, 1e30], 0)]
)
def test_a_declared_code_removes_a_place_that_cannot_be_real(survey, place, offset):
    points, code = survey[["x", "y"]].to_numpy() + offset, max(place, key=lambda entry: abs(entry - 500))
    clean = sk.condition(MODEL, points, survey.v, trend="linear").predict(sk.Grid(cell=500))
    data = np.vstack([points, place]), np.append(survey.v, 20)
    assert "row 25" in "".join(told(sk.condition, MODEL, *data).values())
    with pytest.warns(sk.SparsekrigWarning, match=r"row 25 \(no coordinates\)"):
        field = sk.condition(MODEL, *data, trend="linear", nodata=code)
    assert_allclose(field.predict(sk.Grid(cell=500)).mean, clean.mean)


def test_a_declared_zero_leaves_the_corner_of_a_grid_in_place():
    points = np.indices((6, 6)).reshape(2, -1).T
    assert sk.condition(MODEL, points, np.arange(1, 37), nodata=0).report.rows_used == 36


def test_codes_at_targets_are_named(survey):
    heights = {"h": survey.x / 4 + 300.1}
    field = sk.condition(MODEL, survey[["x", "y"]], survey.v, covariates=heights, nodata=123)
    for code in (-1, 32766, 123):
        found = told(field.predict, AT * 2, covariates={"h": [400, code]})
        assert f"covariate 'h' {code} in target 2 looks like" in found["suspected-nodata"]
    assert "in target 1" in told(field.predict, [[-9999, 500]], covariates={"h": [400]})["suspected-nodata"]
    assert not told(field.predict, AT, covariates={"h": [620]})
    found = told(
        sk.krige, as_csv(survey.assign(**heights)), b"x,y,h\n3,4,-888\n", covariates=["h"], model=MODEL
    )
    assert "target 1" in found["suspected-nodata"]


@pytest.mark.filterwarnings("ignore:Left out as missing")
def test_several_codes_and_words_are_missing_on_every_face(survey, tmp_path, capsys):
    expected = sk.krige(survey[3:], AT, model=MODEL).mean
    survey["v"] = [-888, " n.d. ", -999, *survey.v[3:]]
    codes = [-888, "N.D.", "-999"]
    assert_array_equal(sk.krige(as_csv(survey), AT, model=MODEL, nodata=codes).mean, expected)
    for values in (survey.v, survey.v.astype(str), list(survey.v)):
        field = sk.condition(MODEL, survey[["x", "y"]], values, nodata=tuple(codes))
        assert_array_equal(field.predict(AT).mean, expected)
    (tmp_path / "data.csv").write_bytes(as_csv(survey))
    (tmp_path / "at.csv").write_text("x,y,note\n300,400,N.D.\n")
    words = [
        "predict",
        tmp_path / "data.csv",
        "--at",
        tmp_path / "at.csv",
        "--model",
        MODEL.model_dump_json(),
    ]
    with pytest.raises(SystemExit):
        main([*map(str, words), "--nodata", "-888,N.D.", "--nodata", "-999"])
    *_, mean, _, note = capsys.readouterr().out.split()[1].split(",")
    assert (float(mean), note) == (pytest.approx(expected[0]), '"N.D."')


@pytest.mark.parametrize(
    ("given", "stored"), [(-9999, -9999), ("-99", -99), (["ND", 1], ["ND", 1]), (None, None)]
)
def test_nodata_is_stored_as_it_was_given(given, stored):
    text = Data(coordinates=[[0.0]], values=[1], nodata=given).model_dump_json()
    assert json.loads(text)["nodata"] == Data.model_validate_json(text).nodata == stored


def test_other_text_is_still_refused():
    with pytest.raises(sk.InputError, match="values: Expected real numbers"):
        sk.condition(MODEL, [0, 1, 2], ["ND", "lost", 3], nodata="ND")
    with pytest.raises(sk.InputError, match="nodata"):
        sk.condition(MODEL, [0, 1], [1, 2], nodata={"ND": 1})
