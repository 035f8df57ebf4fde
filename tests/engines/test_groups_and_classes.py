"""Groups, classes and indicators on every engine, against dense kriging."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracle
import sparsekrig as sk

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")

RNG = np.random.default_rng(5)
POINTS, TARGETS = RNG.uniform(0, [12, 1], (70, 2)), RNG.uniform(0, [12, 1], (8, 2))
VALUES = np.sin(POINTS[:, 0] + np.arange(3)[:, None]) + 0.3 * RNG.normal(size=(3, 70))
MODEL, COVARIANCE = sk.Nugget(sill=0.2) + sk.Spherical(range=2), oracle.isotropic(oracle.spherical, 1, 2)
ENGINES = [
    {"type": "exact"},
    {"type": "tiled", "tile_size": 40, "tolerance": 1e-5},
    {"type": "iterative", "tolerance": 1e-5},
    {"type": "vecchia", "neighbours": 140},
    {"type": "local", "max_points": 100},
]
every_engine = pytest.mark.parametrize("engine", ENGINES, ids=lambda engine: engine["type"])


def dense(values):
    known = ~np.isnan(values)
    return oracle.krige(COVARIANCE, POINTS[known], values[known], TARGETS, nugget=0.2)


@every_engine
def test_groups_with_the_same_stations_and_with_gaps(engine):
    columns = {"a": VALUES[0], "b": VALUES[1], "gaps": np.where(np.arange(70) % 9, VALUES[2], np.nan)}
    result = sk.condition(MODEL, POINTS, columns, each=True, engine=engine).predict(TARGETS)
    assert result.groups[0].report.sizes["sharing_the_factor"] >= 2
    for group in result.groups:
        assert group.report.engine == engine["type"]
        assert_allclose([group.mean, group.variance], dense(columns[group.label]), atol=2e-5)


@every_engine
def test_two_classes_and_the_indicator_of_a_threshold(engine):
    above = VALUES[0] > 0
    expected = np.clip(dense(1.0 * above)[0], 0, 1)
    classes = sk.condition(MODEL, POINTS, np.where(above, "high", "low"), engine=engine)
    assert_allclose(classes.predict(TARGETS).categories.probability, [expected, 1 - expected], atol=2e-5)
    amounts = sk.condition(MODEL, POINTS, VALUES[0], engine=engine)
    assert_allclose(
        amounts.predict(TARGETS, thresholds=[0], indicators=True).exceedance[0], expected, atol=2e-5
    )
    exact = sk.condition(MODEL, POINTS, np.where(above, "high", "low"), engine="exact")
    assert classes.cross_validate().scores.brier == pytest.approx(
        exact.cross_validate().scores.brier, abs=1e-4
    )


@every_engine
@pytest.mark.slow
def test_realisations_of_classes_honour_the_data(engine):
    names = np.array(["a", "b", "c"])[VALUES.argmax(axis=0)]
    drawn = sk.condition(MODEL, POINTS, names, engine=engine).simulate(np.vstack([POINTS, TARGETS]), count=20)
    assert (drawn.realisations[:, :70] == names).all()


def test_the_lattice_engine_gives_each_group_what_it_gives_alone():
    model, engine = (
        sk.Nugget(sill=0.2) + sk.Spartan(eta1=2, dim=2, range=0.5),
        {"type": "lattice", "cell": 0.2},
    )
    result = sk.condition(model, POINTS, dict(enumerate(VALUES)), each=True, engine=engine).predict(TARGETS)
    alone = sk.condition(model, POINTS, VALUES[2], engine=engine).predict(TARGETS)
    assert_allclose([result.group(2).mean, result.group(2).variance], [alone.mean, alone.variance], atol=1e-9)
