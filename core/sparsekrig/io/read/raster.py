"""GeoTIFF and Surfer's binary grids, as a table with a row for each cell and a column for each band."""

import html
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.io.arrays import to_arrow
from sparsekrig.io.limits import decoding, require_room
from sparsekrig.io.options import ReadOptions
from sparsekrig.io.read.features import axis_names, short_crs
from sparsekrig.io.read.packed import File
from sparsekrig.io.read.shapefile import projection_beside
from sparsekrig.io.table import Table
from sparsekrig.schema import Floats, Notice

CRS_TAG = "sparsekrig_crs"  # holds a crs that GeoKeys cannot
_SURFER_DRIVERS = {b"DSBB": "GSBG", b"DSRB": "GS7BG"}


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


def stated_crs(raster: Any) -> str | None:
    """Return the crs in the keys of an open raster."""
    crs = raster.crs
    # GDAL makes up a nameless local system for a file that states only its units; a mine's own has a name.
    if not crs or re.match(r'LOCAL_CS\["(|unnamed|unknown)"', crs.to_wkt(), re.I):
        return None
    code = crs.to_epsg(confidence_threshold=90)
    return f"EPSG:{code}" if code else crs.to_wkt()


def _crs_beside(file: File) -> str | None:
    """Return the crs that GDAL keeps in a side file if the raster cannot hold it."""
    found = re.search(rb"<SRS[^<>]*>([^<>]+)</SRS>", file.companion(".aux.xml", appended=True) or b"")
    return short_crs(html.unescape(found[1].decode(errors="replace"))) if found else None


def _band(raster: Any, index: int) -> Floats:
    cells = raster.read(index + 1, masked=True).astype(np.float64).filled(np.nan)
    cells *= raster.scales[index]
    cells += raster.offsets[index]
    return cells


def read_raster(file: File, options: ReadOptions) -> Table:
    from rasterio.io import MemoryFile

    surfer = _SURFER_DRIVERS.get(file.content[:4])
    # Naming the driver shuts out formats, such as VRT, whose content can point at other files and at URLs.
    with (
        decoding("a Surfer grid" if surfer else "GeoTIFF"),
        quiet_gdal(),
        np.errstate(all="ignore"),
        MemoryFile(file.content) as memory,
        memory.open(driver=surfer or "GTiff") as raster,
    ):
        block = max(math.prod(shape) for shape in raster.block_shapes)
        require_room(8.0 * max(raster.width * raster.height, block) * (raster.count + 2), raster.count)
        if any("complex" in kind for kind in raster.dtypes):
            raise InputError("The raster holds complex numbers.", remedy="Save the part that is wanted.")
        bands = [
            (text or f"band_{index + 1}", _band(raster, index))
            for index, text in enumerate(raster.descriptions)
        ]
        crs = _crs_beside(file) or stated_crs(raster) or raster.tags().get(CRS_TAG) or projection_beside(file)
        transform, nodata = tuple(raster.transform)[:6], raster.nodata
    return raster_table(bands, transform, nodata, crs, "surfer" if surfer else "geotiff", options)


def raster_table(
    bands: list[tuple[str, Floats]],
    transform: Sequence[float],
    nodata: float | None,
    crs: str | None,
    format: str,
    options: ReadOptions,
) -> Table:
    """Return named bands of shape (rows, columns), which an affine `transform` places, as a table."""
    step_x, shear_x, left, shear_y, step_y, top = transform
    (height, width), notices = bands[0][1].shape, []
    if not all(abs(part) < 1e100 for part in transform) or step_x * step_y == shear_x * shear_y:
        raise InputError("The raster's cells have no size.", remedy="Georeference it again.")
    if tuple(transform) == (1, 0, 0, 0, 1, 0) and not crs:
        message = "The raster is not georeferenced: x and y are its column and row numbers."
        notices.append(Notice(code="not-georeferenced", message=message))
    detected = {
        "format": format,
        "size": [width, height],
        "transform": list(transform),
        "nodata": nodata if nodata is not None and math.isfinite(nodata) else None,
    }
    if shear_x or shear_y:  # a rotated raster is a set of points
        columns, rows = (index.ravel() + 0.5 for index in np.meshgrid(np.arange(width), np.arange(height)))
        grid, places = (
            None,
            [left + step_x * columns + shear_x * rows, top + shear_y * columns + step_y * rows],
        )
    else:
        origin = (min(left, left + step_x * width), min(top, top + step_y * height))
        grid = GridLayout(origin=origin, cell=(abs(step_x), abs(step_y)), shape=(width, height))
        bands = [(name, band[:: int(np.sign(step_y)), :: int(np.sign(step_x))]) for name, band in bands]
        places = cell_centres(grid)
    axes = axis_names(crs)
    arrays = [to_arrow(column.ravel()) for column in (*places, *(band for _, band in bands))]
    return Table(
        [*axes, *(name for name, _ in bands)], arrays, detected, options, axes, crs, grid, notices=notices
    )


def cell_centres(grid: GridLayout) -> list[Floats]:
    """Return a column for each axis, without the copy that cutting up `grid.centres()` would make."""
    return [axis.ravel() for axis in np.meshgrid(*grid.axes()[::-1], indexing="ij", copy=False)[::-1]]
