"""Circulant embedding: exact fields on a grid, from one real FFT each."""

import math

import numpy as np
import scipy
from numpy.typing import NDArray

from sparsekrig.geometry.grid import GridLayout
from sparsekrig.random_fields.base import LinearSampler
from sparsekrig.random_fields.circulant_embedding import Embedding
from sparsekrig.runtime.threads import thread_count
from sparsekrig.schema import Floats


class Circulant(LinearSampler):
    """Noise is drawn in the half spectrum that a real FFT takes, so that no second field goes to waste."""

    def __init__(self, grid: GridLayout, embedding: Embedding) -> None:
        super().__init__("circulant", grid.size, 2 * embedding.eigenvalues.size)
        self._shape, self._period = grid.shape[::-1], embedding.period[::-1]
        cells = math.prod(self._period)
        # The inverse FFT counts each frequency twice, save those of the first and the last plane.
        self._shares = np.full(embedding.eigenvalues.shape[-1], 0.5)
        self._shares[[0, -1]] = 1.0
        self._amplitudes = embedding.eigenvalues * (self._shares / cells)
        np.sqrt(self._amplitudes, out=self._amplitudes)
        self.covariance_error = embedding.error
        self.sizes["embedding_cells"] = cells

    def colour(self, noise: Floats) -> Floats:
        spectrum = noise.view(np.complex128).reshape(len(noise), *self._amplitudes.shape)
        spectrum *= self._amplitudes
        return self._synthesise(spectrum)

    def covary(self, weights: Floats) -> Floats:
        """Return C @ weights, with C the covariance matrix of the grid; shape (size,)."""
        spectrum = scipy.fft.rfftn(weights.reshape(self._shape), self._period, workers=thread_count())
        spectrum *= self._amplitudes**2 / self._shares
        return self._synthesise(spectrum[None])[0]

    def _synthesise(self, spectrum: NDArray[np.complex128]) -> Floats:
        """Transform axis by axis, dropping what lies outside the grid before the next."""
        options = {"norm": "forward", "overwrite_x": True, "workers": thread_count()}
        for axis, count in enumerate(self._shape[:-1], start=1):
            spectrum = scipy.fft.ifft(spectrum, axis=axis, **options)[(slice(None),) * axis + (slice(count),)]
        fields = scipy.fft.irfft(spectrum, self._period[-1], **options)[..., : self._shape[-1]]
        return np.ascontiguousarray(fields).reshape(len(fields), self.size)
