"""Between NumPy and Arrow by their buffers. pyarrow's own converters import pandas, which takes 0.3 s."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sparsekrig.schema import Floats


def to_arrow(values: NDArray[Any]) -> pa.ChunkedArray:
    """Return a column in which NaN has become null."""
    if values.dtype.kind not in "fiu":
        return pa.chunked_array([pa.array(values, pa.string() if values.dtype == object else None)])
    values = np.ascontiguousarray(values)
    missing = np.isnan(values)
    validity = pa.py_buffer(np.packbits(~missing, bitorder="little")) if missing.any() else None
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.chunked_array([pa.Array.from_buffers(kind, len(values), [validity, pa.py_buffer(values)])])


def from_texts(cells: Sequence[str]) -> pa.Array:
    """Return a text column in which empty cells have become null."""
    encoded = list(map(str.encode, cells))
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = np.packbits(np.diff(ends) > 0, bitorder="little"), ends, b"".join(encoded)
    return pa.Array.from_buffers(pa.string(), len(cells), [pa.py_buffer(part) for part in buffers])


def as_text(cell: Any) -> str:
    text = cell if isinstance(cell, str) else json.dumps(cell, ensure_ascii=False, default=bytes.hex)
    return text.encode(errors="replace").decode()  # JSON can spell half a surrogate pair


def from_cells(cells: list[Any]) -> pa.ChunkedArray:
    """Return Python's values as a column of numbers or of truth values if all are that, or else of text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {int, float} or kinds == {bool}:
        try:
            return pa.chunked_array([pa.array(cells)])
        except (pa.ArrowInvalid, OverflowError):
            pass
    return pa.chunked_array(
        [pa.array([None if cell is None else as_text(cell) for cell in cells], pa.string())]
    )


def to_floats(column: pa.ChunkedArray) -> Floats:
    """Return a column of numbers as an array in which null has become NaN."""
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    values, start = np.empty(len(column)), 0
    for chunk in column.chunks:
        if count := len(chunk):
            validity, data = chunk.buffers()
            part = values[start : start + count]
            part[:] = np.frombuffer(data, np.float64, count, 8 * chunk.offset)
            if chunk.null_count:
                valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")
                part[valid[chunk.offset : chunk.offset + count] == 0] = np.nan
            start += count
    return values


def is_text(column: pa.ChunkedArray) -> bool:
    return column.type in (pa.string(), pa.large_string())


def nulled(column: pa.ChunkedArray, where: pa.ChunkedArray) -> pa.ChunkedArray:
    import pyarrow.compute as pc

    return pc.if_else(where, pa.nulls(len(column), column.type), column)


def decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a column without extension, dictionary or views, which most of Arrow's functions refuse."""
    if isinstance(column.type, pa.BaseExtensionType):
        column = pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type)
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.cast(pa.large_string()) if column.type == pa.string_view() else column
