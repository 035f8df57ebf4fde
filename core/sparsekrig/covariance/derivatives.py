"""Covariances between sites that are derivatives, or mixtures of several variables.

With h = x - y, a derivative at x differentiates C(h), and one at y also flips its sign. For a structure
φ(t) with t = |T h| and D = d / (t dt), the derivatives along a and b are

    ∂_a φ = Dφ (Th · Ta),    ∂_a ∂_b φ = Dφ (Ta · Tb) + D²φ (Th · Ta) (Th · Tb).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.covariance.varying import amplitudes, variations_of
from sparsekrig.errors import InvalidModelError, UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.models.model import Structure, Term
from sparsekrig.models.multivariate import Coupling
from sparsekrig.schema import Floats

_STEP = 1e-7  # of the extent of a variation's places


class _Jet(NamedTuple):
    """A function of the lag, with its derivatives along a, along b, and along both."""

    value: Floats
    a: Floats
    b: Floats
    both: Floats

    def times(self, other: "_Jet") -> "_Jet":
        return _Jet(
            self.value * other.value,
            self.a * other.value + self.value * other.a,
            self.b * other.value + self.value * other.b,
            self.both * other.value + self.a * other.b + self.b * other.a + self.value * other.both,
        )


def paired_covariances(kernel: Kernel, one: Sites, other: Sites) -> Floats:
    """Return the covariance of each site with its counterpart among the others. Neither has a support."""
    if kernel.barriers:
        return paired_covariances(kernel.in_open_water(), one, other) * kernel.barriers.paired(one, other)
    if kernel.varies and one.direction is None and other.direction is None:
        return kernel.between(one, other)
    lags, total = one.points - other.points, np.zeros(len(one))
    for index, term in enumerate(kernel.terms):
        coupling = kernel.couplings[index] if kernel.couplings else None
        if coupling and kernel.is_nugget(term):
            same = np.flatnonzero(~lags.any(axis=1) & one.is_value & other.is_value)
            total[same] += term.sill * _shared_nugget(coupling, one[same], other[same])
        elif coupling and coupling.kind != "sills":
            total += _vector(term, coupling, lags, one, other)
        else:
            undifferentiated = one.direction is None and other.direction is None
            values = (
                replace(kernel, terms=(term,), couplings=()).between(one, other)
                if undifferentiated
                else _scalar(term, lags, one, other)
            )
            total += (
                values if coupling is None else values * _dot(_rotate(one.mix, coupling.sills), other.mix)
            )
    return total


def point_variances(kernel: Kernel, sites: Sites) -> Floats:
    """Return the variance at each site's centre."""
    kernel, sites = kernel.in_open_water(), sites.centres()
    if sites.are_points and kernel.varies:
        return np.einsum("ij,j->i", kernel.amplitudes(sites) ** 2, [term.sill for term in kernel.terms])
    if sites.are_points:
        return np.full(len(sites), kernel.variance)
    return paired_covariances(kernel, sites, sites)


def require_differentiable(kernel: Kernel, directions: Floats) -> None:
    """Refuse a kernel whose field, without its nugget, has no derivative along one of the directions."""
    if kernel.on_sphere or any(coupling.kind != "sills" for coupling in kernel.couplings):
        raise UnsupportedError(
            "Gradients are not available with great-circle distance, or of a vector field.",
            remedy='On lon, lat use the metric "chordal".'
            if kernel.on_sphere
            else "Ask for the field itself.",
        )
    if kernel.barriers:
        raise UnsupportedError(
            "Gradients are not available with barriers.",
            remedy="Leave one of them out, or difference predictions at nearby targets.",
        )
    if kernel.reshapes:
        raise UnsupportedError(
            "Gradients are not available where range or direction vary over the map.",
            remedy="Let only sills vary, or difference predictions at nearby targets.",
        )
    for term in kernel.terms:
        for family, transform in () if kernel.is_nugget(term) else term.factors:
            if family.smoothness <= 2 and _rotate(directions, transform).any():
                raise InvalidModelError(
                    f"The {family.type} model is too rough for gradients: near the origin it falls like "
                    f"|h|^{family.smoothness:g}, so its field is not differentiable, and a derivative "
                    "would have infinite variance.",
                    remedy="Use a model that is twice differentiable at the origin, such as wendland with "
                    "k >= 1, cubic, or matern with nu > 1.",
                )


