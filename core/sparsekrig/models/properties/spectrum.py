"""Spectral densities of whole models, and the search for a negative lobe."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.models import Model, Term
from sparsekrig.models.constructions.transect import Transect
from sparsekrig.models.limits import checked_dim
from sparsekrig.models.model import lags_or_vectors
from sparsekrig.models.validity.decomposition import Component, has_nugget, separate
from sparsekrig.models.validity.rules import essential
from sparsekrig.numerics.hankel import WithError
from sparsekrig.numerics.work_budget import Allowance, spend
from sparsekrig.schema import Floats, Notice


def _of_product(term: Term, k: Floats) -> WithError:
    groups = [Component.of([Term(1.0, group)]) for group in separate(essential(term))]
    if sum(group.rank for group in groups) < k.shape[1]:
        raise UnsupportedError(
            "The model has no spectral density: a term is constant along some direction.",
            remedy="Ask for the spectrum of each structure in the dimensions that it acts on.",
        )
    if not all(group.radial for group in groups):
        raise UnsupportedError(
            "The spectrum of a product whose factors have different anisotropies is not available.",
            remedy="Give the factors the same anisotropy, or separate `axes`.",
        )
    value = np.full(len(k), term.sill * abs(np.linalg.det(np.vstack([group.embedding for group in groups]))))
    error = np.zeros(len(k))
    spend(1000 * len(k) + 300_000)  # besides any quadrature
    for group in groups:
        part = group.line.density_estimate(
            np.hypot.reduce(k @ group.embedding.T, axis=1, initial=0.0), group.rank
        )
        slack = np.nan_to_num(np.abs(value) * part.error) + np.nan_to_num(error * np.abs(part.value))
        value, error = value * part.value, slack
    return WithError(value, error)


def density_of_terms(terms: Sequence[Term], k: Floats) -> WithError:
    """Return the density of the covariance at wave vectors of shape (n, dim)."""
    with np.errstate(all="ignore"):
        parts = [_of_product(term, k) for term in terms]
        return WithError(
            np.sum([part.value for part in parts], axis=0), np.sum([part.error for part in parts], axis=0)
        )


def estimate_density(model: Model, frequencies: ArrayLike, dim: int) -> tuple[WithError, list[Notice]]:
    """Return the density of the correlation with its error, and what it leaves out."""
    model.require_sill("The spectrum of the correlation", "Ask for the `variogram`.")
    model.require_variance()
    terms = model.expand(checked_dim(dim))
    given = lags_or_vectors(frequencies, "frequency", isotropic=model.isotropic, largest=1e30)
    if np.ndim(frequencies) < 2:
        k = given.reshape(-1, 1) * np.eye(dim)[0]
    elif given.shape[-1] == dim:
        k = given.reshape(-1, dim)
    else:
        raise InputError(f"A wave vector needs {dim} entries.", remedy="Give one entry for each dimension.")
    continuous = [term for term in terms if not has_nugget(term)]
    if not continuous:
        raise UnsupportedError(
            "A nugget has no spectral density: its variance is spread over all frequencies.",
            remedy="Ask for the spectrum of a model with a continuous structure.",
        )
    value, error = (
        array.reshape(given.shape[:-1]) / model.variance for array in density_of_terms(continuous, k)
    )
    notices = []
    if len(continuous) < len(terms):
        share = sum(term.sill for term in continuous) / model.variance
        message = f"The nugget has no density and is left out, so this one integrates to {share:.6g}."
        notices.append(Notice(code="nugget-left-out", message=message))
    finite = np.isfinite(value)
    if not finite.all():
        message = (
            f"The density is infinite, or beyond a float's range, at {(~finite).sum()} of the frequencies."
        )
        notices.append(Notice(code="infinite-density", message=message))
    if (worst := error[finite].max(initial=0)) > 1e-6 * np.abs(value[finite]).max(initial=0):
        message = f"The quadrature may be off by {worst:.2g}, which is not small beside these densities."
        notices.append(Notice(code="inaccurate-density", message=message))
    return WithError(value, error), notices


class Scan(NamedTuple):
    """What a scan of the density saw. Frequencies are in the component's coordinates."""

    tried: int
    highest: float
    lobes: list[Floats]  # the wave vector at the bottom of each negative lobe, deepest first


def _stretches(line: Transect) -> Iterator[Floats]:
    """Yield runs of frequencies that resolve the oscillation from each break, the most telling first."""
    shortest, longest = line.scales
    lengths = sorted({*line.breaks[-3:], longest, shortest}, reverse=True)
    for length in lengths:
        yield np.linspace(0, 30, 151) / length
    if line.wavenumber:
        yield from np.array_split(np.linspace(0, 1.5 * line.wavenumber, 200), 8)
    for length in lengths:
        yield np.linspace(30, 100, 211) / length
    for start in np.geomspace(150, 1e10, 27):
        for length in line.breaks[-3:]:
            yield (start + np.linspace(0, 7, 20)) / length


def _directions(component: Component) -> Floats:
    axes = np.eye(component.rank)
    if component.radial:
        return axes[:1]
    principal = [np.linalg.svd(part.transform)[2][[0, -1]] for part in component.structures[:4]]
    return np.vstack([*principal, axes.sum(axis=0) / math.sqrt(component.rank)])


def _negative_bottoms(terms: Sequence[Term], k: Floats, direction: Floats) -> list[tuple[float, float]]:
    """Return the depth and the frequency of each lobe that is negative beyond doubt; k is evenly spaced."""
    value, error = density_of_terms(terms, k[:, None] * direction)
    padded = np.pad(value, 1, constant_values=np.inf)
    dips = np.flatnonzero((value <= padded[:-2]) & (value <= padded[2:]))
    before, after, k, value, error, step = (
        padded[dips],
        padded[dips + 2],
        k[dips],
        value[dips],
        error[dips],
        k[1] - k[0],
    )
    # A lobe may be narrower than the step: look again at the vertex of each parabola that nears 0.
    with np.errstate(all="ignore"):
        bend = before - 2 * value + after
        again = (bend > np.maximum(value, 10 * error)) & np.isfinite(bend)
    if again.any():
        k[again] += step * (before[again] - after[again]) / (2 * bend[again])
        value[again], error[again] = density_of_terms(terms, k[again, None] * direction)
    negative = np.isfinite(value) & (value / 10 < -error)
    return list(zip(value[negative].tolist(), k[negative].tolist(), strict=True))


def scan(component: Component, seconds: float = math.inf) -> Scan:
    """Look for frequencies at which the density is negative by ten times its error, within an `Allowance`."""
    allowance = Allowance(seconds)
    directions, line = _directions(component), component.line
    if line.wavenumber and line.cost * min(line.wavenumber * line.reach, 3e4) > 3e6 and not line.sole:
        raise UnsupportedError(
            "The model oscillates too long to be scanned.", remedy="Taper it more narrowly."
        )
    found: list[tuple[float, Floats]] = []
    count, highest = 0, 0.0
    for frequencies in _stretches(line):
        for direction in directions:
            bottoms = _negative_bottoms(component.terms, frequencies, direction)
            found += [(depth, frequency * direction) for depth, frequency in bottoms]
            count += len(frequencies)
        highest = max(highest, frequencies[-1])
        if len(found) >= 3 or allowance.used_up:
            break
    found.sort(key=lambda lobe: lobe[0])
    return Scan(count, highest, [vector for _, vector in found])
