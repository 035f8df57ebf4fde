"""From a kernel and places to a sampler: the method asked for, or the fastest exact one.

The choice rests on the model and the places alone, never on the count, the threads or a timing.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.errors import SingularSitesError, TooLargeError, UnsupportedError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.cholesky import Backend
from sparsekrig.models import Constant, Structure, Term
from sparsekrig.models.families.unbounded import any_unbounded
from sparsekrig.random_fields.base import TOLERANCE, Sampler
from sparsekrig.random_fields.cholesky import Cholesky, FactorCost, cholesky_cost
from sparsekrig.random_fields.circulant import Circulant
from sparsekrig.random_fields.circulant_embedding import embed
from sparsekrig.random_fields.combine import Picked, White, superpose, with_nugget
from sparsekrig.random_fields.eigen import Eigen
from sparsekrig.random_fields.grid_with_points import GridSampler, draw_with_sites, margins
from sparsekrig.random_fields.line_process import require_few_axes
from sparsekrig.random_fields.moving_average import MovingAverage
from sparsekrig.random_fields.on_grid import (
    are_cells,
    distinct,
    grid_through,
    node_numbers,
    on_nodes,
    steps,
    widened,
)
from sparsekrig.random_fields.spectral import Spectral
from sparsekrig.random_fields.turning_bands import TurningBandsSampler
from sparsekrig.schema import Floats, Notice

Method = Literal["auto", "circulant", "cholesky", "eigen", "spectral", "turning_bands", "moving_average"]

MOST_EMBEDDING_CELLS = 1 << 27
QUICK_SECONDS = 3.0  # a joint factor of grid and data that is forecast to take longer is "too costly"
PATIENT_SECONDS = 150.0  # for one that takes longer, "auto" gives up exactness
MOST_SLOWDOWN = 2.0  # "auto" spends at most so many times the joint factor's forecast on avoiding it

MOST_EIGEN_POINTS = 4000
_FEWEST_LISTED_NODES = 2000  # a shorter list is factorised sooner than a grid is found in it
_NUDGE = 1e-9  # of the sill


def singular_error() -> UnsupportedError:
    return UnsupportedError(
        "The covariance matrix of these points is singular to working precision, so it has no Cholesky "
        "factor: the model is very smooth for their spacing.",
        remedy='Use the method "eigen" or "auto".',
    )


@dataclass(frozen=True, eq=False)
class DrawRequest:
    """A field that is wanted at the targets and then at the data's points."""

    kernel: Kernel
    nugget: float  # 0 if there are data
    targets: Sites
    data: Floats
    solver: Backend = "auto"

    def sampler(self, method: Method = "auto") -> Sampler:
        """Draw the terms in groups that vary along the same axes: a zonal one is singular on the rest."""
        groups: dict[tuple[int, ...], list[Term]] = {}
        everywhere = tuple(range(self.kernel.dim))
        for sill, factors in self.kernel.terms:
            varying = tuple(factor for factor in factors if not isinstance(factor.family, Constant))
            axes = tuple(axis for axis in everywhere if any(f.transform[:, axis].any() for f in varying))
            groups.setdefault(axes, []).append(Term(sill, varying))
        if self.nugget > 0 or not groups:
            groups.setdefault(everywhere, [])
        return superpose([self._along(axes, terms, method) for axes, terms in groups.items()])

    def require(self, method: str) -> None:
        """Refuse what the method cannot draw, whatever the sills and ranges."""
        if self.kernel.terms and self.kernel.on_sphere and method not in ("auto", "cholesky", "eigen"):
            raise UnsupportedError(
                f"The method {method!r} draws in space, and a great-circle model holds on the sphere only.",
                remedy='Use the method "cholesky", or the metric "chordal".',
            )
        if any_unbounded(self.kernel.terms) and method not in ("auto", "cholesky", "eigen"):
            raise UnsupportedError(
                f"The method {method!r} needs a sill, which a power or linear variogram lacks.",
                remedy='Leave the method at "auto".',
            )
        for term in self.kernel.terms:
            for factor in term.factors:
                if isinstance(factor.family, Constant):
                    continue
                if method in ("spectral", "turning_bands"):
                    require_few_axes(factor)
                elif method in ("circulant", "moving_average") and factor.transform.any(axis=0).all():
                    self._required_grid(method)

    def _along(self, axes: tuple[int, ...], terms: list[Term], method: Method) -> Sampler:
        if len(axes) == self.kernel.dim:
            return replace(self, kernel=Kernel(tuple(terms), len(axes)))._by(method)
        if not axes:
            level = White(math.fsum(term.sill for term in terms), 1)
            return Picked(level, np.zeros(len(self.targets) + len(self.data), np.int64))
        narrowed = (Term(s, tuple(Structure(f.family, f.transform[:, axes]) for f in fs)) for s, fs in terms)
        job = replace(self, kernel=Kernel(tuple(narrowed), len(axes)), nugget=0.0, data=self.data[:, axes])
        if (grid := self.targets.grid) is None:
            return replace(job, targets=Sites(self.targets.points[:, axes]))._by(method)
        side = GridLayout(**{name: tuple(entries[axis] for axis in axes) for name, entries in grid})
        places = node_numbers(side, steps(side, self.targets.points[:, axes]))
        sampler = replace(job, targets=Sites(side.centres(), side))._by(method)
        return Picked(sampler, np.append(places, side.size + np.arange(len(self.data))))

    def _by(self, method: Method) -> Sampler:
        if not self.kernel.terms and (method != "moving_average" or not self.nugget):
            if self.targets.grid and not len(self.data):
                return White(self.nugget, len(self.targets))
            return self._at_points(lambda points: White(self.nugget, len(points)))
        self.require(method)
        match method:
            case "auto":
                return self._automatic()
            case "circulant":
                return self._on_grid(lambda grid: self._circulant(grid, MOST_EMBEDDING_CELLS), method)
            case "moving_average":
                return self._on_grid(lambda grid: MovingAverage(self.kernel, self.nugget, grid), method)
            case "cholesky":
                return self._cholesky()
            case "eigen":
                return self._at_points(lambda points: Eigen(self.kernel, self.nugget, Sites(points)))
            case _:
                waves = Spectral if method == "spectral" else TurningBandsSampler
                return self._at_points(lambda points: with_nugget(waves(self.kernel, points), self.nugget))

    # What "auto" weighs.

    @cached_property
    def cost(self) -> FactorCost:
        return cholesky_cost(self.kernel, np.vstack([self.targets.points, self.data]))

    @property
    def prefers_grid(self) -> bool:
        """Whether "auto" starts with circulant embedding."""
        if any_unbounded(self.kernel.terms):
            return False
        if self.targets.grid is None and (
            len(self.targets) < _FEWEST_LISTED_NODES
            or not self.grid
            or self.grid.size > 30 * len(self.targets)
        ):
            return False
        return self.data_on_grid or self.cost.seconds > QUICK_SECONDS

    def _automatic(self) -> Sampler:
        def circulant(grid: GridLayout) -> Circulant:
            with suppress(UnsupportedError):
                return self._circulant(grid, min(max(16 * grid.size, 1 << 14), MOST_EMBEDDING_CELLS))
            # Where a factor is at hand, an embedding many times the grid's size is the slower way.
            worth = self.cost.entries if self.cost.seconds <= QUICK_SECONDS else max(40 * grid.size, 1 << 25)
            return self._circulant(grid, min(worth, MOST_EMBEDDING_CELLS))

        if self.kernel.on_sphere or any_unbounded(self.kernel.terms):
            return self._factorised()
        if self.prefers_grid:
            most_seconds = math.inf if self.data_on_grid else MOST_SLOWDOWN * self.cost.seconds
            with suppress(UnsupportedError, TooLargeError):
                return self._on_grid(circulant, "circulant", most_seconds)
        if self.cost.seconds <= PATIENT_SECONDS:
            with suppress(TooLargeError):
                return self._factorised()
        return self._by("turning_bands")

    def _factorised(self) -> Sampler:
        with suppress(UnsupportedError):
            return self._cholesky()
        if len(self.targets) + len(self.data) <= MOST_EIGEN_POINTS:
            return self._by("eigen")
        nudge = _NUDGE * self.kernel.variance
        sampler = replace(self, nugget=self.nugget + nudge)._cholesky()
        sampler.exact, sampler.covariance_error = False, nudge
        message = (
            "The model is too smooth for a Cholesky factor at these points, and they are too many for an "
            f"eigen-decomposition, so the draws hold white noise with {_NUDGE:g} of the sill as its variance."
        )
        sampler.notices.append(Notice(code="simulation-jitter", message=message))
        return sampler

    # At any points.

    def _at_points(self, build: Callable[[Floats], Sampler]) -> Sampler:
        targets = self.targets
        if targets.grid and not len(self.data):
            return build(targets.points)
        data = self.data.copy()
        if grid := targets.grid:  # a datum at 0.3 is the centre at 0.1 + 0.2, and apart they are singular
            same = are_cells(grid, data)
            data[same] = targets.points[node_numbers(grid, steps(grid, data[same]))]
        points, places = distinct(np.vstack([targets.points, data]))
        return Picked(build(points), places)

    def _cholesky(self) -> Sampler:
        try:
            return self._at_points(
                lambda points: Cholesky(self.kernel, self.nugget, Sites(points), self.solver)
            )
        except SingularSitesError:
            raise singular_error() from None

    # On a grid.

    @cached_property
    def grid(self) -> GridLayout | None:
        """The targets' own grid, or the one on whose nodes they lie."""
        return self.targets.grid or grid_through(self.targets.points)

    @cached_property
    def _grid_with_data(self) -> tuple[GridLayout, Floats] | None:
        """The grid widened to hold the data, and the cells added before it, if the data are all nodes."""
        if self.grid is None or not on_nodes(self.grid, self.data).all():
            return None
        before, after = margins(self.grid, self.data)
        wide = widened(self.grid, before, after)
        return (wide, before) if are_cells(wide, self.data).all() else None

    @property
    def data_on_grid(self) -> bool:
        return self._grid_with_data is not None

    def _required_grid(self, method: str) -> GridLayout:
        if (grid := self.grid) is None or grid.size > MOST_EMBEDDING_CELLS:
            raise UnsupportedError(
                f"The method {method!r} needs targets on a regular grid of up to {MOST_EMBEDDING_CELLS:,} "
                "cells, in coordinates that are not lon, lat.",
                remedy='Give such a grid, or use the method "auto".',
            )
        return grid

    def _on_grid(
        self, build: Callable[[GridLayout], GridSampler], method: str, most_seconds: float = math.inf
    ) -> Sampler:
        grid = self._required_grid(method)
        if self.targets.grid and not len(self.data):
            return build(grid)
        nodes = np.rint(steps(grid, self.targets.points))
        if self._grid_with_data:
            wide, before = self._grid_with_data
            return Picked(
                build(wide), node_numbers(wide, np.vstack([nodes + before, steps(wide, self.data)]))
            )
        if sampler := draw_with_sites(self.kernel, grid, nodes, self.data, build, most_seconds):
            return sampler
        raise UnsupportedError(
            f"Drawing the data sites from nearby nodes would miss the covariance by over {TOLERANCE:.0%} of "
            "the sill: the cells are too large for this model, or many data lie far from the grid.",
            remedy='Use smaller cells or a larger bbox, or the method "cholesky" or "auto".',
        )

    def _circulant(self, grid: GridLayout, most_cells: float) -> Circulant:
        if embedding := embed(self.kernel, self.nugget, grid, most_cells):
            return Circulant(grid, embedding)
        raise UnsupportedError(
            f"Every circulant embedding of up to {most_cells:,.0f} cells has negative eigenvalues: the "
            "covariance fades too slowly for this grid. Clipping them would change the model.",
            remedy='Use the method "auto", "cholesky" or "turning_bands".',
        )
