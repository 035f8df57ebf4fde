"""Excel workbooks, as .xlsx or .xls."""

import io
import re
import zipfile
from typing import Any

from sparsekrig.errors import InputError, enumerate_words
from sparsekrig.geometry.names import folded
from sparsekrig.io.layout import HEAD_ROWS, decimal_mark, find_layout, gather, text_table
from sparsekrig.io.limits import decoding, require_room
from sparsekrig.io.names import quoted
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.table import Table
from sparsekrig.schema import Notice

_BYTES_PER_CELL = 40  # calamine holds a sheet as one dense block
_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d+)""")


def _check_archive(content: bytes) -> None:
    """Refuse an archive that is no workbook, or whose sheets are too large to be laid out."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "The file is a ZIP archive, but not an .xlsx workbook.",
                remedy="Unpack it, or save the table as .xlsx or CSV.",
            )
        require_room(sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            text = archive.read(member)  # fails if the stated size was false
            if b"sheetData" in text:
                # Cells that are only formatted close themselves, and take no room.
                text = re.sub(rb"<(?:c|row)\s[^<>]*/>", b"", text)
                rows, widest = 0, b""
                for match in _REFERENCE.finditer(text):
                    if len(match[1]) > len(widest) or (
                        len(match[1]) == len(widest) and match[1].upper() > widest
                    ):
                        widest = match[1].upper()
                    rows = max(rows, int(match[2][:12]))
                columns = sum((letter - 64) * 26**power for power, letter in enumerate(widest[:8][::-1]))
                require_room(_BYTES_PER_CELL * rows * max(columns, 1))


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return str(cell)


def _sheet_table(sheet: Any, options: ReadOptions) -> Table:
    require_room(_BYTES_PER_CELL * sheet.height * sheet.width, sheet.width)
    rows = sheet.to_python()
    above = (sheet.start or (0, 0))[0]
    head = [[_text(cell) for cell in row] for row in rows[:HEAD_ROWS]]
    layout = find_layout(head)
    numbered = enumerate(
        ([_text(cell) for cell in row] for row in rows[layout.start :]), above + layout.start + 1
    )
    names = layout.names + [""] * (sheet.width - len(layout.names))
    arrays, notices = gather(numbered, len(names), exact=False)
    header = None if layout.header is None else above + layout.header + 1
    detected = {"format": "excel", "sheet": sheet.name, "header_line": header}
    # True numbers are spelled with a point here, whatever mark the cells of text have.
    spelled = any(isinstance(cell, float) and not cell.is_integer() for row in rows for cell in row)
    detected["decimal"] = "." if spelled else decimal_mark(head, options.decimal, by_habit=False)[0]
    return text_table(names, arrays, detected, options, notices)


def read_workbook(content: bytes, options: ReadOptions) -> Table:
    """Read the sheet named, or else the first visible one that holds a table of numbers."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with decoding("an Excel workbook"):
        if content.startswith(b"PK"):
            _check_archive(content)
        elif "EncryptedPackage".encode("utf-16-le") in content:
            raise InputError("The workbook is protected by a password.", remedy="Save it without one.")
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
