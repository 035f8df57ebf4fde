"""Numbers as people write them: with either decimal mark, thousands marks, and words for "missing"."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparsekrig.checks.flags import side_of
from sparsekrig.errors import InputError
from sparsekrig.io.arrays import nulled, to_floats
from sparsekrig.io.cells.limits import without_sign
from sparsekrig.io.safe_names import quoted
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
    # A raised digit is a footnote or a power, and must not become one more digit of the number.
    if not cell.isascii() and "No" not in map(unicodedata.category, cell):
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
    return {mark for cell in cells if len(found := readings(without_sign(cell))) == 1 for mark in found}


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


@dataclass(frozen=True)
class Marks:
    """What is known of a file's decimal mark. Only cells such as 1,234 and 1.234 leave doubt."""

    stated: str | None = None
    usual: str | None = None  # that which the file's other columns show
    semicolons: bool = False  # between cells: such files come from where a point may well mark thousands
    workbook: bool = False  # its true numbers are spelled with a point, which shows nothing

    def of(self, cell: str, shown: set[str]) -> str | None:
        """Return the decimal mark of a doubtful cell, given those that its column shows."""
        shown = shown - {"."} if self.workbook and self.usual != "." else shown
        if self.stated or shown:
            return self.stated or (next(iter(shown)) if len(shown) == 1 else None)
        if self.usual and self.usual in cell:
            return self.usual
        return (
            "." if not self.semicolons and (self.usual == "." or (not self.usual and "." in cell)) else None
        )


def parse_numbers(column: pa.ChunkedArray, name: str, marks: Marks, *, angles: bool = False) -> Floats:
    """Return a text column's numbers, with NaN where one is missing. `angles` have no thousands."""
    mark = marks.stated or marks.usual
    if (mark or angles or not marks.semicolons) and (quick := _plain_numbers(column, mark)) is not None:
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
            remedy = "Correct the cell. If the number is missing, empty it or declare the word as nodata."
            if 2 * sum(not readings(each) for each in cells) > max(len(cells), 2):
                remedy += " If the column holds classes, say so with `categorical` or `class_covariates`."
            if without_sign(cell) != cell:
                remedy = "Only the values may be censored at a detection limit. Give a number here."
            elif side_of(cell):
                remedy = "Write a value beyond a detection limit with that limit, as in <0.5."
            raise InputError(f"{place(code)}, which is not a number.", remedy=remedy)
    for code, found in doubtful.items():
        if angles:
            values[code] = min(found.values(), key=abs)
        elif mark := marks.of(cells[code], shown):
            values[code] = found[mark]
        else:
            raise InputError(
                f"{place(code)}, which may be {found['.']:g} or {found[',']:g}.",
                remedy="State the decimal mark with --decimal, or `read.decimal` in a request.",
            )
    return values[codes]
