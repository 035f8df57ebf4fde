"""Products with a smooth term, through a regular mesh.

The term is interpolated in both of its arguments by B-splines on the mesh. A column is then spread onto the
nodes, convolved with the spline's coefficients by FFT, and read off at the targets (Essmann and others 1995).
The error is as smooth as the splines, so it mostly cancels between a target and the data around it.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from sparsekrig.covariance.derivatives import paired_covariances
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.geometry.sites import Sites
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.threads import blocks, map_tasks, thread_count
from sparsekrig.schema import Floats, Indices

_LAGS_A_TASK = 1 << 16


class MeshSize(NamedTuple):
    """Counts along each axis."""

    nodes: Indices
    lags: Indices  # the longest at which the spline has a coefficient
    period: Indices  # of the convolution

    @classmethod
    def of(cls, cells: Indices, order: int, reach: float, padding: int) -> "MeshSize":
        """The term is 0 beyond `reach` cells, and a spline feels a value `padding` cells away."""
        nodes = cells + order - 1
        lags = np.minimum(nodes - 1, np.ceil(min(reach, 1e9)).astype(np.int64) + padding)
        return cls(nodes, lags, _quick_lengths(nodes + lags))


def _quick_lengths(lengths: Indices) -> Indices:
    return np.array([scipy.fft.next_fast_len(length, real=True) for length in lengths.tolist()])


class Stencils(NamedTuple):
    """How sites lie among the nodes: for their values, or for their derivatives along one axis."""

    first: Indices  # (n,): the lowest node of each, in the flattened mesh
    splines: Floats  # (n, axes, order)
    loads: Floats  # (components, n): how much of each component of the field a site holds in this way


class SplineMesh:
    """Cell i covers i <= frame @ (x - origin) - low < i + 1, and its splines start at node i."""

    def __init__(
        self,
        kernel: Kernel,
        frame: Floats,
        origin: Floats,
        box: Floats,
        order: int,
        reach: float,
        padding: int,
    ) -> None:
        """Cover the box, shape (2, axes), which is in cells from `origin`."""
        self._frame, self._origin, self._order = frame, origin, order
        self._low = np.floor(box[0])
        self._cells = np.floor(box[1] - self._low).astype(np.int64) + 1
        self.size = MeshSize.of(self._cells, order, reach, padding)
        self._strides = np.append(np.cumprod(self.size.nodes[:0:-1])[::-1], 1).astype(np.int64)
        self._lines = self._strides[:-1] @ np.indices([order] * (len(frame) - 1)).reshape(
            len(frame) - 1, order ** (len(frame) - 1)
        )
        self._components = 1 if kernel.univariate else len(kernel.couplings[0].sills)
        sampled = np.maximum(self.size.lags, np.minimum(self._cells, reach).astype(np.int64) + padding)
        self._spectra: dict[tuple[int, int], Floats] = {}
        for one, other in combinations_with_replacement(range(self._components), 2):
            values = self._sample(kernel, one, other, _quick_lengths(2 * sampled + 1))
            self._spectra[one, other] = self._spectra[other, one] = self._spectrum(values)

    @property
    def memory_bytes(self) -> int:
        return sum(spectrum.nbytes for spectrum in self._spectra.values())

    def cells_outside(self, sites: Sites) -> Floats:
        """Return how far each site is beyond the mesh along any axis; a negative number if it is inside."""
        at = self._coordinates(sites)
        return np.maximum(-at, at - self._cells[:, None]).max(axis=0)

    def stencils(self, sites: Sites) -> list[Stencils]:
        """Return the stencils of sites inside the mesh."""
        at, mix = self._coordinates(sites), np.ones((1, len(sites))) if sites.mix is None else sites.mix.T
        kinds = {-1: sites.is_value}
        if sites.direction is not None:
            kinds |= dict(enumerate(self._frame @ sites.direction.T))
        stencils = []
        for axis, share in kinds.items():
            if share.any():
                first, splines = np.empty(len(sites), np.int64), np.empty((len(sites), len(at), self._order))
                _splines(at, self._strides, axis, first, splines)
                stencils.append(Stencils(first, splines, np.ascontiguousarray(share * mix)))
        return stencils

    def convolve(self, sources: list[Stencils], column: Floats) -> Floats:
        """Return the spline coefficients of the product with one column, shape (components, nodes)."""
        nodes, period = self.size.nodes.tolist(), self.size.period.tolist()
        charges, workers = np.zeros((self._components, math.prod(nodes))), thread_count()
        for first, splines, loads in sources:
            for own, load in zip(charges, loads, strict=True):
                _spread(first, splines, self._lines, load * column, own)
        # Axis by axis, the lines that hold only padding need no transform.
        waves = scipy.fft.rfft(charges.reshape(-1, *nodes), period[-1], workers=workers)
        for axis in range(len(nodes) - 1, 0, -1):
            waves = scipy.fft.fft(waves, period[axis - 1], axis, overwrite_x=True, workers=workers)
        if (components := range(self._components)) == range(1):
            waves *= self._spectra[0, 0]
        else:
            waves = np.array([sum(self._spectra[i, j] * waves[j] for j in components) for i in components])
        for axis in range(1, len(nodes)):
            waves = scipy.fft.ifft(waves, axis=axis, overwrite_x=True, workers=workers)
            waves = waves[(slice(None),) * axis + (slice(nodes[axis - 1]),)]
        charges.reshape(-1, *nodes)[:] = scipy.fft.irfft(waves, period[-1], workers=workers)[..., : nodes[-1]]
        return charges

    def read(self, targets: list[Stencils], coefficients: Floats, sums: Floats) -> None:
        """Add the product at the targets to `sums`."""
        for first, splines, loads in targets:
            for own, load in zip(coefficients, loads, strict=True):
                _gather(first, splines, self._lines, load, own, sums)

    def _coordinates(self, sites: Sites) -> Floats:
        at = np.einsum("ij,kj->ik", self._frame, sites.points - self._origin) - self._low[:, None]
        return np.ascontiguousarray(at)

    def _sample(self, kernel: Kernel, one: int, other: int, period: Indices) -> Floats:
        """Return the covariance of two components at the lags of a periodic mesh."""
        steps = [np.fft.fftfreq(length, 1 / length) for length in period.tolist()]
        to_lags, units, values = np.linalg.pinv(self._frame).T, np.eye(self._components), np.empty(period)
        across = np.zeros((1, len(to_lags.T)))
        for axis in range(1, len(steps)):
            across = (across[:, None] + steps[axis][:, None] * to_lags[axis]).reshape(-1, across.shape[1])

        def fill(part: slice) -> None:
            lags = (steps[0][part, None, None] * to_lags[0] + across).reshape(-1, across.shape[1])
            if kernel.univariate:
                values[part].reshape(-1)[:] = kernel.at(lags)
            else:
                pairs = Sites(lags).mixed(units[one]), Sites(np.zeros_like(lags)).mixed(units[other])
                values[part].reshape(-1)[:] = paired_covariances(kernel, *pairs)

        half = len(values) // 2 + 1
        map_tasks(fill, blocks(half, _LAGS_A_TASK // len(across)))
        opposite = [-np.arange(length) % length for length in values.shape]  # C(-h) = C(h)
        values[half:] = values[np.ix_(opposite[0][half:], *opposite[1:])]
        return values

    def _spectrum(self, values: Floats) -> Floats:
        """Turn samples into the spline's coefficients, and return the transform of those that are used."""
        shape, workers = values.shape, thread_count()
        waves, at_nodes = scipy.fft.rfftn(values, workers=workers), np.empty((1, 1, self._order))
        _splines(np.zeros((1, 1)), np.ones(1, np.int64), -1, np.empty(1, np.int64), at_nodes)
        for axis, length in enumerate(shape):
            phases = np.outer(np.arange(waves.shape[axis]), np.arange(self._order)) * (2j * np.pi / length)
            gain = np.abs(np.exp(phases) @ at_nodes[0, 0]) ** 2
            waves /= gain.reshape(-1, *[1] * (len(shape) - 1 - axis))
        coefficients, used = scipy.fft.irfftn(waves, shape, workers=workers), np.zeros(self.size.period)
        lags: tuple[NDArray[np.int64], ...] = np.ix_(*(np.arange(-most, most + 1) for most in self.size.lags))
        used[lags] = coefficients[lags]
        return np.ascontiguousarray(scipy.fft.rfftn(used, workers=workers).real)


