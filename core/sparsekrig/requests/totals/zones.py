"""Which share of each target lies in which zone."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sparsekrig.errors import InputError, enumerate_words
from sparsekrig.geometry.cell_shares import cell_shares
from sparsekrig.geometry.column_roles import LON_LAT, stem
from sparsekrig.geometry.polygons import covered, to_shapes
from sparsekrig.geometry.space import is_geographic, reproject, same_crs
from sparsekrig.io.safe_names import quoted
from sparsekrig.io.table import Table
from sparsekrig.requests.datasets.masks import GeoJSON, degrees_assumed, open_outlines
from sparsekrig.requests.datasets.sources import Raster, Sources
from sparsekrig.requests.totals.pieces import TargetPieces
from sparsekrig.schema import Floats, Indices, Notice
from sparsekrig.simulation.totals import Zones

_COVERED = 0.995  # of a polygon's area, below which it is told
_STEPS = 100  # along a polygon's longer side, at which its edges are bent into another crs


@dataclass(frozen=True, eq=False)
class Outlines:
    """Named polygons in the targets' crs."""

    shapes: dict[str, Any]
    notices: list[Notice]

    @classmethod
    def read(
        cls,
        given: Raster | GeoJSON,
        names: str | None,
        crs: str | None,
        near: Floats,
        sources: Sources,
        option: str,
    ) -> Self | None:
        """Return None for a raster. `near` holds places that show whether polygons are in degrees."""
        import shapely

        with open_outlines(given, sources, option) as table:
            if table.grid:
                return None
            if table.polygons is None:
                table.require_places()
                raise InputError(
                    "The file holds neither polygons nor a raster with upright cells of one size.",
                    remedy="Give the outlines of the areas, or a raster of their codes.",
                )
            notices, rows = list(table.notices), [row for row, each in enumerate(table.polygons) if each]
            shapes = to_shapes([table.polygons[row] for row in rows], notices)
            shapes = _converted(shapes, table, crs, near, notices)
            parts = defaultdict(list)
            for name, shape in zip(_names(table, rows, names), shapes, strict=True):
                parts[name].append(shape)
        return cls({name: shapely.union_all(each) for name, each in parts.items()}, notices)

    def bounds(self) -> Floats:
        import shapely

        return shapely.total_bounds(list(self.shapes.values())).reshape(2, 2)

    def zones(self, pieces: TargetPieces) -> Zones:
        """The cells of a grid are cut at the polygons' edges. Other targets count where their centre is."""
        import shapely

        if pieces.axes < 2:
            raise InputError("Polygons need targets with two coordinates.", remedy="Give x and y.")
        shapes: dict[str | None, Any] = dict(self.shapes.items())
        if len(shapes) > 1:
            shapes = {None: shapely.union_all(list(shapes.values()))} | shapes
        found = [_shares(shape, pieces) for shape in shapes.values()] if pieces.grid is None else None
        targets, shares = zip(*(found or _cut_cells(shapes, pieces)), strict=True)
        zone = np.repeat(np.arange(len(shapes)), list(map(len, targets)))
        return Zones(list(shapes), zone, np.concatenate(targets), np.concatenate(shares))


def _converted(
    shapes: np.ndarray, table: Table, crs: str | None, near: Floats, notices: list[Notice]
) -> np.ndarray:
    """Polygons that state no crs are in the targets', unless only GeoJSON's own, degrees, fits."""
    import shapely

    def from_crs(own: str) -> np.ndarray:
        steps = np.ptp(shapely.bounds(shapes).reshape(-1, 2, 2), axis=1).max(axis=1) / _STEPS
        return shapely.transform(shapely.segmentize(shapes, steps), lambda at: reproject(at, own, crs))

    def meet(candidates: np.ndarray) -> bool:
        low, high = shapely.total_bounds(candidates).reshape(2, 2)
        return bool((low <= near[:, :2].max(axis=0)).all() and (high >= near[:, :2].min(axis=0)).all())

    if crs and table.crs and not same_crs(crs, table.crs):
        if np.isnan(shapely.get_coordinates(moved := from_crs(table.crs))).any():
            raise InputError(
                "The polygons reach beyond what the targets' crs covers.", remedy="Check both, or clip them."
            )
        return shapely.make_valid(moved, method="structure", keep_collapsed=False)
    doubtful = crs and not table.crs and table.geometry[0] == "lon" and near.shape[1] > 1
    if doubtful and not meet(shapes) and meet(moved := from_crs(LON_LAT)):
        notices.append(degrees_assumed("The polygons were"))
        return moved
    return shapes


