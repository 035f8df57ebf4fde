"""Dates and time stamps as a coordinate: the time since 1970-01-01 00:00 UTC."""

import re
from datetime import UTC, datetime, time, timedelta

import numpy as np
import pyarrow as pa

from sparsekrig.errors import InputError
from sparsekrig.io.arrays import to_floats
from sparsekrig.io.cells.numbers import is_missing
from sparsekrig.io.safe_names import quoted
from sparsekrig.schema import Floats

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_PACKED = r"(?P<month>0[1-9]|1[0-2])(?P<day>0[1-9]|[12]\d|3[01])"
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<east>\d\d):?(?P<east_minutes>\d\d)?)?)?"
)
_FORMS = [
    re.compile(date + _CLOCK, re.I | re.A)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})-(?P<month>\d\d)",
        rf"(?P<year>[12]\d{{3}}){_PACKED}",
        rf"(?P<first>\d\d?)(?P<between>\.) ?(?P<next>\d\d?)\. ?{_YEAR}",
        rf"(?P<first>\d\d?)(?P<between>[-/])(?P<next>\d\d?)[-/]{_YEAR}",
        rf"(?P<day>\d\d?)\.?[- /]?{_MONTH}[- /,]*{_YEAR}",
        rf"{_MONTH} (?P<day>\d\d?),? {_YEAR}",
        rf"{_MONTH}[- /](?P<year>\d{{4}})",
    )
]
_FORMS.append(
    re.compile(rf"(?P<year>(?:19|20)\d\d){_PACKED}T?(?P<hour>[01]\d|2[0-4])(?P<minute>[0-5]\d)?", re.A)
)
_TIME_OF_DAY = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([ap]m)?", re.I | re.A)
_LAST_SHORT_YEAR = 2049  # as Windows has it: measurements lie in the past


def _parts(cell: str) -> dict[str, str] | None:
    for form in _FORMS:
        if match := form.fullmatch(cell.strip()):
            return {name: text for name, text in match.groupdict().items() if text}
    return None


def is_date(cell: str, *, compact: bool = False) -> bool:
    """Whether a cell is written as a date. 20240131 may as well be a number, and counts only if `compact`."""
    return (compact or not cell.strip().isdigit()) and _parts(cell) is not None


def _in_order(parts: dict[str, str], order: str | None) -> dict[str, str]:
    """Name the numbers of a date such as 01/02/24. Between points the day is first, unless it is stated."""
    if "first" not in parts:
        return parts
    names = {"mdy": ("month", "day", "year"), "ymd": ("year", "month", "day")}.get(order or "")
    numbers = parts["first"], parts["next"], parts["year"]
    return parts | dict(zip(names or ("day", "month", "year"), numbers, strict=True))


def _year(text: str) -> int:
    return int(text) if len(text) > 2 else _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - int(text)) % 100


def _seconds(parts: dict[str, str]) -> float:
    year, hour = _year(parts["year"]), int(parts.get("hour", 0))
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


def _order(dates: dict[str, dict[str, str]], name: str) -> str | None:
    """Return the order of day, month and year, where a number too large for one of them shows it."""
    unsure = {cell: parts for cell, parts in dates.items() if parts.get("between") in ("-", "/")}
    pairs = {cell: (int(parts["first"]), int(parts["next"])) for cell, parts in unsure.items()}
    if unsure and all(
        len(p["year"]) == len(p["first"]) == 2 and 0 < int(p["year"]) < 32 for p in unsure.values()
    ):
        if any(not 0 < first < 32 for first, _ in pairs.values()):
            return "ymd"
        cell = next(iter(unsure))
        if unsure[cell]["between"] == "-" and all(second < 13 for _, second in pairs.values()):
            raise InputError(
                f"Column {quoted(name)} holds dates such as {quoted(cell)}, whose year may be first.",
                remedy="State it with --date-order dmy, mdy or ymd, or `read.date_order` in a request.",
            )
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


def _require_one_century(dates: dict[str, dict[str, str]], name: str) -> None:
    """Refuse years of two digits that run across the point where one century is taken for the other."""
    years = {_year(parts["year"]): cell for cell, parts in dates.items() if len(parts.get("year", "")) == 2}
    if years and max(years) - min(years) > 80:
        raise InputError(
            f"Column {quoted(name)} holds dates such as {quoted(years[max(years)])} and "
            f"{quoted(years[min(years)])}, whose centuries are not clear.",
            remedy="Write the years with four digits.",
        )


def seconds_of_day(column: pa.ChunkedArray) -> Floats | None:
    """Return the seconds since midnight of times such as 13:30, or None if the column holds other things."""
    cells = [str(cell) if isinstance(cell, str | time) else None for cell in column.to_pylist()]
    seconds = {}
    for cell in dict.fromkeys(cells):
        if cell and not is_missing(cell):
            if not (match := _TIME_OF_DAY.fullmatch(cell.strip())):
                return None
            hour = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
            seconds[cell] = 3600 * hour + 60 * int(match[2]) + float(match[3] or 0)
    return np.array([seconds.get(cell or "", np.nan) for cell in cells]) if seconds else None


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
    dates = {cell: _parts(cell) or {} for cell in dict.fromkeys(cells) if cell and not is_missing(cell)}
    order = order or _order(dates, name)
    dates = {cell: _in_order(parts, order) for cell, parts in dates.items()}
    _require_one_century(dates, name)
    seconds = {}
    for cell, parts in dates.items():
        try:
            seconds[cell] = _seconds(parts)
        except (KeyError, ValueError):
            raise InputError(
                f"Row {cells.index(cell) + 1} of column {quoted(name)} holds {quoted(cell)}, which is not a "
                "date, or not in the order of the others.",
                remedy="Write dates as 2024-01-31, or 2024-01-31T12:00:00Z.",
            ) from None
    return np.array([seconds.get(cell, np.nan) for cell in cells])
