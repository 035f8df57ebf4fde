"""A first look at data: a posting with its outliers, the histogram, and the spacing."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sparsekrig.exploration.results import Summary, rounded
from sparsekrig.plots.colours import BLUE, INK, ORANGE, VERMILION, colour_scale, number, round_levels
from sparsekrig.plots.figure import empty_figure, literal, without_box
from sparsekrig.plots.layers import Layer
from sparsekrig.plots.map_layout import input_detail
from sparsekrig.plots.panels import MapPanels
from sparsekrig.plots.sections import Section
from sparsekrig.problem.footprint import spread_sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_RINGED, _MOST_NAMED = 60, 3  # outliers of each kind
_MOST_DOTS = 50_000


def draw(result: Summary) -> "Figure":
    panels, name = MapPanels(result), literal(input_detail(result, "data", "value") or "value", 40)
    if result.coordinates.shape[1] == 1:
        sections, width, heights = [Section()], 6.5, [4.6]
    else:
        sections = panels.sections(result.values)
        if sections == [Section()] and result.coordinates.shape[1] > 2:  # also from the side
            sections.append(Section(1, 0.0, np.inf))
        width, heights = panels.size(sections, 6.4)[0], [panels.size([each], 6.4)[1] for each in sections]
    height = max(sum(heights), 4.8)
    figure = empty_figure(width + 4.7, height)
    halves: Any = figure.add_gridspec(1, 2, width_ratios=(width - 0.6, 3.9), wspace=0.06)
    left, right = halves
    scale = colour_scale([Layer(result.values)], result.style)
    for section, place in zip(
        sections, left.subgridspec(len(sections), 1, height_ratios=heights), strict=False
    ):
        axes = figure.add_subplot(place)
        if result.coordinates.shape[1] == 1:
            _series(axes, result, panels, name)
        else:
            scale.add_bar(panels.draw(axes, result.values, scale, section), axes)
        _ring_outliers(axes, result, panels, section)
        rows = f"{name}: {result.statistics.count:,} rows" * (section is sections[0])
        axes.set_title(f"{rows} {panels.caption(section)}".strip(), fontsize="medium")
    if handles := figure.axes[0].get_legend_handles_labels()[0]:
        figure.legend(handles=handles, loc="outside lower left", ncols=2, frameon=False, fontsize="small")
    above, below = right.subgridspec(2, 1)
    _histogram(figure.add_subplot(above), result, name)
    _spacing(figure.add_subplot(below), result)
    return figure


def _series(axes: "Axes", result: Summary, panels: MapPanels, name: str) -> None:
    rows = spread_sample(np.flatnonzero(np.isfinite(result.values)), _MOST_DOTS)
    area = float(np.clip(4000 / len(rows), 1, 16))
    axes.scatter(panels.shown(result.coordinates[rows], [0]), result.values[rows], area, BLUE, linewidths=0)
    panels.label_axes(axes, [0])
    axes.set_ylabel(name)


def _ring_outliers(axes: "Axes", result: Summary, panels: MapPanels, section: Section) -> None:
    named = set()
    for kind, marker, colour, label in (
        ("global", "s", INK, "unlike all values"),
        ("spatial", "o", VERMILION, "unlike its neighbours"),
    ):
        rows = np.array([each.row - 1 for each in result.outliers if each.kind == kind], np.int64)
        label += f" (the worst {_MOST_RINGED})" * (len(rows) > _MOST_RINGED)
        if not len(rows := rows[section.holds(result.coordinates[rows])][:_MOST_RINGED]):
            continue
        if result.coordinates.shape[1] == 1:
            x, y = panels.shown(result.coordinates[rows], [0])[:, 0], result.values[rows]
        else:
            x, y = panels.shown(result.coordinates[rows], section.axes).T
        looks: dict[str, Any] = {"marker": marker, "facecolors": "none", "edgecolors": colour, "zorder": 4}
        axes.scatter(x, y, 190 if kind == "global" else 120, linewidths=1.3, label=label, **looks)
        for row, at in zip(rows[:_MOST_NAMED], zip(x, y, strict=True), strict=False):
            if row not in named:
                named.add(row)
                paper = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
                axes.annotate(
                    f"row {row + 1}", at, (9, 7), textcoords="offset points", fontsize=8, bbox=paper, zorder=5
                )


def _log_axis(axes: "Axes", low: float, high: float) -> None:
    ticks = round_levels(low, high, log=True)
    ticks = ticks[:: 1 + len(ticks) // 7]
    axes.set_xscale("log")
    axes.set_xticks(ticks, [number(tick) for tick in ticks])
    axes.minorticks_off()


def _histogram(axes: "Axes", result: Summary, name: str) -> None:
    histogram, plain, even = result.histogram, result.statistics, result.declustering
    shares, label = 100 * np.divide(histogram.counts, plain.count), f"as sampled, mean {rounded(plain.mean)}"
    axes.stairs(shares, histogram.edges, fill=True, color=BLUE, alpha=0.45, label=label)
    label = f"declustered, mean {rounded(even.mean)}"
    axes.stairs(100 * histogram.declustered, histogram.edges, color=ORANGE, linewidth=1.6, label=label)
    axes.locator_params(axis="x", nbins=5)
    axes.ticklabel_format(useOffset=False)
    if histogram.logarithmic:
        _log_axis(axes, histogram.edges[0], histogram.edges[-1])
    axes.set(xlabel=name, ylabel="% of the values", ylim=(0, 1.3 * axes.get_ylim()[1]))
    axes.legend(frameon=False, fontsize="small", loc="upper right")
    without_box(axes)


def _spacing(axes: "Axes", result: Summary) -> None:
    gaps = result.spacing
    if not (gaps.minimum and gaps.median and gaps.maximum):
        axes.text(0.5, 0.5, "All rows lie at one place.", ha="center", color="0.4", transform=axes.transAxes)
        axes.set_axis_off()
        return
    low, high = min(gaps.minimum, gaps.median / 1.5), max(gaps.maximum, 1.5 * gaps.median)
    edges = np.geomspace(low, high, len(result.histogram.counts) + 1)
    counts = np.histogram(np.clip(result.nearest[np.isfinite(result.nearest)], low, high), edges)[0]
    axes.stairs(100 * counts / counts.sum(), edges, fill=True, color=BLUE, alpha=0.45)
    axes.axvline(
        gaps.median, color=INK, linewidth=1, linestyle=":", label=f"median {rounded(gaps.median, 3)}"
    )
    _log_axis(axes, low, high)
    unit = f" ({gaps.unit})" if gaps.unit else ""
    axes.set(xlabel=f"distance to the nearest place{unit}", ylabel="% of the rows")
    axes.legend(frameon=False, fontsize="small")
    without_box(axes)
