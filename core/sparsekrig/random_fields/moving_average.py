"""Moving average: a kernel g convolved with white noise that is tied to places, not to the grid asked for.

The covariance is g ⋆ g. The weights are the inverse transform of the square root of the spectrum on
the lattice itself. For the Gaussian and Matérn families that is the known kernel, without the error of
sampling it at cell centres, and it exists for every model that fades. It depends on the model and the
cell alone, so windows with cells of one size and alignment are cut from one unbounded field.
"""

import itertools
import math

import numpy as np
import scipy

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.random_fields.base import ROUNDING, TOLERANCE, Sampler
from sparsekrig.random_fields.circulant_embedding import periodic_eigenvalues
from sparsekrig.random_fields.noise import Stream
from sparsekrig.random_fields.reach import fading_box
from sparsekrig.runtime.memory import require_memory
from sparsekrig.runtime.threads import thread_count
from sparsekrig.schema import Floats

_TILE = {1: 1024, 2: 32, 3: 12}  # cells along the side of a tile of noise, by dimension
_MOST_WEIGHTS = 1 << 24
_GOOD_ENOUGH = 1e-4  # of the sill: wider kernels would cost more than any test could tell
_PHASE = 0.2763932  # cells are numbered by rounding, at a fraction on which no usual grid has its centres


class MovingAverage(Sampler):
    def __init__(self, kernel: Kernel, nugget: float, grid: GridLayout) -> None:
        super().__init__("moving_average", grid.size)
        if not np.abs(np.divide(grid.origin, grid.cell)).max() < 1e13:
            raise InputError(
                "The window lies so many cells from the origin that rounding blurs its cells.",
                remedy="Use coordinates nearer to 0.",
            )
        cell = np.array([float(f"{side:.12g}") for side in grid.cell])  # alike for every window
        weights, self.covariance_error = _weights(kernel, nugget, cell)
        self.exact = self.covariance_error <= ROUNDING * (kernel.variance + nugget)
        self._shape, self._margin = np.array(grid.shape[::-1]), np.array(weights.shape) - 1
        self._corner = np.floor(np.divide(grid.origin, grid.cell) + _PHASE).astype(np.int64)[::-1]
        self._period = [scipy.fft.next_fast_len(int(side), real=True) for side in self._shape + self._margin]
        self.work = math.prod(self._period)
        require_memory(32 * self.work, "This window and its margins", remedy="Ask for smaller windows.")
        self._transfer = scipy.fft.rfftn(weights, self._period, workers=thread_count())
        self.sizes["kernel_cells"] = weights.size

    def covary(self, weights: Floats) -> Floats:
        """Return C @ weights, with C the covariance matrix of the grid; shape (size,)."""
        spectrum = scipy.fft.rfftn(weights.reshape(self._shape), self._period) * np.abs(self._transfer) ** 2
        return scipy.fft.irfftn(spectrum, self._period)[tuple(map(slice, self._shape))].ravel()

    def _draw(self, stream: Stream, indices: range) -> Floats:
        window = tuple(map(slice, self._margin, self._margin + self._shape))
        fields = np.empty((len(indices), *self._shape))
        for field, index in zip(fields, indices, strict=True):
            spectrum = scipy.fft.rfftn(self._noise(stream, index), self._period, workers=thread_count())
            spectrum *= self._transfer
            field[...] = scipy.fft.irfftn(spectrum, self._period, overwrite_x=True, workers=thread_count())[
                window
            ]
        return fields.reshape(len(indices), self.size)

    def _noise(self, stream: Stream, index: int) -> Floats:
        """Return the noise under the window and its margin, from the tiles that they touch."""
        side, low = _TILE[len(self._shape)], self._corner - self._margin
        first, stop = low // side, -(-(self._corner + self._shape) // side)
        noise = np.empty((stop - first) * side)
        for steps in itertools.product(*map(range, stop - first)):
            tile = [int(start) + step for start, step in zip(first, steps, strict=True)]
            # Two words for each number, whatever its size and sign, so that no two tiles share an address.
            address = (word for number in tile for word in divmod(number % 2**64, 2**32))
            place = tuple(slice(step * side, (step + 1) * side) for step in steps)
            noise[place] = stream.generator(index, *address).standard_normal((side,) * len(steps))
        start = low - first * side
        return noise[tuple(map(slice, start, start + self._margin + self._shape))]


def _weights(kernel: Kernel, nugget: float, cell: Floats) -> tuple[Floats, float]:
    """Return the weights, slowest axis first, and the largest error of their covariance."""
    sill = kernel.variance + nugget
    boxes = [fading_box(term, _GOOD_ENOUGH) for term in kernel.terms]
    half = np.ceil(np.max([*boxes, cell], axis=0) / cell) + 1
    best: tuple[Floats, float] = np.empty(0), math.inf
    for growth in (1, 2, 4, 8):
        if not np.prod(2 * growth * half) <= _MOST_WEIGHTS or best[1] <= _GOOD_ENOUGH * sill:
            break
        period = tuple(2 * growth * int(length) for length in half)
        roots = np.sqrt(np.maximum(periodic_eigenvalues(kernel, nugget, cell, period), 0))
        weights = scipy.fft.fftshift(scipy.fft.irfftn(roots, period[::-1]))
        wide = tuple(2 * length for length in period)  # holds every lag that the weights correlate
        gap = np.abs(scipy.fft.rfftn(weights, wide[::-1])) ** 2 - periodic_eigenvalues(
            kernel, nugget, cell, wide
        )
        best = weights, float(np.abs(scipy.fft.irfftn(gap, wide[::-1])).max())
    if not best[1] <= TOLERANCE * sill:
        raise UnsupportedError(
            f"This model has no moving-average kernel of at most {_MOST_WEIGHTS:,} cells: its covariance "
            "fades too slowly for cells of this size.",
            remedy='Use larger cells, multiply the model by a compact taper, or use the method "auto".',
        )
    return best
