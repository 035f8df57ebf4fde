"""Columns of labels: groups, classes and ids. Each is held as codes from 0, with NaN for a missing label."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import date
from numbers import Integral, Real
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import PlainValidator, WithJsonSchema

from sparsekrig.checks.nodata import Nodata, declared_numbers, declared_words
from sparsekrig.errors import InputError, TooLargeError, name_rows
from sparsekrig.geometry.time import is_absent, stamp_seconds
from sparsekrig.schema import Floats, Indices, Vector

Label: TypeAlias = int | float | str
LabelVector = Annotated[
    Vector, WithJsonSchema({"type": "array", "items": {"type": ["number", "string", "null"]}})
]

MOST_CLASSES = 100

_NO_CLASS = {"NA", "N/A", "n/a", "NaN", "nan", "null", "NULL", "#N/A"}  # but Na and None are names
_LIKE_A_NUMBER = re.compile(r"[<>≤≥=~±+\-−.,\s]*(\d|inf(inity)?$)", re.I)
_STAMP = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")


def label_text(label: Label) -> str:
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def stamp_text(seconds: float) -> str:
    """Return a time since 1970 in ISO 8601, and midnight as its date alone."""
    stamp = str(np.datetime64(round(1000 * seconds), "ms"))
    return stamp.removesuffix(".000").removesuffix("T00:00:00")


def label_seconds(labels: Sequence[Label]) -> Floats | None:
    """Return the seconds since 1970 if the labels are different dates. A month stands for its first day."""
    texts = [label for label in labels if isinstance(label, str) and _STAMP.fullmatch(label)]
    if labels and len(texts) == len(labels):
        with suppress(InputError):
            seconds = stamp_seconds(np.array([text + "-01" * (len(text) == 7) for text in texts], object))
            return seconds if len(np.unique(seconds)) == len(seconds) else None
    return None


def _cells(column: Any) -> np.ndarray:
    cells = np.array(column, dtype=object) if isinstance(column, list | tuple) else np.asanyarray(column)
    if cells.ndim != 1:
        raise InputError("Expected a flat list of labels.", remedy="Give a name or a number for each row.")
    return np.ma.filled(cells.astype(object), None) if np.ma.is_masked(cells) else np.asarray(cells)


def holds_text(column: Any) -> bool:
    """Whether this is a flat column with any text in it."""
    with suppress(ValueError):
        if np.asarray(column).dtype.kind in "OUT":
            return any(isinstance(cell, str) for cell in _cells(column))
    return False


def _label(cell: Any) -> Label | None:
    if isinstance(cell, str):
        return cell.strip() or None
    if is_absent(cell) or cell is np.ma.masked:
        return None
    if isinstance(cell, date | np.datetime64):
        seconds = stamp_seconds(np.array([cell]))[0]
        return None if np.isnan(seconds) else stamp_text(seconds)
    if isinstance(cell, Integral | np.bool_):
        return int(cell)
    if isinstance(cell, Real):
        number = float(cell)
        return None if not np.isfinite(number) else int(number) if number.is_integer() else number
    return str(cell)


def encode(column: Any, *, classes: bool = False, nodata: Nodata = None) -> tuple[Floats, tuple[Label, ...]]:
    """Return each row's code, and the labels. Numbers and dates are sorted, and so are names of `classes`.

    Other names keep the order in which they first appear, as Jan, Feb and Mar should.
    """
    cells = _cells(column)
    distinct: Any
    if cells.dtype.kind in "biufM":
        distinct, index = np.unique(cells, return_inverse=True)
    else:
        positions: dict[Any, int] = {}
        try:
            index = np.array([positions.setdefault(cell, len(positions)) for cell in cells.tolist()], int)
        except TypeError:
            raise InputError("A label is a list or an object.", remedy="Give names or numbers.") from None
        distinct = list(positions)
    found = [_label(cell) for cell in distinct]
    if classes:
        absent = {*declared_words(nodata), *(label_text(code) for code in declared_numbers(nodata))}
        found = [None if _is_no_class(label, absent) else label for label in found]
    if any(isinstance(label, str) for label in found):
        found = [None if label is None else label_text(label) for label in found]
    labels: list[Any] = [label for label in dict.fromkeys(found) if label is not None]
    if (seconds := label_seconds(labels)) is not None:
        labels = [labels[at] for at in np.argsort(seconds)]
    elif classes or not any(isinstance(label, str) for label in labels):
        labels.sort()
    codes = {label: code for code, label in enumerate(labels)}
    return np.array([codes.get(label, np.nan) for label in found], float)[index], tuple(labels)


def decode(codes: Floats, labels: Sequence[Label]) -> np.ndarray:
    """Return the label of each code, and None for NaN."""
    return np.array([*labels, None], object)[np.nan_to_num(codes, nan=len(labels)).astype(np.int64)]


def _is_no_class(label: Label | None, absent: Collection[str]) -> bool:
    return label is None or label in _NO_CLASS or label_text(label).lower() in absent


def are_names(labels: Sequence[Label]) -> bool:
    """Whether these can be nothing but classes. Beside 0.4, <2 or 3%, the word ND is a faulty number."""
    return bool(labels) and not any(_LIKE_A_NUMBER.match(label_text(label)) for label in labels)


def require_few_classes(labels: Sequence[Label], subject: str) -> None:
    if len(labels) > MOST_CLASSES:
        raise TooLargeError(
            f"{subject} would have {len(labels):,} classes; the limit is {MOST_CLASSES}.",
            remedy="Check that the column holds classes, and not ids or measurements. Merge rare classes.",
        )


def recode(codes: Floats, labels: Sequence[Label], wanted: Sequence[Label]) -> Floats:
    """Return the codes that the same labels have among those `wanted`, and NaN for any other.

    Dates match however they are written.
    """
    keys: list[Any] = [label_seconds(each) for each in (labels, wanted)]
    if any(each is None for each in keys):
        keys = [list(map(label_text, each)) for each in (labels, wanted)]
    known = {key: code for code, key in enumerate(keys[1])}
    table = np.array([*(known.get(key, np.nan) for key in keys[0]), np.nan])
    return table[np.nan_to_num(codes, nan=len(labels)).astype(np.int64)]


def as_labels(value: Any) -> str | tuple[str, ...]:
    """Return the name of a column as it is, and labels as texts, which are empty where one is missing."""
    if isinstance(value, str):
        return value
    codes, labels = encode(value)
    return tuple(text or "" for text in decode(codes, list(map(label_text, labels))))


ColumnOrLabels = Annotated[
    str | tuple[str, ...], PlainValidator(as_labels, json_schema_input_type=str | list[str | float | None])
]


def number_labels(labels: str | tuple[str, ...], rows: int, used: Indices, option: str) -> Indices:
    """Return a number for each of the `used` rows, which equal labels share."""
    if isinstance(labels, str):
        raise InputError(
            f"`{option}` names the column {labels[:60]!r}, but the data do not come from one file.",
            remedy="Give a label for each row in its place.",
        )
    if len(labels) != rows:
        raise InputError(
            f"There are {rows:,} rows of data, but `{option}` has {len(labels):,} labels.",
            remedy="Give one for each row, also for those without a value.",
        )
    numbers = {"": -1}
    found = np.array([numbers.setdefault(label, len(numbers) - 1) for label in labels], np.int64)[used]
    if (found < 0).any():
        raise InputError(
            f"`{option}` has no label for {name_rows(used[found < 0])}.",
            remedy="Fill it in for every row, also where it is the same as in the row above.",
        )
    return found
