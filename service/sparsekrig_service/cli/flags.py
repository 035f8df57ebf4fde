"""Groups of flags that commands share. Each group turns into its part of a request's JSON body."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sparsekrig.errors import InputError
from sparsekrig_service.cli.parse_flags import (
    box_from,
    choice,
    column_or_raster,
    covariates_from,
    given,
    model_document,
    model_in,
    name_or_json,
    names,
    number_or_text,
    numbers,
    one_or_each,
    part_of,
    transform_from,
)


def text_flag(metavar: str, help: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=help, show_default=False)


FixedFlag = Annotated[list[str] | None, text_flag("POINTER", "Keep this, such as /terms/1/nu. May repeat.")]
BoundsFlag = Annotated[list[str] | None, text_flag("POINTER=LOW,HIGH", "Such as /range=10,500. May repeat.")]


class Flags:
    def body(self) -> dict[str, Any]:
        """Return the fields of the request that these flags set."""
        raise NotImplementedError


_DATA_HELP = "CSV, Excel, Parquet, Arrow, GeoJSON, GSLIB or GeoTIFF; - for standard input."


@dataclass(kw_only=True)
class DataFlags(Flags):
    """`data` and `crs`."""

    data: Annotated[str, Argument(metavar="DATA", help=_DATA_HELP)]
    coordinates: Annotated[str | None, text_flag("X,Y", "Coordinate columns. Usual names are found.")] = None
    value: Annotated[
        str | None, text_flag("COLUMN", "The variable's column. Several, as cd,ni: cokriging.")
    ] = None
    covariates: Annotated[
        list[str] | None,
        text_flag("COLUMN|NAME=RASTER", "Further terms of the trend.", "--covariates"),
    ] = None
    error_variance: Annotated[str | None, text_flag("NUMBER|COLUMN", "Of the measurement error.")] = None
    scale: Annotated[
        str | None, text_flag("COLUMN|RASTER", "Multiplies the standard deviation.", "--scale")
    ] = None
    gradients: Annotated[str | None, text_flag("DX,DY", "Columns of measured derivatives.")] = None
    nodata: Annotated[float | None, text_flag("NUMBER", "The code for a missing value.")] = None
    crs: Annotated[str | None, text_flag("CRS", "Such as EPSG:28992. With lon, lat, ranges are km.")] = None
    time_unit: Annotated[str | None, text_flag("UNIT", "Of a coordinate of dates; by default days.")] = None
    sheet: Annotated[str | None, text_flag("NAME", "The sheet of a workbook.")] = None
    delimiter: Annotated[str | None, text_flag("CHARACTER|tab", "Usually found from the file.")] = None
    decimal: Annotated[str | None, text_flag(".|,", "The decimal mark, where 1,234 leaves doubt.")] = None
    date_order: Annotated[str | None, text_flag("dmy|mdy|ymd", "Where 01/02/2024 leaves doubt.")] = None
    encoding: Annotated[str | None, text_flag("NAME", "If it is not Unicode or Windows-1252.")] = None

    def body(self) -> dict[str, Any]:
        read = given(
            sheet=self.sheet,
            delimiter="\t" if self.delimiter in ("tab", r"\t") else self.delimiter,
            decimal=self.decimal,
            date_order=self.date_order,
            encoding=self.encoding,
        )
        data = given(
            dataset=self.data,
            read=read,
            coordinates=names(self.coordinates),
            value=names(self.value) if "," in (self.value or "") else self.value,
            scale=self.scale and column_or_raster(self.scale),
            gradients=names(self.gradients),
            covariates=covariates_from(self.covariates),
            error_variance=number_or_text(self.error_variance),
            nodata=self.nodata,
            time_unit=self.time_unit,
        )
        return given(data=data if self.data else None, crs=self.crs)


@dataclass(kw_only=True)
class OptionalDataFlags(DataFlags):
    data: Annotated[str, Argument(metavar="[DATA]", help=_DATA_HELP, show_default=False)] = ""


@dataclass(kw_only=True)
class TrendFlags(Flags):
    """`trend`."""

    trend: Annotated[
        str | None, text_flag("TREND", "constant, linear, quadratic, or a number: the known mean.")
    ] = None

    def body(self) -> dict[str, Any]:
        mean = number_or_text(self.trend)
        return given(trend={"mean": mean} if isinstance(mean, float) else name_or_json(self.trend, "--trend"))


@dataclass(kw_only=True)
class ModelFlags(TrendFlags):
    """`model` and `trend`."""

    model: Annotated[
        str | None,
        text_flag("FILE|JSON|auto", "The covariance model, or the JSON that fit or variogram wrote."),
    ] = None

    def fitted_covariates(self) -> list[str]:
        """Return the covariates whose residuals a saved model describes."""
        report = part_of(self._document, "report")
        names = part_of(report, "covariates") or part_of(report, "inputs", "data", "covariates")
        return [str(name) for name in names] if isinstance(names, list) else []

    @cached_property
    def _document(self) -> Any:
        return model_document(self.model)

    def body(self) -> dict[str, Any]:
        document = self._document
        fitted = document if part_of(document, "model") and "type" not in document else {}
        transform = fitted.get("transform") or part_of(document, "report", "transform")
        trend = fitted.get("trend") or part_of(document, "report", "trend", "form")
        # A model is that of the transformed residuals, so both go with it unless others are given.
        return given(model=model_in(document), trend=trend, transform=transform) | super().body()


@dataclass(kw_only=True)
class FieldFlags(ModelFlags):
    """`model`, and the fields of `FieldOptions`."""

    engine: Annotated[str | None, text_flag("NAME|JSON", "auto, exact, vecchia, local, tiled, lattice.")] = (
        None
    )
    duplicates: Annotated[str | None, text_flag("mean|error", "What to do with rows at one place.")] = None

    tolerance: Annotated[
        float | None, text_flag("NUMBER", "Of the tiled engine, in standard deviations.")
    ] = None
    transform: Annotated[
        str | None, text_flag("log|normal_score|box_cox=0.5", "Krige transformed values.")
    ] = None
    metric: Annotated[str | None, text_flag("chordal|great_circle", "Distance between lon, lat.")] = None
    prior: Annotated[str | None, text_flag("JSON", "A Gaussian prior on the trend's coefficients.")] = None

    def body(self) -> dict[str, Any]:
        engine = name_or_json(self.engine, "--engine")
        if self.tolerance is not None:
            engine = (engine if isinstance(engine, dict) else {"type": engine or "tiled"}) | {
                "tolerance": self.tolerance
            }
        return super().body() | given(
            engine=engine,
            duplicates=self.duplicates,
            transform=transform_from(self.transform),
            metric=choice(self.metric),
            prior=name_or_json(self.prior, "--prior"),
        )


@dataclass(kw_only=True)
class TargetFlags(Flags):
    """`targets`."""

    at: Annotated[str | None, text_flag("FILE", "Targets: a table of points, a raster, or polygons.")] = None
    cell: Annotated[
        str | None, text_flag("SIZE", "Targets: a grid. One size or one an axis; degrees on lon, lat.")
    ] = None
    bbox: Annotated[
        str | None, text_flag("XMIN,YMIN,XMAX,YMAX", "The grid's box; by default the data's.")
    ] = None

    at_coordinates: Annotated[str | None, text_flag("X,Y", "Those of --at, if they are not found.")] = None
    at_crs: Annotated[
        str | None,
        text_flag("CRS", "That of the targets, if it is not the data's.", "--at-crs"),
    ] = None
    mask: Annotated[str | None, text_flag("RASTER", "No result where it is 0 or has no data.", "--mask")] = (
        None
    )
    block: Annotated[str | None, text_flag("SIZE|cell", "Average over blocks: one size, or one an axis.")] = (
        None
    )
    block_points: Annotated[str | None, text_flag("N", "Points in a block: along each axis, or as 4,4.")] = (
        None
    )
    no_mask: Annotated[bool, Option("--no-mask", help="Also fill the nodata cells of an --at raster.")] = (
        False
    )

    def body(self, time_unit: str = "days") -> dict[str, Any]:
        if self.at is None and (self.at_coordinates or self.no_mask):
            raise InputError(
                "--at-coordinates and --no-mask concern the file of --at, but there is none.",
                remedy="Give --at FILE, or leave them out.",
            )
        if (self.at is None) == (self.cell is None) or (self.at and self.bbox):
            raise InputError(
                "The targets are not clear.",
                remedy="Give either --at FILE, or --cell SIZE and perhaps --bbox.",
            )
        if self.at is not None:
            targets = given(dataset=self.at, coordinates=names(self.at_coordinates))
            targets |= {"mask": False} if self.no_mask else {}
        else:
            targets = {"grid": given(cell=numbers(self.cell, "--cell"), bbox=box_from(self.bbox, time_unit))}
        if self.block or self.block_points:
            size = None if self.block == "cell" else one_or_each(self.block, "--block")
            targets["block"] = given(size=size, points=one_or_each(self.block_points, "--block-points"))
        return {"targets": targets | given(crs=self.at_crs, mask=self.mask and {"dataset": self.mask})}


@dataclass(kw_only=True)
class OutputFlags:
    """Where the work runs and its result goes, and the fields of the request that have no flag."""

    output: Annotated[
        list[Path] | None, text_flag("FILE", "Its extension picks the format. May repeat.", "--output", "-o")
    ] = None
    format: Annotated[str | None, text_flag("NAME", "The format, if no extension tells it.", "--format")] = (
        None
    )
    settings: Annotated[
        list[str] | None, text_flag("FIELD=VALUE", "Any field of the HTTP request, as in a.b=1.", "--set")
    ] = None
    scheduler: Annotated[
        str | None, text_flag("ADDRESS", "A Dask scheduler to spread the work over.", "--scheduler")
    ] = None
    quiet: Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")] = False
