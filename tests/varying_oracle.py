"""Covariances that vary over the map, from their formulas. It shares no library code."""

import numpy as np


def interpolated(places, values, points):
    """Shepard's weights on the eight nearest places, which fall to 0 at the ninth."""
    distances = np.maximum(np.linalg.norm(points[:, None] - np.asarray(places), axis=2), 1e-100)
    ninth = np.sort(distances, axis=1)[:, 8:9] if len(places) > 8 else np.inf
    weights = np.maximum(1 / distances - 1 / ninth, 0) ** 2
    return np.tensordot(weights / weights.sum(axis=1, keepdims=True), values, 1)


def factor(places, values):
    return lambda points: np.exp(interpolated(places, np.log(values), points))


def with_sill(function, sill):
    return lambda one, other: np.sqrt(np.outer(sill(one), sill(other))) * function(one, other)


def ellipses(places, length, factors, azimuths, ratio):
    """Return the matrix of squared ranges as a function of 2-D points."""
    along = np.column_stack([np.sin(np.radians(azimuths)), np.cos(np.radians(azimuths))])
    across = along[:, ::-1] * [1, -1]
    shapes = [np.outer(a, a) + ratio**2 * np.outer(b, b) for a, b in zip(along, across, strict=True)]
    scale = factor(places, factors)
    return lambda points: (length * scale(points))[:, None, None] ** 2 * interpolated(places, shapes, points)


def paciorek(profile, matrices):
    def between(one, other):
        here, there, lags = matrices(one)[:, None], matrices(other)[None], one[:, None] - other
        mean = (here + there) / 2
        squares = np.einsum("...i,...ij,...j", lags, np.linalg.inv(mean), lags)
        sizes = (np.linalg.det(here) * np.linalg.det(there)) ** 0.25 / np.sqrt(np.linalg.det(mean))
        return sizes * profile(np.sqrt(squares))

    return between
