"""The data of each group."""

from dataclasses import dataclass

import numpy as np

from sparsekrig.errors import InputError, TooLargeError, name_rows
from sparsekrig.problem.inputs import Data
from sparsekrig.problem.labels import Label
from sparsekrig.schema import Floats, Indices, Notice

MOST_GROUPS = 10_000


@dataclass(frozen=True, eq=False)
class GroupData:
    label: Label
    data: Data
    rows: Indices | None  # of the whole, unless it has them all


def members(codes: Floats, count: int) -> list[Indices]:
    """Return the rows that have each of so many codes."""
    order = np.argsort(codes, kind="stable")  # NaN comes last
    return np.split(order, np.searchsorted(codes[order], np.arange(1, count + 1) - 0.5))[:count]


def split(data: Data) -> tuple[list[GroupData], list[Notice]]:
    """Return the groups in the order of their labels, and what is to be said of rows that have none."""
    labels = data.labels.get("by", tuple(data.each))
    if len(labels) > MOST_GROUPS:
        raise TooLargeError(
            f"There are {len(labels):,} groups; the limit is {MOST_GROUPS:,}.",
            remedy="Check that the column holds groups, and not ids or measurements. Use coarser groups, "
            "split the work, or make time a coordinate.",
        )
    others = {key: each for key, each in data.labels.items() if key != "by"}
    plain = data.model_copy(update={"by": None, "each": {}, "each_sides": {}, "labels": others})
    if data.by is None:
        limits = {name: {"below": sides < 0, "above": sides > 0} for name, sides in data.each_sides.items()}
        return [
            GroupData(name, plain.model_copy(update={"values": each} | limits.get(name, {})), None)
            for name, each in data.each.items()
        ], []
    if not labels:
        raise InputError("No row has a group: `by` is empty.", remedy="Name another column.")
    rows, strays = members(data.by, len(labels)), np.flatnonzero(np.isnan(data.by))
    groups = [GroupData(label, plain.take(own), own) for label, own in zip(labels, rows, strict=True)]
    message = f"Left out as missing: {name_rows(strays)} (no group)."
    return groups, [Notice(code="missing-values", message=message)] * bool(len(strays))
