"""The variance of the field's mean over a block or a polygon: Σᵢ Σⱼ wᵢ wⱼ C(xᵢ - xⱼ) over its nodes."""

import numpy as np

from sparsekrig.covariance.assembly import product
from sparsekrig.covariance.derivatives import paired_covariances
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.geometry.sites import Sites
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats

_FEW_NODES = 100  # up to here many sites are summed together
_PAIRS_A_TASK = 200_000


def average_variances(kernel: Kernel, sites: Sites) -> Floats:
    """Return the variance of the average that each site stands for. The sites are all of one kind."""
    support = sites.support
    assert support is not None
    kernel, nodes = kernel.averaged(support.spans), int(support.counts.max())
    if support.shared and not (kernel.varies or kernel.barriers):
        return np.full(len(sites), _of_one(kernel, sites[:1]))
    if nodes <= _FEW_NODES and (support.counts == nodes).all():
        parts = blocks(len(sites), _PAIRS_A_TASK // nodes**2)
        return np.concatenate(map_tasks(lambda part: _of_equals(kernel, sites[part], nodes), parts))
    return np.array(map_tasks(lambda site: _of_one(kernel, sites[site : site + 1]), range(len(sites))))


def _of_one(kernel: Kernel, site: Sites) -> float:
    nodes, weights, _ = site.nodes()
    return float(np.einsum("i,i", weights, product(kernel, nodes, nodes, weights[:, None])[:, 0]))


def _of_equals(kernel: Kernel, sites: Sites, count: int) -> Floats:
    nodes, weights, _ = sites.nodes()
    if kernel.barriers:
        kernel.barriers.vectors(nodes)  # once for each node, and not for each pair
    first, second = np.triu_indices(count)
    one, other = ((count * np.arange(len(sites))[:, None] + each).ravel() for each in (first, second))
    products = weights[one] * weights[other] * paired_covariances(kernel, nodes[one], nodes[other])
    return np.einsum("ij,j->i", products.reshape(len(sites), -1), 2.0 - (first == second))
