"""Barriers laid over the data, and the checks of data and targets against them."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from sparsekrig.checks.nodata import is_code
from sparsekrig.covariance.barrier_factor import BarrierFactor
from sparsekrig.errors import InputError, name_rows
from sparsekrig.geometry.barriers import Barriers
from sparsekrig.geometry.blocks import Support
from sparsekrig.geometry.column_roles import LON_LAT
from sparsekrig.geometry.space import Space, check_degrees, is_geographic, reproject
from sparsekrig.problem.inputs import Data, Variables
from sparsekrig.problem.observations import require_moderate
from sparsekrig.problem.targets import Places
from sparsekrig.schema import Floats, Notice

if TYPE_CHECKING:
    from sparsekrig.covariance.barrier_vectors import NodeVectors
    from sparsekrig.geometry.waters import Waters

_MOST_DISTANCES = 1e8  # that are measured through water; past this the grid is made coarser
_LEAK = 0.2  # the mean factor between opposed shores from which the user is told
_RESOLVED = 3  # cells

CUT_OFF = "no way through the water leads from there to any datum"
CUT_OFF_REMEDY = (
    "Leave such targets out, add data there, or open a passage. A barrier that reaches the edge of the "
    "data's box is taken to go on."
)


@dataclass(frozen=True, eq=False)
class LaidBarriers:
    """Barriers on a grid that suits some data. The same barriers and places always give the same grid."""

    waters: "Waters"
    shapes: np.ndarray  # in the data's system
    found: list[Notice]
    _factors: dict[Space, BarrierFactor] = field(default_factory=dict)

    @classmethod
    def among(cls, barriers: Barriers, data: Data | Variables, crs: str | None) -> Self:
        """Lay the barriers over the rows that have a place and a value, and refuse any of these on land."""
        named = data.variables if isinstance(data, Variables) else {"": data}
        rows = {name: _placed_rows(each) for name, each in named.items()}
        places = {name: each.coordinates[rows[name], :2] for name, each in named.items()}
        laid = cls.over(barriers, np.vstack(list(places.values())), crs)
        notices = []
        for name, own in places.items():
            if (dry := rows[name][laid.waters.on_land(own)]).size:
                raise InputError(
                    f"{len(dry):,} of the {len(own):,} data{f' of {name!r}' * bool(name)} lie inside a "
                    f"barrier polygon: {name_rows(dry)}.",
                    remedy="Polygons are land. If they outline the water instead, give their rings as lines, "
                    "and the polygons as the mask."
                    if 2 * len(dry) > len(own)
                    else "Correct or remove these rows, or shrink the polygons a little, as shapely.buffer "
                    "does with a negative distance.",
                )
            if (astride := rows[name][laid.waters.on_lines(own)]).size:
                message = (
                    f"A barrier line passes exactly through {name_rows(astride)}. Each was put on one side "
                    "of it; move it a little to choose which."
                )
                notices.append(Notice(code="data-on-barrier", message=message))
        return replace(laid, found=laid.found + notices) if notices else laid

    @classmethod
    def over(cls, barriers: Barriers, coordinates: Floats, crs: str | None) -> Self:
        """Lay the barriers over these places. They keep the result, as one job asks for it many times."""
        from sparsekrig.covariance.barrier_vectors import distances_needed
        from sparsekrig.geometry.waters import FarBarriersError, Waters

        if coordinates.shape[1] < 2 or not len(coordinates):
            raise InputError(
                "Barriers need data with x and y.", remedy="Give both coordinates, or leave `barriers` out."
            )
        places = coordinates[:, :2]
        key = crs, hashlib.sha256(places.tobytes()).digest()
        if (laid := barriers.derived.get(key)) is None:
            require_moderate(places, "coordinates")
            if geographic := is_geographic(crs):
                check_degrees(places, "row")
            notices: list[Notice] = []
            shapes, coarser = barriers.shapes(crs, notices), 1.0
            try:
                waters = Waters(shapes, places, geographic=geographic)
            except FarBarriersError as far:  # GeoJSON is in degrees by its standard, unless it says otherwise
                if barriers.crs or geographic or not crs:
                    raise
                try:
                    shapes = Barriers(geometries=barriers.geometries, crs=LON_LAT).shapes(crs, [])
                    waters = Waters(shapes, places, geographic=False)
                except InputError:
                    raise far from None
                message = f"The barriers were taken to be in degrees ({LON_LAT})."
                notices.append(Notice(code="crs-assumed", message=message))
            while (excess := distances_needed(waters) / _MOST_DISTANCES) > 1:
                coarser *= max(excess ** (1 / 3), 1.25)
                waters = Waters(shapes, places, geographic=geographic, coarser=coarser)
            barriers.derived.clear()
            barriers.derived[key] = laid = cls(waters, shapes, notices)
        return laid

    @cached_property
    def _vectors(self) -> "NodeVectors":
        from sparsekrig.covariance.barrier_vectors import node_vectors

        return node_vectors(self.waters)

    def factor(self, space: Space) -> BarrierFactor:
        return self._factors.setdefault(space, BarrierFactor(self.waters, self._vectors.vectors, space))

    def outlines(self, source: str | None, target: str | None) -> list[Floats]:
        """Return the lines and rings for a picture, moved from the data's system into another."""
        import shapely

        paths = [*self.shapes[shapely.get_dimensions(self.shapes) == 1], *shapely.get_rings(self.shapes)]
        vertices, owners = shapely.get_coordinates(paths, return_index=True)
        return np.split(reproject(vertices, source, target), np.flatnonzero(np.diff(owners)) + 1)

    @cached_property
    def notices(self) -> list[Notice]:
        """What was repaired, and where the barriers separate less than the user would expect."""
        vectors, doubts = self._vectors, []
        if small := self.waters.count_smaller(_RESOLVED):
            doubts.append(
                f"{small:,} of the barriers among the data span less than {_RESOLVED * self.waters.cell:.3g} "
                "units of the coordinates, and by themselves hardly separate anything."
            )
        if vectors.leak > _LEAK:
            doubts.append(f"Across the barriers, {100 * vectors.leak:.0f} % of the correlation is left.")
        if vectors.shared:
            doubts.append("There are so many separate waters that some which lie far apart stay correlated.")
        message = " ".join([*doubts, "Map a smaller region at a time if that matters."])
        return self.found + [Notice(code="barriers-unresolved", message=message)] * bool(doubts)


