import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import sparsekrig as sk


def dates(days):
    return np.datetime64("2020-01-01") + days.astype("timedelta64[D]")


def stations(rng, apart):
    """Return 8 stations on 25 days, and the covariance of a field with this share of separate structures."""
    places, days = rng.uniform(0, 100, size=(8, 2)).repeat(25, axis=0), np.tile(rng.choice(400, 25, False), 8)
    h, u = cdist(places, places), np.abs(days[:, None] - days)
    among = 0.3 * np.exp(-np.hypot(h / 30, u / 40)) + apart * (np.exp(-h / 10) + np.exp(-u / 3))
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "date": dates(days)})
    return table, among + 0.05 * np.eye(200)


def test_stations_and_days_get_structures_of_their_own(rng):
    table, among = stations(rng, 1)
    values, kept = np.linalg.cholesky(among) @ rng.normal(size=200), rng.uniform(size=200) < 0.75
    fit = sk.fit(table[kept], values[kept], trend="constant")
    assert [term.axes for term in fit.model.terms] == [None, None, (0, 1), (2,)]
    assert all(term.sill > 0 and term.range > 0 for term in fit.model.terms)
    ours = sk.condition(fit.model, table[kept], values[kept]).predict(table[~kept]).mean
    best = among[~kept][:, kept] @ np.linalg.solve(among[kept][:, kept], values[kept])
    assert np.std(ours - values[~kept]) < 1.1 * np.std(best - values[~kept])


@pytest.mark.slow
def test_a_field_without_them_keeps_one_structure(rng):
    table, among = stations(rng, 0)
    fit = sk.fit(table, np.linalg.cholesky(among) @ rng.normal(size=200), trend="constant")
    assert len(fit.model.terms) == 2


@pytest.mark.filterwarnings("ignore:.*no datum within the model's range")
@pytest.mark.parametrize(
    ("size", "time_unit"), [pytest.param(3, "days", marks=pytest.mark.slow), (3, "hours"), (0, "days")]
)
def test_a_season_is_found_where_there_is_one_and_goes_on(size, time_unit, rng):
    days, later = np.sort(rng.choice(1400, 80, replace=False)), np.arange(1600, 1965, 30)
    among = 0.3 * np.exp(-np.abs(days[:, None] - days) / 40) + 0.02 * np.eye(80)

    def season(days):
        return size * np.sin(2 * np.pi * days / 365.25 + 1)

    values = season(days) + np.linalg.cholesky(among) @ rng.normal(size=80)
    fit = sk.fit(dates(days), values, trend="constant", time_unit=time_unit)
    assert ("season" in fit.candidates[0].name) == ("yearly" in str(fit)) == bool(size)
    forecast = sk.condition(fit.model, dates(days), values, time_unit=time_unit).predict(dates(later)).mean
    assert np.abs(forecast - season(later)).max() < 0.6
