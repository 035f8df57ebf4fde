"""The piece of ground that each target stands for: its place and its size."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.geometry.polygons import to_shapes
from sparsekrig.geometry.space import check_degrees, is_geographic
from sparsekrig.plots.map_layout import find_grid
from sparsekrig.problem.labels import as_labels
from sparsekrig.requests.datasets.data import LoadedData
from sparsekrig.requests.datasets.labels import with_labels_read
from sparsekrig.requests.datasets.sources import Dataset, Raster, Sources
from sparsekrig.requests.datasets.targets import LoadedTargets
from sparsekrig.schema import Floats, Indices, Notice
from sparsekrig.simulation.target_sizes import box_sizes, polygon_sizes

_BYTES_PER_TARGET = 200
_FEWEST_ON_A_GRID = 50  # fewer points lie on some grid with gaps by chance


@dataclass(frozen=True, eq=False)
class TargetPieces:
    """The arrays are of the targets that are not masked."""

    points: Floats
    sizes: Floats
    axes: int  # how many the sizes span; dates do not count
    crs: str | None
    grid: GridLayout | None  # set if the pieces are cells of one ...
    cells: Indices  # ... and then the cell of each
    kept: Indices  # where each stands among all targets
    count: int  # of all targets
    file: Dataset | None  # of the targets
    sources: Sources
    notices: list[Notice]

    @classmethod
    def of(
        cls, places: LoadedTargets, data: LoadedData | None, crs: str | None, file: Any, sources: Sources
    ) -> Self:
        targets, grid, notices = places.targets, places.layout, list[Notice]()
        points = targets.locate(None, _BYTES_PER_TARGET)[0]
        kept = np.arange(places.count) if places.kept is None else np.flatnonzero(places.kept)
        dates = {*targets.time_axes, *(data.data.first.time_axes if data else ())}
        spatial = [axis for axis in range(points.shape[1]) if axis not in dates]
        _require_space(points, spatial, crs)
        cells = kept
        if targets.polygons is not None:
            sizes = polygon_sizes(to_shapes(targets.polygons), crs)
        elif grid is not None:
            sizes = box_sizes(points, [grid.cell[axis] for axis in spatial], crs)
        else:
            every = places.restored.get("coordinates", points)[:, spatial]
            grid, cells, sides = _listed_cells(every, targets.block, points.shape[1], spatial, notices)
            sizes, cells = box_sizes(points, sides, crs), cells[kept]
        own_file = file if isinstance(file, Dataset) else None
        return cls(
            points, sizes, len(spatial), crs, grid, cells, kept, places.count, own_file, sources, notices
        )

    def numbers(self, given: Floats | str | Raster, option: str) -> Floats:
        """Return a number for each piece: as listed, from a column of the targets' file, or from a raster."""
        if isinstance(given, Raster):
            return given.at(self.points, self.crs, self.sources, self.notices)
        if isinstance(given, str):
            with self._file_for(given, option).open(self.sources) as table:
                given = table.numbers(table.find(given))
        return self._of_kept(given, option) if given.ndim else np.broadcast_to(given, len(self.kept))

    def labels(self, given: str | tuple[str, ...] | Raster, option: str) -> np.ndarray:
        """Return a text for each piece, which is empty where it is missing."""
        if isinstance(given, Raster):
            codes, which = np.unique(self.numbers(given, option), return_inverse=True)
            return np.array(as_labels(codes), object)[which]
        file = self._file_for(given, option) if isinstance(given, str) else None
        return self._of_kept(np.array(with_labels_read(given, file, self.sources), object), option)

    def _file_for(self, column: str, option: str) -> Dataset:
        if self.file is None:
            raise InputError(
                f"`{option}` names the column {column[:60]!r}, but the targets do not come from a file.",
                remedy="Give a raster, or a file of targets with that column. A column of the data will "
                "not do: krige it to a raster first.",
            )
        return self.file

    def _of_kept(self, column: np.ndarray, option: str) -> np.ndarray:
        if len(column) != self.count:
            raise InputError(
                f"There are {self.count:,} targets, but `{option}` has {len(column):,} entries.",
                remedy="Give one for each target, masked ones included; on a grid with x fastest.",
            )
        return column[self.kept]


def _require_space(points: Floats, spatial: list[int], crs: str | None) -> None:
    if not 1 <= len(spatial) <= 3 or spatial[-1] != len(spatial) - 1:
        raise UnsupportedError(
            "Totals need one to three axes of space, and any dates after them.",
            remedy="Give the coordinates as x, y, z. On any axes, `thresholds` counts targets.",
        )
    if np.ptp(points[:, len(spatial) :], axis=0).any():
        raise UnsupportedError(
            "The targets have several dates, and a total over them would count each place more than once.",
            remedy="Ask for one date at a time.",
        )
    if is_geographic(crs):
        check_degrees(points, "target")


def _listed_cells(
    points: Floats, block: Any, dim: int, spatial: list[int], notices: list[Notice]
) -> tuple[GridLayout | None, Indices, list[float]]:
    """Return the grid whose cells the listed targets are, if any; the cell of each; and their sides."""
    grid, cells = find_grid(None, points) or (None, np.arange(len(points)))
    assert not isinstance(cells, slice)
    if block is not None:
        if not (sides := block.sides(dim)[spatial]).all():
            raise InputError("A block with a side of 0 has no size to total.", remedy="Give it every side.")
        return grid if grid and np.allclose(grid.cell[:2], sides[:2]) else None, cells, sides.tolist()
    if grid is None or len(points) < min(grid.size, _FEWEST_ON_A_GRID):
        raise InputError(
            "The targets are listed points that form no grid, so they have no size to total.",
            remedy="Use a grid (--cell), or give the size of each as a block (--block).",
        )
    message = f"Each listed target counts as a cell of {' x '.join(f'{side:g}' for side in grid.cell)}."
    notices.append(Notice(code="cell-assumed", message=message))
    return grid, cells, list(grid.cell)
