"""What the user gives: data, targets and options, alike in Python, JSON and on the command line."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Discriminator, Field, Tag, model_validator

from sparsekrig.engines.choice import EngineChoice
from sparsekrig.errors import InputError
from sparsekrig.geometry.grid import Grid, GridLayout
from sparsekrig.schema import Floats, Matrix, NumberOrVector, Schema, Vector, plain_errors

MOST_DIMENSIONS = 16


def _require_rows(coordinates: Floats, columns: dict[str, Floats]) -> None:
    rows, dim = coordinates.shape
    if not 1 <= dim <= MOST_DIMENSIONS:
        raise InputError(
            f"Each row has {dim} coordinates; 1 to {MOST_DIMENSIONS} are possible.",
            remedy="Give one row for each point, such as [[x, y], [x, y]].",
        )
    for name, column in columns.items():
        if column.ndim and len(column) != rows:
            raise InputError(
                f"There are {rows:,} rows of coordinates but {len(column):,} of {name}.",
                remedy="Give one entry for each row of coordinates, with null where it is missing.",
            )


class Data(Schema):
    """Observations. A row whose value is null, NaN or `nodata` is left out, with a warning."""

    coordinates: Matrix = Field(description="One row for each observation.")
    values: Vector
    error_variance: NumberOrVector = Field(
        default_factory=lambda: np.zeros(()), description="Of the measurement error: one, or one a row."
    )
    covariates: dict[str, Vector] = Field({}, description="Each is a further term of the trend.")
    nodata: float | None = Field(None, description="The code for a missing value, such as -9999.")

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        columns = {f"covariate {name!r}": column for name, column in self.covariates.items()}
        _require_rows(
            self.coordinates, {"values": self.values, "error_variance": self.error_variance} | columns
        )
        return self


class Targets(Schema):
    """Where results are wanted: listed coordinates, or a grid."""

    coordinates: Matrix | None = None
    grid: Grid | None = None
    covariates: dict[str, Vector] = Field({}, description="The data's covariates, at each target.")
    error_variance: NumberOrVector | None = Field(
        None, description="Of a predicted observation. Defaults to the data's, if that is one number."
    )

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if (self.coordinates is None) == (self.grid is None):
            raise InputError("Targets need either coordinates or a grid.", remedy="Give exactly one of them.")
        if self.coordinates is not None:
            _require_rows(self.coordinates, {})
        return self

    def count(self, data: Floats | None, bytes_per_target: float) -> int:
        """Return how many there are, without building a grid; refuse one that could not be built."""
        if self.grid is None:
            assert self.coordinates is not None
            return len(self.coordinates)
        layout = self.grid.layout(data)
        layout.require_memory(bytes_per_target)
        return layout.size

    def locate(self, data: Floats | None, bytes_per_target: float) -> tuple[Floats, GridLayout | None]:
        """Return the coordinates, and the grid if there is one. A grid's box defaults to that of `data`."""
        if self.coordinates is not None:
            coordinates, layout = self.coordinates, None
        else:
            assert self.grid is not None
            layout = self.grid.layout(data)
            layout.require_memory(bytes_per_target)
            coordinates = layout.centres()
        columns = {f"covariate {name!r}": column for name, column in self.covariates.items()}
        if self.error_variance is not None:
            columns["error_variance"] = self.error_variance
        _require_rows(coordinates, columns)
        return coordinates, layout


class KnownMean(Schema):
    """Simple kriging: the mean is given, not estimated."""

    mean: float


def _trend_form(value: Any) -> str:
    return "<name>" if isinstance(value, str) else "<object>"


Trend = Annotated[
    Annotated[Literal["constant", "linear", "quadratic"], Tag("<name>")]
    | Annotated[KnownMean, Tag("<object>")],
    Discriminator(_trend_form),
]


class FieldOptions(Schema):
    """How data and model become a conditioned field."""

    trend: Trend = Field("constant", description="Every covariate is a further term.")
    crs: str | None = Field(
        None,
        max_length=10_000,
        description="With a geographic one, coordinates are lon, lat and ranges are chords in km.",
    )
    engine: EngineChoice = "auto"
    duplicates: Literal["mean", "error"] = Field(
        "mean", description="What to do with rows that the model cannot tell apart."
    )


class PredictOptions(Schema):
    """What to compute at the targets."""

    variance: bool = Field(True, description="False skips the variance, which is most of the work.")
    predict: Literal["field", "observation"] = Field(
        "field", description="An observation is the field plus measurement error."
    )


def as_targets(targets: "Targets | Grid | Mapping[str, Any] | ArrayLike", **fields: Any) -> Targets:
    """Return targets from coordinates, a grid or their JSON, with the further fields that are not None."""
    fields = {name: value for name, value in fields.items() if value is not None}
    with plain_errors():
        if isinstance(targets, Targets | Mapping):
            return Targets.model_validate(dict(targets) | fields)
        return Targets.model_validate(
            {"grid" if isinstance(targets, Grid) else "coordinates": targets} | fields
        )
