"""The covariance of a moving average: a radial kernel convolved with itself."""

import itertools
import math
from functools import partial
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from sparsekrig.models.constructions.integrals import Function, Integral, affordable
from sparsekrig.models.family import Edge, Family
from sparsekrig.numerics.hankel import extent
from sparsekrig.numerics.quadrature import in_blocks, tanh_sinh
from sparsekrig.schema import Floats


def _overlap(kernel: Function, knots: Floats, dim: int, step: float, h: Floats) -> Floats:
    """Return a constant times ∫ g(|x|) g(|x - h|) dx, over the half-space that is nearer to h than to 0.

    There r = |x| is the larger of the two distances. The angle between x and h is the inner variable.
    """
    x, _, weights = tanh_sinh(step, 1e-13)
    h = h[:, None]
    cuts = np.hstack([h / 2, h + knots, np.abs(h - knots), knots + 0 * h])
    cuts = np.sort(np.clip(cuts, h / 2, knots[-1]), axis=1)
    row, piece = np.nonzero(np.diff(cuts, axis=1) > 0)
    lag, width = h[row], np.diff(cuts, axis=1)[row, piece]
    r = cuts[row, piece, None] + width[:, None] * x
    if dim == 1:
        ring = kernel(np.abs(r - lag))
    else:
        ring = np.zeros_like(r)
        lag = np.broadcast_to(lag, r.shape)

        def angle(distance: float) -> Floats:
            other = np.minimum(distance, r)
            return 2 * np.arcsin(
                np.sqrt(np.clip((other - r + lag) * (other + r - lag) / (4 * r * lag), 0, 1))
            )

        for low, high in itertools.pairwise(map(angle, knots)):
            some = high > low
            theta = low[some, None] + (high - low)[some, None] * x
            distance = np.sqrt(
                (r - lag)[some, None] ** 2 + 4 * (r * lag)[some, None] * np.sin(theta / 2) ** 2
            )
            values = kernel(distance) * np.sin(theta) ** (dim - 2) if dim > 2 else kernel(distance)
            ring[some] += values @ weights * (high - low)[some]
    return np.bincount(row, (r ** (dim - 1) * kernel(r) * ring) @ weights * width, len(h)).astype(np.float64)


class SelfConvolution(Integral):
    """White noise averaged with the radial kernel g, the correlation of `model` cut off at `radius`.

    The kernel need not be a valid model. The support is twice the kernel's.
    """

    formula: ClassVar[str] = "∝ ∫ g(|x|) g(|x + h|) dx over dim dimensions, with t = |h|"
    condition: ClassVar[str] = "in every d <= dim, whatever the kernel"
    source: ClassVar[str] = "Bochner's theorem: the spectrum is the square of the kernel's"

    type: Literal["self_convolution"] = "self_convolution"
    dim: int = Field(ge=1, le=12, description="The dimension in which the kernel is convolved.")
    radius: float | None = Field(None, ge=1e-12, le=1e12, description="The kernel is 0 from here on.")

    _derivative = Family._derivative  # differences of this quadrature would be noise near the origin

    def _profile(self, t: Floats) -> Floats:
        return Integral._derivative(self, t, 0)

    @property
    def _kernel_reach(self) -> float:
        return min(self.inner.reach, self.radius or math.inf)

    def _kernel_breaks(self) -> list[float]:
        reach = self._kernel_reach
        return [lag for lag in self.inner.breaks if lag < reach] + ([reach] if reach < math.inf else [])

    def _kernel_edge(self) -> float:
        """Return the exponent with which the kernel meets 0: 0 for a jump, inf if it never does."""
        reach = self._kernel_reach
        if reach == self.inner.reach:
            return next((exponent for lag, exponent in self.inner.edges if lag == reach), math.inf)
        near, nearer = np.abs(self.inner.profile(reach * (1 - np.array([2e-5, 1e-5]))))
        return round(math.log2(near / nearer)) if near and nearer else 0

    def _knots(self) -> Floats:
        end = self.end / 2
        knots = np.unique([0.0, *(lag for lag in self._kernel_breaks() if lag < end), end])
        if end == math.inf or len(knots) > 4 or self.wavenumber * end > 20:
            raise self.unsupported("the kernel needs a `radius`, at most three pieces and few oscillations")
        return knots

    def integrator(self, order: int) -> Function:
        kernel, knots = affordable(self.inner, 0), self._knots()
        end = knots[-1]

        def overlap(step: float) -> Function:
            rule = partial(_overlap, kernel, knots, self.dim, step)
            total = rule(np.array([1e-30 * end]))[0]
            return lambda t: in_blocks(rule, t, int(100 / step**2)) / total

        probes = end * np.geomspace(1e-4, 1.9, 14)
        for coarse, fine in itertools.pairwise(map(overlap, (1 / 7, 1 / 10, 1 / 14, 1 / 19, 1 / 25))):
            if np.abs(coarse(probes) - fine(probes)).max() < self.accuracy / 10:
                return coarse
        raise self.unsupported("the kernel is too narrow for its `radius`")

    @property
    def end(self) -> float:
        return 2 * min(self._kernel_reach, extent(self.inner, self.dim))

    @property
    def reach(self) -> float:
        return 2 * self._kernel_reach

    @property
    def edge_shift(self) -> float:
        return self._kernel_edge() + (self.dim + 1) / 2

    @property
    def edges(self) -> tuple[Edge, ...]:
        exponent = self._kernel_edge() + self.edge_shift
        return (Edge(self.reach, exponent),) if exponent < math.inf else ()

    @property
    def breaks(self) -> tuple[float, ...]:
        points = self._kernel_breaks()
        if self.inner.smoothness < math.inf:
            points.append(0.0)
        return tuple(sorted({abs(a + side * b) for a in points for b in points for side in (-1, 1)} - {0.0}))

    @property
    def smoothness(self) -> float:
        inside = [exponent for lag, exponent in self.inner.edges if lag < self._kernel_reach]
        return min(self.dim + 2 * self.inner.smoothness, 2 * min([self._kernel_edge(), *inside]) + 1)

    @property
    def decay(self) -> float:
        return math.inf

    @property
    def scales(self) -> tuple[float, float]:
        shortest, longest = self.inner.scales
        return min(shortest, self.reach), self.reach if self.radius else longest

    @property
    def accuracy(self) -> float:
        return 1e-9

    @property
    def max_dim(self) -> float:
        return self.dim

    def admits(self, dim: int) -> bool | None:
        self._knots()
        return dim <= self.dim or None
