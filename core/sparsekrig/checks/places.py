"""Doubts about where points lie, and about the coordinate system that they are taken to be in."""

from collections.abc import Sequence

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.geometry.column_roles import LON_LAT, axis_of, stem
from sparsekrig.geometry.space import is_geographic, parse_crs, reproject, same_crs, transformer_between
from sparsekrig.schema import Floats, Indices, Notice

_FEWEST = 8  # places, to which others can be compared
_FAR = 10  # times the radius of the circle that holds all other places
_AROUND = 3  # degrees by which data may pass the area that their crs is made for


def stray_rows(places: Floats) -> Indices:
    """Return the rows of the few places that lie far outside a circle around all others.

    Many such places are a second site, unless they lie very much farther still.
    """
    if len(places) <= _FEWEST:
        return np.empty(0, np.int64)
    distances = np.linalg.norm(places - np.median(places[:: len(places) // 1000 + 1], axis=0), axis=1)
    radii = np.unique(distances)
    for most, factor in ((len(radii) // 3, _FAR**3), (max(3, len(radii) // 50), _FAR)):
        first = max(len(radii) - most, _FEWEST)
        if (gaps := np.flatnonzero(radii[first:] > factor * radii[first - 1 : -1])).size:
            return np.flatnonzero(distances >= radii[first + gaps[0]])
    return np.empty(0, np.int64)


def doubts_about_crs(names: Sequence[str], points: Floats, crs: str | None) -> list[Notice]:
    """Judge whether columns named like x and y suit a projected `crs`, or a plane without one."""
    points = points[np.isfinite(points).all(axis=1), :2]
    if len(names) < 2 or not len(points) or is_geographic(crs):
        return []
    if notices := northing_first(names, crs):
        return notices
    subject = f"The columns {names[0]!r} and {names[1]!r}"
    unspecific = all(axis_of(name) in ("x", "y") or name.isdigit() for name in names[:2])
    if unspecific and (_look_like_degrees(points) or _look_like_degrees(points[:, ::-1])):
        message = (
            f"{subject} look like longitude and latitude, but were taken for a plane. If they are degrees, "
            f'state the crs "{LON_LAT}", and ranges in km. The crs "none" confirms a plane.'
        )
        return [Notice(code="lon-lat-as-plane", message=message)]
    if (
        crs
        and _lies_in_area(centre := np.median(points[:1000], axis=0), crs) is False
        and _lies_in_area(centre[::-1], crs)
    ):
        message = (
            f"{subject} lie outside the crs's area of use, and would lie inside it if they were swapped. "
            "Name the easting first, whatever order the crs itself defines."
        )
        return [Notice(code="axes-swapped", message=message)]
    return []


def northing_first(names: Sequence[str], crs: str | None) -> list[Notice]:
    """Warn of coordinates named like y and x, in this order, unless the crs itself calls its northing x."""
    if [axis_of(name) for name in names[:2]] != ["y", "x"]:
        return []
    if (
        crs
        and crs.lower() != "none"
        and stem(names[0]) == "y"
        and parse_crs(crs).axis_info[0].direction != "east"
    ):
        return []
    message = (
        f"The coordinates are in the order {names[0]!r}, {names[1]!r}, but the first is taken to point east. "
        "That mirrors azimuths and maps. Name the easting first."
    )
    return [Notice(code="axes-swapped", message=message)]


def _look_like_degrees(points: Floats) -> bool:
    """Whether points have fractions and fit on the globe, and lie farther from 0 than a local grid."""
    low, high = points.min(axis=0), points.max(axis=0)
    if len(points) < _FEWEST or low[0] < -180 or high[0] > 360 or max(-low[1], high[1]) > 90:
        return False
    offset = np.hypot(*np.maximum(np.maximum(low, -high), 0))
    return bool(offset > np.hypot(*(high - low)) / 2 and np.mean(points % 0.25 != 0) > 0.5)


def _lies_in_area(point: Floats, crs: str) -> bool | None:
    """Whether a point lies in or near the area that a crs is made for; None if it names none."""
    system = parse_crs(crs)
    if not system.is_projected or (area := system.area_of_use) is None:
        return None
    try:
        ((lon, lat),) = reproject(point[None], crs, LON_LAT)
    except InputError:
        return None
    width = area.east - area.west + 360 * (area.east < area.west)
    along = (lon - area.west + _AROUND) % 360 <= width + 2 * _AROUND
    return bool(along and area.south - _AROUND <= lat <= area.north + _AROUND)


def ballpark_shift(points: Floats, source: str | None, target: str | None, subject: str) -> list[Notice]:
    """Warn if PROJ knows no shift between two datums at the outermost points, and so applies none."""
    if source is None or target is None or points.shape[1] < 2 or same_crs(source, target):
        return []
    from pyproj.exceptions import ProjError

    transformer, points = transformer_between(source, target), points[np.isfinite(points).all(axis=1), :2]
    for x, y in points[[*points.argmin(axis=0), *points.argmax(axis=0)]].tolist() if len(points) else ():
        transformer.transform(x, y)
        try:
            steps = transformer.get_last_used_operation().description
        except ProjError:  # there is only one
            steps = transformer.description
        if "ballpark" in steps.lower():
            message = (
                f"{subject} were converted from {parse_crs(source).name!r} to {parse_crs(target).name!r} "
                "without a datum shift, as none is known there (a ballpark transformation), and may be off "
                "by hundreds of metres. State each crs by a code that includes its datum."
            )
            return [Notice(code="ballpark-datum-shift", message=message)]
    return []
