from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

import sparsekrig as sk
from reference_cases import TRANSFORMS, assert_matches, case_columns, formula, load_case
from shared_material import needs_shared


def differences(values):
    one, other = np.triu_indices(len(values), 1)
    return values[one] - values[other]


def binned(lags, terms, edges, kept=True):
    """Return the pairs, mean lag and half the mean term of each bin that is not empty."""
    bins = [kept & (lags > lower) & (lags <= upper) for lower, upper in pairwise(edges)]
    return np.array(
        [(chosen.sum(), lags[chosen].mean(), terms[chosen].mean() / 2) for chosen in bins if chosen.any()]
    ).T


def assert_bins(part, expected):
    assert_allclose([part.pairs, part.lag, part.semivariance], expected, rtol=1e-10, atol=1e-12)


@needs_shared
@pytest.mark.parametrize("number", [15, 16])
def test_gstat_variograms(number):
    case = load_case(number)
    columns, data = case_columns(case), case["data"]
    for run, expected in zip(case["variogram"]["runs"], case["expected"]["runs"], strict=True):
        (part,) = sk.variogram(
            np.column_stack([columns[name] for name in data["coords"]]),
            TRANSFORMS[data["transform"]](columns[data["value"]]),
            bins=case["variogram"]["bin_edges"],
            estimator=run["estimator"],
            covariates={term: formula(term, columns) for term in run["detrend"][1:]},
            directions=[{"azimuth": run["azimuth"], "tolerance": run["angle_tolerance"]}]
            if run["azimuth"]
            else [],
        ).variograms
        assert_array_equal(part.pairs, expected["pairs"])
        assert_matches(case, part.lag, expected["distance"])
        assert_matches(case, part.semivariance, expected["gamma"])


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_all_pairs_of_trend_residuals(rng, dim):
    points = rng.uniform(size=(700, dim))
    values, edges = (
        rng.normal(size=700) + 9 * points[:, 0],
        np.append(0.01, np.sort(rng.uniform(0.01, 0.9, 9))),
    )
    terms = np.column_stack([np.ones(700), points])
    residuals = values - terms @ np.linalg.lstsq(terms, values)[0]
    result = sk.variogram(points, values, bins=edges, trend="linear")
    assert_bins(result.variograms[0], binned(pdist(points), differences(residuals) ** 2, edges))
    assert result.report.exact


def test_default_bins_reach_a_third_of_the_diagonal(rng):
    points, values = rng.uniform(size=(300, 2)), rng.normal(size=300)
    edges = np.linspace(0, np.linalg.norm(np.ptp(points, axis=0)) / 3, 16)
    assert_bins(
        sk.variogram(points, values).variograms[0], binned(pdist(points), differences(values) ** 2, edges)
    )


def test_cones_and_bands_in_three_dimensions(rng):
    points, values, edges = rng.uniform(size=(400, 3)), rng.normal(size=400), np.linspace(0, 0.8, 5)
    lags, lengths, squares = differences(points), pdist(points), differences(values) ** 2
    directions = [{"azimuth": 90, "dip": 30, "tolerance": 40, "bandwidth": 0.2}, {"dip": 90, "cutoff": 0.4}]
    tilted, upright = sk.variogram(points, values, bins=edges, directions=directions).variograms
    line = np.array([3**0.5 / 2, 0, 0.5])
    kept = (np.abs(lags @ line) >= np.cos(np.radians(40)) * lengths) & (
        np.linalg.norm(np.cross(lags, line), axis=1) <= 0.2
    )
    assert_bins(tilted, binned(lengths, squares, edges, kept))
    assert_bins(
        upright, binned(lengths, squares, edges / 2, np.abs(lags[:, 2]) >= np.cos(np.pi / 8) * lengths)
    )


def test_space_and_time_apart(rng):
    stations = rng.uniform(0, 1e5, size=(12, 2))
    points = np.array([[*station, day] for station in stations for day in range(31)])
    values = rng.normal(size=len(points))
    lags, squares = differences(points), differences(values) ** 2
    space, time = sk.variogram(
        points, values, bins=5, directions=[{"axes": [0, 1]}, {"axes": [2]}]
    ).variograms
    edges = np.linspace(0, np.linalg.norm(np.ptp(stations, axis=0)) / 3, 6)
    assert_bins(space, binned(pdist(points), squares, edges, lags[:, 2] == 0))
    assert_bins(time, binned(pdist(points), squares, np.linspace(0, 10, 6), lags[:, 0] == 0))


def test_tables_with_lon_lat_and_dates():
    import pandas as pd

    days = pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-01"])
    table = pd.DataFrame({"lon": [0, 0, 1], "lat": [0, 0, 0], "date": days})
    with pytest.warns(sk.SparsekrigWarning):
        mixed = sk.variogram(table, [0, 2, 4])
    assert "lags-mix-time" in [notice.code for notice in mixed.warnings]
    space, time = sk.variogram(
        table, [0, 2, 4], crs="EPSG:4326", directions=[{"axes": [0, 1]}, {"axes": [2]}]
    ).variograms
    assert_allclose(
        [space.lag, space.semivariance, time.lag, time.semivariance], [[111.19], [8], [2], [2]], rtol=1e-4
    )


def test_pairs_on_the_edge_of_a_direction_are_kept():
    (part,) = sk.variogram(
        [[0, 0], [1, 1], [2, 0]], [0, 1, 3], bins=[0, 3], directions=[{"azimuth": 0, "tolerance": 45}]
    ).variograms
    assert_bins(part, [[2], [2**0.5], [1.25]])


