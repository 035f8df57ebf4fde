"""Kriged indicators may leave [0, 1] or cross each other. This makes probabilities of them, and says so."""

import numpy as np

from sparsekrig.kriging.results import Correction
from sparsekrig.schema import Floats, Notice

ROUNDING = 1e-9


def on_simplex(estimates: Floats) -> Floats:
    """Return the nearest probabilities that sum to 1, shape (classes, targets).

    All classes at a target move by one amount, and stop at 0. That keeps their order, and can only lower
    the Brier score, whichever class is true.
    """
    descending = -np.sort(-estimates, axis=0)
    shifts = (descending.cumsum(axis=0) - 1) / np.arange(1, len(estimates) + 1)[:, None]
    return np.clip(estimates - shifts.max(axis=0), 0, 1)


def in_order(estimates: Floats) -> Floats:
    """Return chances of exceeding rising thresholds, shape (thresholds, targets), that never rise.

    They are cut to [0, 1], and then the mean of a pass upwards and a pass downwards.
    """
    bounded = np.clip(estimates, 0, 1)
    return (np.minimum.accumulate(bounded) + np.maximum.accumulate(bounded[::-1])[::-1]) / 2


def correction_of(estimates: Floats, corrected: Floats) -> Correction:
    changes = np.abs(corrected - estimates).max(axis=0)
    changes = changes[~np.isnan(changes)]
    moved = changes[changes > ROUNDING]
    return Correction(
        count=len(moved), of=len(changes), mean=moved.sum() / max(len(moved), 1), largest=moved.max(initial=0)
    )


def told(correction: Correction, code: str, fault: str, noun: str = "targets") -> list[Notice]:
    """Return the warning for a correction, if there was one. The `fault` follows "the kriged indicators"."""
    message = (
        f"At {correction.count:,} of {correction.of:,} {noun} the kriged indicators {fault}. They were "
        f"corrected, by {correction.mean:.2g} on average and by at most {correction.largest:.2g}."
    )
    return [Notice(code=code, message=message)] if correction.count else []
