"""Looking up a raster's cells at points."""

from dataclasses import replace

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.geometry.column_roles import role
from sparsekrig.geometry.space import reproject, unwrap_longitudes
from sparsekrig.io.table import Table
from sparsekrig.schema import Floats


def bands(raster: Table) -> list[str]:
    return [name for name in raster.columns if name not in raster.geometry]


def find_band(raster: Table, band: str | int | None) -> str:
    """Return the column of a band, given by its description or its number; by default the first."""
    if raster.grid is None:
        raster.require_places()
        raise InputError(
            "The file is not a raster with upright cells of one size.",
            remedy="Give an unrotated GeoTIFF, an ESRI, Surfer or GSLIB grid, or NetCDF of one time.",
        )
    if isinstance(band, str):
        return raster.find(band)
    if (band or 1) > len(bands(raster)):
        raise InputError(f"The raster has no band {band}.", remedy=f"Its last is {len(bands(raster))}.")
    return bands(raster)[(band or 1) - 1]


def sample(raster: Table, band: str | int | None, points: Floats, crs: str | None) -> Floats:
    """Return the value of the cell that each point lies in, and NaN outside the raster."""
    name, grid = find_band(raster, band), raster.grid
    assert grid is not None
    if points.shape[1] < (dim := len(grid.shape)):
        raise InputError(
            f"The raster has {dim} axes, but the points have {points.shape[1]}.",
            remedy="Give the points a coordinate for each axis of the raster.",
        )
    places = np.column_stack([reproject(points, crs, raster.crs), points[:, 2:dim]])
    with np.errstate(invalid="ignore", over="ignore"):
        if role(raster.geometry[0]) == "lon":
            places[:, 0] = unwrap_longitudes(places[:, 0], grid.origin[0] + grid.cell[0] * grid.shape[0] / 2)
        position = (places - grid.origin) / grid.cell
    inside = ((position >= 0) & (position <= grid.shape)).all(axis=1)
    cells = np.minimum(position[inside].astype(np.int64), np.subtract(grid.shape, 1))
    found = np.full(len(points), np.nan)
    if len(rows := np.ravel_multi_index(tuple(cells.T), grid.shape, order="F")):
        run = replace(raster, arrays=[array[rows.min() : rows.max() + 1] for array in raster.arrays])
        found[inside] = run.numbers(name)[rows - rows.min()]  # a block of points converts only its own run
    return found
