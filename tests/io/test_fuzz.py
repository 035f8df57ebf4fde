"""Whatever is done to a file, reading it gives a table or a named error.

FUZZ_ROUNDS and FUZZ_SEED make a longer or another run.
"""

import gzip
import json
import os
import re
import warnings
import zlib
from contextlib import suppress

import numpy as np
import pytest
import shapely

import sparsekrig as sk
from gis_files import (
    FIELD,
    POINTS,
    files_of,
    grid_dataset,
    netcdf,
    write_grid,
    write_layer,
    write_site,
    zipped,
)
from sparsekrig.errors import SparsekrigError
from sparsekrig.geometry.polygon_nodes import discretise
from sparsekrig.geometry.polygons import to_shapes
from sparsekrig.io.read.any import read_table
from table_files import ROWS, old_workbook, unzipped, workbook

ROUNDS, SEED = int(os.environ.get("FUZZ_ROUNDS", 30)), int(os.environ.get("FUZZ_SEED", 0))
NUMBERS = "943.1 497.9 17.29\n511.3 493.6 25.44\n976.2 500.2 18.66\n"
WORDS = [
    *(b"", b" ", b"\n", b"\r", b",", b";", b'"', b"#", b"/", b"(", b"\0", b"\xff", "é²٣".encode()),
    *(b"0", b"-1", b"1e999", b"1e-320", b"nan", b"9" * 30, b"9" * 5000, b"2024-02-30", b"x", b"z", b"XFD"),
    *(b"null", b"true", b"[]", b"{}", b"[[1]]", b'"a"', b"EMPTY", b"POINT", b"\xff\xff\xff\x7f"),
]


def features(shape):
    feature = {"type": "Feature", "id": 1, "geometry": shape.__geo_interface__, "properties": {"v": 1.5}}
    crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
    return json.dumps({"type": "FeatureCollection", "crs": crs, "features": [feature] * 2})


def shapefile(shapes):
    return files_of(lambda folder: write_layer(folder / "a.shp", shapes))


# The members of an archive are changed inside it, where its checksums do not stop the change.
SAMPLES = {
    "csv": lambda: (
        "Survey\nid;lon;lat;date;v\n;°;°;;ppm\na;5°30'W;50,5;31.01.2024;1,5\n"
        '"b";6;51;1.2.2024;2\nTotal;;;;3\n'
    ),
    "no header": lambda: NUMBERS,
    "survey": lambda: f"/ X Y MAG\n/= = =\nLine 10\n{NUMBERS}Tie 2\n{NUMBERS}",
    "joined": lambda: f"# x y v\n{NUMBERS}" * 2,
    "gslib": lambda: f"Title\n3\nX\nY\n137 Cs\n{NUMBERS}",
    "gslib grid": lambda: "Title\n1 2 2 1 0.5 0.5 0.5 1 1 1 1\nv\n1\n2\n3\n4\n",
    "esri": lambda: f"ncols 3\nnrows 3\nxllcorner 0\nyllcenter 0\ncellsize 2\nNODATA_value -9\n{NUMBERS}",
    "surfer": lambda: f"DSAA\n3 3\n0 1\n0 1\n17 977\n{NUMBERS}",
    "wkt points": lambda: "WKT,v\nSRID=4326;POINT Z (1 2 3),1\nMULTIPOINT ((2 3)),2\n",
    "wkt polygons": lambda: f'WKT;v\n"{FIELD.wkt}";1\n',
    "wkb": lambda: f"geom,v\n{shapely.MultiPolygon([FIELD]).wkb_hex},1\n",
    "geojson points": lambda: features(shapely.Point(1, 2, 3)),
    "geojson polygons": lambda: features(FIELD),
    "json columns": lambda: json.dumps({"x": [1, 2], "y": [3, 4], "v": [5, "6"]}),
    "gzip": lambda: gzip.compress(NUMBERS.encode(), mtime=0),
    "zip": lambda: zipped({"a.csv": NUMBERS, "b.csv": NUMBERS}),
    "xls": lambda: old_workbook(ROWS),
    "xlsx": lambda: {
        name: text
        for name, text in unzipped(workbook(data=ROWS)).items()
        if "theme" not in name and "docProps" not in name
    },
    "shapefile": lambda: shapefile(shapely.points(POINTS)),
    "shapefile polygons": lambda: shapefile([FIELD] * 3),
    "geopackage": lambda: files_of(write_site)["site.gpkg"],
    "surfer 7": lambda: files_of(lambda folder: write_grid(folder / "a.grd", "GS7BG"))["a.grd"],
    "netcdf 3": lambda: netcdf(grid_dataset().drop_vars("utm"), "scipy"),
}


def changed(content, rng):
    for _ in range(rng.integers(1, 4)):
        tokens = [match.span() for match in re.finditer(rb"[\w.+-]+|\[[^\[\]]*\]|[^\0]", content)] or [(0, 0)]
        (start, end), (other, beyond) = (tokens[at] for at in rng.integers(len(tokens), size=2))
        word = [WORDS[rng.integers(len(WORDS))], rng.bytes(1), content[other:beyond]][rng.integers(3)]
        overwritten = content[:start] + word + content[start + len(word) :]
        ways = [content[:start] + word + content[at:] for at in (start, end)] + [
            content[:start] + content[other:]
        ]
        content = (
            overwritten
            if b"\0\0" in content and rng.random() < 0.9
            else ways[rng.choice(3, p=[0.3, 0.6, 0.1])]
        )
    return content


def use(content):
    table = read_table(content)
    assert json.loads(json.dumps(table.describe(), allow_nan=False))["rows"] == table.rows
    if table.polygons:
        shapes = to_shapes(table.polygons)
        bounds = shapely.bounds(shapes)
        assert (discretise(shapes, (bounds[:, 2:] - bounds[:, :2]) / 3)[2] > 0).all()
    else:
        assert len(sk.read(content).values) == table.rows


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_a_changed_file_gives_a_table_or_a_named_error(name):
    rng, sample = np.random.default_rng([SEED, zlib.crc32(name.encode())]), SAMPLES[name]()
    sample = sample.encode() if isinstance(sample, str) else sample
    with warnings.catch_warnings(), sk.memory_limit("200MB"):
        warnings.simplefilter("ignore", sk.SparsekrigWarning)
        use(zipped(sample) if isinstance(sample, dict) else sample)
        for _ in range(ROUNDS):
            if isinstance(sample, dict):
                member = rng.choice(list(sample))
                content = zipped(sample | {member: changed(sample[member], rng)})
            else:
                content = changed(sample, rng)
            with suppress(SparsekrigError):
                use(content)
