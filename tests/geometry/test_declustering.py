import numpy as np
import pytest

import sparsekrig as sk
from sparsekrig.errors import InputError
from sparsekrig.geometry.declustering import decluster
from sparsekrig.geometry.space import Space


def survey_with_infill(rng):
    """A regular survey at a spacing of 10, and as many rows again on the one high of the field."""
    coarse = np.stack(np.meshgrid(*[np.arange(5.0, 200, 10)] * 2), -1).reshape(-1, 2)
    return np.vstack([coarse, rng.normal([60, 140], 8, (400, 2))])


def hill(points):
    return 1 + 10 * np.exp(-((points - [60, 140]) ** 2).sum(axis=1) / (2 * 20**2))


def test_the_weighted_mean_is_that_of_the_region():
    points = survey_with_infill(np.random.default_rng(0))
    weights, cell = decluster(points)
    truth = 1 + 10 * 2 * np.pi * 20**2 / 200**2
    assert hill(points).mean() > 3 * truth
    assert weights @ hill(points) == pytest.approx(truth, rel=0.03)
    assert cell == pytest.approx(16, rel=0.15)


def test_neither_the_order_nor_the_units_matter():
    rng = np.random.default_rng(1)
    points, order = survey_with_infill(rng), rng.permutation(800)
    assert np.allclose(decluster(points).weights[order], decluster(1024 * points[order]).weights)


def test_rows_at_one_place_share_its_weight():
    assert np.allclose(decluster(np.array([[0.0], [0], [0], [50]]), 1).weights, [1 / 6] * 3 + [1 / 2])
    assert np.allclose(decluster(np.ones((4, 3))).weights, 0.25)


def test_a_lon_lat_lattice_is_weighted_by_area():
    lon, lat = np.meshgrid(np.arange(0.0, 360, 4), np.arange(-88.0, 90, 4))
    points = Space("chordal").embed(np.column_stack([lon.ravel(), lat.ravel()]))
    weights = decluster(points, on_sphere=True).weights
    polar, area = np.abs(lat.ravel()) > 58, 1 - np.sin(np.radians(58))
    assert abs(weights[polar].sum() - area) < abs(polar.mean() - area) / 10


def test_a_cell_must_be_positive():
    with pytest.raises(InputError, match="positive"):
        decluster(np.eye(3), 0.0)


@pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")
def test_declustered_normal_scores_give_the_histogram_of_the_region():
    points = survey_with_infill(np.random.default_rng(0))[::2]
    values, far = hill(points) + np.linspace(0, 0.01, len(points)), [[1e4, 1e4]]

    def mean_far_away(transform):
        field = sk.condition("1 spherical(5)", points, values, transform=transform, trend={"mean": 0})
        assert np.allclose(field.predict(points[-3:]).mean, values[-3:])
        return field.predict(far).mean[0]

    assert mean_far_away("normal_score") == pytest.approx(values.mean(), rel=0.01)
    assert mean_far_away("declustered_normal_score") == pytest.approx(1 + np.pi / 5, rel=0.1)
