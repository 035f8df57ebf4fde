"""Questions about a model, as requests: its values, validity, spectrum and properties, and conversion."""

import inspect
import time
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import ConfigDict, Discriminator, Field, Tag, model_validator

from sparsekrig.engines.costs import Plan
from sparsekrig.errors import TooLargeError
from sparsekrig.models import MODEL_TYPES, AnyModel, Family, Model, Spartan, Verdict
from sparsekrig.models.constructions.base import Construction
from sparsekrig.models.conversion import GstatModel, GstoolsModel, with_practical_range
from sparsekrig.models.limits import MAX_DIM
from sparsekrig.models.properties.spectrum import estimate_density
from sparsekrig.models.properties.summary import Properties, model_properties
from sparsekrig.requests.base import Request
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.model_forms import ModelOrText
from sparsekrig.schema import Floats, Matrix, Report, Result, Schema, Vector

_MOST_WORK = 1e9  # evaluations of an elementary formula
_SECONDS_PER_EVALUATION = 5e-8
_WORK_PER_FREQUENCY = 5000
_MEMORY = 100_000_000


def _form(value: Any) -> str:
    rows = (
        isinstance(value, list | tuple | np.ndarray)
        and len(value)
        and isinstance(value[0], list | tuple | np.ndarray)
    )
    return "<vectors>" if rows else "<numbers>"


NumbersOrVectors = Annotated[
    Annotated[Vector, Tag("<numbers>")] | Annotated[Matrix, Tag("<vectors>")], Discriminator(_form)
]
Dimension = Annotated[int, Field(ge=1, le=MAX_DIM, strict=True, description="The number of coordinates.")]


