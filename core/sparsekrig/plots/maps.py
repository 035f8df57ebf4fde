"""Maps with colour bars: a panel for each column of a result, and each section through three axes."""

import re
from typing import TYPE_CHECKING

import numpy as np

from sparsekrig.errors import enumerate_words
from sparsekrig.groups.results import maps_in
from sparsekrig.kriging.results import Map
from sparsekrig.plots.colours import CLASS_COLOURS, INK, colour_scales
from sparsekrig.plots.figure import literal, new_figure
from sparsekrig.plots.layers import Layer, columns_shown, layers_of
from sparsekrig.plots.map_layout import axis_names, drawn_grid
from sparsekrig.plots.panels import MapPanels
from sparsekrig.plots.sections import section_named
from sparsekrig.schema import Notice, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 4  # of sections, unless the style names its columns
_AXIS_OF = {"value": "", "realisation": "", "spread": "standard deviation", "probability": "probability"}


def draw(result: Map) -> "Figure":
    panels, layers = MapPanels(result), layers_of(result)
    if result.coordinates.shape[1] == 1:
        return _profiles(result, panels, layers)
    sections = panels.sections(layers[0].values)
    layers = layers if len(sections) == 1 or result.style.show else layers[:_MOST_ROWS]
    across = len(sections) if len(sections) > 1 else 2 if len(layers) == 4 else 3
    figure, frames = new_figure(len(layers) * len(sections), across=across, size=panels.size(sections))
    remaining = iter(frames)
    for layer, scale in zip(layers, colour_scales(layers, result.style), strict=True):
        for section, axes in zip(sections, remaining, strict=False):
            scale.add_bar(panels.draw(axes, layer.values, scale, section, layer.variable), axes)
            title = f"{layer.title}\n{panels.caption(section)}".strip()
            axes.set_title(title, fontsize="medium")
    panels.add_key(figure)
    return figure


def unmet_style(result: Result) -> list[Notice]:
    """Warn of what the style asks for, and this result cannot give. The picture is drawn without it."""
    if not isinstance(result, Map):
        return []
    result = next(iter(maps_in(result).values()))
    style, said = result.style, []
    if unknown := [repr(name) for name, column in columns_shown(result).items() if column is None]:
        columns = enumerate_words(result.columns())
        said.append(f"There is no column {enumerate_words(unknown, last='or')} to show, only {columns}.")
    gridded = drawn_grid(result) if style.sections or style.contours else None
    grid = gridded[0] if gridded else None
    if missed := [repr(text) for text in style.sections if not section_named(text, result, grid)]:
        said.append(
            f"No section is drawn at {enumerate_words(missed)}. It takes targets with three axes, and a "
            f"position among them. These have {enumerate_words(axis_names(result))}."
        )
    if style.contours and (grid is None or len(grid.shape) < 2):
        said.append("No contours are drawn: they take a grid of two or three axes.")
    if style.colours == "log" and (count := np.count_nonzero(layers_of(result, 1)[0].values <= 0)):
        said.append(
            f"A log scale cannot show the {count:,} values that are not above 0. They have its lowest "
            "colour, or the scale is linear if there are no others."
        )
    return [Notice(code="style-not-met", message=message) for message in said]


def _profiles(result: Map, panels: MapPanels, layers: list[Layer]) -> "Figure":
    """Draw a result along its one axis. Layers in one unit share a panel, and a mean has its spread."""
    order = np.argsort(result.coordinates[:, 0])
    along = panels.shown(result.coordinates[order], [0])[:, 0]
    named = {(layer.variable, layer.quantity): layer for layer in layers}
    groups: dict[tuple[str, str], list[Layer]] = {}
    for layer in layers:
        if layer.quantity != "standard deviation" or (layer.variable, "mean") not in named:
            groups.setdefault((layer.variable, _AXIS_OF.get(layer.kind, layer.quantity)), []).append(layer)
    figure, frames = new_figure(len(groups), across=1, size=(8.5, 4.0 if len(groups) == 1 else 2.8))
    for axes, ((variable, unit), members) in zip(frames, groups.items(), strict=True):
        axes.set_prop_cycle(color=CLASS_COLOURS)
        for layer in members:
            values, marker = layer.values[order], "." if len(along) < 50 else None
            # A legend leaves out a label that begins with an underscore.
            (line,) = axes.plot(
                along, values, label=re.sub("^_", " _", literal(layer.quantity)), marker=marker
            )
            if layer.quantity == "mean" and (spread := named.get((variable, "standard deviation"))):
                low, high = values + np.outer([-2, 2], spread.values[order])
                label = "± 2 standard deviations"
                axes.fill_between(along, low, high, color=line.get_color(), alpha=0.18, lw=0, label=label)
            if layer.classes:
                axes.set_yticks(range(len(layer.classes)), [literal(name, 16) for name in layer.classes])
        if not unit:
            _profile_samples(axes, result, panels, variable, order)
        elif unit == "probability":
            axes.set_ylim(-0.02, 1.02)
        if not members[0].classes:
            panels.label_axes(axes, [0])
        axes.set_ylabel(": ".join(filter(None, [literal(variable, 30), literal(unit, 30)])))
        axes.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _profile_samples(axes: "Axes", result: Map, panels: MapPanels, variable: str, order: np.ndarray) -> None:
    if not panels.sampling:
        return
    along, limits = panels.shown(result.coordinates[order], [0])[:, 0], axes.get_xlim()
    if result.style.samples:
        points, values = panels.sampling.located(variable)
        area = float(np.clip(2500 / len(values), 0.5, 12))
        axes.scatter(panels.shown(points, [0]), values, area, INK, linewidths=0, label="sample", zorder=1.5)
    far = panels.sampling.remoteness(result.coordinates[order]) > 1
    if far.any() and result.style.extrapolation != "none":
        label, whole_height = panels.sampling.far_words.replace(" from", "\nfrom"), axes.get_xaxis_transform()
        axes.fill_between(
            along, 0, 1, where=far.tolist(), transform=whole_height, color="0.92", zorder=0, label=label
        )
    if len(along) > 1:
        axes.set_xlim(limits)
