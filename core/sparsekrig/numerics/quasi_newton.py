"""Minimisation in many variables, where an approximate curvature can be solved with."""

from collections.abc import Callable

import numpy as np

from sparsekrig.schema import Floats

_MEMORY = 10  # steps
_LONGEST, _SHORTEST = 2.0, 1e-4  # in any variable; as a share of the full step


def descend(
    function: Callable[[Floats], tuple[float, Floats]],
    x: Floats,
    solve: Callable[[Floats], Floats],
    steps: int,
) -> tuple[Floats, float]:
    """Take so many steps of L-BFGS (Nocedal 1980), and return the point and the value there.

    `function` returns value and gradient. `solve` applies the inverse of a first guess of the Hessian,
    which SciPy's own L-BFGS does not take.
    """
    (value, gradient), history = function(x), list[tuple[Floats, Floats]]()
    for _ in range(steps):
        direction = -_inverse_hessian(history, solve, gradient)
        share = min(1.0, _LONGEST / max(np.abs(direction).max(), 1e-300))
        while not (found := function(x + share * direction))[0] < value:
            if (share := share / 3) < _SHORTEST:
                return x, value
        step, change = share * direction, found[1] - gradient
        if _dot(step, change) > 0:
            history = [*history, (step, change)][-_MEMORY:]
        x, (value, gradient) = x + step, found
    return x, value


def _inverse_hessian(
    history: list[tuple[Floats, Floats]], solve: Callable[[Floats], Floats], vector: Floats
) -> Floats:
    weights = []
    for step, change in reversed(history):
        weights.append(_dot(step, vector) / _dot(step, change))
        vector = vector - weights[-1] * change
    vector = solve(vector)
    if history:
        step, change = history[-1]
        vector = vector * (_dot(step, change) / _dot(change, solve(change)))
    for (step, change), weight in zip(history, reversed(weights), strict=True):
        vector = vector + step * (weight - _dot(change, vector) / _dot(step, change))
    return vector


def _dot(one: Floats, other: Floats) -> float:
    return float(np.einsum("i,i", one, other))  # BLAS would wake its threads