@pytest.mark.parametrize("metric", ["chordal", "great_circle"])
def test_lon_lat_over_the_globe(rng, metric):
    points, values = rng.uniform([-180, -90], [180, 90], size=(200, 2)), rng.normal(size=200)
    lon, lat = np.radians(points.T)
    one, other = np.triu_indices(200, 1)
    sine = np.sqrt(
        np.sin(differences(lat) / 2) ** 2
        + np.cos(lat[one]) * np.cos(lat[other]) * np.sin(differences(lon) / 2) ** 2
    )
    lengths, edges = 2 * 6371 * (sine if metric == "chordal" else np.arcsin(sine)), np.linspace(0, 24000, 9)
    result = sk.variogram(points, values, bins=edges, crs="EPSG:4326", metric=metric)
    assert_bins(result.variograms[0], binned(lengths, differences(values) ** 2, edges))
    with pytest.raises(sk.InputError, match="no fixed directions"):
        sk.variogram(points, values, crs="EPSG:4326", directions=[0])


def test_directions_across_the_antimeridian():
    points = [[179.9, 60], [-179.9, 60], [179.9, 60.1]]
    result = sk.variogram(points, [0, 2, 4], bins=[0, 12], crs="EPSG:4326", directions=[0, 90])
    assert result.report.metric.startswith("local_plane")
    assert_allclose(
        [(part.lag[0], part.semivariance[0]) for part in result.variograms],
        [(11.12, 8), (11.12, 2)],
        rtol=1e-3,
    )


@pytest.mark.parametrize("budget", [300_000, 3_000_000])
def test_sampled_pairs_are_reported_and_unbiased(rng, budget):
    points = rng.uniform(size=(5000, 2))
    values = np.sin(12 * points[:, 0]) + 0.2 * rng.normal(size=5000)
    (whole,) = sk.variogram(points, values).variograms
    with pytest.warns(sk.SparsekrigWarning, match="random sample"):
        result, again = (sk.variogram(points, values, max_pairs=budget) for _ in range(2))
    (part,) = result.variograms
    assert not result.report.exact
    assert part.pairs.sum() <= 1.05 * budget
    assert part.share[0] > 5 * part.share[-1] or part.share[0] == 1
    assert_allclose(part.pairs / part.share, whole.pairs, rtol=0.05)
    assert_allclose(part.semivariance, whole.semivariance, rtol=0.05)
    assert_array_equal(part.semivariance, again.variograms[0].semivariance)


def test_what_is_left_out_is_told():
    with pytest.warns(sk.SparsekrigWarning):
        result = sk.variogram([0, 0, 1, 2], [1, np.e, np.e**3, None], bins=[0, 1], transform="log")
    assert [notice.code for notice in result.warnings] == ["missing-values", "coincident-pairs"]
    assert (result.report.rows_used, result.report.rows_dropped) == (3, 1)
    assert_bins(result.variograms[0], [[2], [1], [(9 + 4) / 4]])
    with pytest.warns(sk.SparsekrigWarning, match="do not vary"):
        assert not sk.variogram([0, 1, 2], [3, 3, 3]).variograms[0].semivariance.any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bins": [0, 2, 1]}, "must increase"),
        ({"bins": 0}, "bins"),
        ({"bins": [0, 1], "cutoff": 2}, "leave `cutoff` out"),
        ({"cutoff": 1e-3}, "No pair"),
        ({"directions": [{"dip": 30}]}, "needs 3 coordinates"),
        ({"directions": [{}]}, "either"),
        ({"fixed": ["/sill"]}, "need a `model`"),
        ({"model": sk.Spherical(axes=[0])}, "Give directions"),
        ({"model": "auto"}, "too few data"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(sk.InputError, match=cause):
        sk.variogram([[0, 0], [1, 0], [0, 2]], [1, 2, 4], **options)


def test_cross_variogram_at_the_shared_places(rng):
    points, edges = rng.uniform(size=(200, 2)), np.linspace(0, 0.5, 6)
    a, b = rng.normal(size=200), 1e6 * rng.normal(size=200)
    order = rng.permutation(150)
    result = sk.variogram({"a": points[30:], "b": points[order]}, {"a": a[30:], "b": b[order]}, bins=edges)
    assert [(part.variables, part.kind) for part in result.variograms] == [
        (("a", "a"), "direct"),
        (("b", "b"), "direct"),
        (("a", "b"), "cross"),
    ]
    shared = slice(30, 150)
    assert_bins(
        result.variograms[2],
        binned(pdist(points[shared]), differences(a[shared]) * differences(b[shared]), edges),
    )


def test_pseudo_cross_variogram_without_shared_places(rng):
    here, there, edges = rng.uniform(size=(90, 2)), rng.uniform(size=(70, 2)), np.linspace(0, 0.5, 6)
    a, b = rng.normal(3, 1, 90), rng.normal(50, 20, 70)
    with pytest.warns(sk.SparsekrigWarning, match="Pseudo"):
        result = sk.variogram({"a": here, "b": there}, {"a": a, "b": b}, bins=edges)
    gaps = ((a - a.mean()) / a.std())[:, None] - (b - b.mean()) / b.std()
    lengths = np.linalg.norm(here[:, None] - there, axis=2)
    assert_bins(result.variograms[2], binned(lengths, a.std() * b.std() * gaps**2, edges))
    with pytest.raises(sk.InputError, match="share fewer"):
        sk.variogram({"a": here, "b": there}, {"a": a, "b": b}, cross="classical")
