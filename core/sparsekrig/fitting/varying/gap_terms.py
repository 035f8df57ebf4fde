"""Further terms for the likelihood, in which a datum is predicted across a gap as the targets will be.

Vecchia's own terms condition a datum on others that are as sparse as it is far from them. They never show
what a smooth structure does with a dense line of data on the far side of a gap.
"""

import numpy as np

from sparsekrig.covariance.small_matrices import BATCH_WIDTH
from sparsekrig.fitting.likelihood.conditionals import Conditionals
from sparsekrig.neighbourhoods.ordering import Ordering
from sparsekrig.schema import Floats

MOST_GAP_TERMS = 10_000


def with_gap_terms(conditionals: Conditionals, points: Floats, distances: Floats) -> Conditionals:
    """Add terms whose neighbours all lie beyond a radius, which is drawn from the `distances`.

    A third of them are the nearest there. The others are coarse data, which lie all around the gap.
    """
    order, rng, size = Ordering.of(points), np.random.default_rng(0), conditionals.sets.shape[1] - 1
    positions = np.sort(rng.choice(len(points), min(MOST_GAP_TERMS, len(points)), replace=False))
    here, radii = order.points[positions], rng.choice(distances, len(positions))
    near, squares = order.nearest(here, size // 3, beyond=radii**2)
    coarse = np.maximum(np.searchsorted(-order.gaps, -radii / 2), 4 * size)
    sets = np.column_stack(
        [near, order.nearest(here, size - size // 3, coarse, squares[:, -1])[0], positions]
    )
    sets = order.rows.astype(np.int32)[sets[(sets >= 0).all(axis=1)]]
    groups = sets[: len(sets) - len(sets) % BATCH_WIDTH].reshape(-1, BATCH_WIDTH, size + 1).transpose(0, 2, 1)
    joined = np.ascontiguousarray(np.concatenate([groups, conditionals.sets]))
    return Conditionals(joined, conditionals.count + len(groups) * BATCH_WIDTH, 0)
