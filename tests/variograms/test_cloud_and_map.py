"""The variogram cloud and map, against loops over all pairs."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsekrig as sk
from sparsekrig.plots.figure import picture_of
from sparsekrig.variograms import listed_pairs


def test_the_cloud_has_every_pair_within_the_cutoff_by_the_users_rows(rng):
    points, values = rng.uniform(0, 10, (40, 2)), rng.lognormal(size=40)
    values[2], points[5] = np.nan, points[6]
    with pytest.warns(sk.SparsekrigWarning):
        result = sk.variogram(points, values, cloud=True, cutoff=4, transform="log")
    expected = [
        (i + 1, j + 1, lag, np.log(values[i] / values[j]) ** 2 / 2)
        for i, j in combinations(np.flatnonzero(~np.isnan(values)), 2)
        if (lag := np.hypot(*(points[i] - points[j]))) <= 4
    ]
    assert_allclose(np.column_stack(list(result.columns().values())), expected)
    assert result.cloud.share == 1


@pytest.mark.parametrize("axes", [(0, 1), (2, 0)])
def test_the_map_averages_the_pairs_of_each_cell(rng, axes):
    points, values = rng.uniform(0, 10, (60, 3)), rng.normal(size=60)
    result = sk.variogram(points, values, map=True, map_cells=2, cutoff=5, map_axes=axes)
    sums, counts = np.zeros((2, 5, 5))
    for i, j in combinations(range(60), 2):
        lag = np.rint((points[i] - points[j]) / 2.5).astype(int)
        if abs(lag).max() <= 2 and not lag[3 - sum(axes)]:
            for x, y in {tuple(2 + sign * lag[list(axes)]) for sign in (1, -1)}:
                sums[y, x], counts[y, x] = sums[y, x] + (values[i] - values[j]) ** 2 / 2, counts[y, x] + 1
    assert_array_equal(result.map.pairs, counts.ravel())
    assert_allclose(result.map.semivariance, (sums / counts).ravel())
    assert_allclose(result.map.grid.axes()[0], [-5, -2.5, 0, 2.5, 5])
    assert_allclose(picture_of(result).axes[-1].images[0].get_array(), sums / counts)


@pytest.mark.parametrize("wanted", [300, 5000])
def test_a_sample_is_told_and_is_fair(rng, monkeypatch, wanted):
    monkeypatch.setattr(listed_pairs, "MAP_PAIRS", 1000)
    points, values = rng.uniform(0, 1, (1500, 2)), rng.normal(size=1500)
    with pytest.warns(sk.SparsekrigWarning, match="cloud holds a random"):
        cloud = sk.variogram(points, values, cloud=True, cloud_pairs=wanted, cutoff=0.4).cloud
    lags = np.linalg.norm(points[:, None] - points, axis=2)[np.triu_indices(1500, 1)]
    lags = lags[lags <= 0.4]
    assert len({*zip(cloud.first_row, cloud.second_row, strict=True)}) == wanted
    assert_allclose(wanted / cloud.share, len(lags), rtol=0.15)
    assert abs(cloud.lag.mean() - lags.mean()) < 4 * lags.std() / wanted**0.5


def test_on_lon_lat_the_map_is_in_km_east_and_north(rng):
    points = rng.uniform([179, 60], [181, 61], (150, 2))
    surface = sk.variogram(points, points[:, 1], map=True, map_cells=2, cutoff=40, crs=4326).map
    image = surface.semivariance.reshape(5, 5)
    assert_allclose(image[4, 2], (40 / 111.2) ** 2 / 2, rtol=0.15)
    assert image[2, 4] < image[4, 2] / 20


def test_what_has_no_map_is_refused(rng):
    with pytest.raises(sk.InputError, match="needs 2 coordinates"):
        sk.variogram(range(9), range(9), map=True)
    with pytest.raises(sk.InputError, match="too much of the sphere"):
        sk.variogram(rng.uniform(-80, 80, (30, 2)), range(30), map=True, crs=4326)
    with pytest.raises(sk.UnsupportedError, match="takes one variable"):
        sk.variogram(range(9), {"a": range(9), "b": range(9)}, cloud=True)
    with pytest.raises(sk.InputError, match="cloud_pairs"):
        sk.variogram(range(9), range(9), cloud=True, cloud_pairs=10**7)
