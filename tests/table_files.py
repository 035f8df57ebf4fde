"""One small table, and workbooks that hold it."""

import io
import struct
import zipfile

import numpy as np
import openpyxl

COLUMNS = {"site": ["a", "b", "c"], "x": [500, 600, 700], "y": [10.5, 20.5, 30.5], "zinc": [1.25, None, 3.0]}
POINTS, VALUES = [[500, 10.5], [600, 20.5], [700, 30.5]], [1.25, np.nan, 3.0]
ROWS = [list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]


def written(write, *arguments, **options):
    stream = io.BytesIO()
    write(*arguments, stream, **options)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def unzipped(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def record(kind, layout="", *fields):
    body = struct.pack(f"<{layout}", *fields)
    return struct.pack("<HH", kind, len(body)) + body


def old_workbook(rows, extra=b"", sheets=1):
    """An .xls file: BIFF8 records in a compound file of one stream."""
    texts = list(dict.fromkeys(cell for row in rows for cell in row if isinstance(cell, str)))
    cells = b"".join(
        record(0xFD, "3HI", at, column, 0, texts.index(cell))
        if isinstance(cell, str)
        else record(0x203, "3Hd", at, column, 0, cell)
        for at, row in enumerate(rows)
        for column, cell in enumerate(row)
        if cell is not None
    )
    shared = b"".join(struct.pack("<HB", len(text), 0) + text.encode() for text in texts)
    shared = record(0xFC, f"II{len(shared)}s", len(texts), len(texts), shared) + record(0x0A)
    sheet = record(0x809, "HH12x", 0x600, 16) + cells + extra + record(0x0A)
    start = 20 + 13 * sheets + len(shared)
    listed = [
        record(0x85, "I4Bc", start + at * len(sheet), 0, 0, 1, 0, bytes([65 + at])) for at in range(sheets)
    ]
    book = b"".join([record(0x809, "HH12x", 0x600, 5), *listed, shared, sheet * sheets])
    count = max(-(-len(book) // 512), 8)
    table = struct.pack("<128i", -3, -2, *range(3, count + 2), -2, *[-1] * (126 - count))

    def entry(name, kind, child, first, size):
        layout = "<64sHBB3i36xiQ"
        return struct.pack(
            layout, name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, -1, -1, child, first, size
        )

    entries = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 512 * count)
    header = struct.pack("<16x5H6x10i", 0x3E, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, -2, 0, -2, 0, 0)
    header = (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + header).ljust(512, b"\xff")
    return header + table + entries.ljust(512, b"\0") + book.ljust(512 * count, b"\0")
