"""Maps with colour bars: a panel for each column of a result."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsekrig.geometry.space import is_geographic
from sparsekrig.kriging.results import Map
from sparsekrig.plots.figure import literal, new_figure
from sparsekrig.plots.map_layout import axis_names, find_grid, input_detail, level_name, on_grid
from sparsekrig.schema import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 9
_MOST_REALISATIONS = 4


def _panels(result: Map) -> dict[tuple[str, str], Floats]:
    """Return what is drawn, by variable and quantity. A variance is shown as a standard deviation.

    The variable is the user's text, and empty if there is only one.
    """
    panels, realisations = {}, 0
    variables = sorted(getattr(result, "variables", None) or (), key=len, reverse=True)
    for column, values in result.columns().items():
        variable = next((name for name in variables if column.startswith(f"{name}_")), "")
        quantity, values = column[len(variable) + bool(variable) :], np.asarray(values, np.float64)
        realisations += quantity.startswith("realisation")
        if quantity.startswith("covariance_"):
            quantity = quantity.replace("_", " with ", 1)
        elif quantity.startswith("transformed_") or (
            quantity.startswith("realisation") and realisations > _MOST_REALISATIONS
        ):
            continue
        else:
            if quantity.endswith("variance"):
                quantity, values = quantity.removesuffix("variance") + "standard deviation", np.sqrt(values)
            quantity = quantity.replace("exceedance_", "probability above ").replace("_", " ")
        panels[variable, quantity] = values
        if len(panels) == _MOST_PANELS:
            break
    return panels


def _title(variable: str, quantity: str) -> str:
    return f"{literal(variable)}: {literal(quantity)}" if variable else literal(quantity)


def _colours(quantity: str, panels: dict[tuple[str, str], Floats]) -> dict[str, Any]:
    if quantity.startswith("probability above"):
        return {"cmap": "YlOrRd", "vmin": 0, "vmax": 1}
    if quantity.startswith("realisation"):  # on one scale, so that they can be compared
        drawn = np.concatenate(
            [values for (_, name), values in panels.items() if name.startswith("realisation")]
        )
        if np.isfinite(drawn).any():
            return {"cmap": "viridis", "vmin": np.nanmin(drawn), "vmax": np.nanmax(drawn)}
    return {"cmap": "magma" if quantity.endswith("standard deviation") else "viridis"}


def _rings(polygon: dict[str, Any]) -> list[Floats]:
    """Return a GeoJSON geometry's rings, outer ones anticlockwise and holes clockwise, as filling needs."""
    rings = []
    for part in [polygon["coordinates"]] if polygon["type"] == "Polygon" else polygon["coordinates"]:
        for index, ring in enumerate(part):
            x, y = (points := np.array([point[:2] for point in ring], float)).T - points[0][:, None]
            anticlockwise = x @ np.roll(y, -1) > y @ np.roll(x, -1)
            rings.append(points if anticlockwise == (index == 0) else points[::-1])
    return rings


def _shape(result: Map) -> tuple[float | None, float]:
    """Return a unit of y over a unit of x (None if that would leave a sliver), and height over width."""
    outlines = [ring for polygon in result.polygons or () for ring in _rings(polygon)]
    points = np.vstack(outlines) if outlines else result.coordinates
    x, y = points[np.isfinite(points).all(axis=1), :2].T
    if not len(x) or not np.ptp(x) or {0, 1} & set(result.time_units):
        return None, 0.8
    aspect = 1 / max(np.cos(np.radians(y.min() + y.max()) / 2), 0.1) if is_geographic(result.crs) else 1.0
    tallness = aspect * np.ptp(y) / np.ptp(x)
    return (aspect, float(np.clip(tallness, 0.35, 1.4))) if 0.1 < tallness < 10 else (None, 0.8)


def _fill(axes: "Axes", polygons: list[dict[str, Any]], values: Floats, colours: dict[str, Any]) -> Any:
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    paths = [
        Path.make_compound_path(*(Path(ring, closed=True) for ring in _rings(polygon)))
        for polygon in polygons
    ]
    shapes = PathCollection(paths, array=values, cmap=colours["cmap"], edgecolors="0.3", linewidths=0.4)
    shapes.set_clim(colours.get("vmin"), colours.get("vmax"))
    axes.add_collection(shapes)
    axes.autoscale_view()
    return shapes


def _label_axes(axes: "Axes", result: Map, count: int) -> None:
    units = result.time_units
    for at, (axis, name) in enumerate(
        zip((axes.xaxis, axes.yaxis)[:count], axis_names(result), strict=False)
    ):
        axis.set_label_text(literal(name) + (f" ({units[at]} since 1970)" if at in units else ""))
    axes.ticklabel_format(useOffset=False, scilimits=(-5, 8))
    axes.locator_params(nbins=5)


def _profile(result: Map, panels: dict[tuple[str, str], Floats], variable: str) -> "Figure":
    """Draw a result along its one axis."""
    figure, (axes,) = new_figure(size=(8, 4.2))
    order = np.argsort(result.coordinates[:, 0])
    along = result.coordinates[order, 0]
    if {("", "mean"), ("", "standard deviation")} <= set(panels):
        mean, spread = panels["", "mean"][order], 2 * panels.pop(("", "standard deviation"))[order]
        axes.fill_between(along, mean - spread, mean + spread, alpha=0.25, label="± 2 standard deviations")
    for names, values in panels.items():
        # A legend leaves out a label that begins with an underscore.
        label = re.sub("^_", " _", _title(*names))
        axes.plot(along, values[order], label=label, marker="." if len(along) < 50 else None)
    _label_axes(axes, result, 1)
    axes.set_ylabel(literal(variable))
    axes.legend()
    return figure


def draw(result: Map) -> "Figure":
    """Draw a grid as an image (the middle level of three axes), polygons filled, points as dots."""
    panels, variable = _panels(result), input_detail(result, "data", "value")
    variable = variable if isinstance(variable, str) else ""  # several name their own columns
    if result.coordinates.shape[1] == 1:
        return _profile(result, panels, variable)
    gridded, (aspect, tallness) = find_grid(result.grid, result.coordinates), _shape(result)
    if gridded and result.grid is None and len(result.coordinates) < 50:
        gridded = None  # a few points with whole coordinates are not meant as cells
    figure, frames = new_figure(
        len(panels), across=2 if len(panels) == 4 else 3, size=(5.4, 0.9 + 3.7 * tallness)
    )
    for axes, ((name, title), values) in zip(frames, panels.items(), strict=True):
        colours = _colours(title, panels)
        if result.polygons:
            artist = _fill(axes, result.polygons, values, colours)
        elif gridded:
            grid, image = gridded[0], on_grid(values, *gridded)
            if image.ndim == 3:
                level = len(image) // 2
                title, image = (
                    f"{title} at {axis_names(result)[2]} = {level_name(result, grid.axes()[2][level])}",
                    image[level],
                )
            low, high = grid.origin, np.add(grid.origin, np.multiply(grid.cell, grid.shape))
            artist = axes.imshow(image, origin="lower", extent=(low[0], high[0], low[1], high[1]), **colours)
        else:
            size = np.clip(40_000 / max(len(values), 1), 1, 50)
            x, y = result.coordinates[:, :2].T
            artist = axes.scatter(x, y, c=values, s=size, linewidths=0, **colours)
        axes.set_aspect(aspect or "auto")
        axes.set_title(_title(name or variable, title))
        _label_axes(axes, result, 2)
        figure.colorbar(artist, cax=axes.inset_axes((1.03, 0, 0.045, 1)))
    return figure
