"""Delimited text and GSLIB tables, in whatever encoding and dialect they were saved."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from sparsekrig.errors import InputError
from sparsekrig.geometry.column_roles import axis_of
from sparsekrig.io.limits import require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.features import WKT
from sparsekrig.io.read.find_table import (
    HEAD_ROWS,
    Row,
    TableLayout,
    decimal_mark,
    filled,
    find_layout,
    gather,
    is_datum,
    text_table,
)
from sparsekrig.io.read.text_cleanup import (
    by_pieces,
    with_single_blanks,
    without_repeated_header,
    without_survey_marks,
)
from sparsekrig.io.read.text_fast import read_regular
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table

_HEAD_BYTES = 1 << 19
_LONGEST_POLYGON = 1 << 25  # characters in one cell
_HEAD_CELLS = 600  # beyond the first rows, so that a wide file is not slow to sniff
_BLANKS = " "  # as a delimiter: any run of spaces and tabs
_WHOLE_WKT = re.compile(WKT.encode() + rb"(?:[-+.\deE, ()]*\))?", re.I)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _decoded(content: bytes, encoding: str, errors: str = "strict") -> Iterator[str]:
    """Yield the text in pieces: Python may take four bytes for each letter."""
    stream = io.TextIOWrapper(io.BytesIO(content), encoding, errors, newline="")
    return iter(lambda: stream.read(_HEAD_BYTES), "")


def _recoded(content: bytes, encoding: str, errors: str = "strict") -> bytes:
    recoded = io.BytesIO()
    for piece in _decoded(content, encoding, errors):
        recoded.write(piece.encode())
        require_room(recoded.tell() + len(content) / 2)
    return recoded.getvalue()


def as_utf8(content: bytes, stated: str | None) -> tuple[bytes, str]:
    """Return the text in UTF-8 without a byte-order mark, and the encoding that it had."""
    head = content[:1000]
    encoding = stated or next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if not encoding and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if encoding:
            if codecs.lookup(encoding).name in ("punycode", "idna"):  # no file's encoding, and quadratic
                raise LookupError
            content = _recoded(content, encoding)
        elif not content.isascii():
            for _ in _decoded(content, "utf-8"):
                pass
    except (LookupError, ValueError):
        if stated:
            raise InputError(
                f"The file cannot be decoded as {quoted(stated)}.", remedy='Name another, such as "cp1252".'
            ) from None
        encoding, content = "cp1252", _recoded(content, "cp1252", "replace")
    while content.startswith(codecs.BOM_UTF8):
        content = content[3:]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", content[:1000])) > min(len(content), 1000) / 40 + 1:
        raise InputError(
            "The file is not text, nor in any other format that can be read.",
            remedy="Save a table as CSV, features as GeoJSON, and a raster as GeoTIFF.",
        )
    return content.rstrip(b"\x1a\0"), encoding or "utf-8"


def _rows(content: bytes, delimiter: str, first_line: int = 1) -> Iterator[tuple[int, Row]]:
    """Yield each row with the number of the line on which it begins."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(content), "utf-8", "ignore", newline="")
    if delimiter == _BLANKS:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), first_line
    try:
        for row in reader:
            if first_line + reader.line_num > line + 1 or "\n" in "".join(row[-1:]):
                _require_closed_quotes(row, delimiter, line)
            yield line, row
            line = first_line + reader.line_num
    except csv.Error:
        raise _open_quote(line) from None


def _open_quote(line: int) -> InputError:
    return InputError(
        f"Line {line} has a double quote that is never closed, or a cell of over 128 kB.",
        remedy="Close the quote or remove it.",
    )


def _require_closed_quotes(row: Row, delimiter: str, line: int) -> None:
    """Refuse a cell that has swallowed rows of numbers, which would otherwise vanish unseen."""
    for cell in row:
        for inner in cell.splitlines()[1:3]:
            if sum(map(is_datum, inner.split(delimiter))) > 1 + (delimiter == _BLANKS):
                raise _open_quote(line)


def _head_rows(head: bytes, delimiter: str) -> list[tuple[int, Row]]:
    rows, cells = [], 0
    for line, row in islice(_rows(head, delimiter), HEAD_ROWS):
        rows.append((line, row))
        cells += len(row) * any(map(is_datum, row[:20])) * (len(row) > 2)
        if cells > _HEAD_CELLS and len(rows) > 8:
            break
    return rows


def _parts_axes(head: bytes, delimiter: str) -> bool:
    """Whether the delimiter cuts the names of two axes out of one of the first lines."""
    lines = head[:4000].decode(errors="ignore").splitlines()[:10]
    names = ({axis_of(cell) for cell in line.split(delimiter)[:20]} for line in lines if delimiter in line)
    return any(len(roles & {"x", "y", "lon", "lat"}) > 1 for roles in names)


def _find_delimiter(head: bytes) -> str:
    """Return the delimiter that parts the axes' names, or else cuts the most numbers out of the head."""
    head = _WHOLE_WKT.sub(b"0", head)  # its blanks and commas part no cells
    lines = [line for line in head.splitlines()[:HEAD_ROWS] if re.search(rb"\d", line)][-20:]

    def cut(delimiter: str) -> tuple[int, int]:
        """Count the cells that are numbers, and all cells."""
        rows = [
            next(
                csv.reader(
                    [line[:2000].decode(errors="ignore").strip()], delimiter=delimiter, skipinitialspace=True
                )
            )
            for line in lines
        ]
        rows = [row for row in rows if len(row) > 1]
        if 2 * len(rows) < len(lines):
            return 0, 0
        return sum(is_datum(cell) for row in rows for cell in row), sum(map(len, rows))

    counts = {delimiter: cut(delimiter) for delimiter in "\t;|,"}
    best = max(counts, key=lambda at: (counts[at][0] > 0 and _parts_axes(head, at), counts[at][0]))
    lines = [line.replace(b"\t", b" ") for line in lines]
    numbers, cells = cut(_BLANKS)
    if not counts[best][0]:
        return _BLANKS if numbers else ","
    # Between blanks, "1,5 2,5" is two numbers; tabs may also merely pad.
    padded = best == "\t" and any(b"\t\t" in line for line in head.splitlines()[:1])
    return (
        _BLANKS
        if numbers == cells > 0 and (counts[best][0] < min(numbers, counts[best][1]) or padded)
        else best
    )


