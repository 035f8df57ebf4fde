"""The warning `totals-unlike-data`: the realisations have another share above a cut-off than the data.

Giving each target the value of its nearest datum assumes no distribution, and declusters over the very ground
that is totalled. It is noisy, so only a large and clear difference is told.
"""

import numpy as np

from sparsekrig.problem.footprint import Footprint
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
    tree = KDTree(footprint.points(variable.data.coordinates[variable.valued]), balanced_tree=False)
    nearest = tree.query(footprint.points(targets[zones.target[entries]]))[1]
    weights = np.bincount(nearest, weights, len(values)) / weights.sum()
    unlike = []
    for row in rows:
        assert row.cutoff is not None
        above = getattr(row, measure)
        drawn, sampled = above.mean / size, weights @ (values > row.cutoff)
        middle, gap = (drawn + sampled) / 2, abs(drawn - sampled)
        variance = ((above.standard_deviation or 0) / size) ** 2 + middle * (1 - middle) * (weights @ weights)
        least = min(drawn, sampled, 1 - drawn, 1 - sampled)
        if gap**2 > _STANDARD_ERRORS**2 * variance + 1e-12 and gap > (_RATIO - 1) * least:
            unlike.append((gap, row.cutoff, drawn, sampled))
    if not unlike:
        return []
    _, cutoff, drawn, sampled = max(unlike)
    message = (
        f"The realisations have {100 * drawn:.3g} % of the {measure} above {cutoff:g}, but the nearest data "
        f"put {100 * sampled:.3g} % there. Either the values are not Gaussian on the model's scale, or much "
        'of the ground is far from data. Try the transform "declustered_normal_score", or `within`.'
    )
    return variable.own([Notice(code="totals-unlike-data", message=message)])
