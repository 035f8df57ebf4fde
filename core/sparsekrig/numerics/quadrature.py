"""Quadrature rules, and the panels to apply them on."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from sparsekrig.schema import Floats

_BLOCK = 1 << 18


@cache
def tanh_sinh(step: float, smallest: float = 1e-20) -> tuple[Floats, Floats, Floats]:
    """Return nodes x, 1 - x and weights for integrands with singular ends. Nodes come within `smallest`."""
    count = int(np.arcsinh(-np.log(smallest) / np.pi) / step)
    level = step * np.arange(-count, count + 1)
    odds = np.exp(np.pi * np.sinh(level))
    x, rest = odds / (1 + odds), 1 / (1 + odds)
    return x, rest, step * np.pi * np.cosh(level) * x * rest


@cache
def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Return nodes and weights."""
    x, weights = np.polynomial.legendre.leggauss(count)
    return (x + 1) / 2, weights / 2


def on_panels(edges: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights of a Gauss-Legendre rule on each panel between `edges`, flat."""
    x, weights = gauss_legendre(count)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * x).ravel(), (widths * weights).ravel()


def in_blocks(function: Callable[[Floats], Floats], t: Floats, width: int) -> Floats:
    """Apply a function that needs `width` numbers for each t to a flat array, in bounded memory."""
    size = max(_BLOCK // max(width, 1), 1)
    return np.concatenate([function(t[start : start + size]) for start in range(0, max(len(t), 1), size)])


def graded(start: float, end: float, singular: Iterable[float] = (), ratio: float = 2.0) -> Floats:
    """Return panel edges on [0, end] that shrink towards 0, down to `start`, and towards each singular t."""
    count = int((np.log(end) - np.log(start)) / np.log(ratio)) + 2
    offsets = np.append(3.0 ** -np.arange(1.0, 29.0), 0.0)
    around = [point * (1 + side * offsets) for point in singular for side in (-1, 1)]
    edges = np.unique(np.concatenate([[0.0], np.geomspace(start, end, count), *around]))
    return edges[edges <= end]
