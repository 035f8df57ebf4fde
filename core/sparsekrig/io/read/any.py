"""Reading any supported file as a table. The content tells the format, as an upload has no name."""

import gzip
import io
import os
import re
from pathlib import Path
from typing import Any

from sparsekrig.errors import InputError
from sparsekrig.io.limits import decoding, require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.arrow import from_memory, read_ipc, read_parquet
from sparsekrig.io.read.excel import read_workbook
from sparsekrig.io.read.geojson import read_json
from sparsekrig.io.read.geotiff import read_geotiff
from sparsekrig.io.read.text import as_utf8, read_text
from sparsekrig.io.table import Table

_READERS = {
    (b"PAR1",): read_parquet,
    (b"ARROW1", b"\xff\xff\xff\xff"): read_ipc,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): read_geotiff,
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): read_workbook,
}
_OTHER_FORMATS = {
    rb"\x89HDF|CDF[\x01\x02\x05]": "NetCDF or HDF",
    rb"\x00\x00\x27\x0a": "a shapefile",
    rb"SQLite format 3": "a GeoPackage or another SQLite database",
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "packed otherwise than by gzip",
    rb"DSAA\s|DS[BR]B": "a Surfer grid",
    rb"%PDF": "a PDF",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html|table|kml|vrtdataset|gdal_)": "XML or HTML",
    rb"\s*ncols\s+\d+\s+nrows": "an ESRI ASCII grid",
}


def read_table(source: Any, options: ReadOptions | None = None) -> Table:
    """Read a path, a file's bytes, a binary stream, or a table in memory."""
    options = options or ReadOptions()
    if isinstance(source, str | os.PathLike):
        source = _load(Path(source))
    elif isinstance(source, bytearray | memoryview):
        source = bytes(source)
    elif isinstance(source, io.IOBase) or hasattr(source, "readinto"):
        source = source.read()
        source = source.encode() if isinstance(source, str) else source
    if not isinstance(source, bytes):
        return from_memory(source, options)
    content = _gunzip(source) if source.startswith(b"\x1f\x8b") else source
    if not re.search(rb"\S", content):
        raise InputError("The file is empty.", remedy="Check that the export or the upload finished.")
    for signatures, reader in _READERS.items():
        if content.startswith(signatures):
            return reader(content, options)
    for signature, name in _OTHER_FORMATS.items():
        if re.match(signature, content[:200], re.I):
            raise InputError(
                f"The file is {name}, which cannot be read.",
                remedy="Convert a table to CSV, features to GeoJSON, and a raster to GeoTIFF.",
            )
    text, encoding = as_utf8(content, options.encoding)
    if re.match(rb"[\s\x1e]*(\{|\[\s*[\[{\]])", text[:1000]) or b'"FeatureCollection"' in text[:1000]:
        return read_json(text, options)
    return read_text(text, encoding, options)


def _load(path: Path) -> bytes:
    try:
        require_room(path.stat().st_size)
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(
            f"The file cannot be read: {getattr(error, 'strerror', error)}.", remedy="Check its path."
        ) from None


def _gunzip(content: bytes) -> bytes:
    with decoding("a gzip file"), gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
        size = 0
        while block := stream.read(1 << 22):  # measured first, as the size that gzip states may be false
            require_room(size := size + len(block))
        return gzip.decompress(content)
