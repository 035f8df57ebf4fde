"""On few rows `auto` allows for the uncertainty of its own model."""

import numpy as np
import pytest

import sparsekrig as sk
from fitting.test_transform import field

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")


def test_the_sills_are_those_of_reml_times_the_final_prediction_error():
    points, values = (each[:24] for each in field(3, 24, reach=40))
    fit = sk.fit(points, values, trend="constant")
    assert fit.sill_factor == pytest.approx((24 + 4) / (24 - 4))
    assert "its sills were multiplied by 1.40, which widens intervals by 18 %" in str(fit)
    assert fit.model.variance == pytest.approx(1.4 * fit.candidates[0].model.variance)

    matrix = fit.model.covariance(points[:, None] - points)
    weights = np.linalg.solve(matrix, np.ones(24))
    residuals = values - weights @ values / weights.sum()
    # At REML's optimum, the whitened residuals have a mean square of 1.
    assert 23 / (residuals @ np.linalg.solve(matrix, residuals)) == pytest.approx(1.4, rel=0.05)


@pytest.mark.slow
def test_coverage_gets_nearer_to_the_nominal_one():
    ratios, factors = [], []
    for seed, rows in enumerate([20] * 24 + [35] * 10 + [60] * 4 + [100] * 2):
        points, values = field(seed, rows, reach=30)
        try:
            fit = sk.fit(points[:rows], values[:rows])
        except sk.InputError:  # so few rows may show no correlation
            continue
        result = sk.condition(fit.model, points[:rows], values[:rows], trend=fit.trend).predict(points[rows:])
        ratios.append((result.mean - values[rows:]) ** 2 / result.variance)
        factors.append([fit.sill_factor])
    widened, plain = (np.mean(np.array(ratios) * each <= 1.96**2) for each in (1, np.array(factors)))
    assert len(ratios) >= 30
    assert abs(widened - 0.95) < abs(plain - 0.95), (widened, plain)
