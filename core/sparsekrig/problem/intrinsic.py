"""Intrinsic kriging: a variogram γ without a sill, as the covariance c - γ.

If the trend has a constant, c drops out of means, variances, realisations and the restricted likelihood.
Among points in a bounded region c - γ is positive definite once c is large enough, so engines take it like
any covariance. But a larger c leaves fewer digits for γ, so it is chosen for the region that is needed.
"""

import math
from dataclasses import replace

import numpy as np

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.errors import IllConditionedError
from sparsekrig.models import Structure, Term
from sparsekrig.models.families.unbounded import Unbounded
from sparsekrig.schema import Floats

_ROOM = 4.0  # a region is made so many times as wide as it must be, for targets around the data
_MOST_GROWTH = 1e6  # of c, for far targets

NEARER = "Check the targets' coordinates and units, and ask for nearer ones, or use a model with a sill."


def for_box(kernel: Kernel, spans: Floats) -> Kernel:
    """Return the kernel with each c chosen for a box with these sides, and for some room around it."""
    return replace(kernel, terms=tuple(_stretched(t, _ROOM * _needed(t, spans) or 1.0) for t in kernel.terms))


def for_sphere(kernel: Kernel, radius: float) -> Kernel:
    """Return the kernel with each c on lon, lat chosen for all arcs: it is γ of half the circumference."""
    on_sphere = [_is_unbounded(term) and term.factors[0].transform[:, :3].any() for term in kernel.terms]
    terms = (
        _stretched(term, math.pi * radius * np.linalg.norm(term.factors[0].transform, 2)) if chosen else term
        for term, chosen in zip(kernel.terms, on_sphere, strict=True)
    )
    return replace(kernel, terms=tuple(terms))


def widened(kernel: Kernel, spans: Floats, with_targets: Floats) -> Kernel:
    """Return a kernel that holds in the box of data and targets: that of the data's `spans`, if it does."""
    if max(_needed(term, with_targets) for term in kernel.terms) <= 1:
        return kernel
    wider = for_box(kernel, with_targets)
    for before, after in zip(kernel.terms, wider.terms, strict=True):
        if _needed(before, spans) and not after.sill <= _MOST_GROWTH * before.sill:
            raise IllConditionedError(
                f"The targets reach {_needed(before, with_targets) / _needed(before, spans):.2g} times as "
                "far as the data. Beside the semivariances out there, those among the data would be lost "
                "in rounding.",
                remedy=NEARER,
            )
    return wider


def _is_unbounded(term: Term) -> bool:
    return isinstance(term.factors[0].family, Unbounded)  # which is never one of several factors


def _needed(term: Term, spans: Floats) -> float:
    """Return the factor by which the term must be stretched to hold in a box; 0 if it holds anywhere."""
    family, transform = term.factors[0]
    if not isinstance(family, Unbounded):
        return 0.0
    return family.valid_range(float(np.linalg.norm(transform, axis=0) @ spans) / 2, len(transform))


@np.errstate(over="ignore")
def _stretched(term: Term, factor: float) -> Term:
    """Return the same variogram, as a covariance that falls to 0 at `factor` times the distance."""
    family, transform = term.factors[0]
    if not isinstance(family, Unbounded):
        return term
    shape = Structure(family.standard(), transform / factor)
    return Term(float(term.sill * np.power(factor, family.power)), (shape,))
