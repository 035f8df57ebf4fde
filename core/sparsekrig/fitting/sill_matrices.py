"""Matrices of sills in a likelihood fit: their entries are parameters, and they stay positive definite.

The covariance is linear in the entries and the valid ones form a convex cone. So each can be fixed or bounded
by itself, and the search meets no false optimum of the kind that a Cholesky factor has at a lower rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.fitting.json_pointers import entry_at, holds, put_entry
from sparsekrig.fitting.parameters import Parameter
from sparsekrig.models import Model
from sparsekrig.models.multivariate import Multivariate
from sparsekrig.schema import Floats, Notice

# Least eigenvalues of a matrix's correlations.
_FLOOR = 1e-8  # the search goes no lower: at 0, dependent variables would have an infinite likelihood
_MARGIN, _ROUNDING = 1e-6, 1e-14  # above the floor: at a start, and at any step
_AT_THE_EDGE = 0.01  # standard errors between a matrix and a singular one
_DEPENDENT = 1e-4  # the least eigenvalue of the variables' correlation matrix


@dataclass(frozen=True, eq=False)
class SillMatrix:
    """held + Σ x[p] slopes[p], in the data's standard deviations, over the variables that have a sill.

    The floor is taken off its diagonal.
    """

    pointer: str
    held: Floats  # (m, m)
    slopes: Floats  # (parameters, m, m)
    of_nugget: bool

    @classmethod
    def of(cls, pointer: str, document: Any, every: Sequence[Parameter], free: list[str]) -> Self:
        count = len(entry_at(document, pointer))
        held, slopes = np.zeros((count, count)), np.zeros((len(free), count, count))
        entries = [each for each in every if holds([pointer], each.pointer)]
        for parameter in entries:
            row, column = map(int, parameter.pointer.split("/")[-2:])
            if parameter.pointer in free:
                slopes[free.index(parameter.pointer), [row, column], [column, row]] = 1
            else:
                held[row, column] = held[column, row] = entry_at(document, parameter.pointer) / parameter.span
        present = np.flatnonzero((held + slopes.sum(axis=0)).diagonal())
        kept = 1 - _FLOOR * np.eye(len(present))
        held, slopes = kept * held[np.ix_(present, present)], kept * slopes[:, present][:, :, present]
        return cls(pointer, held, slopes, entries[0].kind == "nugget")

    def at(self, x: Floats) -> Floats:
        return self.held + np.tensordot(x, self.slopes, 1)

    def admits(self, x: Floats) -> bool:
        """Whether it is positive definite by more than rounding."""
        return _least_eigenvalue(self.at(x)) > _ROUNDING

    @property
    def on_diagonal(self) -> np.ndarray:
        """Which parameters are its direct sills."""
        return np.trace(self.slopes, axis1=1, axis2=2) > 0

    def by_entry(self, variances: Floats) -> Floats:
        """Return sqrt(variances[i] variances[j]) for the parameter of each entry, and 1 for any other."""
        places = self.slopes != 0
        return np.where(places, np.sqrt(np.outer(variances, variances)), 0).max(axis=(1, 2)) + ~places.any(
            axis=(1, 2)
        )

    def made_definite(self, x: Floats, lower: Floats, upper: Floats) -> Floats:
        """Return x, with larger direct sills and smaller cross sills as far as that takes."""
        direct, own = self.on_diagonal, self.slopes.any(axis=(1, 2))
        for _ in range(400):
            if _least_eigenvalue(self.at(x)) > _MARGIN:
                return x
            x = np.clip(np.where(direct, 1.1 * x + 1e-3, np.where(own, 0.9 * x, x)), lower, upper)
        raise InputError(
            f"The search for {self.pointer} needs a positive definite start, and finds none with the entries "
            "that are fixed or bounded.",
            remedy="Start from such a matrix within the bounds, free more of its entries, or fix all of it.",
        )

    def whitened_slopes(self, x: Floats) -> Floats:
        """Return the slopes in the basis in which the matrix at x is the identity."""
        inverse_root = np.linalg.inv(np.linalg.cholesky(self.at(x)))
        return inverse_root @ self.slopes @ inverse_root.T

    def is_singular(self, x: Floats, information: Floats) -> bool:
        """Whether the search has pressed it against the edge of the cone, which it never quite reaches."""
        values, vectors = np.linalg.eigh(self.at(x))
        weakest = values[0] * np.outer(vectors[:, 0], vectors[:, 0])
        to_edge = np.tensordot(self.slopes, weakest) / np.maximum(self.slopes.sum(axis=(1, 2)), 1)
        return bool(to_edge @ information @ to_edge < _AT_THE_EDGE**2)


def without_absent_variables(free: list[Parameter], document: Any) -> list[Parameter]:
    """Set to 0 the cross sills of a variable whose direct sill is held at 0, and return what stays free."""
    pointers, kept = {parameter.pointer for parameter in free}, []
    for parameter in free:
        path, *ends = parameter.pointer.rsplit("/", 2)
        direct = [f"{path}/{end}/{end}" for end in ends if parameter.kind == "cross"]
        absent = any(each not in pointers and entry_at(document, each) == 0 for each in direct)
        if absent and parameter.low <= 0 <= parameter.high:
            put_entry(document, parameter.pointer, 0.0)
        else:
            kept.append(parameter)
    return kept


def dependence_notices(model: Model) -> list[Notice]:
    """Warn if the fitted variables are all but linearly dependent."""
    if not isinstance(model, Multivariate):
        return []
    total = np.sum([part.variance * coupling.sills for part, coupling in model.coupled()], axis=0)
    message = (
        "In the fitted model one variable all but follows from the others, so cokriging may be "
        "ill-conditioned. Leave out a variable that repeats others, or give it an error_variance."
    )
    return [Notice(code="variables-dependent", message=message)] * (_least_eigenvalue(total) < _DEPENDENT)


def _least_eigenvalue(matrix: Floats) -> float:
    """Return that of the correlations, or 0 if a variance is not positive."""
    if not (matrix.diagonal() > 0).all():
        return 0.0
    deviations = np.sqrt(matrix.diagonal())
    return float(np.linalg.eigvalsh(matrix / deviations / deviations[:, None]).min(initial=1))
