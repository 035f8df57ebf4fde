"""Means over blocks under a transform: their warnings, their plan, and engines with a model of their own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig.kriging.options import FieldOptions, PredictOptions
from sparsekrig.kriging.planning import PlannedField
from sparsekrig.problem.inputs import Data, Targets

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")

RNG = np.random.default_rng(2)
POINTS, VALUES = RNG.uniform(0, 30, (40, 2)), RNG.lognormal(size=40)
MODEL, BLOCK = sk.Spherical(sill=0.3, range=10) + sk.Nugget(sill=0.1), {"size": 2, "points": 2}
TARGETS = [[15, 15], [500, 500]]


def test_on_the_lattice_a_block_of_one_node_is_its_point():
    model, engine = sk.Spartan(eta1=2, range=10, dim=2, sill=0.3), {"type": "lattice", "cell": 4}
    field = sk.condition(model, POINTS, VALUES, transform="log", engine=engine)
    block, point = (
        field.predict([[15, 15], [3, 22]], block=each) for each in ({"size": 1, "points": 1}, None)
    )
    assert_allclose([block.mean, block.variance], [point.mean, point.variance], rtol=1e-8)


def test_a_block_out_of_range_is_counted_as_one_target():
    result = sk.condition(MODEL, POINTS, VALUES, transform="log").predict(TARGETS, block=BLOCK)
    assert [each.message[:14] for each in result.warnings] == ["1 of 2 targets"]


@pytest.mark.parametrize("question", ["predict", "simulate"])
def test_nodes_without_neighbours_are_named_as_the_cause(question):
    field = sk.condition(MODEL, POINTS, VALUES, transform="log", engine={"type": "local", "max_distance": 9})
    result = getattr(field, question)(TARGETS, block=BLOCK, variance=False)
    (warning,) = result.warnings
    assert warning.code == "no-neighbours"
    assert "4 of 8 nodes" in warning.message


@pytest.mark.parametrize(("engine", "asked"), [("exact", {"thresholds": [1]}), ("local", {"variance": True})])
def test_a_plan_counts_the_realisations(engine, asked):
    data, options = Data(coordinates=POINTS, values=VALUES), FieldOptions(transform="log", engine=engine)
    targets = Targets(grid=sk.Grid(cell=3), block={})
    plain, drawn = (
        PlannedField(MODEL, data, options, targets, PredictOptions(**{"variance": False} | each)).plan()
        for each in ({}, asked)
    )
    assert drawn.seconds > 10 * plain.seconds
