"""A grid and scattered sites together: the grid first, then each site given nearby nodes and earlier sites.

With g the grid's values, the sites are s = A g + B s + D e: A holds the weights on a stencil of nodes,
the strictly lower triangular B those on earlier sites, and D the conditional deviations. No site is moved.
The covariance that this implies is known, so its error is measured, on whole rows of the matrix.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.random_fields.base import TOLERANCE, Sampler
from sparsekrig.random_fields.circulant import Circulant
from sparsekrig.random_fields.moving_average import MovingAverage
from sparsekrig.random_fields.noise import Stream
from sparsekrig.random_fields.on_grid import are_cells, distinct, node_numbers, refined, steps, widened
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats, Indices

GridSampler = Circulant | MovingAverage

# As they are tried: into how many parts a cell's side is cut, the nodes, and the earlier sites.
_EFFORTS = ((1, 32, 8), (1, 72, 24), (2, 32, 16), (1, 160, 64), (2, 160, 64), (3, 72, 24), (5, 160, 64))
_MOST_REFINED_CELLS = 1 << 24
_LONG_SECONDS = 1.0
_PATCH = 1000  # points
_PROBES = 4  # of each of three kinds
_SAFETY = 0.5  # the probes see a few rows only, so they must stay under this share of the tolerance
_RESOLVED = 1e-9  # directions with a smaller share of the variance are left out of the conditioning


class GridWithPoints(Sampler):
    """Values at the `nodes` of a grid, and then at `points`."""

    def __init__(
        self,
        kernel: Kernel,
        grid: GridLayout,
        source: GridSampler,
        nodes: Indices,
        points: Floats,
        stencil: Indices,
        earlier: int,
    ) -> None:
        super().__init__(source.method, len(nodes) + len(points))
        self._inherit(source)
        self._kernel, self._grid, self._source, self._nodes = kernel, grid, source, nodes
        self._is_node = are_cells(grid, points)
        self._data_nodes = node_numbers(grid, steps(grid, points[self._is_node]))
        sites, places = distinct(points[~self._is_node])
        order = Stream(0).generator().permutation(len(sites))  # early sites are then spread over the region
        self._places = np.argsort(order)[places]
        self._positions = steps(grid, sites[order])
        self._earlier = _earlier_sites(self._positions * grid.cell @ kernel.metric().T, earlier)
        self._regress(stencil)
        self.exact = False
        self.sites_error = self._probe()
        self.covariance_error += self.sites_error
        self.sizes |= {"nearby_nodes": len(stencil), "earlier_sites": self._earlier.shape[1]}

    def colour_sites(self, field: Floats, noise: Floats) -> Floats:
        """Return the values at `points`, from one field on the grid and one normal number for each site."""
        sites = self._on_nodes @ field + self._deviations * noise
        _substitute(self._earlier, self._on_sites, sites, False)
        values = np.empty(len(self._is_node))
        values[self._is_node], values[~self._is_node] = field[self._data_nodes], sites[self._places]
        return values

    def _draw(self, stream: Stream, indices: range) -> Floats:
        fields = self._source.draw(stream.branch("grid"), indices)
        noise = stream.branch("sites").normals(indices, len(self._deviations))
        values = np.empty((len(indices), self.size))
        for row, field, numbers in zip(values, fields, noise, strict=True):
            np.take(field, self._nodes, out=row[: len(self._nodes)], mode="clip")
            row[len(self._nodes) :] = self.colour_sites(field, numbers)
        return values

    def _between(self, one: Floats | Indices, other: Floats | Indices) -> Floats:
        """Return the covariances of positions in cells: (..., a, dim) and (..., b, dim) -> (..., a, b)."""
        lags = [
            (one[..., :, None, axis] - other[..., None, :, axis]) * side
            for axis, side in enumerate(self._grid.cell)
        ]
        return self._kernel.at(np.reshape(lags, (len(lags), -1)).T).reshape(lags[0].shape)

    def _regress(self, stencil: Indices) -> None:
        """Find A, B and D. Every site has the same stencil, so the nodes' own matrix is decomposed once."""
        (count, width), variance = self._earlier.shape, self._kernel.variance
        highest = np.array(self._grid.shape) - 1 - stencil.max(axis=0)
        anchors = np.clip(np.floor(self._positions), -stencil.min(axis=0), highest)
        on_nodes = np.empty((count, len(stencil)))
        self._on_sites, self._deviations = np.empty((count, width)), np.empty(count)
        ((values, vectors),) = map_tasks(np.linalg.eigh, [self._between(stencil, stencil)])
        kept = values > _RESOLVED * values[-1]
        whiten = vectors[:, kept] / np.sqrt(values[kept])

        def solve(rows: slice) -> None:
            members = np.column_stack([np.arange(count)[rows], self._earlier[rows]])  # the site itself first
            group = self._positions[members] - anchors[rows, None]
            present = members >= 0
            loadings = self._between(group, stencil) @ whiten * present[:, :, None]
            left = self._between(group, group) * present[:, :, None] * present[:, None, :]
            left -= loadings @ loadings.transpose(0, 2, 1)
            weights = np.linalg.solve(left[:, 1:, 1:] + _RESOLVED * variance * np.eye(width), left[:, 1:, :1])
            self._on_sites[rows] = weights[..., 0]
            on_nodes[rows] = (loadings[:, 0] - (weights * loadings[:, 1:]).sum(axis=1)) @ whiten.T
            unexplained = left[:, 0, 0] - (weights * left[:, 1:, :1]).sum(axis=(1, 2))
            self._deviations[rows] = np.sqrt(np.maximum(unexplained, 0))

        map_tasks(solve, blocks(count, (1 << 17) // ((width + 1) * len(stencil))))
        columns = node_numbers(self._grid, anchors)[:, None] + node_numbers(self._grid, stencil)
        self._on_nodes = scipy.sparse.csr_array(
            (on_nodes.ravel(), columns.ravel(), np.arange(count + 1) * len(stencil)), (count, self._grid.size)
        )

    def _probe(self) -> float:
        """Return the largest error in the covariance of some sites with every node and every site.

        They are the sites that their neighbours explain least, the last drawn, and some from the whole order.
        """
        count = len(self._deviations)
        spread = np.linspace(0, count - 1, _PROBES, endpoint=False).astype(int)
        probes = np.unique([*np.argsort(self._deviations)[-_PROBES:], *range(count)[-_PROBES:], *spread])
        nodes = np.indices(self._grid.shape[::-1]).reshape(len(self._grid.shape), -1)[::-1].T

        def error(site: int) -> float:
            weights = np.zeros(count)
            weights[site] = 1.0
            _substitute(self._earlier, self._on_sites, weights, True)
            with_nodes = self._source.covary(self._on_nodes.T @ weights)
            with_sites = self._on_nodes @ with_nodes + self._deviations**2 * weights
            _substitute(self._earlier, self._on_sites, with_sites, False)
            return max(
                np.abs(implied - self._between(self._positions[[site]], others)).max()
                for implied, others in ((with_nodes, nodes), (with_sites, self._positions))
            )

        return float(max(map_tasks(error, probes)))


def draw_with_sites(
    kernel: Kernel,
    grid: GridLayout,
    nodes: Floats,
    points: Floats,
    on_grid: Callable[[GridLayout], GridSampler],
    most_seconds: float = math.inf,
) -> GridWithPoints | None:
    """Return a sampler of the grid's `nodes`, in cells, and the points; None if it misses the tolerance.

    An effort is passed over if its forecast is past what is left of `most_seconds`. A long one is first
    tried on a patch of the points, where most failures show at little cost.
    """
    allowed, patch = TOLERANCE * kernel.variance, _patch(points)
    for parts, size, earlier in _EFFORTS:
        fine = refined(grid, parts)
        if parts > 1 and fine.size > _MOST_REFINED_CELLS:
            continue
        stencil = _stencil(kernel, fine, size)
        before, after = margins(fine, points)
        before, after = before - stencil.min(axis=0), after + stencil.max(axis=0)
        wide = widened(fine, before, after)
        whole, trial = (effort_seconds(wide.size, len(each), size, earlier) for each in (points, patch))
        if whole > most_seconds:
            continue
        source, numbers = on_grid(wide), node_numbers(wide, parts * nodes + before)
        if whole > _LONG_SECONDS + 2 * trial and not are_cells(wide, patch).all():
            most_seconds -= trial
            on_patch = GridWithPoints(kernel, wide, source, numbers, patch, stencil, earlier)
            if on_patch.sites_error > _SAFETY * allowed:
                continue
        most_seconds -= whole
        sampler = GridWithPoints(kernel, wide, source, numbers, points, stencil, earlier)
        if sampler.sites_error <= _SAFETY * allowed:
            return sampler if sampler.covariance_error <= allowed else None
    return None


def effort_seconds(cells: float, sites: int, nearby_nodes: int, earlier_sites: int) -> float:
    """Forecast building and probing a `GridWithPoints`, on one core of a fixed, ordinary speed."""
    covariances = (earlier_sites + 1) * (nearby_nodes + earlier_sites + 1)  # of one site
    return 1e-6 * cells + sites * (1.5e-5 + 4e-8 * covariances)


def _patch(points: Floats) -> Floats:
    """Return the points around one that is picked at random, and so most likely where they are dense."""
    centre = points[Stream(0).generator().integers(len(points))]
    return points[np.argsort(np.linalg.norm(points - centre, axis=1), kind="stable")[:_PATCH]]


def margins(grid: GridLayout, points: Floats) -> tuple[Floats, Floats]:
    """Return the cells to add before and after the grid: enough to hold the points, if that is affordable."""
    position = steps(grid, points)
    before = np.ceil(-position.min(axis=0, initial=0.0))
    after = np.ceil((position + 1 - grid.shape).max(axis=0, initial=0.0))
    while math.prod(before + after + grid.shape) > max(4 * grid.size, 1 << 21):
        cap = np.floor(0.8 * max(before.max(), after.max()))
        before, after = np.minimum(before, cap), np.minimum(after, cap)
    return before, after


def _stencil(kernel: Kernel, grid: GridLayout, size: int) -> Indices:
    """Return the corners of the cell from node 0 to node 1, and the nodes nearest to its middle."""
    dim = len(grid.shape)
    half = math.ceil(2 * size ** (1 / dim))
    offsets = np.indices((2 * half,) * dim).reshape(dim, -1).T - half + 1
    distances = np.linalg.norm((offsets - 0.5) * grid.cell @ kernel.metric().T, axis=1)
    distances[((offsets == 0) | (offsets == 1)).all(axis=1)] = 0
    return offsets[np.argsort(distances, kind="stable")[:size]]


def _earlier_sites(points: Floats, width: int) -> Indices:
    """Return near sites that come before each one, shape (n, width), padded with -1."""
    count = len(points)
    found = np.full((count, min(width, count - 1)), -1)

    def search(rows: slice) -> None:
        wanted = min(2 * width + 1, rows.stop)  # at least two thirds of the sites searched are earlier
        near = scipy.spatial.cKDTree(points[: rows.stop]).query(points[rows], np.arange(1, wanted + 1))[1]
        later = near >= np.arange(rows.start, rows.stop)[:, None]
        first = np.argsort(later, axis=1, kind="stable")[:, : found.shape[1]]
        found[rows, : first.shape[1]] = np.take_along_axis(np.where(later, -1, near), first, axis=1)

    stops = [0, min(2 * width, count)]
    while stops[-1] < count:
        stops.append(min(stops[-1] * 3 // 2, count))
    map_tasks(search, map(slice, stops[:-1], stops[1:]))
    return found


@compiled
def _substitute(earlier: Indices, weights: Floats, values: Floats, transposed: bool) -> None:
    """Overwrite `values` with inv(I - B) @ values, or with its transpose applied."""
    for step in range(values.size):
        site = values.size - 1 - step if transposed else step
        for k in range(earlier.shape[1]):
            other = earlier[site, k]
            if other >= 0 and transposed:
                values[other] += weights[site, k] * values[site]
            elif other >= 0:
                values[site] += weights[site, k] * values[other]
