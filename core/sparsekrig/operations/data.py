"""The `data` of a request, inline or as columns of a dataset."""

from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import Discriminator, Field, Tag

from sparsekrig.errors import InputError
from sparsekrig.geometry.space import parse_crs
from sparsekrig.io.columns import choose_coordinates, choose_value, is_headless
from sparsekrig.io.limits import require_count
from sparsekrig.io.names import quoted, role
from sparsekrig.io.options import TimeUnit
from sparsekrig.io.rasters import same_crs
from sparsekrig.io.table import Table
from sparsekrig.kriging.inputs import Data
from sparsekrig.operations.sources import ColumnNames, Covariates, Dataset, Raster, Sources
from sparsekrig.schema import Floats, Notice, Result, Schema, plain_errors

AnyResult = TypeVar("AnyResult", bound=Result)

LON_LAT = "EPSG:4326"
PLANE = "none"  # as a crs: the coordinates are a plane, whatever their names


class DatasetData(Dataset):
    """Observations in the columns of a dataset. Columns with usual names need not be named."""

    coordinates: ColumnNames | None = Field(None, description="A column of dates is one more coordinate.")
    value: str | None = Field(None, description="Needed if several columns could be the variable.")
    error_variance: float | str = Field(0.0, description="Of the measurement error: a number, or a column.")
    covariates: Covariates = Field({})
    nodata: float | None = Field(None, description="The code for a missing value, such as -9999.")
    time_unit: TimeUnit = Field("days", description="Dates become the time since 1970 in this unit.")


def _data_form(value: Any) -> str:
    by_dataset = "dataset" in value if isinstance(value, dict) else isinstance(value, Dataset)
    return "<dataset>" if by_dataset else "<inline>"


DataInput = Annotated[
    Annotated[Data, Tag("<inline>")] | Annotated[DatasetData, Tag("<dataset>")], Discriminator(_data_form)
]


class Observations(Schema):
    """Data ready for use, and what reading them has shown. It can be stored as JSON."""

    data: Data
    crs: str | None  # the request's, or else the file's
    source: DatasetData | None = None  # with the columns that were chosen
    time_axes: list[int]  # the coordinates that were dates
    notices: list[Notice]
    inputs: dict[str, dict[str, Any]]

    def finish(self, result: AnyResult) -> AnyResult:
        """Add to a result the warnings and the report of the reading."""
        return annotate(result, self.notices, self.inputs)


def annotate(result: AnyResult, notices: list[Notice], inputs: dict[str, dict[str, Any]]) -> AnyResult:
    report = result.report.model_copy(update={"inputs": inputs | result.report.inputs})
    return result.model_copy(update={"warnings": [*notices, *result.warnings], "report": report})


def is_plane(crs: str | None) -> bool:
    return crs is not None and crs.lower() == PLANE


def is_geographic(crs: str | None) -> bool:
    return crs is not None and not is_plane(crs) and parse_crs(crs).is_geographic


def are_lon_lat(names: list[str]) -> bool:
    return {role(name) for name in names[:2]} == {"lon", "lat"}


def lon_first(names: list[str], notices: list[Notice]) -> list[str]:
    """Return the names with longitude before latitude, which people often give the other way round."""
    if not are_lon_lat(names) or role(names[0]) == "lon":
        return names
    message = (
        f"The coordinates were put in the order {quoted(names[1])}, {quoted(names[0])}: longitude first."
    )
    notices.append(Notice(code="coordinates-reordered", message=message))
    return [names[1], names[0], *names[2:]]


def _settle_crs(table: Table, names: list[str], stated: str | None, notices: list[Notice]) -> str | None:
    """Return the data's crs: as stated, or as the file has it, or lon/lat if its columns are so named."""
    columns = f"The columns {table.listing(names[:2])}"
    own = table.crs if not table.geometry or set(table.geometry) <= set(names) else None
    if stated and own and (is_plane(stated) or not same_crs(stated, own)):
        message = (
            f"The file states the crs {quoted(own)}; its coordinates were taken as {quoted(stated)} instead."
        )
        notices.append(Notice(code="crs-overridden", message=message))
    elif are_lon_lat(names) and stated and not is_geographic(stated):
        message = f"{columns} were taken for a plane, as the crs {quoted(stated)} says, and not for a sphere."
        notices.append(Notice(code="lon-lat-as-plane", message=message))
    elif are_lon_lat(names) and not stated and not own:
        message = (
            f"{columns} were taken for degrees on a sphere ({LON_LAT}), so ranges are in km. "
            f'State the crs to confirm it, or "{PLANE}" for a plane.'
        )
        notices.append(Notice(code="crs-assumed", message=message))
        return LON_LAT
    return None if is_plane(stated) else stated or own


