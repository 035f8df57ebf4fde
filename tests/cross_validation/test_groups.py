"""Holding out whole holes, against dense kriging from the other holes."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracle
import sparsekrig as sk
from sparsekrig_service.cli import main

MODEL = "0.1 nugget + 1 spherical(40)"


def holes(count):
    """Holes of unequal length, with their rows shuffled."""
    rng = np.random.default_rng(count)
    ids = rng.permutation(np.repeat(np.arange(count), rng.integers(1, 6, count)))
    points = np.column_stack([rng.uniform(0, 60, (count, 2))[ids], rng.uniform(0, 20, len(ids))])
    return points, rng.normal(size=len(ids)), ids


def assert_predicted_from_other_folds(result, points, values, degree=0):
    for fold in np.unique(result.fold):
        held, covariance = result.fold == fold, oracle.isotropic(oracle.spherical, 1, 40)
        mean, variance = oracle.krige(
            covariance, points[~held], values[~held], points[held], nugget=0.1, degree=degree
        )
        assert_allclose([result.mean[held], result.variance[held]], [mean, variance], atol=1e-8)


@pytest.mark.parametrize(
    ("engine", "count", "folds", "expected"),
    [("exact", 120, None, 120), ("exact", 12, 4, 4), ({"type": "local", "max_points": 99}, 8, None, 8)],
)
@pytest.mark.filterwarnings("ignore:.*(squared errors|very unlikely)")
def test_no_row_is_predicted_from_its_own_hole(engine, count, folds, expected):
    points, values, ids = holes(count)
    field = sk.condition(MODEL, points, values, trend="linear", engine=engine)
    result = field.cross_validate({"type": "leave_group_out", "groups": ids, "folds": folds})
    assert result.report.folds == expected
    assert len(set(zip(ids, result.fold, strict=True))) == count
    assert_predicted_from_other_folds(result, points, values, degree=1)


@pytest.mark.filterwarnings("ignore:.*(squared errors|very unlikely)")
def test_many_groups_that_each_need_a_factor_are_dealt_into_folds():
    points, values, ids = holes(25)
    field = sk.condition(MODEL, points, values, engine="local")
    with pytest.warns(sk.SparsekrigWarning, match="dealt into 10 folds"):
        assert field.cross_validate({"type": "leave_group_out", "groups": ids}).report.folds == 10


def test_the_command_reads_the_column_of_ids(tmp_path):
    points, values, ids = holes(9)
    rows = [f"{x},{y},{z},{v},DH-{i}" for (x, y, z), v, i in zip(points, values, ids, strict=True)]
    (data := tmp_path / "holes.csv").write_text("\n".join(["x,y,z,cu,hole", *rows]))
    words = [
        "--value",
        "cu",
        "--coordinates",
        "x,y,z",
        "--model",
        MODEL,
        "--leave-out",
        "hole",
        "--swaths",
        "3",
    ]
    with pytest.raises(SystemExit, match="0"):
        main(["cross-validate", str(data), *words, "-o", str(out := tmp_path / "out.json")])
    reply = json.loads(out.read_text())
    assert len(set(zip(ids, reply["fold"], strict=True))) == reply["report"]["folds"] == 9
    swath = reply["swaths"][2]
    assert np.average(swath["estimate"], weights=swath["samples"]) == pytest.approx(np.mean(reply["mean"]))


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ("hole", "names the column"),
        ([1, 2], "2 labels"),
        ([1, None, 2], "row 2"),
        ([7, 7.0, "7"], "one group"),
    ],
)
def test_refusals(groups, cause):
    with pytest.raises(sk.InputError, match=cause):
        sk.condition(MODEL, [0, 1, 2], [1, 2, 3]).cross_validate(
            {"type": "leave_group_out", "groups": groups}
        )
