"""Maps as GeoTIFF, as xarray datasets, and as CF NetCDF."""

import io
import json
import re
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.geometry.space import parse_crs
from sparsekrig.io.arrays import is_text
from sparsekrig.io.names import distinct
from sparsekrig.io.read_raster import gdal_in_memory
from sparsekrig.kriging.results import Map
from sparsekrig.plots.layout import as_grid, axis_names, input_detail, on_grid, time_axes
from sparsekrig.schema import Floats, Indices

if TYPE_CHECKING:
    import xarray

_MOST_BANDS = 65_535
_IN_DAYS = {"weeks": 7.0, "years": 365.25}  # units that CF does not share with us


def raster_grid(result: Map) -> tuple[GridLayout, Indices | slice]:
    found = as_grid(result)
    if found is None or len(found[0].shape) < 2:
        raise UnsupportedError(
            "GeoTIFF holds a regular grid of two or three dimensions, which these targets do not form.",
            remedy="Use a grid (--cell) or a raster as the targets, or ask for geojson, netcdf or csv.",
        )
    return found


def _about(result: Map) -> dict[str, str]:
    parts = result.model_dump(mode="json", include={"warnings", "report", "seed"})
    return {name: json.dumps(part) for name, part in parts.items()}


def _transform(result: Map, grid: GridLayout) -> list[float]:
    """Return the affine transform: a target raster's own to the last bit, or else one with north up."""
    if result.grid is not None and (kept := input_detail(result, "targets", "transform")):
        return kept
    (left, bottom), (width, height) = grid.origin[:2], grid.cell[:2]
    return [width, 0.0, left, 0.0, -height, bottom + height * grid.shape[1]]


def _nodata(result: Map, layers: list[Floats]) -> float:
    """Return the nodata code of the raster that was read, unless a result could be mistaken for it."""
    role = "targets" if input_detail(result, "targets", "format") == "geotiff" else "data"
    code = input_detail(result, role, "nodata")
    return (
        np.nan if code is None or any(np.isclose(layer, code, 1e-6, 1e-6).any() for layer in layers) else code
    )


