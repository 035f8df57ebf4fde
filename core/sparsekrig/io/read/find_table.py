"""Finding the table among the rows of a text file or a sheet: below titles, above totals."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any

import pyarrow as pa

from sparsekrig.errors import InputError, enumerate_words, name_rows
from sparsekrig.geometry.column_roles import role
from sparsekrig.io.arrays import from_texts
from sparsekrig.io.cells.limits import without_sign
from sparsekrig.io.cells.numbers import is_missing, marks_shown, readings
from sparsekrig.io.cells.times import is_date
from sparsekrig.io.limits import require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.features import WKT
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.schema import Notice

Row = Sequence[str]

HEAD_ROWS = 300  # that decide the layout
_BATCH_CELLS = 200_000
_BY_HAND = 20_000  # rows, past which a table hardly has subtotals
_LONGEST_NUMBER = 400  # characters; matching a pattern may take their square
_GEOMETRY = re.compile(WKT, re.I)
_PLAIN = re.compile(r"-?[0-9]+[.,]?[0-9]*")
_SUMMARY = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totaal|totale|sum|summe|somme|suma|gesamt|mean|average|avg|mittelwert"
    r"|moyenne|median|min(imum)?|max(imum)?|count|std|stdev|std\.? ?dev\.?|standard deviation|variance"
    r"|(total|average|mean)( of| over)? all( [a-z]+)?)\s*:?",
    re.I,
)
_STATISTIC = re.compile(r"(n|s\.?d\.?|s\.?e\.?|sem|cv|var|range)( ?\(?%\)?)?:?", re.I)  # or a site's name
_ABOUT_COLUMNS = re.compile(  # the labels of the rows that laboratories put below the header
    r"(units?|method|scheme|l?lo[dqr]|[mlu]?dl|((lower|upper) )?(detection|reporting)( limits?)?):?", re.I
)


def is_datum(cell: str) -> bool:
    short = len(cell) <= _LONGEST_NUMBER
    return bool(
        (short and (_PLAIN.fullmatch(cell) or readings(without_sign(cell)) or is_date(cell)))
        or _GEOMETRY.match(cell)
    )


def filled(row: Row) -> int:
    """Return the number of cells up to the last that is not blank."""
    return next((index + 1 for index in reversed(range(len(row))) if row[index].strip()), 0)


@dataclass(frozen=True)
class TableLayout:
    names: list[str]
    header: int | None  # the index of the row of names
    start: int  # the index of the first row of data


def find_layout(rows: Sequence[Row]) -> TableLayout:
    """Find the header among the first rows: it has words in the columns that have numbers further down."""
    require_room(0, max(map(len, rows), default=0))
    data = [[is_datum(cell) for cell in row] for row in rows]
    body = [flags for flags, row in zip(data, rows, strict=True) if any(flags) and not _is_remark(row)]
    if not body:
        written = [row for row in rows if filled(row)]
        if len(written) < 2:
            raise InputError("The file has no rows of data.", remedy="Check that the export finished.")
        raise InputError(
            f"No column of numbers was found; a row reads {quoted(' | '.join(written[1]))}.",
            remedy="Give a table with a column for each coordinate. If it is one, state its --delimiter.",
        )
    body = body[len(body) // 2 :]
    numeric = [at for at, flags in enumerate(zip_longest(*body)) if 2 * sum(map(bool, flags)) >= len(body)]

    def count_numbers(index: int) -> int:
        return sum(data[index][at] for at in numeric if at < len(rows[index]))

    def count_words(index: int) -> int:
        row = rows[index]
        return sum(not data[index][at] and not is_missing(row[at]) for at in numeric if at < len(row))

    def merit(index: int) -> tuple[int, ...]:
        cells = {cell.strip() for cell in rows[index]} - {""}
        axes = {role(cell) for cell in cells} & {"x", "y", "lon", "lat"}
        return len(axes) > 1, not _is_remark(rows[index]), count_words(index), len(cells), index

    def is_faulty_datum(index: int) -> bool:
        """Whether a row's few words, such as <0.5 or ND, stand among numbers like those below them."""
        row = rows[index]
        if count_numbers(index) < count_words(index) or any(
            map(role, (row[at] for at in numeric if at < len(row)))
        ):
            return False
        below = [other for other in rows[index + 1 : index + 30] if len(other) >= len(row)]
        return all(_fits(row[at], [other[at] for other in below]) for at in numeric[:10] if at < len(row))

    full = (
        index
        for index, row in enumerate(rows)
        if count_numbers(index) >= min(2, len(numeric)) and not count_words(index) and not _is_remark(row)
    )
    first = next(full, len(rows))
    above = [index for index in range(first) if count_words(index) and not is_faulty_datum(index)]
    width = max(map(filled, [row for row in rows[first : first + 5] if not _is_remark(row)] or rows))
    header = max(above, key=merit, default=None)
    if (
        header is None
        or (filled(rows[header]) == 1 < width and not _names_in(rows[header][0], width))
        or (_is_remark(rows[header]) and not merit(header)[0])
    ):
        start = next(
            index for index in range(len(rows)) if any(data[index]) and index > max(above, default=-1)
        )
        width = max(filled(row) for row in rows[start:] if not _is_remark(row))
        return TableLayout([str(number + 1) for number in range(width)], None, start)
    start = header + 1
    while (start < len(rows) - 1 and _is_about_columns(rows[start], rows[start + 1 :])) or (
        start < first
        and (
            _is_remark(rows[start])
            or (count_words(start) and not any(data[start]))  # units
            or all(re.fullmatch(r"[-=:\s]*", cell) for cell in rows[start])  # a rule, or nothing
        )
    ):
        start += 1
    names = [" ".join(cell.split()) for cell in rows[header]]
    if names[0].startswith("#") and _is_remark(rows[header]):  # as numpy.savetxt writes it
        names[0] = names[0].lstrip("# ")
        names = names[1:] if not names[0] and len(names) > width else names
    return TableLayout(names, header, start)