def _names(table: Table, rows: list[int], column: str | None) -> list[str]:
    """Return the attribute asked for, or else one that tells the polygons apart, or else their numbers."""

    def cells(name: str) -> list[str]:
        codes, text = table.labels(name)
        return [text(codes[row]) for row in rows]

    if column is not None:
        return [name or "(unnamed)" for name in cells(table.find(column))]
    usual = [name for word in ("name", "id") for name in table.columns if stem(name) == word]
    for name in usual + [name for name in table.columns if table.kind(name) == "text"]:
        if len(set(found := cells(name)) - {""}) == len(rows):
            return found
    return [str(row + 1) for row in rows]


def _turns(shape: Any, crs: str | None) -> list[Any]:
    """Return the shape, and on lon, lat also a whole turn to either side."""
    from shapely.affinity import translate

    return [translate(shape, turn) for turn in (0, -360, 360)] if is_geographic(crs) else [shape]


def _shares(shape: Any, pieces: TargetPieces) -> tuple[Indices, Floats]:
    inside = np.flatnonzero(covered(np.array(_turns(shape, pieces.crs)), pieces.points[:, :2]))
    return inside, np.ones(len(inside))


def _cut_cells(shapes: dict[str | None, Any], pieces: TargetPieces) -> list[tuple[Indices, Floats]]:
    """Return the targets in each shape with their shares, and warn of shapes that they do not fill."""
    from scipy.sparse import csr_array

    grid, count = pieces.grid, len(pieces.cells)
    assert grid is not None
    plan = grid.shape[0] * grid.shape[1]
    columns = csr_array((np.ones(count), (pieces.cells % plan, np.arange(count))), (plan, count))
    found, unfilled = [], []
    for name, shape in shapes.items():
        parts = [cell_shares(turned, grid) for turned in _turns(shape, pieces.crs)]
        cells, shares = map(np.concatenate, zip(*parts, strict=True))
        levels = np.diff((within := columns[cells]).indptr)
        found.append((within.indices.astype(np.int64), np.repeat(shares, levels)))
        filled = shares[levels > 0].sum() * grid.cell[0] * grid.cell[1] / shape.area
        if name is not None and filled < _COVERED:
            unfilled.append(f"{100 * filled:.3g} % of {quoted(name)}")
    if unfilled:
        message = (
            f"The totals hold only {enumerate_words(unfilled)}. The rest lies outside the grid, or is left "
            "out by the mask or by `within`."
        )
        pieces.notices.append(Notice(code="zones-not-covered", message=message))
    return found


def labelled_zones(labels: np.ndarray, notices: list[Notice]) -> Zones:
    """Return a zone for each label: numbers in their order, then texts in theirs."""
    names = sorted(
        set(labels) - {""}, key=lambda name: (not name.isdecimal(), name.isdecimal() * len(name), name)
    )
    numbers = {name: number for number, name in enumerate(names)}
    target = np.flatnonzero(labels != "")
    zone = np.array([numbers[label] for label in labels[target]], np.int64)
    if lacking := len(labels) - len(target):
        message = f"{lacking:,} of the {len(labels):,} targets are in no zone, and so in no total."
        notices.append(Notice(code="outside-zones", message=message))
    if len(names) < 2:
        return Zones(names, zone, target, np.ones(len(target)))
    return Zones([None, *names], np.append(0 * zone, zone + 1), np.tile(target, 2), np.ones(2 * len(target)))
