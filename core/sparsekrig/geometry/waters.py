"""The water around some data: where it ends, and which parts of it hold data."""

import hashlib
import math

import numpy as np
import shapely
from numpy.typing import NDArray

from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.geometry.barriers import on_land
from sparsekrig.geometry.cut_grid import CutGrid
from sparsekrig.geometry.space import central_longitude, unwrap_longitudes
from sparsekrig.schema import Floats

_FEWEST_CELLS, _MOST_CELLS = 64, 128  # along the longer side of the data's box
_GROWTH, _REACH = 1.5, 4.0  # outside that box cells grow by this factor, as far as so many times the side
_OFFSET = math.sqrt(2) / 10  # of the grid against the box, so that no barrier runs along a grid line
_AT_THE_EDGE, _WELL_INSIDE = 0.5, 4.0  # cells
_MOST_DEGREES = 270


class FarBarriersError(InputError):
    """No barrier lies anywhere near the data."""


class Waters:
    """Barriers and data in plan view, on a grid whose cells are of size 1 among the data.

    `shapes` and all coordinates are x, y in the data's system. `coarser` multiplies the size of the cells.
    """

    def __init__(self, shapes: np.ndarray, data: Floats, *, geographic: bool, coarser: float = 1.0) -> None:
        self._centre = central_longitude(data[:, 0]) if geographic else None
        corners = np.array([edge(self._unwrapped(data), axis=0) for edge in (np.min, np.max)])
        if geographic and np.ptp(corners[:, 0]) > _MOST_DEGREES:
            raise UnsupportedError(
                f"Barriers need data within {_MOST_DEGREES} degrees of longitude.",
                remedy="Use a projected crs, such as a polar one, or map one ocean at a time.",
            )
        scales = np.array([math.cos(math.radians(corners[:, 1].mean())) if geographic else 1.0, 1.0])
        cells = np.clip(math.sqrt(len(data)), _FEWEST_CELLS, _MOST_CELLS) / coarser
        side = (np.ptp(corners, axis=0) * scales).max()
        if side <= 1e-9 * np.abs(corners).max():  # the data lie at one place
            side = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max()
        self.cell = float(side / cells)  # along y
        self._origin, self._scales = corners[0], scales / self.cell
        self.box = np.ptp(corners, axis=0) * self._scales
        ticks = _ticks(self.box[0], cells), _ticks(self.box[1], cells)
        turns = [np.array([turn, 0]) for turn in ((0, -360, 360) if geographic else (0,))]
        self.shapes = np.concatenate(
            [shapely.transform(shapes, lambda xy, by=turn: self._scaled(xy + by)) for turn in turns]
        )
        region = shapely.box(ticks[0][0], ticks[1][0], ticks[0][-1], ticks[1][-1])
        if not (near := shapely.intersects(self.shapes, region)).any():
            raise _far_error(shapes, corners)
        continued = _continuations(self.shapes[near], self.box, 2 * _REACH * _GROWTH * cells)
        self.grid = CutGrid(np.array([*self.shapes[near], *continued]), ticks)
        self.sampled = np.zeros(len(self.grid.places), bool)  # the nodes of the waters that hold data
        if len(self.sampled) and (wet := ~self.on_land(data)).any():
            self.sampled = np.isin(self.grid.waters, self.grid.waters[self._nodes(data[wet])])

    def __repr__(self) -> str:
        """Tell waters apart by their content, which the names of checkpoints rest on."""
        digest = hashlib.sha256(b"".join(shapely.to_wkb(self.shapes))).hexdigest()
        return f"Waters({self._origin.tolist()}, {self._scales.tolist()}, {self.box.tolist()}, {digest})"

    def on_grid(self, coordinates: Floats) -> Floats:
        return self._scaled(self._unwrapped(coordinates))

    def on_land(self, coordinates: Floats) -> NDArray[np.bool_]:
        return on_land(self.shapes, self.on_grid(coordinates))

    def on_lines(self, coordinates: Floats) -> NDArray[np.bool_]:
        """Return which points lie exactly on a line, and so on neither side."""
        lines = shapely.multilinestrings(self.shapes[shapely.get_dimensions(self.shapes) == 1])
        shapely.prepare(lines)
        return shapely.intersects_xy(lines, *self.on_grid(coordinates).T)

    def count_smaller(self, cells: float) -> int:
        """Return how many barriers among the data have a box whose diagonal is shorter."""
        bounds = shapely.bounds(self.shapes[shapely.intersects(self.shapes, shapely.box(0, 0, *self.box))])
        return int(np.count_nonzero(np.linalg.norm(bounds[:, 2:] - bounds[:, :2], axis=1) < cells))

    def without_result(self, coordinates: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Return which points lie on land, and which in water from which no path leads to data."""
        land, cut_off = self.on_land(coordinates), np.zeros(len(coordinates), bool)
        if not self.sampled.all():
            cut_off[~land] = ~self.sampled[self._nodes(coordinates[~land])]
        return land, cut_off

    def _nodes(self, coordinates: Floats) -> NDArray[np.int64]:
        return self.grid.interpolation(self.on_grid(coordinates))[0][:, 0]

    def _scaled(self, coordinates: Floats) -> Floats:
        return (coordinates - self._origin) * self._scales

    def _unwrapped(self, coordinates: Floats) -> Floats:
        if self._centre is None:
            return coordinates[:, :2]
        return np.column_stack([unwrap_longitudes(coordinates[:, 0], self._centre), coordinates[:, 1]])


def _ticks(length: float, cells: float) -> Floats:
    count = math.ceil(math.log(1 + _REACH * cells * (1 - 1 / _GROWTH), _GROWTH))
    inner, outer = np.arange(math.ceil(length + _OFFSET) + 1), (_GROWTH ** np.arange(count + 1)).cumsum()
    return np.concatenate([-outer[::-1], inner, inner[-1] + outer]) - _OFFSET


def _continuations(shapes: np.ndarray, box: Floats, length: float) -> list[shapely.LineString]:
    """Return lines that carry on each barrier that reaches an edge of the data's box, straight outwards.

    A peninsula or a fault is usually drawn as far as the edge of the map, and does not end there.
    """
    bounds, lines = shapely.bounds(shapes).reshape(-1, 2, 2), []
    among_data = shapely.intersects(shapes, shapely.box(0, 0, *box))
    for axis in range(2):
        low, high = bounds[:, :, axis].T
        reaches = {-1: low < _AT_THE_EDGE, 1: high > box[axis] - _AT_THE_EDGE}
        inside = np.minimum(high, box[axis]) - np.maximum(low, 0) > _WELL_INSIDE
        for sign, reached in reaches.items():
            for shape in shapes[reached & inside & (among_data | reaches[-sign])]:
                vertices = shapely.get_coordinates(shape)
                end = vertices[np.argmax(sign * vertices[:, axis])]
                lines.append(shapely.LineString([end, end + sign * length * np.eye(2)[axis]]))
    return lines


def _far_error(shapes: np.ndarray, corners: Floats) -> InputError:
    theirs, ours = (
        "x {:.7g} to {:.7g}, y {:.7g} to {:.7g}".format(*each.T.ravel())
        for each in (shapely.total_bounds(shapes).reshape(2, 2), corners)
    )
    return FarBarriersError(
        f"The barriers ({theirs}) lie nowhere near the data ({ours}).",
        remedy="State the crs of the data and of the barriers' file, and check that x comes before y.",
    )
