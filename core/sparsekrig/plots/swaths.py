"""Swath plots: a panel for each axis, with the number of samples in each slice as bars."""

from typing import TYPE_CHECKING

import numpy as np

from sparsekrig.kriging.swaths import Swath, SwathPlot
from sparsekrig.plots.figure import literal, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12


def draw(result: SwathPlot) -> "Figure":
    every = [(name, swath) for name, swaths in result.swaths.items() for swath in swaths]
    shown = every[:_MOST_PANELS]
    figure, panels = new_figure(len(shown), across=max(map(len, result.swaths.values())), size=(4.6, 3.6))
    value = result.report.inputs.get("data", {}).get("value")
    for panel, (name, swath) in zip(panels, shown, strict=True):
        _panel(panel, swath)
        axis = result.axes[swath.axis] if swath.axis < len(result.axes) else f"x{swath.axis + 1}"
        name = name or (value if isinstance(value, str) else "value")
        panel.set(xlabel=literal(axis), ylabel=f"mean {literal(name)}")
    figure.legend(handles=panels[0].lines, loc="outside upper center", ncols=3, frameon=False)
    if len(every) > len(shown):
        figure.supxlabel(f"The first {len(shown)} of {len(every):,} panels. JSON holds all swaths.")
    return figure


def _panel(panel: "Axes", swath: Swath) -> None:
    counts = panel.twinx()
    counts.bar(swath.centres, swath.samples, 0.9 * (swath.centres[1] - swath.centres[0]), color="0.88")
    counts.set_ylim(0, 3 * max(*swath.samples, 1))
    counts.set_yticks([0, max(swath.samples)])
    counts.set_ylabel("samples", loc="bottom", color="0.4")
    panel.set_zorder(1)
    panel.patch.set_visible(False)
    panel.plot(swath.centres, swath.estimate, linewidth=2, label="estimate")
    sampled = np.flatnonzero(swath.samples)
    panel.plot(swath.centres[sampled], swath.sample_mean[sampled], ".:", color="0.35", label="samples")
    if (declustered := swath.declustered_mean) is not None:
        panel.plot(
            swath.centres[sampled], declustered[sampled], ".-", linewidth=1, label="samples, declustered"
        )
    panel.ticklabel_format(useOffset=False, scilimits=(-5, 8))
    panel.locator_params(nbins=5)
