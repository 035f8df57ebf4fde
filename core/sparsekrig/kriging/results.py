"""What the user gets: numbers, warnings, and a report of what was done."""

from typing import Any, Literal

from pydantic import Field

from sparsekrig.geometry.grid import GridLayout
from sparsekrig.models import AnyModel
from sparsekrig.schema import Floats, Matrix, Report, Result, Schema, Vector


class TrendReport(Schema):
    terms: list[str] = Field(description='Such as "1", "x", "x*y" or the name of a covariate.')
    coefficients: list[float] | None = Field(description="For raw coordinates; null if estimated locally.")


class FieldReport(Report):
    """How a field was conditioned."""

    engine: str
    solver: str | None = Field(description="What factorised the covariance matrix.")
    exact: bool = Field(description="Whether results are exact up to rounding.")
    model: AnyModel
    metric: str = Field(description="How distance was measured.")
    trend: TrendReport
    rows_used: int
    rows_dropped: int = Field(description="Rows left out as missing.")
    rows_merged: int = Field(description="Rows, among those used, that were averaged into an earlier one.")
    sizes: dict[str, int | float] = Field(description="The engine's own figures.")
    phase_seconds: dict[str, float]


class PredictionReport(FieldReport):
    targets: int
    predict: Literal["field", "observation"] = Field(
        description="Both include the nugget; only an observation includes measurement error."
    )


class Map(Result):
    """A result with numbers at each target. Every array but `coordinates` has the targets on its last axis."""

    grid: GridLayout | None = None
    coordinates: Matrix = Field(exclude=True, repr=False)  # of the targets, as given; a client has them
    crs: str | None = Field(None, exclude=True)  # of those coordinates
    coordinate_names: tuple[str, ...] | None = Field(None, exclude=True)
    carried: dict[str, Any] = Field({}, exclude=True, repr=False)  # a target file's columns, as Arrow arrays


class Prediction(Map):
    """The kriging mean and variance at each target, in the targets' order."""

    mean: Vector
    variance: Vector | None
    report: PredictionReport

    def columns(self) -> dict[str, Floats]:
        return {"mean": self.mean} | ({} if self.variance is None else {"variance": self.variance})
