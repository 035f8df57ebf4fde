"""Totals against the cut-off, with their spread. For a few cut-offs, the chance of exceeding each total."""

import re
from typing import TYPE_CHECKING

import numpy as np

from sparsekrig.plots.figure import literal, new_figure
from sparsekrig.simulation.totals_table import GradeTonnage, Totals, TotalsRow

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_ON_A_CURVE = 3
_MOST_LINES = 8
_MOST_VARIABLES = 4


def draw(result: GradeTonnage) -> "Figure":
    """Draw a row of panels for each variable: the amount, its mean grade, and what it contains."""
    variables = list(result.totals.items())[:_MOST_VARIABLES]
    figure, panels = new_figure(3 * len(variables), size=(4.2, 3.7))
    value = result.report.inputs.get("data", {}).get("value")
    for row, (name, totals) in enumerate(variables):
        name = literal(name or (value if isinstance(value, str) else ""))
        zones = totals.by_zone()
        curves = len(zones[0]) > _FEWEST_ON_A_CURVE
        for panel, quantity in zip(panels[3 * row :], list(totals.units)[-3:], strict=False):
            if curves:
                _curves(panel, totals, zones[:_MOST_LINES], quantity)
                panel.set(xlabel="cut-off" + f" of {name}" * bool(name), ylabel=totals.heading(quantity))
            else:
                _chances(panel, [each for zone in zones for each in zone[1:] or zone][:_MOST_LINES], quantity)
                panel.set(
                    xlabel=f"{name}: " * bool(name) + totals.heading(quantity), ylabel="chance of more (%)"
                )
            panel.locator_params(nbins=5)
            panel.grid(alpha=0.3)
        if not curves or len(zones) > 1 or totals.whole[0].zone:
            panels[3 * row + 2].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    title = f"{len(totals.whole[0].contained.values):,} realisations"
    title = f"Above each cut-off: mean and {totals.interval} of {title}" if curves else f"Totals in {title}"
    lines_wanted = len(zones) * (1 if curves else max(len(zones[0]) - 1, 1))
    partial = lines_wanted > _MOST_LINES or len(result.totals) > _MOST_VARIABLES
    figure.suptitle(title + " (the table has more than is drawn)" * partial, fontsize="medium")
    return figure


def _zone_label(row: TotalsRow) -> str:
    """A legend may leave out a label that begins with an underscore."""
    return "all" if row.zone is None else re.sub("^_", " _", literal(row.zone, 30))


def _curves(panel: "Axes", totals: Totals, zones: list[list[TotalsRow]], quantity: str) -> None:
    for whole, *rows in zones:
        cutoffs, found = np.array([row.cutoff for row in rows]), [getattr(row, quantity) for row in rows]
        (line,) = panel.plot(cutoffs, np.array([each.mean for each in found], float), marker=".")
        line.set_label(_zone_label(whole))
        low, high = np.sort([each.quantiles for each in found], axis=1)[:, [0, -1]].T
        panel.fill_between(cutoffs, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def _chances(panel: "Axes", rows: list[TotalsRow], quantity: str) -> None:
    for row in rows:
        values = np.sort(getattr(row, quantity).values)
        values = values[~np.isnan(values)]
        (line,) = panel.step(
            np.append(values[:1], values),
            np.linspace(100, 0, len(values) + 1)[: 2 * len(values)],
            where="post",
        )
        line.set_label(_zone_label(row) + ("" if row.cutoff is None else f", above {row.cutoff:g}"))
