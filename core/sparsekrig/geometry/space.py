"""Coordinate systems, and the metric under which coordinates become points for a model."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from sparsekrig.errors import InputError, name_rows
from sparsekrig.schema import Floats

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

EARTH_RADIUS = 6371.0  # km
_REGION = 0.5  # radii from its centre; there the plane stretches distances by 4 %

_STEP_DEGREES = 2.0**-12
_NUMBER = r"\s*(-?\d+(?:\.\d*)?(?:e-?\d+)?)\s*"
_LOCAL_PLANE = re.compile(rf"local_plane\({_NUMBER},{_NUMBER}\)")
# PROJ opens the files that these parameters name, and a request must not name a file.
_NAMES_A_FILE = re.compile(r"(init|grids|file|model)\s*=(?!\s*(epsg:\d+|@null)(\s|$))|PARAMETERFILE", re.I)


@lru_cache(maxsize=32)
def parse_crs(text: str) -> "CRS":
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    remedy = 'Give an authority code such as "EPSG:4326", or WKT.'
    if _NAMES_A_FILE.search(text):
        raise InputError("The crs refers to a file.", remedy=remedy)
    try:
        return CRS.from_user_input(text)
    except (CRSError, UnicodeError):
        raise InputError(f"The crs {text[:80]!r} is not known.", remedy=remedy) from None


def is_geographic(crs: str | None) -> bool:
    """Whether coordinates are lon, lat. The crs "none" declares a plane."""
    if crs is None or crs.lower() == "none":
        return False
    system = parse_crs(crs)
    # Planetocentric latitudes make a crs that PROJ calls geodetic, and not geographic.
    if not system.is_geographic and [axis.unit_name for axis in system.axis_info[:2]] != ["degree"] * 2:
        return False
    angle = system.axis_info[0]
    if not np.isclose(angle.unit_conversion_factor, np.radians(1)):
        raise InputError(
            f"The crs {system.name!r} measures angles in the unit {angle.unit_name!r}, not in degrees.",
            remedy='Convert the coordinates to a crs in degrees, such as "EPSG:4326".',
        )
    return True


def sphere_radius(crs: str) -> float:
    """Return the mean radius in km of the body that a crs lies on. All of Earth's ellipsoids share one."""
    if (ellipsoid := parse_crs(crs).ellipsoid) is None:
        return EARTH_RADIUS
    radius = (2 * ellipsoid.semi_major_metre + ellipsoid.semi_minor_metre) / 3000
    return EARTH_RADIUS if abs(radius / EARTH_RADIUS - 1) < 0.01 else radius


def crs_text(crs: Any) -> Any:
    """Return an EPSG number, or a crs of pyproj or rasterio, as text; anything else as it is."""
    if isinstance(crs, Integral):
        return f"EPSG:{crs}"
    return crs.to_string() if hasattr(crs, "to_wkt") else crs


def stated_crs(document: Any) -> str | None:
    """Return the `crs` member of GeoJSON's 2008 edition, which GIS programs still write."""
    member = document.get("crs") if isinstance(document, dict) else None
    properties = member.get("properties") if isinstance(member, dict) else None
    if not isinstance(properties, dict):
        return None
    name = properties.get("name") or (properties.get("code") and f"EPSG:{properties['code']}")
    if not isinstance(name, str):
        raise InputError(
            "The file's crs has no name; a link is not followed.", remedy="Name it by its EPSG code."
        )
    return "EPSG:4326" if name.endswith("CRS84") else name.replace("urn:ogc:def:crs:EPSG::", "EPSG:")


def same_crs(first: str, second: str) -> bool:
    return first == second or parse_crs(first).equals(parse_crs(second), ignore_axis_order=True)


def transformer_between(source: str, target: str) -> "Transformer":
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    for system in map(parse_crs, (source, target)):
        if system.is_geocentric or len(system.axis_info) < 2:
            raise InputError(
                f"The crs {system.name!r} is a {system.type_name}, in which x and y alone fix no place.",
                remedy="Give data and targets the same crs, or each a geographic or projected one.",
            )
    try:
        return Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)
    except ProjError:
        raise InputError(
            "There is no transformation between the two coordinate systems.", remedy="Check each crs."
        ) from None


def reproject(points: Floats, source: str | None, target: str | None) -> Floats:
    """Return x and y, shape (n, 2), in the `target` system, or NaN. An unknown system is taken to agree."""
    if source is None or target is None or same_crs(source, target):
        return points[:, :2]
    # Two rows at least: pyproj takes an array of one element for a scalar.
    x, y = np.resize(points[:, :2], (max(len(points), 2), 2)).T
    moved = np.column_stack(transformer_between(source, target).transform(x, y))[: len(points)]
    return np.where(np.isfinite(moved), moved, np.nan)


