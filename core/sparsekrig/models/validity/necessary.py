"""Conditions that every valid model meets, so that failing one proves a model invalid."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sparsekrig.errors import UnsupportedError
from sparsekrig.models.constructions.transect import Transect
from sparsekrig.models.properties.curve import extreme, lower_bound
from sparsekrig.models.validity.verdict import Basis


class Refutation(NamedTuple):
    basis: Basis
    reason: str
    source: str


def _bounds(curve: Transect, dim: int) -> Iterator[Refutation]:
    for sign, bound in ((1, 1.0), (-1, lower_bound(dim)[1])):
        lag, value = extreme(curve, sign)
        if sign * (value - bound) > 1e-9 + curve.uncertainty(np.array([lag]))[0]:
            yield Refutation(
                "bounds",
                f"The correlation reaches {value:.6g} at lag {lag:.6g}, but in {dim}-D no isotropic "
                f"correlation can be {'above' if sign > 0 else 'below'} {bound:.6g}.",
                "Abrahamsen (1997), theorems 3.9 to 3.11",
            )


def _origin(curve: Transect) -> Iterator[Refutation]:
    with suppress(UnsupportedError):
        if curve.smoothness > 2 and curve.derivative(0.0) >= 0 and curve.decay > 0:
            yield Refutation(
                "origin",
                "The correlation leaves 1 more slowly than any parabola, which only a constant model may do.",
                "Bochner's theorem: the curvature at 0 is the spectrum's second moment",
            )


def _tail(curve: Transect, dim: int) -> Iterator[Refutation]:
    needed = curve.smoothness + (dim - 1) / 2
    for lag, exponent in curve.edges:
        where = f"At lag {lag:.6g} the correlation has a break like ({lag:.6g} - h)^{exponent:g}."
        if curve.smoothness == math.inf:
            yield Refutation(
                "smoothness",
                f"{where} A valid model that is infinitely smooth at 0 is so at every lag.",
                "Bochner's theorem: all the spectrum's moments are finite",
            )
        elif exponent < needed - 1e-9:
            yield Refutation(
                "tail",
                f"{where} In {dim}-D, with a term h^{curve.smoothness:g} at the origin, "
                f"the exponent must be at least {needed:g}: below that, the break's oscillation outlasts "
                "the spectrum's positive tail.",
                "The asymptotics of the Hankel transform, which sharpen Abrahamsen (1997), theorem 3.12",
            )
        elif exponent <= (derivatives := (dim - 1) // 2):
            yield Refutation(
                "smoothness",
                f"{where} In {dim}-D a valid model has {derivatives} derivatives at every positive lag.",
                "Abrahamsen (1997), theorem 3.12",
            )


def refutations(curve: Transect, dim: int, *, radial: bool, full_rank: bool) -> Iterator[Refutation]:
    """Yield the conditions that a model breaks, given its correlation along a line.

    The bounds of `dim` dimensions need a radial model; the tail test only that its edges are ellipsoids.
    """
    yield from _bounds(curve, dim if radial else 1)
    if not curve.sampled:
        yield from _origin(curve)
        yield from _tail(curve, dim if full_rank else 1)
