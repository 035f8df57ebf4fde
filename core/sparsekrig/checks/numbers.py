"""Doubts about the numbers of data and targets, whether they came from a file, a request or Python."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from sparsekrig.checks.nodata import (
    Nodata,
    coded_coordinates,
    is_code,
    is_never_a_place,
    suspected_codes,
    without_codes,
)
from sparsekrig.checks.places import stray_rows
from sparsekrig.errors import enumerate_words, name_rows
from sparsekrig.geometry.column_roles import words_of
from sparsekrig.schema import Floats, Indices, Notice

_SAMPLE = 2000  # rows of the data, against which targets are judged
_ROWS_OF_CODES, _MOST_CODES = 30, 10
_DECLARE = "If it is such a code, declare it as nodata."
_CORRECT = "If it is such a code, the result there is wrong: correct or remove the target."
_DIRECTION = re.compile(
    r"(wind|wave|current|flow|dip|w|m)?(dir|direction|direccion|direcao|direzione|richtung|richting)"
    r"|m?wd|azimuth?|azi|aspect|exposition|bearing|heading|strike|rumbo"
)


def doubts_about_data(
    rows: Indices, coordinates: Floats, places: Floats, values: Floats, covariates: Mapping[str, Floats]
) -> list[Notice]:
    """Judge the complete `rows`. Their `places` are the horizontal coordinates, in one unit of length."""
    notices = []
    for name, column in {"value": values, **{f"covariate {n!r}": c for n, c in covariates.items()}}.items():
        if codes := suspected_codes(column):
            notices += _coded(name, column, np.isin(column, codes), rows, "row", _DECLARE)
    coded, strays = coded_coordinates(coordinates), stray_rows(places)
    remedy = "It puts the place far from all others. " * bool(coded[strays].any()) + _DECLARE
    notices += _coded("coordinate", coordinates, coded, rows, "row", remedy)
    if (strays := strays[~coded[strays].any(axis=1)]).size:
        message = (
            f"The place of {name_rows(rows[strays])} lies far from all others, and steers the trend and the "
            "extent of a grid. Look for swapped coordinates, a lost sign or digit, or another crs."
        )
        notices.append(Notice(code="stray-places", message=message))
    return notices + circular_values(values) + class_codes(values)


def coded_target_covariates(
    targets: Mapping[str, Floats], data: Mapping[str, Floats], nodata: Nodata
) -> list[Notice]:
    """Judge each covariate of the targets beside the data's."""
    notices = []
    for name, column in targets.items():
        codes = _suspected_beside(column, data.get(name, column[:0]), nodata)
        coded = np.isin(column, codes) | is_code(column, nodata)
        notices += _coded(f"covariate {name!r}", column, coded, np.arange(len(column)), "target", _CORRECT)
    return notices


def coded_target_places(places: Floats, data: Floats, nodata: Nodata) -> list[Notice]:
    """Judge listed targets beside the data's coordinates. Targets may well lie far from the data."""
    coded = np.zeros(places.shape, bool)
    for axis, own in enumerate(places.T):
        if is_never_a_place(float(own.min())) or is_never_a_place(float(own.max())):
            codes = _suspected_beside(own, data[:, axis], nodata)
            coded[:, axis] = np.isin(own, list(filter(is_never_a_place, codes)))
    return _coded("coordinate", places, coded, np.arange(len(places)), "target", _CORRECT)


def _suspected_beside(column: Floats, data: Floats, nodata: Nodata) -> list[float]:
    sample = without_codes(data[:: len(data) // _SAMPLE + 1], nodata)
    return suspected_codes(np.append(column, sample))


def _coded(
    name: str, cells: Floats, coded: NDArray[np.bool_], rows: Indices, noun: str, remedy: str
) -> list[Notice]:
    if not coded.any():
        return []
    codes = enumerate_words((f"{code:.10g}" for code in np.unique(cells[coded])), last="or")
    message = (
        f"The {name} {codes} in {name_rows(rows[coded.reshape(len(rows), -1).any(axis=1)], noun)} looks like "
        f"a code for missing data, but was used as it stands. {remedy}"
    )
    return [Notice(code="suspected-nodata", message=message)]


def circular_values(values: Floats, name: str = "") -> list[Notice]:
    """Warn of compass directions: by their column's name, or as they crowd at both ends of a turn."""
    if not len(values) or (low := values.min()) < -180 or (high := values.max()) > 360:
        return []
    named = any(map(_DIRECTION.fullmatch, words_of(name))) and high - low > 180
    start = 0 if low >= 0 else -180
    first, last = np.mean(values <= start + 90), np.mean(values >= start + 270)
    at_ends = (
        low < start + 20 and 340 < high - start <= 360 and first + last > 0.99 and min(first, last) > 0.15
    )
    if not named and not (at_ends and len(np.unique(values)) >= 8):
        return []
    message = (
        "The values look like angles that wrap around at 360 degrees, but were kriged as plain numbers, so "
        "that the mean of 350 and 10 is 180. Krige their sine and cosine, and take the angle of the results."
    )
    return [Notice(code="circular-values", message=message)]


def class_codes(values: Floats) -> list[Notice]:
    """Hint at `categorical` for a few whole numbers that recur. Indicators and counts are mostly at 0."""
    if len(values) < _ROWS_OF_CODES or (values[:_ROWS_OF_CODES] % 1).any():
        return []
    codes, counts = np.unique(values, return_counts=True)
    from_zero = codes[0] == 0 and (codes[-1] == 1 or counts.argmax() == 0)
    if from_zero or (codes % 1).any() or not 2 <= len(codes) <= min(_MOST_CODES, len(values) / 8):
        return []
    message = (
        f"The values are only {enumerate_words(f'{code:.15g}' for code in codes)}, and were kriged as "
        "amounts. If they are codes of classes, set `categorical` (--categorical) for their probabilities."
    )
    return [Notice(code="class-codes", message=message)]


def negative_estimates(mean: Floats, values: Floats) -> list[Notice]:
    """Warn of means below 0 for a variable that cannot be: its values stop at 0, and many lie there."""
    values = values[~np.isnan(values)]
    if not len(values) or values.min() < 0 or np.mean(values == 0) < 0.1 or len(np.unique(values)) < 8:
        return []
    if not (below := np.flatnonzero(mean < -1e-6 * values.max())).size:
        return []
    message = (
        f"The mean at {name_rows(below, 'target')} is negative, down to {mean[below].min():.3g}, though the "
        'values stop at 0. The model "auto" chooses a transform that keeps results at or above 0, unless its '
        "explanation says why not. With a model of your own, fit and predict under Box-Cox with 0.5."
    )
    return [Notice(code="negative-estimates", message=message)]
