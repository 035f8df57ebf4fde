"""The places at which the field is observed or wanted, and what is meant at each."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from sparsekrig.geometry.blocks import Support
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.schema import Floats, Indices

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Sites:
    """Points in the space in which the model measures distance, shape (n, dim), float64, C order.

    By itself a site is the field's value at its point. The other fields make it any linear functional.
    """

    points: Floats
    grid: GridLayout | None = None  # set when the points are exactly this grid's centres, in its order
    direction: Floats | None = None  # (n, dim): of a derivative; a row of zeros is the value itself
    mix: Floats | None = None  # (n, variables): the weight of each variable
    replicates: Indices | None = None  # (n, variables, 2): the range of a place's repeated samples meant
    support: Support | None = None  # what is averaged over

    def __post_init__(self) -> None:
        # numba compiles anew for each layout and for read-only arrays.
        object.__setattr__(self, "points", np.require(self.points, np.float64, ["C", "W"]))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | Indices | NDArray[np.bool_]) -> Self:
        part = type(self)(**{name: column[rows] for name, column in self._columns().items()})
        part.derived.update({key: values[rows] for key, values in list(self.derived.items())})
        return part

    @cached_property
    def derived(self) -> dict[Hashable, Floats]:
        """Arrays with a row for each site that others have computed from the points. A slice keeps them."""
        return {}

    def _columns(self) -> dict[str, Any]:
        columns = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "grid"}
        return {name: column for name, column in columns.items() if column is not None}

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return sites without supports in turn. A part that lacks an array gets its neutral value."""
        if len(parts) == 1:
            return parts[0]
        joined: dict[str, Any] = {}
        examples = {name: column for part in parts for name, column in part._columns().items()}
        for name, column in examples.items():
            neutral = np.zeros(column.shape[1:], column.dtype) + (np.arange(2) if name == "replicates" else 0)
            joined[name] = np.concatenate(
                [
                    part._columns().get(name, np.broadcast_to(neutral, (len(part), *neutral.shape)))
                    for part in parts
                ]
            )
        whole = cls(**joined)
        shared = [key for key in list(parts[0].derived) if all(key in part.derived for part in parts)]
        whole.derived.update({key: np.concatenate([part.derived[key] for part in parts]) for key in shared})
        return whole

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def are_points(self) -> bool:
        """Whether each site is just the value of one field at its point."""
        return self.direction is None and self.mix is None and self.support is None

    @property
    def is_value(self) -> NDArray[np.bool_]:
        """Which sites are not derivatives."""
        return (
            np.ones(len(self), bool)
            if self.direction is None
            else np.count_nonzero(self.direction, axis=1) == 0
        )

    def mixed(self, weights: Floats) -> Self:
        """Return the same places for the sum of several variables with these weights."""
        return replace(self, mix=np.broadcast_to(weights, (len(self), len(weights))))

    def centres(self) -> Self:
        """Return the sites without their supports."""
        return self if self.support is None else replace(self, support=None)

    def nodes(self) -> tuple[Self, Floats, Indices]:
        """Return the nodes of every site's support in turn, their weights, and the site of each."""
        assert self.support is not None
        points, weights, owners = self.support.nodes(self.points)
        return replace(self.centres()[owners], points=points), weights, owners

    def averaging(self) -> "tuple[Self, csr_array]":
        """Return the nodes, and the matrix that turns values at them into the sites' averages.

        Each node keeps a support of no width. It stands for the points around it, and so has no nugget.
        """
        from scipy.sparse import csr_array

        assert self.support is not None
        nodes, weights, _ = self.nodes()
        alone = Support.shared_by(len(nodes), np.zeros((1, self.dim)), self.support.spans)
        starts = np.append(0, self.support.counts.cumsum())
        means = csr_array((weights, np.arange(len(nodes)), starts), (len(self), len(nodes)))
        return replace(nodes, support=alone), means

    def distinct(self) -> tuple[Self, Indices]:
        """Return the different centres in sorted order, and which of them each site has."""
        columns = self.centres()._columns().values()
        keys = np.hstack([column.reshape(len(self), -1) for column in columns])
        _, first, repeats = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self.centres()[first], repeats.ravel()

    def radii(self, metric: Floats) -> Floats:
        """Return how far each site's nodes lie from its point at most, as |metric @ offset|."""
        if (support := self.support) is None:
            return np.zeros(len(self))
        if support.shared:
            return np.full(len(self), np.linalg.norm(support.offsets @ metric.T, axis=1).max())
        offsets = support.nodes(np.zeros_like(self.points))[0]
        lengths = np.linalg.norm(offsets @ metric.T, axis=1)
        return np.maximum.reduceat(lengths, support.counts.cumsum() - support.counts)

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the lowest and highest corner of the box around each site's support, (n, dim) each."""
        if self.support is None or not len(self):
            return self.points, self.points
        if self.support.shared:
            offsets = self.support.offsets
            return self.points + offsets.min(axis=0), self.points + offsets.max(axis=0)
        points, starts = (
            self.support.nodes(self.points)[0],
            self.support.counts.cumsum() - self.support.counts,
        )
        return np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)

    def sample(self, most: int) -> Self:
        """Return at most so many sites, chosen at random but the same each time, in their own order."""
        if len(self) <= most:
            return self
        return self[np.sort(np.random.default_rng(0).choice(len(self), most, replace=False))]
