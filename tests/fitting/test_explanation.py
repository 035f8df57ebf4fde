import numpy as np
import pytest
from scipy.spatial.distance import cdist

import sparsekrig as sk
from sparsekrig.fitting.explanation import explain
from sparsekrig.fitting.results import Candidate, Fit


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 10, size=(60, 2))
    among = np.exp(-cdist(points, points) / 3) + 0.05 * np.eye(60)
    return points, np.exp(np.linalg.cholesky(among) @ rng.normal(size=60))


@pytest.fixture(scope="module")
def fit(data):
    return sk.fit(*data, transform="log")


def test_a_fit_prints_its_model_its_reasons_and_its_scores(fit):
    model, method, reason, _, scores = str(fit).splitlines()[:5]
    assert sk.parse_model(model.removeprefix("Model: ")).variance == pytest.approx(
        fit.model.variance, rel=0.01
    )
    assert method == "It was fitted to 60 rows by REML, on the log scale, with a constant mean."
    assert reason.startswith(f"Of {len(fit.candidates)} candidates")
    assert f"RMSE was {fit.scores.rmse:.4g}" in scores
    assert (
        Fit.model_validate_json(fit.model_dump_json()).explanation
        == fit.summary().explanation
        == str(fit).splitlines()
    )


@pytest.mark.parametrize(
    ("ranking", "reason", "directions"),
    [
        (
            [("matern", 100, 0), ("anisotropic matern", 104, 1), ("cauchy", 102, 3)],
            "ruled out 1. Of those left it has the lowest BIC, 4.0 below that of the anisotropic matern.",
            "It has no anisotropy. With one, the best BIC is 4.0 higher.",
        ),
        (
            [("exponential", 100, 1), ("anisotropic matern", 97, 0)],
            "ruled out none. The BIC of the anisotropic matern is 3.0 lower, but it takes 6 to displace",
            "With one, the best BIC is 3.0 lower, but that is too little.",
        ),
        (
            [("anisotropic matern", 100, 0), ("cauchy", 50, 4)],
            "ruled out 1, among them the one with the lowest BIC, the cauchy.",
            "depends on the direction. Without anisotropy the best BIC is 50.0 lower, but held-out rows",
        ),
        ([("matern", 100, None), ("anisotropic matern", 101, None)], "ruled out none", "1.0 higher"),
    ],
    ids=["lowest", "head start", "veto", "nothing held out"],
)
def test_the_reason_is_the_step_of_the_rule_that_decided(fit, ranking, reason, directions):
    plain, turned = sk.Exponential(), sk.Exponential(anisotropy={"ratios": [0.5]})
    candidates = [
        Candidate(
            name=name,
            model=turned if " " in name else plain,
            trend="constant",
            objective=0,
            bic=bic,
            excess_crps=excess,
        )
        for name, bic, excess in ranking
    ]
    lines = explain(fit.model_copy(update={"candidates": candidates}))
    assert reason in lines[2]
    assert directions in lines[3]


@pytest.mark.slow
def test_other_fits_say_how_they_were_made(data):
    points, values = data
    known = sk.fit(points, np.log(values), trend={"mean": 0})
    assert known.explanation[1].endswith("with a known mean.")
    both = sk.fit(points, {"zinc": np.log(values), "lead": np.log(values) + np.sin(points[:, 0])})
    assert both.explanation[0].startswith("Model: a coregionalisation of zinc and lead, made from nugget + ")
    assert "by least squares" in both.explanation[1]
