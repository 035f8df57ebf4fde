"""Rows that the model cannot tell apart. Rounding often lets Cholesky pass them, so they are sought first."""

from dataclasses import replace
from typing import Literal

import numpy as np

from sparsekrig.covariance.derivatives import point_variances
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.errors import DuplicateLocationsError, name_rows
from sparsekrig.geometry.kd_tree import Finder
from sparsekrig.problem.censoring import merged_limits
from sparsekrig.problem.observations import Observations
from sparsekrig.schema import Floats, Indices, Notice

_INDISTINCT = 1e-10  # the semivariance between two rows, as a share of the sill
_NEAR = 1e-4  # of the data's extent: a model that is merely too smooth is no reason to merge


def merge_duplicates(
    observations: Observations, kernel: Kernel, nugget: float, policy: Literal["mean", "error"]
) -> Observations:
    """Average each group into its first row and say so, or refuse."""
    sites, axes = observations.sites, observations.axes
    noise = nugget * sites.is_value + observations.error_variance / observations.scale**2
    exact = np.flatnonzero(noise <= _INDISTINCT * point_variances(kernel, sites))
    if len(exact) < 2:
        return observations
    leader = np.arange(len(observations))
    for alike in [exact] if axes is None else [exact[axes[exact] == axis] for axis in np.unique(axes[exact])]:
        leader[alike] = alike[_leaders(sites.points[alike], kernel)]
    kept, group, sizes = np.unique(leader, return_inverse=True, return_counts=True)
    if len(kept) == len(leader):
        return observations

    crowded = np.flatnonzero(sizes > 1)
    named = "; ".join(dict.fromkeys(name_rows(observations.rows[group == index]) for index in crowded[:10]))
    named += f"; and {len(crowded) - 10:,} more groups" if len(crowded) > 10 else ""
    if policy == "error":
        raise DuplicateLocationsError(
            f"Duplicate locations, which the model cannot tell apart: {named}.",
            remedy='Set duplicates to "mean", or give a nugget or an error_variance to keep every row.',
        )

    def mean(column: Floats) -> Floats:
        return np.bincount(group, column) / sizes

    message = f"Duplicate locations, which the model cannot tell apart, were merged by their mean: {named}."
    values, sides = mean(observations.values), observations.sides[kept]
    if observations.sides[sizes[group] > 1].any():
        values, sides = merged_limits(observations.rows, group, observations.values, observations.sides)
        message += " A censored value gave way to a measured one there, or to a tighter limit."
    return replace(
        observations[kept],
        values=values,
        sides=sides,
        error_variance=mean(observations.error_variance) / sizes,
        scale=mean(observations.scale),
        covariates={name: mean(column) for name, column in observations.covariates.items()},
        notices=(*observations.notices, Notice(code="duplicates-merged", message=message)),
    )


def _leaders(points: Floats, kernel: Kernel) -> Indices:
    """Return, for each point, the first of those that it is linked to by indistinct pairs."""
    order = np.lexsort(points.T)  # stable, so each run of equal points starts with its first row
    starts_run = np.append(True, (np.diff(points[order], axis=0) != 0).any(axis=1))
    distinct, run = order[starts_run], np.empty_like(order)
    run[order] = np.cumsum(starts_run) - 1

    points = points[distinct]
    scaled = (points - points[0]) / np.maximum(
        np.ptp(points, axis=0), _NEAR * np.ptp(points, axis=0).max() or 1
    )
    finder, radius = Finder(scaled), _NEAR
    while finder.count(scaled[:: len(scaled) // 512 + 1], radius).mean() > 4 and radius > 1e-15:
        radius /= 4
    counts = finder.count(scaled, radius)
    crowded = np.flatnonzero(counts > 1)
    one, other = (
        np.repeat(crowded, counts[crowded]),
        finder.list(scaled[crowded], radius, counts[crowded]),
    )
    same = (one < other) & (
        kernel.from_formulas(points[one] - points[other]) >= (1 - _INDISTINCT) * kernel.variance
    )
    if not same.any():
        return distinct[run]

    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((same[same], (one[same], other[same])), shape=(len(points), len(points)))
    groups, group = connected_components(links, directed=False)
    first = np.full(groups, len(order))
    np.minimum.at(first, group, distinct)
    return first[group][run]
