"""Codes for missing data: those that the user declares, and those that give themselves away.

An undeclared code is known by its place among the other numbers of its column. It lies beyond them, and the
less it looks like a measurement, the smaller the gap may be.
"""

import re
from collections.abc import Collection
from itertools import product
from statistics import median_low
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sparsekrig.schema import Floats, Indices

_Code = Annotated[
    float | Annotated[str, Field(min_length=1, max_length=100)], Field(union_mode="left_to_right")
]
Nodata = _Code | Annotated[list[_Code], Field(max_length=32)] | None
NODATA_HELP = 'The code for a missing value, such as -9999 or "ND", or a list of codes.'

_MOST_CODES = 3  # at each end of a column
_GAPS = (1000, 10, 1, 0.25)  # in spans of the other numbers, as the evidence for a code grows
_FEW = 20  # distinct numbers, below which a wide gap arises by chance
_NEAR = 5  # distinct numbers that count as the neighbours of one
_INTEGER_LIMITS = [2.0**bits for bits in (7, 8, 15, 16, 31, 32)]


def _listed(nodata: Nodata) -> list[float | str]:
    return [] if nodata is None else list(nodata) if isinstance(nodata, list | tuple) else [nodata]


def declared_words(nodata: Nodata) -> list[str]:
    return [code.strip().lower() for code in _listed(nodata) if isinstance(code, str)]


def declared_numbers(nodata: Nodata) -> list[float]:
    """Return the codes, each also as it is after passing through single precision."""
    codes = [code for code in _listed(nodata) if not isinstance(code, str)]
    with np.errstate(over="ignore"):
        return codes + [single for code in codes if np.isfinite(single := float(np.float32(code)))]


def is_code(column: Floats, nodata: Nodata) -> NDArray[np.bool_]:
    return np.isin(column, declared_numbers(nodata))


def without_codes(column: Floats, nodata: Nodata) -> Floats:
    return column if nodata is None else np.where(is_code(column, nodata), np.nan, column)


def _is_spelled_as_code(number: float) -> bool:
    """Whether a number is a run of one digit, as -999.25 and 8888 are, or the limit of an integer type."""
    digits = f"{abs(number):.5e}"[:7].replace(".", "").rstrip("0")
    run = abs(number) > 9 and re.fullmatch(r"999+\d?\d?|(\d)\1\1+", digits)
    at_limit = number.is_integer() and any(abs(abs(number) - limit) <= 2 for limit in _INTEGER_LIMITS)
    return bool(run) or abs(number) in (9.9, 99) or at_limit


def _is_apart(
    number: float, count: int, others: Floats, counts: Indices, *, usual: float, known: bool
) -> bool:
    """Whether a number that occurs `count` times is a code, beside the distinct `others`, nearest first.

    A number occurs `usual` times as a rule. One that is `known` has been declared a code.
    """
    edge, far_edge = float(others[0]), float(others[-1])
    gap, span = abs(number - edge), abs(far_edge - edge)
    spelled = known or _is_spelled_as_code(number)
    if not span:
        return spelled and not known
    is_round = number.is_integer() or float(f"{number:.4g}") == number
    repeats = is_round * ((count > 1) + (count >= 2 * usual))
    evidence = min(2 * spelled + repeats, 3)
    if number == 0:  # a common code, but also the true value of many rows, as at dry rain gauges
        evidence = 2 if 3 * count < counts.sum() else 1
    if gap > _GAPS[evidence] * max(1, _FEW / len(others)) * span:
        return True
    if len(others) < _NEAR or number == 0 or np.sign(number) in np.sign([edge, far_edge]):
        return False
    # It has the wrong sign, as -1 among grades. But temperatures, too, may just dip below 0.
    fractions = np.mean(others[:_FEW] % 1 != 0) > 0.5
    customary = spelled or abs(number) in (1, 9)
    if customary and (fractions or gap >= _NEAR):  # a measurement would hardly hit just this number
        return True
    piled_up = count > max(2, counts[:_NEAR].max())
    below_floor = counts[np.abs(others - edge) < span / 4].sum() > counts.sum() / 2  # as grades crowd near 0
    stands_out = gap > abs(others[_NEAR - 1] - edge) or piled_up or below_floor
    return bool(stands_out and (customary or repeats == 2 or (fractions and number.is_integer())))


def _spikes(numbers: Floats, counts: Indices) -> list[float]:
    """Return runs of nines that occur far more often than their neighbours, as -999 may among depths."""
    nines = 10.0 ** np.arange(2, 8) - 1
    found = np.minimum(numbers.searchsorted(nines := np.append(-nines, nines[1:])), len(numbers) - 1)
    spikes = []
    for at in found[numbers[found] == nines]:
        around = np.append(counts[:at][-_NEAR:], counts[at + 1 :][:_NEAR])
        if len(numbers) >= _FEW / 2 and counts[at] >= 3 * around.max():
            spikes.append(float(numbers[at]))
    return spikes


def suspected_codes(column: Floats, known: Collection[float] = ()) -> list[float]:
    """Return the numbers of a column that look like codes.

    >>> suspected_codes(np.array([0.31, 2.4, -1, 0.07, 1.12, 5.6, 32766]))
    [-1.0, 32766.0]
    """
    numbers, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if (size := len(numbers)) < 2:
        return []
    usual = median_low(counts[:: size // 200 + 1].tolist())

    def are_apart(low: int, high: int) -> bool:
        """Whether the `low` least and the `high` greatest numbers are all codes."""
        others, times = numbers[low : size - high], counts[low : size - high]
        ends = [(at, 1) for at in reversed(range(low))] + [(at, -1) for at in range(size - high, size)]
        return all(
            _is_apart(
                float(numbers[at]),
                int(counts[at]),
                others[::way],
                times[::way],
                usual=usual,
                known=numbers[at] in known,
            )
            for at, way in ends
        )

    splits = sorted(product(range(_MOST_CODES + 1), repeat=2), key=sum, reverse=True)
    low, high = next(split for split in splits if 2 * sum(split) <= size and are_apart(*split))
    return sorted({*numbers[:low].tolist(), *numbers[size - high :].tolist(), *_spikes(numbers, counts)})


def is_never_a_place(code: float) -> bool:
    """Whether a suspected code is one even as a coordinate, where 0, -1 and 99 are as good as any number."""
    return _is_spelled_as_code(code) and not -99 < code < 999


def coded_coordinates(points: Floats, known: Collection[float] = ()) -> NDArray[np.bool_]:
    """Return which cells look like codes. One such as 0 or -1 counts only if it is both x and y."""
    plain, doubtful = np.zeros(points.shape, bool), np.zeros(points.shape, bool)
    for axis, column in enumerate(points.T):
        for code in suspected_codes(column, known):
            (plain if code in known or is_never_a_place(code) else doubtful)[:, axis] |= column == code
    if points.shape[1] > 1 and doubtful.any():
        plain[doubtful[:, :2].any(axis=1) & (points[:, 0] == points[:, 1]), :2] = True
    return plain


def without_coded_places(points: Floats, nodata: Nodata) -> Floats:
    """Return the points with NaN for the rows that hold a declared code where it cannot be a real place."""
    if nodata is None or not (declared := is_code(points, nodata)).any():
        return points
    lost = (declared & coded_coordinates(points, declared_numbers(nodata))).any(axis=1)
    if points.shape[1] > 1:
        lost |= (declared & (np.abs(points) >= 999))[:, :2].all(axis=1)
    return np.where(np.reshape(lost, (-1, 1)), np.nan, points)
