"""The habits of laboratories, mines and weather services, each of which could be misread without a sign."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsekrig as sk
from sparsekrig.errors import InputError, SparsekrigWarning

MODEL = sk.Spherical(sill=2, range=6)
SITES = "site,x,y,zn\na,1,2,3\nb,2,3,4\n"


def numbers(content, **options):
    sample = sk.read(content.encode() if isinstance(content, str) else content, **options)
    return np.column_stack([sample.points, sample.values])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("x;y;v\n10;20;1.022\n11;21;640\n", {}, "may be 1.022 or 1022"),
        ("x;y;v\n5.12;52.12;1,522\n5.31;52.21;1,622\n", {}, "may be 1522 or 1.522"),
        ("x,y,v\n1,2,3.5¹\n2,3,4\n3,3,5\n", {}, "'3.5¹', which is not a number"),
        ("x,y,clay\n1,2,3%\n", {}, "Row 1 of column 'clay' holds '3%'"),
        ("x,y,Cu,V\n1,2,3,4\n", {}, "Each of 'Cu' and 'V'"),
        ("x,y,NO,NO2\n1,2,3,4\n", {}, "Each of 'NO' and 'NO2'"),
        ("x,y,Au (ppb)\n1,2,3\n", {"value": "Au (ppm)"}, r"no column 'Au \(ppm\)'"),
        ("lon,lat,v\n5 N,52 E,1\n", {"crs": "EPSG:4326"}, "'5 N', which is not a longitude"),
        ("lon,lat,v\n5°61'E,52,1\n", {"crs": "EPSG:4326"}, "not a longitude"),
        ("date,v\n24-01-15,1\n24-01-16,2\n", {}, "year may be first.*ymd"),
        ("date,v\n31/12/49,1\n01/01/50,2\n", {}, "centuries are not clear"),
        ('{"features": [{"attributes": {"v": 1}, "geometry": {"x": 1, "y": 2}}]}', {}, "Esri"),
    ],
)
def test_what_has_two_readings_is_refused(content, options, cause):
    with pytest.raises(InputError, match=cause):
        numbers(content, **options)


@pytest.mark.parametrize(
    "content",
    [
        "Easting,Northing,Y,Zn\n1,2,9,3\n2,3,9,4\n",
        "X,Easting,Northing,Zn\n1,1,2,3\n2,2,3,4\n",
        "No,x,y,Zn\n1,1,2,3\n2,2,3,4\n",
        "x y Zinc (ppm)\n1 2 3\n2 3 4\n",
        SITES.replace("\na", "\nUnits,m,m,ppm\nLOD,,,0.5\nDetection limit,1,1,0.5\na"),
        SITES.replace("a,", "DL,").replace("b,", "SD,"),
        json.dumps({"x": [1, 2], "y": [2, 3], "zn": [3, 4]}),
        pd.DataFrame({"x": [1, 2], "y": [2, 3], "zn": [3, 4]}).to_json(),
        bytearray(SITES.encode()),
    ],
)
def test_the_samples_are_found(content):
    assert_array_equal(numbers(content), [[1, 2, 3], [2, 3, 4]])


def test_a_block_of_statistics_is_no_data():
    with pytest.warns(SparsekrigWarning, match="left out"):
        assert len(numbers(SITES + "Mean,1.5,2.5,3.5\nSD,0.7,0.7,0.7\nn,2,2,2\n")) == 2


@pytest.mark.parametrize(
    "cells",
    [
        "-5.515;52.125",
        "5,515 W;52,125 N",
        "W5.515°;N52.125°",
        "5°30'54''W;52°07′30″N",
        "-5 30 54;52 7 30",
        "-5:30:54;52° 7.5' n",
    ],
)
def test_degrees_as_they_are_written(cells):
    assert_allclose(numbers(f"lon;lat;v\n{cells};1,5\n", crs="EPSG:4326"), [[-5.515, 52.125, 1.5]])


def test_degrees_counted_west_or_south_are_negative():
    header = "Longitude (°W),Lat (deg S),v\n"
    with pytest.warns(SparsekrigWarning, match="made negative"):
        assert_array_equal(numbers(header + "70,33,1\n", crs="EPSG:4326"), [[-70, -33, 1]])
    assert_array_equal(numbers(header + "-70,-33,1\n", crs="EPSG:4326"), [[-70, -33, 1]])


@pytest.mark.parametrize(
    ("name", "cell", "order", "expected"),
    [
        ("YYYYMMDD", "20200131", None, "2020-01-31"),
        ("MESS_DATUM", "2020013123", None, "2020-01-31T23"),
        ("timestamp", "202001312330", None, "2020-01-31T23:30"),
        ("date", "31/12/61", None, "1961-12-31"),
        ("date", "61-12-31", None, "1961-12-31"),
        ("date", "24-01-15", "ymd", "2024-01-15"),
        ("date", "24-01-15", "dmy", "2015-01-24"),
        ("date", "01.02.2024", "mdy", "2024-01-02"),
        ("month", "Feb 2020", None, "2020-02-01"),
        ("time", "31536000", None, "1971-01-01"),  # no date, but seconds
    ],
)
def test_dates_of_weather_services(name, cell, order, expected):
    found = numbers(f"{name},v\n{cell},1\n", coordinates=[name], date_order=order, time_unit="seconds")
    assert found[0, 0] == np.datetime64(expected, "s").astype(int)


def test_a_period_is_its_first_day():
    frame = pd.DataFrame({"month": pd.PeriodIndex(["1970-02"], freq="M"), "v": [1.0]})
    assert_array_equal(numbers(frame), [[31, 1]])


def test_a_time_of_day_in_its_own_column_is_added_to_the_date():
    content = b"x,y,Date,Time,v\n1,1,1970-01-02,06:00,1\n1,1,1970-01-02,6:00 PM,2\n"
    with pytest.warns(SparsekrigWarning, match="'Time' were added"):
        assert_array_equal(numbers(content), [[1, 1, 1.25, 1], [1, 1, 1.75, 2]])


def test_one_date_for_repeated_samples_is_no_axis():
    assert numbers("x,y,date,v\n1,1,2024-01-01,1\n1,1,2024-01-01,2\n").shape == (2, 3)


def test_a_mines_reduced_level_is_the_third_axis_and_meets_z():
    holes = b"HoleID,East,North,RL,Au\nA,1,1,52,3\nA,1,1,50,4\n"
    assert sk.krige(holes, b"XC,YC,ZC\n1,1,50\n", model=MODEL).mean == pytest.approx([4])


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("x,y,Depth (cm),v\n1,1,0-10,3\n1,1,10-20,4\n", "Depth"),
        ("x,y,date,v\n1,1,45301,3\n1,1,45302,4\n", "date"),
        ("x,y,year,month,v\n1,1,2020,1,3\n1,1,2020,2,4\n", "month"),
        ("BHID,x,y,Elevation,v\nA,1,1,52,3\nA,1.5,1,50,4\n", "Elevation"),
    ],
)
def test_a_likely_axis_that_was_not_taken_is_told(content, column):
    with pytest.warns(SparsekrigWarning, match=f"--coordinates x,y,{column}"):
        numbers(content, value="v")
    assert numbers(content, value="v", coordinates=["x", "y"]).shape == (2, 3)


def test_the_elevation_of_stations_is_no_likely_axis():
    assert numbers("x,y,elevation,v\n1,1,5,3\n1,1,5,4\n", value="v").shape == (2, 3)


def test_targets_in_another_unit_are_refused():
    with pytest.raises(InputError, match=r"'x \(km\)' is in another unit"):
        sk.krige(b"x (m),y (m),v\n1,1,1\n", b"x (km),y (km)\n1,1\n", model=MODEL)


def test_nodata_marks_a_place_and_survives_single_precision():
    assert_array_equal(numbers("x,y,v\n-999,-999,1\n-999,2,3\n", nodata=-999)[:, 1], [np.nan, 2])
    assert_array_equal(numbers("x,y,v\n0,0,1\n", nodata=0), [[0, 0, 1]])
    frame = pd.DataFrame({"x": [1, 2], "y": [1, 2], "v": np.float32([-9999.9, 3])})
    assert_array_equal(numbers(frame, nodata=-9999.9)[:, 2], [np.nan, 3])


def test_a_number_names_a_rasters_band():
    result = sk.krige(SITES.encode(), cell=0.5, model=MODEL)
    sk.write(result, raster := io.BytesIO(), "geotiff")
    assert_array_equal(sk.read(raster.getvalue(), value="2").values, result.variance)


@pytest.mark.parametrize("label", ["Subtotal", "North Average", "Mittelwert Nord"])
def test_a_subtotal_inside_the_table_is_named(label):
    with pytest.warns(SparsekrigWarning, match=f"'{label}' suggests totals or statistics in row 3"):
        assert len(numbers(f"{SITES}{label},1.5,2.5,3.5\nc,5,5,1\n")) == 4


ROWS = ["943.1 497.9 17.29", "511.3 493.6 25.44", "976.2 500.2 18.66", "80.8 958.6 17.01"]
FIRST, REST = "\n".join(ROWS[:2]), "\n".join(ROWS[2:])
INTERRUPTED = {
    "geosoft": "/ EXPORT 1 2\n/\n/  X  Y  MAG\n/ m m nT\n/=== === ===\n//Flight 3\n"
    f"Line  10\n{FIRST}\n/ gap\nTie 20.1\n{REST}",
    "geosoft with commas": f"/X Y MAG\r\nLINE\tL10\r\n{FIRST}\nLINE\tL20\n{REST}".replace(" ", ","),
    "lines below a plain header": f"X Y MAG\nLine 10\n{FIRST}\nLine 20\n{REST}",
    "short line marks": f"/ X Y MAG\nL1000\n{FIRST}\nT2000.1\n{REST}",
    "joined": f"x y v\n{FIRST}\n\ufeffx y v\n{REST}".replace(" ", ","),
    "joined without a break": f"x y v\n{FIRST}x y v\n{REST}",
    "joined with titles": f"Survey\nx y v\nm m ppm\n{FIRST}\nSurvey\nx y v\nm m ppm\n{REST}".replace(
        " ", ";"
    ),
    "gslib name with a number": f"Fallout\n3\nX\nY\n137 Cs\n{FIRST}\n{REST}",
    "gslib name that is a number": f"Rain\n3\nX\nY\n2020\n{FIRST}\n{REST}",
}


@pytest.mark.parametrize("name", INTERRUPTED)
def test_lines_that_interrupt_a_table_lose_no_row(name):
    sample = sk.read(INTERRUPTED[name].encode())
    assert np.column_stack([sample.points, sample.values]).tolist() == np.loadtxt(ROWS).tolist()


@pytest.mark.parametrize("row", ["700 600 ND", "700 6OO 20"])
def test_a_faulty_first_row_is_not_taken_for_a_header(row):
    with pytest.raises(sk.InputError, match="Row 1 "):
        sk.read("\n".join([row, *ROWS]).encode(), coordinates=["1", "2"], value="3")


def test_a_limit_in_the_first_row_is_a_censored_value_and_no_header():
    with pytest.warns(sk.SparsekrigWarning, match="below their limit in row 1"):
        sample = sk.read("\n".join(["700 600 <0.5", *ROWS]).encode(), coordinates=["1", "2"], value="3")
    assert (sample.values[0], sample.below.tolist()) == (0.5, [True] + [False] * len(ROWS))


def test_a_header_may_hold_years():
    sample = sk.read("\n".join(["along 2019 2020", *ROWS]).encode(), coordinates=["along"], value="2020")
    assert sample.values.tolist() == [17.29, 25.44, 18.66, 17.01]


def test_a_long_survey_between_uneven_blanks(rng):
    numbers = rng.integers(-(10**6), 10**6, (20_000, 3)) / 100
    rows = "".join(f"{x:12}\t{y:12} {value:12} \r\n" for x, y, value in numbers.tolist())
    sample = sk.read(f"/ X Y MAG\r\nLine 1\r\n{rows}Line 2\r\n1 2 *\r\n".encode())
    assert_array_equal(np.column_stack([sample.points, sample.values]), [*numbers, [1, 2, np.nan]])
