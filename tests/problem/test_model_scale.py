"""A model that records its transform gives what the bare model gives when the transform is named."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sparsekrig as sk

RNG = np.random.default_rng(0)
POINTS, TARGETS = RNG.uniform(0, 10, (30, 2)), RNG.uniform(0, 10, (4, 2))
BARE = sk.Nugget(sill=0.1) + sk.Spherical(sill=0.9, range=5)
MODEL = BARE.replace(transform="log")
VALUES = np.exp(6 + np.linalg.cholesky(BARE.covariance(POINTS[:, None] - POINTS)) @ RNG.normal(size=30))


@pytest.mark.parametrize("options", [{}, {"transform": "auto"}, {"transform": None}, {"transform": "log"}])
def test_every_question_applies_it(options):
    ours = sk.condition(MODEL, POINTS, VALUES, **options)
    named = sk.condition(BARE, POINTS, VALUES, transform="log")
    assert (ours.report.transform, ours.warnings) == ("log", [])
    for question in (
        lambda field: field.predict(TARGETS).mean,
        lambda field: field.predict(TARGETS, block={"size": [1, 1]}).variance,
        lambda field: field.simulate(TARGETS, seed=1).realisations,
        lambda field: field.cross_validate().mean,
    ):
        assert_array_equal(question(ours), question(named))


def test_a_variogram_beside_the_model_is_on_its_scale():
    ours = sk.variogram(POINTS, VALUES, model=MODEL, fit=False)
    logs = sk.variogram(POINTS, np.log(VALUES), model=BARE, fit=False)
    assert ours.report.transform == "log"
    np.testing.assert_equal(dict(ours.columns()), dict(logs.columns()))


@pytest.mark.parametrize("model", [BARE, sk.Exponential(range=3)], ids=["sum", "family"])
@pytest.mark.parametrize("transform", ["normal_score", {"box_cox": 0.25}])
def test_json_and_text_keep_it(model, transform):
    model = model.replace(transform=transform, metric="local_plane(5, 52)")
    assert model.model_dump(mode="json")["transform"] == transform
    assert sk.parse_model(model.model_dump_json()) == sk.parse_model(model.to_text()) == model
    assert "; transform=" in model.to_text()


def test_models_made_from_it_keep_it():
    made = [MODEL + sk.Nugget(), 2 * MODEL, MODEL * sk.Wendland(range=9), sk.Sum(terms=(MODEL, sk.Nugget()))]
    assert [model.transform for model in made] == ["log"] * 4
    with pytest.raises(sk.InputError, match="different transforms"):
        MODEL + sk.Nugget(transform="normal_score")


@pytest.mark.parametrize("transform", ["none", "normal_score", {"box_cox": 0.5}])
def test_another_transform_is_refused(transform):
    with pytest.raises(sk.InputError, match="fitted on the log scale"):
        sk.condition(MODEL, POINTS, VALUES, transform=transform)


@pytest.mark.parametrize(
    "options",
    [{"trend": {"mean": 6}}, {"error_variance": 0.1}, {"prior": {"mean": [6], "covariance": [[1]]}}],
)
def test_numbers_on_its_scale_need_the_transform_named(options):
    with pytest.raises(sk.InputError, match="not in the data's units"):
        sk.condition(MODEL, POINTS, VALUES, **options)
    assert sk.condition(MODEL, POINTS, VALUES, transform="log", **options).report.transform == "log"


def test_so_does_the_error_of_a_new_observation():
    with pytest.raises(sk.InputError, match="not in the data's units"):
        sk.condition(MODEL, POINTS, VALUES).predict(TARGETS, predict="observation", error_variance=900)


def test_values_that_do_not_suit_it_are_told_of():
    with pytest.raises(sk.InputError, match="positive values"):
        sk.condition(MODEL, POINTS, VALUES - VALUES.mean())
    for model, values in ((MODEL, np.log(VALUES)), (MODEL + sk.Nugget(sill=900), VALUES)):
        with pytest.warns(sk.SparsekrigWarning, match="where the model expects"):
            sk.condition(model, POINTS, values)


def test_a_simulation_without_data_says_what_it_did():
    with pytest.warns(sk.SparsekrigWarning, match="mean 0 there"):
        drawn = sk.simulate(MODEL, TARGETS, seed=1).realisations
    assert_array_equal(drawn, np.exp(sk.simulate(BARE, TARGETS, seed=1).realisations))


def test_a_start_passes_it_on_unless_another_is_named():
    options = {"method": "wls", "fixed": ["/terms/0", "/terms/1/range"]}
    assert sk.fit(POINTS, VALUES, MODEL, **options).model.transform == "log"
    assert sk.fit(POINTS, VALUES, MODEL, transform="none", **options).model.transform is None


@pytest.mark.slow
def test_blocks_with_too_many_nodes_for_pairs_still_get_a_variance():
    field, size = sk.condition(MODEL, POINTS, VALUES), [4, 4]
    with pytest.warns(sk.SparsekrigWarning, match="realisations"):
        fine = field.predict(TARGETS, block={"size": size, "points": 32})
    coarse = field.predict(TARGETS, block={"size": size, "points": 10})
    np.testing.assert_allclose(fine.variance, coarse.variance, rtol=0.25)
