"""Time stamps as a coordinate: the time since 1970-01-01 00:00 UTC."""

from datetime import UTC, date, datetime
from typing import Any, Literal

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.schema import Floats

TimeUnit = Literal["seconds", "minutes", "hours", "days", "weeks", "years"]

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800, "years": 31557600}


def holds_stamps(column: np.ndarray) -> bool:
    """Whether the first entry that is not missing is a date, or text that is not a number."""
    if column.dtype.kind not in "OU":
        return column.dtype.kind == "M"
    first = next((cell for cell in column if not is_absent(cell)), None)
    return isinstance(first, date | np.datetime64) or (isinstance(first, str) and "-" in first[4:5])


def stamp_seconds(column: np.ndarray) -> Floats:
    """Return the seconds since 1970 of dates or ISO 8601 texts, NaN if missing. Without a zone it is UTC."""
    if column.dtype.kind == "M":
        return (column.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    return np.array([_seconds(cell, row) for row, cell in enumerate(column)], dtype=float)


def is_absent(cell: Any) -> bool:
    return (
        cell is None or type(cell).__name__ in ("NAType", "NaTType") or (type(cell) is float and cell != cell)
    )


def _seconds(cell: Any, row: int) -> float:
    if is_absent(cell):
        return np.nan
    if isinstance(cell, np.datetime64):
        return float(stamp_seconds(np.array([cell]))[0])
    try:
        if not isinstance(cell, str | date):
            raise ValueError
        moment = datetime.fromisoformat(cell.strip() if isinstance(cell, str) else cell.isoformat())
    except ValueError:
        raise InputError(
            f"Row {row + 1} has {str(cell)[:40]!r} where time stamps are expected.",
            remedy="Write each as 2024-01-31, or 2024-01-31T12:00:00Z.",
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
