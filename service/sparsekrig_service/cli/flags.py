"""Groups of flags that commands share. Each group turns into its part of a request's JSON body."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sparsekrig.errors import InputError


def text_flag(metavar: str, help: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=help, show_default=False)


def given(**fields: Any) -> dict[str, Any]:
    """Return the fields that are not None, so that the request's own defaults apply to the others."""
    return {name: value for name, value in fields.items() if value is not None}


def names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def numbers(text: str | None, flag: str) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(
            f"{flag} takes numbers, not {text!r}.", remedy="Separate them with commas, as in 0.5,10."
        ) from None


def _parsed(text: str | bytes, subject: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{subject} is not valid JSON: {error}.",
            remedy="Put names in double quotes, and on the command line the whole in single quotes.",
        ) from None


def name_or_json(text: str | None, flag: str) -> Any:
    """Return a JSON object or list as such, and any other text as it is."""
    return _parsed(text, flag) if text and text.lstrip().startswith(("{", "[")) else text


def model_from(text: str | None) -> Any:
    """Return the model in JSON text or in a file, which may be a whole reply that holds one; or "auto"."""
    document = name_or_json(text, "The model")
    if isinstance(document, str) and document != "auto":
        try:
            document = _parsed(Path(document).read_bytes(), f"The model file {document!r}")
        except OSError as error:
            raise InputError(
                f"The model file {text!r} cannot be read: {error.strerror}.",
                remedy="""Give a file, or JSON such as '{"type": "spherical", "sill": 1, "range": 100}'.""",
            ) from None
    if isinstance(document, dict) and "type" not in document:
        report = document.get("report")
        return document.get("model") or (isinstance(report, dict) and report.get("model")) or document
    return document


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
    value: Annotated[str | None, text_flag("COLUMN", "The variable's column, if there are several.")] = None
    crs: Annotated[str | None, text_flag("CRS", "Such as EPSG:28992. With lon, lat, ranges are km.")] = None

    def body(self) -> dict[str, Any]:
        data = given(dataset=self.data, coordinates=names(self.coordinates), value=self.value)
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
        try:
            return {"trend": {"mean": float(self.trend or "")}}
        except ValueError:
            return given(trend=name_or_json(self.trend, "--trend"))


@dataclass(kw_only=True)
class ModelFlags(TrendFlags):
    """`model` and `trend`."""

    model: Annotated[str | None, text_flag("FILE|JSON|auto", "The covariance model.")] = None

    def body(self) -> dict[str, Any]:
        return super().body() | given(model=model_from(self.model))


@dataclass(kw_only=True)
class FieldFlags(ModelFlags):
    """`model`, and the fields of `FieldOptions`."""

    engine: Annotated[str | None, text_flag("NAME|JSON", "auto, exact, vecchia, local, tiled, lattice.")] = (
        None
    )
    duplicates: Annotated[str | None, text_flag("mean|error", "What to do with rows at one place.")] = None

    def body(self) -> dict[str, Any]:
        return super().body() | given(
            engine=name_or_json(self.engine, "--engine"), duplicates=self.duplicates
        )


@dataclass(kw_only=True)
class TargetFlags(Flags):
    """`targets`."""

    at: Annotated[str | None, text_flag("FILE", "Targets: a table of points, or a raster.")] = None
    cell: Annotated[str | None, text_flag("SIZE", "Targets: a grid. One size, or one for each axis.")] = None
    bbox: Annotated[
        str | None, text_flag("XMIN,YMIN,XMAX,YMAX", "The grid's box; by default the data's.")
    ] = None

    def body(self) -> dict[str, Any]:
        if (self.at is None) == (self.cell is None) or (self.at and self.bbox):
            raise InputError("The targets are not clear.", remedy="Give either --at FILE, or --cell SIZE.")
        if self.at:
            return {"targets": {"dataset": self.at}}
        return {
            "targets": {"grid": given(cell=numbers(self.cell, "--cell"), bbox=numbers(self.bbox, "--bbox"))}
        }


@dataclass(kw_only=True)
class OutputFlags:
    """Where the result goes, and the fields of the request that have no flag."""

    output: Annotated[
        list[Path] | None, text_flag("FILE", "Its extension picks the format. May repeat.", "--output", "-o")
    ] = None
    format: Annotated[str | None, text_flag("NAME", "The format, if no extension tells it.", "--format")] = (
        None
    )
    settings: Annotated[
        list[str] | None, text_flag("FIELD=VALUE", "Any field of the HTTP request, as in a.b=1.", "--set")
    ] = None
    quiet: Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")] = False
