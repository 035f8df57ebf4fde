"""Warnings that the realisations have another share above a cut-off than the data, or cannot reach it.

Giving each target the value of its nearest datum assumes no distribution, and declusters over the very ground
that is totalled. It is noisy, so only a large and clear difference is told.
"""

from collections.abc import Sequence

import numpy as np

from sparsekrig.errors import enumerate_words
from sparsekrig.geometry.declustering import decluster
from sparsekrig.problem.footprint import Footprint
from sparsekrig.problem.transforms import NormalScore
from sparsekrig.problem.variables import Variable
from sparsekrig.schema import Floats, Notice
from sparsekrig.simulation.totals import Inventory
from sparsekrig.simulation.totals_table import Totals

_MOST_TARGETS = 50_000
_STANDARD_ERRORS = 3.0
_RATIO = 1.2  # between the two shares, or between their complements


def compare_with_nearest(
    totals: Totals, inventory: Inventory, targets: Floats, variable: Variable, crs: str | None
) -> list[Notice]:
    """Check all zones together. `targets` are points, in the data's system."""
    from scipy.spatial import KDTree

    zones, (measure, amounts) = inventory.zones, list(inventory.amounts.items())[-1]
    entries, (whole, *rows) = np.flatnonzero(zones.zone == 0), totals.by_zone()[0]
    if len(entries) > _MOST_TARGETS:
        entries = np.random.default_rng(0).choice(entries, _MOST_TARGETS, replace=False)
    weights, size = amounts[zones.target[entries]] * zones.share[entries], getattr(whole, measure).mean
    if not (size and weights.any() and len(variable.valued)) or variable.data.time_axes:
        return []
    footprint, values = Footprint(variable.data, crs), variable.data.values[variable.valued]
    points = footprint.points(variable.data.coordinates[variable.valued])
    nearest = KDTree(points, balanced_tree=False).query(footprint.points(targets[zones.target[entries]]))[1]
    weights = np.bincount(nearest, weights, len(values)) / weights.sum()
    sides = 0 if variable.data.censored is None else variable.data.censored[variable.valued]

    def sampled_share(weights: Floats, cutoff: float, drawn: float) -> float:
        """Return the share above the cut-off. If censored values leave it open, the nearest to `drawn`."""
        surely = np.where(sides > 0, values >= cutoff, values > cutoff) & (sides >= 0)
        return float(np.clip(drawn, weights @ surely, weights @ ((values > cutoff) | (sides > 0))))

    unlike = []
    for row in rows:
        assert row.cutoff is not None
        above = getattr(row, measure)
        drawn = above.mean / size
        sampled = sampled_share(weights, row.cutoff, drawn)
        middle, gap = (drawn + sampled) / 2, abs(drawn - sampled)
        variance = ((above.standard_deviation or 0) / size) ** 2 + middle * (1 - middle) * (weights @ weights)
        least = min(drawn, sampled, 1 - drawn, 1 - sampled)
        if gap**2 > _STANDARD_ERRORS**2 * variance + 1e-12 and gap > (_RATIO - 1) * least:
            unlike.append((gap, row.cutoff, drawn, sampled))
    if not unlike:
        return []
    gap, cutoff, drawn, sampled = max(unlike)
    even = decluster(points, on_sphere=points.shape[1] > variable.data.coordinates.shape[1]).weights
    overall = sampled_share(even, cutoff, drawn)
    if abs(drawn - overall) < gap / 2:
        cause = (
            f"All data, declustered, have {100 * overall:.3g} %. So those nearest to this ground are "
            "unlike the rest, as where sampling stopped at low values, and the quantiles may not allow for "
            "that. Keep to the sampled ground with a mask or `within`, or add rows for ground that is known "
            "to be barren or clean."
        )
    else:
        remedy = (
            'another transform, such as "log"'
            if np.any(sides)
            else 'the transform "declustered_normal_score"'
        )
        cause = (
            "The model or its trend may not hold far from data. Try a constant trend, or `within`."
            if isinstance(variable.transformation, NormalScore)
            else "Either the values are not Gaussian on the model's scale, or much of the ground is far from "
            f"data. Try {remedy}, or `within`."
        )
    message = (
        f"The realisations have {100 * drawn:.3g} % of the {measure} above {cutoff:g}, but the nearest data "
        f"put {100 * sampled:.3g} % there. {cause}"
    )
    return variable.own([Notice(code="totals-unlike-data", message=message)])


def beyond_data(cutoffs: Sequence[float], variable: Variable) -> list[Notice]:
    """Warn of cut-offs that normal scores put out of reach, whose totals look certain and are not."""
    if not isinstance(variable.transformation, NormalScore):
        return []
    least, most = variable.transformation.backward(np.array([-np.inf, np.inf]))
    if not (outside := [f"{cutoff:g}" for cutoff in dict.fromkeys(cutoffs) if cutoff >= most]):
        return []
    message = (
        f"Normal scores keep the realisations between the data's extremes, {least:g} and {most:g}, so "
        f"nothing lies above {enumerate_words(outside)}. The ground may hold more. To extend the tail, give "
        'the transform "log" or a Box-Cox power.'
    )
    return variable.own([Notice(code="cutoff-beyond-data", message=message)])
