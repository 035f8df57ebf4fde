"""ESRI shapefiles of points or polygons."""

import struct
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.io.arrays import decoded, is_text
from sparsekrig.io.limits import decoding, require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.features import feature_table, short_crs
from sparsekrig.io.read.packed import File
from sparsekrig.io.read.wkb import BYTES_PER_WKB_BYTE, read_wkb
from sparsekrig.io.table import Table
from sparsekrig.schema import Notice


def projection_beside(file: File) -> str | None:
    """Return the crs in the .prj file that goes with a shapefile or a grid."""
    text = (file.companion(".prj") or b"").decode("utf-8-sig", "replace").strip()
    try:
        return short_crs(text) if text else None
    except InputError as error:
        raise InputError(
            f"The .prj file cannot be used. {error.detail}", remedy="Remove it, and state the crs."
        ) from None


def _require_whole(shapes: bytes, index: bytes, table: bytes) -> None:
    """Refuse parts that are too large, or that disagree, which GDAL would pass over."""
    starts, lengths = 2.0 * np.frombuffer(index, ">u4", offset=100).reshape(-1, 2).T
    rows, header, width = struct.unpack_from("<IHH", table, 4)
    if rows != len(starts):
        raise InputError(
            f"The shapefile has {len(starts):,} shapes, but its .dbf has {rows:,} rows.",
            remedy="Export it again, and keep its files together.",
        )
    if (starts + 8 + lengths).max(initial=0) > len(shapes) or header + rows * width > len(table):
        raise ValueError("Cut short")
    require_room(
        BYTES_PER_WKB_BYTE * lengths.sum() + 2 * len(table) + 8 * rows * (header // 32), header // 32
    )


def _encoding(table: bytes) -> str | None:
    """Return UTF-8 if the rows are in it: no other code page passes for it, and few writers say so."""
    rows = table[struct.unpack_from("<H", table, 8)[0] :]
    with suppress(UnicodeError):
        return None if rows.decode().isascii() else "UTF-8"
    return None


def read_shapefile(file: File, options: ReadOptions) -> Table:
    import pyogrio

    index, table = file.companion(".shx"), file.companion(".dbf")
    if not index or not table:
        raise InputError(
            f"The shapefile lacks its {'.dbf' if index else '.shx'} file.",
            remedy="Keep .shp, .shx, .dbf and .prj in one folder, or for an upload in one ZIP archive.",
        )
    parts = {"shp": file.content, "shx": index, "dbf": table, "cpg": file.companion(".cpg")}
    with (
        tempfile.TemporaryDirectory() as folder,
        decoding("a shapefile"),
        warnings.catch_warnings(record=True) as complaints,
    ):
        warnings.simplefilter("always", RuntimeWarning)
        _require_whole(file.content, index, table)
        # pyogrio cannot name a driver. GDAL gets a folder with these names alone, so that no other driver
        # sees the content, and nothing in the content names a file.
        for extension, content in parts.items():
            if content:
                Path(folder, f"layer.{extension}").write_bytes(content)
        about, rows = pyogrio.read_arrow(folder, encoding=options.encoding or _encoding(table))
        *columns, (_, geometries) = zip(rows.column_names, map(decoded, rows.columns), strict=True)
        for _, column in columns:
            column.validate(full=is_text(column))
        if not about["geometry_type"]:
            raise InputError("The shapefile holds no shapes.", remedy="Export points or polygons.")
    shapes = read_wkb(geometries.to_pylist())
    features = feature_table(columns, shapes, projection_beside(file), {"format": "shapefile"}, options)
    if doubts := [str(each.message) for each in complaints if each.category is RuntimeWarning]:
        message = f"Parts of the shapefile may be misread; GDAL reports: {doubts[0][:200]!r}."
        features.notices.append(Notice(code="file-irregular", message=message))
    return features
