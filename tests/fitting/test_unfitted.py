"""A family that is given by its name alone is fitted with a nugget."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig.requests.datasets.sources import LocalSources
from sparsekrig.requests.prediction import PredictRequest

TRUTH = sk.Nugget(sill=2e3) + sk.Spherical(sill=2e4, range=3000)
_rng = np.random.default_rng(2)
POINTS = _rng.uniform(0, 10_000, (100, 2))
VALUES, OTHER = (
    np.linalg.cholesky(TRUTH.covariance(POINTS[:, None] - POINTS)) @ _rng.normal(size=(100, 2))
).T
TABLE = {"x": POINTS[:, 0], "y": POINTS[:, 1], "v": VALUES}
AT = [[5000, 5000], [2000, 7000]]


@pytest.fixture(scope="module")
def from_the_truth():
    return sk.fit(POINTS, VALUES, TRUTH)


def test_a_name_finds_what_a_start_at_the_truth_finds(from_the_truth):
    fit = sk.fit(POINTS, VALUES, "spherical")
    assert [term.type for term in fit.model.terms] == ["nugget", "spherical"]
    assert fit.objective == pytest.approx(from_the_truth.objective, abs=1e-2)
    assert sk.fit(POINTS, VALUES, TRUTH.to_text()).model == from_the_truth.model


def test_a_field_and_a_request_fit_it_whatever_their_engine(from_the_truth):
    expected = sk.condition(from_the_truth.model, POINTS, VALUES).predict(AT).mean
    field = sk.condition("spherical", POINTS, VALUES)
    assert field.report.fit["converged"]
    assert_allclose(field.predict(AT).mean, expected, atol=1)
    result = sk.krige(TABLE, AT, model="spherical", engine="tiled")
    assert (result.report.model, result.report.engine) == (field.model, "tiled")


def test_a_streamed_job_fits_it(tmp_path, from_the_truth, monkeypatch):
    pd.DataFrame(TABLE).to_parquet(tmp_path / "data.parquet")
    monkeypatch.setattr(PredictRequest, "run", None)  # which would do the job in memory
    result = sk.krige(
        tmp_path / "data.parquet", AT, model="spherical", engine="tiled", output=tmp_path / "a.csv"
    )
    assert result.report.fit["objective"] == pytest.approx(from_the_truth.objective, abs=1e-2)


@pytest.mark.filterwarnings("ignore::sparsekrig.errors.SparsekrigWarning")
@pytest.mark.parametrize(
    ("text", "options", "free"),
    [
        ("matern", {}, {"sill", "range", "nu"}),
        ("nugget + matern(nu=1.5, azimuth=20, ratio=0.8)", {}, {"sill", "range"}),
        ("wendland", {}, {"sill", "range"}),
        ("askey", {"bounds": {"/terms/1/nu": (2, 3)}}, {"sill", "range", "nu"}),
    ],
)
def test_what_is_stated_stays(text, options, free):
    fit = sk.fit(POINTS[:50], VALUES[:50], text, **options)
    assert set(fit.standard_errors) == {"/terms/0/sill", *(f"/terms/1/{name}" for name in free)}


@pytest.mark.filterwarnings("ignore::sparsekrig.errors.SparsekrigWarning")
def test_variograms_and_several_variables_take_a_name():
    expected = sk.variogram(POINTS, VALUES, model=TRUTH).objective
    assert sk.variogram(POINTS, VALUES, model="spherical").objective == pytest.approx(expected, rel=1e-4)
    model = sk.condition("spherical", POINTS, {"a": VALUES, "b": VALUES + OTHER}).model
    assert (model.variables, [part.type for part in model.parts]) == (("a", "b"), ["nugget", "spherical"])
    assert 1500 < model.parts[1].range < 6000


def test_what_the_family_cannot_do_is_refused_before_the_fit(monkeypatch):
    monkeypatch.setattr("sparsekrig.fitting.fit.fit_model", None)
    body = {"data": {"coordinates": POINTS, "values": VALUES}, "targets": {"coordinates": AT}}
    for options, words in [
        ({"model": "spherical", "gradient": True}, "differentiable"),
        ({"model": "exponential", "engine": "tiled"}, "compact"),
        ({"model": "triangular"}, "not positive definite in 2-D"),
    ]:
        with pytest.raises(sk.InputError, match=words):
            PredictRequest(**body, **options).run(LocalSources())


def test_a_name_is_not_taken_for_a_model_of_range_1():
    with pytest.raises(sk.InputError, match="no sill and no range"):
        sk.simulate("spherical", AT)
    with pytest.raises(sk.InputError, match="written out"):
        sk.variogram(POINTS, VALUES, model="spherical", fit=False)
