"""Empirical variograms with their model: one panel, or for several variables a triangle of them."""

from typing import TYPE_CHECKING

import numpy as np

from sparsekrig.errors import TooLargeError
from sparsekrig.models import Family, Model, Nugget, Sum
from sparsekrig.plots.colours import CLASS_COLOURS
from sparsekrig.plots.figure import literal, new_figure
from sparsekrig.plots.variogram_views import draw_cloud, draw_map
from sparsekrig.variograms.options import EmpiricalVariogram, Variogram

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_VARIABLES = 8
_MARKERS = "os^Dv"


def draw(result: Variogram) -> "Figure":
    names = list(dict.fromkeys(part.variables[0] for part in result.variograms if part.variables))
    figure = _matrix(result, names) if names else _single(result)
    if result.model is not None:
        figure.suptitle(_describe(result.model), fontsize="medium", wrap=True)
    return figure


def _single(result: Variogram) -> "Figure":
    """Directions share a panel unless their lags are of another kind or length, such as time."""
    groups: dict[object, list[EmpiricalVariogram]] = {}
    for part in result.variograms:
        groups.setdefault(part.direction and (part.direction.axes, part.direction.cutoff), []).append(part)
    count = len(groups) + bool(result.cloud) + bool(result.map)
    figure, panels = new_figure(count, size=(6.8 if count == 1 else 5.2, 4.4))
    if result.map:
        draw_map(panels.pop(), result.map, result)
    if result.cloud:
        draw_cloud(panels.pop(), result.cloud, result)
    value = result.report.inputs.get("data", {}).get("value")
    for panel, parts in zip(panels, groups.values(), strict=True):
        _panel(panel, parts, result, legend=True)
        panel.set_ylabel(literal(f"semivariance of {value}" if value else "semivariance") + _scale(result))
    return figure


def _matrix(result: Variogram, names: list[str]) -> "Figure":
    if (count := len(names)) > _MOST_VARIABLES:
        raise TooLargeError(
            f"A picture holds at most {_MOST_VARIABLES} variables, and these are {count}.",
            remedy="Ask for csv or json, or for fewer variables.",
        )
    figure, panels = new_figure(count**2, across=count, size=(3.6, 2.9) if count > 1 else (6.8, 4.4))
    for index, panel in enumerate(panels):
        pair = (names[index % count], names[index // count])
        parts = [part for part in result.variograms if part.variables == pair]
        if not parts:
            panel.remove()
            continue
        _panel(panel, parts, result, legend=index == 0)
        title = " with ".join(literal(name, 24) for name in dict.fromkeys(pair))
        panel.set_title(title + " (pseudo)" * (parts[0].kind == "pseudo_cross"), fontsize="medium")
    figure.supylabel("semivariance" + _scale(result), fontsize="medium")
    return figure


def _panel(panel: "Axes", parts: list[EmpiricalVariogram], result: Variogram, *, legend: bool) -> None:
    """A marker's area grows with its pairs."""
    longest = 1.04 * max(part.lag.max(initial=0) for part in parts) or 1.0
    most = max((part.pairs / part.share).max(initial=1) for part in parts)
    for index, part in enumerate(parts):
        colour, label = (
            CLASS_COLOURS[index % len(CLASS_COLOURS)],
            part.direction.label if part.direction else "all directions",
        )
        areas, marker = 8 + 42 * part.pairs / part.share / most, _MARKERS[index % len(_MARKERS)]
        panel.scatter(part.lag, part.semivariance, areas, colour, marker=marker, label=label, zorder=3)
        if result.model is None:
            panel.plot(part.lag, part.semivariance, color=colour, linewidth=0.6, alpha=0.6)
        elif index == 0 or not result.model.isotropic:
            lags = np.linspace(1e-6 * longest, longest, 300)
            curve = part.at(result.model, part.vectors(lags, result.report.dim))
            panel.plot(lags, curve, color="black" if result.model.isotropic else colour, linewidth=1.4)
    panel.axhline(parts[0].variance, color="grey", linestyle=":", linewidth=1, label="sample variance")
    low, high = panel.get_ylim()
    direction = parts[0].direction
    in_km = result.report.metric != "euclidean" and not (
        direction and direction.axes and min(direction.axes) > 1
    )
    negative = min(part.semivariance.min(initial=0) for part in parts) < 0
    panel.set(
        xlim=(0, longest), ylim=(low if negative else 0, max(high, 0)), xlabel="lag (km)" if in_km else "lag"
    )
    panel.grid(alpha=0.25)
    if legend:
        panel.legend(fontsize="small", ncols=1 + len(parts) // 6)


def _scale(result: Variogram) -> str:
    transform = result.report.transform
    return (
        f" ({transform.replace('_', ' ') if isinstance(transform, str) else 'Box-Cox'})" if transform else ""
    )


def _describe(model: Model) -> str:
    def term(part: Model, sill: bool) -> str:
        if part.unbounded:
            return part.to_text(digits=3)
        numbers = [f"sill {part.variance:.3g}"] * sill
        if isinstance(part, Family) and not isinstance(part, Nugget):
            numbers.append(f"range {part.range:.4g}")
            if part.anisotropy and part.anisotropy.ratios:
                ratios = " and ".join(f"{ratio:.2g}" for ratio in part.anisotropy.ratios)
                numbers.append(f"azimuth {part.anisotropy.azimuth:.0f}, ratio {ratios}")
        return f"{part.type} ({', '.join(numbers)})" if numbers else part.type

    several = model.type == "coregionalisation"
    parts = model.parts if several or (isinstance(model, Sum) and model.sill == 1) else (model,)
    return " + ".join(term(part, not several) for part in parts[:4]) + " + …" * (len(parts) > 4)