def _placed_rows(data: Data) -> NDArray[np.int64]:
    valued = ~(np.isnan(data.values) | is_code(data.values, data.nodata)) | bool(data.each)
    return np.flatnonzero(valued & ~np.isnan(data.coordinates).any(axis=1))


def in_water(places: Places, waters: "Waters") -> Places:
    """Refuse targets that can have no result. A block or a polygon becomes the mean over its water."""
    assert places.at_data is not None
    (land, cut_off), support = waters.without_result(places.at_data.points), places.at_data.support
    if support is not None:
        points, weights, owners = support.nodes(places.at_data.points)
        wet = ~np.logical_or(*waters.without_result(points))
        has_water = np.bincount(owners, wet) > 0
        land, cut_off = land & ~has_water, cut_off & ~has_water
        if not (wet := wet | ~has_water[owners]).all():  # a channel may pass between all the nodes
            counts, changed = np.bincount(owners[wet]), {}
            for name, sites in (("sites", places.sites), ("at_data", places.at_data)):
                assert sites.support is not None
                offsets = sites.support.nodes(np.zeros_like(sites.points))[0][wet]
                own = Support.in_turn(offsets, weights[wet], counts, sites.support.spans)
                changed[name] = replace(sites, support=own)
            places = replace(places, sites=changed["sites"], at_data=changed["at_data"])
    if land.any():
        raise InputError(
            f"A barrier polygon covers {name_rows(np.flatnonzero(land), 'target')}.",
            remedy="Leave such targets out, or use a grid, whose cells on land are null.",
        )
    if cut_off.any():
        raise InputError(
            f"The barriers cut off {name_rows(np.flatnonzero(cut_off), 'target')}: {CUT_OFF}.",
            remedy=CUT_OFF_REMEDY,
        )
    return places
