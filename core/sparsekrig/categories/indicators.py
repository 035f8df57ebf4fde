"""Indicators: data that are 1 in a class or above a threshold, and else 0. Kriged, they are probabilities."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from sparsekrig.checks.nodata import without_codes
from sparsekrig.errors import InputError, UnsupportedError, enumerate_words, name_rows
from sparsekrig.problem.inputs import Data
from sparsekrig.problem.options import KnownMean, ProblemOptions
from sparsekrig.schema import Floats


def of_classes(data: Data) -> dict[int, Data]:
    """Return the indicator of each class that has a row, by its code. Refuse fewer than two."""
    plain, names = without_classes(data), data.labels["values"]
    codes = np.unique(data.values[_complete(plain)]).astype(int).tolist()
    if len(codes) < 2:
        raise InputError(
            f"There is only one class, {names[codes[0]]!r}, so its probability would be 1 everywhere."
            if codes
            else "No row has both a class and a place.",
            remedy="Check that this is the right column. It takes rows of at least two classes.",
        )
    return {code: _indicator(plain, data.values == code) for code in codes}


def at_thresholds(data: Data, thresholds: Sequence[float]) -> list[Data]:
    """Return for each threshold the indicator of the values above it."""
    plain = without_classes(data)
    return [_indicator(plain, _above(plain, threshold)) for threshold in thresholds]


def _above(data: Data, threshold: float) -> NDArray[np.bool_]:
    if (sides := data.censored) is None:
        return data.values > threshold
    if (open_rows := np.flatnonzero(sides * (data.values - threshold) < 0)).size:
        raise InputError(
            f"The value of {name_rows(open_rows)} is censored, and may lie on either side of {threshold:g}.",
            remedy="Take thresholds between the limits, or leave `indicators` out.",
        )
    return np.where(sides, sides > 0, data.values > threshold)


def share(indicator: Data) -> float:
    """Return the share of the complete rows that are 1."""
    return float(indicator.values[_complete(indicator)].mean())


def _complete(data: Data) -> NDArray[np.bool_]:
    return ~np.isnan(np.column_stack([data.coordinates, data.values, *data.covariates.values()])).any(axis=1)


def without_classes(data: Data) -> Data:
    """Return the data as plain numbers, with NaN for their `nodata`, which may well be 0 or 1."""

    def cleaned(key: str, column: Floats) -> Floats:
        return column if key in data.labels else without_codes(column, data.nodata)

    fields = {
        "values": cleaned("values", data.values),
        "covariates": {name: cleaned(f"covariates.{name}", each) for name, each in data.covariates.items()},
        "labels": {key: labels for key, labels in data.labels.items() if key != "values"},
    }
    return data.model_copy(update=fields | {"nodata": None, "categorical": False})


def _indicator(plain: Data, ones: NDArray[np.bool_]) -> Data:
    return plain.model_copy(
        update={"values": np.where(np.isnan(plain.values), np.nan, ones), "below": None, "above": None}
    )


def require_suits_classes(data: Data, options: ProblemOptions, further: Mapping[str, object]) -> None:
    require_suitable("Classes", data, options, {"a `transform`": options.value_transform, **further})


def require_suitable(
    subject: str, data: Data, options: ProblemOptions, further: Mapping[str, object]
) -> None:
    """Refuse what is in the values' units, and so means nothing for indicators, and any `further` given."""
    given = {
        "an `error_variance`": data.error_variance.any(),
        "a `scale`": data.scale is not None,
        "`gradients`": data.gradients is not None,
        "`varying`": data.varying,
        "a known mean": isinstance(options.trend, KnownMean),
        "a `prior`": options.prior is not None,
        **further,
    }
    if found := [name for name, value in given.items() if value]:
        raise UnsupportedError(
            f"{subject} cannot take {enumerate_words(found, last='or')}.", remedy="Leave that out."
        )