def _gslib_layout(lines: list[bytes]) -> TableLayout | None:
    """Recognise a title, the number of variables, a line for each name, and then rows of that many cells."""
    match = re.match(rb"\s*([1-9]\d{0,3})(\s|$)", lines[1]) if len(lines) > 3 else None
    count = int(match[1]) if match else 0
    names = [" ".join(line.decode(errors="ignore").split()) for line in lines[2 : 2 + count]]
    first = next((line for line in lines[2 + count :] if line.strip()), b"").replace(b",", b" ").split()
    if not count or len(first) != count or not all(names):
        return None
    # A name such as "137 Cs" or "2020" must not be one more row of a plain table.
    if all(is_datum(name.split()[0]) for name in names) and any(len(name.split()) == count for name in names):
        return None
    return TableLayout(names, 2, 2 + count) if is_datum(first[0].decode(errors="ignore")) else None


def _with_units(words: list[str]) -> list[str]:
    """Join each unit in brackets to the name before it, from which the blanks have parted it."""
    names = words[:1]
    for word in words[1:]:
        if re.fullmatch(r"[(\[].*[)\]]", word):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _head_lines(content: bytes) -> list[bytes]:
    """Return the whole lines at the beginning, and a few at least if they hold long polygons."""
    size = _HEAD_BYTES
    if re.search(rb"POLYGON", content[:size], re.I):
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_POLYGON))
        while len(content[:size].splitlines()) < 4 and size < min(len(content), _LONGEST_POLYGON):
            size *= 4
            require_room(20 * min(size, len(content)))
    lines = content[:size].splitlines(keepends=True)
    return lines[:-1] if size < len(content) and len(lines) > 1 else lines


def _require_room_for_cells(content: bytes, delimiter: str, columns: int) -> None:
    """Count cells as the table has them, and those of overlong rows as Python holds them."""
    cells = columns * (max(content.count(b"\n"), content.count(b"\r")) + 1)
    written = content.count(delimiter.encode()) + content.count(b"\t") * (delimiter == _BLANKS)
    if delimiter == _BLANKS and written > cells:
        pieces = (content[at : at + _HEAD_BYTES] for at in range(0, len(content), _HEAD_BYTES))
        written = sum(len(piece.split()) for piece in pieces)
    require_room(len(content) + 8 * cells + 40 * max(written - cells, 0))


def read_text(content: bytes, encoding: str, options: ReadOptions) -> Table:
    """Read UTF-8 text. All but plain numbers stay text, so that an id such as 007 is carried as written."""
    require_room(len(content))
    content = without_survey_marks(content, _head_lines(content))
    head = b"".join(lines := _head_lines(content))
    declared = re.match(rb'"?sep=([\t,;|:])"?\s', head, re.I)
    if layout := _gslib_layout(lines):
        first = next(line for line in lines[layout.start :] if line.strip())
        delimiter = "," if len(first.split()) < len(layout.names) or b", " in first else _BLANKS
        detected: dict[str, Any] = {"format": "gslib", "encoding": encoding}
        names, line = layout.names, layout.start + 1
        sample = [row for _, row in _head_rows(b"".join(lines[layout.start :][:HEAD_ROWS]), delimiter)]
    else:
        delimiter = options.delimiter or (declared[1].decode() if declared else _find_delimiter(head))
        rows = _head_rows(head, delimiter)
        layout = find_layout([row for _, row in rows])
        if layout.start == len(rows):
            raise InputError("The file has no rows of data.", remedy="Check that the export finished.")
        header = None if layout.header is None else rows[layout.header][0]
        detected = {"format": "csv", "encoding": encoding, "delimiter": delimiter, "header_line": header}
        (line, row), names = rows[layout.start], layout.names
        sample = [row for _, row in rows[layout.start :]]
        if delimiter == _BLANKS and len(names) > len(row):
            names = _with_units(names)
        if len(row) == len(names) + 1 and header and lines[header - 1][:1] == b'"' == lines[line - 1][:1]:
            names = ["row", *names]  # R's write.table gives the row names no heading
        elif filled(row) <= len(names):
            names = names + [""] * (len(row) - len(names))
    _require_room_for_cells(content, delimiter, len(names))
    start = sum(map(len, lines[: line - 1]))
    if heading := detected.get("header_line"):
        content = without_repeated_header(content, start, lines[heading - 1], lines[: line - 1])
    detected["decimal"], certain = decimal_mark(sample, options.decimal, semicolons=delimiter == ";")
    arrays = None
    if delimiter != _BLANKS:
        arrays = read_regular(content, start, names, sample, delimiter, certain)
    elif len(content) > _HEAD_BYTES and content.find(b'"', start) < 0:
        arrays = read_regular(by_pieces(with_single_blanks, content[start:]), 0, names, sample, " ", certain)
    if arrays:
        return text_table(names, arrays, detected, options, [])
    arrays, notices = gather(_rows(content[start:], delimiter, line), len(names), exact=delimiter == _BLANKS)
    return text_table(names, arrays, detected, options, notices)
