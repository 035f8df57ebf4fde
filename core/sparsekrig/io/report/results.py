"""The chapters on what was computed: maps, their figures, and totals."""

from typing import Any

import numpy as np

from sparsekrig.design.options import SamplingDesign
from sparsekrig.exploration.results import rounded
from sparsekrig.io.report.blocks import Chapter, Listing, Picture
from sparsekrig.io.write.tables import to_table
from sparsekrig.kriging.results import Map
from sparsekrig.plots.figure import picture_of
from sparsekrig.plots.layers import Layer, layers_of
from sparsekrig.plots.sampling import Sampling
from sparsekrig.problem.footprint import spread_sample

_MOST_LISTED, _MOST_COLUMNS = 200, 14  # targets whose numbers are all given
_TESTED = 20_000  # targets, of which the share far from the samples is found
_MEANINGS = {
    "mean": "The mean is the best estimate.",
    "standard deviation": "The standard deviation is the size of its likely error.",
    "most likely": "The most likely class may still be less likely than the others together.",
    "median": "The true value is as likely to lie above the median as below it.",
    "realisation 1": "Each realisation is one of the fields that the model and any data allow.",
}


def _targets(result: Map, layer: Layer) -> str:
    count = int(np.isfinite(layer.values).sum())
    if result.grid is None:
        noun = "polygon" if result.polygons else getattr(result.report, "support", "point")
        return f"{count:,} {noun}{'s' * (count != 1)}"
    return f"{count:,} cells of {' × '.join(f'{side:,.6g}' for side in result.grid.cell)}"


def _extrapolated(result: Map, layer: Layer) -> list[str]:
    places = spread_sample(result.coordinates[np.isfinite(layer.values)], _TESTED)
    if result.samples is None or result.polygons or not len(places):
        return []
    sampling = Sampling(result, result.samples)
    if not (share := np.mean(sampling.remoteness(places) > 1)):
        return []
    about = f"About {100 * share:.0f} %" if share >= 0.01 else "Under 1 %"
    return [f"{about} of them lie {sampling.far_words}, and rest on the model more than on the data."]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else rounded(value, 6)
    return "" if value is None else str(value)


def _every_target(result: Map) -> Listing:
    table = to_table(result)
    shown = table.select(range(min(table.num_columns, _MOST_COLUMNS)))
    rows = list(zip(*([_cell(cell) for cell in column.to_pylist()] for column in shown.columns), strict=True))
    some = f"The first {_MOST_COLUMNS} of {table.num_columns} columns." * (table.num_columns > _MOST_COLUMNS)
    return Listing(shown.column_names, rows, some, labels=0)


def figures_of(layer: Layer) -> list[str]:
    """Return the lowest, the mean and the highest value."""
    known = layer.values[np.isfinite(layer.values)]
    known = known.round(4) if layer.kind == "probability" else known
    return [rounded(each) for each in (known.min(), known.mean(), known.max())] if len(known) else [""] * 3


def _design_chapter(design: SamplingDesign) -> Chapter:
    measure = "mean variance" if design.report.criterion == "variance" else "expected misclassified share"
    finding = (
        f"Sampling these {len(design.score):,} places lowers the {measure} from "
        f"{rounded(design.initial_score)} to {rounded(design.score[-1])}."
    )
    caption = "The places to sample, in their order, and what they gain."
    return Chapter("Design", [Picture.of(picture_of(design), caption), _every_target(design)], [finding])


def results_chapter(result: Map) -> Chapter:
    if isinstance(result, SamplingDesign):
        return _design_chapter(result)
    layers = layers_of(result)
    if not layers:
        return Chapter("Maps")
    caption = " ".join(
        ["The results.", *dict.fromkeys(_MEANINGS.get(layer.quantity, "") for layer in layers)]
    )
    chapter, first = Chapter("Maps", [Picture.of(picture_of(result), caption)]), layers[0]
    low, _, high = figures_of(first)
    subject = first.quantity.capitalize() if first.kind == "realisation" else f"The {first.quantity}"
    span = f"is {low}" if low == high else f"runs from {low} to {high}"
    span = f" {subject} {span}." if low and not first.classes else ""
    chapter.findings.append(
        " ".join([f"The results cover {_targets(result, first)}.", *_extrapolated(result, first)]) + span
    )
    if result.grid is None and len(result.coordinates) <= _MOST_LISTED:
        chapter.blocks.append(_every_target(result))
    elif rows := [[layer.name, *figures_of(layer)] for layer in layers if not layer.classes]:
        chapter.blocks.append(Listing(["Over all targets", "Lowest", "Mean", "Highest"], rows))
    return chapter


def totals_chapter(result: Any, *, drawn: bool = True) -> Chapter:
    chapter, parts = Chapter("Totals"), getattr(result, "variables", None) or {"": result}
    for name, part in parts.items():
        of = f" of {name}" * bool(name)
        if totals := getattr(part, "totals", None):
            header, *rows = totals.table()
            caption = (
                f"Totals{of}: the mean over the realisations, and in brackets {totals.interval} of them."
            )
            chapter.blocks.append(Listing(header, rows, caption, len(header) - len(totals.units)))
        elif areas := getattr(part, "areas", None):
            rows = [
                [
                    rounded(each, 6)
                    for each in (area.threshold, *np.quantile(area.values, [0.5, 0.05, 0.95]), area.total)
                ]
                for area in areas
            ]
            caption = (
                f"The {areas[0].measure} above each threshold{of}, in {areas[0].unit}, over the realisations."
            )
            chapter.blocks.append(Listing(["Above", "Median", "5 %", "95 %", "Out of"], rows, caption))
    if drawn and (curves := result.shown_as("picture")) is not result:
        chapter.blocks.append(Picture.of(picture_of(curves), "How much lies above each cut-off."))
    return chapter
