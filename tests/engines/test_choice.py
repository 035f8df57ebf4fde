"""The engine "auto" weighs the problem and the question."""

import numpy as np
import pytest

import sparsekrig as sk
from sparsekrig.covariance.covariance import Covariance
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.choice import choice_notices, choose_engine
from sparsekrig.engines.features import Question
from sparsekrig.engines.tiled.engine import TiledEngine
from sparsekrig.geometry.sites import Sites
from sparsekrig.problem.problem import Problem


def problem_of(model, count, rng):
    sites = Sites(rng.uniform(0, count**0.5, (count, 2)))
    return Problem.without_values(Covariance(Kernel.split(model, 2)[0]), sites, np.full(count, 0.01))


@pytest.mark.parametrize(
    ("model", "count", "question", "expected"),
    [
        (sk.Spherical(range=3), 100_000, None, "exact"),
        (sk.Spherical(range=3), 3_000_000, None, "tiled"),
        (sk.Wendland(k=1, nu=3, range=8), 100_000, None, "iterative"),
        (sk.Exponential(range=30), 100_000, None, "iterative"),
        (sk.Spherical(range=200), 100_000, None, "iterative"),
        (sk.Exponential(range=30), 5000, Question(100_000), "iterative"),
        (sk.Exponential(range=30), 5000, Question(10_000, variance=False), "exact"),
        (sk.Exponential(range=30), 5000, Question(100), "exact"),
        (sk.Gaussian(sill=1e6, range=30), 8000, None, "exact"),
        (sk.Exponential(range=30, axes=[0]) * sk.Exponential(range=30, axes=[1]), 2_000_000, None, "vecchia"),
    ],
)
@pytest.mark.slow
def test_auto_takes_the_most_exact_engine_that_answers_in_time(model, count, question, expected, rng):
    problem = problem_of(model, count, rng)
    with sk.memory_limit("2GB"):
        engine = choose_engine("auto", problem, question)[0]
    assert engine.type == expected
    assert len(choice_notices("auto", engine)) == (expected != "exact")


def test_a_field_that_was_exact_stays_so_while_that_fits(rng):
    problem = problem_of(sk.Exponential(range=30), 10_000, rng)
    chosen = [
        choose_engine("auto", problem, earlier=earlier)[0].type for earlier in ("exact", "vecchia", None)
    ]
    assert chosen == ["exact", "iterative", "iterative"]
    with sk.memory_limit("500MB"):
        assert choose_engine("auto", problem, earlier="exact")[0].type == "iterative"


def test_a_field_that_was_tiled_does_not_move_to_a_less_exact_engine(rng, monkeypatch):
    monkeypatch.setattr(TiledEngine, "least_seconds", lambda *_: np.inf)  # a bound that would rule it out
    problem = problem_of(sk.Wendland(k=1, nu=3, range=10), 40_000, rng)
    assert choose_engine("auto", problem)[0].type == "iterative"
    assert choose_engine("auto", problem, earlier="tiled")[0].type in ("exact", "tiled")
