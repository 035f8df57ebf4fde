"""What a workbook would take in memory, found before it is decoded: calamine allocates unasked."""

import io
import re
import struct
import zipfile
from collections.abc import Iterator

from sparsekrig.errors import InputError
from sparsekrig.io.limits import require_room
from sparsekrig.io.read.excel_gaps import without_gaps
from sparsekrig.io.read.packed import read_member

BYTES_PER_CELL = 40  # calamine holds a sheet as one dense block

_SHARED_TEXT = re.compile(rb"<(?:\w{1,20}:)?si[\s/>]")
_SHARED_CELL = re.compile(
    rb"""\st\s*=\s*["']s["'][^<>]{0,200}>\s*<(?:\w{1,20}:)?v[^<>]{0,200}>\s*(\d{1,12})"""
)

_LAST_SECTOR = 0xFFFFFFFA  # higher numbers mark the end of a chain, or a free sector
_BEGIN, _END, _CONTINUE, _SHEET, _DIMENSIONS = 0x809, 0x0A, 0x3C, 0x85, 0x200
_TEXTS, _TEXT_CELL, _ROW_OF_NUMBERS = 0xFC, 0xFD, 0xBD
_CELLS = {0x06, 0xD6, 0x203, 0x204, 0x205, 0x27E, _TEXT_CELL, _ROW_OF_NUMBERS}


