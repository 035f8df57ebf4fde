"""A table as people really save it reads like a clean one, or is refused with the cause."""

import codecs
import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import sparsekrig as sk
from sparsekrig.errors import InputError, SparsekrigError, SparsekrigWarning
from sparsekrig.io.read.any import read_table

ROWS = [[1000.5, 20.25, 3.5], [2000.25, 21.5, -4.75], [1500.0, 22.0, 1200.125], [1750.5, 23.75, 0.5]]
BODY = "".join(f"{x},{y},{v}\n" for x, y, v in ROWS)
CLEAN = "x,y,v\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BLANKS = BODY.replace(",", "   ")
SITES = "site,x,y,v\n" + "".join(f'"Côte, {n}",{line}\n' for n, line in enumerate(BODY.split()))

SAME = {
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "blanks": "  x  y\tv\n" + BLANKS,
    "blanks and decimal commas": "x y v\n" + BLANKS.replace(".", ","),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": EUROPEAN.replace("1000", "1.000").replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1000", "1\u202f000").replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200.125", '"1,200.125"'),
    "separator line": "sep=;\n" + EUROPEAN,
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": SITES.encode("utf-16"),
    "utf-16 without a mark": SITES.encode("utf-16-be"),
    "windows-1252": SITES.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": "Survey of 2021, north field\n\n" + CLEAN,
    "padded title": "Survey;;\n;;\n" + EUROPEAN,
    "export details": "Exported,2024-01-31\nRows,4\n\n" + CLEAN,
    "group names": "Place,,Result\n" + CLEAN,
    "units": "x,y,v\nm,m,mg/kg\n" + BODY,
    "dashes for units": "x,y,v\n-,-,\n" + BODY,
    "units in the names": "X (m),Y [m],Zinc (ppm)\n" + BODY,
    "comments": "# 1 2 3\n# x and y in m\n" + CLEAN.replace("\n1500", "\n# second day\n1500"),
    "numpy header": "# x y v\n" + BLANKS,
    "r row names": '"x" "y" "v"\n' + "".join(f'"{n}" {line}\n' for n, line in enumerate(BLANKS.splitlines())),
    "pandas index": ",x,y,v\n" + "".join(f"{n},{line}\n" for n, line in enumerate(BODY.split())),
    "empty rows": "\n" + CLEAN.replace("\n2000", "\n\n,,\n   \n2000") + ",,\n , , \n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows only": "x,y,v\n" + BODY.replace("\n", ",\n"),
    "spaces": " X , Y , V \n" + BODY.replace(",", " , "),
    "spaces before quotes": SITES.replace('"C', ' "C').replace("site", "n, site").replace('\n "', '\nA, "'),
    "line break in a cell": SITES.replace("Côte, 1", "Côte,\nwest"),
    "usual names": "Easting,Northing,pH\n" + BODY,
    "gis names": "POINT_X,POINT_Y,pH\n" + BODY,
    "z as the variable": "x,y,z\n" + BODY,
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran exponent": CLEAN.replace("3.5", "0.35D+01"),
    "gslib": "Clustered data, 2-D\n3\nXlocation\nYlocation\nPrimary grade\n" + BLANKS,
    "gslib with sizes and commas": "Title\n3 4 1 1\nx\ny\nv\n" + BODY,
}


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def numbers(content, **options):
    sample = sk.read(as_bytes(content), **options)
    return np.column_stack([sample.points, sample.values])


@pytest.mark.parametrize("name", SAME)
def test_a_variant_reads_like_the_clean_file(name):
    assert_array_equal(numbers(SAME[name]), ROWS)


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (BODY, "no header"),
        ("Survey of the north field\n" + BODY, "no header"),
        (SITES + "Total,6251.25,87.5,1199.375\n", "'Total'"),
        (CLEAN + "Source: field book\n", "left out"),
        (CLEAN + "Source: field book,,\n", "left out"),
    ],
)
def test_what_is_assumed_or_left_out_is_told(content, told):
    with pytest.warns(SparsekrigWarning, match=told):
        assert_array_equal(numbers(content), ROWS)


