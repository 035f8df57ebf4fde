"""Censored values: rows of which it is known only that they lie below a limit, or above one."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from sparsekrig.errors import InputError, TrendError, enumerate_words, name_rows
from sparsekrig.schema import Floats, Indices, Notice, as_floats

Sides: TypeAlias = NDArray[np.int8]  # -1 where the value lies below its limit, 1 above, and 0 if measured

CODE = "censored-values"


def _truths(value: Any) -> NDArray[np.bool_]:
    try:
        numbers = np.nan_to_num(as_floats(value))
    except ValueError:
        numbers = np.zeros(())
    if numbers.ndim != 1 or not np.isin(numbers, (0, 1)).all():
        raise ValueError("Expected true or false for each row")
    return numbers > 0


Truths = Annotated[
    NDArray[np.bool_],
    PlainValidator(_truths),
    PlainSerializer(np.ndarray.tolist, when_used="json"),
    WithJsonSchema({"type": "array", "items": {"type": ["boolean", "null"]}}),
]


def sides_of(below: NDArray[np.bool_] | None, above: NDArray[np.bool_] | None) -> Sides | None:
    """Return the side of each row, or None if all are measured."""
    if below is not None and above is not None and (both := np.flatnonzero(below & above)).size:
        raise InputError(
            f"Both `below` and `above` are true for {name_rows(both)}.",
            remedy="Say on which side the value lies.",
        )
    parts = [sign * marks.astype(np.int8) for sign, marks in ((-1, below), (1, above)) if marks is not None]
    return if_any(np.sum(parts, axis=0, dtype=np.int8))


def if_any(sides: Sides | None) -> Sides | None:
    return sides if sides is not None and sides.any() else None


def censoring_notice(rows: Indices, sides: Sides, treatment: str) -> Notice:
    """`treatment` is a sentence that says what becomes of them."""
    kinds = {"below": rows[sides < 0], "above": rows[sides > 0]}
    parts = [f"{side} their limit in {name_rows(own)}" for side, own in kinds.items() if len(own)]
    count = np.count_nonzero(sides)
    return Notice(
        code=CODE,
        message=f"{count:,} of {len(sides):,} values are censored, known only to lie "
        f"{enumerate_words(parts)}. {treatment}",
    )


AS_MEASURED = (
    "This step takes each limit for a measured value, which understates how much the values vary. Maps, "
    "realisations and fits by likelihood take them for bounds."
)


def taken_as_bounds(notice: Notice) -> Notice:
    """Reword the notice of censored values for a step that heeds them. Any other stays as it is."""
    treatment = "They count as such bounds, by expectation propagation, which is approximate."
    return notice.model_copy(update={"message": notice.message.replace(AS_MEASURED, treatment)})


def require_measured(sides: Sides) -> None:
    if sides.all():
        raise InputError(
            f"All {len(sides):,} values are censored, so nothing tells how far beyond their limits they lie.",
            remedy="It takes some measured values. Check the flags: they mark the rows that hold a limit.",
        )


def require_trend_measured(terms: Floats, sides: Sides) -> None:
    """Bounds on one side would let a term that no measured value fixes run off to infinity."""
    if terms.shape[1] and np.linalg.matrix_rank(terms[sides == 0]) < terms.shape[1]:
        raise TrendError(
            f"The {np.count_nonzero(sides == 0):,} measured values cannot identify the trend, and censored "
            "ones only bound it. There are too few, or a covariate varies among censored rows alone.",
            remedy="Use a simpler trend or fewer covariates, or give a `prior`.",
        )


def merged_limits(rows: Indices, group: Indices, values: Floats, sides: Sides) -> tuple[Floats, Sides]:
    """Return one value and side for each group of rows: the mean of those measured, or the tightest limit."""
    count = group.max() + 1
    measured, below, above = (np.bincount(group[sides == side], minlength=count) for side in (0, -1, 1))
    if (both := (measured == 0) & (below > 0) & (above > 0)).any():
        raise InputError(
            f"At one place, {name_rows(rows[group == both.argmax()])} lie below one limit and above another, "
            "and the model cannot tell them apart.",
            remedy="Give a nugget or an error_variance to keep every row, or remove one.",
        )
    merged, tightest = np.where(measured, 0, np.where(below, -1, 1)).astype(np.int8), np.full(count, -np.inf)
    np.maximum.at(tightest, group, sides * values)
    means = np.bincount(group, values * (sides == 0)) / np.maximum(measured, 1)
    return np.where(measured, means, merged * tightest), merged


@dataclass(frozen=True)
class Replaced:
    """For each row, what it was before pseudo-data took the place of the censored ones in a fit."""

    sides: Sides
    values: Floats
    error_variance: Floats
    drawn: Floats  # the measured value, or for a censored row one that it may well have had

    def __getitem__(self, rows: Indices) -> Self:
        return replace(self, **{name: column[rows] for name, column in vars(self).items()})
