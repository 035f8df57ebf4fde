"""Features work with each other: seeing all data, `vecchia` and `local` give what `exact` gives.

The exact engine has dense oracles for each of these settings in the tests of the kriging layer.
"""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import sparsekrig as sk

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")

RNG = np.random.default_rng(8)
POINTS, VALUES = RNG.uniform(0, 10, (25, 3)), RNG.lognormal(size=(3, 25))
PLANE, TARGETS = POINTS[:, :2], np.array([[2.0, 3.0], [7.5, 6.0], [40.0, 4.0]])
SMOOTH = sk.Wendland(k=2, nu=5, range=6)
NOISY = SMOOTH + sk.Nugget(sill=0.2)
BLOCK = {"block": {"size": 1.5, "points": 2}}
REPEATED = np.vstack([PLANE[:20], PLANE[:5]])


def several(names, scales):
    sills = (0.5 + 0.5 * np.eye(len(names))) * np.outer(scales, scales)
    terms = [
        {"model": SMOOTH, "sills": sills.tolist()},
        {"model": sk.Nugget(), "sills": (sills / 5).tolist()},
    ]
    return sk.Coregionalisation(variables=list(names), terms=terms)


# The model, the points, the values, the options of the field, the targets, and what is asked there.
SETTINGS = {
    "a line": (NOISY, POINTS[:, :1], VALUES[0], {}, TARGETS[:, :1], BLOCK | {"gradient": True}),
    "space": (NOISY, POINTS, VALUES[0], {"trend": "quadratic"}, POINTS[:3] + 0.3, BLOCK | {"gradient": [2]}),
    "one datum": (NOISY, PLANE[:1], VALUES[0, :1], {}, TARGETS[:1], BLOCK | {"gradient": True}),
    "no structure": (sk.Nugget(), PLANE, VALUES[0], {}, TARGETS, BLOCK),
    "no nugget": (SMOOTH, PLANE, VALUES[0], {}, PLANE[:3], BLOCK | {"gradient": True}),
    "a nugget in time": (NOISY + sk.Nugget(axes=[1]), PLANE.round(), VALUES[0], {}, TARGETS, BLOCK),
    "covariate and scale": (
        NOISY,
        PLANE,
        VALUES[0],
        {"covariates": {"c": VALUES[1]}, "scale": VALUES[2]},
        TARGETS,
        BLOCK | {"covariates": {"c": [1, 2, 3]}, "scale": [1, 2, 0.5], "thresholds": [1]},
    ),
    "lon, lat": (
        sk.Wendland(k=2, nu=5, range=600) + sk.Nugget(sill=0.2),
        PLANE,
        VALUES[0],
        {"crs": "EPSG:4326"},
        [shapely.box(1, 1, 3, 2), shapely.Point(6, 6).buffer(1)],
        {"spacing": 0.5},
    ),
    "gradients on lon, lat": (
        sk.Wendland(k=2, nu=5, range=600),
        PLANE,
        VALUES[0],
        {"crs": "EPSG:4326", "gradients": VALUES[1:].T / 300},
        TARGETS,
        {"gradient": True},
    ),
    "normal scores": (
        NOISY,
        PLANE,
        VALUES[0],
        {"transform": "normal_score"},
        TARGETS,
        BLOCK | {"variance": False},
    ),
    "three variables in unlike units": (
        several("abc", [1e-4, 1, 1e5]),
        PLANE,
        dict(zip("abc", VALUES * [[1e-4], [1], [1e5]], strict=True)),
        {},
        TARGETS,
        BLOCK | {"covariance": True, "gradient": [0]},
    ),
    "repeated rows": (
        several("ab", [1, 2]),
        REPEATED,
        {"a": VALUES[0], "b": VALUES[1]},
        {},
        np.vstack([PLANE[3:7], TARGETS]),
        {},
    ),
    "a vector field": (
        sk.VectorField(variables=["u", "v"], curl_free=NOISY),
        PLANE,
        {"u": VALUES[0], "v": VALUES[1]},
        {},
        TARGETS,
        BLOCK,
    ),
}


