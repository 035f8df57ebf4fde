"""The size of a sparse factor, forecast from a small sample before the matrix exists.

The sample is dissected with a support stretched to keep some neighbours. A separator is a slab about
one support thick, so its size scales with the density and against the stretch. Below the sample's
leaves, the tree goes on self-similarly in the dimension that the points fill.
"""

import math
from dataclasses import replace

import numpy as np

from sparsekrig.covariance.assembly import Assembler
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.dissection import LEAF
from sparsekrig.linalg.symbolic import FrontSizes, analyse

_SAMPLE = 8000
_MOST_NEIGHBOURS = 60  # in the sample
_WINDOW = 20_000  # sites
_WORTH_CHECKING = 2e10  # flops


def forecast(kernel: Kernel, sites: Sites, neighbours: float) -> FrontSizes:
    """Return the likely fronts of a compact kernel that gives a row so many `neighbours`."""
    count = len(sites)
    size = min(count, _SAMPLE, max(int(count * _MOST_NEIGHBOURS / max(neighbours, 1)), 200))
    shape = _from_sample(kernel, sites, neighbours, size)
    if shape.flops < _WORTH_CHECKING or count < 3 * _WINDOW or neighbours > 3 * _MOST_NEIGHBOURS:
        return shape
    # A stretched support bridges the gaps between drill holes or survey lines. A window shows by how much.
    metric = sum(support.T @ support for support in kernel.supports())
    lags = sites.points - np.median(sites.sample(_SAMPLE).points, axis=0)
    window = sites[np.argpartition(np.abs(lags * np.sqrt(np.diag(metric))).max(axis=1), _WINDOW)[:_WINDOW]]
    if (local := Assembler.probe(kernel, window)) > 3 * _MOST_NEIGHBOURS:
        return shape
    true, guessed = (
        _from_sample(kernel, window, local, each) for each in (_WINDOW, max(size * _WINDOW // count, 1500))
    )
    scale = (true.flops / guessed.flops) ** (1 / 3)
    return replace(shape, own=shape.own * scale, widths=shape.widths * scale)


def _from_sample(kernel: Kernel, sites: Sites, neighbours: float, size: int) -> FrontSizes:
    count, sample = len(sites), sites.sample(size)
    assembler, thinning = Assembler(kernel, sample), count / size
    if not kernel.terms or neighbours < 3:
        return FrontSizes(
            np.array([min(count, LEAF)], float), np.zeros(1), np.array([count / LEAF + 1]), neighbours
        )

    stretch, found = 1.0, assembler.mean_neighbours(sample)
    while found < 0.75 * min(neighbours, _MOST_NEIGHBOURS, size) and thinning > 1 and stretch < 1e3:
        stretch *= 1.15 if found > 0.3 * min(neighbours, _MOST_NEIGHBOURS) else 1.5
        found = assembler.mean_neighbours(sample, stretch)
    fronts = analyse(assembler.pattern(sample, stretch), sample.points)
    if thinning == 1:
        return FrontSizes.of(fronts, neighbours)

    filled = max(math.log(assembler.mean_neighbours(sample, 1.5 * stretch) / found, 1.5), 1.0)
    own, widths = fronts.sizes()
    scale = thinning / stretch * _thickness(neighbours) / _thickness(found)
    inner = fronts.children[:, 0] >= 0
    kinds = [(own[inner] * scale, widths[inner] * scale, np.ones(inner.sum()))]
    # What a leaf of the sample does not pass up to the separators is left to be dissected.
    rows = own[~inner] * max(count - own[inner].sum() * scale, 0) / max(own[~inner].sum(), 1)
    widths, copies, shrink = widths[~inner] * scale, np.ones(len(rows)), 2 ** (1 / filled - 1)
    while len(rows):
        separator = np.minimum(widths / (2 * filled), rows)
        last = (rows <= LEAF) | (separator > 0.75 * rows)
        kinds.append((np.where(last, rows, separator), widths, copies))
        rows, widths, copies = (rows - separator)[~last] / 2, widths[~last] * shrink, copies[~last] * 2
    own, widths, copies = map(np.concatenate, zip(*kinds, strict=True))
    return FrontSizes(np.minimum(own, count), np.minimum(widths, count), copies, neighbours)


def _thickness(neighbours: float) -> float:
    """Return a minimum vertex cover's thickness in supports, which nears 1 as the points fill the slab."""
    return 1 / (1 + 3 / math.sqrt(neighbours))
