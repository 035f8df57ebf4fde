"""Statistics gathered batch by batch, against NumPy on all realisations at once."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsekrig as sk
from sparsekrig.simulation import batches as simulation_batches
from sparsekrig.simulation import summaries

MODEL = sk.Spherical(sill=4, range=6)
GRID = sk.Grid(bbox=[0, 0, 20, 9], cell=(2, 1.5))
PROBABILITIES = [0, 0.01, 0.3, 0.5, 0.95, 1]


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(simulation_batches, "BATCH_VALUES", 1500)


def test_summaries_are_those_of_the_realisations(small_batches):
    level = 1e9  # a sum of squares would lose every digit
    options = {"count": 90, "seed": 1, "trend": {"mean": level}}
    fields = sk.simulate(MODEL, GRID, **options).realisations
    result = sk.simulate(
        MODEL, GRID, **options, realisations=False, quantiles=PROBABILITIES, thresholds=[level, level + 2]
    )
    above = fields > np.array([level, level + 2])[:, None, None]
    assert result.realisations is None
    assert_allclose(result.mean, fields.mean(axis=0), rtol=1e-14)
    assert_allclose(result.standard_deviation, fields.std(axis=0, ddof=1), rtol=1e-6)
    assert_array_equal(result.quantiles, np.quantile(fields, PROBABILITIES, axis=0))
    assert_allclose(result.exceedance, above.mean(axis=1))
    assert_allclose([area.values for area in result.areas], 3 * above.sum(axis=2))
    assert result.areas[0].total == 180


def test_binned_quantiles_are_within_a_tenth_of_a_deviation(small_batches, monkeypatch):
    monkeypatch.setattr(summaries, "_MOST_KEPT", 0)
    with pytest.warns(sk.SparsekrigWarning, match="histogram"):
        result = sk.simulate(MODEL, GRID, count=600, seed=1, quantiles=PROBABILITIES)
    errors = np.abs(result.quantiles - np.quantile(result.realisations, PROBABILITIES, axis=0)) / 2
    assert errors.max() < 0.1
    assert errors.mean() < 0.015
    assert not errors[[0, -1]].any()


def test_binned_quantiles_of_a_target_that_never_varies_are_exact(monkeypatch):
    monkeypatch.setattr(summaries, "_MOST_KEPT", 0)
    quantiles = summaries.Quantiles(200, 2)
    quantiles.add(np.tile([3.5, np.nan], (200, 1)))
    assert_array_equal(quantiles.at((0.3,)), [[3.5, np.nan]])


@pytest.mark.filterwarnings("ignore:.*histogram")
def test_memory_does_not_grow_with_the_count(monkeypatch):
    monkeypatch.setattr(simulation_batches, "BATCH_VALUES", 50_000)
    monkeypatch.setattr(summaries, "_MOST_KEPT", 0)
    grid, peaks = sk.Grid(bbox=[0, 0, 40, 40], cell=1), []
    for count in (150, 900):
        tracemalloc.start()
        sk.simulate(MODEL, grid, count=count, realisations=False, quantiles=[0.5], thresholds=[0])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 8 * 1600 * 75  # a tenth of the further realisations


def test_areas_on_the_sphere_are_in_square_kilometres():
    globe = sk.Grid(bbox=[-180, -90, 180, 90], cell=30)
    (area,) = sk.simulate(sk.Spherical(range=3000), globe, crs="EPSG:4326", thresholds=[-99]).areas
    assert_allclose([area.total, *area.values], 4 * np.pi * 6371**2)


def test_columns_name_each_summary_and_number_the_realisations():
    result = sk.simulate(MODEL, GRID, count=2, skip=10, quantiles=[0.05], thresholds=[1.5])
    names = "mean standard_deviation quantile_0.05 exceedance_1.5 realisation_11 realisation_12"
    assert list(result.columns()) == names.split()
