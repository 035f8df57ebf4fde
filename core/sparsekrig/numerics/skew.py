"""Whether values are better seen on a log scale."""

import numpy as np

from sparsekrig.schema import Floats

_LOWEST = 0.15  # of the range


def is_skewed(values: Floats) -> bool:
    """Whether finite values are positive, span a decade, and half crowd at the bottom of their range."""
    if not len(values) or not 0 < 10 * (low := values.min()) < (high := values.max()):
        return False
    return bool(np.median(values) - low < _LOWEST * (high - low))
