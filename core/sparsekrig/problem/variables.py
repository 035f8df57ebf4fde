"""Each variable's data as the engine sees them.

The engine's scale is (g(y) - offset) / scale, with g the transform. There the field is stationary, and
its trend's terms and measurement errors are divided by the scale too.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sparsekrig.covariance.derivatives import require_differentiable
from sparsekrig.errors import InputError, UnsupportedError, enumerate_words
from sparsekrig.geometry.space import Space
from sparsekrig.models import Model
from sparsekrig.models.multivariate import Multivariate, VectorField
from sparsekrig.problem.barriers import LaidBarriers
from sparsekrig.problem.bound_model import BoundModel, vector_field_error
from sparsekrig.problem.censoring import require_trend_measured, taken_as_bounds
from sparsekrig.problem.duplicates import merge_duplicates
from sparsekrig.problem.inputs import Data, Variables
from sparsekrig.problem.observations import Observations, transform_observations, usable_observations
from sparsekrig.problem.options import KnownMean, ProblemOptions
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
    valued: Indices  # those of them that have a value, and not only gradients

    @classmethod
    def of(
        cls,
        name: str | None,
        index: int,
        data: Data,
        bound: BoundModel,
        options: ProblemOptions,
        transformation: Transformation | None = None,
    ) -> Self:
        usable = usable_observations(data, bound.space, extended=True)
        if usable.sites.direction is not None:
            require_derivatives(data, options, bound, usable.sites.direction)
        usable = replace(usable, notices=tuple(map(taken_as_bounds, usable.notices)))
        usable, transformation = transform_observations(usable, options.value_transform, transformation)
        kernel, nugget = bound.kernel.marginal(index)
        merged = merge_duplicates(usable, kernel, nugget + bound.nugget, options.duplicates)
        basis = TrendBasis(options.trend, merged, bound.space, name, identified=options.prior is None)
        if merged.sides.any() and options.prior is None:
            require_trend_measured(basis.at_data, merged.sides)
        return cls(name, data, merged, transformation, basis, usable.rows, usable.rows[usable.sites.is_value])

    @property
    def values(self) -> Floats:
        observations = self.observations
        return (observations.values - self.basis.offset * observations.sites.is_value) / observations.scale

    def own(self, notices: list[Notice]) -> list[Notice]:
        """Return the notices, each naming this variable if there may be others."""
        prefix = "" if self.name is None else f"Variable {self.name!r}: "
        return [Notice(code=notice.code, message=prefix + notice.message) for notice in notices]


def require_derivatives(data: Data, options: ProblemOptions, bound: BoundModel, directions: Floats) -> None:
    """Refuse derivatives along these directions unless model and trend determine them."""
    require_differentiable(bound.kernel, directions)
    unknown = {
        "covariates": data.covariates,
        "a scale": data.scale is not None,
        "a transform": options.value_transform,
    }
    if found := [name for name, given in unknown.items() if given]:
        raise UnsupportedError(
            f"Gradients cannot be combined with {enumerate_words(found)}, whose derivative is not known.",
            remedy="Leave that out, or difference predictions at nearby targets."
            + ' A fit chooses no transform if it is given "none".' * bool(options.value_transform),
        )


def bind_to(
    model: Model, data: Data | Variables, options: ProblemOptions, *, check: bool = True
) -> BoundModel:
    """Bind a model to these data. One without a sill holds only beside a constant that is left to them."""
    named: dict[Any, Data] = data.variables if isinstance(data, Variables) else {None: data}
    if isinstance(options.trend, KnownMean):
        model.require_sill("A known mean", 'Set the trend to "constant", or use a model with a sill.')
        if any(each.covariate_classes for each in named.values()):
            raise UnsupportedError(
                "With classes as a covariate each class has a mean of its own, so no one mean can be known.",
                remedy='Set the trend to "constant".',
            )
    if options.prior is not None:
        model.require_sill("A prior on the trend", "Leave the prior out, or use a model with a sill.")
    if any(each.scale is not None for each in named.values()):
        model.require_sill("The data's `scale`", "Leave that out, or use a model with a sill.")

    def spans() -> Floats:
        space, points = Space.of(options.crs, model.metric), []
        for name, each in named.items():
            with naming(name):
                points.append(usable_observations(each, space, extended=True).sites.points)
        return np.ptp(np.vstack(points), axis=0)

    bound = BoundModel.of(model, data.first.coordinates.shape[1], options.crs, check=check, spans=spans)
    return bound.behind(LaidBarriers.among(options.barriers, data, options.crs) if options.barriers else None)


def variables_of(
    model: Model, data: Data | Variables, bound: BoundModel, options: ProblemOptions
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
        bound.space.geographic
        or options.value_transform
        or options.trend in ("linear", "quadratic")
        or any(each.covariates or each.scale is not None for each in given.values())
    ):
        raise vector_field_error()
    if not names:
        return [Variable.of(None, 0, data.first, bound, options)]
    variables = []
    for index, name in enumerate(names):
        with naming(name):
            variables.append(Variable.of(name, index, given[name], bound, options))
    return variables
