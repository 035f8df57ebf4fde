"""What a file's other columns, and the names of all, say of the rows."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsekrig as sk
from doubts import MODEL, as_csv, told, told_of_file


def cycle(*labels):
    return np.resize(np.array(labels, object), 24)


@pytest.mark.parametrize("coordinates", [None, ["x", "y"]])
@pytest.mark.parametrize("revisited", [24, 6])
@pytest.mark.parametrize(
    ("column", "first", "second", "code"),
    [
        ("Messgröße", "Zn", "pH", "mixed-rows"),
        ("pcode", 400, 1090, "mixed-rows"),
        ("name", "Zn", "Cu", "mixed-rows"),
        ("horizon", "A", "B", "mixed-rows"),
        ("Año", 2019, 2020, "axis-unused"),
        ("Profundidad (m)", 0.1, 0.3, "axis-unused"),
    ],
)
def test_rows_at_one_place_that_differ_in_kind(survey, column, first, second, code, revisited, coordinates):
    again = survey[:revisited].assign(**{column: second}, v=survey.v / 3)
    found = told_of_file(pd.concat([survey.assign(**{column: first}), again]), coordinates=coordinates)
    assert list(found) == [code]
    assert f"differ in {column!r}" in found[code]


def test_dates_that_were_not_named_as_a_coordinate(survey):
    visits = pd.concat([survey.assign(sampled=day) for day in ("2024-01-05", "2024-07-05")])
    assert "x,y,sampled" in told_of_file(visits, coordinates=["x", "y"])["axis-unused"]
    assert not told_of_file(visits)


def test_replicates_are_of_one_kind(survey):
    twice = pd.concat([survey.assign(rep=n, v=survey.v + n, lead=survey.v * n) for n in (1, 2)])
    assert not told_of_file(twice.assign(label=[f"S{n}" for n in range(48)]), value="v")


@pytest.mark.parametrize(
    ("column", "labels", "code"),
    [
        ("CharacteristicName", ["Zinc", "Lead"], "mixed-rows"),
        ("Einheit", ["mg/L", "µg/L"], "mixed-units"),
        ("result_unit", ["pH", "mg/kg"], "mixed-units"),
        ("measure", ["ppm", "ppb", ""], "mixed-units"),
        ("EPSG", [25832, 31467], "mixed-crs"),
        ("geodeticDatum", ["NAD27", "WGS84"], "mixed-crs"),
        ("vz", ["", "", "<"], "flagged-rows"),
        ("v_qualifier", ["", "U", "J"], "flagged-rows"),
        ("QC", [1, 1, 4], "flagged-rows"),
        ("status", ["ok", "ok", "Rejected"], "flagged-rows"),
        ("unit", ["ppm", "mg/kg"], None),
        ("unit", ["Jurassic", "Triassic"], None),
        ("class", ["C", "F", "K"], None),
        ("zone", [2, 3, 4], None),
        ("QC", [1], None),
        ("lead_flag", ["", "<"], None),
        ("nitrate", ["<0.5", "3", "ND"], None),
        ("status", ["active", "closed"], None),
    ],
)
def test_a_column_that_sorts_the_rows(survey, column, labels, code):
    found = told_of_file(survey.assign(lead=1.5, **{column: cycle(*labels)}), value="v")
    assert list(found) == ([code] if code else [])
    assert not code or repr(column) in found[code]


def test_flags_are_named_by_row_and_only_where_the_value_is_used(survey):
    survey["flag"] = ["", "<", "", "M", *[""] * 20]
    survey.loc[3, "v"] = np.nan
    assert "holds '<' in row 2." in told_of_file(survey)["flagged-rows"]
    survey.loc[1, "v"] = -9
    assert not told_of_file(survey, nodata=-9)


@pytest.mark.parametrize(
    ("column", "labels", "jump", "mixed"),
    [
        ("Huso", [29, 30], (4e5, 0), True),
        ("UTM zone", ["32U", "33U"], (4e5, 0), True),
        ("zone", ["36N", "36M"], (0, 9e6), True),
        ("zone", ["32T", "32U"], (2e5, 2e5), False),
        ("zone", [32, 33], (0, 0), False),
        ("zone", ["oxide", "fresh"], (4e5, 0), False),
    ],
)
def test_zones_of_a_projection(survey, column, labels, jump, mixed):
    survey[["x", "y"]] += 3e5 + np.outer(np.arange(24) % 2, jump)
    assert list(told_of_file(survey.assign(**{column: cycle(*labels)}), value="v")) == ["mixed-crs"] * mixed


@pytest.mark.parametrize(
    ("columns", "signs"),
    [
        ({"NS": "S", "EW": "W"}, (-1, -1)),
        ({"a": "Sur", "b": "Oeste"}, (-1, -1)),
        ({"lat_ref": ["S", "N"]}, (1, [-1, 1])),
        ({"Hemisphere": "south"}, (1, -1)),
        ({"O/W": ["O", "W"]}, ([1, -1], 1)),
        ({"quadrant": ["SW", "NW"]}, (-1, [-1, 1])),
        ({"aspect": ["N", "S"]}, (1, 1)),
        ({"aspect": ["NE", "SW"]}, (1, 1)),
    ],
)
def test_letters_in_a_column_give_degrees_their_sign(columns, signs):
    table = as_csv(pd.DataFrame({"lon": [9.5, 9.5], "lat": [48.25, 48.25], "v": [1.5, 2.5]} | columns))
    assert list(told(sk.read, table, crs="EPSG:4326")) == [
        "hemisphere-unused" if signs == (1, 1) else "degrees-negated"
    ]
    with pytest.warns(sk.SparsekrigWarning):
        lon, lat = sk.read(table).points.T
    assert_array_equal([lon / 9.5, lat / 48.25], [np.resize(sign, 2) for sign in signs])


@pytest.mark.parametrize(
    "names",
    [
        "Este,Norte",
        "Leste (m),Norte (m)",
        "Est,Nord",
        "Ostwert,Nordwert",
        "E,N",
        "UTM32_E,UTM32_N",
        "XCOLLAR,YCOLLAR",
        "X_L93,Y_L93",
        "HOLE_X,HOLE_Y",
        "x_28992,y_28992",
        "Coordenada X,Coordenada Y",
        "X-Koordinate,Y-Koordinate",
        "coordonnée_x,coordonnée_y",
        "Восток,Север",
        "X坐标,Y坐标",
        "Länge,Breite",
        "geoLaenge,geoBreite",
        "Longitudine,Latitudine",
        "Долгота,Широта",
        "经度,纬度",
        "경도,위도",
    ],
)
def test_axes_are_found_in_many_languages(names):
    east, north = names.split(",")
    content = f"{north},grade,{east}\n52,3,5\n".encode()
    degrees = names[:3] in ("Län", "geo", "Lon", "Дол", "经度,", "경도,")
    crs = "EPSG:4326" if degrees else None
    assert list(told(sk.read, content)) == ["crs-assumed"] * degrees
    assert_array_equal(sk.read(content, crs=crs).points, [[5, 52]])
    assert sk.krige(content, f"{east},{north}\n5,52\n".encode(), model=MODEL, crs=crs).mean == pytest.approx(
        [3]
    )


@pytest.mark.parametrize("name", ["est", "N", "Länge"])
def test_such_a_name_alone_is_a_variable(name):
    assert_array_equal(sk.read(f"x,y,{name}\n1,2,3\n".encode()).values, [3])


def test_a_block_models_z_is_an_axis_and_a_collars_is_not():
    assert sk.read(b"XWORLD,YWORLD,ZWORLD,au\n1,2,3,4\n").points.shape == (1, 3)
    assert sk.read(b"XCOLLAR,YCOLLAR,ZCOLLAR,thickness\n1,2,3,4\n").points.shape == (1, 2)


def test_a_running_number_is_not_taken_for_the_variable(survey, rng):
    soundings = survey.rename(columns={"v": "z"})
    for numbers in (np.arange(1, 25), rng.permutation(26)[:24] + 100):
        assert_array_equal(sk.read(as_csv(soundings.assign(Pt=numbers))).values, survey.v)
    with pytest.raises(sk.InputError, match="'z' and 'Line' could be the variable"):
        sk.read(as_csv(soundings.assign(Line=np.repeat([10, 20, 30], 8))))
    assert sk.read(as_csv(soundings.assign(zinc=rng.integers(500, size=24)))).points.shape == (24, 3)


@pytest.mark.parametrize(
    ("theirs", "own", "differ"),
    [
        ("h (m)", "h (ft)", True),
        ("h [°C]", "h [K]", True),
        ("h (ppm)", "h (%)", True),
        ("h (deg)", "h (%)", True),
        ("h (m)", "h (metres)", False),
    ],
)
def test_a_covariate_in_another_unit_at_the_targets(survey, theirs, own, differ):
    arguments = as_csv(survey.assign(**{theirs: survey.x})), f"x,y,{own}\n300,400,300\n".encode()
    if differ:
        with pytest.raises(sk.InputError, match="in another unit"):
            sk.krige(*arguments, covariates=["h"], model=MODEL)
    else:
        assert not told(sk.krige, *arguments, covariates=["h"], model=MODEL)


def test_a_frame_of_targets_in_another_unit(survey):
    field = sk.condition(MODEL, survey[["x", "y"]].add_suffix("_m"), survey.v)
    with pytest.raises(sk.InputError, match="'x_km' is in another unit"):
        field.predict(pd.DataFrame({"x_km": [0.3], "y_km": [0.4]}))


def test_a_raster_that_overrides_a_column_is_told(survey):
    heights = sk.krige(survey, cell=100, bbox=[0, 0, 1000, 1000], model=MODEL, variance=False)
    sk.write(heights, raster := io.BytesIO(), "geotiff")
    covariates = {"elev": raster.getvalue()}
    sampled = sk.read(survey, covariates=covariates).covariates["elev"]
    assert not told_of_file(survey.assign(Elev=sampled), covariates=covariates)
    stations = survey.assign(Elev=sampled + 2)
    assert not told_of_file(stations, value="Elev", covariates=covariates)  # then the column is used
    assert "'Elev', which differs by 2 " in told_of_file(stations, covariates=covariates)["column-overridden"]
    with pytest.warns(sk.SparsekrigWarning):
        assert_allclose(sk.read(stations, covariates=covariates).covariates["elev"], sampled)


def test_targets_in_two_zones(survey):
    survey[["x", "y"]] += 3e5
    targets = b"x,y,zone\n300100,300100,33\n700000,300100,32\n"
    assert "mixed-crs" in told(sk.krige, survey, targets, model=MODEL)


def test_degrees_that_lack_their_minutes_or_their_sign():
    content = b"lat_deg,lat_min,lon_deg,lon_min,v\n52,7.5,5,30,1\n"
    assert "'lat_min' and 'lon_min'" in told(sk.read, content, crs="EPSG:4326")["minutes-unused"]
    with pytest.warns(sk.SparsekrigWarning, match="made negative"):
        assert_array_equal(sk.read(b"Lon_W,Lat_S,v\n70,33,1\n", crs="EPSG:4326").points, [[-70, -33]])


def test_a_frames_plain_names_are_matched_before_others(survey):
    field = sk.condition(MODEL, survey[["x", "y"]].set_axis(["Este", "Norte"], axis=1), survey.v)
    assert_allclose(field.predict(survey.assign(est=1.0, N=2.0)).mean, survey.v)
