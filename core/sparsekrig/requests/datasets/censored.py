"""A file's values, of which some may be limits."""

from typing import Any

import numpy as np

from sparsekrig.checks.flags import side_of, sides_by_name, truth_of
from sparsekrig.errors import InputError, enumerate_words, name_rows
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.problem.censoring import Sides, sides_of
from sparsekrig.schema import Notice

_MOST_FLAGS = 200  # different ones


def flags_for(values: list[str], flags: str | list[str] | None) -> list[str | None]:
    """Return the column of flags for each column of values."""
    if flags is None:
        return [None] * len(values)
    if len(listed := [flags] if isinstance(flags, str) else flags) != len(values):
        raise InputError(
            f"There are {len(values):,} columns of values, but `flags` names {len(listed):,}.",
            remedy="Name a column of flags for each, in the same order, or write the limits as <0.5.",
        )
    return list(listed)


def censored_values(table: Table, column: str, flags: str | None, notices: list[Notice]) -> dict[str, Any]:
    """Return the `values` of `Data`, with `below` and `above` where there are any."""
    values, sides = table.numbers_or_limits(column)
    if flags is not None:
        flagged = _flagged_sides(table, flags, notices)
        if (opposed := np.flatnonzero(sides * flagged < 0)).size:
            raise InputError(
                f"In {name_rows(opposed)}, the flag in {quoted(flags)} contradicts the sign in "
                f"{quoted(column)}.",
                remedy="Correct one of them.",
            )
        if (empty := np.flatnonzero((flagged != 0) & np.isnan(values))).size:
            raise InputError(
                f"Column {quoted(flags)} marks {name_rows(empty)} as censored, but {quoted(column)} has no "
                "limit there. Leaving such rows out would bias the map.",
                remedy="Put the detection limit in the place of each value.",
            )
        sides = np.where(flagged, flagged, sides)
    marks = {"below": sides < 0, "above": sides > 0}
    return {"values": values} | {name: rows for name, rows in marks.items() if rows.any()}


def each_with_sides(columns: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Return `each` and `each_sides` of `Data`, from what `censored_values` gave for each column."""
    sides = {name: sides_of(own.get("below"), own.get("above")) for name, own in columns.items()}
    return {
        "each": {name: own["values"] for name, own in columns.items()},
        "each_sides": {name: own for name, own in sides.items() if own is not None},
    }


def _flagged_sides(table: Table, name: str, notices: list[Notice]) -> Sides:
    codes, text = table.labels(name)
    if len(present := np.unique(codes).tolist()) > _MOST_FLAGS:
        raise InputError(
            f"Column {quoted(name)} holds {len(present):,} different entries, too many for flags.",
            remedy="Name the column that marks non-detects, with such flags as <, ND or U.",
        )
    labels = {code: text(code) for code in present}
    found = {code: side_of(label) for code, label in labels.items()}
    if truths := {code: truth for code, label in labels.items() if (truth := truth_of(label)) is not None}:
        if (by_name := sides_by_name(name)) is None:
            raise InputError(
                f"Column {quoted(name)} holds {quoted(labels[min(truths)])}, and its name does not tell "
                "whether that marks a measured value or a limit.",
                remedy='Name it "detected", "nondetect" or "above", or use the flags < and >.',
            )
        found |= {code: by_name[not truth] for code, truth in truths.items()}
    if unknown := [code for code, side in found.items() if side is None]:
        message = (
            f"Column {quoted(name)} holds {enumerate_words((quoted(labels[c]) for c in unknown), most=10)} "
            f"in {name_rows(np.flatnonzero(np.isin(codes, unknown)))}. That is no known flag for a limit, so "
            "the values were used as measured. If they are limits, flag them with < or >."
        )
        notices.append(Notice(code="flagged-rows", message=message))
    sides = np.zeros(max(present) + 1, np.int8)
    sides[present] = [found[code] or 0 for code in present]
    return sides[codes]
