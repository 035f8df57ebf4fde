"""Numbers as people write them: with either decimal mark, thousands marks, and words for "missing"."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa

from sparsekrig.errors import InputError
from sparsekrig.io.arrays import nulled, to_floats
from sparsekrig.io.names import quoted
from sparsekrig.schema import Floats

_MISSING = re.compile(
    r"|[-—.?*]+|#?n[./ ]?a\.?|[-+]?nan|nat|<na>|null|none|nil|missing|no ?data|\\n|k\.a\.|#nv|#[\w/]+[!?]",
    re.I,
)


def _form(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d+"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][-+]?\d+)?", re.I | re.A
    )


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_AS_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans(",dD", ".ee", ". '’"),
}


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-").removesuffix("°")
    return cell.strip(" \t\r\n\0\u200b\ufeff")


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(_tidy(cell)) is not None


def readings(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark with which it is a number."""
    cell = _tidy(cell)
    if cell.lstrip("+-").lower() in ("inf", "infinity") and not cell[1:].startswith(("+", "-")):
        return dict.fromkeys(_FORMS, float(cell))
    return {
        mark: float(cell.translate(_AS_PYTHON[mark])) for mark, form in _FORMS.items() if form.fullmatch(cell)
    }


def marks_shown(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell leaves no doubt about."""
    return {mark for cell in cells if len(found := readings(cell)) == 1 for mark in found}


def _plain_numbers(column: pa.ChunkedArray, mark: str | None) -> Floats | None:
    """Convert in Arrow, if every cell is a plain number or a word for "missing"."""
    import pyarrow.compute as pc

    if mark == ",":
        if pc.any(pc.match_substring_regex(column, r"\.\d")).as_py():
            return None
        column = pc.replace_substring(column, ",", ".")
    with suppress(pa.ArrowInvalid):
        return to_floats(column)
    wordy = pc.invert(pc.match_substring_regex(column, r"^[-+.]*\d"))
    if all(map(is_missing, column.filter(wordy).unique().to_pylist())):
        with suppress(pa.ArrowInvalid):
            return to_floats(nulled(column, wordy))
    return None


def parse_numbers(column: pa.ChunkedArray, name: str, stated: str | None, usual: str | None) -> Floats:
    """Return a text column's numbers, with NaN where one is missing.

    Only cells such as 1,234 and 1.234 leave doubt. They follow the `stated` decimal mark, or else the other
    cells of their column, or else `usual`, the mark of the file's other columns.
    """
    if (quick := _plain_numbers(column, stated or usual)) is not None:
        return quick
    coded = column.dictionary_encode().unify_dictionaries()
    cells = coded.chunk(0).dictionary.to_pylist()
    indices = to_floats(pa.chunked_array([chunk.indices for chunk in coded.chunks]))
    codes = np.nan_to_num(indices, nan=len(cells)).astype(np.int64)

    def place(code: int) -> str:
        return f"Row {np.argmax(codes == code) + 1} of column {quoted(name)} holds {quoted(cells[code])}"

    values, shown, doubtful = np.full(len(cells) + 1, np.nan), set(), {}
    for code, cell in enumerate(cells):
        found = readings(cell)
        if len(set(found.values())) > 1:
            doubtful[code] = found
        elif found:
            values[code] = next(iter(found.values()))
            shown |= set(found) if len(found) == 1 else set()
        elif not is_missing(cell):
            remedy = "Correct the cell, or empty it if the number is missing."
            if cell.strip().startswith(("<", ">")):
                remedy = "Replace values beyond a detection limit with a number, such as half the limit."
            raise InputError(f"{place(code)}, which is not a number.", remedy=remedy)
    for code, found in doubtful.items():
        if stated or len(shown) == 1:
            values[code] = found[stated or next(iter(shown))]
        elif not shown and (usual or ".") in cells[code]:
            values[code] = found[usual or "."]
        elif not shown and usual == ".":
            values[code] = found["."]
        else:
            raise InputError(
                f"{place(code)}, which may be {found['.']:g} or {found[',']:g}.",
                remedy="State the decimal mark with --decimal, or `read.decimal` in a request.",
            )
    return values[codes]
