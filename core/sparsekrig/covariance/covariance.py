"""The one way to the entries of a covariance matrix. Engines know a model through this class alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sparsekrig.covariance.assembly import Assembler, dense_covariance
from sparsekrig.covariance.block_averages import average_variances
from sparsekrig.covariance.derivatives import paired_covariances, point_variances
from sparsekrig.covariance.factor_size import forecast
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.covariance.small_matrices import SetAssembler
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.symbolic import FrontSizes
from sparsekrig.schema import Floats


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance between sites: values, derivatives or averages, of one variable or of several.

    The nugget of a single variable is no part of it, as engines take that for noise.
    """

    kernel: Kernel

    # Entries. Only the rows may be averages.

    def diagonal(self, sites: Sites) -> Floats:
        """Return the variance of each site."""
        if sites.support is None or not len(sites):
            return point_variances(self.kernel, sites)
        return average_variances(self.kernel, sites)

    def paired(self, one: Sites, other: Sites) -> Floats:
        """Return the covariance of each site with its counterpart among the others. None is an average."""
        return paired_covariances(self.kernel, one, other)

    def nuggets(self, sites: Sites) -> Floats:
        """Return the part of each point's variance that is a nugget, as several variables have in here."""
        return point_variances(self.kernel.only(list(map(self.kernel.is_nugget, self.kernel.terms))), sites)

    def dense(self, rows: Sites, columns: Sites) -> Floats:
        """Return the full matrix, shape (len(rows), len(columns))."""
        return dense_covariance(self.kernel, rows, columns)

    def from_formulas(self, rows: Sites, columns: Sites) -> Floats:
        """Return what `dense` does for a few points, without loading compiled code."""
        lags = rows.points[:, None] - columns.points
        return self.kernel.from_formulas(lags.reshape(-1, self.dim)).reshape(lags.shape[:2])

    def sparse(self, columns: Sites) -> Assembler:
        """Return what builds sparse rows against these columns. The covariance must be `compact`."""
        return Assembler(self.kernel, columns)

    def in_sets(
        self, members: Sites, noise: Floats, nodes_from: int = 0, spans: NDArray[np.bool_] | None = None
    ) -> SetAssembler:
        """Return what builds many small matrices, each among a set of these members.

        With `spans`, the members from `nodes_from` on are nodes of averages along those axes.
        """
        return SetAssembler(self.kernel, members, noise, nodes_from, spans)

    # What engines must know to choose neighbours and to forecast their work.

    @property
    def dim(self) -> int:
        return self.kernel.dim

    @property
    def compact(self) -> bool:
        return self.kernel.compact

    @property
    def structures(self) -> int:
        """How many correlation functions one entry takes."""
        return sum(len(term.factors) for term in self.kernel.terms)

    @cached_property
    def metric(self) -> Floats:
        """M, shape (dim, dim), such that |M @ lag| ranks neighbours as the model does, in about ranges."""
        return self.kernel.pooled().metric()

    @cached_property
    def reach(self) -> Floats:
        """How far a compact support extends along each axis; inf where it has no end."""
        reach = np.zeros(self.dim)
        for support in self.kernel.supports():
            units = np.linalg.norm(support, axis=0)
            units[units == 0] = 1
            inverse = np.linalg.pinv(support / units)
            bounded = np.isclose((inverse @ (support / units)).diagonal(), 1)
            reach = np.maximum(reach, np.where(bounded, np.linalg.norm(inverse, axis=1) / units, np.inf))
        return np.where(reach > 0, reach, 1.0)

    @cached_property
    def very_smooth(self) -> bool:
        """Whether the field has three derivatives or more, so that near points do not screen far ones."""
        families = [factor.family for term in self.kernel.pooled().terms for factor in term.factors]
        return bool(families) and min(family.smoothness for family in families) > 6

    def out_of_range(self, points: Floats, others: Floats) -> NDArray[np.bool_]:
        """Return whether each point lies beyond a compact support from its counterpart among the others."""
        if not self.compact:
            return np.zeros(len(points), bool)
        return self.kernel.pooled().at(points - others) == 0

    def row_entries(self, sites: Sites) -> float:
        """Estimate the entries in a row of the sparse matrix among these sites."""
        return Assembler.probe(self.kernel, sites)

    def factor_size(self, sites: Sites, row_entries: float) -> FrontSizes:
        """Forecast the fronts of that matrix's Cholesky factor."""
        return forecast(self.kernel, sites, row_entries)
