"""A model's correlation and spectrum, with negative lobes marked, and a counter-example if there is one."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsekrig.errors import UnsupportedError
from sparsekrig.models import CounterExample, Term
from sparsekrig.models.constructions.transect import Transect
from sparsekrig.models.properties.curve import first_crossing
from sparsekrig.models.properties.spectrum import density_of_terms
from sparsekrig.models.properties.summary import main_direction
from sparsekrig.models.validity.decomposition import has_nugget
from sparsekrig.plots.figure import new_figure
from sparsekrig.schema import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _RED, _GREY = "#1f5fa8", "#c62828", "#888888"
_VERDICT_COLOURS = {"valid": "#2e7d32", "invalid": _RED, "unknown": "#b26a00"}


def _span(line: Transect) -> float:
    """Return a lag up to which the curve shows its character."""
    if line.reach < math.inf:
        return 1.15 * line.reach or 1.0
    longest = line.scales[1]
    fall = min(1.6 * (first_crossing(line, 0.05) or 4 * longest), 40 * longest)
    swings = min(14 / line.wavenumber, 4 * fall) if line.wavenumber else 0.0
    return max(fall, swings, *(1.15 * lag for lag in line.breaks[-1:]))


def draw_correlation(axes: "Axes", line: Transect, span: float) -> None:
    t = np.linspace(0, span, 600)
    t[0] = 1e-9 * span
    values = line.profile(t)
    axes.axhline(0, color=_GREY, linewidth=0.6)
    axes.plot(t, values, color=_BLUE)
    axes.plot([0], [1], "o", color=_BLUE, markersize=4, clip_on=False)
    axes.set(xlabel="lag", ylabel="correlation", xlim=(0, span))


def _say(axes: "Axes", text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color=_GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _draw_spectrum(
    axes: "Axes", terms: list[Term], direction: Floats, top: float, lobe: float | None
) -> None:
    """Draw the size of the density on a log scale, since a negative lobe may be a billionth of the peak."""
    far = lobe is not None and lobe > 3 * top
    k = np.linspace(0, top if far else max(top, 1.6 * (lobe or 0)), 700)
    if lobe is not None:
        k = np.union1d(np.geomspace(top / 200, 2 * lobe, 500) if far else k, [lobe])
    value, error = density_of_terms(terms, k[:, None] * direction)
    size = np.where(np.isfinite(value) & (np.abs(value) / 3 > error), np.abs(value), np.nan)
    if np.isnan(size).all():
        raise UnsupportedError("It is below rounding.", remedy="")
    floor = max(np.nanmin(size) / 3, np.nanmax(size) * (1e-40 if far else 1e-16), 1e-305)
    negative = (value < 0) & (size > 0)
    axes.plot(k, np.where(negative, np.nan, size), color=_BLUE, label="positive")
    if lobe is not None and far:
        axes.axvline(lobe, color=_RED, linewidth=0.8, linestyle=":")
    if negative.any():
        axes.plot(k, np.where(negative, size, np.nan), ".-", markersize=2, color=_RED, label="negative")
        axes.fill_between(k, floor, size, where=negative.tolist(), color=_RED, alpha=0.3, linewidth=0)
        axes.legend(frameon=False)
    axes.set(xscale="log" if far else "linear", yscale="log", xlim=(k[0], k[-1]))
    axes.set_ylim(bottom=floor)
    axes.set(xlabel="angular frequency", ylabel="size of the spectral density")


def _draw_weights(axes: "Axes", example: CounterExample) -> None:
    points, weights = example.coordinates, example.weights
    varying = np.flatnonzero(np.ptp(points, axis=0) > 0)
    title = f"{len(weights):,} weights with variance {example.variance:.2g}"
    if len(varying) == 1:
        axes.vlines(
            points[:, varying[0]], 0, weights, colors=[_RED if weight < 0 else _BLUE for weight in weights]
        )
        axes.set(xlabel="position", ylabel="weight")
    else:
        order = np.argsort(np.abs(weights))  # where points hide one another, the heaviest shows
        x, y = points[order][:, varying[:2]].T
        limit, count = np.abs(weights).max(), len(np.unique(x + 1j * y))
        size = min(2e4 / count, 300)
        axes.scatter(
            x,
            y,
            c=weights[order],
            s=size,
            cmap="RdBu",
            vmin=-limit,
            vmax=limit,
            edgecolors=_GREY,
            linewidths=size / 1000,
        )
        axes.set(aspect="equal", xlabel=f"axis {varying[0]}", ylabel=f"axis {varying[1]}")
        axes.margins(0.5 / math.sqrt(count))
        title += ", in projection" * (len(varying) > 2)
    axes.set_title(title, fontsize="medium")


def draw(result: Any) -> "Figure":
    """Draw a result that has a `model` and a `dim`; a verdict adds its outcome and its evidence."""
    model, dim, example = result.model, result.dim, getattr(result, "counter_example", None)
    figure, panels = new_figure(3 if example else 2, size=(4.8, 3.9))
    outcome = getattr(result, "verdict", "")
    title = f"{model.type} model{f': {outcome}' if outcome else ''} in {dim}-D"
    figure.suptitle(title, color=_VERDICT_COLOURS.get(outcome, "black"))
    terms = model.expand(dim)
    if not terms or not all(part.family.defined for term in terms for part in term.factors):
        for panel in panels:
            _say(panel, "The variance is 0 or infinite.")
        return figure
    direction = main_direction(terms, dim)
    line = Transect.along(terms, direction)
    span = _span(line)
    draw_correlation(panels[0], line, span)
    if not model.isotropic:
        panels[0].set_xlabel(f"lag along ({', '.join(f'{entry:.2f}' for entry in direction[:4])})")
    continuous = [Term(term.sill / model.variance, term.factors) for term in terms if not has_nugget(term)]
    top = max(50 / span, 1.3 * line.wavenumber)
    try:
        if continuous:
            _draw_spectrum(panels[1], continuous, direction, top, getattr(result, "negative_frequency", None))
        else:
            _say(panels[1], "A nugget has no spectral density.")
    except UnsupportedError:
        _say(panels[1], "There is no spectral density to draw.")
    if example:
        _draw_weights(panels[2], example)
    return figure
