"""The trend's terms as a matrix: centred, scaled, checked for rank, and orthonormal on the data."""

import math
from itertools import combinations_with_replacement, product

import numpy as np

from sparsekrig.errors import InputError, TrendError, enumerate_words
from sparsekrig.geometry.sites import Sites
from sparsekrig.geometry.space import Space, central_longitude, unwrap_longitudes
from sparsekrig.problem.observations import Observations, require_moderate
from sparsekrig.problem.options import KnownMean, Trend
from sparsekrig.schema import Floats, Indices

_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
_DEPENDENT = 1e-7  # the share of a term that the earlier ones leave unexplained
_ROUNDING = 1e-13  # the relative spread below which a variable is constant
_NODES_AT_A_TIME = 200_000


def require_covariates(names: list[str], covariates: dict[str, Floats]) -> None:
    """Refuse targets whose covariates are not the data's, or are not numbers."""
    if set(covariates) != set(names):
        has, wanted = (enumerate_words(map(repr, each)) or "none" for each in (covariates, names))
        raise InputError(
            f"The covariates of the data are {wanted}, but those of the targets are {has}.",
            remedy="Give the same covariates for both.",
        )
    for name, column in covariates.items():
        require_moderate(column, f"covariate {name!r}", "target")


class TrendBasis:
    """Monomials in the coordinates, then the covariates. The mean is `offset` + basis @ coefficients."""

    def __init__(
        self,
        trend: Trend,
        observations: Observations,
        space: Space,
        variable: str | None = None,
        *,
        identified: bool = True,
    ) -> None:
        """Unless the data must leave the coefficients `identified`, the terms are only centred and scaled."""
        values, self._space = observations.values[observations.sites.is_value], space
        known = isinstance(trend, KnownMean)
        degree = -1 if isinstance(trend, KnownMean) else _DEGREES[trend]
        self.offset = (
            trend.of(variable) if isinstance(trend, KnownMean) else float(values.sum() / max(len(values), 1))
        )
        if not known and identified and not len(values):
            raise TrendError(
                "Gradients alone say nothing of the field's level.",
                remedy='Give at least one value, or a known mean such as {"mean": 0}.',
            )
        self._covariates = list(observations.covariates)
        self._axes = _TrendAxes(observations.coordinates, space) if degree > 0 else None
        names = [*(self._axes.names if self._axes else ()), *self._covariates]
        axes = len(names) - len(self._covariates)
        self._monomials = [
            monomial
            for power in range(degree + 1)
            for monomial in combinations_with_replacement(range(axes), power)
            if not (monomial == (2, 2) and self._axes and self._axes.cartesian)  # x² + y² + z² is constant
        ] + [(index,) for index in range(axes, len(names))]
        self.terms = [_spell([names[index] for index in monomial]) for monomial in self._monomials]

        variables = self._variables(observations.coordinates, observations.covariates)
        self._centre = np.zeros(len(names)) if known else variables.mean(axis=0)
        spread = np.abs(variables - self._centre).max(axis=0)
        constant = np.inf if identified and observations.axes is None else np.maximum(np.abs(self._centre), 1)
        self._scale = np.where(spread > _ROUNDING * np.abs(self._centre), spread, constant)
        self._steps = np.ptp(observations.coordinates, axis=0) if degree > 0 else np.ones(0)
        scaled = self._scaled(variables)
        if (axes_of := observations.axes) is not None:
            for axis in np.unique(axes_of[axes_of >= 0]):
                scaled[axes_of == axis] = self._slopes(observations.coordinates[axes_of == axis], axis)
        self._to_orthonormal = self._orthonormalise(scaled) if identified else np.eye(len(self.terms))
        self.at_data = scaled @ self._to_orthonormal

    def at(self, coordinates: Floats, covariates: dict[str, Floats]) -> Floats:
        """Return the basis at targets, shape (m, terms)."""
        require_covariates(self._covariates, covariates)
        return self.over(Sites(coordinates), covariates)

    def over(self, targets: Sites, covariates: dict[str, Floats], axis: int | None = None) -> Floats:
        """Return the basis, or its derivative, averaged over each target's support in the data's system."""

        def terms(coordinates: Floats, rows: slice | Indices) -> Floats:
            if axis is not None:
                return self._slopes(coordinates, axis)
            own = {name: covariates[name][rows] for name in self._covariates}
            return self._scaled(self._variables(coordinates, own))

        if (support := targets.support) is None or self._axes is None:
            return terms(targets.points, slice(None)) @ self._to_orthonormal
        means = np.empty((len(targets), len(self.terms)))
        for part in support.parts(_NODES_AT_A_TIME):
            nodes, weights, owners = support[part].nodes(targets.points[part])
            starts = np.cumsum(support.counts[part]) - support.counts[part]
            means[part] = np.add.reduceat(weights[:, None] * terms(nodes, part.start + owners), starts)
        return means @ self._to_orthonormal

    def to_raw(self) -> tuple[Floats, Floats]:
        """Return A, upper triangular, and b such that A β + b are the coefficients of the raw `terms`."""
        index, expansion = (
            {monomial: row for row, monomial in enumerate(self._monomials)},
            0 * self._to_orthonormal,
        )
        for monomial, column in index.items():
            for keeps in product((True, False), repeat=len(monomial)):  # expand the product of (v - c) / s
                kept = tuple(at for at, keep in zip(monomial, keeps, strict=True) if keep)
                shifts = [-self._centre[at] for at, keep in zip(monomial, keeps, strict=True) if not keep]
                if kept in index:
                    expansion[index[kept], column] += math.prod(shifts) / math.prod(
                        self._scale[list(monomial)]
                    )
        return expansion @ self._to_orthonormal, np.array([self.offset * (not m) for m in self._monomials])

    def raw_coefficients(self, coefficients: Floats) -> list[float]:
        matrix, shift = self.to_raw()
        return (matrix @ coefficients + shift).tolist()

    def _slopes(self, coordinates: Floats, axis: int) -> Floats:
        """Return the terms' derivatives. A central difference of any width is exact for a quadratic."""
        if self._axes is None:
            return np.zeros((len(coordinates), len(self.terms)))
        step = float(self._steps[axis]) or 1.0
        return self._space.difference(
            lambda at: self._scaled(self._variables(at, {})), coordinates, axis, step
        )

    def _variables(self, coordinates: Floats, covariates: dict[str, Floats]) -> Floats:
        axes = self._axes.values(coordinates) if self._axes else coordinates[:, :0]
        return np.column_stack([axes, *(covariates[name] for name in self._covariates)])

    def _scaled(self, variables: Floats) -> Floats:
        variables = (variables - self._centre) / self._scale
        columns = np.empty((len(variables), len(self._monomials)))
        for column, monomial in enumerate(self._monomials):
            columns[:, column] = variables[:, monomial].prod(axis=1)
        return columns

    def _orthonormalise(self, columns: Floats) -> Floats:
        rows, terms = columns.shape
        if rows < terms:
            raise TrendError(
                f"There are too few data for this trend: {rows} for {terms} coefficients.",
                remedy="Use a simpler trend or fewer covariates, or give more data.",
            )
        if terms == 1 and self._monomials == [()]:
            return np.array([[columns.sum() ** -0.5]])
        upper = np.asarray(np.linalg.qr(columns, mode="r"))
        dependent = np.abs(upper.diagonal()) <= _DEPENDENT * np.linalg.norm(upper, axis=0)
        if dependent.any():
            raise TrendError(
                f"The trend cannot be identified: at the data, its term {self.terms[dependent.argmax()]!r} "
                "is constant or follows from the others, as when all points lie on one line.",
                remedy="Use a simpler trend, or leave out that covariate.",
            )
        return np.linalg.inv(upper)


