"""Excel workbooks, as .xlsx or .xls."""

import io
from typing import Any

from sparsekrig.errors import InputError, enumerate_words
from sparsekrig.geometry.column_roles import folded
from sparsekrig.io.cells.numbers import readings
from sparsekrig.io.limits import decoding, require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.excel_size import BYTES_PER_CELL, checked_xls, checked_xlsx
from sparsekrig.io.read.find_table import HEAD_ROWS, decimal_mark, find_layout, gather, text_table
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.schema import Notice


def _text(cell: Any, mark: str | None) -> str:
    """Spell a cell so that a true number keeps its value, whatever decimal mark the cells of text have."""
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    text = str(cell)
    return text + "0" if mark == "," and len(readings(text)) > 1 and text[-4:-3] == "." else text


def _without_notes(rows: list[list[Any]]) -> list[Notice]:
    """Empty each text below the first number that is alone in both its row and its column."""
    first = next((at for at, row in enumerate(rows) if float in map(type, row)), len(rows))
    lone = [row for row in rows[first:] if row.count("") == len(row) - 1]
    notes = []
    if lone:
        counts = [len(column) - column.count("") for column in zip(*rows, strict=True)]
        for row in lone:
            at = next(at for at, cell in enumerate(row) if cell != "")
            if counts[at] == 1 and isinstance(row[at], str):
                notes.append(quoted(row[at]))
                row[at] = ""
    message = f"Notes outside the table were left out: {enumerate_words(notes)}."
    return [Notice(code="lines-skipped", message=message)] if notes else []


def _sheet_table(sheet: Any, options: ReadOptions) -> Table:
    require_room(BYTES_PER_CELL * sheet.height * sheet.width, sheet.width)
    filled = (
        each
        for each in enumerate(sheet.to_python(), (sheet.start or (0, 0))[0] + 1)
        if each[1].count("") < sheet.width
    )
    lines = dict(filled)
    notes = _without_notes(rows := list(lines.values()))
    layout = find_layout([[_text(cell, None) for cell in row] for row in rows[:HEAD_ROWS]])
    heading, numbers = None if layout.header is None else rows[layout.header], list(lines)
    rows = rows[layout.start :]
    typed = [cell for row in rows for cell in row if isinstance(cell, str)]
    mark = decimal_mark([typed], options.decimal, semicolons=False)[0]
    numbered = (
        (number, [_text(cell, mark) for cell in row])
        for number, row in zip(numbers[layout.start :], rows, strict=True)
        if row != heading  # as tables that were pasted below each other repeat it
    )
    names = layout.names + [""] * (sheet.width - len(layout.names))
    arrays, notices = gather(numbered, len(names), exact=False)
    header = None if layout.header is None else numbers[layout.header]
    detected = {"format": "excel", "sheet": sheet.name, "header_line": header, "decimal": mark}
    return text_table(names, arrays, detected, options, notes + notices)


def read_workbook(content: bytes, options: ReadOptions) -> Table:
    """Read the sheet named, or else the first visible one that holds a table of numbers."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with decoding("an Excel workbook"):
        content = (checked_xlsx if content.startswith(b"PK") else checked_xls)(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if options.sheet is not None:
            for sheet in sheets:
                if folded(sheet.name) == folded(options.sheet):
                    return _sheet_table(book.get_sheet_by_name(sheet.name), options)
            raise InputError(
                f"The workbook has no sheet {quoted(options.sheet)}.",
                remedy=f"Name {enumerate_words((quoted(sheet.name) for sheet in sheets), last='or')}.",
            )
        tables: list[Table] = []
        problems = []
        for sheet in sheets:
            if sheet.visible == SheetVisibleEnum.Visible and len(tables) < 2:
                try:
                    table = _sheet_table(book.get_sheet_by_name(sheet.name), options)
                except InputError as problem:
                    problems.append(problem)
                else:
                    numeric = sum(table.kind(name) in ("number", "time") for name in table.columns)
                    tables += [table] * (numeric > 1 or len(sheets) == 1)
    if not tables:
        raise (
            problems[0]
            if problems
            else InputError("No sheet holds a table.", remedy="Name one with --sheet.")
        )
    if len(tables) > 1:
        first, second = (quoted(table.detected["sheet"]) for table in tables)
        message = (
            f"The sheet {first} was read, but {second} holds a table too. --sheet or `read.sheet` chooses."
        )
        tables[0].notices.append(Notice(code="sheet-chosen", message=message))
    return tables[0]
