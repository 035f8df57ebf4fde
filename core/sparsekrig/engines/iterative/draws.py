"""Draws of the kriging error where exact ones are out of reach: Vecchia's, scaled to accurate variances."""

from collections.abc import Callable

import numpy as np
import scipy

from sparsekrig.engines.vecchia.engine import VecchiaEngine
from sparsekrig.engines.vecchia.prediction import Predictor
from sparsekrig.engines.vecchia.target_errors import ChainSampler
from sparsekrig.geometry.sites import Sites
from sparsekrig.neighbourhoods.inverse_factor import OrderedData
from sparsekrig.random_fields.base import Sampler
from sparsekrig.random_fields.combine import Weighted
from sparsekrig.schema import Floats, Notice

Variances = Callable[[Sites], tuple[Floats, list[Notice]]]  # at sites of one variable, with any warnings


def scaled_chain(data: OrderedData, targets: Sites, variances: Variances) -> Sampler:
    """The targets are points, or nodes as `Sites.averaging` gives them."""
    chain, repeats = Predictor.over(data, VecchiaEngine().neighbours).chain_of(targets)
    count = len(chain.ordering)
    own = chain.variances(scipy.sparse.eye_array(count, format="csr"), np.zeros(count))
    own, accurate, notices = chain.ordering.by_row(own)[repeats], np.empty(len(targets)), []
    kinds = np.zeros(len(targets)) if targets.mix is None else targets.mix.argmax(axis=1)
    for kind in np.unique(kinds):
        accurate[kinds == kind], told = variances(targets[kinds == kind])
        notices += told
    scales = np.sqrt(np.divide(np.maximum(accurate, 0), own, out=np.zeros_like(own), where=own > 0))
    weights = scipy.sparse.csr_array((scales, repeats, np.arange(len(targets) + 1)), (len(targets), count))
    sampler = _Scaled(ChainSampler(chain), weights)
    message = (
        "Exact draws at so many data and targets would take too long. So the realisations have the engine's "
        "mean and variance at each point, but the correlations between points come from their neighbours "
        "alone (vecchia), which is approximate. To krige the draws of another method, name it."
    )
    sampler.notices += [*notices, Notice(code="approximate-simulation", message=message)]
    return sampler


class _Scaled(Weighted):
    draw = Weighted._draw  # one pass over the chain serves all realisations
