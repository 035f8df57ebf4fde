"""Every input format gives the same observations, and a hostile file is refused before it costs memory."""

import bz2
import datetime
import gzip
import io
import json
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import shapely
import xarray
from numpy.testing import assert_array_equal
from pyarrow import feather, parquet
from rasterio import Affine
from rasterio.io import MemoryFile

import sparsekrig as sk
from gis_files import files_of, netcdf, write_layer, zipped
from sparsekrig.errors import InputError, SparsekrigError, SparsekrigWarning, TooLargeError
from sparsekrig.io.limits import Limits, limited
from sparsekrig.io.read.any import read_table
from table_files import COLUMNS, POINTS, ROWS, VALUES, old_workbook, record, workbook, written


def arrow_stream(table, stream):
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table)


def geojson(points=POINTS, **members):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": point},
            "properties": {"zinc": value},
        }
        for point, value in zip(points, COLUMNS["zinc"], strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **members}).encode()


def geoparquet():
    shapes = [struct.pack("<BIdd", 1, 1, *point) for point in POINTS]
    geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB", "crs": None}}}
    table = pa.table({"zinc": COLUMNS["zinc"], "geometry": shapes}, metadata={"geo": json.dumps(geo)})
    return written(parquet.write_table, table)


def geotiff(size, **options):
    with MemoryFile() as file:
        profile = {"count": 1, "dtype": "uint8", "transform": Affine(1, 0, 0, 0, -1, 9)}
        file.open(driver="GTiff", width=size, height=size, **profile, **options).close()
        return file.read()


SOURCES = {
    "old excel": lambda: old_workbook(ROWS),
    "excel": lambda: workbook(notes=[["Read me"]], data=[["Survey 2024"], [], *ROWS]),
    "parquet": lambda: written(parquet.write_table, pa.table(COLUMNS)),
    "geoparquet": geoparquet,
    "feather": lambda: written(feather.write_feather, pa.table(COLUMNS)),
    "arrow stream": lambda: written(arrow_stream, pa.table(COLUMNS)),
    "geojson": geojson,
    "records": lambda: json.dumps(pa.table(COLUMNS).to_pylist()).encode(),
    "arrow table": lambda: pa.table(COLUMNS),
    "data frame": lambda: pd.DataFrame(COLUMNS),
    "indexed data frame": lambda: pd.DataFrame(COLUMNS).convert_dtypes().set_index(["x", "y"]),
    "untidy data frame": lambda: pd.DataFrame(COLUMNS | {"zinc": ["1,25", "n/a", 3]}),
    "dict": lambda: COLUMNS,
    "stream": lambda: io.StringIO(pd.DataFrame(COLUMNS).to_csv()),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_format_gives_the_same_observations(name):
    sample = sk.read(SOURCES[name]())
    assert_array_equal(sample.points, POINTS)
    assert_array_equal(sample.values, VALUES)
    assert sample.crs is None


def test_time_stamps_of_workbooks_and_frames():
    noon = datetime.datetime(1970, 1, 3, 12)
    zoned = pd.DataFrame({"t": [pd.Timestamp("1970-01-03 13:00", tz="Europe/Paris")], "v": [1]})
    for source in (workbook(data=[["t", "v"], [noon, 1]]), pa.table({"t": [noon], "v": [1]}), zoned):
        assert sk.read(source).points.tolist() == [[2.5]]


def test_a_workbooks_true_numbers_owe_nothing_to_the_marks_in_its_text():
    mixed = workbook(data=[["x", "y", "v"], [1.125, 2, "1,5"], [2.375, 3, 2.345], [3, 4, "1,234"]])
    for sample in (sk.read(mixed), sk.read(mixed, decimal=",")):
        assert (sample.points[:, 0].tolist(), sample.values.tolist()) == (
            [1.125, 2.375, 3],
            [1.5, 2.345, 1.234],
        )
    with pytest.raises(InputError, match=r"may be 1234 or 1\.234"):
        sk.read(workbook(data=[["x", "y", "v"], [1.5, 2, "1,234"], [2, 3, 2.5]]))


def test_the_choice_among_sheets_is_told_and_can_be_made():
    content = workbook(first=ROWS, second=[["x", "y", "v"], [1, 2, 3]])
    with pytest.warns(SparsekrigWarning, match="'first' was read, but 'second'"):
        assert len(sk.read(content).values) == 3
    assert sk.read(content, sheet="Second").values.tolist() == [3]
    with pytest.raises(InputError, match="'first' or 'second'"):
        sk.read(content, sheet="third")


def test_geojson_is_in_degrees_unless_it_states_or_shows_otherwise():
    with pytest.warns(SparsekrigWarning, match="ranges are in km"):
        assert sk.read(geojson([[5, 50], [6, 51], [7, 52]])).crs == "EPSG:4326"
    stated = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::28992"}}
    assert sk.read(geojson(crs=stated)).crs == "EPSG:28992"
    with pytest.raises(InputError, match="link"):
        sk.read(geojson(crs={"type": "link", "properties": {"href": "crs.wkt"}}))


def far_cells():
    """A workbook of a few kB whose cells lie on a diagonal, and so make a dense sheet of 90,000."""
    book = openpyxl.Workbook()
    for at in range(1, 301):
        book.active.cell(at, at, 1)
    return written(book.save)


@pytest.mark.parametrize("place", ["XFD3000", "XFD1048576", "F9"])
def test_a_note_far_from_the_table_costs_nothing(place):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=ROWS)))
    book.active[place] = "checked"
    with limited(Limits(decoded_bytes=100_000)), pytest.warns(SparsekrigWarning, match="left out: 'checked'"):
        sample = sk.read(written(book.save))
    assert_array_equal(sample.points, POINTS)