@compiled
def _splines(at: Floats, strides: Indices, sloped: int, first: Indices, splines: Floats) -> None:
    """Evaluate cardinal B-splines by de Boor's recursion, and along the axis `sloped` their derivatives."""
    count, axes, order = splines.shape
    for site in range(count):
        first[site] = 0
        for axis in range(axes):
            cell = int(at[axis, site])
            x = at[axis, site] - cell
            first[site] += cell * strides[axis]
            splines[site, axis, 0] = 1.0
            for degree in range(1, order):
                slope, share, carried = axis == sloped and degree == order - 1, 1 / degree, 0.0
                for j in range(degree):
                    value = splines[site, axis, j]
                    kept = -value if slope else value * (j + 1 - x) * share
                    splines[site, axis, j], carried = carried + kept, value if slope else value - kept
                splines[site, axis, degree] = carried


@compiled
def _weigh_lines(splines: Floats, site: int, weight: float, weights: Floats) -> None:
    """Write the products of a site's splines along all axes but the last."""
    _, axes, order = splines.shape
    weights[0], count = weight, 1
    for axis in range(axes - 1):
        for line in range(count - 1, -1, -1):
            weight = weights[line]
            for j in range(order):
                weights[np.uint64(line * order + j)] = weight * splines[site, axis, j]
        count *= order


@compiled
def _spread(first: Indices, splines: Floats, lines: Indices, column: Floats, nodes: Floats) -> None:
    weights, last = np.empty(len(lines)), splines.shape[1] - 1
    for site in range(len(first)):
        if column[site] == 0.0:
            continue
        _weigh_lines(splines, site, column[site], weights)
        for j in range(0, splines.shape[2], 2):
            a, b, start = splines[site, last, j], splines[site, last, j + 1], first[site] + j
            for line in range(len(lines)):
                node, weight = np.uint64(start + lines[line]), weights[line]
                nodes[node] += weight * a
                nodes[node + np.uint64(1)] += weight * b


@compiled
def _gather(
    first: Indices, splines: Floats, lines: Indices, loads: Floats, nodes: Floats, sums: Floats
) -> None:
    weights, last = np.empty(len(lines)), splines.shape[1] - 1
    for site in range(len(first)):
        if loads[site] == 0.0:
            continue
        _weigh_lines(splines, site, loads[site], weights)
        for j in range(0, splines.shape[2], 2):
            a, b, start = 0.0, 0.0, first[site] + j
            for line in range(len(lines)):
                node, weight = np.uint64(start + lines[line]), weights[line]
                a += weight * nodes[node]
                b += weight * nodes[node + np.uint64(1)]
            sums[site] += a * splines[site, last, j] + b * splines[site, last, j + 1]
