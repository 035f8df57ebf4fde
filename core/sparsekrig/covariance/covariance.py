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
from sparsekrig.covariance.point_blocks import BlockAssembler
from sparsekrig.covariance.products.planning import TermPlanner, plan_terms
from sparsekrig.covariance.products.product import Products, WeightedSum
from sparsekrig.covariance.small_matrices import SetAssembler
from sparsekrig.covariance.varying import amplitudes
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.symbolic import FrontSizes
from sparsekrig.models import Term
from sparsekrig.schema import Floats

UNCORRELATED = 1e-4  # the correlation below which a model without compact support is out of range


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance between sites: values, derivatives or averages, of one variable or of several.

    The nugget of a single variable is no part of it, as engines take that for noise.
    """

    kernel: Kernel
    varying_nugget: tuple[Term, ...] = ()  # the terms of that nugget, if any of them varies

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

    def nugget_factors(self, sites: Sites) -> Floats:
        """Return how many times the nugget of a single variable each site's centre has."""
        if not (terms := self.varying_nugget):
            return sites.is_value.astype(float)
        squares = amplitudes([*terms, *self.kernel.terms], sites)[:, : len(terms)] ** 2  # one search for all
        return sites.is_value * np.average(squares, axis=1, weights=[term.sill for term in terms])

    def dense(self, rows: Sites, columns: Sites) -> Floats:
        """Return the full matrix, shape (len(rows), len(columns))."""
        return dense_covariance(self.kernel, rows, columns)

    def from_formulas(self, rows: Sites, columns: Sites) -> Floats:
        """Return what `dense` does for a few points, without loading compiled code."""
        kernel, shape = self.kernel, (len(rows), len(columns))
        if barriers := kernel.barriers:
            return Covariance(kernel.in_open_water()).from_formulas(rows, columns) * barriers.dense(
                rows, columns
            )
        if kernel.reshapes:
            return self.dense(rows, columns)
        lags = (rows.points[:, None] - columns.points).reshape(-1, self.dim)
        if not kernel.varies:
            return kernel.from_formulas(lags).reshape(shape)
        parts = zip(kernel.terms, kernel.amplitudes(rows).T, kernel.amplitudes(columns).T, strict=True)
        matrices = (
            np.outer(a, b) * Kernel((t,), self.dim).from_formulas(lags).reshape(shape) for t, a, b in parts
        )
        return sum(matrices, np.zeros(shape))

    def in_blocks(self, members: Sites, noise: Floats) -> BlockAssembler:
        """Return what builds full matrices of some hundred rows, each among a subset of these members."""
        return BlockAssembler(self.kernel, members, noise)

    def plan_products(self, sites: Sites, noise: Floats) -> list[TermPlanner]:
        """Return what `Products` needs to multiply by the covariance with these sites, under this noise."""
        return plan_terms(self.kernel, sites, noise)

    def exact_product(self, rows: Sites, columns: Sites, weights: Floats) -> Floats:
        """Return dense(rows, columns) @ weights without the matrix."""
        products = Products(self.plan_products(columns, np.zeros(len(columns))), columns)
        return WeightedSum(products.within(0), weights).at(rows)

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

    def entry_seconds(self, sites: Sites) -> float:
        """Return the core-seconds for one entry in the row of such a site."""
        nodes = 1.0 if sites.support is None else float(sites.support.counts.mean())
        derivatives = sites.direction is not None or any(how.kind != "sills" for how in self.kernel.couplings)
        each = (
            2e-7 if derivatives else 4e-8 if sites.mix is not None else 2e-8 if self.kernel.reshapes else 2e-9
        )
        axes = self.kernel.barriers.axes if self.kernel.barriers else 0
        return nodes * (max(self.structures, 1) * each + 1e-9 * axes)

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
    def widest_support(self) -> float:
        """The longest |metric @ lag| within the bounded support of any term; 0 if no term has one."""
        terms = [Kernel((term,), self.dim) for term in self.kernel.pooled().terms]
        supports = [each.supports()[0] for each in terms if each.compact]
        rank = np.linalg.matrix_rank(self.metric)
        bounded = [each for each in supports if np.linalg.matrix_rank(each) >= rank]
        return max(
            (float(np.linalg.norm(self.metric @ np.linalg.pinv(each), 2)) for each in bounded), default=0.0
        )

    @cached_property
    def very_smooth(self) -> bool:
        """Whether the field has three derivatives or more, so that near points do not screen far ones."""
        families = [factor.family for term in self.kernel.pooled().terms for factor in term.factors]
        return bool(families) and min(family.smoothness for family in families) > 6

    def uncorrelated(self, points: Floats, others: Floats) -> NDArray[np.bool_]:
        """Return whether each point is out of the range of its counterpart among the others.

        Without compact support, the correlation must be negligible there and a little farther out.
        """
        pooled, lags = self.kernel.pooled(), points - others
        least = UNCORRELATED * pooled.variance * (not self.compact)
        found = np.abs(pooled.at(lags)) <= least
        if found.any():
            found[found] = np.abs(pooled.at(1.1 * lags[found])) <= least
        return found

    def row_entries(self, sites: Sites) -> float:
        """Estimate the entries in a row of the sparse matrix among these sites."""
        return Assembler.probe(self.kernel, sites)

    def factor_size(self, sites: Sites, row_entries: float) -> FrontSizes:
        """Forecast the fronts of that matrix's Cholesky factor."""
        return forecast(self.kernel, sites, row_entries)
