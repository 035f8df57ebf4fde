"""The `style` of a request, and what else its result needs for pictures and reports."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from sparsekrig.errors import InputError, TooLargeError
from sparsekrig.geometry.column_roles import LON_LAT
from sparsekrig.geometry.polygons import rings_of
from sparsekrig.geometry.space import is_geographic, reproject
from sparsekrig.io.write.parts import Parts
from sparsekrig.kriging.presentation import MapStyle
from sparsekrig.kriging.results import Map
from sparsekrig.requests.datasets.masks import GeoJSON, Mask, open_outlines
from sparsekrig.requests.datasets.sources import Raster, Sources
from sparsekrig.schema import Floats, Notice, Result, Schema

MOST_VERTICES = 2_000_000

Spelling = Callable[[int | None], str]  # the command, given the seed that was drawn for it, if any


class StyleInput(MapStyle):
    outline: Mask | None = Field(None, description="Polygons to draw over the map: GeoJSON, or a file's.")


class Styled(Schema):
    style: StyleInput | None = Field(None, description="How pictures, reports and contours show the map.")


class Presentation:
    """Reads the outline at once, so that a fault is told before the work, and later completes results."""

    def __init__(
        self, style: StyleInput | None, sources: Sources, command: Spelling | None = None, seeded: bool = True
    ) -> None:
        self._style, self._command, self._seeded = style, command, seeded
        self._outline = _read_outline(style.outline, sources) if style and style.outline else None

    @classmethod
    def of(cls, request: Any, sources: Sources, command: Spelling | None = None) -> "Presentation":
        return cls(getattr(request, "style", None), sources, command, getattr(request, "seed", 0) is not None)

    def __call__(self, result: Any) -> Any:
        if isinstance(result, Parts):
            return replace(result, blocks=lambda: map(self, result.blocks()))
        fields: dict[str, Any] = {}
        if self._command:
            fields["command"] = self._command(None if self._seeded else getattr(result, "seed", None))
        if self._style and isinstance(result, Map):
            stated = self._style.model_fields_set - {"outline"}
            fields["style"] = result.style.model_copy(
                update={key: getattr(self._style, key) for key in stated}
            )
            fields |= self._outlines_on(result)
        return result.model_copy(update=fields) if isinstance(result, Result) else result

    def _outlines_on(self, result: Map) -> dict[str, Any]:
        """An outline that states no crs is in the map's, unless only GeoJSON's own, degrees, fits."""
        if self._outline is None:
            return {}
        vertices, starts, systems = self._outline
        targets = result.coordinates[:, :2]
        low, high = np.fmin.reduce(targets), np.fmax.reduce(targets)
        margin = (high - low).max()
        for crs in systems if len(low) > 1 else ():
            moved = reproject(vertices, crs, result.crs)
            for turn in (0, 360, -360) if is_geographic(result.crs) else (0,):
                box = np.array([np.fmin.reduce(moved), np.fmax.reduce(moved)]) + np.array([turn, 0])
                if (box[0] <= high + margin).all() and (box[1] >= low - margin).all():
                    return {"outlines": [*result.outlines, *np.split(moved, starts)]}
        message = "The outline lies far from the targets, and is not drawn. Check the crs of both."
        return {"warnings": [*result.warnings, Notice(code="style-not-met", message=message)]}


def _read_outline(outline: Raster | GeoJSON, sources: Sources) -> tuple[Floats, Any, list[str | None]]:
    """Return the vertices, where each ring after the first starts, and the systems that they may be in."""
    with open_outlines(outline, sources, "style.outline") as table:
        polygons = [polygon for polygon in table.polygons or () if polygon]
    if not polygons:
        raise InputError(
            "The outline holds no polygons.", remedy="Give polygons, as GeoJSON, a shapefile or a GeoPackage."
        )
    rings = [ring for polygon in polygons for ring in rings_of(polygon)]
    if (count := sum(map(len, rings))) > MOST_VERTICES:
        raise TooLargeError(
            f"The outline has {count:,} vertices; the limit is {MOST_VERTICES:,}.", remedy="Simplify it."
        )
    in_degrees = not table.crs and table.geometry[0] == "lon"
    return (
        np.vstack(rings),
        np.cumsum(list(map(len, rings[:-1])), dtype=int),
        [table.crs, *[LON_LAT] * in_degrees],
    )
