"""The variance of the field's mean over a block or a polygon: Σᵢ Σⱼ wᵢ wⱼ C(xᵢ - xⱼ) over its nodes."""

from dataclasses import replace

import numpy as np

from sparsekrig.covariance.assembly import Assembler, dense_covariance
from sparsekrig.covariance.derivatives import paired_covariances
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.geometry.sites import Sites
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats

_FEW_NODES = 100  # up to here many sites are summed together
_MANY_NODES = 1000  # from here on a neighbour search pays
_PAIRS_A_TASK = 200_000


def with_variances(kernel: Kernel, sites: Sites) -> Sites:
    """Return sites of one kind with the variance of the average that each stands for, if any does."""
    if (support := sites.support) is None:
        return sites
    kernel = kernel.averaged(support.spans)
    if support.shared:
        return replace(sites, variance=np.full(len(sites), _of_one(kernel, sites[:1])))
    variance, nodes = np.empty(len(sites)), int(support.counts.max())
    if nodes <= _FEW_NODES and (support.counts == nodes).all():
        parts = blocks(len(sites), _PAIRS_A_TASK // nodes**2)
        variance[:] = np.concatenate(map_tasks(lambda part: _of_equals(kernel, sites[part], nodes), parts))
    else:
        variance[:] = map_tasks(lambda site: _of_one(kernel, sites[site : site + 1]), range(len(sites)))
    return replace(sites, variance=variance)


def _of_one(kernel: Kernel, site: Sites) -> float:
    nodes, weights, _ = site.nodes()
    count = len(nodes)
    if kernel.compact and count > _MANY_NODES:
        assembler = Assembler(kernel, nodes)
        parts = blocks(count, int(10 * _PAIRS_A_TASK / (assembler.mean_neighbours(nodes) + 1)))
        sums = [assembler.across(nodes[part]).to_scipy(count) @ weights for part in parts]
    else:
        parts = blocks(count, 10 * _PAIRS_A_TASK // count)
        sums = [np.einsum("ij,j->i", dense_covariance(kernel, nodes[part], nodes), weights) for part in parts]
    return float(np.einsum("i,i", weights, np.concatenate(sums)))


def _of_equals(kernel: Kernel, sites: Sites, count: int) -> Floats:
    nodes, weights, _ = sites.nodes()
    first, second = np.triu_indices(count)
    one, other = ((count * np.arange(len(sites))[:, None] + each).ravel() for each in (first, second))
    products = weights[one] * weights[other] * paired_covariances(kernel, nodes[one], nodes[other])
    return np.einsum("ij,j->i", products.reshape(len(sites), -1), 2.0 - (first == second))
