"""A user's own piecewise polynomial."""

import itertools
import math
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from pydantic import Field, model_validator

from sparsekrig.models.family import Edge, Family
from sparsekrig.models.validity.criteria import Pieces, jumps, proofs, taylor
from sparsekrig.models.validity.verdict import Basis
from sparsekrig.numerics.radial_derivatives import polynomial
from sparsekrig.schema import Floats

Row = Annotated[tuple[Annotated[float, Field(ge=-1e60, le=1e60)], ...], Field(min_length=1, max_length=17)]


class PiecewisePolynomial(Family):
    """Your own compact function. Piece i holds from knots[i] to knots[i + 1]; past the last knot it is 0."""

    compact: ClassVar[bool | None] = True
    formula: ClassVar[str] = "Σ coefficients[i][j] t^j for knots[i] <= t < knots[i + 1]"
    condition: ClassVar[str] = (
        "where the criterion of Pólya, Askey or Christakos holds; failing them proves nothing"
    )
    source: ClassVar[str] = "Pólya's and Askey's criteria; Christakos's in Abrahamsen (1997), theorem 3.5"

    type: Literal["piecewise_polynomial"] = "piecewise_polynomial"
    knots: tuple[Annotated[float, Field(ge=0, le=1e9)], ...] = Field(
        (0.0, 1.0), min_length=2, max_length=33, description="Ascending from 0, in units of `range`."
    )
    coefficients: tuple[Row, ...] = Field(
        min_length=1, max_length=32, description="For each piece, the coefficients of 1, t, t², …"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.knots[0] != 0 or any(high - low < 1e-9 for low, high in itertools.pairwise(self.knots)):
            raise ValueError("`knots` must start at 0 and ascend in steps of at least 1e-9")
        if len(self.coefficients) != len(self.knots) - 1:
            raise ValueError("Give one list of coefficients for each interval between knots")
        if abs(self.coefficients[0][0] - 1) > 1e-14:
            raise ValueError(
                "The first coefficient must be 1, the correlation at lag 0; `sill` gives the variance"
            )
        if self.accuracy > 1e-7:
            raise ValueError(
                "The terms of a piece add up to over 1e8 in size, so rounding would decide its values"
            )
        return self

    @property
    def pieces(self) -> Pieces:
        return Pieces(self.knots, self.coefficients)

    def _by_piece(self, t: Floats) -> list[tuple[int, np.ndarray]]:
        index = np.searchsorted(self.knots, t, side="right") - 1
        return [(piece, index == piece) for piece in range(len(self.coefficients))]

    def _profile(self, t: Floats) -> Floats:
        values = np.empty_like(t)
        for piece, here in self._by_piece(t):
            # About the nearer end: powers of t would leave noise of either sign where the function meets 0.
            low, high = self.knots[piece : piece + 2]
            left, right = (
                polyval(t[here] - end, taylor(self.coefficients[piece], end)) for end in (low, high)
            )
            values[here] = np.where(t[here] < (low + high) / 2, left, right)
        return values

    def _derivative(self, t: Floats, order: int) -> Floats:
        values = np.empty_like(t)
        for piece, here in self._by_piece(t):
            values[here] = polynomial(t[here], self.coefficients[piece], order)
        return values

    @property
    def reach(self) -> float:
        return max(knot for knot, row in zip(self.knots[1:], self.coefficients, strict=True) if any(row))

    @property
    def edges(self) -> tuple[Edge, ...]:
        return tuple(Edge(knot, order) for knot, order, _ in jumps(self.pieces))

    @property
    def breaks(self) -> tuple[float, ...]:
        return tuple(knot for knot in self.knots[1:] if knot <= self.reach)

    @property
    def smoothness(self) -> float:
        return next((j for j, value in enumerate(self.coefficients[0]) if j % 2 and value), math.inf)

    @property
    def scales(self) -> tuple[float, float]:
        return self.knots[1], self.reach

    @property
    def accuracy(self) -> float:
        size = max(
            polyval(knot, np.abs(row)) for knot, row in zip(self.knots[1:], self.coefficients, strict=True)
        )
        return max(1e-14, 1e-15 * float(size))

    @property
    def max_dim(self) -> float:
        return max((dim for dim, _ in proofs(self.pieces)), default=0)

    def admits(self, dim: int) -> bool | None:
        return dim <= self.max_dim or None

    def basis(self, dim: int) -> Basis:
        return "criterion"

    def statement(self, dim: int) -> str:
        for highest, criterion in proofs(self.pieces):
            if dim <= highest:
                return f"The piecewise polynomial meets {criterion}, so it is valid up to {highest}-D."
        return f"The piecewise polynomial meets no criterion of Pólya, Askey or Christakos for {dim}-D."
