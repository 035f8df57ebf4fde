"""Samplers made from others: picked values, weighted means, sums of independent fields, and white noise."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy

from sparsekrig.random_fields.base import LinearSampler, Sampler
from sparsekrig.random_fields.noise import Stream
from sparsekrig.schema import Floats, Indices


class White(LinearSampler):
    """Independent values of one variance."""

    def __init__(self, variance: float, size: int) -> None:
        super().__init__("white_noise", size, size)
        self._deviation = math.sqrt(variance)

    def colour(self, noise: Floats) -> Floats:
        return np.multiply(noise, self._deviation, out=noise)


class Picked(Sampler):
    """The values of another sampler at some of its places, in any order and with repeats."""

    def __init__(self, source: Sampler, places: Indices) -> None:
        super().__init__(source.method, len(places))
        self._inherit(source)
        self._source, self._places = source, places

    def draw(self, stream: Stream, indices: range) -> Floats:
        if self._source.work <= 2 * self.size:  # the source may then do better with all realisations at once
            return np.take(self._source.draw(stream, indices), self._places, axis=1)
        return super().draw(stream, indices)

    def _draw(self, stream: Stream, indices: range) -> Floats:
        return np.take(self._source.draw(stream, indices), self._places, axis=1)


class Weighted(Sampler):
    """Linear combinations of another sampler's values, one for each row of a sparse matrix."""

    def __init__(self, source: Sampler, weights: scipy.sparse.csr_array) -> None:
        super().__init__(source.method, weights.shape[0])
        self._inherit(source)
        self._source, self._weights = source, weights

    def _draw(self, stream: Stream, indices: range) -> Floats:
        return np.ascontiguousarray((self._weights @ self._source.draw(stream, indices).T).T)


class Superposition(Sampler):
    """The sum of independent fields at the same places."""

    def __init__(self, parts: Sequence[Sampler]) -> None:
        methods = dict.fromkeys(part.method for part in parts if part.method != "white_noise")
        super().__init__("+".join(methods) or "white_noise", parts[0].size)
        for part in parts:
            self._inherit(part)
        self._parts = parts

    def draw(self, stream: Stream, indices: range) -> Floats:
        return self._draw(stream, indices)  # each part cuts the work as suits it

    def _draw(self, stream: Stream, indices: range) -> Floats:
        total = self._parts[0].draw(stream.branch("part 0"), indices)
        for number, part in enumerate(self._parts[1:], start=1):
            total += part.draw(stream.branch(f"part {number}"), indices)
        return total


def superpose(parts: Sequence[Sampler]) -> Sampler:
    return parts[0] if len(parts) == 1 else Superposition(parts)


def with_nugget(sampler: Sampler, nugget: float) -> Sampler:
    """Add a nugget to a sampler whose places are all distinct."""
    return Superposition([sampler, White(nugget, sampler.size)]) if nugget > 0 else sampler
