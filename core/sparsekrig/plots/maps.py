"""Maps with colour bars: a panel for each column of a result."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sparsekrig.kriging.results import Map
from sparsekrig.plots.figure import literal, new_figure
from sparsekrig.plots.layout import axis_names, find_grid, input_detail, is_geographic, on_grid
from sparsekrig.schema import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 9
_MOST_REALISATIONS = 4


def _panels(result: Map) -> dict[str, Floats]:
    """Return what is drawn, by title. A variance is shown as a deviation, which has the data's units."""
    panels, columns = {}, result.columns()
    surplus = [name for name in columns if "realisation" in name][_MOST_REALISATIONS:]
    for name in [name for name in columns if name not in set(surplus)][:_MOST_PANELS]:
        values = np.asarray(columns[name], np.float64)
        if "variance" in name.split("_"):
            name, values = name.replace("variance", "standard deviation"), np.sqrt(values)
        panels[name.replace("_", " ")] = values
    return panels


def _colours(title: str, panels: dict[str, Floats]) -> dict[str, Any]:
    if "exceedance" in title:
        return {"cmap": "YlOrRd", "vmin": 0, "vmax": 1}
    if "realisation" in title:  # on one scale, so that they can be compared
        drawn = np.concatenate([values for name, values in panels.items() if "realisation" in name])
        if np.isfinite(drawn).any():
            return {"cmap": "viridis", "vmin": np.nanmin(drawn), "vmax": np.nanmax(drawn)}
    return {"cmap": "magma" if "deviation" in title else "viridis"}


def _aspect(result: Map) -> float | None:
    """Return the length of a unit of y over that of x, or None where true shape would leave a sliver."""
    x, y = result.coordinates[np.isfinite(result.coordinates).all(axis=1), :2].T
    if not len(x) or not np.ptp(x) or {0, 1} & set(result.time_units):
        return None
    aspect = 1 / max(np.cos(np.radians(y.min() + y.max()) / 2), 0.1) if is_geographic(result) else 1.0
    return aspect if 0.1 < aspect * np.ptp(y) / np.ptp(x) < 10 else None


def _label_axes(axes: "Axes", result: Map, count: int) -> None:
    units = result.time_units
    for at, (axis, name) in enumerate(
        zip((axes.xaxis, axes.yaxis)[:count], axis_names(result), strict=False)
    ):
        axis.set_label_text(literal(name) + (f" ({units[at]} since 1970)" if at in units else ""))
    axes.ticklabel_format(useOffset=False, scilimits=(-5, 8))
    axes.locator_params(nbins=5)


def _profile(result: Map, panels: dict[str, Floats], variable: str) -> "Figure":
    """Draw a result along its one axis."""
    figure, (axes,) = new_figure(size=(8, 4.2))
    order = np.argsort(result.coordinates[:, 0])
    along = result.coordinates[order, 0]
    if "mean" in panels and "standard deviation" in panels:
        mean, spread = panels["mean"][order], 2 * panels.pop("standard deviation")[order]
        axes.fill_between(along, mean - spread, mean + spread, alpha=0.25, label="± 2 standard deviations")
    for title, values in panels.items():
        axes.plot(along, values[order], label=literal(title), marker="." if len(along) < 50 else None)
    _label_axes(axes, result, 1)
    axes.set_ylabel(literal(variable))
    axes.legend()
    return figure


def draw(result: Map) -> "Figure":
    """Draw a grid as an image, at its middle level if it has three axes, and other targets as dots."""
    panels, variable = _panels(result), input_detail(result, "data", "value") or ""
    if result.coordinates.shape[1] == 1:
        return _profile(result, panels, variable)
    gridded, aspect = find_grid(result.grid, result.coordinates), _aspect(result)
    if gridded and result.grid is None and len(result.coordinates) < 50:
        gridded = None  # a few points with whole coordinates are not meant as cells
    figure, frames = new_figure(len(panels), across=2 if len(panels) == 4 else 3)
    for axes, (title, values) in zip(frames, panels.items(), strict=True):
        colours = _colours(title, panels)
        if gridded:
            grid, image = gridded[0], on_grid(values, *gridded)
            if image.ndim == 3:
                level = len(image) // 2
                title, image = (
                    f"{title} at {axis_names(result)[2]} = {grid.axes()[2][level]:.8g}",
                    image[level],
                )
            low, high = grid.origin, np.add(grid.origin, np.multiply(grid.cell, grid.shape))
            artist: Any = axes.imshow(
                image, origin="lower", extent=(low[0], high[0], low[1], high[1]), **colours
            )
        else:
            size = np.clip(40_000 / max(len(values), 1), 1, 50)
            artist = axes.scatter(*result.coordinates[:, :2].T, c=values, s=size, linewidths=0, **colours)
        axes.set_aspect(aspect or "auto")
        axes.set_title(literal(f"{variable}: {title}" if variable else title))
        _label_axes(axes, result, 2)
        figure.colorbar(artist, cax=axes.inset_axes((1.03, 0, 0.045, 1)))
    return figure
