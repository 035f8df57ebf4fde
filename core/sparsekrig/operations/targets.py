"""The `targets` of a request: inline, a grid, or the rows or cells of a dataset."""

from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Discriminator, Field, Tag

from sparsekrig.errors import InputError
from sparsekrig.geometry.grid import Grid, GridLayout
from sparsekrig.io.columns import horizontal, match_coordinates
from sparsekrig.io.limits import require_count
from sparsekrig.io.names import quoted, role
from sparsekrig.io.options import TimeUnit
from sparsekrig.io.rasters import bands, same_crs
from sparsekrig.io.table import Table
from sparsekrig.kriging.inputs import Targets
from sparsekrig.kriging.results import Map
from sparsekrig.operations.data import (
    LON_LAT,
    Observations,
    annotate,
    are_lon_lat,
    describe,
    is_geographic,
    lon_first,
    without_code,
)
from sparsekrig.operations.sources import ColumnNames, Covariates, Dataset, Raster, Sources
from sparsekrig.schema import Floats, Notice, Schema, plain_errors

AnyMap = TypeVar("AnyMap", bound=Map)

_BYTES_PER_CELL = 100


class DatasetTargets(Dataset):
    """The rows of a table, or the cells of a raster. Other columns are carried into files written."""

    coordinates: ColumnNames | None = Field(None, description="By default named as the data's, or as usual.")
    covariates: Covariates = Field({}, description="By default the data's columns and rasters.")
    error_variance: float | str | None = Field(None, description="Of a predicted observation.")
    mask: Raster | bool = Field(
        True,
        description="A raster: no result where it is 0 or has no data. True: none where the target raster "
        "itself has no data, unless it is the data's own. False: a result everywhere.",
    )
    crs: str | None = Field(None, max_length=10_000, description="By default the file's, or the data's.")
    time_unit: TimeUnit | None = Field(None, description="By default the data's.")


class GridTargets(Schema):
    """A grid, with a mask or covariates from rasters."""

    grid: Grid
    covariates: dict[str, Raster] = Field({}, description="By default the data's rasters.")
    error_variance: float | None = Field(None, description="Of a predicted observation.")
    mask: Raster | None = Field(None, description="No result where this raster is 0 or has no data.")
    crs: str | None = Field(None, max_length=10_000, description="By default the data's.")


def _targets_form(value: Any) -> str:
    if not isinstance(value, dict):
        return {DatasetTargets: "<dataset>", GridTargets: "<grid>"}.get(type(value), "<inline>")
    covariates = value.get("covariates")
    rasters = isinstance(covariates, dict) and any(
        isinstance(at, dict | Raster) for at in covariates.values()
    )
    return "<dataset>" if "dataset" in value else "<grid>" if rasters or "mask" in value else "<inline>"


TargetsInput = Annotated[
    Annotated[Targets, Tag("<inline>")]
    | Annotated[DatasetTargets, Tag("<dataset>")]
    | Annotated[GridTargets, Tag("<grid>")],
    Discriminator(_targets_form),
]


def _spread(value: Any, kept: NDArray[np.bool_]) -> Any:
    """Return a part of a result with NaN put in for the masked targets."""
    if isinstance(value, np.ndarray):
        spread = np.full((*value.shape[:-1], len(kept)), np.nan)
        spread[..., kept] = value
        return spread
    if isinstance(value, BaseModel):
        parts = {name: part for name, part in value if name not in Map.model_fields}
        return value.model_copy(update=_spread(parts, kept))
    return {name: _spread(part, kept) for name, part in value.items()} if isinstance(value, dict) else value


@dataclass(frozen=True)
class Places:
    """Targets ready for use, and what a result at them needs to be written as the user expects."""

    targets: Targets
    count: int  # masked ones included
    kept: NDArray[np.bool_] | None = None  # which of all targets are in `targets`, if not each
    restored: dict[str, Any] = field(default_factory=dict)  # fields of the result
    notices: list[Notice] = field(default_factory=list)
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)

    def finish(self, result: AnyMap) -> AnyMap:
        """Add masked cells, a target file's other columns, and the warnings and report of the reading."""
        result = result if self.kept is None else _spread(result, self.kept)
        return annotate(result.model_copy(update=self.restored), self.notices, self.inputs)


@dataclass
class _Draft:
    """Targets while they are being read."""

    fields: dict[str, Any]  # of `Targets`
    rasters: dict[str, Raster] = field(default_factory=dict)  # covariates yet to be looked up
    mask: Raster | None = None
    kept: NDArray[np.bool_] | None = None
    layout: GridLayout | None = None
    restored: dict[str, Any] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)


