"""Sufficient criteria for a piecewise polynomial, decided on its coefficients.

Each says that the function is a scale mixture of one valid shape. None accepts a differentiable field.
"""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from sparsekrig.numerics.quadrature import gauss_legendre

_ROUNDING = 1e-15  # of a sum of terms, since coefficients such as 20/3 arrive rounded


class Pieces(NamedTuple):
    knots: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]


def _shifted(row: tuple[float, ...], centre: float, order: int) -> list[Fraction]:
    """Return the terms that add up to the Taylor coefficient of that order."""
    return [
        math.comb(j, order) * Fraction(row[j]) * Fraction(centre) ** (j - order)
        for j in range(order, len(row))
    ]


def _total(terms: list[Fraction]) -> float:
    total = float(sum(terms, Fraction(0)))
    return total if abs(total) > _ROUNDING * sum(abs(float(term)) for term in terms) else 0.0


@lru_cache(maxsize=1024)
def taylor(row: tuple[float, ...], centre: float) -> tuple[float, ...]:
    """Return the coefficients in powers of t - centre. Those that are mere rounding are 0."""
    return tuple(_total(_shifted(row, centre, order)) for order in range(len(row)))


@lru_cache(maxsize=64)
def jumps(pieces: Pieces) -> tuple[tuple[float, int, float], ...]:
    """Return each knot at which a derivative jumps, the lowest such order, and the jump."""
    found = []
    for knot, left, right in zip(pieces.knots[1:], pieces.rows, [*pieces.rows[1:], ()], strict=True):
        for order in range(max(len(left), len(right))):
            if jump := _total(_shifted(right, knot, order) + [-term for term in _shifted(left, knot, order)]):
                found.append((knot, order, jump * math.factorial(order)))
                break
    return tuple(found)


def _never_negative(function: Polynomial, low: float, high: float) -> bool:
    turns = function.convert(domain=[low, high]).deriv().trim().roots().real
    t = np.clip([low, high, *turns], low, high)
    return bool((function(t) >= -16 * _ROUNDING * Polynomial(np.abs(function.coef))(t)).all())


def _monotone(pieces: Pieces, steps: int, *, in_squares: bool) -> bool:
    """Return whether -φ' has `steps` + 1 derivatives of alternating sign, with respect to t or to t²."""
    if any(
        order <= steps or (order == steps + 1 and (-1) ** steps * jump < 0)
        for _, order, jump in jumps(pieces)
    ):
        return False
    for row, (low, high) in zip(pieces.rows, itertools.pairwise(pieces.knots), strict=True):
        function = -Polynomial(row).deriv()
        for step in range(steps + 1):
            # In t², function / t^(2 step) is differentiated; the positive power of t is left out.
            powers = np.arange(len(function.coef))
            function = (
                Polynomial(np.multiply(2 * step - powers, function.coef)) if in_squares else -function.deriv()
            )
        if not _never_negative(function, low, high):
            return False
    return True


def _christakos_plane(pieces: Pieces) -> bool:
    """Return whether ∫ u (u² - t²)^(-1/2) dφ''(u) over u > t is never positive, at 400 lags in each piece."""
    if any(order < 2 for _, order, _ in jumps(pieces)):
        return False
    x, weights = gauss_legendre(48)
    spread = (1 - np.cos(np.pi * (np.arange(400) + 0.5) / 400)) / 2
    t = np.concatenate([low + (high - low) * spread for low, high in itertools.pairwise(pieces.knots)])
    total, size = np.zeros_like(t), np.zeros_like(t)
    for row, (low, high) in zip(pieces.rows, itertools.pairwise(pieces.knots), strict=True):
        start, stop = (np.sqrt(np.maximum(end**2 - t * t, 0)) for end in (low, high))
        u = np.hypot(t[:, None], start[:, None] + (stop - start)[:, None] * x)
        values = Polynomial(taylor(row, high)).deriv(3)(u - high) * (stop - start)[:, None]
        total, size = total + values @ weights, size + np.abs(values) @ weights
    for knot, order, jump in jumps(pieces):
        if order == 2:
            if jump > 0:
                return False
            total[t < knot] += jump * knot / np.sqrt(knot**2 - t[t < knot] ** 2)
    return bool((total <= -1e-6 * size).all())  # the margin covers the lags in between


def _proofs(pieces: Pieces) -> Iterator[tuple[int, str]]:
    if not _monotone(pieces, 0, in_squares=False):
        return
    yield 1, "Pólya's criterion (it is convex and falls to 0)"
    for steps in itertools.count(1):
        if _monotone(pieces, steps, in_squares=False):
            yield 2 * steps + 1, f"Askey's criterion ((-1)^{steps} times derivative {steps} is convex)"
        elif _monotone(pieces, steps, in_squares=True):
            yield (
                2 * steps + 1,
                f"Christakos's criterion (it is a scale mixture of euclid_hat({2 * steps + 1}))",
            )
        else:
            if steps == 1 and _christakos_plane(pieces):
                yield 2, "Christakos's criterion (it is a scale mixture of circular models)"
            return


@lru_cache(maxsize=64)
def proofs(pieces: Pieces) -> tuple[tuple[int, str], ...]:
    """Return the criteria that hold, each with the highest dimension that it proves, ascending."""
    return tuple(itertools.islice(_proofs(pieces), 20))
