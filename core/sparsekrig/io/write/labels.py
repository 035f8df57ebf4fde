"""Labels in files: groups with their true type, and classes as numbers where a format holds no text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sparsekrig.problem.labels import Label, label_seconds, label_text
from sparsekrig.schema import Floats


def label_column(codes: Floats, labels: Sequence[Label]) -> pa.ChunkedArray:
    """Return the label of each code: as a date, a number or text. A month such as 2024-01 stays text."""
    seconds, missing = label_seconds(labels), np.isnan(codes)
    if seconds is None or any(len(label_text(label)) <= len("2024-01") for label in labels):
        exact = all(isinstance(label, str) or abs(label) < 2**53 for label in labels)
        distinct = pa.array(labels if exact else list(map(label_text, labels)))
    else:
        stamps = pa.array(np.rint(1000 * seconds).astype(np.int64)).cast(pa.timestamp("ms"))
        finest = pa.timestamp("ms" if (seconds % 1).any() else "s", "UTC")
        distinct = stamps.cast(finest if (seconds % 86_400).any() else pa.date32())
    return pa.chunked_array([distinct.take(pa.array(np.where(missing, 0, codes).astype(int), mask=missing))])


def class_numbers(names: Sequence[Label]) -> dict[str, float]:
    """Return the number of each class in a raster: its own code, or else its place among the names from 1."""
    return {
        label_text(name): float(place if isinstance(name, str) else name)
        for place, name in enumerate(names, 1)
    }


def as_numbers(column: NDArray[Any], names: Sequence[Label]) -> Floats:
    """Return a column of a result as numbers, also if it holds these names of classes."""
    if column.dtype != object:
        return np.asarray(column, np.float64)
    numbers: dict[Any, float] = {None: np.nan, **class_numbers(names)}
    return np.fromiter(map(numbers.__getitem__, column.tolist()), float, len(column))
