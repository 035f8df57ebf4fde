"""Which rows are held out together."""

import heapq
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from sparsekrig.errors import InputError
from sparsekrig.schema import Floats, Indices, NumberOrVector, Schema

MOST_FOLDS = 1000
_BLOCKS_A_FOLD = 4

Seed = Annotated[int, Field(ge=0, lt=2**63, description="The same seed gives the same folds.")]


class LeaveOneOut(Schema):
    """Each row is predicted from all others."""

    type: Literal["leave_one_out"] = "leave_one_out"


class KFold(Schema):
    """Rows are dealt at random into folds of equal size. Each fold is predicted from the others."""

    type: Literal["k_fold"] = "k_fold"
    folds: int = Field(10, ge=2, le=MOST_FOLDS)
    seed: Seed = 0

    def assign(self, points: Floats) -> Indices:
        """Return the fold of each point, from 0. With fewer points than folds, each is its own."""
        return np.random.default_rng(self.seed).permutation(len(points)) % self.folds


class SpatialBlocks(Schema):
    """Whole blocks of space are dealt into the folds, which tests prediction across gaps."""

    type: Literal["spatial_blocks"] = "spatial_blocks"
    size: NumberOrVector | None = Field(
        None,
        description="A block's side: one number, or one for each axis; km for lon, lat. "
        "By default such that each fold has about four blocks.",
    )
    folds: int = Field(5, ge=2, le=MOST_FOLDS)
    seed: Seed = 0

    def sides(self, points: Floats) -> Floats:
        """Return the given size, or that of the largest cubes of which enough hold a point."""
        extent = np.ptp(points, axis=0)
        if self.size is None:
            side, sample = extent.max() or 1.0, points[:: len(points) // 20_000 + 1]
            enough = min(_BLOCKS_A_FOLD * self.folds, len(np.unique(sample, axis=0)))
            while cells(sample, np.array(side)).max() + 1 < enough and side > 1e-12 * extent.max():
                side /= 1.2
            return np.array(side)
        if self.size.size not in (1, len(extent)) or not (np.isfinite(self.size) & (self.size > 0)).all():
            raise InputError(
                f"The size of the blocks must be one positive number, or {len(extent)} of them.",
                remedy="Give it in the units of the model's range, or leave it out.",
            )
        return self.size

    def assign(self, points: Floats) -> Indices:
        """Return the fold of each point, from 0: blocks, in random order, join the smallest fold."""
        block = cells(points, self.sides(points))
        counts = np.bincount(block)
        if len(counts) < 2:
            raise InputError("All rows lie in one block.", remedy="Give a smaller size, or use k_fold.")
        loads, folds = [(0, fold) for fold in range(self.folds)], np.empty(len(counts), np.int64)
        for cell in np.random.default_rng(self.seed).permutation(len(counts)):
            load, fold = loads[0]
            folds[cell] = fold
            heapq.heapreplace(loads, (load + counts[cell], fold))
        return folds[block]


def cells(points: Floats, sides: Floats) -> Indices:
    """Number the occupied cells of a grid that starts at the points' minima."""
    numbers = np.zeros(len(points), np.int64)
    for column, side in zip(points.T, np.broadcast_to(sides, points.shape[1]), strict=True):
        extent = np.ptp(column)
        # The points on the far edge belong to the last cell, not to a sliver beyond it.
        steps = np.floor((column - column.min()) / max(side, 1e-15 * extent) * (1 - 1e-12))
        along = np.unique(steps, return_inverse=True)[1]
        numbers = np.unique(numbers * len(points) + along, return_inverse=True)[1]
    return numbers


def _named(value: Any) -> Any:
    return {"type": value.replace("-", "_")} if isinstance(value, str) else value


SchemeObject = Annotated[LeaveOneOut | KFold | SpatialBlocks, Field(discriminator="type")]
SchemeName = Literal["leave_one_out", "k_fold", "spatial_blocks"]
Scheme = Annotated[SchemeObject, BeforeValidator(_named, json_schema_input_type=SchemeName | SchemeObject)]


class CrossValidationOptions(Schema):
    """How to cross-validate."""

    scheme: Scheme = Field(LeaveOneOut(), description="A name, or an object with `type` and options.")
    variable: str | None = Field(
        None, max_length=200, description="Of several, the one to hold out; by default the model's first."
    )
