"""Results as tables: CSV, TSV, Parquet, Arrow and GeoJSON."""

import json
import re
from typing import IO, Any

import numpy as np
import pyarrow as pa

from sparsekrig.errors import UnsupportedError
from sparsekrig.io.arrays import is_text, to_arrow
from sparsekrig.io.names import distinct
from sparsekrig.io.rasters import reproject
from sparsekrig.io.times import SECONDS
from sparsekrig.kriging.results import Map
from sparsekrig.plots.layout import axis_names, time_axes
from sparsekrig.schema import Floats, Result

_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r])"
_NUMBER = r"^[-+]?\d+(\.\d*)?([eE][-+]?\d+)?$"
_FEATURES_AT_ONCE = 20_000


def _time_stamps(values: Floats, unit: str) -> pa.ChunkedArray:
    """Return times since 1970 as dates, or as finely as they need."""
    milliseconds = np.rint(values * SECONDS[unit] * 1000)
    known = milliseconds[~np.isnan(milliseconds)]
    if (np.abs(known) > 2e14).any():  # beyond the years that can be written
        return to_arrow(values)
    stamps = to_arrow(milliseconds).cast(pa.int64()).cast(pa.timestamp("ms"))
    if not (known % 86_400_000).any():
        return stamps.cast(pa.date32())
    return stamps.cast(pa.timestamp("ms" if (known % 1000).any() else "s", "UTC"))


def to_table(result: Result) -> pa.Table:
    """Return a result as an Arrow table: coordinates, results, then the other columns of a target file.

    `.to_pandas()` makes it a data frame. Its metadata hold the crs, the warnings and the report as JSON.
    """
    columns = result.columns()
    if not columns:
        raise UnsupportedError("This result holds no table.", remedy="Ask for json.")
    names, arrays = list(columns), [to_arrow(np.asarray(column)) for column in columns.values()]
    about = result.model_dump(mode="json", include={"warnings", "report", "grid", "seed"})
    if isinstance(result, Map):
        units = time_axes(result)
        axes = [
            _time_stamps(values, units[axis]) if axis in units else to_arrow(values)
            for axis, values in enumerate(result.coordinates.T)
        ]
        names = distinct(axis_names(result), names) + names
        names += distinct(result.carried, names)
        arrays = axes + arrays + list(result.carried.values())
        about["crs"] = result.crs
    return pa.Table.from_arrays(arrays, names=names, metadata={"sparsekrig": json.dumps(about)})


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return nested and binary cells, which CSV cannot hold, as text."""
    cells = (cell if cell is None else json.dumps(cell, default=_json_text) for cell in column.to_pylist())
    return pa.chunked_array([pa.array(cells, pa.string())])


def _json_text(cell: Any) -> Any:
    return (
        cell.hex()
        if isinstance(cell, bytes)
        else cell.isoformat()
        if hasattr(cell, "isoformat")
        else str(cell)
    )


def _inert(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    import pyarrow.compute as pc

    kind = column.type
    if not (is_text(column) or pa.types.is_primitive(kind) or pa.types.is_decimal(kind)):
        column = _as_text(column)
    if not is_text(column):
        return column
    risky = pc.and_not(pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _NUMBER))
    return pc.if_else(risky, pc.utf8_replace_slice(column, 0, 0, "'"), column)


def _heading(name: str, delimiter: str) -> str:
    name = "'" + name if re.match(_FORMULA, name) else name
    return '"' + name.replace('"', '""') + '"' if re.search(f'[{delimiter};"\r\n]', name) else name


def write_csv(result: Result, stream: IO[bytes], delimiter: str = ",") -> None:
    from pyarrow import csv

    table = to_table(result)
    stream.write(delimiter.join(_heading(name, delimiter) for name in table.column_names).encode() + b"\n")
    table = pa.Table.from_arrays([_inert(column) for column in table.columns], names=table.column_names)
    # Written in pieces from here, so that a closed pipe or a full disk raises what it does in Python.
    for batch in table.to_batches(max(2_000_000 // table.num_columns, 1)):
        sink = pa.BufferOutputStream()
        csv.write_csv(batch, sink, csv.WriteOptions(include_header=False, delimiter=delimiter))
        stream.write(sink.getvalue())


def write_tsv(result: Result, stream: IO[bytes]) -> None:
    write_csv(result, stream, "\t")


def write_parquet(result: Result, stream: IO[bytes]) -> None:
    from pyarrow import parquet

    table = to_table(result)
    texts = [name for name in table.column_names if is_text(table[name])]
    parquet.write_table(table, stream, use_dictionary=texts)


def write_arrow(result: Result, stream: IO[bytes]) -> None:
    table = to_table(result)
    with pa.ipc.new_file(stream, table.schema) as writer:
        writer.write_table(table)


def write_geojson(result: Map, stream: IO[bytes]) -> None:
    """Write a feature for each target. With a crs, geometries are in WGS 84, as RFC 7946 demands."""
    from pydantic_core import to_json

    table, points = to_table(result), result.coordinates
    if points.shape[1] < 2:
        raise UnsupportedError("GeoJSON needs two coordinates.", remedy="Ask for csv.")
    positions = reproject(points, result.crs, "EPSG:4326")
    if np.array_equal(positions, points[:, :2], equal_nan=True):
        table = table.select(range(2, table.num_columns))
    about = json.loads(table.schema.metadata[b"sparsekrig"])
    head = {"type": "FeatureCollection", "warnings": about["warnings"], "report": about["report"]}
    stream.write(to_json(head)[:-1] + b',"features":[')
    for start in range(0, len(points), _FEATURES_AT_ONCE):
        part = slice(start, start + _FEATURES_AT_ONCE)
        shapes = [
            {"type": "Point", "coordinates": xy} if xy[0] == xy[0] and xy[1] == xy[1] else None
            for xy in positions[part].tolist()
        ]
        features = [
            {"type": "Feature", "geometry": shape, "properties": record}
            for shape, record in zip(shapes, table[part].to_pylist(), strict=True)
        ]
        text = to_json(features, inf_nan_mode="null", bytes_mode="hex", fallback=_json_text)
        stream.write((b"," if start else b"") + text[1:-1])
    stream.write(b"]}\n")
