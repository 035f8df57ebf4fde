"""Points and polygons from shapefiles, GeoPackages, GeoParquet and WKT; and polygons as masks."""

import bz2
import io
import json
import lzma
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from pyproj import Transformer

import sparsekrig as sk
from gis_files import CRS_CODE, FIELD, POINTS, ZINC, files_of, write_layer, write_site, zipped
from sparsekrig.errors import InputError, SparsekrigWarning
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.any import read_table
from sparsekrig.requests.datasets.sources import LocalSources
from sparsekrig.requests.prediction import PredictRequest

MODEL = {"type": "spherical", "sill": 2, "range": 60}
DATA = {"x": POINTS[:, 0], "y": POINTS[:, 1], "zinc": ZINC}
CSV = "x,y,zinc\n" + "".join(f"{x},{y},{value}\n" for (x, y), value in zip(POINTS, ZINC, strict=True))
GRID = {"cell": 20, "bbox": [500_000, 0, 500_060, 40], "model": MODEL, "crs": CRS_CODE}


def one_file(name, shapes, **options):
    files = files_of(lambda folder: write_layer(folder / name, shapes, **options))
    return files[name] if len(files) == 1 else zipped(files)


def geoparquet(column, encoding="WKB", zinc=ZINC):
    geo = {"primary_column": "g", "columns": {"g": {"encoding": encoding, "crs": CRS_CODE}}}
    table = pa.table({"zinc": zinc[: len(column)], "g": column}, metadata={"geo": json.dumps(geo)})
    parquet.write_table(table, stream := io.BytesIO())
    return stream.getvalue()


def text_column(cells, delimiter=";"):
    rows = zip(["geom", *cells], ["zinc", *map(str, ZINC)], strict=False)
    return "\n".join(map(delimiter.join, rows)).encode()


def stating_srid(shapes):
    return shapely.to_wkb(shapely.set_srid(shapes, 32632), hex=True, include_srid=True)


def attributes(shapes):
    return {"zinc": ZINC[: len(shapes)]}


WRITERS = {
    "shapefile": lambda shapes: one_file("a.shp", shapes, columns=attributes(shapes)),
    "geopackage": lambda shapes: one_file("a.gpkg", shapes, columns=attributes(shapes)),
    "geojson": lambda shapes: one_file("a.geojson", shapes, columns=attributes(shapes)),
    "geoparquet": lambda shapes: geoparquet(shapely.to_wkb(shapes, flavor="iso", byte_order=0)),
    "wkt": lambda shapes: text_column([f"SRID=32632;{shape.wkt}" for shape in shapes], "\t"),
    "hexadecimal": lambda shapes: text_column(stating_srid(shapes), ","),
}


@pytest.mark.parametrize("name", WRITERS)
def test_points_keep_their_place_and_crs(name):
    sample = sk.read(WRITERS[name](shapely.points(POINTS)))
    assert_array_equal(sample.points, POINTS)
    assert_array_equal(sample.values, ZINC)
    assert sample.crs == CRS_CODE


@pytest.mark.parametrize("name", [*WRITERS, "geoarrow"])
def test_a_points_height_is_kept_and_its_neglect_is_told(name):
    places = np.column_stack([POINTS, [-5, -7.5, 3]])
    if name == "geoarrow":
        content = geoparquet([dict(zip("xyz", place, strict=True)) for place in places], "point")
    else:
        content = WRITERS[name](shapely.points(places))
    with pytest.warns(SparsekrigWarning, match="'z'.*--coordinates x,y,z"):
        assert_array_equal(sk.read(content).values, ZINC)
    assert_array_equal(sk.read(content, coordinates=["x", "y", "z"]).points, places)


def test_attributes_named_like_coordinates_hide_nothing():
    shapes = shapely.points(np.column_stack([POINTS, [7, 8, 9]]))
    content = one_file("a.geojson", shapes, columns={"X": POINTS[:, 0], "Y": POINTS[:, 1], "z": ZINC})
    sample = sk.read(content, coordinates=["x", "y", "z (geometry)"])
    assert (sample.points[:, 2].tolist(), sample.values.tolist()) == ([7, 8, 9], ZINC.tolist())