def _file_crs(table: Table, names: list[str], data: Observations | None, notices: list[Notice]) -> str | None:
    """Return the crs of a target file, or None to have it share the data's."""
    shared = data.crs if data else None
    if table.crs or not are_lon_lat(names) or is_geographic(shared):
        return table.crs
    if shared:
        message = f"The targets' columns {table.listing(names[:2])} were taken for degrees ({LON_LAT})."
        notices.append(Notice(code="crs-assumed", message=message))
        return LON_LAT
    if data and (np.abs(data.data.coordinates[:, :2]) > 360).any():
        raise InputError(
            "The targets are in lon, lat, but the data are not, and have no crs to convert them to.",
            remedy="State the data's crs with --crs, or `crs` in a request.",
        )
    message = f"The targets' columns {table.listing(names[:2])} were taken for a plane, as no crs is stated."
    notices.append(Notice(code="lon-lat-as-plane", message=message))
    return None


def _axes(given: DatasetTargets, table: Table, data: Observations | None, crs: str | None) -> list[str]:
    geographic = is_geographic(given.crs or crs)
    if given.coordinates:
        return [table.find(name) for name in given.coordinates]
    if data and data.source:
        return match_coordinates(table, data.source.coordinates or [], geographic=geographic)
    if data:
        dim = data.data.coordinates.shape[1]
    else:
        dim = 1 + bool(horizontal(table, geographic=geographic)) * (1 + ("z" in map(role, table.columns)))
    usual = [*(("lon", "lat") if geographic else ("x", "y")), "z", *["time"] * dim]
    return match_coordinates(table, usual[:dim], geographic=geographic)


def _require_like_axes(table: Table, names: list[str], data: Observations | None) -> None:
    """Refuse numbers where the data have dates, and the reverse: the two would not share an origin."""
    for at, name in enumerate(names):
        if data and data.source and (table.kind(name) == "time") != (at in data.time_axes):
            mine, theirs = ("numbers", "dates") if at in data.time_axes else ("dates", "numbers")
            raise InputError(
                f"Column {quoted(name)} holds {mine}, but the data's coordinate {at + 1} holds {theirs}.",
                remedy="Write both as dates, such as 2024-01-31, or both as numbers.",
            )


def _covariate_columns(
    given: DatasetTargets, table: Table, data: Observations | None, draft: _Draft
) -> dict[str, str]:
    """Return the column of each covariate that no raster gives."""
    known = (
        data.source.covariates
        if data and data.source
        else {name: name for name in (data.data.covariates if data else ())}
    )
    wanted = {name: at for name, at in (known | given.covariates).items() if isinstance(at, str)}
    if table.grid and len(wanted) == len(bands(table)) == 1 and not given.covariates:
        ((name, column),) = wanted.items()
        if table.lookup(column) is None:
            message = f"The target raster's values were taken for the covariate {quoted(name)}."
            draft.notices.append(Notice(code="covariate-assumed", message=message))
            return {name: bands(table)[0]}
    return {
        name: table.lookup(name)
        if name not in given.covariates and table.lookup(at) is None and table.lookup(name)
        else table.find(at)
        for name, at in wanted.items()
    }  # type: ignore[misc]


def _raster_mask(table: Table, draft: _Draft) -> None:
    values = table.numbers(bands(table)[0])
    draft.kept = ~np.isnan(values)
    if not draft.fields["covariates"] and np.array_equal(np.unique(values[draft.kept])[:3], [0, 1]):
        draft.kept = values == 1
        message = "The target raster holds only 0 and 1, so it was taken for a mask: no result where it is 0."
        draft.notices.append(Notice(code="mask-assumed", message=message))


def _from_dataset(
    given: DatasetTargets, sources: Sources, data: Observations | None, crs: str | None
) -> _Draft:
    source = data.source if data else None
    with given.open(sources) as table:
        require_count("targets", table.rows)
        draft = _Draft({}, notices=list(table.notices), layout=table.grid)
        names = _axes(given, table, data, crs)
        own = given.crs or _file_crs(table, names, data, draft.notices)
        names = lon_first(names, draft.notices) if is_geographic(own or crs) else names
        _require_like_axes(table, names, data)
        unit = given.time_unit or (source.time_unit if source else "days")
        if source and data and data.time_axes and unit != source.time_unit:
            raise InputError(
                f"The targets count {unit}, the data {source.time_unit}.", remedy="Give one time_unit."
            )
        columns, nodata = _covariate_columns(given, table, data, draft), data and data.data.nodata
        error = given.error_variance
        draft.fields = {
            "crs": own,
            "covariates": {name: without_code(table.numbers(at), nodata) for name, at in columns.items()},
            "error_variance": table.numbers(table.find(error)) if isinstance(error, str) else error,
        }
        if table.grid and names == list(table.geometry):
            corner = np.add(table.grid.origin, np.multiply(table.grid.cell, table.grid.shape))
            draft.fields["grid"] = Grid(cell=table.grid.cell, bbox=(*table.grid.origin, *corner))
            if given.mask is True and not (source and source.dataset == given.dataset):
                _raster_mask(table, draft)
        else:
            draft.fields["coordinates"], draft.layout = table.coordinates(names, unit), None
            draft.restored["carried"] = {
                name: table.typed(name) for name in table.columns if name not in names
            }
        draft.restored["coordinate_names"] = tuple(names)
        draft.inputs = {"targets": describe(given, table, names, unit)}
    draft.rasters = {name: at for name, at in given.covariates.items() if isinstance(at, Raster)}
    draft.mask = given.mask if isinstance(given.mask, Raster) else None
    return draft