def zip_of_zeros():
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(3_000_000))
    return stream.getvalue()


def repeated_text():
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.writestr("xl/sharedStrings.xml", f"<sst><si><t>{'a' * 30_000}</t></si></sst>")
        archive.writestr("xl/worksheets/sheet1.xml", "<sheetData>" + '<c t="s"><v>0</v></c>' * 100)
    return stream.getvalue()


SAME = shapely.points(np.ones((10_000, 2)))
BOMBS = {
    "gzip": lambda: gzip.compress(b"1,2,3\n" * 500_000),
    "zip": zip_of_zeros,
    "far cells": far_cells,
    "shared text": repeated_text,
    "old far cell": lambda: old_workbook(ROWS, record(0x203, "3Hd", 2000, 200, 0, 1)),
    "old stated size": lambda: old_workbook(ROWS, record(0x200, "IIHH2x", 0, 2000, 0, 200)),
    "old sheets": lambda: old_workbook(ROWS, record(0x203, "3Hd", 100, 100, 0, 1), sheets=3),
    "old shared text": lambda: old_workbook([["a" * 8000]] * 200),
    "parquet rows": lambda: written(parquet.write_table, pa.table({"x": np.zeros(400_000)})),
    "parquet text": lambda: written(parquet.write_table, pa.table({"x": ["a" * 10_000] * 300})),
    "arrow": lambda: written(feather.write_feather, pa.table({"x": ["a" * 3_000_000]}), compression="zstd"),
    "raster": lambda: geotiff(200_000, tiled=True, blockxsize=4096, blockysize=4096, sparse_ok=True),
    "bzip2": lambda: bz2.compress(b"1,2,3\n" * 200_000),
    "short rows": lambda: gzip.compress(b"1,2,3\n" * 50_000),
    "long row": lambda: gzip.compress(b"1,2,3\n" * 400 + b"12," * 50_000),
    "zipped table": lambda: zipped({"a.csv": b"1,2,3\n" * 500_000}),
    "wkt": lambda: gzip.compress(b"WKT,v\n" + b"POINT (1 2),3\n" * 5000),
    "text grid": lambda: gzip.compress(b"DSAA 300 300 0 1 0 1 0 1" + b" 1" * 90_000),
    "netcdf": lambda: netcdf(
        xarray.DataArray(np.zeros((300, 300)), {"y": range(300), "x": range(300)}, name="v"),
        encoding={"v": {"zlib": True}},
    ),
    "shapefile": lambda: zipped(files_of(lambda folder: write_layer(folder / "a.shp", SAME, columns={}))),
    "geopackage": lambda: gzip.compress(
        files_of(lambda folder: write_layer(folder / "a.gpkg", SAME, columns={}, SPATIAL_INDEX="NO"))[
            "a.gpkg"
        ]
    ),
    "json": lambda: json.dumps([{str(key): 1} for key in range(2000)]).encode(),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_small_file_that_decodes_to_much_is_refused(name):
    content = BOMBS[name]()
    assert len(content) < 100_000
    with limited(Limits(decoded_bytes=1_000_000)), pytest.raises(TooLargeError, match="limit is 1 MB"):
        read_table(content)


def test_rows_that_can_be_read_but_not_checked_are_refused():
    content = gzip.compress(b"x,y,v\n" + b"1,2,3\n" * 10_000)
    with sk.memory_limit("1MB"), pytest.raises(TooLargeError, match="Checking 10,000 rows"):
        sk.read(content)


def test_a_raster_cannot_name_another_file(tmp_path):
    (secret := tmp_path / "secret.tif").write_bytes(geotiff(2))
    virtual = (
        '<VRTDataset rasterXSize="2" rasterYSize="2"><VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        f"<SourceFilename>{secret}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    ).encode()
    assert read_table(secret).rows == 4
    for content in (virtual, b"II*\0" + virtual):
        with pytest.raises(InputError):
            read_table(content)


@pytest.mark.parametrize(
    "name", ["excel", "old excel", "parquet", "feather", "arrow stream", "geojson", "geotiff"]
)
def test_a_damaged_file_gives_a_clear_error_or_a_table(name, rng):
    content = geotiff(8) if name == "geotiff" else SOURCES[name]()
    with pytest.raises(InputError):
        read_table(
            content[: 1000 if name == "old excel" else len(content) // 2]
        )  # that one is mostly padding
    for _ in range(40):
        damaged = bytearray(content)
        damaged[rng.integers(6, len(content))] = rng.integers(256)
        try:
            table = read_table(bytes(damaged))
        except SparsekrigError:
            continue
        assert json.loads(json.dumps(table.describe()))["rows"] == table.rows