def checked_xlsx(content: bytes) -> bytes:
    """Return a workbook without wide gaps in its sheets; refuse one that is still too large."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "The file is a document or a nested archive, but not an .xlsx workbook.",
                remedy="Unpack it, or save the table as .xlsx or CSV.",
            )
        require_room(sum(member.file_size for member in archive.infolist()))
        members = [(member.filename, read_member(archive, member)) for member in archive.infolist()]
    shared = (text for name, text in members if "sharedstrings" in name.lower())
    lengths = [len(entry) for text in shared for entry in _SHARED_TEXT.split(text)[1:]]
    changed: dict[str, bytes] = {}
    for name, text in members:
        if b"sheetData" in text:
            closed, cells, filled = without_gaps(text)
            changed |= {} if closed is text else {name: closed}
            used = (int(match[1]) for match in _SHARED_CELL.finditer(text))
            require_room(
                BYTES_PER_CELL * (cells + filled) + sum(lengths[at] for at in used if at < len(lengths))
            )
    if not changed:
        return content
    with zipfile.ZipFile(rewritten := io.BytesIO(), "w") as archive:
        for name, text in (dict(members) | changed).items():
            archive.writestr(name, text)
    return rewritten.getvalue()


def checked_xls(content: bytes) -> bytes:
    """Return a binary workbook, unless its sheets, which are all laid out when it opens, are too large."""
    streams = dict(_streams(content, {"workbook", "book", "encryptedpackage"}))
    book = streams.get("workbook") or streams.get("book")
    if "encryptedpackage" in streams or (book and book[20:22] == b"\x2f\0"):
        raise InputError("The workbook is protected by a password.", remedy="Save it without one.")
    if not book:
        raise InputError(
            "The file is an Office document, but not an .xls workbook.",
            remedy="Save the table as .xlsx or CSV.",
        )
    records = list(_records(book, 0))
    lengths = _text_lengths(records)
    size, unread = 0, len(book)
    for start in (int.from_bytes(body[:4], "little") for kind, body in records if kind == _SHEET):
        rows = columns = stated = 0
        for kind, body in _records(book, start):
            if (unread := unread - 4 - len(body)) < 0:
                raise ValueError("Sheets overlap")
            if kind in _CELLS:
                row, column = struct.unpack_from("<HH", body)
                column += (len(body) - 12) // 6 if kind == _ROW_OF_NUMBERS else 0
                rows, columns = max(rows, row + 1), max(columns, column + 1)
                if kind == _TEXT_CELL and (at := int.from_bytes(body[6:10], "little")) < len(lengths):
                    size += lengths[at]
            elif kind == _DIMENSIONS:  # room is reserved for what it states
                top, bottom, left, right = struct.unpack_from("<IIHH" if len(body) > 10 else "<4H", body)
                stated = max(stated, (bottom - top) % 2**32 * ((right - left) % 2**16))
        size += BYTES_PER_CELL * max(rows * columns, stated)
        require_room(size)
    return content


def _streams(content: bytes, wanted: set[str]) -> Iterator[tuple[str, bytes]]:
    """Yield the streams of these names from a compound file (Microsoft's MS-CFB)."""
    (shift,) = struct.unpack_from("<H", content, 30)
    directory, _, least, small_table, _, more = struct.unpack_from("<6I", content, 48)
    if shift not in (9, 12):
        raise ValueError("Unknown size of sector")
    size = 1 << shift
    body = content[size:]

    def numbers(raw: bytes) -> list[int]:
        return list(struct.unpack_from(f"<{len(raw) // 4}I", raw))

    def chain(at: int, following: list[int], store: bytes, step: int) -> bytes:
        pieces: list[bytes] = []
        while at <= _LAST_SECTOR:
            if len(pieces) * step > len(store):
                raise ValueError("Sectors form a loop")
            pieces.append(store[at * step : (at + 1) * step])
            at = following[at]
        return b"".join(pieces)

    listed = numbers(content[76:512])
    while more <= _LAST_SECTOR and len(listed) * size < len(body):
        *others, more = numbers(body[more * size : (more + 1) * size])
        listed += others
    table = numbers(b"".join(body[at * size : (at + 1) * size] for at in listed))
    entries = chain(directory, table, body, size)
    for at in range(0, len(entries) - 127, 128):
        name = entries[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0].lower()
        if name in wanted:
            wanted = wanted - {name}
            start, length = struct.unpack_from("<II", entries, at + 116)
            if length >= least:
                yield name, chain(start, table, body, size)[:length]
            else:  # short streams lie inside that of the first entry
                store = chain(struct.unpack_from("<I", entries, 116)[0], table, body, size)
                yield name, chain(start, numbers(chain(small_table, table, body, size)), store, 64)[:length]


def _records(book: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Yield kind and body of the records from one that begins a part to that which ends it (MS-XLS)."""
    depth = 0
    while at + 4 <= len(book):
        kind, length = struct.unpack_from("<HH", book, at)
        yield kind, book[at + 4 : (at := at + 4 + length)]
        depth += (kind == _BEGIN) - (kind == _END)  # a chart is a part inside its sheet
        if kind == _END and depth <= 0:
            return


def _text_lengths(records: list[tuple[int, bytes]]) -> list[int]:
    """Return the length of each shared text. Every cell that shows one gets a copy."""
    pieces: list[bytes] = []
    inside = False
    for kind, body in records:
        if inside := kind == _TEXTS or (inside and kind == _CONTINUE):
            pieces = pieces if kind == _CONTINUE else []
            pieces.append(body)
    if pieces:
        require_room(24 * int.from_bytes(pieces[0][4:8], "little"))
    lengths, at, left, extra, wide = [], 8, 0, 0, 0
    for piece in pieces:
        if left:  # a text that goes on says anew whether its characters take two bytes
            at, wide = 1, piece[0] & 1
        while True:
            taken = min(left, max(len(piece) - at, 0) >> wide)
            at, left = at + (taken << wide), left - taken
            if left:
                break
            at, extra = at + extra, 0
            if at + 3 > len(piece):
                at = max(at - len(piece), 0)
                break
            left, flags = struct.unpack_from("<HB", piece, at)
            lengths.append(left)
            at, wide = at + 3, flags & 1
            for flag, width, unit in ((8, 2, 4), (4, 4, 1)):  # formatting and phonetics follow the text
                if flags & flag:
                    extra += unit * int.from_bytes(piece[at : at + width], "little")
                    at += width
    return lengths