def _data_points(data: Observations | None) -> Floats | None:
    if data is None:
        return None
    points = data.data.coordinates[np.isfinite(data.data.coordinates).all(axis=1)]
    return points if len(points) else None


def _look_up(draft: _Draft, sources: Sources, crs: str | None) -> None:
    """Take covariates and mask from rasters, and leave out targets that are masked or lack a covariate."""
    fields, layout = draft.fields, draft.layout
    if layout is not None:
        layout.require_memory(_BYTES_PER_CELL)
    points = fields["coordinates"] if layout is None else layout.centres()
    kept = np.ones(len(points), bool) if draft.kept is None else draft.kept
    if draft.mask is not None:
        kept &= np.nan_to_num(draft.mask.at(points, crs, sources)) != 0
    for name, raster in draft.rasters.items():
        values = raster.at(points, crs, sources)
        if lacking := np.count_nonzero(kept & np.isnan(values)):
            message = (
                f"{lacking:,} of the targets have no result: the raster of {quoted(name)} has no data there."
            )
            draft.notices.append(Notice(code="covariate-missing", message=message))
        kept &= ~np.isnan(values)
        fields["covariates"] = fields["covariates"] | {name: values}
    if not kept.any():
        raise InputError(
            "Every target is masked, or lies where a raster has no data.",
            remedy="Check the overlap and the crs of rasters and targets; --no-mask takes every cell.",
        )
    draft.kept = None if kept.all() else kept
    if draft.kept is not None:

        def cut(values: Any) -> Any:
            return values[kept] if np.shape(values) == kept.shape else values

        covariates = {name: cut(values) for name, values in fields["covariates"].items()}
        fields |= {"grid": None, "coordinates": points[kept], "covariates": covariates}
        fields["error_variance"] = cut(fields.get("error_variance"))
        draft.restored |= {"coordinates": points, "grid": layout}


def count_targets(targets: TargetsInput, sources: Sources, data: Floats | None) -> int:
    """Return how many targets there are, without reading them. A grid's box defaults to that of `data`."""
    if isinstance(targets, DatasetTargets):
        return sources.rows(targets.dataset)
    grid = Targets(grid=targets.grid) if isinstance(targets, GridTargets) else targets
    return grid.count(data, _BYTES_PER_CELL)


def read_targets(
    targets: TargetsInput, sources: Sources, observations: Observations | None, crs: str | None = None
) -> Places:
    """Resolve a request's `targets`. Columns and covariates default to those of the observations.

    `crs` is the request's, and counts only without observations.
    """
    crs = observations.crs if observations else crs
    source = observations.source if observations else None
    if isinstance(targets, DatasetTargets):
        draft = _from_dataset(targets, sources, observations, crs)
    elif isinstance(targets, GridTargets):
        draft = _Draft(dict(targets) | {"covariates": {}}, targets.covariates, targets.mask)
        del draft.fields["mask"]
    else:
        draft = _Draft(dict(targets))
    fields = draft.fields
    if (own := fields.pop("crs", None)) and crs and not same_crs(own, crs):
        fields["crs"] = own
    elif own:
        draft.restored["crs"] = own
    if source:
        rasters = {name: at for name, at in source.covariates.items() if isinstance(at, Raster)}
        draft.rasters = {
            name: at for name, at in rasters.items() if name not in fields["covariates"]
        } | draft.rasters
        if "crs" not in fields:
            draft.restored.setdefault("coordinate_names", tuple(source.coordinates or ()))
    if draft.layout is None and fields.get("grid"):
        draft.layout = fields["grid"].layout(_data_points(observations))
        if draft.rasters or draft.mask:  # so that the cells looked up are the cells kriged
            corner = np.add(draft.layout.origin, np.multiply(draft.layout.cell, draft.layout.shape))
            fields["grid"] = Grid(cell=draft.layout.cell, bbox=(*draft.layout.origin, *corner))
    count = draft.layout.size if draft.layout else len(fields["coordinates"])
    require_count("targets", count)
    if draft.rasters or draft.mask or draft.kept is not None:
        _look_up(draft, sources, own or crs)
    with plain_errors():
        return Places(
            Targets.model_validate(fields), count, draft.kept, draft.restored, draft.notices, draft.inputs
        )
