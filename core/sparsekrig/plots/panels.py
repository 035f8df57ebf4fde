"""One panel of a map: its colours, with contours, outlines, the samples, and what lies far from them."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsekrig.geometry.places import one_in_each_cell
from sparsekrig.geometry.polygons import rings_of
from sparsekrig.geometry.space import central_longitude, is_geographic, unwrap_longitudes
from sparsekrig.geometry.time import SECONDS
from sparsekrig.kriging.results import Map
from sparsekrig.plots.colours import INK, ColourScale, number
from sparsekrig.plots.figure import literal
from sparsekrig.plots.map_layout import axis_names, drawn_grid, level_name, on_grid
from sparsekrig.plots.sampling import Sampling
from sparsekrig.plots.sections import Section, sections_of
from sparsekrig.schema import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PIXELS = 200  # along each side of the raster on which samples are counted and distances measured
_MOST_WRITTEN = 8  # dots that have their value beside them
_ALL_MARKED = 5000  # of more samples, one in each pixel is marked
_MOST_MARKED = 0.25  # of the pixels; more samples would hide the map
_DATED = 6e10  # seconds from 1970, within which matplotlib knows dates
_HATCH: dict[str, Any] = {"hatch": "///", "facecolor": "none", "linewidth": 0}
_FADE: dict[str, Any] = {"facecolor": (1, 1, 1, 0.62), "linewidth": 0}


class MapPanels:
    """Draws any values at a result's targets. Make one for all panels of a figure, and end with `add_key`.

    A grid is an image, polygons are filled, and listed points are dots.
    """

    def __init__(self, result: Map) -> None:
        self._result, self._style, self._key = result, result.style, dict[str, Any]()
        self._gridded = drawn_grid(result)
        self.sampling = Sampling(result, result.samples) if result.samples else None
        self._remoteness: dict[Section, Floats] = {}
        self._places: dict[tuple[str, Section], Floats] = {}
        self._to_days = np.ones(result.coordinates.shape[1])  # matplotlib counts days since 1970
        self._dated = [
            axis
            for axis, unit in result.time_units.items()
            if np.nanmax(np.abs(result.coordinates[:, axis]), initial=0) * SECONDS[unit] < _DATED
        ]
        for axis in self._dated:
            self._to_days[axis] = SECONDS[result.time_units[axis]] / SECONDS["days"]

    def sections(self, values: Floats) -> list[Section]:
        """Return the views that these values need: one, unless there are three axes."""
        if not self._gridded:
            return sections_of(self._result, None, None)
        return sections_of(self._result, self._gridded[0], np.isfinite(on_grid(values, *self._gridded)))

    def caption(self, section: Section) -> str:
        if section.cut is None:
            return ""
        name = literal(axis_names(self._result)[section.cut], 16)
        if np.isinf(section.thickness):
            return f"seen along {name}"
        digits = 3 + np.log10(1 + abs(section.position) / (section.thickness or 1))  # to a part of a cell
        position = (
            section.position if section.cut in self._dated else float(f"{section.position:.{int(digits)}g}")
        )
        place = f"{name} = {level_name(self._result, position, section.cut)}"
        return f"at {place}" if self._gridded else f"near {place}"

    def size(self, sections: Sequence[Section], width: float = 5.2) -> tuple[float, float]:
        """Return the inches that suit a panel with its labels and its colour bar."""
        tallness = max(self._shape(section)[1] for section in sections)
        inner = (width - 1.6) / max(tallness, 1) ** 0.5
        return inner + 1.6, inner * tallness + 1.0

    def draw(
        self,
        axes: "Axes",
        values: Floats,
        scale: ColourScale,
        section: Section | None = None,
        variable: str = "",
    ) -> Any:
        """Draw a value for each target, with the samples of a variable. Return the coloured artist."""
        section = section or self.sections(values)[0]
        if self._result.polygons and section.axes == [0, 1]:
            artist = self._fill(axes, values, scale)
        elif self._gridded:
            artist = self._image(axes, values, scale, section)
        else:
            artist = self._dots(axes, values, scale, section)
        if self._result.outlines and section.axes == [0, 1]:
            self._outline(axes)
        if self.sampling and self._style.samples:
            self._mark_samples(axes, self.sampling, section, variable)
        box = self._box[:, section.axes] * self._to_days[section.axes]
        axes.set(xlim=box[:, 0], ylim=box[:, 1], aspect=self._shape(section)[0] or "auto")
        self.label_axes(axes, section.axes)
        return artist

    def shown(self, points: Floats, axes: Sequence[int] = (0, 1)) -> Floats:
        """Return coordinates as they are drawn: longitudes in one turn, and dates in days."""
        return self._in_one_turn(points)[:, axes] * self._to_days[list(axes)]

    def label_axes(self, axes: "Axes", shown: Sequence[int]) -> None:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        names, units = axis_names(self._result), self._result.time_units
        axes.ticklabel_format(useOffset=False, scilimits=(-5, 8))
        axes.locator_params(nbins=5 if len(shown) > 1 else 7)
        axes.tick_params(labelsize="small", color="0.5")
        for axis, at in zip((axes.xaxis, axes.yaxis), shown, strict=False):
            since = f" ({units[at]} since 1970)" if at in units and at not in self._dated else ""
            axis.set_label_text(literal(names[at], 40) + since, fontsize="small")
            if at in self._dated:
                axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
                axis.set_major_formatter(ConciseDateFormatter(locator))
        for spine in axes.spines.values():
            spine.set_color("0.6")

    @property
    def key_entries(self) -> int:
        return len(self._key)

    def add_key(self, figure: "Figure") -> None:
        """Explain, below the panels, the marks that were drawn on them."""
        if self._key:
            figure.legend(
                list(self._key.values()),
                list(self._key),
                loc="outside lower center",
                ncols=len(self._key) if figure.get_figwidth() > 7 else 1,
                frameon=False,
                fontsize="small",
            )

    # Where things lie.

    @cached_property
    def _central_longitude(self) -> float | None:
        longitudes = self._result.coordinates[:, 0]
        if not is_geographic(self._result.crs) or not len(longitudes := longitudes[np.isfinite(longitudes)]):
            return None
        as_given = self._gridded or self._result.polygons
        return float(longitudes.min() + longitudes.max()) / 2 if as_given else central_longitude(longitudes)

    def _in_one_turn(self, points: Floats) -> Floats:
        if (centre := self._central_longitude) is None:
            return points
        return np.column_stack([unwrap_longitudes(points[:, 0], centre), points[:, 1:]])

    @cached_property
    def _box(self) -> Floats:
        """The lowest and the highest corner of what is shown. Listed targets are seen among the samples."""
        if self._gridded:
            grid = self._gridded[0]
            return np.array([grid.origin, np.add(grid.origin, np.multiply(grid.cell, grid.shape))])
        points = self._result.coordinates
        if self.sampling and self._style.samples and not self._result.polygons:
            points = np.vstack([points, self.sampling.located()[0]])
        points = self._in_one_turn(points[np.isfinite(points).all(axis=1)])
        box = np.array([points.min(axis=0), points.max(axis=0)])
        if self._result.polygons:
            corners = np.vstack([ring for polygon in self._result.polygons for ring in rings_of(polygon)])
            box[:, :2] = corners.min(axis=0), corners.max(axis=0)
        sides = np.ptp(box, axis=0)
        return box + np.outer([-0.04, 0.04], np.where(sides, sides, sides.max() or np.abs(box).max() or 1.0))

    def _shape(self, section: Section) -> tuple[float | None, float]:
        """Return a unit upwards over a unit across (None if unlike, or a sliver), and height over width."""
        (width, height), aspect = np.ptp(self._box, axis=0)[section.axes], 1.0
        if is_geographic(self._result.crs):
            if section.axes != [0, 1]:
                return None, 0.7
            aspect = 1 / max(np.cos(np.radians(self._box[:, 1].mean())), 0.1)
        tallness = aspect * height / width
        if set(section.axes) & set(self._result.time_units) or not 0.15 < tallness < 7:
            return None, 0.7
        return aspect, float(np.clip(tallness, 0.35, 1.6))

    # The values.

    def _fill(self, axes: "Axes", values: Floats, scale: ColourScale) -> Any:
        from matplotlib.collections import PathCollection
        from matplotlib.path import Path

        paths = [
            Path.make_compound_path(*(Path(ring, closed=True) for ring in rings_of(polygon)))
            for polygon in self._result.polygons or ()
        ]
        shapes = PathCollection(paths, array=values, edgecolors="0.3", linewidths=0.4, **scale.keywords)
        return axes.add_collection(shapes)

    def _dots(self, axes: "Axes", values: Floats, scale: ColourScale, section: Section) -> Any:
        rows = np.flatnonzero(section.holds(self._result.coordinates) & np.isfinite(values))
        if len(rows) > _PIXELS**2:  # most would be hidden
            rows = rows[
                one_in_each_cell(self.shown(self._result.coordinates[rows], section.axes), 2 * _PIXELS)
            ]
        points, area = self._result.coordinates[rows], float(np.clip(25_000 / max(len(rows), 1), 1.5, 45))
        faded = np.zeros(len(rows), bool)
        if self.sampling and self._style.extrapolation != "none":
            faded = self.sampling.remoteness(points) > 1

        def scatter(chosen: np.ndarray, **looks: Any) -> Any:
            x, y = self.shown(points[chosen], section.axes).T
            edges: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.4 * (len(rows) < 200)}
            return axes.scatter(
                x, y, area, values[rows[chosen]], zorder=3, **edges, **scale.keywords, **looks
            )

        artist = scatter(~faded)
        if len(rows) <= _MOST_WRITTEN and not scale.labels:
            for at, value in zip(self.shown(points, section.axes), values[rows], strict=True):
                axes.annotate(f"{value:.4g}", at, (0, 6), textcoords="offset points", ha="center", fontsize=8)
        if faded.any():
            scatter(faded, marker="X", alpha=0.5)
            assert self.sampling
            self._key[self.sampling.far_words] = axes.scatter([], [], 45, "0.6", marker="X", linewidths=0)
        return artist

    def _image(self, axes: "Axes", values: Floats, scale: ColourScale, section: Section) -> Any:
        assert self._gridded
        grid, image = self._gridded[0], on_grid(values, *self._gridded)
        image = image if section.cut is None else np.take(image, section.level, axis=2 - section.cut)
        box = self._box[:, section.axes] * self._to_days[section.axes]
        extent: Any = tuple(box.T.ravel())
        artist = axes.imshow(image, origin="lower", extent=extent, interpolation="nearest", **scale.keywords)
        known = image[np.isfinite(image)]
        levels = [
            level for level in scale.contours if known.min(initial=level) < level < known.max(initial=level)
        ]
        if levels and min(image.shape) > 1:
            x, y = (grid.axes()[axis] * self._to_days[axis] for axis in section.axes)
            tones = [_legible_on(scale.cmap(scale.norm(level))) for level in levels]
            lines = axes.contour(x, y, image, levels, colors=tones, linewidths=0.6, linestyles="solid")
            axes.clabel(lines, fmt=number, fontsize=7, inline_spacing=2)
        if self.sampling and self._style.extrapolation != "none":
            self._mark_far(axes, self.sampling, section, image, scale)
        return artist

    # What lies over them.

    def _mark_far(
        self, axes: "Axes", sampling: Sampling, section: Section, image: Floats, scale: ColourScale
    ) -> None:
        from contourpy import FillType, contour_generator
        from matplotlib.patches import Patch, PathPatch
        from matplotlib.path import Path

        x, y = np.linspace(self._box[0], self._box[1], _PIXELS).T[section.axes]
        if section not in self._remoteness:
            places = np.full((_PIXELS**2, self._box.shape[1]), section.position)
            places[:, section.axes] = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
            self._remoteness[section] = sampling.remoteness(places).reshape(_PIXELS, _PIXELS)
        rows, columns = (np.linspace(0, count - 1e-6, _PIXELS).astype(int) for count in image.shape)
        image = image[np.ix_(rows, columns)]
        remoteness = np.where(np.isfinite(image), self._remoteness[section], np.nan)
        tracer = contour_generator(x, y, np.ma.masked_invalid(remoteness), fill_type=FillType.OuterCode)
        found: Any = tracer.filled(1, 3)
        paths = [Path(at * self._to_days[section.axes], codes) for at, codes in zip(*found, strict=True)]
        if not paths or not len(beneath := image[remoteness > 1]):
            return
        region = Path.make_compound_path(*paths)
        if self._style.extrapolation == "fade" and not scale.pale_means_sure:
            axes.add_artist(PathPatch(region, zorder=2.5, **_FADE))
            self._key[f"faded: {sampling.far_words}"] = Patch(color="#d5dbe8")
        else:
            tone = _legible_on(scale.cmap(scale.norm(np.median(beneath))))
            axes.add_artist(PathPatch(region, zorder=2.5, edgecolor=(tone, 0.4), **_HATCH))
            self._key[sampling.far_words] = Patch(edgecolor="0.45", **_HATCH)

    def _outline(self, axes: "Axes") -> None:
        from matplotlib.collections import LineCollection
        from matplotlib.patheffects import withStroke

        lines = self._result.outlines
        if self._central_longitude is not None:
            whole = [np.column_stack([np.unwrap(line[:, 0], period=360), line[:, 1]]) for line in lines]
            lines = [line + np.array([turn, 0]) for line in whole for turn in (-360, 0, 360)]
        halo = [withStroke(linewidth=2.2, foreground="white", alpha=0.7)]
        axes.add_collection(LineCollection(lines, colors=INK, linewidths=0.9, path_effects=halo, zorder=2.7))

    def _mark_samples(self, axes: "Axes", sampling: Sampling, section: Section, variable: str) -> None:
        from matplotlib.lines import Line2D

        if (variable, section) not in self._places:
            points = sampling.located(variable)[0]
            points = self._in_one_turn(points[section.holds(points)])[:, section.axes]
            box = self._box[:, section.axes]
            points = points[((points >= box[0]) & (points <= box[1])).all(axis=1)]
            rows = np.arange(len(points))
            if len(points) > _ALL_MARKED:
                rows = one_in_each_cell(np.vstack([points, box]), _PIXELS)
            self._places[variable, section] = points[rows[rows < len(points)]]
        points = self._places[variable, section]
        if len(points) > _MOST_MARKED * _PIXELS**2:
            self._key["the samples are too dense to be marked"] = Line2D([], [], linestyle="")
        elif len(points):
            area = float(np.clip(2500 / len(points), 0.5, 11))
            x, y = (points * self._to_days[section.axes]).T
            looks: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.4 * (area > 4), "zorder": 2.8}
            axes.scatter(x, y, area, INK, alpha=1 if area > 4 else 0.6, **looks)
            words = "sample" if section.cut is None else "sample in the section"
            self._key[words] = Line2D([], [], linestyle="", marker="o", markersize=3, color=INK)


def _legible_on(colour: Sequence[float]) -> str:
    return "white" if np.dot(colour[:3], [0.3, 0.59, 0.11]) < 0.55 else INK
