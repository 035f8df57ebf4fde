"""Seeded point sets and the Wendland model that gives each a stated number of neighbours."""

import math
from typing import NamedTuple

import numpy as np

import sparsekrig as sk

NUGGET = 0.01


class Workload(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    support: float
    targets: sk.Grid

    @property
    def model(self) -> sk.Model:
        return sk.Nugget(sill=NUGGET) + sk.Wendland(k=1, nu=3, range=self.support)


def standard(count: int = 100_000, neighbours: int = 50) -> Workload:
    """Uniform points at unit density, with about as many targets on a square grid."""
    rng, side = np.random.default_rng(1), math.sqrt(count)
    return _finish(rng.uniform(0, side, (count, 2)), math.sqrt(neighbours / math.pi), side, rng)


def clustered(count: int = 100_000) -> Workload:
    """Four fifths of the points in 200 clusters of very different widths."""
    rng, side = np.random.default_rng(2), math.sqrt(count)
    member = rng.integers(200, size=count * 4 // 5)
    centres, widths = rng.uniform(0, side, (200, 2)), side / 316 * np.exp(rng.uniform(0.5, 2.5, (200, 1)))
    crowd = centres[member] + widths[member] * rng.normal(size=(len(member), 2))
    points = np.vstack([crowd % side, rng.uniform(0, side, (count - len(member), 2))])
    return _finish(points, _support_for(points), side, rng)


def survey_lines(count: int = 100_000) -> Workload:
    """Wandering oblique lines, sampled ten times as densely along as across."""
    rng, side = np.random.default_rng(3), math.sqrt(count)
    lines = round(side / math.sqrt(10))
    along, line = (
        np.linspace(0, lines * side, count, endpoint=False) % side,
        np.arange(count) * lines // count,
    )
    across = (line * side / lines + 0.3 * along + 0.5 * np.sin(along / 9 + line)) % side
    points = np.column_stack([along, across])
    return _finish(points, _support_for(points), side, rng)


def regular_grid(count: int = 100_000) -> Workload:
    side = math.isqrt(count)
    points = np.indices((side, side)).reshape(2, -1).T + 0.25
    return _finish(points, math.sqrt(50 / math.pi), side, np.random.default_rng(4))


def drill_holes(count: int = 100_000) -> Workload:
    """Inclined holes of 100 samples each in 3-D."""
    rng, side = np.random.default_rng(5), math.sqrt(count / 100) * 5
    collars = np.column_stack([rng.uniform(0, side, (count // 100, 2)), np.zeros(count // 100)])
    directions = np.column_stack([rng.normal(0, 0.15, (count // 100, 2)), np.ones(count // 100)])
    points = (collars[:, None] + directions[:, None] * np.linspace(0, 50, 100)[:, None]).reshape(-1, 3)
    return _finish(points, _support_for(points), (side, side, 50), rng)


def uniform_cube(count: int = 100_000) -> Workload:
    rng, side = np.random.default_rng(6), count ** (1 / 3)
    return _finish(rng.uniform(0, side, (count, 3)), (50 * 3 / (4 * math.pi)) ** (1 / 3), side, rng)


WORKLOADS = {
    "uniform": standard,
    "clustered": clustered,
    "survey lines": survey_lines,
    "regular grid": regular_grid,
    "200 neighbours": lambda count=100_000: standard(count, 200),
    "3-D drill holes": drill_holes,
    "3-D uniform": uniform_cube,
}


class UnitWorkload(NamedTuple):
    """Points in the unit square or cube, with about as many targets on a grid."""

    points: np.ndarray
    structure: sk.Model
    nugget: float = NUGGET

    @property
    def model(self) -> sk.Model:
        return sk.Nugget(sill=self.nugget) + self.structure

    @property
    def values(self) -> np.ndarray:
        """Waves of all lengths, about as rough as an exponential model says, plus the nugget."""
        rng, dim = np.random.default_rng(7), self.points.shape[1]
        waves = rng.normal(size=(100, dim)) / np.abs(rng.normal(size=(100, 1))) / self.structure.range
        total = sum(np.cos(self.points @ wave + rng.uniform(0, 2 * math.pi)) for wave in waves)
        return total / math.sqrt(50) + math.sqrt(self.nugget) * rng.normal(size=len(self.points))

    @property
    def targets(self) -> np.ndarray:
        count, dim = self.points.shape
        side = round(count ** (1 / dim))
        return (np.indices([side] * dim).reshape(dim, -1).T + 0.5) / side


def _uniform(count: int, dim: int = 2) -> np.ndarray:
    return np.random.default_rng(1).random((count, dim))


def _wendland(count: int, neighbours: int) -> sk.Model:
    return sk.Wendland(k=1, nu=3, range=math.sqrt(neighbours / math.pi / count))


def _gaussian_clusters(count: int) -> np.ndarray:
    rng = np.random.default_rng(2)
    return rng.random((60, 2))[rng.integers(60, size=count)] + rng.normal(0, 0.02, (count, 2))


def _vertical_holes(count: int) -> np.ndarray:
    collars = np.repeat(_uniform(count // 100), 100, axis=0)
    return np.column_stack([collars, np.tile(np.linspace(0, 1, 100), count // 100)])


IN_UNIT_CUBE = {
    "standard": lambda count: UnitWorkload(_uniform(count), _wendland(count, 50)),
    "200 neighbours": lambda count: UnitWorkload(_uniform(count), _wendland(count, 200)),
    "60 clusters": lambda count: UnitWorkload(_gaussian_clusters(count), _wendland(count, 200)),
    "spherical": lambda count: UnitWorkload(_uniform(count), sk.Spherical(range=0.3)),
    "vertical holes": lambda count: UnitWorkload(_vertical_holes(count), sk.Spherical(range=0.15)),
    "exponential": lambda count: UnitWorkload(_uniform(count), sk.Exponential(range=0.1), 0.1),
    "exponential, 3-D": lambda count: UnitWorkload(_uniform(count, 3), sk.Exponential(range=0.1), 0.1),
}


def _support_for(points: np.ndarray, neighbours: int = 50) -> float:
    from scipy.optimize import brentq
    from scipy.spatial import KDTree

    tree, probes = KDTree(points), np.random.default_rng(0).choice(points, 1000)
    return brentq(
        lambda r: tree.query_ball_point(probes, r, return_length=True).mean() - neighbours,
        0.01,
        20,
        xtol=1e-3,
    )


def _finish(points: np.ndarray, support: float, sides: object, rng: np.random.Generator) -> Workload:
    count, dim = points.shape
    sides = np.broadcast_to(sides, dim)
    values = np.sin(points[:, 0] / 5) + np.cos(points[:, 1] / 7) + 0.1 * rng.normal(size=count)
    cells = np.floor(sides * (count / sides.prod()) ** (1 / dim) + 1e-9)
    return Workload(points, values, support, sk.Grid(bbox=[*[0] * dim, *sides], cell=tuple(sides / cells)))
