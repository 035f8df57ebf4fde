"""How far apart the nodes of an average may lie, given the model's range and the data around them.

Nodes h apart miss the mean over a volume V in m dimensions by an error of variance about a ρ(h) h^m / V,
which adds to the kriging variance. Data s apart miss it likewise, by (b ρ(s) + noise) s^m / V. Here
ρ(h) = 2γ(h) - γ(2h) / 2 is the variogram less its parabolic part, which evenly spread nodes average well.
The ratio of the two is the excess: the share by which the variance is overstated. Lengths are in ranges.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.errors import name_rows
from sparsekrig.geometry.blocks import MOST_POINTS, Block
from sparsekrig.geometry.polygon_nodes import discretise
from sparsekrig.geometry.sites import Sites
from sparsekrig.runtime.jit import FEW_PAIRS
from sparsekrig.schema import Floats, Indices, Notice

_FEWEST_NODES = 256  # of a polygon
_MOST_NODES, _MOST_IN_RANGE = 250_000, 10_000  # of a polygon, and of one whose nodes are all correlated
_SPACING, _COARSE = 0.1, 0.35  # in ranges: what is sought, and from where it is told
_EXCESS, _COARSE_EXCESS, _COARSE_BLOCK_EXCESS = 0.01, 0.05, 0.25  # likewise
_OF_LATTICE, _OF_SCATTER = 0.23, 0.45  # a and b, for a linear variogram in the plane
_NEIGHBOURS = 4  # the distance to the last of them gives the data's spacing
_PROBES = 32  # the places in a polygon at which it is taken
_MOST_DATA = 200_000  # that are searched
_BLOCKS_TESTED, _SHARE_OF_BLOCKS = 200, 0.1

Excess = Callable[[Floats], Floats]  # of each target, from the distance between its nodes


@dataclass(frozen=True, eq=False)
class DataDensity:
    """How closely the data of one variable pin its field down, from place to place."""

    sites: Sites
    rows: float  # how many data the sites stand for
    kernel: Kernel  # without what averages out
    noise: float  # the variance of that, and of a typical datum's error
    metric: Floats
    dim: int  # of the coordinates

    def spacing(self, points: Floats) -> Floats:
        """Return the side of the cube that holds one datum, around each point."""
        points, count = points @ self.metric.T, len(self._points)
        rank, dim = min(_NEIGHBOURS, count), min(self.dim, len(self._axes))
        if len(points) * count <= FEW_PAIRS // 10:
            squares = np.square(points[:, None] - self._points).sum(axis=2)
            distance = np.sqrt(np.partition(squares, rank - 1)[:, rank - 1])
        else:
            distance = self._tree.query(points, [rank])[0][:, 0]
        ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
        return distance * (ball * count / (rank * self.rows)) ** (1 / dim)

    def excess(self, probes: Floats, weights: Floats, owners: Indices, dim: int) -> Excess:
        """Return the excess of averages along `dim` axes, each of which owns some weighted probes."""
        apart = self.spacing(probes)
        errors = (_OF_SCATTER * self._roughness(apart) + self.noise) * apart**dim
        kriging = np.bincount(owners, weights * errors) / np.bincount(owners, weights)
        return lambda step: np.divide(
            _OF_LATTICE * self._roughness(step) * step**dim, kriging, np.zeros(len(step)), where=kriging > 0
        )

    def _roughness(self, lengths: Floats) -> Floats:
        """Return ρ, averaged over the model's axes. It is 0 where rounding hides it."""
        lags = (lengths[:, None, None] * self._axes).reshape(-1, self.kernel.dim)
        near, far = (self.kernel.variance - self.kernel.from_formulas(times * lags) for times in (1, 2))
        rough = (2 * near - far / 2).reshape(len(lengths), -1).mean(axis=1)
        return np.where(rough > 1e-14 * self.kernel.variance, rough, 0)

    @cached_property
    def _axes(self) -> Floats:
        """A lag of one range along each axis on which the field varies."""
        lengths = np.linalg.norm(self.metric, axis=1)
        return self.metric[lengths > 0] / lengths[lengths > 0, None] ** 2

    @cached_property
    def _points(self) -> Floats:
        return self.sites.sample(_MOST_DATA).points @ self.metric.T

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._points, compact_nodes=False)


def metric_of_averages(kernel: Kernel) -> Floats:
    """Return M such that |M @ lag| is in ranges."""
    return kernel.pooled().averaged(np.ones(kernel.dim, bool)).metric()


