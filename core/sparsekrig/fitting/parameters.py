"""The numbers of a model that a fit may change, as a box in which an optimiser can search.

Every real number of the model is free unless `fixed` names it, or something that holds it, by JSON
pointer. Whole numbers, such as Wendland's k, stay; so does a sill that only repeats another, as in a product.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from sparsekrig.errors import InputError, enumerate_words
from sparsekrig.fitting.json_pointers import entry_at, put_entry
from sparsekrig.models import Anisotropy, Constant, Family, Model, Nugget, parse_model
from sparsekrig.schema import Floats, Notice

Bounds = Mapping[str, tuple[float | None, float | None]]
Kind = Literal["nugget", "sill", "range", "angle", "ratio", "shape"]

_LONGEST_RANGE = 20.0  # in diameters of the data: beyond it only sill / range matters
_SHAPES = (0.05, 20.0)  # where the search for a positive shape parameter ends, unless it is told otherwise
_TRACE = 1e-100  # of the variance: a nugget of 0 that keeps its place among the terms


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
    span: float = 1.0  # for a range, the diameter of the data as its structure measures it

    def encode(self, value: float) -> float:
        return value / self.unit if self.unit else math.log(value)

    def decode(self, x: float) -> float:
        ends = {self.encode(self.low): self.low, self.encode(self.high): self.high}
        return ends.get(x, float(x * self.unit if self.unit else math.exp(x)))


class ParameterSpace:
    """Maps a vector x with `lower <= x <= upper` to a model. A step of 1 in x is a large change."""

    def __init__(
        self,
        model: Model,
        extent: Floats,
        variance: float,
        fixed: Iterable[str] = (),
        bounds: Bounds | None = None,
        *,
        on_sphere: bool = False,
    ) -> None:
        """`extent`, shape (dim,), and `variance` are the data's; they set the default bounds.

        With `on_sphere` the first two coordinates are lon and lat, whose chords need validity in 3-D.
        """
        self.dim, self.variance, self._on_sphere = len(extent), variance, on_sphere
        self._document = model.model_dump(mode="json")
        self._fixed, self._bounds = list(fixed), dict(bounds or {})
        self._families = dict(_families(model, ""))
        every = [
            p for path, part in self._families.items() for p in _parameters(path, part, extent, variance)
        ]
        self._check_pointers(every)
        repeated = self._repeated_sills(every)
        bounded = [self._bounded(p) for p in every if not self._is_fixed(p) and p.pointer not in repeated]
        for parameter in bounded:
            put_entry(self._document, parameter.pointer, parameter.value)
        self.parameters = [p for p in bounded if p.low < p.high]
        self.pointers = [p.pointer for p in self.parameters]
        self.start = self.encode(p.value for p in self.parameters)
        self.lower = self.encode(p.low for p in self.parameters)
        self.upper = self.encode(p.high for p in self.parameters)
        self._proven = self.model(self.start).rule(self.dim).verdict == "valid"

    def __len__(self) -> int:
        return len(self.parameters)

    def encode(self, values: Iterable[float]) -> Floats:
        return np.array([p.encode(value) for p, value in zip(self.parameters, values, strict=True)])

    def of_kind(self, *kinds: Kind) -> np.ndarray:
        return np.array([p.kind in kinds for p in self.parameters], dtype=bool)

    def slopes(self, x: Floats) -> Floats:
        """Return d value / dx, which turns standard errors of x into those of the parameters."""
        return np.array([p.unit or p.decode(entry) for p, entry in zip(self.parameters, x, strict=True)])

    def model(self, x: Floats, *, keep_terms: bool = False) -> Model:
        """Return the model at x. With `keep_terms` a nugget of 0 becomes a trace, so that its term stays."""
        document = copy.deepcopy(self._document)
        for parameter, entry in zip(self.parameters, x, strict=True):
            least = _TRACE * self.variance if keep_terms and parameter.kind == "nugget" else -math.inf
            put_entry(document, parameter.pointer, max(parameter.decode(entry), least))
        for parameter in self._coupled():
            low, high = self._interval(document, parameter)
            value = min(max(entry_at(document, parameter.pointer), low), high)
            put_entry(document, parameter.pointer, min(max(value, parameter.low), parameter.high))
        return parse_model(document)

    def admits(self, x: Floats) -> bool:
        """Whether x is a model, and as surely valid as the start. For most families the box ensures it."""
        try:
            verdict = self.model(x).rule(self.dim).verdict
        except InputError:
            return False
        return verdict == "valid" or (verdict == "unknown" and not self._proven)

    def tidy(self, x: Floats) -> Floats:
        """Return the same model with its angles within one turn, and in 2-D along the longer axis."""
        x, place = x.copy(), {pointer: index for index, pointer in enumerate(self.pointers)}
        for path, family in self._families.items():
            names = ("anisotropy/azimuth", "anisotropy/ratios/0", "range")
            azimuth, ratio, length = (place.get(f"{path}/{name}") for name in names)
            if azimuth is None or family.anisotropy is None or self.pointers[azimuth] in self._bounds:
                continue
            if family.anisotropy.dim == 2 and ratio is not None and length is not None and x[ratio] > 0:
                turned = x.copy()
                turned[[azimuth, ratio, length]] += math.pi / 2, -2 * x[ratio], x[ratio]
                x = turned if ((self.lower <= turned) & (turned <= self.upper)).all() else x
            for name, turn in (("dip", 2 * math.pi), ("rake", math.pi)):
                angle = place.get(f"{path}/anisotropy/{name}")
                if angle is not None and self.pointers[angle] not in self._bounds:
                    x[angle] -= turn * round(x[angle] / turn)
            x[azimuth] %= math.pi if family.anisotropy.dim == 2 else 2 * math.pi
        return x

    def on_bounds(self, x: Floats) -> list[str]:
        """Return the pointers of the parameters that are at an end of their interval."""
        ended = (x <= self.lower + 1e-9) | (x >= self.upper - 1e-9)
        document = self.model(x).model_dump(mode="json")
        for parameter in self._coupled():
            ends, value = self._interval(document, parameter), entry_at(document, parameter.pointer)
            ended[self.pointers.index(parameter.pointer)] |= any(math.isclose(value, end) for end in ends)
        return [pointer for pointer, end in zip(self.pointers, ended, strict=True) if end]

    def bound_notices(self, x: Floats) -> list[Notice]:
        """Return a warning that names the parameters on a bound, if there are any."""
        document = self.model(x).model_dump(mode="json")
        ended = [f"{pointer} = {entry_at(document, pointer):.4g}" for pointer in self.on_bounds(x)]
        message = (
            f"The fit ended on a bound for {enumerate_words(ended)}. The data would take such a parameter "
            "further or do not determine it, so it has no standard error."
        )
        return [Notice(code="fit-on-bound", message=message)] if ended else []

    def _coupled(self) -> list[Parameter]:
        """Return the shape parameters whose valid interval moves with another free one, `nu` first."""
        shapes = [p for p in self.parameters if p.kind == "shape"]
        owners = [p.pointer.rpartition("/")[0] for p in shapes]
        shared = [p for p, owner in zip(shapes, owners, strict=True) if owners.count(owner) > 1]
        return sorted(shared, key=lambda p: not p.pointer.endswith("/nu"))

    def _interval(self, document: Any, parameter: Parameter) -> tuple[float, float]:
        path, _, name = parameter.pointer.rpartition("/")
        family = parse_model(entry_at(document, path))
        assert isinstance(family, Family)
        axes = family.axes or range(self.dim)
        return family.valid_interval(name, len(axes) + (self._on_sphere and 0 in axes))

    def _is_fixed(self, parameter: Parameter) -> bool:
        return any(f"{parameter.pointer}/".startswith(f"{pointer}/") for pointer in self._fixed)

    def _check_pointers(self, every: list[Parameter]) -> None:
        names = [p.pointer for p in every]
        remedy = f"Its parameters are {enumerate_words(names, most=30)}."
        for pointer in self._fixed:
            if pointer not in names and entry_at(self._document, pointer) is None:
                raise InputError(f"`fixed` names {pointer[:80]!r}, which the model lacks.", remedy=remedy)
        for pointer in self._bounds:
            if pointer not in names:
                raise InputError(f"`bounds` names {pointer[:80]!r}, which cannot be fitted.", remedy=remedy)
            if self._is_fixed(every[names.index(pointer)]):
                raise InputError(f"{pointer} is both fixed and bounded.", remedy="Name it in only one place.")

    def _repeated_sills(self, every: list[Parameter]) -> set[str]:
        """Return the sills that can do nothing to the multiplied-out terms that others do not."""
        sills = [p for p in every if p.kind in ("sill", "nugget")]
        sills.sort(key=lambda p: (not self._is_fixed(p), p.pointer not in self._bounds))

        def log_sills(doubled: Parameter | None) -> Floats:
            document = copy.deepcopy(self._document)
            for parameter in sills:
                put_entry(document, parameter.pointer, 2.0 if parameter is doubled else 1.0)
            return np.log([term.sill for term in parse_model(document).expand(self.dim)])

        base, effects, repeated = log_sills(None), list[Floats](), set()
        for parameter in sills:
            effect = log_sills(parameter) - base
            if np.linalg.matrix_rank(np.array([*effects, effect]), tol=1e-9) > len(effects):
                effects.append(effect)
            else:
                repeated.add(parameter.pointer)
        return repeated

    def _bounded(self, parameter: Parameter) -> Parameter:
        """Return the parameter with the user's bounds and those of validity, and its start within them."""
        least, most = parameter.limits
        if parameter.kind == "shape":
            path, _, name = parameter.pointer.rpartition("/")
            others = [f"{path}/{other}" for other in _real_shapes(self._families[path]) if other != name]
            if all(self._is_fixed(replace(parameter, pointer=other)) for other in others):
                least, most = self._interval(self._document, parameter)
        value = parameter.value
        given_low, given_high = self._bounds.get(parameter.pointer, (None, None))
        low = max(min(parameter.low, value or parameter.low) if given_low is None else given_low, least)
        high = min(max(parameter.high, value, 10 * low) if given_high is None else given_high, most)
        if given_low is None and low > high:
            low = max(high / 10, least)
        if not parameter.unit and low <= 0:
            low = min(parameter.low, high / 10)
        if not low <= high or (not parameter.unit and low <= 0):
            raise InputError(
                f"The bounds of {parameter.pointer} leave no valid value.",
                remedy=f"Give [lowest, highest] with values between {least:g} and {most:g}.",
            )
        if parameter.kind == "sill" and value == 0:
            value = self.variance / 10
        return replace(parameter, value=min(max(value, low), high), low=low, high=high)


