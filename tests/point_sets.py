"""Small point sets of the kinds that break orderings and neighbour searches."""

import numpy as np


def uniform(rng, count, dim):
    return rng.uniform(size=(count, dim))


def clustered(rng, count, dim):
    member = rng.integers(5, size=count)
    return rng.uniform(size=(5, dim))[member] + rng.normal(size=(count, dim)) * 0.02 * (1 + member[:, None])


def lines(rng, count, dim):
    member = rng.integers(8, size=count)
    starts, ends = rng.uniform(size=(2, 8, dim))
    return starts[member] + rng.uniform(size=(count, 1)) * (ends - starts)[member]


def lattice(rng, count, dim):
    side = max(round(count ** (1 / dim)), 1)
    return rng.permutation(np.indices([side] * dim).reshape(dim, -1).T / side)


LAYOUTS = [uniform, clustered, lines, lattice]


def support_for(points, neighbours):
    """Return the distance within which a typical point has so many neighbours."""
    distances = np.sort(np.linalg.norm(points[:40, None] - points, axis=2), axis=1)
    return float(np.median(distances[:, min(neighbours, len(points) - 1)])) or 1.0
