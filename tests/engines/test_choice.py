"""The engine "auto" weighs the problem and the question."""

import numpy as np
import pytest

import sparsekrig as sk
from sparsekrig.covariance.covariance import Covariance
from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.choice import choice_notices, choose_engine
from sparsekrig.engines.features import Question
from sparsekrig.geometry.sites import Sites
from sparsekrig.problem.problem import Problem


@pytest.mark.parametrize(
    ("model", "count", "question", "expected"),
    [
        (sk.Spherical(range=3), 100_000, None, "exact"),
        (sk.Spherical(range=4), 1_000_000, None, "tiled"),
        (sk.Exponential(range=30), 100_000, None, "vecchia"),
        (sk.Spherical(range=200), 100_000, None, "vecchia"),
        (sk.Exponential(range=30), 12_000, Question(100_000), "vecchia"),
        (sk.Exponential(range=30), 12_000, Question(100_000, variance=False), "exact"),
        (sk.Exponential(range=30), 12_000, Question(100), "exact"),
    ],
)
@pytest.mark.slow
def test_auto_takes_the_most_exact_engine_that_answers_in_time(model, count, question, expected, rng):
    sites = Sites(rng.uniform(0, count**0.5, (count, 2)))
    problem = Problem.without_values(Covariance(Kernel.split(model, 2)[0]), sites, np.zeros(count))
    with sk.memory_limit("2GB"):
        engine = choose_engine("auto", problem, question)[0]
    assert engine.type == expected
    assert len(choice_notices("auto", engine)) == (expected != "exact")
