"""Splitting a model into parts that must each be valid, and telling which of them are radial."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sparsekrig.models import Structure, Term
from sparsekrig.models.constructions.transect import Transect
from sparsekrig.models.validity.rules import essential, joint_rank
from sparsekrig.schema import Floats


def transforms(terms: Iterable[Term]) -> list[Floats]:
    return [part.transform for term in terms for part in term.factors]


def has_nugget(term: Term) -> bool:
    return any(part.family.reach == 0 for part in term.factors)


def separate(factors: Sequence[Structure]) -> list[tuple[Structure, ...]]:
    """Return the factors of a product in groups that act on independent directions."""
    groups: list[tuple[Structure, ...]] = []
    for part in factors:
        linked = [group for group in groups if not _independent([group, (part,)])]
        groups = [group for group in groups if not any(group is other for other in linked)]
        groups.append((*(member for group in linked for member in group), part))
    return groups if _independent(groups) else [tuple(factors)]


def _independent(groups: Sequence[Sequence[Structure]]) -> bool:
    maps = [[part.transform for part in group] for group in groups]
    return not maps or sum(map(joint_rank, maps)) == joint_rank([one for group in maps for one in group])


class Component(NamedTuple):
    """Some terms of a model, in coordinates y of the directions they act on. A lag is y @ embedding."""

    terms: tuple[Term, ...]
    embedding: Floats  # (rank, dim)

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Component":
        """Choose coordinates in which the most doubtful structure is isotropic, and keeps its range."""
        parts = [part for term in terms for part in term.factors]
        lead = max(parts, key=lambda part: (len(part.transform), not part.family.admits(len(part.transform))))
        frame = lead.transform * lead.family.range
        if len(frame) < (rank := joint_rank(transforms(terms))):
            rows = np.vstack([np.linalg.qr(transform.T)[0].T for transform in transforms(terms)])
            frame = np.linalg.svd(rows, full_matrices=False)[2][:rank]
        inverse = np.linalg.inv(frame) if len(frame) == frame.shape[1] else np.linalg.pinv(frame)
        embedding = inverse.T.astype(np.float64)
        return cls(restricted(terms, embedding), embedding)

    @property
    def rank(self) -> int:
        return len(self.embedding)

    @property
    def structures(self) -> list[Structure]:
        return [part for term in self.terms for part in term.factors]

    @property
    def radial(self) -> bool:
        return is_radial(self.terms)

    @property
    def line(self) -> Transect:
        """The correlation along a line; if not radial, one on which no two edges meet by chance."""
        direction = np.eye(self.rank)[0] if self.radial else np.cos(1 + 2.4 * np.arange(self.rank))
        return Transect.along(self.terms, direction / np.linalg.norm(direction))


def restricted(terms: Iterable[Term], embedding: Floats) -> tuple[Term, ...]:
    """Return the terms as functions of y, for the lags y @ embedding."""
    return tuple(
        Term(sill, tuple(Structure(family, transform @ embedding.T) for family, transform in factors))
        for sill, factors in terms
    )


def is_radial(terms: Iterable[Term]) -> bool:
    for transform in transforms(terms):
        unit = transform / (np.abs(transform).max() or 1)
        metric = unit.T @ unit
        if np.abs(metric - metric[0, 0] * np.eye(len(metric))).max() > 1e-11:
            return False
    return True


def components(terms: Iterable[Term]) -> list[Component]:
    """Return parts of a model, each of which is valid if the model is.

    Terms that act on different sets of directions have spectra on different subspaces, so none can make
    up for another; and a separable product is valid only if each factor is.
    """
    groups: list[list[Term]] = []
    for term in (Term(given.sill, factors) for given in terms if (factors := essential(given))):
        own = transforms([term])
        for group in groups:
            rank = joint_rank(transforms(group))
            if has_nugget(term) == has_nugget(group[0]) and rank == joint_rank(own) == joint_rank(
                transforms([*group, term])
            ):
                group.append(term)
                break
        else:
            groups.append([term])
    split = [
        part
        for group in groups
        for part in (
            [group] if len(group) > 1 else [[Term(1.0, some)] for some in separate(group[0].factors)]
        )
    ]
    return [Component.of(group) for group in split if not any(map(has_nugget, group))]