def _families(model: Model, path: str) -> Iterator[tuple[str, Family]]:
    if isinstance(model, Family):
        yield path, model
        return
    for name, value in model:
        for index, part in enumerate(value if isinstance(value, tuple) else ()):
            if isinstance(part, Model):
                yield from _families(part, f"{path}/{name}/{index}")


def _real_shapes(family: Family) -> list[str]:
    return [name for name in family.shape_parameters() if isinstance(getattr(family, name), float)]


def _parameters(path: str, family: Family, extent: Floats, variance: float) -> Iterator[Parameter]:
    """Yield a family's real numbers, each with the interval that is searched by default."""
    if isinstance(family, Nugget):
        yield Parameter(f"{path}/sill", "nugget", family.sill, 0.0, 1e4 * variance, variance)
        return
    yield Parameter(f"{path}/sill", "sill", family.sill, 1e-9 * variance, 1e9 * variance)
    if isinstance(family, Constant):
        return
    by_matrix = family.anisotropy is not None and family.anisotropy.matrix is not None
    plain = family if by_matrix else family.model_copy(update={"anisotropy": None})
    lengths = np.abs(plain.transform(len(extent))) @ extent * family.range
    diameter = math.hypot(*lengths) or family.range
    searched = 1e-7 * diameter, _LONGEST_RANGE * diameter
    yield Parameter(f"{path}/range", "range", family.range, *searched, span=diameter)
    for name in _real_shapes(family):
        value, limits = getattr(family, name), family.valid_interval(name, 1)
        field = type(family).model_fields[name]
        if any(getattr(bound, "gt", -1) >= 0 for bound in field.metadata):
            yield Parameter(f"{path}/{name}", "shape", value, *_SHAPES, limits=(0.0, limits[1]))
        else:
            least = max((getattr(bound, "ge", -math.inf) for bound in field.metadata), default=-math.inf)
            unit = max(abs(value), 1.0)
            yield Parameter(f"{path}/{name}", "shape", value, -20 * unit, 20 * unit, unit, (least, math.inf))
    if family.anisotropy is not None:
        yield from _anisotropy(f"{path}/anisotropy", family.anisotropy)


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
