"""Great-circle distance: each structure as a function of the chord, which is what compiled code measures."""

import math

from sparsekrig.errors import InvalidModelError, UnsupportedError
from sparsekrig.geometry.space import arcs
from sparsekrig.models.families.unbounded import any_unbounded
from sparsekrig.models.family import Family
from sparsekrig.models.limits import SLACK
from sparsekrig.models.model import Structure, Term
from sparsekrig.schema import Floats


class OfArc(Family):
    """shape(arc) as a function of the chord. It is valid on the sphere, not in the space around it."""

    type: str = "great_circle"
    shape: Family
    radius: float  # in ranges

    def _chord(self, arc: float) -> float:
        return 2 * self.radius * math.sin(arc / self.radius / 2)

    def _profile(self, t: Floats) -> Floats:
        return self.shape.profile(arcs(t, self.radius))

    def _density(self, k: Floats, dim: int) -> Floats:
        raise UnsupportedError(
            "A model of great-circle distance has no spectrum in space.", remedy='Use the metric "chordal".'
        )

    @property
    def reach(self) -> float:
        return self._chord(self.shape.reach) if self.shape.reach <= math.pi * self.radius else math.inf

    @property
    def breaks(self) -> tuple[float, ...]:
        inside = [self._chord(arc) for arc in self.shape.breaks if arc < math.pi * self.radius]
        return (*inside, 2 * self.radius)

    @property
    def smoothness(self) -> float:
        return self.shape.smoothness

    @property
    def accuracy(self) -> float:
        return self.shape.accuracy

    @property
    def max_dim(self) -> float:
        return 0


def _spatial(term: Term) -> list[Structure]:
    return [
        f for f in term.factors if f.transform[:, :3].any() and f.family.reach and f.family.type != "constant"
    ]


def _completely_monotone(family: Family) -> bool:
    """For a variogram without a sill, whether its derivative is."""
    named = ("exponential", "matern", "powered_exponential", "cauchy", "power", "linear")
    return family.type in named and family.smoothness <= 1


def valid_on_sphere(term: Term, radius: float) -> bool:
    """Whether a term that is valid for chords is also valid for arcs (Gneiting 2013)."""
    factors = _spatial(term)
    if any(factor.transform[:, 3:].any() for factor in factors):
        return False
    support = min((f.family.reach * f.family.range for f in factors), default=0.0)
    if support <= math.pi * radius * (1 + SLACK):
        return all(factor.family.admits(3) for factor in factors)
    return all(_completely_monotone(factor.family) for factor in factors)


def require_valid_on_sphere(terms: tuple[Term, ...], radius: float) -> None:
    for term in terms:
        if any(f.family.varying and f.family.varying.reshapes for f in _spatial(term)):
            raise InvalidModelError(
                "A range that varies is not known to be positive definite with great-circle distance.",
                remedy='Use the metric "chordal".',
            )
        if not valid_on_sphere(term, radius):
            raise InvalidModelError(
                f"The {' x '.join(f.family.type for f in _spatial(term))} structure is not known to be "
                "positive definite with great-circle distance. It must act on lon, lat alone, and either "
                "be valid in 3-D with a support of at most half the circumference, "
                f"{math.pi * radius:,.0f} km, or be completely monotone, as the exponential is.",
                remedy=(
                    "Use an exponent up to 1" if any_unbounded([term]) else "Multiply it by a compact taper"
                )
                + ', or use the metric "chordal".',
            )


def along_arcs(term: Term, radius: float) -> Term:
    """Return the term with its structures on lon, lat measuring arcs."""
    spatial = {id(factor) for factor in _spatial(term)}

    def bend(factor: Structure) -> Structure:
        shape, varying = factor.family.standard(), factor.family.varying
        family = OfArc(shape=shape, radius=radius * float(factor.transform.max()), varying=varying)
        return factor._replace(family=family)

    return term._replace(factors=tuple(bend(f) if id(f) in spatial else f for f in term.factors))
