"""GeoTIFF, as a table with a row for each cell and a column for each band."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.io.arrays import to_arrow
from sparsekrig.io.limits import decoding, require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.table import Table
from sparsekrig.schema import Floats, Notice


@contextmanager
def quiet_gdal() -> Iterator[None]:
    """Keep GDAL from looking for side files, and from warning of what is reported otherwise."""
    import rasterio

    settings = {
        "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
        "GDAL_PAM_ENABLED": "NO",
        "GDAL_CACHEMAX": 1 << 26,
    }
    with rasterio.Env(**settings), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        yield


def _crs_text(crs: Any) -> str | None:
    # GDAL makes up a nameless local system for a file that states only its units; a mine's own has a name.
    if not crs or re.match(r'LOCAL_CS\["(|unnamed|unknown)"', crs.to_wkt(), re.I):
        return None
    code = crs.to_epsg(confidence_threshold=90)
    return f"EPSG:{code}" if code else crs.to_wkt()


def _band(raster: Any, index: int) -> Floats:
    cells = raster.read(index + 1, masked=True).astype(np.float64).filled(np.nan)
    return cells * raster.scales[index] + raster.offsets[index]


def read_geotiff(content: bytes, options: ReadOptions) -> Table:
    from rasterio.io import MemoryFile

    # Naming the driver shuts out formats, such as VRT, whose content can point at other files and at URLs.
    with (
        decoding("GeoTIFF"),
        quiet_gdal(),
        MemoryFile(content) as file,
        file.open(driver="GTiff") as raster,
    ):
        block = max(math.prod(shape) for shape in raster.block_shapes)
        require_room(8.0 * max(raster.width * raster.height, block) * (raster.count + 2), raster.count)
        if any("complex" in kind for kind in raster.dtypes):
            raise InputError("The raster holds complex numbers.", remedy="Save the part that is wanted.")
        bands = [_band(raster, index) for index in range(raster.count)]
        names = [text or f"band_{index + 1}" for index, text in enumerate(raster.descriptions)]
        transform, crs, nodata = tuple(raster.transform)[:6], _crs_text(raster.crs), raster.nodata
        axes = ("lon", "lat") if crs and raster.crs.is_geographic else ("x", "y")
    step_x, shear_x, left, shear_y, step_y, top = transform
    if not np.isfinite(transform).all() or step_x * step_y == shear_x * shear_y:
        raise InputError("The raster's cells have no size.", remedy="Georeference it again.")
    notices, grid, (height, width) = [], None, bands[0].shape
    if transform == (1, 0, 0, 0, 1, 0) and not crs:
        message = "The raster is not georeferenced: x and y are its column and row numbers."
        notices.append(Notice(code="not-georeferenced", message=message))
    if shear_x or shear_y:  # a rotated raster is a set of points
        columns, rows = (index.ravel() + 0.5 for index in np.meshgrid(np.arange(width), np.arange(height)))
        x, y = left + step_x * columns + shear_x * rows, top + shear_y * columns + step_y * rows
    else:
        origin = (min(left, left + step_x * width), min(top, top + step_y * height))
        grid = GridLayout(origin=origin, cell=(abs(step_x), abs(step_y)), shape=(width, height))
        bands = [band[:: int(np.sign(step_y)), :: int(np.sign(step_x))] for band in bands]
        x, y = grid.centres().T
    detected = {
        "format": "geotiff",
        "size": [width, height],
        "transform": list(transform),
        "nodata": nodata if nodata is not None and math.isfinite(nodata) else None,
    }
    arrays = [to_arrow(column.ravel()) for column in (x, y, *bands)]
    return Table([*axes, *names], arrays, detected, options, axes, crs, grid, notices=notices)
