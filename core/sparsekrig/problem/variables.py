"""Each variable's data as the engine sees them, and the sites of all variables together.

The engine's scale is (g(y) - offset) / scale, with g the transform. There the field is stationary, and
its trend's terms and measurement errors are divided by the scale too.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sparsekrig.covariance.derivatives import require_differentiable
from sparsekrig.errors import InputError, UnsupportedError, enumerate_words
from sparsekrig.geometry.sites import Sites
from sparsekrig.models import Model
from sparsekrig.models.multivariate import Multivariate, VectorField
from sparsekrig.problem.bound_model import BoundModel
from sparsekrig.problem.duplicates import merge_duplicates
from sparsekrig.problem.inputs import Data, Variables
from sparsekrig.problem.nugget import NuggetEffect
from sparsekrig.problem.observations import Observations, transform_observations, usable_observations
from sparsekrig.problem.options import ProblemOptions
from sparsekrig.problem.transforms import Transformation
from sparsekrig.problem.trend import TrendBasis
from sparsekrig.schema import Floats, Indices, Notice


@contextmanager
def naming(variable: str | None) -> Iterator[None]:
    """Say which variable an error inside the block is about."""
    try:
        yield
    except InputError as error:
        if variable is None:
            raise
        raise type(error)(f"Variable {variable!r}: {error.detail}", remedy=error.remedy) from None


@dataclass(frozen=True, eq=False)
class Variable:
    name: str | None  # None for the one variable of a scalar model
    data: Data
    observations: Observations  # transformed, with duplicates merged
    transformation: Transformation
    basis: TrendBasis
    usable: Indices  # the rows of the observations before merging

    @classmethod
    def of(
        cls, name: str | None, index: int, data: Data, covariance: BoundModel, options: ProblemOptions
    ) -> Self:
        usable = usable_observations(data, covariance.space, extended=True)
        if usable.sites.direction is not None:
            require_derivatives(data, options, covariance, usable.sites.direction)
        usable, transformation = transform_observations(usable, options.transform)
        kernel, nugget = covariance.kernel.marginal(index)
        merged = merge_duplicates(usable, kernel, nugget + covariance.nugget, options.duplicates)
        basis = TrendBasis(options.trend, merged, covariance.space, name, identified=options.prior is None)
        return cls(name, data, merged, transformation, basis, usable.rows)

    @property
    def values(self) -> Floats:
        observations = self.observations
        return (observations.values - self.basis.offset * observations.sites.is_value) / observations.scale

    def own(self, notices: list[Notice]) -> list[Notice]:
        """Return the notices, each naming this variable if there may be others."""
        prefix = "" if self.name is None else f"Variable {self.name!r}: "
        return [Notice(code=notice.code, message=prefix + notice.message) for notice in notices]


def require_derivatives(
    data: Data, options: ProblemOptions, covariance: BoundModel, directions: Floats
) -> None:
    """Refuse derivatives along these directions unless model and trend determine them."""
    require_differentiable(covariance.kernel, directions)
    unknown = {
        "covariates": data.covariates,
        "a scale": data.scale is not None,
        "a transform": options.transform,
    }
    if found := [name for name, given in unknown.items() if given]:
        raise UnsupportedError(
            f"Gradients cannot be combined with {enumerate_words(found)}, whose derivative is not known.",
            remedy="Leave that out, or difference predictions at nearby targets.",
        )


def variables_of(
    model: Model, data: Data | Variables, covariance: BoundModel, options: ProblemOptions
) -> list[Variable]:
    """Return the data's variables in the model's order."""
    names = list(model.variables) if isinstance(model, Multivariate) else []
    given = data.variables if isinstance(data, Variables) else {}
    if set(names) != set(given):
        ours, theirs = (
            enumerate_words(map(repr, each)) or "a single unnamed variable" for each in (names, given)
        )
        raise InputError(
            f"The model is for {ours}, but the data hold {theirs}.",
            remedy="Several variables need a coregionalisation or a vector_field with the same names as the "
            'data: {"variables": {"cd": ..., "ni": ...}}, or in Python a dictionary of values.',
        )
    if isinstance(model, VectorField) and (
        covariance.space.geographic
        or options.transform
        or options.trend in ("linear", "quadratic")
        or any(each.covariates or each.scale is not None for each in given.values())
    ):
        raise UnsupportedError(
            "A vector field keeps its curl or divergence at 0 only on a plane, with a constant mean, and "
            "without transform or scale.",
            remedy="Use a projected crs and a constant trend, or a coregionalisation.",
        )
    if not names:
        return [Variable.of(None, 0, data.first, covariance, options)]
    variables = []
    for index, name in enumerate(names):
        with naming(name):
            variables.append(Variable.of(name, index, given[name], covariance, options))
    return variables


class Stack:
    """The observations of all variables in turn."""

    def __init__(self, variables: list[Variable]) -> None:
        self.variables, parts = variables, [variable.observations for variable in variables]
        self.several = variables[0].name is not None
        self.owners = np.repeat(np.arange(len(parts), dtype=np.int8), [len(part) for part in parts])
        self.error_variance = np.concatenate([part.error_variance / part.scale**2 for part in parts])
        self.sites = Sites.join([part.sites for part in parts])
        if self.several:
            ranks = _ranks(np.column_stack([self.sites.points, self.owners, self.sites.is_value]))
            ranges = (
                np.repeat(ranks[:, None, None] + np.arange(2), len(parts), axis=1) if ranks.any() else None
            )
            self.sites = replace(self.sites, mix=np.eye(len(parts))[self.owners], replicates=ranges)

    def columns(self) -> Floats:
        """Return [y, F] on the engine's scale. Each variable has its own block of F."""
        terms = [
            self.widen(index, variable.basis.at_data / variable.observations.scale[:, None])
            for index, variable in enumerate(self.variables)
        ]
        return np.column_stack([np.concatenate([each.values for each in self.variables]), np.vstack(terms)])

    def widen(self, index: int, terms: Floats) -> Floats:
        """Return one variable's trend terms among zeros for those of the others."""
        widths = [len(variable.basis.terms) for variable in self.variables]
        return (
            np.pad(terms, ((0, 0), (sum(widths[:index]), sum(widths[index + 1 :]))))
            if self.several
            else terms
        )

    def to_raw(self) -> tuple[Floats, Floats]:
        """Return A and b such that the coefficients for the user's coordinates are A β + b."""
        maps = [variable.basis.to_raw() for variable in self.variables]
        rows = [self.widen(index, matrix) for index, (matrix, _) in enumerate(maps)]
        return np.vstack(rows), np.concatenate([shift for _, shift in maps])

    @property
    def coordinates(self) -> Floats:
        return np.vstack([variable.observations.coordinates for variable in self.variables])

    @property
    def terms(self) -> list[str]:
        return [
            f"{v.name}:{term}" if self.several else term for v in self.variables for term in v.basis.terms
        ]

    def rows(self, sites: Indices) -> tuple[Indices, str | None]:
        """Return the user's rows of these sites, and the variables that they belong to."""
        rows = np.concatenate([variable.observations.rows for variable in self.variables])[sites]
        names = [str(self.variables[index].name) for index in np.unique(self.owners[sites])]
        return np.unique(rows), ", ".join(names) if self.several and names else None

    @cached_property
    def _values(self) -> tuple[Indices, NuggetEffect]:
        rows = np.flatnonzero(self.sites.is_value)
        return rows, NuggetEffect(1.0, Sites(self.sites.points[rows]), np.zeros(len(rows)))

    def aligned(self, targets: Sites) -> Sites:
        """Put targets that are on data, up to rounding, exactly there. Each stands for its rows' average."""
        if not self.several or targets.support is not None:
            return targets
        values, finder = self._values
        pairs, points, replicates = finder.at(targets), targets.points.copy(), None
        points[pairs.targets] = self.sites.points[values[pairs.rows]]
        if self.sites.replicates is not None:
            replicates = np.zeros((len(targets), len(self.variables), 2), np.int64)
            cells = pairs.targets * len(self.variables) + self.owners[values[pairs.rows]]
            counts = np.bincount(cells, minlength=replicates.size // 2).reshape(len(targets), -1)
            replicates[..., 1] = np.maximum(counts, 1)
        return replace(targets, points=points, replicates=replicates)


def _ranks(keys: Floats) -> Indices:
    """Return, for each row, how many equal rows come before it."""
    order, ranks = np.lexsort(keys.T), np.empty(len(keys), np.int64)
    starts = np.append(True, (np.diff(keys[order], axis=0) != 0).any(axis=1))
    position = np.arange(len(keys))
    ranks[order] = position - np.maximum.accumulate(position * starts)
    return ranks