def polygon_spacing(
    shapes: np.ndarray,
    centres: Floats,
    given: float | None,
    kernel: Kernel,
    densities: Sequence[DataDensity],
    embed: Callable[[Floats], Floats],
) -> tuple[Floats, list[Notice]]:
    """Return the distance between each shape's nodes along x and y, shape (n, 2), and the warning if due.

    `embed` carries the shapes' coordinates into the model's space.
    """
    import shapely

    bounds, areas, lengths = shapely.bounds(shapes), shapely.area(shapes), shapely.length(shapes)
    widths, metric = bounds[:, 2:] - bounds[:, :2], metric_of_averages(kernel)
    moves = (embed(centres + 1e-4 * widths * axis) - embed(centres) for axis in np.eye(2))
    spans = 1e4 * np.column_stack([np.linalg.norm(move @ metric.T, axis=1) for move in moves])
    rates = spans / widths  # the ranges that one unit of each coordinate spans
    least = np.maximum(rates, 1 / widths.max(axis=1, keepdims=True))  # a range is at most the shape's width
    # The variance takes every pair of nodes in range of each other, so it is those that are limited.
    patches = np.maximum(areas * least.prod(axis=1) / math.pi, lengths * least.max(axis=1) / 4)
    most = np.clip(_MOST_IN_RANGE * np.sqrt(patches * kernel.compact), _MOST_IN_RANGE, _MOST_NODES)

    def lattice(rates: Floats) -> Floats:
        area = areas * rates.prod(axis=1)
        finest = np.maximum(np.sqrt(area / most), lengths * rates.max(axis=1) / most)
        return np.maximum(np.minimum(np.sqrt(area / _FEWEST_NODES), _SPACING), finest)[:, None] / rates

    def step(spacing: Floats) -> Floats:
        return np.sqrt(np.square(np.minimum(spacing, widths) * rates).mean(axis=1))

    excess, allowed = np.zeros(len(shapes)), np.full(len(shapes), np.inf)
    spacing = lattice(least) if given is None else np.full(rates.shape, given)
    if (dense := _among_data(densities, embed(centres), np.hypot(*spans.T) / 2)).size:
        apart = np.maximum(np.sqrt(areas / _PROBES), lengths / (2 * _PROBES))[dense]
        probes, weights, counts = discretise(shapes[dense], np.column_stack([apart, apart]))
        excess_at = _worst(densities, embed(probes), weights, np.repeat(np.arange(len(dense)), counts), 2)
        start = step(spacing)[dense]
        refined = _refined(excess_at, start)
        allowed[dense] = np.where(refined < start, refined, np.inf)
    wanted = np.maximum(least, rates * _SPACING / allowed[:, None])
    if given is None:
        spacing = lattice(wanted)
    if dense.size:
        excess[dense] = excess_at(step(spacing)[dense])
    wide = (np.minimum(spacing, widths) * least).max(axis=1) > _COARSE
    if not (coarse := np.flatnonzero(wide | (excess > _COARSE_EXCESS))).size:
        return spacing, []
    cause = (
        "more than a third of the model's range apart, which overstates the variance"
        if wide.any()
        else "too far apart for the data there, which overstates the variance by "
        + _percent(excess.max(), "up to about")
    )
    message = (
        f"The nodes of {name_rows(coarse, 'polygon')} lie {cause}. "
        f"Give the targets a `spacing` of {_SPACING / wanted[coarse].max():.2g}, which takes longer."
    )
    return spacing, [Notice(code="coarse-polygon", message=message)]


def coarse_blocks(block: Block, sites: Sites, dim: int, densities: Sequence[DataDensity]) -> list[Notice]:
    """Return a warning if the default points are too few for the data in many of the blocks."""
    points = Block().points
    if not densities or block.points != points:
        return []
    assert isinstance(points, int)
    sites, metric = sites.sample(_BLOCKS_TESTED), densities[0].metric
    axes = int(np.count_nonzero(block.sides(dim)))
    if not (dense := _among_data(densities, sites.points, sites.radii(metric))).size:
        return []
    nodes, weights, owners = sites[dense].nodes()
    # Along an axis, so many nodes h apart have the variance (points² - 1) h² / 12.
    squares = np.square((nodes.points - sites.points[dense][owners]) @ metric.T).sum(axis=1)
    step = np.sqrt(np.bincount(owners, weights * squares) * 12 / (points**2 - 1) / axes)
    excess_at = _worst(densities, nodes.points, weights, owners, axes)
    excess = excess_at(step)
    if (coarse := excess > _COARSE_BLOCK_EXCESS).sum() < _SHARE_OF_BLOCKS * len(sites):
        return []
    needed, most = points * (step / _refined(excess_at, step))[coarse].max(), int(MOST_POINTS ** (1 / axes))
    remedy = f"Give the block {min(math.ceil(needed), most)} `points` (--block-points)"
    remedy += ", and a smaller size" if needed > most else ""
    message = (
        f"In about {100 * coarse.sum() / len(sites):.0f} % of the blocks, {points} points along each axis "
        "are too few for the data there, which overstates the variance, typically by "
        f"{_percent(np.median(excess[coarse]), 'about')}. {remedy}."
    )
    return [Notice(code="coarse-block", message=message)]


def _among_data(densities: Sequence[DataDensity], centres: Floats, radii: Floats) -> Indices:
    """Return the targets that are wider than the data's spacing. The others need no closer look."""
    return np.flatnonzero(np.any([each.spacing(centres) < radii for each in densities], axis=0))


def _worst(
    densities: Sequence[DataDensity], probes: Floats, weights: Floats, owners: Indices, dim: int
) -> Excess:
    """Return the excess of the variable for which it is greatest."""
    of_each = [density.excess(probes, weights, owners, dim) for density in densities]
    return lambda step: np.max([excess_at(step) for excess_at in of_each], axis=0)


def _refined(excess_at: Excess, step: Floats) -> Floats:
    """Shorten steps until their excess is slight. A fixed factor lets a sample of the data end alike."""
    while (coarse := excess_at(step) > _EXCESS).any():
        step = np.where(coarse, step / 2 ** (1 / 3), step)
    return step


def _percent(share: float, qualifier: str) -> str:
    return f"{qualifier} {float(f'{100 * share:.1g}'):.0f} %" if share < 1 else "100 % or more"