@dataclass(frozen=True)
class Space:
    """How coordinates become points. Coordinates after lon and lat, such as time, pass unchanged.

    | metric                | coordinates | points                                                       |
    |-----------------------|-------------|--------------------------------------------------------------|
    | euclidean             | any         | the same                                                     |
    | chordal               | lon, lat    | x, y, z in km on a sphere                                    |
    | great_circle          | lon, lat    | the same; the kernel turns each chord into its arc           |
    | local_plane(lon, lat) | lon, lat    | km east and north, azimuthal equidistant about that position |
    """

    metric: str = "euclidean"
    radius: float = EARTH_RADIUS  # of the sphere, in km

    @classmethod
    def of(cls, crs: str | None, recorded: str | None = None) -> Self:
        """Return the space of data in `crs`, for a model that has `recorded` its metric or not."""
        geographic = is_geographic(crs)
        radius = sphere_radius(crs) if crs and geographic else EARTH_RADIUS
        space = cls(recorded or ("chordal" if geographic else "euclidean"), radius)
        if space.metric not in ("euclidean", "chordal", "great_circle") and space.centre is None:
            raise InputError(
                f"The metric {space.metric!r} is not known.",
                remedy='Use "euclidean", "chordal", "great_circle" or "local_plane(lon, lat)".',
            )
        if space.centre is not None and (abs(space.centre[0]) > 720 or abs(space.centre[1]) > 90):
            raise InputError(
                f"The centre of {space.metric!r} is not on the globe.",
                remedy="Give its longitude, then its latitude, in degrees.",
            )
        if space.geographic != geographic:
            raise InputError(
                f"The model's ranges are in the metric {space.metric!r}, but the coordinates are "
                f"{'' if geographic else 'not '}declared as lon, lat.",
                remedy="Give the crs that this metric needs; for a fitted model, the one it was fitted with.",
            )
        return space

    def regional_plane(self, coordinates: Floats) -> Self | None:
        """Return the plane that touches the sphere amid these lon, lat, or None if they spread too far."""
        x, y, z = Space("chordal").embed(coordinates[:, :2]).mean(axis=0)
        lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        plane = replace(self, metric=f"local_plane({lon:.4f}, {lat:.4f})")
        with np.errstate(all="ignore"):
            reach = np.hypot(*plane.embed(coordinates)[:, :2].T).max()
        return plane if reach <= _REGION * self.radius else None

    @property
    def geographic(self) -> bool:
        return self.metric != "euclidean"

    @property
    def centre(self) -> tuple[float, float] | None:
        match = _LOCAL_PLANE.fullmatch(self.metric)
        return (float(match[1]), float(match[2])) if match else None

    @property
    def on_sphere(self) -> bool:
        """Whether lon and lat become three axes."""
        return self.geographic and self.centre is None

    def distance(self, lengths: Floats) -> Floats:
        """Return the model's distance between points that lie so far apart in a straight line."""
        return arcs(lengths, self.radius) if self.metric == "great_circle" else lengths

    def embed(self, coordinates: Floats, noun: str = "row") -> Floats:
        """Return the points, shape (n, dim), or (n, dim + 1) on the sphere. NaN stays NaN."""
        if not self.geographic:
            return coordinates
        check_degrees(coordinates, noun)
        directions = _directions(coordinates[:, 0], coordinates[:, 1])
        if self.centre is not None:
            directions = _azimuthal_equidistant(directions, *self.centre)
        return np.column_stack([self.radius * directions, coordinates[:, 2:]])

    def plan_view(self, points: Floats) -> Floats:
        """Return the first two coordinates of these points: what `embed` was given, up to whole turns."""
        if not self.geographic:
            return points[:, :2]
        x, y, z = (
            points[:, :3] if self.centre is None else _from_plane(points / self.radius, *self.centre)
        ).T
        return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))

    def along(self, coordinates: Floats, axis: int) -> Floats:
        """Return how each point moves for a unit along an axis, which on lon, lat is a km east or north."""
        if self.geographic and axis < 2:
            return self.difference(self.embed, coordinates, axis, 1.0)
        dim = coordinates.shape[1] + self.on_sphere
        return np.broadcast_to(np.eye(dim)[axis + self.on_sphere], (len(coordinates), dim))

    def difference(
        self, function: Callable[[Floats], Floats], coordinates: Floats, axis: int, step: float
    ) -> Floats:
        """Return a function's central difference for a unit along an axis. On lon, lat the step is tiny."""
        length: float | Floats = step
        if self.geographic and axis < 2:
            step, latitudes = _STEP_DEGREES, coordinates[:, 1:2]
            if (polar := np.flatnonzero(np.abs(latitudes) > 90 - 100 * step)).size:
                raise InputError(
                    f"East and north have no meaning at the pole, where {name_rows(polar, 'point')} lies.",
                    remedy="Use a polar projection for gradients there.",
                )
            length = self.radius * np.radians(step) * np.cos(np.radians(latitudes) * (axis == 0))
        shift = step * np.eye(coordinates.shape[1])[axis]
        return (function(coordinates + shift) - function(coordinates - shift)) / (2 * length)

    def contiguous(self, coordinates: Floats) -> Floats:
        """Return the coordinates with longitudes that do not jump inside the region that they cover."""
        if not self.geographic or np.ptp(longitudes := coordinates[:, 0]) <= 180:
            return coordinates
        return np.column_stack(
            [unwrap_longitudes(longitudes, central_longitude(longitudes)), coordinates[:, 1:]]
        )


