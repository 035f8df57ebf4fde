"""Unit vectors a(x) that turn as little as they can within water, and are orthogonal across barriers.

Two nodes on a shore are opposed if the way through water between them is much longer than the straight
line. The vectors minimise the integral of |∇a|² plus a penalty on a(x)·a(y) between opposed nodes. Waters
that do not connect get different axes. How well the minimum is found has no bearing on validity.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

from sparsekrig.geometry.waters import Waters
from sparsekrig.runtime.progress import Stage
from sparsekrig.runtime.threads import blocks
from sparsekrig.schema import Floats, Indices

MOST_AXES = 16

_AXES_OF_A_WATER = 10
_OPEN, _CLOSED = 0.7, 0.3  # straight line / way through water, at which a(x)·a(y) may be 1, and must be 0
_PARTNERS = 32  # of each node on a shore
_PENALTY = 4.0
_STIFFEST = 10.0  # beside a barrier, against the water off its end
_NEGLIGIBLE = 0.02  # the part of a vector's square that may be lost with the axes that are dropped
_STEPS, _PROGRESS = 100, 5e-3  # at most so many, until ten steps gain less than this share
_DISTANCES_AT_A_TIME = 1 << 21


class NodeVectors(NamedTuple):
    vectors: Floats  # (nodes, axes)
    leak: float  # the mean of |a(x)·a(y)| between nodes that are fully opposed
    shared: bool  # whether some waters that do not connect had to share axes


class _Opposed(NamedTuple):
    one: Indices
    other: Indices
    weights: Floats
    most: Floats  # of a(x)·a(y)

    def products(self, vectors: Floats) -> Floats:
        return np.einsum("ij,ij->i", vectors.take(self.one, axis=0), vectors.take(self.other, axis=0))


def distances_needed(waters: Waters) -> int:
    """Return how many ways through water `node_vectors` measures, which rules its time."""
    return int(np.count_nonzero(waters.grid.shore_lengths[waters.sampled]) * waters.sampled.sum())


def node_vectors(waters: Waters) -> NodeVectors:
    """Return a vector for each node of the grid. In waters without data it is the first axis."""
    grid, nodes = waters.grid, np.flatnonzero(waters.sampled)
    places, labels, lengths = grid.places[nodes], grid.waters[nodes], grid.lengths()[nodes][:, nodes]
    opposed, leak = _opposed(lengths, places, grid.shore_lengths[nodes]), 0.0
    members = np.split(order := np.argsort(labels), np.flatnonzero(np.diff(labels[order])) + 1)
    found = np.ones((len(nodes), 1))
    if len(opposed.one):
        conductances = grid.conductances()[nodes][:, nodes]
        found = _minimiser(conductances, opposed)(_start(lengths, places))
        found[~np.isin(labels, labels[opposed.one])] = np.eye(found.shape[1])[0]
        found = _on_fewest_axes(found, members)
        to_shore = dijkstra(lengths, indices=np.unique(opposed.one), min_only=True)
        found = _minimiser(_stiffened(conductances, found, places, to_shore), opposed)(found)
        if (closed := opposed.most == 0).any():
            leak = float(np.average(np.abs(opposed.products(found)[closed]), weights=opposed.weights[closed]))
    parts = [found[rows][:, found[rows].any(axis=0)] for rows in members]
    needed = [part.shape[1] for part in parts]
    vectors = np.zeros((len(grid.places), min(sum(needed), MOST_AXES)))
    vectors[~waters.sampled, 0] = 1.0
    for rows, part, axes in zip(
        members, parts, _axes([places[rows] for rows in members], needed), strict=True
    ):
        vectors[np.ix_(nodes[rows], axes)] = part
    return NodeVectors(vectors, leak, sum(needed) > MOST_AXES)


def normalised(vectors: Floats) -> Floats:
    return vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]


def _opposed(lengths: csr_array, places: Floats, shore_lengths: Floats) -> _Opposed:
    """A pair weighs ds ds' / d², which favours no scale. Light pairs are sampled, and then weigh more."""
    shore, rng = np.flatnonzero(shore_lengths), np.random.default_rng(0)
    parts = [_Opposed(shore[:0], shore[:0], np.empty(0), np.empty(0))]
    stage, own, count = (
        Stage("Tracing barriers", len(shore)),
        shore_lengths[shore],
        min(_PARTNERS, len(shore) - 1),
    )
    for part in blocks(len(shore), _DISTANCES_AT_A_TIME // len(places)):
        blur = np.maximum(np.maximum(own[part, None], own), 1)  # nodes lie up to a cell from their water
        around = dijkstra(lengths, indices=shore[part])[:, shore] + blur
        straight = np.linalg.norm(places[shore[part], None] - places[shore], axis=2) + blur
        most = np.clip((straight / around - _CLOSED) / (_OPEN - _CLOSED), 0, 1)
        weights = _PENALTY * np.outer(own[part], own) / straight**2 * (most < 1) * np.isfinite(around)
        priorities = weights / (1 - rng.random(weights.shape))
        threshold = -np.partition(-priorities, count, axis=1)[:, count]
        rows, columns = np.nonzero(priorities > threshold[:, None])
        raised = np.maximum(weights[rows, columns], threshold[rows])
        parts.append(_Opposed(shore[part][rows], shore[columns], raised, most[rows, columns]))
        stage.advance(part.stop - part.start)
    return _Opposed(*map(np.concatenate, zip(*parts, strict=True)))


def _start(lengths: csr_array, places: Floats) -> Floats:
    """Return vectors that differ across every barrier: how directly each of a few random nodes is reached."""
    rng = np.random.default_rng(0)
    labels = connected_components(lengths)[1]
    columns = []
    for _ in range(_AXES_OF_A_WATER):
        order = rng.permutation(len(places))
        sources = order[np.unique(labels[order], return_index=True)[1]]
        around = dijkstra(lengths, indices=sources, min_only=True)
        columns.append((1 + np.linalg.norm(places - places[sources[labels]], axis=1)) / (1 + around))
    return normalised(np.column_stack(columns) ** 3 + 1e-9)


def _stiffened(conductances: csr_array, vectors: Floats, places: Floats, to_shore: Floats) -> csr_array:
    """Return conductances under which the vectors turn off a barrier's end, and hardly along its sides.

    At the distance r from the end they turn by 1 / 4r, so that slope times 4 `to_shore` is about the sine of
    the angle from the barrier. Were they to turn up to the shore, a map would overshoot there.
    """
    one, other = conductances.tocoo().coords
    turns, steps = (np.linalg.norm(each[one] - each[other], axis=1) for each in (vectors, places))
    slopes = np.sqrt(2 * np.bincount(one, (turns / steps) ** 2) / np.bincount(one))
    sines = np.minimum(4 * slopes * np.nan_to_num(to_shore, posinf=0), 1)
    stiffness = 1 / (1 / _STIFFEST + sines[one] * sines[other])
    return csr_array((conductances.data * stiffness / _STIFFEST**0.5, (one, other)), conductances.shape)


def _minimiser(conductances: csr_array, opposed: _Opposed) -> Callable[[Floats], Floats]:
    """Return what descends from a start, with Nesterov's momentum and the Laplacian as the preconditioner."""
    laplacian, count = diags_array(conductances.sum(axis=1)) - conductances, conductances.shape[0]
    stiffness = sum(np.bincount(end, opposed.weights, count) for end in (opposed.one, opposed.other))
    factor = splu(
        (laplacian + diags_array(stiffness + 1e-6)).tocsc(),
        "MMD_AT_PLUS_A",
        0,
        options={"SymmetricMode": True},
    )
    starts = opposed.one.searchsorted(np.arange(count + 1))

    def energy_and_slope(vectors: Floats) -> tuple[float, Floats]:
        products, slope = opposed.products(vectors), laplacian @ vectors
        excess = products - np.clip(products, 0, opposed.most)
        energy = float(np.einsum("ij,ij", vectors, slope) + (opposed.weights * excess**2).sum())
        forces = csr_array((opposed.weights * excess, opposed.other, starts), (count, count))
        return energy, _across(slope + forces @ vectors + forces.T @ vectors, vectors)

    def minimise(vectors: Floats) -> Floats:
        best, last, energies, run, step = vectors, vectors, [np.inf], 0, 1.0
        for _ in range(_STEPS):
            energy, slope = energy_and_slope(vectors)
            if energy > energies[-1]:
                vectors, last, run, step = best, best, 0, step / (1 if run > 1 else 2)
                continue
            best, energies, run = vectors, [*energies, energy], run + 1
            if len(energies) > 10 and energies[-11] - energy <= _PROGRESS * energy:
                break
            moved = normalised(vectors - step * _across(factor.solve(slope), vectors))
            vectors, last = normalised(moved + (run - 1) / (run + 2) * (moved - last)), moved
        return best

    return minimise


def _across(changes: Floats, vectors: Floats) -> Floats:
    """Return the part of each change that turns its unit vector."""
    return changes - np.einsum("ij,ij->i", changes, vectors)[:, None] * vectors


def _on_fewest_axes(vectors: Floats, members: list[Indices]) -> Floats:
    """Turn each water's vectors to their principal axes, and drop those that hardly matter anywhere."""
    turned = np.zeros_like(vectors)
    for rows in members:
        own = vectors[rows] @ np.linalg.eigh(vectors[rows].T @ vectors[rows])[1]  # the least axis first
        needed = own[:, (own**2).cumsum(axis=1).max(axis=0) > _NEGLIGIBLE]
        turned[rows, : needed.shape[1]] = needed * np.copysign(1, needed.sum(axis=0))
    return normalised(turned[:, turned.any(axis=0)])


def _axes(places: list[Floats], needed: list[int]) -> list[Indices]:
    """Give each water so many axes: free ones, and then those whose other users lie farthest away."""
    low, high = (np.array([edge(each, axis=0) for each in places]) for edge in (np.min, np.max))
    gaps = np.full((len(places), min(sum(needed), MOST_AXES)), np.inf)  # to the nearest user of each axis
    chosen = {}
    for water in np.argsort(-np.array(needed), kind="stable").tolist():
        chosen[water] = axes = np.argsort(-gaps[water], kind="stable")[: needed[water]]
        apart = np.linalg.norm(np.maximum(np.maximum(low - high[water], low[water] - high), 0), axis=1)
        gaps[:, axes] = np.minimum(gaps[:, axes], apart[:, None])
    return [chosen[water] for water in range(len(places))]
