"""Fields at any sites: averages, several variables and derivatives, built from scalar fields at points.

A coregionalisation's term with the sills R R' is R times independent scalar fields, so every method serves
it, and so is a term whose sill varies or that barriers cut. Derivatives, vector fields and varying ranges
have no such form, and need one factor of all their sites.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
import scipy

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.errors import SingularSitesError, TooLargeError, UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.linalg.cholesky import Backend
from sparsekrig.models.families.unbounded import any_unbounded
from sparsekrig.models.multivariate import semidefinite_root
from sparsekrig.random_fields.base import Sampler
from sparsekrig.random_fields.choice import (
    MOST_EIGEN_POINTS,
    PATIENT_SECONDS,
    DrawRequest,
    Method,
    singular_error,
)
from sparsekrig.random_fields.cholesky import Cholesky, cholesky_cost
from sparsekrig.random_fields.combine import Picked, Weighted, White, superpose
from sparsekrig.random_fields.eigen import Eigen
from sparsekrig.random_fields.on_grid import distinct
from sparsekrig.runtime.memory import memory_budget, require_memory
from sparsekrig.schema import Floats

_BYTES_PER_NODE = 216
_SLOWER = 10  # such entries, against those of a scalar field at points


def each_variable(sites: Sites, mixes: Sequence[Floats]) -> Sites:
    """Return the sites once for each of these variables, or as they are for a model of one."""
    if not mixes:
        return sites
    return replace(
        sites[np.tile(np.arange(len(sites)), len(mixes))], mix=np.repeat(mixes, len(sites), axis=0)
    )


def require_nodes(sites: Sites, variables: int) -> None:
    count = float(sites.support.counts.sum()) if sites.support else 0.0
    size = _BYTES_PER_NODE * count * max(variables, 1)
    require_memory(size, f"Drawing at {count:,.0f} nodes", remedy="Use fewer `points`.")


def require_method(kernel: Kernel, data: Sites, method: str) -> None:
    if _needs_one_factor(kernel, data) and method not in ("auto", "cholesky", "eigen"):
        raise UnsupportedError(
            f"The method {method!r} draws scalar fields of one range and direction: no gradients, vector "
            "fields or varying ranges.",
            remedy='Leave the method at "auto".',
        )


def require_method_at(kernel: Kernel, targets: Sites, method: str) -> None:
    """Refuse a named method that cannot draw at such targets, without building its sampler."""
    if method not in ("auto", "lattice"):
        points = targets if targets.support is None else targets.averaging()[0]
        smooth = kernel.only([not kernel.is_nugget(term) for term in kernel.terms])
        DrawRequest(smooth, 0.0, Sites(points.points, points.grid), points.points[:0]).require(method)


def sampler_at(
    kernel: Kernel,
    nugget: float,
    targets: Sites,
    mixes: Sequence[Floats],
    data: Sites,
    method: str,
    solver: Backend = "auto",
) -> Sampler | None:
    """Return draws at the targets for each variable in `mixes`, and then at the data.

    It is None if "auto" finds no affordable method: for derivatives, vector fields, unbounded models or
    varying ranges. A kernel that varies takes no nugget.
    """
    require_method(kernel, data, method)
    if (support := targets.support) is None:
        return _at_points(kernel, nugget, targets, mixes, data, cast(Method, method), solver)
    require_nodes(targets, len(mixes))
    (nodes, means), variables = targets.averaging(), max(len(mixes), 1)
    on_data, vanishing = scipy.sparse.eye_array(len(data)), kernel.vanishing(support.spans)
    pieces = [(kernel.averaged(support.spans), nodes.centres(), means)]
    if len(data) and any(vanishing):  # the data have the nuggets that an average lacks
        pieces.append(
            (kernel.only(vanishing), Sites(data.points[:1]), scipy.sparse.csr_array((len(targets), 1)))
        )
    parts = []
    for terms, points, weights in pieces:
        if (part := _at_points(terms, 0.0, points, mixes, data, cast(Method, method), solver)) is None:
            return None
        parts.append(Weighted(part, scipy.sparse.block_diag([*[weights] * variables, on_data], format="csr")))
    return superpose(parts)


def _needs_one_factor(kernel: Kernel, data: Sites) -> bool:
    return (
        data.direction is not None or kernel.reshapes or any(how.kind != "sills" for how in kernel.couplings)
    )


def _affordable(kernel: Kernel, targets: Sites, data: Sites) -> bool:
    """Whether time and memory allow a dense factor of all points."""
    cost = cholesky_cost(kernel.pooled(), np.vstack([targets.points, data.points]))
    return cost.seconds <= PATIENT_SECONDS and 20 * cost.entries <= memory_budget()


def _at_points(
    kernel: Kernel,
    nugget: float,
    targets: Sites,
    mixes: Sequence[Floats],
    data: Sites,
    method: Method,
    solver: Backend,
) -> Sampler | None:
    if barriers := kernel.barriers:
        field = _at_points(kernel.in_open_water(), nugget, targets, mixes, data, method, solver)
        vectors = np.vstack([*[barriers.vectors(targets)] * max(len(mixes), 1), barriers.vectors(data)])
        return field and _scaled_sum([field] * barriers.axes, vectors)
    scalar = DrawRequest(kernel, nugget, Sites(targets.points, targets.grid), data.points, solver)
    if method == "auto" and any_unbounded(kernel.terms) and not _affordable(kernel, targets, data):
        return None
    if not mixes and not _needs_one_factor(kernel, data):
        return _with_amplitudes(scalar, method) if kernel.varies else scalar.sampler(method)
    sites = Sites.join([each_variable(targets, mixes), data])
    is_nugget = [kernel.is_nugget(term) for term in kernel.terms]
    nuggets, smooth = kernel.only(is_nugget), kernel.only([not each for each in is_nugget])
    parts = [_nugget(sites, term.sill * how.sills) for term, how in nuggets.coupled()]
    if not smooth.terms:
        return superpose(parts or [White(0.0, len(sites))])
    if _needs_one_factor(smooth, data):
        joint = _factorised(smooth, replace(sites, replicates=None), method, solver)
        return joint and superpose([joint, *parts])
    count = len(targets)
    points = np.append(np.tile(np.arange(count), len(mixes)), count + np.arange(len(data)))
    totals, error = sum(term.sill * how.sills.diagonal() for term, how in kernel.coupled()), 0.0
    for term, how in smooth.coupled():
        # The scalar field has the term's largest share of a variable's sill, so its error is such a share.
        share = float((term.sill * how.sills.diagonal() / np.where(totals, totals, 1)).max())
        field = replace(scalar, kernel=Kernel((term._replace(sill=share),), kernel.dim)).sampler(method)
        error += field.covariance_error
        for loads in _loads(sites, term.sill * how.sills / share).T:
            weights = scipy.sparse.csr_array(
                (loads, points, np.arange(len(sites) + 1)), (len(sites), field.size)
            )
            parts.append(Weighted(field, weights))
    sampler = superpose(parts)
    sampler.covariance_error, sampler.notices = error, list(dict.fromkeys(sampler.notices))
    return sampler


def _with_amplitudes(request: DrawRequest, method: Method) -> Sampler:
    """Return the sum of a stationary field for each term, times its amplitude. There is no nugget."""
    kernel, sites = request.kernel, Sites(np.vstack([request.targets.points, request.data]))
    terms = [Kernel((term,), kernel.dim) for term in kernel.stationary().terms]
    return _scaled_sum(
        [replace(request, kernel=term).sampler(method) for term in terms], kernel.amplitudes(sites)
    )


def _scaled_sum(fields: Sequence[Sampler], amplitudes: Floats) -> Sampler:
    """Return the sum of independent draws of these fields, each times a column of the amplitudes."""
    scales = (scipy.sparse.diags_array(column, format="csr") for column in amplitudes.T)
    sampler = superpose(list(map(Weighted, fields, scales)))
    sampler.notices = list(dict.fromkeys(sampler.notices))
    return sampler


def _loads(sites: Sites, sills: Floats) -> Floats:
    """Return each site's weights on the independent fields that make up these sills."""
    root = semidefinite_root(sills)
    assert root is not None
    assert sites.mix is not None
    return sites.mix @ root[:, root.any(axis=0)]


