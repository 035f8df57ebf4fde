"""Totals from data alone, against made-up ground whose every cell is known."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparsekrig.requests.datasets.sources import LocalSources
from sparsekrig.requests.simulation import SimulateRequest

GRID, ROWS, CELL_AREA = {"bbox": [0, 0, 100, 100], "cell": 4}, 150, 16
CENTRES = np.stack(np.meshgrid(*[np.arange(2, 100, 4.0)] * 2), axis=-1).reshape(-1, 2)
POINTS = np.random.default_rng(1).uniform(0, 100, (ROWS, 2))
SCORES = "declustered_normal_score"


@pytest.fixture(scope="module")
def gaussian():
    """A field at the samples, and then at the cells."""
    places = np.vstack([POINTS, CENTRES])
    covariance = 0.85 * np.exp(-cdist(places, places) / 15) + 0.15 * np.eye(len(places))
    return np.linalg.cholesky(covariance) @ np.random.default_rng(2).normal(size=len(places))


def run(values, cutoff, targets=None, data=None, **body):
    data = {"coordinates": POINTS, "values": values[:ROWS]} | (data or {})
    request = SimulateRequest(
        data=data, targets={"grid": GRID} | (targets or {}), totals=[cutoff], seed=1, count=100, **body
    )
    return request.run(LocalSources())


def covers(result, values, cutoff):
    low, _, high = result.totals.above[0].area.quantiles
    return low <= CELL_AREA * np.count_nonzero(values[ROWS:] > cutoff) <= high


def told(result, code):
    return " ".join(notice.message for notice in result.warnings if notice.code == code)


@pytest.mark.parametrize(
    ("shape", "cutoff"),
    [
        pytest.param(lambda z: np.exp(1.3 * z) - 2, 0, id="skewed and partly negative"),
        pytest.param(lambda z: 20 + np.tanh(4 * z) + 0.15 * z, 20.8, id="bimodal", marks=pytest.mark.slow),
    ],
)
def test_the_true_area_is_covered_where_no_power_fits_the_histogram(gaussian, shape, cutoff):
    values = shape(gaussian)
    result = run(values, cutoff)
    assert result.report.transform == SCORES
    assert covers(result, values, cutoff)
    assert not covers(run(values, cutoff, transform="none"), values, cutoff)


def test_a_gaussian_field_keeps_its_scale(gaussian):
    result = run(gaussian, 0.5)
    assert result.report.transform is None
    assert covers(result, gaussian, 0.5)


@pytest.mark.slow
def test_blocks_of_skewed_values_get_a_transform(gaussian):
    values = np.exp(1.3 * gaussian) - 2
    result = run(values, -2, {"block": {"size": [4, 4], "points": 2}})
    assert result.report.transform == SCORES
    assert result.totals.above[0].area.mean == pytest.approx(100 * 100)  # no block lies below all values


@pytest.mark.slow
def test_an_error_variance_keeps_the_data_s_units(gaussian):
    result = run(np.exp(1.3 * gaussian) - 2, 0, data={"error_variance": 0.01})
    assert result.report.transform is None


@pytest.mark.slow
def test_a_cutoff_below_the_detection_limit_is_not_held_against_the_limit(gaussian):
    values = np.exp(gaussian)
    result = run(np.maximum(values, 0.8), 0.4, data={"below": values[:ROWS] < 0.8})
    assert result.report.transform == "log"
    assert covers(result, values, 0.4)
    assert not told(result, "totals-unlike-data")


def test_a_cutoff_that_normal_scores_cannot_reach_is_told(gaussian):
    job = {"model": "0.2 nugget + 0.8 exponential(45)", "transform": SCORES}
    assert "nothing lies above 9." in told(run(gaussian, 9, **job), "cutoff-beyond-data")
    assert not told(run(gaussian, 1, **job), "cutoff-beyond-data")


def test_sampling_that_stopped_at_low_values_is_named_as_the_cause(rng):
    x, y = (each.ravel() for each in np.meshgrid(np.arange(1, 100, 3.0), np.arange(35, 66, 3.0)))
    values = rng.normal(size=len(x)) - 2 * (np.abs(y - 50) == 15)
    data = {"coordinates": np.column_stack([x, y]), "values": values}
    result = run(values, 0, data=data, model="0.5 nugget + 0.5 spherical(3)", transform=SCORES)
    assert "where sampling stopped at low values" in told(result, "totals-unlike-data")


@pytest.mark.slow
def test_a_gaussian_field_whose_sill_varies_keeps_its_scale():
    rng, rows = np.random.default_rng(1), 520
    places = np.vstack([rng.uniform(0, 100, (rows, 2)), CENTRES])
    covariance = 0.85 * np.exp(-cdist(places, places) / 15) + 0.15 * np.eye(len(places))
    values = np.linalg.cholesky(covariance) @ rng.normal(size=len(places)) * (0.15 + places[:, 0] / 40)
    result = run(values, 1, data={"coordinates": places[:rows], "values": values[:rows]})
    low, _, high = result.totals.above[0].area.quantiles
    assert result.report.transform is None
    assert low <= CELL_AREA * np.count_nonzero(values[rows:] > 1) <= high
