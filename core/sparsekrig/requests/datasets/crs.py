"""Which coordinate system a file is in. Columns named lon and lat are never a plane unannounced."""

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.geometry.column_roles import LON_LAT, are_lon_lat, axis_of, lon_lat_crs, require_lon_lat_first
from sparsekrig.geometry.space import is_geographic, same_crs
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.schema import Floats, Notice

PLANE = "none"  # as a crs: the coordinates are a plane, whatever their names


def is_plane(crs: str | None) -> bool:
    return crs is not None and crs.lower() == PLANE


def lon_first(names: list[str], notices: list[Notice]) -> list[str]:
    """Return the names with longitude before latitude, which people often give the other way round."""
    if not are_lon_lat(names) or axis_of(names[0]) == "lon":
        return names
    message = (
        f"The coordinates were put in the order {quoted(names[1])}, {quoted(names[0])}: longitude first."
    )
    notices.append(Notice(code="coordinates-reordered", message=message))
    return [names[1], names[0], *names[2:]]


def data_crs(table: Table, names: list[str], stated: str | None, notices: list[Notice]) -> str | None:
    """Return the data's crs: as stated, or as the file has it, or lon/lat if its columns are so named."""
    own = table.crs if not table.geometry or set(table.geometry) <= set(names) else None
    require_lon_lat_first(names, stated or own)
    if stated and own and (is_plane(stated) or not same_crs(stated, own)):
        message = (
            f"The file states the crs {quoted(own)}; its coordinates were taken as {quoted(stated)} instead."
        )
        notices.append(Notice(code="crs-overridden", message=message))
    elif are_lon_lat(names) and (stated or not own):
        stated, told = lon_lat_crs(f"The columns {table.listing(names[:2])}", stated)
        notices += told
    return None if is_plane(stated) else stated or own


def targets_crs(
    table: Table, names: list[str], shared: str | None, data: Floats | None, notices: list[Notice]
) -> str | None:
    """Return the crs of a target file, or None to have it in `shared`, that of the `data`'s coordinates."""
    if table.crs or not are_lon_lat(names) or is_geographic(shared):
        return table.crs
    subject = (
        "The polygons' coordinates" if table.polygons else f"The targets' columns {table.listing(names[:2])}"
    )
    if shared:
        notices.append(Notice(code="crs-assumed", message=f"{subject} were taken for degrees ({LON_LAT})."))
        return LON_LAT
    if data is not None and (np.abs(data[:, :2]) > 360).any():
        raise InputError(
            "The targets are in lon, lat, but the data are not, and have no crs to convert them to.",
            remedy="State the data's crs with --crs, or `crs` in a request.",
        )
    if table.detected["format"] != "geojson" or data is None:  # GeoJSON has no names for its axes
        notices.append(
            Notice(code="lon-lat-as-plane", message=f"{subject} were taken for a plane, as no crs is stated.")
        )
    return None