def _nugget(sites: Sites, sills: Floats) -> Sampler:
    """Draw a nugget for each sample: the k-th rows of all variables at a place. A site may average some."""
    assert sites.mix is not None
    first, last = np.zeros(len(sites), np.int64), np.ones(len(sites), np.int64)
    if sites.replicates is not None:
        first, last = sites.replicates[np.arange(len(sites)), sites.mix.argmax(axis=1)].T
    counts = last - first
    owners = np.repeat(np.arange(len(sites)), counts)
    repeat = np.arange(len(owners)) - (counts.cumsum() - last)[owners]
    samples, sample = distinct(np.column_stack([sites.points[owners], repeat]))
    loads = (_loads(sites, sills) * (sites.is_value / np.maximum(counts, 1))[:, None])[owners]
    rank = loads.shape[1]
    entries = np.repeat(owners, rank), (sample[:, None] * rank + np.arange(rank)).ravel()
    weights = scipy.sparse.csr_array((loads.ravel(), entries), (len(sites), len(samples) * rank))
    return Weighted(White(1.0, weights.shape[1]), weights)


def _factorised(kernel: Kernel, sites: Sites, method: Method, solver: Backend) -> Sampler | None:
    sites, repeats = sites.distinct()
    if method == "cholesky":
        try:
            return Picked(Cholesky(kernel, 0.0, sites, solver), repeats)
        except SingularSitesError:
            raise singular_error() from None
    if method == "auto" and _SLOWER * cholesky_cost(kernel.pooled(), sites.points).seconds <= PATIENT_SECONDS:
        with suppress(SingularSitesError, TooLargeError):
            return Picked(Cholesky(kernel, 0.0, sites, solver), repeats)
    if method == "eigen" or len(sites) <= MOST_EIGEN_POINTS:
        return Picked(Eigen(kernel, 0.0, sites), repeats)
    return None
