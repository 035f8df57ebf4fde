"""A label for each row, such as the id of its drillhole or the name of its domain."""

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from sparsekrig.errors import InputError, name_rows
from sparsekrig.problem.labels import decode, encode, label_text
from sparsekrig.schema import Indices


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