@pytest.mark.parametrize("name", WRITERS)
def test_polygons_are_targets_and_masks(name):
    shapes = [shapely.MultiPolygon([FIELD - shapely.box(500_005, 25, 500_015, 35), shapely.box(0, 0, 1, 1)])]
    content = WRITERS[name](shapes)
    assert shapely.geometry.shape(read_table(content).polygons[0]).equals(shapes[0])
    whole, masked = sk.krige(DATA, **GRID), sk.krige(DATA, **GRID, mask=content)
    assert_allclose(masked.mean, np.where([1, 1, 0, 0, 1, 0], whole.mean, np.nan))
    average = sk.krige(DATA, WRITERS[name]([FIELD]), model=MODEL, crs=CRS_CODE)
    assert_allclose(average.mean, sk.condition(MODEL, POINTS, ZINC).predict(FIELD).mean)


def test_a_mask_may_be_inline_in_degrees_or_across_the_antimeridian():
    def kept(targets, data=DATA, crs=CRS_CODE):
        files = LocalSources()
        body = {"data": {"dataset": files.add(data)}, "crs": crs, "model": MODEL, "targets": targets}
        result = PredictRequest.model_validate(body).run(files)
        return np.isfinite(result.mean).tolist(), [notice.code for notice in result.warnings]

    assert kept({"coordinates": POINTS, "mask": FIELD.__geo_interface__}) == ([True, False, True], [])
    degrees = shapely.transform(
        FIELD, Transformer.from_crs(CRS_CODE, 4326, always_xy=True).transform, interleaved=False
    )
    assert kept({"coordinates": POINTS, "mask": [degrees.__geo_interface__]}) == (
        [True, False, True],
        ["crs-assumed"],
    )
    places = {"lon": [179.9, -179.9, -179.7], "lat": [0, 0, 0.1], "v": ZINC}
    across = {
        "coordinates": [[179.9, 0], [-179.9, 0], [-179.7, 0]],
        "mask": shapely.box(179, -1, 180.2, 1).__geo_interface__,
    }
    assert kept(across, places, "EPSG:4326")[0] == [True, True, False]
    with pytest.raises(InputError, match="Every target is masked"):
        sk.krige(DATA, POINTS, model=MODEL, mask=[shapely.box(0, 0, 1, 1)])
    with pytest.raises(InputError, match="neither polygons nor a raster"):
        sk.krige(DATA, POINTS, model=MODEL, mask=CSV.encode())


@pytest.mark.parametrize("packed", [False, True])
def test_among_layers_data_take_the_points_and_a_mask_the_polygons(packed):
    files = files_of(lambda folder: write_site(folder, *[("field.shp", "samples.shp")] * packed))
    content = zipped({f"site/{name}": files[name] for name in files}) if packed else files["site.gpkg"]
    with pytest.warns(SparsekrigWarning, match=r"samples.* was read, but the file also holds .*field"):
        assert_array_equal(sk.read(content).values, ZINC)
    result = sk.krige(content, POINTS, layer="Samples", mask=content, model=MODEL)
    assert_allclose(result.mean, [ZINC[0], np.nan, ZINC[2]])
    with pytest.raises(InputError, match=r"no single layer 'wells'.*field"):
        sk.read(content, layer="wells")


def test_a_shapefile_is_read_with_the_files_beside_it(tmp_path):
    names = np.array(["Łódź", "Köln", "007"], object)
    path = write_layer(
        tmp_path / "my.sites.shp", shapely.points(POINTS), columns={"site": names, "zinc": ZINC}
    )
    path.with_suffix(".cpg").unlink()
    table = read_table(path)
    assert (table.columns["site"].to_pylist(), table.crs) == (names.tolist(), CRS_CODE)
    with pytest.raises(InputError, match=r"lacks its \.shx.*ZIP"):
        sk.read(path.read_bytes())
    rows = path.with_suffix(".dbf").read_bytes()
    path.with_suffix(".dbf").write_bytes(rows[:4] + struct.pack("<I", 2) + rows[8:])
    with pytest.raises(InputError, match=r"3 shapes, but its \.dbf has 2 rows"):
        sk.read(path)


