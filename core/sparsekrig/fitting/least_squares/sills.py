"""The positive semi-definite matrices of sills that fit best, for given structures.

The problem is convex. It is solved by alternating directions (Boyd et al. 2011): a small ridge regression for
each pair of variables, then the nearest semi-definite matrix for each structure, until the two agree.
"""

import numpy as np

from sparsekrig.schema import Floats

_TOLERANCE = 1e-9  # in correlations
_RELAXATION = 1.6
_CHECK_EVERY = 10


class SillSolver:
    """Minimises the sum over i and j of b' gram[i, j] b / 2 - moments[i, j]' b, with b = sills[i, j].

    It keeps its state, so that a problem that differs little from the last takes few steps.
    """

    def __init__(self, variables: int, structures: int, most_steps: int) -> None:
        self._sills = np.zeros((variables, variables, structures))
        self._slopes, self._most_steps = np.zeros_like(self._sills), most_steps
        self.converged = True

    def solve(self, gram: Floats, moments: Floats) -> Floats:
        """Return the sills, shape (variables, variables, structures). `gram` has the last axis twice."""
        if not moments.size:
            return self._sills
        size = np.trace(gram, axis1=2, axis2=3).mean()
        penalty = 0.02 * size
        sills, excess, inverse = self._sills, self._slopes / penalty, None
        for step in range(1, self._most_steps + 1):
            if inverse is None:
                inverse = np.linalg.inv(gram + penalty * np.eye(moments.shape[2]))
            free = (inverse @ (moments + penalty * (sills - excess))[..., None])[..., 0]
            wanted = sills + _RELAXATION * (free - sills) + excess
            values, vectors = np.linalg.eigh(wanted.T)
            before, sills = sills, (vectors * np.maximum(values, 0)[:, None] @ vectors.transpose(0, 2, 1)).T
            excess = wanted - sills
            if step % _CHECK_EVERY:
                continue
            gap, move = np.abs(free - sills).max(), np.abs(sills - before).max()
            self.converged = bool(max(gap, move * penalty / size * 100) <= _TOLERANCE * max(sills.max(), 1))
            if self.converged:
                break
            factor = 2.0 if gap > 5 * move else 0.5 if move > 5 * gap and penalty > 1e-6 * size else 1.0
            if factor != 1 and penalty * factor < size:
                penalty, excess, inverse = penalty * factor, excess / factor, None
        self._sills, self._slopes = sills, excess * penalty
        return sills
