"""The exact likelihood of a few values, in NumPy alone, so that a small fit loads no compiled code.

Its formulas are those of `ExactLikelihood`. Symmetric matrices are packed, row by row up to the diagonal.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polyval
from scipy.linalg import blas, lapack

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.fitting.fit_data import FitData
from sparsekrig.fitting.likelihood.exact import Likelihood, Score
from sparsekrig.fitting.likelihood.parameter_derivatives import ParameterDerivatives
from sparsekrig.models import Family, Matern
from sparsekrig.runtime.jit import FEW_ROWS
from sparsekrig.schema import Floats

_STEP = 1e-7  # in log t, for a slope
_SPACING = 1 / 64  # in log t, between the nodes of an interpolation
_NODES = np.arange(-2.0, 4.0)  # about a cell from 0 to 1
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))


def few_values(sample: FitData) -> bool:
    """Whether the data are one variable's values, and few enough for `DenseLikelihood`."""
    return len(sample) <= FEW_ROWS and not sample.names and sample.problem.sites.direction is None


class DenseLikelihood(Likelihood):
    uses_tables = False

    @cached_property
    def _lags(self) -> Floats:
        one, other = np.tril_indices(len(self.sample))
        return self.sample.axes.take(one, axis=1) - self.sample.axes.take(other, axis=1)

    @cached_property
    def _across(self) -> Floats | float:
        """The barriers' factor on each of these pairs."""
        barriers, sites = self.sample.problem.covariance.kernel.barriers, self.sample.problem.sites
        return barriers.dense(sites, sites)[np.tril_indices(len(sites))] if barriers else 1.0

    def lower_triangle(self, kernel: Kernel) -> Floats:
        """Return the kernel's matrix among the data, with 0 above the diagonal."""
        return lapack.dtpttr(len(self.sample), _from_formulas(kernel, self._lags)[0] * self._across)[0].T

    def __call__(self, slopes: ParameterDerivatives) -> Score:
        columns, count = self.sample.problem.columns, len(self.sample)
        diagonal = np.arange(1, count + 1).cumsum() - 1
        moved = list(zip(slopes.moved_kernels, slopes.steps, strict=True))
        covariance, derivatives = _from_formulas(slopes.kernel, self._lags, moved)
        covariance *= self._across
        derivatives *= self._across
        covariance[diagonal] += slopes.problem.noise
        root, failed = lapack.dpotrf(lapack.dtpttr(count, covariance)[0], overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
        solved = lapack.dpotrs(root, columns)[0]
        values, residual, inverse = self._profile(
            columns.T @ solved, 2 * np.log(root.diagonal()).sum(), count
        )
        if not slopes.count:
            return Score(*values, -residual[1:], np.empty(0), np.empty((0, 0)))
        derivatives[:, diagonal] += slopes.nugget_slopes[:, None]
        weights, left = solved @ residual, solved @ (np.outer(residual, residual) + self.restricted * inverse)
        entries = lapack.dtrttp(blas.dgemm(-1, left, solved.T, 1, lapack.dpotri(root)[0], overwrite_c=True))[
            0
        ]
        entries[diagonal] /= 2
        changes = np.array([blas.dspmv(count, 1, row, weights) for row in derivatives])
        along_trend = changes @ solved
        information = changes @ lapack.dpotrs(root, changes.T)[0] - along_trend @ inverse @ along_trend.T
        return Score(*values, -residual[1:], derivatives @ entries, (information + information.T) / 4)


def _from_formulas(
    kernel: Kernel, lags: Floats, moved: Sequence[tuple[Kernel, float]] = ()
) -> tuple[Floats, Floats]:
    """Return the kernel at lags of shape (dim, m), and its derivative towards each kernel one step on."""
    covariance, derivatives = np.zeros(lags.shape[1]), np.zeros((len(moved), lags.shape[1]))
    for index, term in enumerate(kernel.terms):
        mapped = [factor.transform @ lags for factor in term.factors]
        lengths = [np.sqrt(np.einsum("ij,ij->j", each, each)) for each in mapped]
        values = [_profile(factor.family, t) for factor, t in zip(term.factors, lengths, strict=True)]
        product = math.prod(values[1:], start=values[0])
        covariance += term.sill * product
        changed = [
            (row, there.terms[index], step)
            for row, (there, step) in zip(derivatives, moved, strict=True)
            if there.terms[index] is not term
        ]
        for row, new, step in changed:
            if new.sill != term.sill:
                row += (new.sill - term.sill) / step * product
        for at, (family, transform) in enumerate(term.factors if changed else ()):
            t, weight = lengths[at], math.prod(values[:at] + values[at + 1 :], start=term.sill)
            # This is φ'(t) / t, and 0 at the origin, where no parameter moves t.
            slope = (
                weight * (_profile(family, t * (1 + _STEP)) - values[at]) / np.where(t > 0, _STEP * t * t, 1)
            )
            for row, new, step in changed:
                other, stretched = new.factors[at]
                if (change := (stretched.T @ stretched - transform.T @ transform) / (2 * step)).any():
                    row += slope * np.einsum("ij,ij->j", change @ lags, lags)
                if any(getattr(other, name) != getattr(family, name) for name in family.shape_parameters()):
                    row += weight / step * (_profile(other, t) - values[at])
    return covariance, derivatives


def _profile(family: Family, t: Floats) -> Floats:
    """Return φ(t). A Bessel function is dear, so Matérn's is interpolated in log t, to about 1e-13."""
    if not isinstance(family, Matern) or not (apart := t > 0).any():
        return family.profile(t)
    places = np.log(np.where(apart, t, t.max())) / _SPACING
    cells = np.floor(places)
    nodes = np.arange(cells.min() + _NODES[0], cells.max() + _NODES[-1] + 1)
    windows = sliding_window_view(family.profile(np.exp(_SPACING * nodes)), len(_NODES))
    powers = (_TO_POWERS @ windows.T).take((cells - cells.min()).astype(np.intp), axis=1)
    return np.where(apart, polyval(places - cells, powers, tensor=False), 1.0)
