"""`describe`, against sums written out here and data whose faults are known."""

import io
import json

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod

import sparsekrig as sk
from sparsekrig.plots.figure import picture_of
from sparsekrig_service.cli import main


def flagged(summary, kind):
    return [each.row - 1 for each in summary.outliers if each.kind == kind]


def test_statistics_histogram_and_spacing_count_the_users_rows(rng):
    points, values = rng.uniform(0, 100, (60, 2)), rng.gamma(9, size=60)
    points[7], values[3] = points[8], -9999
    with pytest.warns(sk.SparsekrigWarning, match="row 4"):
        summary = sk.describe(points, values, nodata=-9999, bins=6)
    used, of = np.arange(60) != 3, summary.statistics
    kept = values[used]
    assert_allclose(
        [of.count, of.mean, of.standard_deviation, of.skewness, of.minimum, of.median, of.maximum],
        [59, kept.mean(), kept.std(), scipy.stats.skew(kept), kept.min(), np.median(kept), kept.max()],
    )
    weights, histogram = summary.declustering.weights, summary.histogram
    assert_array_equal(histogram.counts, np.histogram(kept, 6)[0])
    assert_allclose(histogram.declustered, np.histogram(kept, 6, weights=weights[used])[0])
    assert np.isnan(weights[3])
    assert_allclose([weights[used].sum(), weights[used] @ kept], [1, summary.declustering.mean])
    lengths = np.linalg.norm(points[used, None] - points[used], axis=2)
    assert_allclose(summary.columns()["spacing"][used], np.where(lengths > 0, lengths, np.inf).min(axis=1))
    assert summary.spacing.places == 58


def test_spacing_on_lon_lat_is_in_km_and_crosses_the_antimeridian():
    summary = sk.describe([[179.5, 10], [-179.5, 10], [0, 0]], [1, 2, 3], crs="EPSG:4326")
    assert summary.spacing.unit == "km"
    assert_allclose(summary.spacing.minimum, Geod(a=6371, b=6371).inv(179.5, 10, -179.5, 10)[2])


@pytest.mark.filterwarnings("ignore:.*looks like a code")
def test_a_wrong_value_is_named_as_what_it_is(rng):
    points = rng.uniform(0, 100, (400, 2))
    values = np.exp(points[:, 0] / 30 + 0.15 * rng.normal(size=400))
    swapped, slipped = points[:, 0].argmin(), 5
    values[swapped], values[slipped] = 20, 3e3 * values[slipped]
    summary = sk.describe(points, values)
    assert summary.report.outlier_scale != "linear"
    assert flagged(summary, "global") == [slipped]
    assert flagged(summary, "spatial") == [slipped, swapped]
    assert np.flatnonzero(summary.columns()["spatial_outlier"]).tolist() == sorted([slipped, swapped])


@pytest.mark.parametrize("layout", ["uniform", "clustered"])
@pytest.mark.parametrize("field", ["noise", "lognormal", "smooth", "dry days"])
def test_sound_data_have_next_to_no_outliers(rng, layout, field):
    points = rng.uniform(0, 100, (1500, 2))
    if layout == "clustered":
        points[100:] = points[rng.integers(5, size=1400)] + rng.normal(size=(1400, 2))
    noise, wave = rng.normal(size=1500), np.sin(points[:, 0] / 9) + np.cos(points[:, 1] / 13)
    values = {
        "noise": noise,
        "lognormal": np.exp(1.5 * noise),
        "smooth": wave,
        "dry days": np.maximum(wave + noise, 0) ** 2,
    }[field]
    assert len(sk.describe(points, values).outliers) <= 3


def test_a_stations_neighbours_are_near_in_time_too(rng):
    day, stations = np.repeat(np.arange(60), 12), np.tile(rng.uniform(0, 5e4, (12, 2)), (60, 1))
    values = 10 * np.sin(day / 10) + 0.2 * rng.normal(size=720)
    values[190] = -8  # as it is half a season later
    table = {"x": stations[:, 0], "y": stations[:, 1], "day": np.datetime64("2024-01-01") + day}
    summary = sk.describe(pytest.importorskip("pandas").DataFrame(table), values)
    assert (summary.spacing.places, flagged(summary, "global"), flagged(summary, "spatial")) == (
        12,
        [],
        [190],
    )


@pytest.mark.parametrize(
    ("points", "values"),
    [
        ([[1, 2]], [3]),
        ([[1, 2]] * 30, range(30)),
        (range(30), [7] * 30),
        (range(30), 1e149 * np.arange(-9, 21) / 21),
    ],
    ids=["one row", "one place", "constant", "huge"],
)
@pytest.mark.slow
def test_degenerate_data_are_summarised(points, values):
    summary = sk.describe(list(points), list(values))
    assert sum(summary.histogram.counts) == len(values)
    assert summary.outliers == []
    assert "nan" not in str(summary) + summary.model_dump_json().lower()
    assert len(picture_of(summary).axes) == 3


def test_the_command_tells_lines_and_pipes_the_json_of_python(rng, tmp_path, capsys):
    rows = np.column_stack([rng.uniform(0, 100, (40, 2)), rng.normal(size=40)]).round(3)
    rows[11, 2] = 50
    np.savetxt(path := tmp_path / "soil.csv", rows, "%g", ",", header="x,y,zinc", comments="")
    with pytest.raises(SystemExit, match="0"):
        main(["describe", str(path), "--cell", "20"])
    out, err = capsys.readouterr()
    sk.write(sk.describe(rows[:, :2], rows[:, 2], cell=20), stream := io.BytesIO())
    assert json.loads(out) | {"report": 0} == json.loads(stream.getvalue()) | {"report": 0}
    assert "global outliers: row 12 (50; the median is" in err


def test_several_variables_are_refused():
    with pytest.raises(sk.UnsupportedError, match="A summary takes one variable"):
        sk.describe([0, 1], {"a": [1, 2], "b": [3, 4]})
