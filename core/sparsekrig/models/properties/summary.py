"""What a model says about its field: ranges, smoothness, memory and hole effect."""

import math
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.models import Model, Spartan, Term
from sparsekrig.models.constructions.transect import Transect
from sparsekrig.models.limits import MAX_DIM, checked_dim
from sparsekrig.models.model import lags_or_vectors
from sparsekrig.models.properties.curve import extreme, first_crossing
from sparsekrig.models.properties.spectrum import density_of_terms
from sparsekrig.models.validity.decomposition import has_nugget, transforms
from sparsekrig.models.validity.rules import essential, joint_rank
from sparsekrig.schema import Floats, Schema

PRACTICAL_LEVEL = 0.05


class Properties(Schema):
    """Null stands for what is infinite, does not exist, or cannot be decided."""

    variance: float = Field(description="C(0), the total sill.")
    nugget: float
    direction: tuple[float, ...] | None = Field(
        description="For an anisotropic model, the unit vector along which lags are measured here."
    )
    support: float | None = Field(description="The lag from which the covariance is exactly 0.")
    practical_range: float | None = Field(description="The smallest lag with correlation 0.05.")
    integral_scale: float | None = Field(description="(∫ correlation over all space) ** (1 / dim).")
    curvature: float | None = Field(description="Minus the second derivative of the correlation at lag 0.")
    smoothness: float | None = Field(
        description="The lowest power of the lag at 0 that is not an even integer; null if there is none."
    )
    mean_square_derivatives: int | None = Field(description="Null for infinitely many.")
    continuous_paths: bool = Field(description="Whether Gaussian realisations are continuous.")
    differentiable_paths: bool = Field(description="Whether they are continuously differentiable.")
    fractal_dimension: float | None = Field(description="Of their graph, between dim and dim + 1.")
    long_memory: bool = Field(description="Whether the correlation falls too slowly to be integrable.")
    minimum: float = Field(description="The infimum of the correlation.")
    minimum_lag: float | None = Field(description="Where a negative minimum is first reached.")
    hole_effect: bool = Field(description="Whether the correlation is negative somewhere.")
    unimodal_spectrum: bool | None = Field(description="Whether the density never rises with the frequency.")
    eta0: float | None = Field(None, description="For a Spartan model, the energy scale that gives its sill.")
    variance_per_eta0: float | None = Field(None, description="For a Spartan model, its sill at eta0 = 1.")


def main_direction(terms: tuple[Term, ...], dim: int) -> Floats:
    """Return the direction in which the first continuous structure reaches furthest, of those it acts on."""
    for transform in transforms(term for term in terms if not has_nugget(term)):
        _, rates, axes = np.linalg.svd(transform, full_matrices=False)
        longest = axes[np.flatnonzero(rates <= rates[-1] * (1 + 1e-9))[0]]
        return longest * np.sign(longest[np.abs(longest).argmax()]) + 0.0
    return np.eye(dim)[0]


def _unit(direction: ArrayLike, dim: int) -> Floats:
    vector = lags_or_vectors(direction, "direction entry", isotropic=True).ravel()
    if len(vector) != dim or not vector.any():
        raise InputError(
            f"`direction` needs {dim} numbers, not all 0.", remedy="Give a vector such as [1, 0]."
        )
    return vector / np.hypot.reduce(vector, initial=0.0)


def _long_memory(term: Term, dim: int) -> bool:
    factors = essential(term)
    fading = [part.transform for part in factors if part.family.decay > len(part.transform)]
    decay = sum(part.family.decay for part in factors if len(part.transform) == dim)
    return decay <= dim and (not fading or joint_rank(fading) < dim)


def _integral_scale(terms: tuple[Term, ...], dim: int, variance: float) -> float | None:
    continuous = [term for term in terms if not has_nugget(term)]
    if not continuous:
        return 0.0
    with suppress(UnsupportedError):
        (value,), (error,) = density_of_terms(continuous, np.zeros((1, dim)))
        if 1e3 * error < value < math.inf:
            return 2 * math.pi * (value / variance) ** (1 / dim)
        volume = np.float64(Transect.along(terms, np.eye(dim)[0]).scales[1]) ** dim
        if error > 0 and abs(value) <= error < 1e-9 * variance * volume:
            return 0.0
    return None


def _unimodal(model: Model, dim: int) -> bool | None:
    """A valid isotropic model has a falling density if and only if it is valid in two more dimensions."""
    if not model.isotropic or dim + 2 > MAX_DIM:
        return None
    higher = model.validity(dim + 2, counter_example=False).verdict
    return None if higher == "unknown" else higher == "valid"


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def model_properties(model: Model, dim: int, direction: ArrayLike | None = None) -> Properties:
    """Describe a model in `dim` dimensions.

    Lags of an anisotropic model are measured along `direction`, by default its first major axis.
    """
    model.require_sill("A summary of ranges and correlations", "Ask for the `variogram`, or the validity.")
    model.require_variance()
    terms = model.expand(checked_dim(dim))
    unit = main_direction(terms, dim) if direction is None else _unit(direction, dim)
    line = Transect.along(terms, unit)
    smoothness = min(part.family.smoothness for term in terms for part in term.factors)
    lag, lowest = extreme(line, -1) if line.reach > 0 else (0.0, 0.0)
    hole = bool(lowest < -line.accuracy)
    level = sum(
        share for share, factors in line.products if all(part.family.type == "constant" for part in factors)
    )
    curvature = None
    with suppress(UnsupportedError):
        curvature = _finite(0.0 - float(line.derivative(0.0))) if line.smoothness > 2 else None
    with np.errstate(all="ignore"):
        integral_scale = _integral_scale(terms, dim, model.variance)
    return Properties(
        variance=model.variance,
        nugget=sum(term.sill for term in terms if has_nugget(term)),
        direction=None if model.isotropic else tuple(unit),
        support=_finite(line.reach),
        practical_range=first_crossing(line, PRACTICAL_LEVEL) if line.reach > 0 else 0.0,
        integral_scale=integral_scale,
        curvature=curvature,
        smoothness=_finite(smoothness),
        mean_square_derivatives=max(math.ceil(smoothness / 2) - 1, 0) if smoothness < math.inf else None,
        continuous_paths=smoothness > 0,
        differentiable_paths=smoothness > 2,
        fractal_dimension=dim + 1 - min(smoothness, 2) / 2 if smoothness > 0 else None,
        long_memory=any(_long_memory(term, dim) for term in terms),
        minimum=lowest if hole else max(min(lowest, level), 0.0) if not line.wavenumber else max(lowest, 0.0),
        minimum_lag=lag if hole else None,
        hole_effect=hole,
        unimodal_spectrum=_unimodal(model, dim),
        eta0=model.eta0 if isinstance(model, Spartan) else None,
        variance_per_eta0=model.variance_per_eta0 if isinstance(model, Spartan) else None,
    )