@pytest.mark.parametrize("engine", [{"type": "vecchia", "neighbours": 40}, "local"], ids=["vecchia", "local"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_an_engine_that_sees_all_data_agrees_with_exact(setting, engine):
    model, points, values, options, targets, asked = SETTINGS[setting]
    ours, exact = (sk.condition(model, points, values, engine=each, **options) for each in (engine, "exact"))
    found, expected = (field.predict(targets, **asked).columns() for field in (ours, exact))
    for name, column in expected.items():
        assert_allclose(found[name], column, rtol=1e-6, atol=1e-9 * np.abs(column).max(), err_msg=name)
    if len(points) > 1:
        assert_allclose(ours.cross_validate().z_score, exact.cross_validate().z_score, atol=1e-6)


@pytest.mark.parametrize("engine", ["exact", "iterative", "vecchia", "local"])
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.slow
def test_realisations_centre_on_the_prediction_with_its_spread(setting, engine):
    model, points, values, options, targets, asked = SETTINGS[setting]
    field = sk.condition(model, points, values, engine=engine, **options)
    where = {name: asked[name] for name in ("block", "covariates", "scale", "spacing") if name in asked}
    drawn, predicted = field.simulate(targets, count=400, seed=1, **where), field.predict(targets, **where)
    for ours, theirs in zip(
        *((each.variables or {"": each}).values() for each in (drawn, predicted)), strict=True
    ):
        deviation, rounding = np.sqrt(theirs.variance), 1e-6 * np.abs(theirs.mean).max()
        assert (np.abs(ours.realisations.mean(axis=0) - theirs.mean) <= 0.2 * deviation + rounding).all()
        assert_allclose(ours.realisations.std(axis=0), deviation, rtol=0.2, atol=rounding)


@pytest.mark.parametrize("search", ["exhaustive", "screened"])
@pytest.mark.parametrize(
    "setting", [name for name in SETTINGS if name not in ("no structure", "normal scores")]
)
@pytest.mark.slow
def test_the_score_of_a_design_is_the_variance_once_its_places_are_data(setting, search):
    model, points, values, options, targets, asked = SETTINGS[setting]
    where = {name: asked[name] for name in ("block", "covariates", "scale", "spacing") if name in asked}
    offered = {"coordinates": POINTS[::-1, : points.shape[1]][:6] + 0.4, "covariates": {}}
    offered |= {"scale": VALUES[0, :6], "covariates": {"c": VALUES[2, :6]}} if "scale" in options else {}
    field = sk.condition(model, points, values, **options)
    design = field.design(targets, 2, candidates=offered, search=search, **where)

    rows, more = np.array(design.candidate) - 1, dict(options)
    if "scale" in options:
        more["scale"] = np.append(options["scale"], offered["scale"][rows])
        more["covariates"] = {"c": np.append(options["covariates"]["c"], offered["covariates"]["c"][rows])}
    if "gradients" in options:
        more["gradients"] = np.vstack([options["gradients"], np.full((2, 2), np.nan)])
    if isinstance(values, dict):
        values = {name: np.append(values[name], [np.nan if at else 1] * 2) for at, name in enumerate(values)}
    else:
        values = np.append(values, [1, 1])
    after = sk.condition(model, np.vstack([points, design.coordinates]), values, **more).predict(
        targets, **where
    )
    assert_allclose(design.score[-1], after.variance.mean(), rtol=1e-6)


@pytest.mark.parametrize("engine", ["exact", "iterative", "vecchia", "local"])
@pytest.mark.parametrize(
    "setting", ["no nugget", "covariate and scale", "gradients on lon, lat", "repeated rows"]
)
@pytest.mark.slow
def test_realisations_keep_the_bounds_of_censored_values_and_centre_on_the_map(setting, engine):
    model, points, values, options, _, _ = SETTINGS[setting]
    below = (VALUES[0] < 0.7) & (np.arange(25) >= 5) & (np.arange(25) < 20)
    flags = {"a": below} if isinstance(values, dict) else below
    field = sk.condition(model, points, values, engine=engine, below=flags, **options)
    rows = np.flatnonzero(below).repeat(2)
    targets = points[rows] + np.tile([[0], [0.4]], (below.sum(), 1))
    where = {"covariates": {"c": VALUES[1, rows]}, "scale": VALUES[2, rows]} if "scale" in options else {}
    drawn, predicted = field.simulate(targets, count=400, seed=1, **where), field.predict(targets, **where)
    assert (drawn.realisations[:, ::2] <= VALUES[0, below] + 1e-6).all()
    deviation = np.sqrt(predicted.variance)
    assert_allclose((drawn.realisations.mean(axis=0) - predicted.mean) / deviation, 0, atol=0.2)
    assert_allclose(drawn.realisations.std(axis=0), deviation, rtol=0.2)
