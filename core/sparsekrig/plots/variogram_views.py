"""The variogram cloud and the variogram map, each on one panel."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sparsekrig.plots.colours import BLUE, INK, VERMILION, ColourScale
from sparsekrig.plots.figure import literal, without_box
from sparsekrig.problem.footprint import spread_sample
from sparsekrig.variograms.options import Variogram
from sparsekrig.variograms.views import VariogramCloud, VariogramMap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 50_000
_HIGHEST = 0.01  # of the pairs, among which a row that recurs is marked
_FEW_PAIRS = 10


def _sampled(share: float) -> str:
    return f" ({100 * share:.2g} % of the pairs)" * (share < 1)


def draw_cloud(axes: "Axes", cloud: VariogramCloud, result: Variogram) -> None:
    """A row that is in most of the highest pairs has its own colour, as one wrong value shows so."""
    shown = spread_sample(np.arange(len(cloud.lag)), _MOST_DOTS)
    lags, heights, rows = (
        cloud.lag[shown],
        cloud.semivariance[shown],
        np.c_[cloud.first_row, cloud.second_row][shown],
    )
    area = float(np.clip(6000 / max(len(shown), 1), 2, 14))
    axes.scatter(lags, heights, area, BLUE, alpha=0.35, linewidths=0)
    if len(highest := rows[np.argsort(-heights)[: int(_HIGHEST * len(rows))]]) >= _FEW_PAIRS:
        counts = np.bincount(highest.ravel())
        if counts.max() > len(highest) / 2:
            own, label = (rows == counts.argmax()).any(axis=1), f"pairs with row {counts.argmax()}"
            axes.scatter(lags[own], heights[own], area + 10, VERMILION, marker="^", linewidths=0, label=label)
    if (bins := result.variograms[0]).direction is None:
        axes.plot(bins.lag, bins.semivariance, ".-", color=INK, linewidth=1, label="variogram")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", loc="upper left")
    unit = " (km)" * (result.report.metric != "euclidean")
    axes.set(xlim=(0, None), ylim=(0, None), xlabel=f"lag{unit}", ylabel="half the squared difference")
    axes.set_title(
        "cloud" + _sampled(cloud.share * (len(shown) / len(cloud.lag) if len(shown) else 1)),
        fontsize="medium",
    )
    without_box(axes)


def draw_map(axes: "Axes", surface: VariogramMap, result: Variogram) -> None:
    """Cells with few pairs are dotted, and do not set the colour scale."""
    from matplotlib import colormaps, colors

    grid, values, few = surface.grid, surface.semivariance, surface.pairs < _FEW_PAIRS
    top = np.nanmax(values if few.all() else values[~few], initial=0) or 1.0
    beyond = "max" if np.nanmax(values, initial=0) > top else "neither"
    scale = ColourScale(colormaps["viridis"], colors.Normalize(0, top), extend=beyond)
    extent: Any = (grid.origin[0], -grid.origin[0]) * 2
    image = axes.imshow(values.reshape(grid.shape), origin="lower", extent=extent, **scale.keywords)
    scale.add_bar(image, axes)
    title = "map" + _sampled(surface.share)
    if (few := few & (surface.pairs > 0)).any():
        x, y = grid.centres()[few].T
        axes.scatter(x, y, 60 / grid.shape[0], "white", linewidths=0)
        title += f"; dots: under {_FEW_PAIRS} pairs"
    names = result.report.inputs.get("data", {}).get("coordinates") or ["x", "y", "z"]
    names = names if surface.metric == "euclidean" else ["east (km)", "north (km)", *names[2:]]
    across, up = (
        f"lag in {literal(names[axis], 30) if axis < len(names) else axis}" for axis in surface.axes
    )
    axes.set(xlabel=across, ylabel=up)
    axes.set_title(title, fontsize="medium")
    axes.locator_params(nbins=5)