class _TrendAxes:
    """The variables of a polynomial trend.

    On a region they are lon and lat, unwrapped across the antimeridian. Around a pole or the globe no
    such polynomial is continuous, so they are x, y and z through the sphere.
    """

    def __init__(self, coordinates: Floats, space: Space) -> None:
        dim = coordinates.shape[1]
        self.names = list("xyz"[:dim]) if dim <= 3 else [f"x{axis}" for axis in range(dim)]
        self._meridian, self.cartesian = None, False
        if space.geographic:
            self._meridian = central_longitude(coordinates[:, 0])
            self._sphere = Space("chordal", space.radius)
            width = np.ptp(unwrap_longitudes(coordinates[:, 0], self._meridian))
            self.cartesian = bool(width > 180 or np.abs(coordinates[:, 1]).max() > 85)
            others = [f"x{axis}" for axis in range(2, dim)]
            self.names = [*(("x_km", "y_km", "z_km") if self.cartesian else ("lon", "lat")), *others]

    def values(self, coordinates: Floats) -> Floats:
        if self.cartesian:
            return self._sphere.embed(coordinates)
        if self._meridian is None:
            return coordinates
        return np.column_stack([unwrap_longitudes(coordinates[:, 0], self._meridian), coordinates[:, 1:]])


def _spell(names: list[str]) -> str:
    return f"{names[0]}^2" if len(names) == 2 and names[0] == names[1] else "*".join(names) or "1"
