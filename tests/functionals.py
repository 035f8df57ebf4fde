"""Dense kriging of any linear functionals, each a weighted sum of point values. It shares no library code.

A derivative is a central difference, and a block is the mean of its nodes. A covariance is a function of two
point sets for one variable, or a list of (sills, function) for several.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

import oracle

STEP = 2e-4


class Functionals(NamedTuple):
    points: np.ndarray  # (nodes, dim)
    variables: np.ndarray  # (nodes,)
    weights: np.ndarray  # (functionals, nodes)
    nugget: np.ndarray  # (nodes,): whether the node is a point value, which has one

    def __add__(self, other):
        joined = [np.concatenate([mine, theirs]) for mine, theirs in zip(self[:2], other[:2], strict=True)]
        return Functionals(
            *joined, block_diag(self.weights, other.weights), np.append(self.nugget, other.nugget)
        )

    def take(self, rows):
        return self._replace(weights=self.weights[rows])

    def terms(self, degree, variables):
        own = oracle.polynomial(self.points, degree)
        return self.weights @ np.hstack(
            [own * (self.variables == each)[:, None] for each in range(variables)]
        )


def around(points, offsets, weights, variable=0, nugget=False):
    nodes = (np.asarray(points)[:, None] + offsets).reshape(-1, np.shape(points)[1])
    flags = np.full(len(nodes), nugget)
    return Functionals(nodes, np.full(len(nodes), variable), np.kron(np.eye(len(points)), weights), flags)


def values(points, variable=0):
    return around(points, np.zeros((1, 1)), [1.0], variable, nugget=True)


def derivatives(points, axis, variable=0):
    step = STEP * np.eye(np.shape(points)[1])[axis]
    return around(points, np.array([step, -step]), np.array([1, -1]) / (2 * STEP), variable)


def box_offsets(size, counts):
    axes = [side * ((np.arange(count) + 0.5) / count - 0.5) for side, count in zip(size, counts, strict=True)]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(size))


def boxes(centres, size, counts, variable=0):
    offsets = box_offsets(size, counts)
    return around(centres, offsets, np.full(len(offsets), 1 / len(offsets)), variable)


class Model(NamedTuple):
    terms: list
    nugget: np.ndarray
    nugget_factor: object = None  # a function of points

    def between(self, one, other):
        pairs = np.ix_(one.variables, other.variables)
        among = sum(
            np.array(sills)[pairs] * function(one.points, other.points) for sills, function in self.terms
        )
        same = (one.points[:, None] == other.points).all(axis=2) & np.outer(one.nugget, other.nugget)
        same = same * self.nugget_factor(one.points)[:, None] if self.nugget_factor else same
        return one.weights @ (among + np.array(self.nugget)[pairs] * same) @ other.weights.T

    def krige(self, data, observed, error, targets, degree):
        """Return the mean and the joint covariance of the errors."""
        count = len(self.nugget)
        return oracle.bordered(
            self.between(data, data) + np.diag(error),
            self.between(data, targets),
            self.between(targets, targets),
            observed,
            data.terms(degree, count),
            targets.terms(degree, count),
        )
