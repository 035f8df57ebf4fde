"""The derivative of the covariance between the data's sites by each parameter.

Between values, a structure is f(q) with q = h' M h. Its table gives df/dq, so the chain rule needs only how
sills and the small matrices M move with each parameter. Only a change of shape takes a second table. Between
gradients, or the components of a vector field, the derivative is a difference of two covariances.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsekrig.covariance.kernel import Kernel, KernelTables, squared_lengths, structure_table
from sparsekrig.fitting.fit_data import FitData
from sparsekrig.fitting.json_pointers import with_entry
from sparsekrig.fitting.parameter_space import ParameterSpace
from sparsekrig.fitting.parameters import Parameter
from sparsekrig.models import Model, Nugget, Sum
from sparsekrig.models.multivariate import Coregionalisation
from sparsekrig.numerics.polynomial_table import look_up
from sparsekrig.problem.bound_model import BoundModel
from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

# With k variables, a pair of sites has the cell k a + b for its variables a and b, plus k² if they belong to
# different samples, and so share no nugget even at one place. With one variable there are no cells.
Cells = NDArray[np.int32]

_STEP = 1e-6
_CHUNK = 256  # lags at a time: the work arrays then stay in the first cache


class Changes(NamedTuple):
    """How a kernel moves with each parameter, as flat arrays for `differentiate`."""

    sills: Floats  # (terms, parameters)
    forms: Floats  # (structures, dim, dim, parameters): of the factor of h[a] h[b] in q, for a <= b
    reshaped: KernelTables  # a table for each shape that a parameter changes, one step on
    owners: Indices  # (those tables, 2): the structure and the parameter
    steps: Floats  # (parameters,)
    couplings: Floats  # (terms, cells): what multiplies a term between two variables
    coupling_slopes: Floats  # (terms, parameters, cells)


class ParameterDerivatives:
    """The problem under the model at x, with derivatives along the coordinates of x."""

    def __init__(
        self,
        sample: FitData,
        space: ParameterSpace,
        x: Floats,
        *,
        derivatives: bool = True,
        tables: bool = True,
    ) -> None:
        here = sample.bind(model := space.model(x, keep_terms=True))
        self.problem, self.count = sample.under(here), len(x) if derivatives else 0
        self._sample, self.steps = sample, np.array([_step(space, x, index) for index in range(self.count)])
        homes = _matrix_pointers(model, len(sample.extent))
        plain = _is_plain_sum(model, here)

        def moved(index: int, parameter: Parameter, step: float) -> BoundModel:
            if parameter.pointer.startswith(homes):
                return _with_entry_moved(here, homes, parameter, step)
            if plain and parameter.kind != "shape" and "/matrix/" not in parameter.pointer:
                return _with_number_moved(here, parameter.pointer, parameter.decode(x[index] + step))
            return sample.bind(space.model(x + step * (np.arange(len(x)) == index), keep_terms=True))

        self._moved = list(map(moved, range(self.count), space.parameters, self.steps))
        self.nugget_slopes = np.array([there.nugget - here.nugget for there in self._moved]) / self.steps
        self.nugget_factors = here.covariance.nugget_factors(self.problem.sites)
        if here.kernel.barriers:
            here.kernel.barriers.vectors(self.problem.sites)  # which every slice of the sites then has
        self.kernel, self.moved_kernels = here.kernel, [there.kernel for there in self._moved]
        self.tabulated: tuple[KernelTables, Changes] | None = None
        kernel, corners = here.kernel, np.array([np.zeros(here.kernel.dim), sample.spans])
        by_lag = self.problem.sites.direction is None and all(how.kind == "sills" for how in kernel.couplings)
        if tables and by_lag and not model.varies:
            changes = _changes(kernel, self.moved_kernels, self.steps, corners)
            self.tabulated = Kernel(kernel.terms, kernel.dim).tables(corners), changes

    def between(self, one: Indices, other: Indices) -> tuple[Floats, Floats]:
        """Return the covariance of pairs of sites without their noise, (m,), and the derivatives with it."""
        sites = self.problem.sites
        covariance, derivatives = np.empty(len(one)), np.empty((self.count, len(one)))
        if self.tabulated:
            lags = self._sample.axes.take(one, axis=1) - self._sample.axes.take(other, axis=1)
            differentiate(*self.tabulated, lags, self.cells(one, other), covariance, derivatives)
            if barriers := self.kernel.barriers:
                factors = barriers.among(sites, one, other)
                covariance, derivatives = covariance * factors, derivatives * factors
        else:
            pairs = sites[one], sites[other]
            covariance = self.problem.covariance.paired(*pairs)
            for row, there, step in zip(derivatives, self._moved, self.steps, strict=True):
                row[:] = (there.covariance.paired(*pairs) - covariance) / step
        same = np.flatnonzero(one == other)
        derivatives[:, same] += np.outer(self.nugget_slopes, self.nugget_factors[one[same]])
        return covariance, derivatives

    def cells(self, one: np.ndarray, other: np.ndarray) -> Cells:
        """Return the cells of pairs of sites, in the shape of `one` and `other`."""
        if not (count := len(self._sample.names)):
            return np.empty(0, np.int32)
        owners, replicates = self._sample.formulation.owners, self.problem.sites.replicates
        cells = owners.take(one).astype(np.int32) * count + owners.take(other)
        if replicates is not None:
            cells += count**2 * (replicates[one, 0, 0] != replicates[other, 0, 0])
        return cells


def _matrix_pointers(model: Model, dim: int) -> tuple[str, ...]:
    """Return where the matrix of each of the kernel's terms stands in a coregionalisation."""
    terms = enumerate(model.terms if isinstance(model, Coregionalisation) else ())
    return tuple(
        f"/terms/{at}/sills/" for at, term in terms if np.any(term.sills) for _ in term.model.expand(dim)
    )


