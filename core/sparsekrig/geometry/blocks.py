"""Blocks, and the weighted nodes that stand for any area or volume."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator

from sparsekrig.errors import InputError, TooLargeError
from sparsekrig.schema import Floats, Indices, Schema

MOST_POINTS = 10_000  # of a block

_Side = Annotated[float, Field(ge=0, le=1e150)]
_Count = Annotated[int, Field(ge=1, json_schema_extra={"maximum": MOST_POINTS})]
_FEWER_POINTS = "Use fewer: 4 to 10 along each axis mostly suffice."


class Block(Schema):
    """A box around each target, averaged over the centres of equal sub-cells."""

    size: _Side | Annotated[tuple[_Side, ...], Field(min_length=1, max_length=16)] | None = Field(
        None, description="One side, or one for each axis; 0 for none along it. By default the grid's cell."
    )
    points: _Count | Annotated[tuple[_Count, ...], Field(min_length=1, max_length=16)] = Field(
        4, description="Sub-cells along each axis: one number, or one for each."
    )

    @field_validator("points")
    @classmethod
    def _check_points(cls, points: int | tuple[int, ...]) -> int | tuple[int, ...]:
        if max(points if isinstance(points, tuple) else [points]) > MOST_POINTS:
            raise InputError(
                f"A block may have {MOST_POINTS:,} points in all, and one axis alone has more.",
                remedy=_FEWER_POINTS,
            )
        return points

    def sized(self, cell: tuple[float, ...] | None) -> Self:
        """Return the block with a grid's cell for its size, unless it has its own."""
        return self if self.size is not None else self.model_copy(update={"size": cell})

    def sides(self, dim: int) -> Floats:
        if self.size is None or not np.any(self.size):
            raise InputError(
                "The block has no size.", remedy='Write it like {"size": [10, 10]}, or use a grid.'
            )
        if {np.size(self.size), np.size(self.points)} - {1, dim}:
            raise InputError(
                f"The block's size or points are not for {dim} axes.",
                remedy="Give one, or one for each axis.",
            )
        return np.broadcast_to(self.size, dim).astype(float)

    def count(self, dim: int) -> float:
        """Return the most nodes that it can have."""
        return float(np.resize(self.points, dim).prod(dtype=float))

    def offsets(self, dim: int) -> Floats:
        """Return the sub-cells' centres relative to the block's, shape (nodes, dim)."""
        sides = self.sides(dim)
        counts = np.where(sides > 0, self.points, 1).tolist()
        if math.prod(counts) > MOST_POINTS:
            raise TooLargeError(
                f"A block has {math.prod(counts):,} points; the limit is {MOST_POINTS:,}.",
                remedy=_FEWER_POINTS,
            )
        return ((np.indices(counts).reshape(dim, -1).T + 0.5) / counts - 0.5) * sides


@dataclass(frozen=True, eq=False)
class Support:
    """Site i is the weighted mean over its point + offsets[first[i] : first[i] + counts[i]]."""

    offsets: Floats  # (nodes, dim)
    weights: Floats  # those of one site add up to 1
    first: Indices
    counts: Indices
    spans: NDArray[np.bool_]  # (dim,): the axes along which the area has a width, however few its nodes

    @classmethod
    def shared_by(cls, count: int, offsets: Floats, spans: NDArray[np.bool_]) -> Self:
        nodes = len(offsets)
        return cls(
            offsets, np.full(nodes, 1 / nodes), np.zeros(count, np.int64), np.full(count, nodes), spans
        )

    @classmethod
    def in_turn(cls, offsets: Floats, weights: Floats, counts: Indices, spans: NDArray[np.bool_]) -> Self:
        """Return supports whose nodes follow one another, with their weights normalised."""
        first = np.cumsum(counts) - counts
        return cls(
            offsets, weights / np.repeat(np.add.reduceat(weights, first), counts), first, counts, spans
        )

    def __getitem__(self, rows: slice | Indices | NDArray[np.bool_]) -> Self:
        return replace(self, first=self.first[rows], counts=self.counts[rows])

    @property
    def shared(self) -> bool:
        """Whether every site has the same nodes, which are then all there are."""
        return bool((self.counts == len(self.offsets)).all())

    def nodes(self, points: Floats) -> tuple[Floats, Floats, Indices]:
        """Return every site's nodes in turn, their weights, and the site of each."""
        owners = np.repeat(np.arange(len(points)), self.counts)
        at = np.arange(len(owners)) + (self.first - np.cumsum(self.counts) + self.counts)[owners]
        return points[owners] + self.offsets[at], self.weights[at], owners

    def parts(self, nodes: float) -> list[slice]:
        """Cut the sites into runs of about so many nodes."""
        run = (np.cumsum(self.counts) - 1) // max(int(nodes), 1)
        edges = [0, *(np.flatnonzero(np.diff(run)) + 1).tolist(), len(run)]
        return [slice(low, high) for low, high in pairwise(edges)]
