"""The variogram cloud and the variogram map, which both come from a list of pairs.

Where there are too many, the rows are dealt at random into groups, and only pairs within a group are listed.
Every pair then has the same chance.
"""

import math

import numpy as np

from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.geometry.grid import GridLayout
from sparsekrig.runtime.memory import require_memory
from sparsekrig.schema import Floats, Indices, Notice
from sparsekrig.variograms.estimate import Residuals, Survey, semivariance_of
from sparsekrig.variograms.views import BYTES_PER_PAIR, MAP_PAIRS, VariogramCloud, VariogramMap, ViewOptions

_PROBES = 500  # rows, whose neighbours are counted to estimate the number of pairs
_SMALLEST_GROUP = 16
_SPARE = 1.5  # times as many pairs as are wanted, before the last are drawn from a list


def _list_pairs(points: Floats, reach: float, norm: float, most: int, seed: int) -> tuple[Indices, float]:
    """Return up to `most` pairs within reach, shape (m, 2), and the share of all such that they are."""
    from scipy.spatial import KDTree

    rng, count, share = np.random.default_rng(seed), len(points), 1.0
    tree, rows = KDTree(points, balanced_tree=False), np.arange(count)
    probes = points[rng.choice(count, min(count, _PROBES), replace=False)]
    total = count * (tree.query_ball_point(probes, reach, norm, return_length=True).mean() - 1) / 2
    if total > _SPARE * max(most, MAP_PAIRS):
        size = max(math.ceil(count * _SPARE * most / total), _SMALLEST_GROUP)
        each = total * size * (size - 1) / (count * (count - 1))
        rows = rng.permutation(count)[: size * math.ceil(_SPARE * most / each)]
        groups = np.arange(len(rows)) // size
        share = float((sizes := np.bincount(groups)) @ (sizes - 1) / (count * (count - 1)))
        tree = KDTree(np.column_stack([points[rows], 2 * reach * groups]), balanced_tree=False)
    listed = (int(tree.count_neighbors(tree, reach, norm)) - len(rows)) // 2
    require_memory(BYTES_PER_PAIR * listed, f"A list of {listed:,} pairs", remedy="Give a shorter cutoff.")
    pairs = rows[tree.query_pairs(reach, norm, output_type="ndarray")]
    if len(pairs) > most:
        share, pairs = share * most / len(pairs), pairs[rng.choice(len(pairs), most, replace=False)]
    return np.sort(pairs, axis=1), share


def _only_variable(survey: Survey) -> Residuals:
    if len(survey.variables) > 1:
        raise UnsupportedError("A variogram cloud or map takes one variable.", remedy="Ask for each in turn.")
    return survey.variables[0]


def cloud_of(survey: Survey, options: ViewOptions) -> VariogramCloud:
    variable, space, reach = _only_variable(survey), survey.space, survey.cutoff
    if space.metric == "great_circle":
        reach = 2 * space.radius * math.sin(min(reach / (2 * space.radius), math.pi / 2))
    pairs, share = _list_pairs(
        variable.points, reach * (1 + 1e-12), 2, options.cloud_pairs, survey.options.seed
    )
    one, other = pairs[np.lexsort(pairs.T[::-1])].T
    return VariogramCloud(
        first_row=variable.observations.rows[one] + 1,
        second_row=variable.observations.rows[other] + 1,
        lag=space.distance(np.linalg.norm(variable.points[one] - variable.points[other], axis=1)),
        semivariance=np.square(variable.deviation * (variable.standard[one] - variable.standard[other])) / 2,
        share=share,
    )


def _flat_points(survey: Survey, variable: Residuals) -> tuple[Floats, str]:
    """Return points that have the coordinates' axes, and their metric."""
    space, coordinates = survey.space, variable.observations.coordinates
    if (plane := space.regional_plane(coordinates) if space.on_sphere else space) is None:
        raise InputError(
            "These lon, lat cover too much of the sphere to have the fixed directions of a variogram map.",
            remedy='Give a smaller region, a projected crs, or the metric "local_plane(lon, lat)".',
        )
    return plane.embed(coordinates), plane.metric


def map_of(survey: Survey, options: ViewOptions) -> VariogramMap:
    variable, axes, cells = _only_variable(survey), list(options.map_axes), options.map_cells
    if max(axes) >= survey.dim:
        raise InputError(
            f"The variogram map needs {max(axes) + 1} coordinates, but the data have {survey.dim}.",
            remedy="Leave it out, or name the further coordinate columns.",
        )
    if len(survey.time_axes & set(axes)) == 1:
        raise UnsupportedError(
            "A variogram map has square cells, so its axes cannot be a length and a time.",
            remedy="Give `map_axes` two lengths.",
        )
    (points, metric), cell, side = _flat_points(survey, variable), survey.cutoff / cells, 2 * cells + 1
    # In these units, a pair counts if it is at most 1 apart along every axis.
    half_sides = np.where(np.isin(np.arange(survey.dim), axes), cells + 0.5, 0.5) * cell
    scaled = (points - points.min(axis=0)) / half_sides
    for axis in survey.time_axes - set(axes):
        scaled[:, axis] = 2 * np.unique(points[:, axis], return_inverse=True)[1]
    pairs, share = _list_pairs(scaled, 1.0, np.inf, MAP_PAIRS, survey.options.seed)
    lags = points[pairs[:, 0]] - points[pairs[:, 1]]
    one, other = pairs[apart := lags.any(axis=1)].T
    column, row = (np.clip(np.rint(lags[apart][:, axes] / cell), -cells, cells).astype(np.int64) + cells).T
    gaps, robust = (
        np.abs(variable.standard[one] - variable.standard[other]),
        survey.options.estimator == "cressie",
    )

    def both_ways(terms: Floats | None) -> Floats:
        sums = np.bincount(side * row + column, terms, side**2).astype(float)
        return np.where(np.arange(side**2) == side**2 // 2, sums, sums + sums[::-1])

    counts, terms = both_ways(None), both_ways(np.sqrt(gaps) if robust else gaps**2)
    semivariance = np.full(side**2, np.nan)
    semivariance[counts > 0] = semivariance_of(counts[counts > 0], terms[counts > 0], robust=robust)
    return VariogramMap(
        grid=GridLayout(origin=(-side * cell / 2,) * 2, cell=(cell, cell), shape=(side, side)),
        axes=options.map_axes,
        metric=metric,
        semivariance=semivariance * variable.deviation**2,
        pairs=counts,
        share=share,
    )


def views_of(
    survey: Survey, options: ViewOptions
) -> tuple[VariogramCloud | None, VariogramMap | None, list[Notice]]:
    """Return those that are asked for, with a warning for each that is a sample."""
    cloud = cloud_of(survey, options) if options.cloud else None
    surface = map_of(survey, options) if options.map else None
    remedies = {"cloud": "Raise cloud_pairs, or shorten", "map": "To use more of them, shorten"}
    notices = [
        Notice(
            code="pairs-sampled",
            message=f"The variogram {name} holds a random {100 * view.share:.2g} % of the pairs. "
            f"{remedies[name]} the cutoff.",
        )
        for name, view in (("cloud", cloud), ("map", surface))
        if view and view.share < 1
    ]
    return cloud, surface, notices
