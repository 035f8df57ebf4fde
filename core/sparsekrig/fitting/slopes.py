"""The covariance at given lags, and its derivative by each parameter.

A structure is f(q) with q = h' M h. Its table gives df/dq, so the chain rule needs only how sills
and the small matrices M move with each parameter. Only a change of shape takes a second table.
"""

import numpy as np

from sparsekrig.fitting.parameters import ParameterSpace
from sparsekrig.fitting.sample import Sample
from sparsekrig.models.kernel import Kernel, squared_lengths, table_of
from sparsekrig.models.table import Table, look_up
from sparsekrig.schema import Floats

_STEP = 1e-6


class Slopes:
    """The model at x, split into kernel and nugget, with derivatives along the coordinates of x."""

    def __init__(self, sample: Sample, space: ParameterSpace, x: Floats, *, derivatives: bool = True) -> None:
        here = sample.covariance(space.model(x, keep_terms=True))
        self.kernel, self.nugget = here.kernel, here.nugget
        corners = np.array([np.zeros(self.kernel.dim), sample.spans])
        self._program = program = self.kernel.program(corners)
        self._tables = [table_of(program, index) for index in range(len(program.transforms))]
        self.count = len(x) if derivatives else 0
        self.nugget_slopes = np.zeros(self.count)
        self._sill_slopes = np.zeros((self.count, len(program.sills)))
        self._pairs = np.triu_indices(self.kernel.dim)
        self._form_slopes = np.zeros((len(self._tables), self.count, len(self._pairs[0])))
        self._reshaped: list[list[tuple[int, Table, float]]] = [[] for _ in self._tables]
        for index in range(self.count):
            for step in (_STEP, -_STEP) if x[index] + _STEP <= space.upper[index] else (-_STEP,):
                moved = x + step * (np.arange(len(x)) == index)
                if space.parameters[index].kind not in ("angle", "ratio") or space.admits(moved):
                    break
            there = sample.covariance(space.model(moved, keep_terms=True))
            self.nugget_slopes[index] = (there.nugget - self.nugget) / step
            self._compare(there.kernel, index, step, corners)

    def _compare(self, moved: Kernel, index: int, step: float, corners: Floats) -> None:
        self._sill_slopes[index] = (
            np.array([term.sill for term in moved.terms]) - self._program.sills
        ) / step
        before, after = (
            [f for term in kernel.terms for f in term.factors] for kernel in (self.kernel, moved)
        )
        for structure, (old, new) in enumerate(zip(before, after, strict=True)):
            change = (new.transform.T @ new.transform - old.transform.T @ old.transform) / step
            self._form_slopes[structure, index] = (2 * change - np.diag(change.diagonal()))[self._pairs]
            if new.family.standard() != old.family.standard():
                self._reshaped[structure].append((index, table_of(moved.program(corners), structure), step))

    @property
    def variance_slopes(self) -> Floats:
        """Of the variance of an observation."""
        return self._sill_slopes.sum(axis=1) + self.nugget_slopes

    def at(self, lags: Floats) -> tuple[Floats, Floats]:
        """Return the kernel, shape (m,), and its derivatives, (parameters, m), at lags of shape (dim, m)."""
        program, size = self._program, lags.shape[1]
        products = len(self._pairs[0]) if self.count else 0
        monomials = np.empty((products, size))
        for row, a, b in zip(monomials, *self._pairs, strict=False):
            np.multiply(lags[a], lags[b], out=row)
        # Every derivative is a combination of a few rows: one for each term, monomial and new shape.
        mixing, covariance, squares = list[Floats](), np.zeros(size), np.empty(size)
        rows = np.empty(
            (len(program.sills) + len(self._tables) * products + sum(map(len, self._reshaped)), size)
        )
        for term, sill in enumerate(program.sills):
            values, own_rows = [], []
            for structure in range(*program.first_structure[term : term + 2]):
                first, value, slope = len(mixing), np.empty(size), np.empty(size if self.count else 0)
                squared_lengths(program.transforms[structure], lags, squares, value)
                look_up(self._tables[structure], squares, value, slope)
                if self.count:
                    np.multiply(monomials, slope, out=rows[first : first + products])
                    mixing.extend(sill * self._form_slopes[structure].T)
                for index, table, step in self._reshaped[structure]:
                    look_up(table, squares, rows[len(mixing)], slope[:0])
                    rows[len(mixing)] -= value
                    mixing.append(sill / step * (np.arange(self.count) == index))
                values.append(value)
                own_rows.append(slice(first, len(mixing)))
            correlation = rows[len(mixing)]
            correlation[:] = 1.0
            mixing.append(self._sill_slopes[:, term])
            for value, own in zip(values, own_rows, strict=True):
                correlation *= value
                for other in own_rows:
                    if other is not own:
                        rows[other] *= value
            covariance += sill * correlation
        return covariance, np.reshape(mixing, (len(rows), self.count)).T @ rows