def _dot(one: Floats | None, other: Floats | None) -> Floats:
    assert one is not None
    assert other is not None
    return np.einsum("ij,ij->i", one, other)


def _rotate(vectors: Floats | None, matrix: Floats) -> Floats:
    assert vectors is not None
    return vectors @ matrix.T


def _structure_jet(structure: Structure, lags: Floats, a: Floats, b: Floats, second: bool) -> _Jet:
    family, (lags, a, b) = structure.family, (_rotate(each, structure.transform) for each in (lags, a, b))
    t, nothing = np.sqrt(_dot(lags, lags)), np.zeros(len(lags))
    if not (a.any() or b.any()) or family.type == "constant":
        return _Jet(family.profile(t), nothing, nothing, nothing)
    # At lag 0 these may be infinite, but only where a factor of 0 outweighs them.
    slope = np.nan_to_num(family.derivative(t), posinf=0, neginf=0)
    along_a, along_b, both = _dot(lags, a), _dot(lags, b), nothing
    if second:
        bend = np.nan_to_num(family.derivative(np.where(t > 0, t, 1), 2), posinf=0, neginf=0)
        both = slope * _dot(a, b) + bend * along_a * along_b
    return _Jet(family.profile(t), slope * along_a, slope * along_b, both)


def _jet(term: Term, lags: Floats, a: Floats, b: Floats, *, second: bool) -> _Jet:
    jet = _structure_jet(term.factors[0], lags, a, b, second)
    for structure in term.factors[1:]:
        jet = jet.times(_structure_jet(structure, lags, a, b, second))
    return jet


def _scalar(term: Term, lags: Floats, one: Sites, other: Sites) -> Floats:
    a, b = (np.zeros_like(lags) if sites.direction is None else sites.direction for sites in (one, other))
    jet = _jet(term, lags, a, b, second=bool(a.any() and b.any()))
    if variations_of([term]):
        (x, along_a), (y, along_b) = amplitude_and_slope(term, one, a), amplitude_and_slope(term, other, b)
        jet = jet.times(_Jet(x * y, along_a * y, -x * along_b, -along_a * along_b))
    here, there = one.is_value, other.is_value
    return term.sill * (jet.value * (here & there) + jet.a * there - jet.b * here - jet.both)


def amplitude_and_slope(term: Term, sites: Sites, directions: Floats) -> tuple[Floats, Floats]:
    """Return a varying term's amplitude, and its derivative by a central difference."""
    spans = max(float(np.ptp(each.nodal.places, axis=0).max()) for each in variations_of([term]))
    here, slopes = amplitudes([term], sites)[:, 0], np.zeros(len(sites))
    if len(rows := np.flatnonzero(~sites.is_value)) and spans:
        steps = _STEP * spans / np.linalg.norm(directions[rows], axis=1, keepdims=True)
        ends = (Sites(sites.points[rows] + sign * steps * directions[rows]) for sign in (1, -1))
        slopes[rows] = (np.subtract(*(amplitudes([term], each) for each in ends)) / (2 * steps))[:, 0]
    return here, slopes


def _vector(term: Term, coupling: Coupling, lags: Floats, one: Sites, other: Sites) -> Floats:
    assert other.mix is not None
    jet, aligned = _jet(term, lags, lags, other.mix, second=False), _dot(one.mix, other.mix)
    outer = _dot(one.mix, lags) * jet.b
    further = outer if coupling.kind == "curl_free" else (aligned * jet.a - outer) / (one.dim - 1)
    return term.sill * (aligned * jet.value + further)


def _shared_nugget(coupling: Coupling, one: Sites, other: Sites) -> Floats:
    """The k-th rows of all variables at a place are one sample, with a nugget of its own."""
    if one.replicates is None or other.replicates is None:
        return _dot(_rotate(one.mix, coupling.sills), other.mix)
    a, b = one.replicates[:, :, None], other.replicates[:, None]
    common = np.maximum(np.minimum(a[..., 1], b[..., 1]) - np.maximum(a[..., 0], b[..., 0]), 0)
    share = common / np.maximum(np.diff(a) * np.diff(b), 1)[..., 0]  # a site of no sample has none
    return np.einsum("ni,ij,nij,nj->n", one.mix, coupling.sills, share, other.mix)  # type: ignore[arg-type]
