"""A design: the score at each target before and after, with stations and new places, and its fall."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sparsekrig.design.options import SamplingDesign
from sparsekrig.geometry.space import is_geographic
from sparsekrig.plots.figure import literal, new_figure
from sparsekrig.plots.map_layout import axis_names, find_grid, on_grid
from sparsekrig.schema import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NUMBERED = 30
_TITLES = {
    "variance": ("variance", "mean variance"),
    "misclassification": ("chance of the wrong side", "expected misclassified share"),
}


def _backdrop(axes: "Axes", design: SamplingDesign, values: Floats, top: float) -> Any:
    """Draw the targets as an image if they are a flat grid, and else as dots seen from above."""
    assert design.target_places is not None
    points = design.target_places.coordinates
    colours: dict[str, Any] = {"cmap": "YlOrRd", "vmin": 0, "vmax": top}
    gridded = find_grid(design.target_places.grid, points)
    if gridded is None or points.shape[1] != 2:
        order, size = np.argsort(values), np.clip(40_000 / len(values), 1, 50)
        return axes.scatter(
            points[order, 0], points[order, 1], c=values[order], s=size, linewidths=0, **colours
        )
    grid = gridded[0]
    low, high = grid.origin, np.add(grid.origin, np.multiply(grid.cell, grid.shape))
    return axes.imshow(
        on_grid(values, *gridded), origin="lower", extent=(low[0], high[0], low[1], high[1]), **colours
    )


def _maps(figure: "Figure", frames: "list[Axes]", design: SamplingDesign) -> None:
    places, data, scores = design.target_places, design.data_places, design.target_scores
    assert places is not None
    assert data is not None
    assert scores is not None
    subject, count = _TITLES[design.report.criterion][0], len(design.score)
    for axes, values, when in zip(frames, scores, ("today", f"with {count:,} more"), strict=True):
        artist = _backdrop(axes, design, values, scores.max() or 1.0)
        axes.autoscale(False)
        if data.crs in (None, places.crs):
            size = np.clip(3000 / len(data.coordinates), 0.05, 9)
            axes.scatter(data.coordinates[:, 0], data.coordinates[:, 1], c="black", s=size, linewidths=0)
        x, y = axis_names(places)[:2]
        axes.set(title=f"{subject} {when}", xlabel=literal(x), ylabel=literal(y))
        if not {0, 1} & set(places.time_units):
            middle = np.radians(np.mean(axes.get_ylim()))
            axes.set_aspect(1 / max(np.cos(middle), 0.1) if is_geographic(places.crs) else 1.0)
        axes.ticklabel_format(useOffset=False, scilimits=(-5, 8))
        axes.locator_params(nbins=5)
    figure.colorbar(artist, cax=frames[1].inset_axes((1.03, 0, 0.045, 1)))
    if design.crs == places.crs:
        numbered, points = count <= _MOST_NUMBERED, design.coordinates[:, :2]
        frames[1].scatter(
            points[:, 0], points[:, 1], s=130 if numbered else 12, c="white", edgecolors="tab:blue"
        )
        for order, (x, y) in enumerate(points if numbered else (), 1):
            frames[1].text(x, y, str(order), ha="center", va="center_baseline", fontsize=7, clip_on=True)


def draw(design: SamplingDesign) -> "Figure":
    mapped = design.target_places is not None and design.coordinates.shape[1] > 1
    figure, (*frames, axes) = new_figure(3 if mapped else 1, size=(4.3, 3.9))
    if mapped:
        _maps(figure, frames, design)
    scores = np.append(design.initial_score, design.score)
    axes.plot(scores, marker="." if len(scores) <= 50 else None)
    axes.set(title=_TITLES[design.report.criterion][1], xlabel="new samples")
    axes.locator_params(axis="x", integer=True)
    return figure
