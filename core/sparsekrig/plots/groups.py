"""Small multiples: a panel for each group, on one colour scale where the groups can be compared."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsekrig.groups.results import FailedGroup, GroupedMaps
from sparsekrig.kriging.presentation import MapStyle
from sparsekrig.plots import maps
from sparsekrig.plots.colours import colour_scale
from sparsekrig.plots.figure import literal, new_figure
from sparsekrig.plots.layers import Layer, layers_of
from sparsekrig.plots.panels import MapPanels
from sparsekrig.problem.labels import label_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_GROUPS_DRAWN = 48  # of more, so many are taken evenly

_FEW = 12  # groups, up to which the standard deviations are drawn too, and the samples marked
_PANEL = 2.1  # inches
_UNLIKE = 20  # times the typical span of one group, from which the span of all needs several scales


def draw(result: GroupedMaps) -> "Figure":
    if not result.stacked:
        return maps.draw(result)
    chosen = np.unique(np.linspace(0, len(result.groups) - 1, MOST_GROUPS_DRAWN).round().astype(int))
    groups, style = [result.groups[index] for index in chosen], result.style
    if len(groups) > _FEW and "samples" not in style.model_fields_set:
        style = style.model_copy(update={"samples": False})
    drawn = {at: result.presented(g, style) for at, g in enumerate(groups) if not isinstance(g, FailedGroup)}
    if not drawn:  # every one that was taken has failed
        groups, drawn = result.answered[:1], {0: result.presented(result.answered[0], style)}
    layers = {at: {layer.column: layer for layer in layers_of(each)} for at, each in drawn.items()}
    columns = [name for name in next(iter(layers.values())) if all(name in own for own in layers.values())]
    columns = columns if style.show else columns[: 1 + (len(groups) <= _FEW and not result.class_names)]
    sets = [{at: own[name] for at, own in layers.items()} for name in columns]
    panels, labels = {at: MapPanels(each) for at, each in drawn.items()}, [group.label for group in groups]
    titles = [literal(label_text(label), 24) for label in labels]
    some = f" ({len(groups)} of {len(result.groups):,})" * (len(groups) < len(result.groups))
    heading = f", by {literal(result.by, 30)}{some}"
    if result.coordinates.shape[1] == 1:
        return _profiles(result, sets, next(iter(panels.values())), titles, heading)
    return _multiples(sets, panels, titles, heading, style)


def _multiples(
    sets: list[dict[int, Layer]],
    panels: dict[int, MapPanels],
    titles: list[str],
    heading: str,
    style: MapStyle,
) -> "Figure":
    from matplotlib.figure import Figure

    first, some = next(iter(panels.values())), next(iter(sets[0].values()))
    section = first.sections(some.values)[0]
    width, height = np.subtract(first.size([section]), (1.6, 1.0))
    rows = math.ceil(len(titles) / max(6 if len(titles) <= 6 else 4, math.ceil(math.sqrt(1.3 * len(titles)))))
    across = math.ceil(len(titles) / rows)
    shared, side = [_comparable(list(each.values())) for each in sets], _PANEL * (1.4 if across < 4 else 1)
    size = across * (side + 0.6 * (not all(shared))) + 1.4, rows * (side * height / width + 0.3) + 0.9
    figure = Figure(figsize=(size[0], len(sets) * size[1] + 0.3), dpi=100, layout="constrained")
    for layers, one_scale, part in zip(
        sets, shared, figure.subfigures(len(sets), squeeze=False).flat, strict=True
    ):
        frames: Any = [part.add_subplot(rows, across, at + 1) for at in range(len(titles))]
        own, layer = style if layers is sets[0] else MapStyle(), next(iter(layers.values()))
        scale = colour_scale(list(layers.values()), own)
        for at, axes in enumerate(frames):
            axes.set_title(titles[at], fontsize="medium", pad=3)
            if at not in layers:
                axes.set_box_aspect(height / width)
                axes.set_axis_off()
                axes.text(0.5, 0.5, "no result", ha="center", color="0.4", transform=axes.transAxes)
                continue
            scale = scale if one_scale else colour_scale([layers[at]], own)
            artist = panels[at].draw(axes, layers[at].values, scale, section)
            if not one_scale:
                scale.add_bar(artist, axes)
            if at != across * (rows - 1):  # the lower left panel has the axes of all
                axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
        if one_scale:
            scale.add_bar(artist, frames[0], ax=frames, aspect=15 + 8 * rows, pad=0.015, shrink=0.9)
        part.suptitle(" ".join(filter(None, [layer.title + heading, first.caption(section)])))
    max(panels.values(), key=lambda each: each.key_entries).add_key(figure)
    return figure


def _comparable(layers: list[Layer]) -> bool:
    """Whether one scale would show the pattern in most groups. For cadmium and zinc it would not."""
    known = [values for layer in layers if len(values := layer.values[np.isfinite(layer.values)])]
    if layers[0].kind in ("class", "probability") or not known:
        return True
    whole = max(map(np.max, known)) - min(map(np.min, known))
    return bool(whole <= _UNLIKE * np.quantile(list(map(np.ptp, known)), 0.25, method="lower"))


def _profiles(
    result: GroupedMaps, sets: list[dict[int, Layer]], panels: MapPanels, titles: list[str], heading: str
) -> "Figure":
    """Draw groups along one axis as lines, coloured in their order."""
    from matplotlib import colormaps

    order, colours = (
        np.argsort(result.coordinates[:, 0]),
        colormaps["viridis"](np.linspace(0, 0.9, len(titles))),
    )
    along = panels.shown(result.coordinates[order], [0])[:, 0]
    figure, frames = new_figure(len(sets), across=1, size=(8.5, 3.4))
    for axes, layers in zip(frames, sets, strict=True):
        lines = [axes.plot(along, layer.values[order], color=colours[at])[0] for at, layer in layers.items()]
        panels.label_axes(axes, [0])
        axes.set_title((layer := next(iter(layers.values()))).title + heading)
        if layer.classes:
            axes.set_yticks(range(len(layer.classes)), [literal(name, 16) for name in layer.classes])
    names = [f" {titles[at]}" for at in sets[-1]]  # a legend leaves out what begins with an underscore
    figure.legend(lines, names, loc="outside right upper", frameon=False, ncols=1 + len(names) // 17)
    return figure
