"""Spectral sampling: Z(x) = Σ a cos(k·x + phase), with the wave vectors drawn from the model's spectrum.

Each realisation has its own wave vectors, stratified in length and direction. That of a product is the
sum of its factors' wave vectors. Rayleigh amplitudes make the value at each single point Gaussian.
"""

import math

import numpy as np

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.random_fields.noise import Stream
from sparsekrig.random_fields.plane_waves import PlaneWaves
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats

WAVES = 1000  # for each term


class Spectral(PlaneWaves):
    def __init__(self, kernel: Kernel, points: Floats) -> None:
        super().__init__("spectral", kernel, points, WAVES)
        self._distributions = [[np.cumsum(line.weights)[:-1] for line in lines] for lines in self._lines]

    def _draw(self, stream: Stream, indices: range) -> Floats:
        return np.array([self._field(stream.generator(index)) for index in indices])

    def _field(self, generator: np.random.Generator) -> Floats:
        vectors = np.zeros((len(self._terms), WAVES, len(self._points)))
        for total, term, lines, distributions in zip(
            vectors, self._terms, self._lines, self._distributions, strict=True
        ):
            for factor, line, distribution in zip(term.factors, lines, distributions, strict=True):
                shares = (generator.permutation(WAVES) + generator.random(WAVES)) / WAVES
                harmonics = np.searchsorted(distribution, shares) * generator.choice([-1, 1], WAVES)
                total += harmonics[:, None] * self._wave_vectors(line, factor.transform, generator)
        frequencies = 2 * np.pi * vectors.reshape(-1, len(self._points))
        amplitudes = np.concatenate(
            [generator.rayleigh(math.sqrt(t.sill / WAVES), WAVES) for t in self._terms]
        )
        phases = generator.uniform(0, 2 * np.pi, (len(frequencies), 1))

        def add_up(places: slice) -> Floats:
            return amplitudes @ np.cos(frequencies @ self._points[:, places] + phases)

        return np.concatenate(map_tasks(add_up, blocks(self.size, 256)))
