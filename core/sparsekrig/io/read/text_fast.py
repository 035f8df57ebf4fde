"""The fast way through delimited text: Arrow's reader, for rows that all have the same cells."""

import re
from collections.abc import Sequence

import pyarrow as pa

from sparsekrig.geometry.column_roles import role
from sparsekrig.io.arrays import is_text, nulled
from sparsekrig.io.read.find_table import Row

_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "null", "NULL", "#N/A"]


def _is_measured(name: str, cells: Sequence[str], mark: str) -> bool:
    """Whether a column's first cells are plain numbers, and not labels whose spelling matters."""
    plain = re.compile(rf"-?(0|[1-9]\d{{0,14}})([{mark}]\d+([eE][-+]?\d+)?)?", re.A)
    written = {cell.strip() for cell in cells if cell not in _MISSING}
    if role(name) == "id" or not all(map(plain.fullmatch, written)):
        return False
    if len({float(cell.replace(mark, ".")) for cell in written}) < len(written):
        return role(name) is not None  # 1.1 and 1.10 may be two labels, but not two coordinates
    return role(name) is not None or any(mark in cell for cell in written)


def _holds(array: pa.ChunkedArray, characters: bytes) -> bool:
    texts = (chunk.buffers()[2].to_pybytes() for chunk in array.chunks if chunk.buffers()[2])
    return any(character in text for text in texts for character in characters)


def _tidied(array: pa.ChunkedArray, has_spaces: bool) -> pa.ChunkedArray:
    import pyarrow.compute as pc

    array = pc.ascii_trim_whitespace(array) if has_spaces and _holds(array, b" ") else array
    lengths = pc.binary_length(array)
    return array if pc.min(lengths).as_py() else nulled(array, pc.invert(lengths.cast(pa.bool_())))


def read_regular(
    content: bytes, start: int, names: list[str], head: list[Row], delimiter: str, mark: str | None
) -> list[pa.ChunkedArray] | None:
    """Return the columns of the rows from byte `start` on, or None if they need the slow reader's care.

    Columns that are plain numbers in `head`, with the decimal `mark` if that is certain, come as float64.
    """
    from pyarrow import csv

    has_quotes, has_spaces = content.find(b'"', start) >= 0, content.find(b" ", start) >= 0
    keys = [str(index) for index in range(len(names))]
    texts = dict.fromkeys(keys, pa.string())
    columns = zip(
        keys, names, zip(*(row for row in head if len(row) == len(names)), strict=True), strict=False
    )
    numbers = {key: pa.float64() for key, name, cells in columns if mark and _is_measured(name, cells, mark)}
    for types in [texts | numbers] + [texts] * bool(numbers):
        try:
            arrays = csv.read_csv(
                pa.BufferReader(pa.py_buffer(content).slice(start)),
                csv.ReadOptions(column_names=keys),
                csv.ParseOptions(delimiter=delimiter),
                csv.ConvertOptions(
                    check_utf8=False, column_types=types, null_values=_MISSING, decimal_point=mark or "."
                ),
            ).columns
        except pa.ArrowInvalid:
            continue
        # A row of NA is a row, but as nulls it would look like an empty one.
        if types is texts or not all(arrays[int(key)].null_count for key in numbers) or not numbers:
            break
    else:
        return None
    if not any(map(is_text, arrays)):
        return arrays
    import pyarrow.compute as pc  # a twentieth of a small job's time

    if has_quotes and any(_holds(array, b"\r\n") for array in filter(is_text, arrays)):
        return None
    arrays = [_tidied(array, has_spaces) if is_text(array) else array for array in arrays]
    # A space before a quote, or a comment that happens to have as many cells as a row.
    if (
        has_quotes
        and has_spaces
        and any(_holds(a, b'"') and pc.any(pc.starts_with(a, '"')).as_py() for a in filter(is_text, arrays))
    ):
        return None
    first, has_hashes = arrays[0], content.find(b"#", start) >= 0
    if has_hashes and is_text(first) and pc.any(pc.match_substring_regex(first, r"^#(\s|#|$)")).as_py():
        return None
    return arrays
