"""The covariance at given lags, and its derivative by each parameter.

A structure is f(q) with q = h' M h. Its table gives df/dq, so the chain rule needs only how sills
and the small matrices M move with each parameter. Only a change of shape takes a second table.
"""

from typing import NamedTuple

import numpy as np

from sparsekrig.covariance.kernel import Kernel, KernelTables, squared_lengths, structure_table
from sparsekrig.fitting.fit_data import FitData
from sparsekrig.fitting.parameters import ParameterSpace
from sparsekrig.numerics.polynomial_table import look_up
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

_STEP = 1e-6
_CHUNK = 256  # lags at a time: the work arrays then stay in the first cache


class Changes(NamedTuple):
    """How a kernel moves with each parameter, as flat arrays for `differentiate`."""

    sills: Floats  # (terms, parameters)
    forms: Floats  # (structures, dim, dim, parameters): of the factor of h[a] h[b] in q, for a <= b
    reshaped: KernelTables  # a table for each shape that a parameter changes, one step on
    owners: Indices  # (those tables, 2): the structure and the parameter
    steps: Floats  # (parameters,)


class ParameterDerivatives:
    """The model at x, split into kernel and nugget, with derivatives along the coordinates of x."""

    def __init__(
        self, sample: FitData, space: ParameterSpace, x: Floats, *, derivatives: bool = True
    ) -> None:
        here = sample.covariance(space.model(x, keep_terms=True))
        self.kernel, self.nugget = here.kernel, here.nugget
        self.count = len(x) if derivatives else 0
        steps = np.array([_step(space, x, index) for index in range(self.count)])
        moved = [
            sample.covariance(space.model(x + step * (np.arange(len(x)) == index), keep_terms=True))
            for index, step in enumerate(steps)
        ]
        corners = np.array([np.zeros(self.kernel.dim), sample.spans])
        self.tables = self.kernel.tables(corners)
        self.changes = _changes(self.kernel, [there.kernel for there in moved], steps, corners)
        self.nugget_slopes = np.array([there.nugget - self.nugget for there in moved]) / steps

    @property
    def variance_slopes(self) -> Floats:
        """Of the variance of an observation."""
        return self.changes.sills.sum(axis=0) + self.nugget_slopes

    def at(self, lags: Floats) -> tuple[Floats, Floats]:
        """Return the kernel, shape (m,), and its derivatives, (parameters, m), at lags of shape (dim, m)."""
        covariance, derivatives = np.empty(lags.shape[1]), np.empty((self.count, lags.shape[1]))
        differentiate(self.tables, self.changes, np.ascontiguousarray(lags), covariance, derivatives)
        return covariance, derivatives


def _step(space: ParameterSpace, x: Floats, index: int) -> float:
    """Return a step forwards, or backwards where that would leave the valid region."""
    ahead = x + _STEP * (np.arange(len(x)) == index)
    in_box, boxed = ahead[index] <= space.upper[index], space.parameters[index].kind not in ("angle", "ratio")
    return _STEP if in_box and (boxed or space.admits(ahead)) else -_STEP


def _changes(kernel: Kernel, moved: list[Kernel], steps: Floats, corners: Floats) -> Changes:
    before = [factor for term in kernel.terms for factor in term.factors]
    sills = np.zeros((len(kernel.terms), len(steps)))
    forms = np.zeros((len(before), kernel.dim, kernel.dim, len(steps)))
    reshaped, owners = [], []
    for index, (there, step) in enumerate(zip(moved, steps, strict=True)):
        sills[:, index] = [(b.sill - a.sill) / step for a, b in zip(kernel.terms, there.terms, strict=True)]
        after = [(term, factor) for term in there.terms for factor in term.factors]
        for structure, (old, (term, new)) in enumerate(zip(before, after, strict=True)):
            change = (new.transform.T @ new.transform - old.transform.T @ old.transform) / step
            forms[structure, :, :, index] = 2 * change - np.diag(change.diagonal())
            if new.family.standard() != old.family.standard():
                reshaped.append(term._replace(factors=(new,)))
                owners.append((structure, index))
    tables = Kernel(tuple(reshaped), kernel.dim).tables(corners)
    return Changes(sills, forms, tables, np.array(owners, np.int64).reshape(-1, 2), steps)


@compiled
def differentiate(
    tables: KernelTables, changes: Changes, lags: Floats, covariance: Floats, derivatives: Floats
) -> None:
    """Write the kernel at lags[:, i] to covariance[i], and its derivatives to derivatives[:, i]."""
    dim, structures = len(lags), len(tables.transforms)
    near, work = np.empty((dim, _CHUNK)), np.empty((2, _CHUNK))
    squares, values, slopes = np.empty((3, structures, _CHUNK))
    for start in range(0, covariance.size, _CHUNK):
        size = min(_CHUNK, covariance.size - start)
        total, weight, row = covariance[start : start + size], work[0, :size], work[1, :size]
        for axis in range(dim):
            source = lags[axis, start : start + size]
            for i in range(size):
                near[axis, i] = source[i]
        for s in range(structures):
            squared_lengths(tables.transforms[s], near, squares[s, :size], row)
            wanted = slopes[s, : size if len(derivatives) else 0]
            look_up(structure_table(tables, s), squares[s, :size], values[s, :size], wanted)
        total[:] = 0.0
        for parameter in range(len(derivatives)):
            derivatives[parameter, start : start + size] = 0.0

        for term in range(tables.sills.size):
            first, last = tables.first_structure[term], tables.first_structure[term + 1]
            _product(1.0, values, first, last, -1, row)
            _add(total, tables.sills[term], row)
            _share_out(derivatives, start, changes.sills[term], row)
            for s in range(first, last if len(derivatives) else first):
                _product(tables.sills[term], values, first, last, s, weight)
                for a in range(dim):
                    for b in range(a, dim):
                        for i in range(size):
                            row[i] = weight[i] * slopes[s, i] * near[a, i] * near[b, i]
                        _share_out(derivatives, start, changes.forms[s, a, b], row)
                for table in range(len(changes.owners)):
                    if changes.owners[table, 0] == s:
                        parameter = changes.owners[table, 1]
                        look_up(structure_table(changes.reshaped, table), squares[s, :size], row, row[:0])
                        for i in range(size):
                            row[i] = weight[i] * (row[i] - values[s, i])
                        _add(derivatives[parameter, start : start + size], 1 / changes.steps[parameter], row)


@compiled
def _product(scale: float, values: Floats, first: int, last: int, without: int, result: Floats) -> None:
    result[:] = scale
    for s in range(first, last):
        if s != without:
            for i in range(result.size):
                result[i] *= values[s, i]


@compiled
def _share_out(derivatives: Floats, start: int, shares: Floats, row: Floats) -> None:
    for parameter in range(len(derivatives)):
        if shares[parameter] != 0.0:
            _add(derivatives[parameter, start : start + row.size], shares[parameter], row)


@compiled
def _add(total: Floats, scale: float, row: Floats) -> None:
    for i in range(row.size):
        total[i] += scale * row[i]
