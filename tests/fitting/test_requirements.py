"""A model that is chosen for a job serves that job, and what cannot be done is refused before any work."""

import numpy as np
import pytest

import sparsekrig as sk
from sparsekrig.fitting import fit as fitting
from sparsekrig.requests.prediction import PredictRequest

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")

X = np.linspace(0, 12, 45)[:, None]
ROUGH = np.cumsum(np.random.default_rng(5).normal(size=(2, 45)), axis=1)
ONE = {"coordinates": X, "values": ROUGH[0]}
TWO = {"variables": {"a": ONE, "b": {"coordinates": X, "values": ROUGH.sum(axis=0)}}}
SLOPES = {
    "coordinates": X,
    "values": np.sin(X[:, 0]),
    "gradients": np.cos(X),
    "gradient_error_variance": 1e-4,
}


def predicted(data, **options):
    request = PredictRequest(data=data, targets={"coordinates": [[3.1]]}, trend="constant", **options)
    return request.run(None)


@pytest.mark.parametrize(
    ("data", "engine"),
    [
        (ONE, "tiled"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(ONE, "auto"), (TWO, "auto"), (TWO, "tiled")]
        ),
    ],
)
def test_rough_data_still_get_a_model_with_a_gradient(data, engine):
    result = predicted(data, gradient=True, engine=engine)
    assert np.isfinite((result.variables["b"] if data is TWO else result).gradient.variance).all()
    assert engine != "tiled" or np.isfinite(result.report.model.support)


@pytest.mark.slow
def test_several_variables_get_a_compact_model_for_tiles():
    assert np.isfinite(predicted(TWO, engine="tiled").report.model.support)


@pytest.mark.parametrize("several", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_auto_takes_gradient_data(several):
    result = predicted({"variables": {"a": SLOPES, "b": ONE}} if several else SLOPES, engine="tiled")
    assert result.mean[0] == pytest.approx(np.sin(3.1), abs=1e-3)
    assert result.report.fit["standard_errors"]


def lmc(count):
    sills = np.eye(count).tolist()
    terms = [{"model": model, "sills": sills} for model in (sk.Nugget(), sk.Exponential())]
    return sk.Coregionalisation(variables=[f"v{index}" for index in range(count)], terms=terms)


def many(count):
    return {f"v{index}": ROUGH[0] + np.random.default_rng(index).normal(size=45) for index in range(count)}


FLOW = {"values": {"u": ROUGH[0]}, "model": sk.VectorField(variables=["u"], curl_free=sk.Exponential())}
SMOOTH = {"model": sk.Wendland(k=1, nu=3), "gradients": np.cos(X), "gradient_error_variance": 9.0}
PAIR = {"values": many(2), "model": lmc(2)}


@pytest.mark.parametrize(
    ("given", "remedy", "followed"),
    [
        ({"engine": "local"}, "Leave `engine` out", {"engine": None}),
        pytest.param(
            {"model": "auto", "engine": "lattice"},
            "Leave `engine` out",
            {"engine": None},
            marks=pytest.mark.slow,
        ),
        ({"fixed": ["/nu"]}, "/range", {"fixed": ["/range"]}),
        ({"fixed": ["/nu"], "method": "wls"}, "/range", {"fixed": ["/range"]}),
        ({"variogram": {"bins": 5}}, 'Set method to "wls"', {"method": "wls"}),
        (SMOOTH | {"method": "wls"}, "Leave out `method`", {"method": None}),
        (FLOW | {"variogram": {"bins": 5}}, "and `variogram`", {"variogram": None}),
        (PAIR | {"fixed": ["/terms/0/sills/0/1"]}, 'method "reml"', {"method": "reml"}),
        (
            {"values": many(14), "model": lmc(14), "method": "ml", "fixed": ["/terms/1/model"]},
            '"wls"',
            {"method": "wls"},
        ),
    ],
)
def test_options_are_refused_before_any_work_and_the_remedy_works(given, remedy, followed, monkeypatch):
    given = {"values": ROUGH[0], "model": sk.Exponential(), "trend": "constant"} | given
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "prepare", pytest.fail)
        patch.setattr("sparsekrig.fitting.least_squares.run.survey_of", pytest.fail)
        with pytest.raises(sk.InputError) as refusal:
            sk.fit(X, **given)
    assert remedy in refusal.value.remedy
    changed = {name: value for name, value in (given | followed).items() if value is not None}
    assert np.isfinite(sk.fit(X, **changed).objective)


def test_a_gradient_that_no_model_gives_is_refused_before_the_fit(monkeypatch):
    monkeypatch.setattr(fitting, "prepare", pytest.fail)
    with pytest.raises(sk.InputError, match="Gradients cannot be combined with a transform"):
        predicted(ONE, gradient=True, transform="normal_score")
