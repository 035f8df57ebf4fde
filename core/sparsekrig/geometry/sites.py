"""The places at which the field is observed or wanted."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sparsekrig.geometry.grid import GridLayout
from sparsekrig.schema import Floats, Indices


@dataclass(frozen=True, eq=False)
class Sites:
    """Points in the space in which the model measures distance, shape (n, dim), float64, C order."""

    points: Floats
    grid: GridLayout | None = None  # set when the points are exactly this grid's centres, in its order

    def __post_init__(self) -> None:
        # numba compiles anew for each layout and for read-only arrays.
        object.__setattr__(self, "points", np.require(self.points, np.float64, ["C", "W"]))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | Indices | NDArray[np.bool_]) -> Self:
        return type(self)(self.points[rows])

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def sample(self, most: int) -> Self:
        """Return at most so many sites, chosen at random but the same each time, in their own order."""
        if len(self) <= most:
            return self
        return self[np.sort(np.random.default_rng(0).choice(len(self), most, replace=False))]
