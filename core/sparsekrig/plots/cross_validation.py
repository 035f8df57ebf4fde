"""Cross-validation in four panels: agreement, the z-scores' distribution, coverage, and where errors lie."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from sparsekrig.cross_validation.run import CrossValidation
from sparsekrig.geometry.space import central_longitude, is_geographic, unwrap_longitudes
from sparsekrig.plots.figure import literal, new_figure
from sparsekrig.plots.map_layout import axis_names
from sparsekrig.schema import Floats, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MARKS = 20_000
_MOST_NAMED = 5
_WIDEST = 5.0  # z-score in the histogram
_GUIDE: dict[str, Any] = {"color": "grey", "linewidth": 1, "linestyle": "--"}


def draw(result: CrossValidation) -> "Figure":
    figure, (agreement, histogram, coverage, places) = new_figure(4, across=2, size=(5.2, 4.0))
    rows, scores, report = np.flatnonzero(~np.isnan(result.z_score)), result.scores, result.report
    z, title = result.z_score[rows], report.scheme.type.replace("_", " ")
    name = report.variable or report.inputs.get("data", {}).get("value")
    title = f"{literal(name)}: {title}" if name else title
    if len(rows) > _MOST_MARKS:
        rows = np.random.default_rng(0).choice(rows, _MOST_MARKS, replace=False)
        title += f" (the dots are a sample of {_MOST_MARKS:,} rows)"
    area = float(np.clip(4000 / len(rows), 2, 22))

    agreement.scatter(result.mean[rows], result.observed[rows], area, alpha=0.7, linewidths=0)
    agreement.axline((result.mean[rows[0]],) * 2, slope=1, **_GUIDE)
    agreement.set(xlabel="predicted", ylabel="observed")
    _ring_outliers(agreement, result.mean, result.observed, result.outliers)
    _histogram(histogram, z)
    _coverage(coverage, z)
    _places(places, result, rows, area)
    figure.suptitle(f"{title}\n{scores}", fontsize="medium")
    return figure


def _ring_outliers(panel: "Axes", x: Floats, y: Floats, outliers: list[int]) -> None:
    rows = np.array(outliers[:200], np.int64) - 1
    panel.scatter(x[rows], y[rows], 70, facecolors="none", edgecolors="black", linewidths=0.8)
    for row in rows[:_MOST_NAMED]:
        panel.annotate(
            f"row {row + 1}", (x[row], y[row]), (6, 4), textcoords="offset points", fontsize="small"
        )


def _histogram(panel: "Axes", z: Floats) -> None:
    bins = 2 * int(np.clip(len(z) ** 0.5 * 0.8, 5, 40))
    panel.hist(np.clip(z, -_WIDEST, _WIDEST), bins, range=(-_WIDEST, _WIDEST), density=True, alpha=0.7)
    grid = np.linspace(-_WIDEST, _WIDEST, 200)
    panel.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), label="standard normal", **_GUIDE)
    beyond = np.count_nonzero(np.abs(z) > _WIDEST)
    panel.set(xlabel="z-score" + f" ({beyond:,} beyond are in the end bins)" * bool(beyond), ylabel="density")
    panel.legend(fontsize="small", loc="upper right")


def _coverage(panel: "Axes", z: Floats) -> None:
    stated = np.linspace(0, 0.995, 200)
    inside = np.searchsorted(np.sort(np.abs(z)), ndtri((1 + stated) / 2), side="right") / len(z)
    panel.plot(100 * stated, 100 * inside)
    panel.axline((0, 0), slope=1, **_GUIDE)
    panel.set(xlabel="interval (%)", ylabel="values inside it (%)", xlim=(0, 100), ylim=(0, 101))


def _places(panel: "Axes", result: CrossValidation, rows: Indices, area: float) -> None:
    """Map the z-scores over the first two axes, or draw them along the only one."""
    names, z, coordinates = [literal(name) for name in axis_names(result)], result.z_score, result.coordinates
    x, y = coordinates[:, 0], coordinates[:, 1] if len(names) > 1 else z
    if is_geographic(result.crs):
        x = unwrap_longitudes(x, central_longitude(x[rows]))
    rows = rows[np.argsort(np.abs(z[rows]))]  # the worst on top
    dots = panel.scatter(
        x[rows], y[rows], 1.5 * area, z[rows], cmap="coolwarm", vmin=-3, vmax=3, linewidths=0
    )
    panel.set(xlabel=names[0], ylabel=names[1] if len(names) > 1 else "z-score")
    if len(names) > 1 and np.ptp(x[rows]) / 10 < np.ptp(y[rows]) < 10 * np.ptp(x[rows]):
        panel.set_aspect("equal", adjustable="datalim")
    panel.locator_params(nbins=5)
    panel.figure.colorbar(dots, ax=panel, label="z-score", extend="both")
    _ring_outliers(panel, x, y, result.outliers)
