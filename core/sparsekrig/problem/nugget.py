"""From the field without its nugget, Z, which engines predict, to the field with it.

Away from the data the nugget only adds its variance τ. A target on k rows stands for their average.
Given Z there, row i with error variance e_i keeps the share a_i = τ / (τ + e_i) of y_i - Z as its nugget,
up to a variance of a_i e_i. So, exactly and for every engine,

    target = (1 - mean(a_i)) Z + mean(a_i y_i) + noise of variance sum(a_i e_i) / k².
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsekrig.geometry.kd_tree import Finder
from sparsekrig.geometry.sites import Sites
from sparsekrig.runtime.memory import require_memory
from sparsekrig.schema import Floats, Indices

_SAME_PLACE = 8 * np.finfo(float).eps  # relative: a grid's 0.1 + 0.2 is on the datum at 0.3


@dataclass(frozen=True)
class NuggetShares:
    """target = share * Z + what the rows on it give + independent noise."""

    share: Floats  # (m,)
    noise_variance: Floats  # (m,)
    targets: Indices  # a pair for each target and row at one place ...
    rows: Indices
    weights: Floats  # ... with its a_i / k

    def columns(self, smooth: Floats, data: Floats) -> Floats:
        """Return the estimates of the data's columns, (m, k), from those of Z."""
        blended = smooth * self.share[:, None]
        np.add.at(blended, self.targets, self.weights[:, None] * data[self.rows])
        return blended

    def variance(self, smooth: Floats) -> Floats:
        return self.share**2 * smooth + self.noise_variance


class NuggetEffect:
    def __init__(
        self,
        variance: float,
        sites: Sites,
        error_variance: Floats,
        factors: Callable[[Sites], Floats] | None = None,
    ) -> None:
        """`factors` gives those on a nugget that varies over the map."""
        self.variance, self._factors = variance, factors
        # Without a nugget, an exact row is the field itself, and the others play no part.
        self._rows = np.flatnonzero(((error_variance == 0) | (variance > 0)) & sites.is_value)
        self._errors, self._sites = error_variance, sites

    @cached_property
    def _scale(self) -> Floats:
        return np.maximum([np.abs(axis).max() for axis in self._sites.points.T], 1e-150)

    @cached_property
    def _finder(self) -> Finder:
        return Finder(self._sites.points[self._rows] / self._scale)

    def at(self, targets: Sites) -> NuggetShares:
        count, queries = len(targets), targets.points / self._scale
        if (
            not targets.are_points
        ):  # averages and derivatives have no nugget, and several variables keep theirs
            nobody = np.empty(0, np.int64)
            return NuggetShares(np.ones(count), np.zeros(count), nobody, nobody, np.empty(0))
        counts = self._finder.count(queries, _SAME_PLACE)
        require_memory(
            64.0 * counts.sum(), "Pairing repeated targets with repeated rows", remedy="List each once."
        )
        hits = np.flatnonzero(counts)
        rows = self._rows[self._finder.list(queries[hits], _SAME_PLACE, counts[hits])]
        paired, errors = np.repeat(hits, counts[hits]), self._errors[rows]
        nuggets = self.variance * (self._factors(targets) if self._factors else np.ones(count))
        kept = nuggets[paired] / (nuggets[paired] + errors) if self.variance else np.ones(len(rows))
        sharing = np.maximum(counts, 1)
        return NuggetShares(
            share=1 - np.bincount(paired, kept, count) / sharing,
            noise_variance=np.where(counts, np.bincount(paired, kept * errors, count) / sharing**2, nuggets),
            targets=paired,
            rows=rows,
            weights=kept / counts[paired],
        )
