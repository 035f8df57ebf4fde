"""The real numbers of a model, each with the scale and the interval on which a fit searches by default."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np

from sparsekrig.models import Anisotropy, Constant, Family, Model, Nugget
from sparsekrig.models.families.unbounded import Unbounded
from sparsekrig.models.multivariate import Coregionalisation, CoregionalTerm
from sparsekrig.schema import Floats, Schema

Bounds = Mapping[str, tuple[float | None, float | None]]
# In a matrix of sills, an entry on the diagonal is a "nugget" or "direct", and any other is "cross".
Kind = Literal["nugget", "sill", "direct", "cross", "range", "angle", "ratio", "shape"]

_LONGEST_RANGE = 20.0  # in diameters of the data: beyond it only sill / range matters
_SHAPES = (0.05, 20.0)  # where the search for a positive shape parameter ends, unless it is told otherwise


@dataclass(frozen=True)
class Parameter:
    """One number. The search sees log(value), or value / unit if there is a unit."""

    pointer: str
    kind: Kind
    value: float
    low: float
    high: float
    unit: float | None = None
    limits: tuple[float, float] = (0.0, math.inf)  # what the user's bounds cannot widen
    span: float = 1.0  # the data's own variance for a sill; for a range, their diameter in its structure

    def encode(self, value: float) -> float:
        return value / self.unit if self.unit else math.log(value)

    def decode(self, x: float) -> float:
        ends = {self.encode(self.low): self.low, self.encode(self.high): self.high}
        return ends.get(x, float(x * self.unit if self.unit else math.exp(x)))


def parameters_of(model: Model, extent: Floats, variances: Floats) -> Iterator[Parameter]:
    """`extent`, shape (dim,), and the `variances` of the variables are the data's."""
    if not isinstance(model, Coregionalisation):
        for path, family in families_of(model):
            yield from _parameters(path, family, extent, float(variances.mean()))
        return
    for index, term in enumerate(model.terms):
        term.model.require_sill("A fit to several variables")
        term.model.require_variance()
        for path, family in families_of(term.model, f"/terms/{index}/model"):
            yield from _parameters(path, family, extent, term.model.variance or 1.0)
        yield from _entries(f"/terms/{index}/sills", term, variances)


def families_of(node: object, path: str = "") -> Iterator[tuple[str, Family]]:
    """Yield each family within a model, and its JSON pointer."""
    if isinstance(node, Family):
        yield path, node
    elif isinstance(node, Schema | tuple):
        for key, part in enumerate(node) if isinstance(node, tuple) else node:
            yield from families_of(part, f"{path}/{key}")


def real_shapes(family: Family) -> list[str]:
    return [name for name in family.shape_parameters() if isinstance(getattr(family, name), float)]


def _parameters(path: str, family: Family, extent: Floats, variance: float) -> Iterator[Parameter]:
    """Yield a family's real numbers, each with the interval that is searched by default."""
    if isinstance(family, Nugget):
        yield Parameter(f"{path}/sill", "nugget", family.sill, 0.0, 1e4 * variance, variance, span=variance)
        return
    if not family.unbounded:
        yield Parameter(f"{path}/sill", "sill", family.sill, 1e-9 * variance, 1e9 * variance, span=variance)
    if isinstance(family, Constant):
        return
    by_matrix = family.anisotropy is not None and family.anisotropy.matrix is not None
    plain = family if by_matrix else family.model_copy(update={"anisotropy": None})
    lengths = np.abs(plain.transform(len(extent))) @ extent * family.range
    diameter = math.hypot(*lengths) or family.range
    searched = 1e-7 * diameter, _LONGEST_RANGE * diameter
    if isinstance(family, Unbounded):  # the scales at which γ reaches the variance, at any exponent
        usual, low, high = (
            variance / x
            for x in ((diameter / 3) ** family.power, max(diameter, 1) ** 2, min(diameter, 1) ** 2)
        )
        yield Parameter(f"{path}/scale", "sill", family.scale, 1e-9 * low, 1e9 * high, span=usual)
    else:
        yield Parameter(f"{path}/range", "range", family.range, *searched, span=diameter)
    for name in real_shapes(family):
        value, limits = getattr(family, name), family.valid_interval(name, 1)
        field = type(family).model_fields[name]
        if any(getattr(bound, "gt", -1) >= 0 for bound in field.metadata):
            yield Parameter(f"{path}/{name}", "shape", value, *_SHAPES, limits=(0.0, limits[1]))
        else:
            least = max((getattr(bound, "ge", -math.inf) for bound in field.metadata), default=-math.inf)
            unit = max(abs(value), 1.0)
            yield Parameter(f"{path}/{name}", "shape", value, -20 * unit, 20 * unit, unit, (least, math.inf))
    if family.anisotropy is not None:
        turns = family.varying is not None and family.varying.turns
        own = _anisotropy(f"{path}/anisotropy", family.anisotropy)
        yield from (parameter for parameter in own if not (turns and parameter.kind == "angle"))


def _entries(path: str, term: CoregionalTerm, variances: Floats) -> Iterator[Parameter]:
    """Yield the upper triangle of a matrix of sills. The covariance is linear in it, and so is the search."""
    deviations = np.sqrt(variances / (term.model.variance or 1.0)).tolist()
    for row, column in combinations_with_replacement(range(len(deviations)), 2):
        pointer, value = f"{path}/{row}/{column}", term.sills[row][column]
        unit = deviations[row] * deviations[column]
        if row == column:
            kind: Kind = "nugget" if isinstance(term.model, Nugget) else "direct"
            yield Parameter(pointer, kind, value, 0.0, 1e9 * unit, unit, span=unit)
        else:
            yield Parameter(
                pointer, "cross", value, -1e9 * unit, 1e9 * unit, unit, (-math.inf, math.inf), unit
            )


def _anisotropy(path: str, anisotropy: Anisotropy) -> Iterator[Parameter]:
    line = (-math.inf, math.inf)
    if anisotropy.matrix is None:
        for name in ("azimuth", "dip", "rake")[: 1 if anisotropy.dim == 2 else 3]:
            yield Parameter(
                f"{path}/{name}", "angle", getattr(anisotropy, name), *line, math.degrees(1), line
            )
        for index, ratio in enumerate(anisotropy.ratios or ()):
            yield Parameter(
                f"{path}/ratios/{index}", "ratio", ratio, min(ratio, 1) / 1e3, max(ratio, 1) * 1e3
            )
        return
    # Zeros state the structure, such as no mixing of space and time; the first entry repeats the range.
    matrix = np.array(anisotropy.matrix)
    for row, column in np.argwhere(np.triu(matrix))[1:].tolist():
        pointer, value = f"{path}/matrix/{row}/{column}", float(matrix[row, column])
        if row == column:
            yield Parameter(pointer, "ratio", value, value / 1e8, value * 1e8)
        else:
            unit = math.sqrt(matrix[row, row] * matrix[column, column])
            yield Parameter(pointer, "angle", value, *line, unit, line)