def arcs(chords: Floats, radius: float) -> Floats:
    return 2 * radius * np.arcsin(np.minimum(chords / (2 * radius), 1))


def unwrap_longitudes(longitudes: Floats, centre: float) -> Floats:
    """Add whole turns, so that every longitude lies within 180 degrees of `centre`."""
    return longitudes - 360 * np.floor((longitudes - centre + 180) / 360)


def central_longitude(longitudes: Floats) -> float:
    """Return the middle of the shortest arc that holds all longitudes, in their own turn if they have one."""
    if np.ptp(longitudes) <= 180:
        return float(longitudes.min() + longitudes.max()) / 2
    ordered = np.sort(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps.max() <= 360 - np.ptp(longitudes) + 1e-9:
        return float(longitudes.min() + longitudes.max()) / 2
    return float(ordered[gaps.argmax()] + gaps.max() / 2 + 180) % 360


def check_degrees(coordinates: Floats, noun: str) -> None:
    if coordinates.shape[1] < 2:
        raise InputError("A geographic crs needs two coordinates.", remedy="Give lon, lat in degrees.")
    lon, lat = np.abs(coordinates[:, :2].T)
    for name, values, bound in (("latitude", lat, 90), ("longitude", lon, 720)):
        if (beyond := np.flatnonzero(values > bound)).size:
            swapped = not (lon > 90).any() and not (lat > 360).any()
            raise InputError(
                f"The {name} of {name_rows(beyond, noun)} lies beyond ±{bound} degrees.",
                remedy="The columns look swapped: give longitude first, then latitude."
                if swapped
                else "Give lon, lat in degrees, or the projected crs that these coordinates are in. "
                "Declare a code for a missing place as nodata.",
            )


def _directions(lon: Floats, lat: Floats) -> Floats:
    """Return unit vectors. One place gives one vector to the last bit, at ±180 and at the poles too."""
    lon, latitude = np.radians(unwrap_longitudes(lon, 0.0)), np.radians(lat)
    across = np.where(np.abs(lat) == 90, 0.0, np.cos(latitude))
    return np.column_stack([across * np.cos(lon), across * np.sin(lon), np.sin(latitude)])


def _azimuthal_equidistant(directions: Floats, lon: float, lat: float) -> Floats:
    lon, lat = np.radians([lon, lat])
    x, y, z = directions.T
    outward = x * np.cos(lon) + y * np.sin(lon)
    east, north = y * np.cos(lon) - x * np.sin(lon), z * np.cos(lat) - outward * np.sin(lat)
    angle = np.arctan2(np.hypot(east, north), z * np.sin(lat) + outward * np.cos(lat))
    return np.column_stack([east, north]) / np.sinc(angle / np.pi)[:, None]


def _from_plane(points: Floats, lon: float, lat: float) -> Floats:
    """Undo `_azimuthal_equidistant`."""
    (lon, lat), angle = np.radians([lon, lat]), np.hypot(points[:, 0], points[:, 1])
    east, north = points[:, :2].T * np.sinc(angle / np.pi)
    outward = np.cos(angle) * np.cos(lat) - north * np.sin(lat)
    x, y = outward * np.cos(lon) - east * np.sin(lon), outward * np.sin(lon) + east * np.cos(lon)
    return np.column_stack([x, y, np.cos(angle) * np.sin(lat) + north * np.cos(lat)])
