"""Turning bands: Z(x) = Σ ± g(u·x + shift) / √lines, over evenly spread directions u.

g is one periodic table with the line process's amplitudes and random phases, so its autocorrelation is
the line covariance exactly. Every line reads it at its own shift, and a realisation needs no FFT. For a
product, each line multiplies independent readings of its factors' tables.
"""

import math

import numpy as np
import scipy

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.random_fields.line_process import Line
from sparsekrig.random_fields.noise import Stream
from sparsekrig.random_fields.plane_waves import PlaneWaves
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats, Indices

LINES = 1000  # for each term

_POINTS_AT_A_TIME = 2048
_FEWEST_HARMONICS = 1 << 16  # the table is read without interpolation, so its steps must be small


class TurningBandsSampler(PlaneWaves):
    def __init__(self, kernel: Kernel, points: Floats) -> None:
        super().__init__("turning_bands", kernel, points, LINES)
        tables = [[_table(line) for line in lines] for lines in self._lines]
        self._tables = [np.concatenate(parts) for parts in tables]
        self._bounds = [np.cumsum([0, *map(len, parts)]) for parts in tables]

    def _draw(self, stream: Stream, indices: range) -> Floats:
        fields = np.zeros((len(indices), self.size))
        for field, index in zip(fields, indices, strict=True):
            generator = stream.generator(index)
            for term in range(len(self._terms)):
                self._add_term(term, generator, field)
        return fields

    def _add_term(self, number: int, generator: np.random.Generator, field: Floats) -> None:
        term, tables, bounds = self._terms[number], self._tables[number], self._bounds[number]
        pairs = zip(term.factors, self._lines[number], strict=True)
        vectors = np.array([self._wave_vectors(line, factor.transform, generator) for factor, line in pairs])
        shifts = generator.random(vectors.shape[:2])
        signs = math.sqrt(term.sill / LINES) * generator.choice([-1.0, 1.0], LINES)

        def add(places: slice) -> None:
            points = np.ascontiguousarray(self._points[:, places])
            _add_lines(tables, bounds, vectors, shifts, signs, points, field[places])

        map_tasks(add, blocks(self.size, _POINTS_AT_A_TIME))


def _table(line: Line) -> Floats:
    """Return g over one period. Its length is a power of two."""
    weights = np.pad(line.weights, (0, max(_FEWEST_HARMONICS + 1 - len(line.weights), 0)))
    spectrum = np.sqrt(weights / 2) * np.exp(2j * np.pi * Stream(0).generator().random(len(weights)))
    spectrum[[0, -1]] = np.sqrt(weights[[0, -1]])
    return scipy.fft.irfft(spectrum, norm="forward")


@compiled
def _add_lines(
    tables: Floats,
    bounds: Indices,
    vectors: Floats,
    shifts: Floats,
    signs: Floats,
    points: Floats,
    field: Floats,
) -> None:
    """Add every line to `field`. `vectors` has shape (factors, lines, dim) and `points` (dim, count)."""
    count = field.size
    position, product = np.empty(count), np.empty(count)
    for line in range(signs.size):
        for i in range(count):
            product[i] = signs[line]
        for factor in range(vectors.shape[0]):
            table = tables[bounds[factor] : bounds[factor + 1]]
            for i in range(count):
                position[i] = (shifts[factor, line] + 1.0) * table.size  # lags stay within half a period
            for axis in range(points.shape[0]):
                step = vectors[factor, line, axis] * table.size
                for i in range(count):
                    position[i] += step * points[axis, i]
            mask = np.uint64(table.size - 1)
            for i in range(count):
                product[i] *= table[np.uint64(np.int64(position[i])) & mask]
        for i in range(count):
            field[i] += product[i]
