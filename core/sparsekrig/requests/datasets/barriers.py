"""The `barriers` of a request: GeoJSON, or the lines and polygons of a dataset."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Discriminator, Field, Tag

from sparsekrig.errors import InputError
from sparsekrig.geometry.barriers import ABOUT_BARRIERS, Barriers
from sparsekrig.problem.barriers import CUT_OFF, CUT_OFF_REMEDY, LaidBarriers
from sparsekrig.requests.datasets.masks import at_layer
from sparsekrig.requests.datasets.sources import Dataset, Sources
from sparsekrig.schema import Floats, Notice, plain_errors


def _form(value: Any) -> str:
    named = isinstance(value, Dataset) or (isinstance(value, dict) and "dataset" in value)
    return "<file>" if named else "<geojson>"


BarriersInput = Annotated[
    Annotated[Annotated[Dataset, Tag("<file>")] | Annotated[Barriers, Tag("<geojson>")], Discriminator(_form)]
    | None,
    Field(description=ABOUT_BARRIERS),
]


def read_barriers(
    given: Dataset | Barriers | None, sources: Sources, notices: list[Notice]
) -> Barriers | None:
    if not isinstance(given, Dataset):
        return given
    with at_layer(given, sources, "barriers", ("lines", "polygons")).open(sources) as table:
        if not (geometries := table.lines or table.polygons):
            table.require_places()
            raise InputError(
                "The file holds neither lines nor polygons.",
                remedy="Give the barriers as GeoJSON, a shapefile, a GeoPackage or a column of WKT.",
            )
        notices += table.notices
        with plain_errors():
            return Barriers(geometries=[each for each in geometries if each], crs=table.crs)


def wet_cells(
    laid: LaidBarriers, centres: Floats, kept: NDArray[np.bool_], notices: list[Notice]
) -> NDArray[np.bool_]:
    """Return which of a grid's `kept` cells lie in water with data. `centres` are in the data's system."""
    cells = np.flatnonzero(kept & ~np.isnan(centres).any(axis=1))
    land, cut_off = laid.waters.without_result(centres[cells])
    if len(cells) and (land | cut_off).all():
        raise InputError(
            f"The barriers cut off the whole grid: {CUT_OFF}."
            if cut_off.any()
            else "The whole grid lies inside barrier polygons, which are land.",
            remedy=CUT_OFF_REMEDY if cut_off.any() else "Lay the grid over the water, or use smaller cells.",
        )
    if count := np.count_nonzero(cut_off):
        message = f"The barriers cut off {count:,} cells, which have no result: {CUT_OFF}. {CUT_OFF_REMEDY}"
        notices.append(Notice(code="targets-cut-off", message=message))
    wet = kept.copy()
    wet[cells[land | cut_off]] = False
    return wet