@pytest.mark.parametrize("word", ["", " ", "NA", "n/a", "NaN", "null", "-", "#N/A", "#DIV/0!", "?", "N.A."])
def test_words_for_missing(word):
    assert_array_equal(numbers(CLEAN.replace("3.5", word))[:, 2], [np.nan, -4.75, 1200.125, 0.5])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("x,y,v\n", "no rows"),
        (bytes(range(256)), "not text"),
        (b"\x89HDF\r\n\x1a\n", "NetCDF"),
        (CLEAN.replace(".", ","), "Line 2 has 6 cells.*decimal comma"),
        ("east,north,zinc\n1,1,2,5\n4,2,3,5\n", "Line 2 has 4 cells"),
        ("a,b,c\n1,1,2,5\n4,2,3,5\n", "Line 2 has 4 cells"),
        ("x y v\n1 2 3\n4 5\n6 7 8\n", "Line 3 has 2 cells"),
        ('x,y,v,note\n1,2,3,"open\n4,5,6,b\n7,8,9,c\n', "Line 2 has a double quote"),
        (CLEAN.replace("-4.75", "<LOD"), "Row 2 of column 'v' holds '<LOD'.*detection limit"),
        (CLEAN.replace("-4.75", "12 ppm"), "Row 2 of column 'v' holds '12 ppm'"),
        (CLEAN + CLEAN.replace("x,y", "y,x"), "Row 5 of column 'x' holds 'y'"),
        ("x;y;v\n181.072;1;2,5\n181.025;2;3,5\n", "may be 181.072 or 181072.*--decimal"),
        ('x,y,v\n1,1,"1,022"\n2,2,640\n', "may be 1022 or 1.022"),
        ("x,y,zinc,lead\n1,2,3,4\n", "Each of 'zinc' and 'lead' could be the variable"),
        ("x,y,v,v\n1,2,3,4\n", "'v'"),
        ("x,y,X,v\n1,2,3,4\n", "could be the coordinate x"),
        ("p,q,v\n1,2,3\n", "usual names of coordinates.*'p', 'q' and 'v'"),
        ("x,y,date,v\n1,1,01/02/2024,1\n1,1,03/02/2024,2\n", "day or month may be first.*--date-order"),
        ("x,y,date,v\n1,1,13/02/2024,1\n1,1,02/13/2024,2\n", "Row 2 of column 'date'"),
    ],
)
def test_doubt_is_an_error_that_names_the_cause(content, cause):
    with pytest.raises(InputError, match=cause):
        numbers(content)


@pytest.mark.parametrize("first", ["NA,NA,NA", "n/a,-,", "NaN,,"])
def test_a_row_of_missing_cells_keeps_its_place(first):
    gap = [[np.nan] * 3]
    assert_array_equal(numbers(f"x,y,v\n{first}\n{BODY}{first}\n"), gap + ROWS + gap)


def test_gslib_names_may_be_followed_by_units():
    content = "Title\n4\nEasting  feet\nNorthing  feet\nCadmium  ppm\nLead  ppm\n1 2 3 4\n"
    assert_array_equal(numbers(content, value="lead"), [[1, 2, 4]])


def test_options_settle_doubt():
    doubtful = "x;y;v\n181.072;1;2,5\n"
    assert_array_equal(numbers(doubtful, decimal=","), [[181072, 1, 2.5]])
    assert_array_equal(numbers(doubtful, decimal="."), [[181.072, 1, 2.5]])
    assert_array_equal(numbers("x;y;v\n1;2;1,234\n"), [[1, 2, 1.234]])
    assert_array_equal(
        numbers("x:y:цинк\n1:2:3\n".encode("cp1251"), delimiter=":", encoding="cp1251", value="ЦИНК"),
        [[1, 2, 3]],
    )
    assert_array_equal(numbers("x,y,v,v\n1,2,3,4\n", value="4"), [[1, 2, 4]])
    dated = "x,t,v\n1,01/02/1970,5\n"
    assert numbers(dated, coordinates=["t"], date_order="dmy")[0, 0] == 31
    assert numbers(dated, coordinates=["t"], date_order="mdy", time_unit="hours")[0, 0] == 24


@pytest.mark.parametrize(
    ("date", "days"),
    [
        *((text, 19753) for text in ("2024-01-31", "2024/1/31", "31.01.2024", "31/01/24", "1/31/2024")),
        *((text, 19753) for text in ("31 Jan 2024", "31-JAN-24", "January 31, 2024", "20240131")),
        *((f"2024-01-31{clock}", 19753.75) for clock in ("T18:00:00Z", " 18:00", "T20:00:00+02:00")),
        ("1/31/2024 6:00 PM", 19753.75),
        ("31.01.2024 16:00:00 -0200", 19753.75),
        ("1961-01-01", -3287),
    ],
)
def test_dates_are_days_since_1970(date, days):
    assert_array_equal(numbers(f"Date;v\n{date};1\n"), [[days, 1]])


