"""Non-detects as laboratories write them."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk

pytestmark = pytest.mark.filterwarnings("ignore:.*values are censored")


def read(cells, flags=None, name="flag", /, delimiter=",", **options):
    rows = [["x", "y", "lead", name], *([f"{i}", f"{i * i}", cell, ""] for i, cell in enumerate(cells))]
    for row, flag in zip(rows[1:], flags or (), strict=False):
        row[3] = flag
    text = "\n".join(delimiter.join(row[: 3 + bool(flags)]) for row in rows)
    return sk.read(io.BytesIO(text.encode()), **({"flags": name} if flags else {}) | options)


def sides(sample):
    return sum(
        sign * (0 if marks is None else marks) for sign, marks in ((-1, sample.below), (1, sample.above))
    )


@pytest.mark.parametrize(
    ("cells", "delimiter"),
    [
        (["<0.5", "2.5", ">100", "<.5", ""], ","),
        (["< 0.5", "2.5", " >= 100", "≤0.5", "<NA>"], ","),
        (["<0,5", "2,5", "≥100", "<5e-1", "n/a"], ";"),
    ],
)
def test_signs_in_cells(cells, delimiter):
    with pytest.warns(sk.SparsekrigWarning, match="pass `below` and `above` on"):
        sample = read(cells, delimiter=delimiter)
    assert_allclose(sample.values, [0.5, 2.5, 100, 0.5, np.nan])
    assert_allclose(sides(sample), [-1, 0, 1, -1, 0])


def test_limits_in_the_first_row_of_a_file_without_header_and_in_a_data_frame():
    with pytest.warns(sk.SparsekrigWarning, match="no header"):
        assert_allclose(sk.read(io.BytesIO(b"0,0,<1\n1,4,<1\n3,2,5\n")).values, [1, 1, 5])
    frame = pd.DataFrame({"x": [0, 1, 3], "y": [0, 4, 2], "lead": ["<1", 2.5, ">9"]})
    assert_allclose(sides(sk.read(frame)), [-1, 0, 1])


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("flag", ["<", "", ">", "="], [-1, 0, 1, 0]),
        ("qualifier", ["U", "J", "ND", "uj"], [-1, 0, -1, -1]),
        ("remark", ["<LOD", "Detected", "BDL", "Not detected"], [-1, 0, -1, -1]),
        ("censored", ["1", "0", "0", "1"], [-1, 0, 0, -1]),
        ("DETECT_FLAG", ["Y", "N", "Y", "Y"], [0, -1, 0, 0]),
        ("non-detect", ["TRUE", "FALSE", "", "FALSE"], [-1, 0, 0, 0]),
        ("over_range", ["no", "yes", "no", "no"], [0, 1, 0, 0]),
    ],
)
def test_columns_of_flags(name, flags, expected):
    assert_allclose(sides(read(["1", "2", "3", "4"], flags, name)), expected)


def test_an_unknown_flag_is_named():
    with pytest.warns(sk.SparsekrigWarning, match="holds 'R' in row 2"):
        assert_allclose(sides(read(["1", "2", "3"], ["<", "R", ""])), [-1, 0, 0])


@pytest.mark.parametrize(
    ("cells", "flags", "options", "words"),
    [
        (["1", "ND", "3", "4"], None, {}, "with that limit, as in <0.5"),
        (["1", "<LOD", "3", "4"], None, {}, "with that limit, as in <0.5"),
        (["1", "", "3"], ["", "ND", ""], {}, "has no limit there"),
        (["1", ">2", "3"], ["", "<", ""], {}, "contradicts the sign"),
        (["1", "2", "3"], ["0", "1", "0"], {}, "its name does not tell"),
        (["1", "2", "3"], ["<", "", ""], {"flags": ["flag", "flag"]}, "`flags` names 2"),
        (["1", "<2", "3"], None, {"value": "y", "coordinates": ["x", "lead"]}, "Only the values may be"),
    ],
)
def test_what_is_not_clear_is_refused(cells, flags, options, words):
    with pytest.raises(sk.InputError, match=words):
        read(cells, flags, **options)


@pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")
def test_groups_and_indicators_keep_their_bounds():
    wide = pd.DataFrame({"x": [0, 1, 3, 4], "y": [0, 4, 2, 1], "a": ["<1", 2, 3, 4], "b": [5, 2, ">6", "<2"]})
    long = wide.melt(["x", "y"], var_name="metal")
    job = {"at": [[1, 1], [3, 3]], "model": "0.1 nugget + 2 spherical(5)"}
    expected = [sk.krige(wide, value=name, **job).mean for name in "ab"]
    for result in (sk.krige(wide, each=["a", "b"], **job), sk.krige(long, by="metal", **job)):
        assert_allclose([group.mean for group in result.groups], expected)
    job |= {"value": "b", "indicators": True}
    measured = sk.krige(wide.assign(b=[5, 2, 9, 1]), thresholds=[2, 6], **job)
    assert_allclose(sk.krige(wide, thresholds=[2, 6], **job).exceedance, measured.exceedance)
    with pytest.raises(sk.InputError, match="either side of 7"):
        sk.krige(wide, thresholds=[7], **job)