def test_a_geopackage_runs_no_sql_of_its_own(tmp_path):
    write_site(tmp_path)
    with closing(sqlite3.connect(path := tmp_path / "site.gpkg")) as database:
        database.executescript(
            "ALTER TABLE field ADD COLUMN computed AS (zeroblob(1000000000));"
            "ALTER TABLE samples RENAME TO stored; CREATE VIEW samples AS SELECT * FROM stored;"
        )
    assert list(read_table(path, ReadOptions(layer="field")).columns) == ["fid", "owner"]
    with pytest.raises(InputError, match="is a view"):
        sk.read(path)


def test_a_shapefile_cannot_name_another_file(tmp_path):
    (secret := tmp_path / "secret.csv").write_text(CSV)
    layer = f"<OGRVRTLayer name='secret'><SrcDataSource>{secret}</SrcDataSource></OGRVRTLayer>"
    virtual = f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>".encode()
    files = files_of(lambda folder: write_layer(folder / "a.shp", shapely.points(POINTS)))
    for name, content in (("a.shp", virtual), ("a.dbf", virtual), ("a.prj", f"+init={secret}:1".encode())):
        with pytest.raises(InputError):
            read_table(zipped(files | {name: content}))


@pytest.mark.parametrize(
    "pack",
    [
        bz2.compress,
        lzma.compress,
        lambda content: pa.compress(content, "zstd", asbytes=True),
        lambda content: zipped({"README.txt": "1,2\n" * 99, "a/b.csv": content, "__MACOSX/a/._b.csv": "x"}),
    ],
)
def test_a_packed_table_is_read(pack):
    assert_array_equal(sk.read(pack(CSV.encode())).points, POINTS)


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_wkt_needs_no_quotes_and_its_faults_are_named(delimiter):
    cells = [f"Point ({x} {y})" for x, y in POINTS]
    assert_array_equal(sk.read(text_column(cells, delimiter)).points, POINTS)
    for fault in ("POINT (1)", "GEOMETRYCOLLECTION (POINT (1 2))"):
        with pytest.raises(InputError, match="Row 3 of column 'geom'"):
            sk.read(text_column([*cells[:2], fault], delimiter))


def test_geometries_that_cannot_be_used_leave_the_other_columns_readable():
    content = b'WKT,A,B,v\n"LINESTRING (1 2, 3 4)",5,6,7\n"LINESTRING (1 2, 3 5)",6,6,8\n'
    assert sk.read(content, coordinates=["A", "B"]).points.tolist() == [[5, 6], [6, 6]]
    with pytest.raises(InputError, match="Lines serve as barriers"):
        sk.read(content)


def test_a_polygon_longer_than_the_head_of_a_file_is_read():
    circle = shapely.Point(0, 0).buffer(1, quad_segs=4000)
    (polygon,) = read_table(f'name,WKT\nround,"{circle.wkt}"\n'.encode()).polygons
    assert len(polygon["coordinates"][0]) == 16_001


def test_collections_nested_without_end_are_refused():
    with pytest.raises(InputError, match="a collection"):
        read_table(geoparquet([struct.pack("<BII", 1, 6, 1) * 100_000]))


def test_degrees_in_a_geometry_without_a_crs_are_not_a_plane_unannounced(rng):
    rows = "".join(f"POINT ({x} {y}),{x - y}\n" for x, y in rng.uniform([20, 68], [21, 69], (30, 2)))
    with pytest.warns(SparsekrigWarning, match="look like longitude and latitude"):
        sk.read(f"WKT,v\n{rows}".encode())