def write_geotiff(result: Map, stream: IO[bytes]) -> None:
    """Write a float64 band for each column of the result, and on a 3-D grid for each level of each."""
    from rasterio import Affine
    from rasterio.io import MemoryFile

    grid, cells = raster_grid(result)
    layers = {}
    for name, column in result.columns().items():
        values = on_grid(np.asarray(column, np.float64), grid, cells)
        if values.ndim == 2:
            layers[name] = values
        else:
            levels = zip(grid.axes()[2], values, strict=True)
            layers |= {f"{name} {axis_names(result)[2]}={level:.12g}": layer for level, layer in levels}
    if len(layers) > _MOST_BANDS:
        raise UnsupportedError(
            f"GeoTIFF holds {_MOST_BANDS:,} bands, not {len(layers):,}.", remedy="Ask for netcdf."
        )
    transform, nodata = _transform(result, grid), _nodata(result, list(layers.values()))
    profile = {
        "width": grid.shape[0],
        "height": grid.shape[1],
        "count": len(layers),
        "dtype": "float64",
        "nodata": nodata,
        "crs": result.crs and parse_crs(result.crs).to_wkt(),
        "transform": Affine(*transform),
    }
    packing = {
        "compress": "deflate",
        "predictor": 3,
        "zlevel": 1,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    with gdal_in_memory(), MemoryFile() as file:
        with file.open(driver="GTiff", **profile, **packing) as raster:
            for band, (name, layer) in enumerate(layers.items(), 1):
                oriented = layer[:: int(np.sign(transform[4])), :: int(np.sign(transform[0]))]
                raster.write(np.where(np.isnan(oriented), nodata, oriented), band)
                raster.set_band_description(band, name)
            raster.update_tags(**_about(result))
        stream.write(file.getbuffer())


def _identifier(name: str) -> str:
    """Return a name that NetCDF allows."""
    name = re.sub(r"[^\w.+-]+", "_", name).strip("_")[:200]
    return name if name[:1].isalpha() else f"v{name}"


def _axis_attributes(result: Map) -> list[dict[str, Any]]:
    attributes: list[dict[str, Any]] = [{"long_name": name} for name in axis_names(result)]
    for axis, letter in zip(attributes, "XY", strict=False):
        axis["axis"] = letter
    if result.crs is not None:
        for described in parse_crs(result.crs).cs_to_cf():
            if described.get("axis") in ("X", "Y") and len(attributes) > 1:
                attributes["XY".index(described["axis"])] = described
    for at, unit in time_axes(result).items():
        since = f"{'days' if unit in _IN_DAYS else unit} since 1970-01-01 00:00:00"
        attributes[at] = {
            "axis": "T",
            "standard_name": "time",
            "units": since,
            "calendar": "proleptic_gregorian",
        }
    return attributes


def _layers(result: Map) -> dict[str, tuple[tuple[str, ...], Floats]]:
    """Return each variable's leading dimensions and its values, with the realisations as one variable."""
    columns = result.columns()
    layers = {
        name: ((), np.asarray(column))
        for name, column in columns.items()
        if not re.fullmatch(r"realisation_\d+", name)
    }
    if len(layers) < len(columns):
        return {"realisations": (("realisation",), result.realisations)} | layers  # type: ignore[attr-defined]
    return dict(layers)


def _carried(column: Any) -> Any:
    if is_text(column):
        return np.array([(cell or "").replace("\0", "") for cell in column.to_pylist()], dtype=object)
    values = column.to_numpy()
    return (
        values
        if values.dtype.kind in "biufM"
        else np.array(["" if cell is None else repr(cell) for cell in column.to_pylist()], dtype=object)
    )


def _dataset(result: Map) -> "xarray.Dataset":
    import xarray

    if not isinstance(result, Map):
        raise UnsupportedError("Only a result at targets has coordinates.", remedy="Use `to_table`.")
    layers = _layers(result)
    reserved = ["crs", "point", "realisation"]
    names = distinct(map(_identifier, [*layers, *axis_names(result), *result.carried]), reserved)
    axes = names[len(layers) :][: result.coordinates.shape[1]]
    grid, units = result.grid, time_axes(result)
    dimensions = tuple(axes[::-1]) if grid else ("point",)
    coordinates = {
        name: (name if grid else "point", values * _IN_DAYS.get(units.get(at, ""), 1.0), attributes)
        for at, (name, values, attributes) in enumerate(
            zip(axes, grid.axes() if grid else result.coordinates.T, _axis_attributes(result), strict=True)
        )
    }
    variable = input_detail(result, "data", "value")
    mapping = {"grid_mapping": "crs"} if result.crs else {}
    variables: dict[str, Any] = {
        name: (
            leading + dimensions,
            on_grid(values, grid, slice(None)) if grid else values,
            {"long_name": f"{variable}: {label}" if variable else label} | mapping,
        )
        for name, (label, (leading, values)) in zip(names, layers.items(), strict=False)
    }
    for name, column in zip(names[len(layers) + len(axes) :], result.carried.values(), strict=True):
        variables[name] = ("point", _carried(column))
    if result.crs is not None:
        coordinates["crs"] = ((), np.int32(0), parse_crs(result.crs).to_cf())
    attributes = {"Conventions": "CF-1.10", "source": "sparsekrig"} | (
        {} if grid else {"featureType": "point"}
    )
    return xarray.Dataset(variables, coordinates, attributes | _about(result))


def to_xarray(result: Map) -> "xarray.Dataset":
    """Return a map as an xarray dataset: on the axes (z, y, x) of its grid, or else along "point"."""
    import xarray

    return xarray.decode_cf(_dataset(result)).load()


def write_netcdf(result: Map, stream: IO[bytes]) -> None:
    dataset = _dataset(result)
    encoding = {name: {"_FillValue": None} for name in dataset.coords}  # CF allows no gaps in coordinates
    with io.BytesIO() as file:  # HDF5 seeks, which a pipe cannot
        dataset.to_netcdf(file, engine="h5netcdf", encoding=encoding)
        stream.write(file.getvalue())