def without_code(values: Floats, nodata: float | None) -> Floats:
    return values if nodata is None else np.where(values == nodata, np.nan, values)


def describe(reference: Dataset, table: Table, names: list[str], time_unit: str) -> dict[str, Any]:
    """Return the report's entry for a file."""
    dated = [at for at, name in enumerate(names) if table.kind(name) == "time"]
    entry = {"dataset": reference.dataset, "rows": table.rows, **table.detected, "coordinates": names}
    return entry | ({"time_axes": dated, "time_unit": time_unit} if dated else {})


def _choose_columns(data: DatasetData, table: Table, crs: str | None) -> DatasetData:
    """Return the reference with every column named as the file names it."""
    if table.polygons is not None:
        raise InputError("Polygons can be targets, but not data.", remedy="Give the data as points.")
    covariates = {name: table.find(at) if isinstance(at, str) else at for name, at in data.covariates.items()}
    error = table.find(data.error_variance) if isinstance(data.error_variance, str) else data.error_variance
    names = [table.find(name) for name in data.coordinates or ()]
    taken = [column for column in (*covariates.values(), error) if isinstance(column, str)]
    if not names and not data.value and not is_headless(table) and len(table.columns) > 2:
        choose_coordinates(table, geographic=is_geographic(crs), taken=[])  # their absence is told first
    value = table.find(data.value) if data.value else choose_value(table, taken + names)
    names = names or choose_coordinates(
        table,
        geographic=is_geographic(crs),
        taken=[value, *filter(lambda name: role(name) not in ("x", "y", "lon", "lat"), taken)],
    )
    if len(set(names)) < len(names):
        raise InputError(f"The coordinates {table.listing(names)} repeat a column.", remedy="Name each once.")
    chosen = {"coordinates": names, "value": value, "error_variance": error, "covariates": covariates}
    return data.model_copy(update=chosen)


def read_data(data: DataInput, sources: Sources, crs: str | None) -> Observations:
    """Resolve a request's `data`. From here on use the `crs` of what is returned, not the request's."""
    if not isinstance(data, DatasetData):
        require_count("rows", count_rows(data, sources))
        return Observations(
            data=data, crs=None if is_plane(crs) else crs, time_axes=[], notices=[], inputs={}
        )
    is_geographic(crs)  # an unknown crs is not the file's fault
    with data.open(sources) as table:
        require_count("rows", table.rows)
        source, notices = _choose_columns(data, table, crs), list(table.notices)
        names, value, error = source.coordinates or [], source.value or "", source.error_variance
        if is_headless(table) and not data.coordinates:
            message = (
                f"The file has no header; columns {table.listing(names)} were taken for the coordinates."
            )
            notices.append(Notice(code="no-header", message=message))
        crs = _settle_crs(table, names, crs, notices)
        names = lon_first(names, notices) if is_geographic(crs) else names
        coordinates, values = table.coordinates(names, data.time_unit), table.numbers(value)
        errors = without_code(table.numbers(error), data.nodata) if isinstance(error, str) else error
        columns = {name: table.numbers(at) for name, at in source.covariates.items() if isinstance(at, str)}
        entry = describe(data, table, names, data.time_unit) | {"value": value, "crs": crs}
    covariates = {
        name: without_code(
            at.at(coordinates, crs, sources) if isinstance(at, Raster) else columns[name], data.nodata
        )
        for name, at in source.covariates.items()
    }
    with plain_errors():
        return Observations(
            data=Data(
                coordinates=coordinates,
                values=values,
                error_variance=errors,
                covariates=covariates,
                nodata=data.nodata,
            ),
            crs=crs,
            source=source.model_copy(update={"coordinates": names}),
            time_axes=entry.get("time_axes", []),
            notices=notices,
            inputs={"data": entry},
        )


def count_rows(data: DataInput | None, sources: Sources) -> int:
    if data is None:
        return 0
    return sources.rows(data.dataset) if isinstance(data, Dataset) else len(data.values)