def _fits(cell: str, others: list[str]) -> bool:
    """Whether a cell is no number, or lies within three times their range of the `others`."""
    own = readings(cell).values()
    numbers = [number for other in others for number in readings(other).values()] if own else []
    if not numbers:
        return not own
    low, high = min(numbers), max(numbers)
    return any(low - 3 * (high - low) <= number <= high + 3 * (high - low) for number in own)


def _is_remark(row: Row) -> bool:
    return bool(row) and re.match(r"\s*(#(\s|#|$)|#[a-z]+$|```)", row[0]) is not None


def _is_about_columns(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row gives the columns' units, methods or detection limits, and is no sample of that name."""
    label = row[0].strip() if row else ""
    if not _ABOUT_COLUMNS.fullmatch(label) or any(other and other[0].strip() == label for other in below):
        return False
    return len(label) > 3 or not all(
        cell.strip() for cell in row
    )  # DL may be a station, but has a place then


def _names_in(cell: str, width: int) -> bool:
    """Whether one cell is a whole header, whose delimiter is not that of the rows."""
    words = re.split(r"[\s,;|]+", cell.strip())
    return len(words) <= width and sum(role(word) in ("x", "y", "lon", "lat") for word in words) > 0


def decimal_mark(
    rows: Sequence[Row], stated: str | None, *, semicolons: bool
) -> tuple[str | None, str | None]:
    """Return the file's decimal mark, and the same again if no cell speaks against it.

    Between `semicolons` it is a comma if nothing shows a mark, unless a number holds a point.
    """
    cells = {cell for row in rows for cell in row if "," in cell or "." in cell}
    shown = marks_shown(cells)
    by_habit = semicolons and not any("." in cell and readings(without_sign(cell)) for cell in cells)
    mark = stated or ("," if "," in shown else "." if shown else "," if by_habit else None)
    doubted = semicolons and not mark
    return mark, (mark or ".") if shown <= {mark} and not doubted else None


def gather(
    rows: Iterable[tuple[int, Row]], width: int, *, exact: bool
) -> tuple[list[pa.ChunkedArray], list[Notice]]:
    """Return the columns of numbered rows. With `exact`, as between blanks, a short row is an error."""
    remarks: list[int] = []
    short: list[int] = []

    def regular() -> Iterator[Row]:
        for line, row in rows:
            if len(row) == width and "#" not in row[0] and "`" not in row[0]:
                yield row
            elif not filled(row) or _is_remark(row):
                continue
            elif len(row) != width and not any(map(is_datum, row)):
                remarks.append(line)
            elif filled(row) > width or (exact and len(row) < width):
                raise InputError(
                    f"Line {line} has {len(row)} cells, but the table has {width} columns: "
                    f"{quoted(' | '.join(row))}.",
                    remedy="Use one delimiter throughout, write NA for a missing number, and put cells that "
                    "hold the delimiter, such as numbers with a decimal comma, in double quotes.",
                )
            else:
                short.extend([line] * (len(row) < width))
                yield [*row[:width], *[""] * (width - len(row))]

    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    size, source = 0, regular()
    while batch := list(islice(source, _BATCH_CELLS // width + 1)):
        for column, cells in zip(chunks, zip(*batch, strict=True), strict=True):
            column.append(from_texts([cell.strip() for cell in cells]))
            size += column[-1].nbytes
        require_room(size)
    notices = [
        Notice(code=code, message=message.format(enumerate_words(lines)))
        for lines, code, message in (
            (remarks, "lines-skipped", "Lines of text that are no rows of the table were left out: {}."),
            (short, "short-lines", "Lines that end early were taken to lack their last cells: {}."),
        )
        if lines
    ]
    return [pa.chunked_array(column, pa.string()) for column in chunks], notices


def text_table(
    names: list[str],
    arrays: list[pa.ChunkedArray],
    detected: dict[str, Any],
    options: ReadOptions,
    notices: list[Notice],
) -> Table:
    """Return the table of these columns, without empty rows, nameless empty columns and totals."""
    kept = [at for at, array in enumerate(arrays) if names[at] or array.null_count < len(array)]
    names, arrays = [names[at] for at in kept], [arrays[at] for at in kept]
    if arrays and all(array.null_count for array in arrays):
        import pyarrow.compute as pc

        used = arrays[0].is_valid()
        for array in arrays[1:]:
            used = pc.or_(used, array.is_valid())
        arrays = [array.filter(used) for array in arrays]
    rows = len(arrays[0]) if arrays else 0
    labels: list[str] = []
    while rows - len(labels) > 1 and (label := _footer(arrays, rows - len(labels) - 1)):
        labels.append(label)
    while labels and _STATISTIC.fullmatch(labels[-1]):  # these count only below a plainer label
        labels.pop()
    for label in labels:
        message = f"The row {quoted(label)} below the table was left out."
        rows, notices = rows - 1, [*notices, Notice(code="lines-skipped", message=message)]
    arrays = [array[:rows] for array in arrays]
    return Table(names, arrays, detected, options, notices=[*notices, *_subtotals(arrays)])


def _subtotals(arrays: list[pa.ChunkedArray]) -> list[Notice]:
    """Name inner rows that are labelled like totals. They stay, as a site may have such a name."""
    if not arrays or len(arrays[0]) > _BY_HAND or not pa.types.is_string(arrays[0].type):
        return []
    labels = arrays[0].to_pylist()
    like = {label for label in set(labels) if label and any(map(_SUMMARY.fullmatch, _whole_and_ends(label)))}
    rows = [row for row, label in enumerate(labels) if label in like]
    if not rows or 2 * len(rows) >= len(labels):
        return []
    message = (
        f"The label {quoted(labels[rows[0]])} suggests totals or statistics in {name_rows(rows)}. "
        "They were read as data; delete them if they are no observations."
    )
    return [Notice(code="subtotal-rows", message=message)]


def _whole_and_ends(label: str) -> tuple[str, str, str]:
    """A spreadsheet writes "North Total" or "Summe Nord"."""
    return label, label.partition(" ")[0], label.rpartition(" ")[2]


def _footer(arrays: list[pa.ChunkedArray], index: int) -> str | None:
    """Return the label of a row that is a total or a note, and no observation."""
    if len(arrays[0]) - index > 20:
        return None
    cells = [cell if (cell := array[index].as_py()) is None else str(cell) for array in arrays]
    written = [cell for cell in cells if cell and not is_missing(cell)]
    if len(arrays) > 1 and len(written) == 1 and cells[0] and " " in cells[0] and not is_datum(cells[0]):
        return cells[0]
    for array, cell in zip(arrays, cells, strict=True):
        if cell:
            # A column of labels may well say "mean" or "total" in every few rows.
            summary = _SUMMARY.fullmatch(cell) or _STATISTIC.fullmatch(cell)
            alone = summary and cell not in array[max(index - 1000, 0) : index].to_pylist()
            return cell if alone else None
    return None
