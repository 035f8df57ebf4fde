"""Dates and time stamps as a coordinate: the time since 1970-01-01 00:00 UTC."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa

from sparsekrig.errors import InputError
from sparsekrig.io.arrays import to_floats
from sparsekrig.io.names import quoted
from sparsekrig.io.numbers import is_missing
from sparsekrig.schema import Floats

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<east>\d\d):?(?P<east_minutes>\d\d)?)?)?"
)
_FORMS = [
    re.compile(date + _CLOCK, re.I | re.A)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})-(?P<month>\d\d)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",
        rf"(?P<first>\d\d?)[-/](?P<next>\d\d?)[-/]{_YEAR}",
        rf"(?P<day>\d\d?)\.?[- /]?{_MONTH}[- /,]*{_YEAR}",
        rf"{_MONTH} (?P<day>\d\d?),? {_YEAR}",
    )
]


def _parts(cell: str) -> dict[str, str] | None:
    for form in _FORMS:
        if match := form.fullmatch(cell.strip()):
            return {name: text for name, text in match.groupdict().items() if text}
    return None


def is_date(cell: str, *, compact: bool = False) -> bool:
    """Whether a cell is written as a date. 20240131 may as well be a number, and counts only if `compact`."""
    return (compact or not cell.strip().isdigit()) and _parts(cell) is not None


def _seconds(parts: dict[str, str], order: str | None) -> float:
    if "first" in parts:
        parts = parts | dict(
            zip(
                ("month", "day") if order == "mdy" else ("day", "month"),
                (parts["first"], parts["next"]),
                strict=True,
            )
        )
    year, hour = int(parts["year"]), int(parts.get("hour", 0))
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # as POSIX has it
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    month = _MONTHS.index(parts["name"].lower()) + 1 if "name" in parts else int(parts["month"])
    moment = datetime(
        year,
        month,
        int(parts.get("day", 1)),
        0 if hour == 24 else hour,
        int(parts.get("minute", 0)),
        tzinfo=UTC,
    )
    ahead = timedelta(hours=int(parts.get("east", 0)), minutes=int(parts.get("east_minutes", 0)))
    seconds = float(parts.get("second", "0").replace(",", ".")) + 86400 * (hour == 24)
    return moment.timestamp() + seconds + ahead.total_seconds() * (1 if parts.get("sign") == "-" else -1)


def _order(dates: dict[str, dict[str, str] | None], name: str) -> str | None:
    """Return whether day or month comes first, where a number past 12 shows it."""
    pairs = {cell: (int(p["first"]), int(p["next"])) for cell, p in dates.items() if p and "first" in p}
    for first, second in pairs.values():
        if max(first, second) > 12:
            return "dmy" if first > 12 else "mdy"
    for cell, (first, second) in pairs.items():
        if first != second:
            raise InputError(
                f"Column {quoted(name)} holds dates such as {quoted(cell)}, where day or month may be first.",
                remedy="State it with --date-order dmy or mdy, or `read.date_order` in a request.",
            )
    return None


def parse_seconds(column: pa.ChunkedArray, name: str, order: str | None) -> Floats:
    """Return the seconds since 1970 of each date, with NaN where one is missing. Without a zone it is UTC."""
    if pa.types.is_integer(column.type):
        column = column.cast(pa.string())
    for zone in (None, "UTC"):
        try:
            stamps = column if pa.types.is_timestamp(column.type) else column.cast(pa.timestamp("us", zone))
        except pa.ArrowInvalid:
            continue
        ticks = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[stamps.type.unit]
        return to_floats(stamps.cast(pa.int64())) / ticks
    cells = column.cast(pa.string()).to_pylist()
    dates = {cell: _parts(cell) for cell in dict.fromkeys(cells) if cell and not is_missing(cell)}
    order = order or _order(dates, name)
    seconds = {}
    for cell, parts in dates.items():
        try:
            seconds[cell] = _seconds(parts or {}, order)
        except (KeyError, ValueError):
            raise InputError(
                f"Row {cells.index(cell) + 1} of column {quoted(name)} holds {quoted(cell)}, which is not a "
                "date, or not in the order of the others.",
                remedy="Write dates as 2024-01-31, or 2024-01-31T12:00:00Z.",
            ) from None
    return np.array([seconds.get(cell, np.nan) for cell in cells])