@pytest.mark.parametrize(
    ("header", "options", "coordinates", "value"),
    [
        ("hole,x,y,z,grade", {}, ["x", "y", "z"], "grade"),
        ("hole,x,y,z,grade", {"value": "Z"}, ["x", "y"], "z"),
        ("x,y,lon,lat,cd", {}, ["x", "y"], "cd"),
        ("x,y,lon,lat,cd", {"crs": "EPSG:4326"}, ["lon", "lat"], "cd"),
        ("id,x,y,dist,zinc", {"covariates": ["dist"]}, ["x", "y"], "zinc"),
        ("sample_id,x,y,2020,2021", {"value": "2021"}, ["x", "y"], "2021"),
    ],
)
def test_the_columns_chosen_are_reported(header, options, coordinates, value):
    report = sk.read(f"{header}\n1,2,3,4,5\n2,3,4,5,6\n".encode(), **options).report
    assert (report["coordinates"], report["value"]) == (coordinates, value)


def test_dates_are_an_axis_unasked_only_where_places_are_revisited():
    visits = "x,y,date,v\n1,1,2024-01-01,1\n{0},1,2024-01-02,2\n"
    assert sk.read(visits.format(1).encode()).report["coordinates"] == ["x", "y", "date"]
    assert sk.read(visits.format(2).encode()).report["coordinates"] == ["x", "y"]


def test_lon_and_lat_are_never_a_plane_unannounced():
    content = b"Latitude,Longitude,v\n50,10,1\n"
    with pytest.warns(SparsekrigWarning, match="ranges are in km"):
        sample = sk.read(content)
    assert (sample.crs, sample.points.tolist()) == ("EPSG:4326", [[10, 50]])
    for crs in ("none", "EPSG:32632"):
        with pytest.warns(SparsekrigWarning, match="taken for a plane"):
            sk.read(content, crs=crs)
    with pytest.warns(SparsekrigWarning, match="longitude first"):
        assert sk.read(content, crs="EPSG:4326", coordinates=["latitude", "longitude"]).points[0, 0] == 10


def test_a_long_file_is_read_past_the_head_that_decides_its_layout(rng):
    rows = rng.integers(1000, size=(60_000, 3)).astype(float)
    lines = [";".join(f"{number:.0f}" for number in row) for row in rows]
    rows[-1, 2] = 2.5
    content = (
        "Title\r\nx;y;v\r\n" + "\r\n".join(lines[:-1]) + f"\r\n{rows[-1, 0]:.0f};{rows[-1, 1]:.0f};2,5\r\n"
    )
    assert_array_equal(numbers(content), rows)


def test_a_line_break_in_a_cell_may_fall_between_the_blocks_that_arrow_reads():
    before = ((1 << 20) - 10) // 8  # rows of 8 bytes, so that the break is the last in the first megabyte
    content = "x,y,v,note\n" + "1,2,3,a\n" * before + '4,5,6,"b\n' + "c" * 30 + '"\n7,8,9,d\n'
    assert_array_equal(numbers(content)[before - 1 :], [[1, 2, 3], [4, 5, 6], [7, 8, 9]])


@given(
    st.lists(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3), min_size=1),
    st.sampled_from(",;\t| "),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_every_float_survives_every_dialect(rows, delimiter, end):
    lines = [delimiter.join(map(str, row)) for row in [["x", "y", "v"], *rows]]
    assert_array_equal(numbers(end.join(lines)), rows)


def test_no_text_causes_anything_but_a_table_or_a_clear_error(rng):
    pieces = [
        *',,,;\t "#\n\n\n\r\0.-',
        "x",
        "y",
        "1",
        "23",
        "4.5",
        "2024-01-01",
        "é",
        "NA",
        "Total",
        "{",
        "[",
    ]
    for _ in range(300):
        content = rng.choice(["", "x,y,v\n", "t\n2\nx\nv\n"]) + "".join(
            rng.choice(pieces, rng.integers(1, 30))
        )
        try:
            table = read_table(content.encode())
            assert {len(table.typed(name)) for name in table.columns} == {table.rows}
            assert table.coordinates(list(table.columns)).shape == (table.rows, len(table.columns))
        except SparsekrigError as error:
            remedy = error.remedy
            assert remedy