def _with_entry_moved(bound: BoundModel, homes: tuple[str, ...], entry: Parameter, step: float) -> BoundModel:
    """Return the model a step on in one entry of a matrix. These are many, so it is not built anew."""
    row, column = map(int, entry.pointer.split("/")[-2:])
    change = np.zeros_like(bound.kernel.couplings[0].sills)
    change[row, column] = change[column, row] = step * entry.span
    couplings = tuple(
        how._replace(sills=how.sills + change) if entry.pointer.startswith(home) else how
        for how, home in zip(bound.kernel.couplings, homes, strict=True)
    )
    return replace(bound, kernel=replace(bound.kernel, couplings=couplings))


def _is_plain_sum(model: Model, bound: BoundModel) -> bool:
    """Whether the model is a nugget plus families, each of which is a term of the kernel as it stands."""
    if not isinstance(model, Sum) or model.sill != 1 or model.unbounded or model.varies:
        return False
    (nugget, *others), bound_families = model.terms, [term.factors[0].family for term in bound.kernel.terms]
    return (
        isinstance(nugget, Nugget) and nugget.isotropic and [*map(id, others)] == [*map(id, bound_families)]
    )


def _with_number_moved(bound: BoundModel, pointer: str, value: float) -> BoundModel:
    """Return a plain sum with one number changed. To check it anew would take much of a small fit's time."""
    place, *keys = pointer.split("/")[2:]
    if place == "0":
        return replace(bound, nugget=value)
    terms, index = list(bound.kernel.terms), int(place) - 1
    (terms[index],) = with_entry(terms[index].factors[0].family, keys, value).expand(bound.kernel.dim)
    return replace(bound, kernel=replace(bound.kernel, terms=tuple(terms)))


def _step(space: ParameterSpace, x: Floats, index: int) -> float:
    """Return a step forwards, or backwards where that would leave the valid region."""
    if space.parameters[index].kind in ("direct", "cross"):  # the covariance is linear in them
        return _STEP * max(abs(x[index]), 1)
    ahead = x + _STEP * (np.arange(len(x)) == index)
    in_box, boxed = ahead[index] <= space.upper[index], "/matrix/" not in space.pointers[index]
    return _STEP if in_box and (boxed or space.admits(ahead)) else -_STEP