def _examples(*bodies: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": list(bodies)})


def _report(start: float) -> Report:
    return Report(seconds=time.perf_counter() - start)


def _cost(model: Model) -> float:
    return model.cost if isinstance(model, Family) else sum(map(_cost, model.parts))


def _constructed(model: Model) -> bool:
    return isinstance(model, Construction) or any(map(_constructed, model.parts))


class ModelRequest(Request):
    """A question about one model."""

    model: ModelOrText

    def work(self) -> float:
        """Return roughly how many values of the model the answer takes."""
        return 2e6

    def require_modest(self, noun: str) -> None:
        if self.work() * _cost(self.model) > _MOST_WORK:
            raise TooLargeError(
                f"There are too many {noun} for this model.", remedy="Ask for them in several requests."
            )

    def plan(self, sources: Sources) -> Plan:
        seconds = self.work() * _cost(self.model) * _SECONDS_PER_EVALUATION + 2 * _constructed(self.model)
        return Plan(engine="none", exact=True, memory_bytes=_MEMORY, seconds=min(seconds, 60))


class Evaluation(Result):
    """The model at each lag. Without a sill, covariance and correlation are null."""

    covariance: Vector
    correlation: Vector
    variogram: Vector = Field(description="The semivariance C(0) - C(h).")
    lags: NumbersOrVectors = Field(exclude=True)

    def columns(self) -> dict[str, Floats]:
        values = {"covariance": self.covariance, "correlation": self.correlation, "variogram": self.variogram}
        return _named("lag", self.lags) | values


def _named(name: str, given: Floats) -> dict[str, Floats]:
    return {name: given} if given.ndim == 1 else {f"{name}_{axis}": part for axis, part in enumerate(given.T)}


class EvaluationRequest(ModelRequest):
    """Covariance, correlation and semivariance at distances or, as anisotropy requires, at lag vectors."""

    model_config = _examples(
        {"model": {"type": "spherical", "sill": 2, "range": 6}, "lags": [0, 1.5, 3, 6]},
        {
            "model": {"type": "matern", "anisotropy": {"azimuth": 30, "ratios": [0.5]}},
            "lags": [[1, 0], [0, 1]],
        },
    )

    lags: NumbersOrVectors

    def work(self) -> float:
        return 10 * len(self.lags)

    def run(self, sources: Sources) -> Evaluation:
        start = time.perf_counter()
        self.require_modest("lags")
        covariance = np.full(len(self.lags), np.nan)
        if not self.model.unbounded:
            self.model.require_variance()
            covariance = self.model.covariance(self.lags)
        return Evaluation(
            covariance=covariance,
            correlation=covariance / self.model.variance,
            variogram=self.model.variogram(self.lags),
            lags=self.lags,
            warnings=[],
            report=_report(start),
        )


class Drawn(Result):
    """A result whose picture is the model's correlation and spectrum."""

    picture: ClassVar[str] = "models"

    model: AnyModel = Field(exclude=True)
    dim: int


class Validity(Drawn, Verdict):
    """Whether the model is positive semi-definite in the dimension, and the evidence."""

    def __bool__(self) -> bool:
        return True  # like every result, and unlike a bare verdict


class ValidityRequest(ModelRequest):
    """May this covariance be used in this dimension? An invalid model is an answer here, not an error."""

    model_config = _examples(
        {"model": {"type": "triangular"}, "dim": 2},
        {"model": {"type": "wendland", "k": 1, "nu": 3}, "dim": 3},
    )

    dim: Dimension
    counter_example: bool = Field(True, description="Whether to search for one, if the model is invalid.")

    def run(self, sources: Sources) -> Validity:
        start = time.perf_counter()
        verdict = self.model.validity(self.dim, counter_example=self.counter_example)
        return Validity(**dict(verdict), model=self.model, warnings=[], report=_report(start))


class Spectrum(Drawn):
    """f(k) = (2π)^(-d) ∫ exp(-i k·h) C(h)/C(0) dh. Null where it is infinite."""

    density: Vector
    error: Vector = Field(description="An estimate of each density's absolute error.")
    frequencies: NumbersOrVectors = Field(exclude=True)

    def columns(self) -> dict[str, Floats]:
        return _named("frequency", self.frequencies) | {"density": self.density, "error": self.error}


class SpectrumRequest(ModelRequest):
    """The spectral density of the correlation. It is negative somewhere if the model is invalid."""

    model_config = _examples({"model": {"type": "circular"}, "dim": 3, "frequencies": [0, 4, 8, 12]})

    dim: Dimension
    frequencies: NumbersOrVectors = Field(
        description="In radians per unit of length; wave vectors if the model is anisotropic."
    )

    def work(self) -> float:
        return _WORK_PER_FREQUENCY * len(self.frequencies) / max(_cost(self.model) / 20, 1)

    def run(self, sources: Sources) -> Spectrum:
        start = time.perf_counter()
        self.require_modest("frequencies")
        (density, error), notices = estimate_density(self.model, self.frequencies, self.dim)
        return Spectrum(
            density=density,
            error=error,
            frequencies=self.frequencies,
            model=self.model,
            dim=self.dim,
            warnings=notices,
            report=_report(start),
        )


class ModelProperties(Drawn, Properties):
    """What the model says about its field. Null: infinite, without meaning, or not decided."""


class PropertiesRequest(ModelRequest):
    """Support, practical range, integral scale, smoothness, memory and hole effect."""

    model_config = _examples({"model": {"type": "matern", "nu": 1.5, "range": 200}, "dim": 2})

    dim: Dimension
    direction: Vector | None = Field(
        None, description="Along which an anisotropic model's lags are measured; by default its major axis."
    )

    def run(self, sources: Sources) -> ModelProperties:
        start = time.perf_counter()
        properties = model_properties(self.model, self.dim, self.direction)
        return ModelProperties(
            **dict(properties), model=self.model, dim=self.dim, warnings=[], report=_report(start)
        )


class Conversion(Result):
    """The same covariance in this service's parameters."""

    model: AnyModel
    text: str = Field(description="The same model as short text.")


class ConversionRequest(Request):
    """Convert a model of `gstat` or `gstools`; or give a `model` a `practical_range`, or a Spartan `eta0`.

    A `model` alone is returned as it is, in JSON and as short text.
    """

    model_config = _examples(
        {"model": {"type": "exponential"}, "practical_range": 900},
        {
            "gstat": {
                "structures": [{"model": "Nug", "psill": 0.05}, {"model": "Sph", "psill": 0.6, "range": 900}]
            }
        },
        {"gstools": {"name": "Matern", "dim": 2, "var": 2, "len_scale": 10, "nu": 1.5}},
    )

    gstat: GstatModel | None = None
    gstools: GstoolsModel | None = None
    model: ModelOrText | None = None
    practical_range: float | None = Field(None, gt=0, description="Where the correlation is to reach 0.05.")
    eta0: float | None = Field(None, gt=0, description="The energy scale that is to set a Spartan sill.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(source is not None for source in (self.gstat, self.gstools, self.model)) != 1:
            raise ValueError("Give exactly one of `gstat`, `gstools` and `model`")
        if self.model is None and (self.practical_range or self.eta0):
            raise ValueError("`practical_range` and `eta0` go together with `model`")
        if self.eta0 and not isinstance(self.model, Spartan):
            raise ValueError("Only a spartan model has an `eta0`")
        return self

    def run(self, sources: Sources) -> Conversion:
        start = time.perf_counter()
        model = foreign.convert() if (foreign := self.gstat or self.gstools) else self.model
        assert model is not None
        if self.eta0 and isinstance(model, Spartan):
            model = model.with_eta0(self.eta0)
        if self.practical_range:
            model = with_practical_range(model, self.practical_range)
        return Conversion(model=model, text=model.to_text(), warnings=[], report=_report(start))


class CatalogueEntry(Schema):
    """One `type` of model."""

    type: str
    kind: Literal["family", "construction", "composite"]
    description: str
    formula: str = Field(
        description="The correlation at t = distance / range; ψ is that of the model inside."
    )
    compact: bool | None = Field(
        description="Whether its support is bounded; null if that depends on its parts."
    )
    parameters: dict[str, dict[str, Any]] = Field(
        description="Each one's default, bounds and meaning. Families and constructions also take "
        "`anisotropy` and `axes`."
    )
    validity: str = Field(description="The rule, with d the dimension.")
    source: str


class Catalogue(Schema):
    models: list[CatalogueEntry]


_BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "le": "maximum"}


def _parameters(kind: type[Model]) -> dict[str, dict[str, Any]]:
    parameters = {}
    for name, field in kind.model_fields.items():
        if name not in ("type", "metric", "value_transform", "anisotropy", "axes") and not field.exclude:
            entry: dict[str, Any] = {"required": True} if field.is_required() else {"default": field.default}
            entry |= {
                key: getattr(bound, short)
                for bound in field.metadata
                for short, key in _BOUNDS.items()
                if hasattr(bound, short)
            }
            parameters[name] = entry | ({"description": field.description} if field.description else {})
    return parameters


def catalogue() -> Catalogue:
    """Describe every type of model."""
    entries = []
    for name, kind in MODEL_TYPES.items():
        plain = issubclass(kind, Family) and not issubclass(kind, Construction)
        entries.append(
            CatalogueEntry(
                type=name,
                kind="family" if plain else "construction" if issubclass(kind, Family) else "composite",
                description=" ".join(inspect.cleandoc(kind.__doc__ or "").split()),
                formula=kind.formula,
                compact=kind.compact,
                parameters=_parameters(kind),
                validity=f"Valid {kind.condition}.",
                source=kind.source,
            )
        )
    order = ("family", "composite", "construction")
    return Catalogue(models=sorted(entries, key=lambda entry: (order.index(entry.kind), entry.type)))
