"""The operator D = d / (t dt) applied to the forms that most families take."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval

from sparsekrig.schema import Floats

Coefficients = tuple[Fraction | float, ...]


@lru_cache(maxsize=256)
def _differentiated(
    coefficients: Coefficients, power: Fraction | None, order: int
) -> tuple[int, list[float]]:
    # Exact arithmetic: the terms that cancel at t = 0 must vanish, not leave rounding to be divided by t.
    terms = {index: Fraction(value) for index, value in enumerate(coefficients)}
    for step in range(order):
        derived: dict[int, Fraction] = {}
        for index, value in terms.items():
            derived[index - 2] = derived.get(index - 2, 0) + index * value
            if power is not None:
                derived[index - 1] = derived.get(index - 1, 0) - (index + power - step) * value
        terms = derived
    present = [index for index, value in terms.items() if value] or [0]
    return min(present), [float(terms.get(index, 0)) for index in range(min(present), max(present) + 1)]


def polynomial(
    t: Floats, coefficients: Coefficients, order: int = 0, power: Fraction | None = None
) -> Floats:
    """Return D ** order of (1 - t) ** power * Σ coefficients[j] t ** j."""
    lowest, values = _differentiated(coefficients, power, order)
    result = np.asarray(polyval(t, values) * t**lowest if lowest else polyval(t, values), dtype=np.float64)
    return result if power is None else result * np.exp(float(power - order) * np.log1p(-t))


def of_power(t: Floats, alpha: float, order: int, outer: Callable[[Floats, int], Floats]) -> Floats:
    """Return D ** order of g(t ** alpha), where outer(x, j) is the j-th derivative of g."""
    weights: Sequence[float] = [1.0]
    for step in range(order):
        padded = [0.0, *weights, 0.0]
        weights = [(alpha * j - 2 * step) * padded[j + 1] + alpha * padded[j] for j in range(step + 2)]
    x, total = np.minimum(t**alpha, 1e300), np.zeros_like(t)
    for j, weight in enumerate(weights):
        if weight:
            factor = outer(x, j)
            total += np.where(factor == 0, 0.0, weight * t ** (alpha * j - 2 * order) * factor)
    return total