def _changes(kernel: Kernel, moved: list[Kernel], steps: Floats, corners: Floats) -> Changes:
    before = [factor for term in kernel.terms for factor in term.factors]
    sills = np.zeros((len(kernel.terms), len(steps)))
    forms = np.zeros((len(before), kernel.dim, kernel.dim, len(steps)))
    reshaped, owners = [], []
    for index, (there, step) in enumerate(zip(moved, steps, strict=True)):
        if there.terms is kernel.terms:
            continue
        sills[:, index] = [(b.sill - a.sill) / step for a, b in zip(kernel.terms, there.terms, strict=True)]
        after = [(term, factor) for term in there.terms for factor in term.factors]
        for structure, (old, (term, new)) in enumerate(zip(before, after, strict=True)):
            change = (new.transform.T @ new.transform - old.transform.T @ old.transform) / step
            forms[structure, :, :, index] = 2 * change - np.diag(change.diagonal())
            if new.family.standard() != old.family.standard():
                reshaped.append(term._replace(factors=(new,)))
                owners.append((structure, index))
    tables = Kernel(tuple(reshaped), kernel.dim).tables(corners)
    couplings, slopes = _coupling_changes(kernel, moved, steps)
    return Changes(sills, forms, tables, np.array(owners, np.int64).reshape(-1, 2), steps, couplings, slopes)


def _coupling_changes(kernel: Kernel, moved: list[Kernel], steps: Floats) -> tuple[Floats, Floats]:
    if kernel.univariate:
        return np.empty((len(kernel.terms), 0)), np.empty((len(kernel.terms), len(steps), 0))
    sills = np.array([[how.sills.ravel() for how in each.couplings] for each in (kernel, *moved)])
    within = sills.swapaxes(0, 1)  # (terms, 1 + parameters, k²), within one sample
    across = within * np.array([not kernel.is_nugget(term) for term in kernel.terms])[:, None, None]
    by_cell = np.concatenate([within, across], axis=2)
    return by_cell[:, 0].copy(), np.ascontiguousarray((by_cell[:, 1:] - by_cell[:, :1]) / steps[:, None])


@compiled
def differentiate(
    tables: KernelTables,
    changes: Changes,
    lags: Floats,
    cells: Cells,
    covariance: Floats,
    derivatives: Floats,
) -> None:
    """Write the kernel at lags[:, i] to covariance[i], and its derivatives to derivatives[:, i]."""
    dim, structures = len(lags), len(tables.transforms)
    near, work = np.empty((dim, _CHUNK)), np.empty((2, _CHUNK))
    squares, values, slopes = np.empty((3, structures, _CHUNK))
    for start in range(0, covariance.size, _CHUNK):
        size = min(_CHUNK, covariance.size - start)
        total, weight, row = covariance[start : start + size], work[0, :size], work[1, :size]
        own_cells = cells[start : start + size]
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
            for parameter in range(len(derivatives) if cells.size else 0):
                by_cell = changes.coupling_slopes[term, parameter]
                if by_cell.any():
                    for i in range(size):
                        derivatives[parameter, start + i] += (
                            tables.sills[term] * by_cell[own_cells[i]] * row[i]
                        )
            _couple(row, changes.couplings[term], own_cells)
            _add(total, tables.sills[term], row)
            _share_out(derivatives, start, changes.sills[term], row)
            for s in range(first, last if len(derivatives) else first):
                _product(tables.sills[term], values, first, last, s, weight)
                _couple(weight, changes.couplings[term], own_cells)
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
def _couple(row: Floats, by_cell: Floats, cells: Cells) -> None:
    for i in range(cells.size):
        row[i] *= by_cell[cells[i]]


@compiled
def _share_out(derivatives: Floats, start: int, shares: Floats, row: Floats) -> None:
    for parameter in range(len(derivatives)):
        if shares[parameter] != 0.0:
            _add(derivatives[parameter, start : start + row.size], shares[parameter], row)


@compiled
def _add(total: Floats, scale: float, row: Floats) -> None:
    for i in range(row.size):
        total[i] += scale * row[i]
