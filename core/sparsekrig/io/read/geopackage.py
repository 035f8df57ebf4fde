"""The points, polygons and plain tables of a GeoPackage (OGC 12-128).

It is an SQLite database, and is opened here in memory. Only stored columns of stored tables are read, as a
view or a virtual table would run the file's own SQL.
"""

import sqlite3
from contextlib import closing
from itertools import count
from typing import Any

from sparsekrig.errors import InputError
from sparsekrig.io.arrays import from_cells
from sparsekrig.io.limits import decoding, require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.features import feature_table, short_crs
from sparsekrig.io.read.layers import choose_layer
from sparsekrig.io.read.packed import File
from sparsekrig.io.read.wkb import read_wkb
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.schema import Notice

_BYTES_PER_CELL = 50  # as a Python object in a row and in a column
_ENVELOPE_BYTES = (0, 32, 48, 48, 64)
_KINDS = {"POINT": "points", "POLYGON": "polygons", "LINESTRING": "lines"}


def _identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _open(content: bytes) -> sqlite3.Connection:
    database = sqlite3.connect(":memory:")
    database.deserialize(content[:18] + b"\1\1" + content[20:])  # in memory there is no write-ahead log
    database.text_factory = lambda text: text.decode(errors="replace")
    database.execute("PRAGMA trusted_schema = OFF")
    steps = count()  # pages that are linked in a circle would be read for ever
    database.set_progress_handler(lambda: next(steps) > len(content) // 50, 1000)
    return database


def _columns(database: sqlite3.Connection, table: str) -> dict[str, list[Any]] | None:
    """Return the columns of a stored table, or None if there is none of that name."""
    stored = (
        "SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = ? COLLATE NOCASE "
        "AND sql LIKE 'CREATE TABLE%'"
    )
    if not database.execute(stored, [table]).fetchone():
        return None
    source = _identifier(table)
    names = [row[1] for row in database.execute(f"PRAGMA table_info({source})")]  # without computed ones
    sizes = ", ".join(f"total(length(CAST({_identifier(name)} AS BLOB)))" for name in names)
    (rows,) = database.execute(f"SELECT count(*) FROM {source}").fetchone()
    require_room(size := _BYTES_PER_CELL * rows * len(names), len(names))
    require_room(size + sum(database.execute(f"SELECT {sizes} FROM {source}").fetchone()))
    records = database.execute(f"SELECT {', '.join(map(_identifier, names))} FROM {source}").fetchall()
    return {name: [record[at] for record in records] for at, name in enumerate(names)}


def _records(database: sqlite3.Connection, table: str, key: str) -> dict[Any, dict[str, Any]]:
    columns = _columns(database, table) or {}
    records = (dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True))
    return {record[key]: record for record in records}


def _crs(system: dict[str, Any]) -> str | None:
    if str(system["organization"]).upper() == "EPSG":
        return f"EPSG:{system['organization_coordsys_id']}"
    texts = [system.get(name) or "undefined" for name in ("definition_12_063", "definition")]
    if system["srs_id"] in (-1, 0) or system["srs_name"].lower().startswith("undefined"):
        return None
    return next((short_crs(text) for text in texts if text != "undefined"), None)


def read_geopackage(file: File, options: ReadOptions) -> Table:
    with decoding("a GeoPackage"), closing(_open(file.content)) as database:
        contents = _records(database, "gpkg_contents", "table_name")
        spatial = _records(database, "gpkg_geometry_columns", "table_name")
        layers = {
            name: _KINDS.get(
                spatial.get(name, {}).get("geometry_type_name", "").upper().removeprefix("MULTI"), "other"
            )
            for name, entry in contents.items()
            if entry["data_type"] in ("features", "attributes") and name != "layer_styles"
        }
        if not layers:
            raise InputError(
                "The file is an SQLite database, but no GeoPackage of points, polygons or tables.",
                remedy="Export a table as CSV, and a raster as GeoTIFF.",
            )
        choice = choose_layer(layers, options.layer)
        if (cells := _columns(database, choice.name)) is None:
            raise InputError(
                f"The layer {quoted(choice.name)} is a view, which is not run.",
                remedy="Export it as a layer.",
            )
        detected = {"format": "geopackage"} | ({"id_column": "fid"} if "fid" in cells else {})
        about = spatial.get(choice.name)
        blobs = cells.pop(about["column_name"]) if about else []
        columns = {name: from_cells(cells.pop(name)) for name in list(cells)}
        if about:
            shapes = read_wkb([blob and blob[8 + _ENVELOPE_BYTES[blob[3] >> 1 & 7] :] for blob in blobs])
            crs = _crs(_records(database, "gpkg_spatial_ref_sys", "srs_id")[about["srs_id"]])
            table = feature_table(list(columns.items()), shapes, crs, detected, options)
        else:
            table = Table(list(columns), list(columns.values()), detected, options)
    if file.companion("-wal", appended=True):
        message = "The GeoPackage is open in another program, whose latest changes are not in the file yet."
        table.notices.append(Notice(code="file-irregular", message=message))
    return choice.noted_in(table)
