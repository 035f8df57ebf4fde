"""Cokriging, gradients and vector fields, against dense algebra and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import oracle
import sparsekrig as sk
from reference_cases import assert_matches, load_case, read_columns, structure
from shared_material import needs_shared

NUGGETS, NEAR, FAR = np.array([[[0.2, 1], [1, 30]], [[1, -6], [-6, 100]], [[0.5, 4], [4, 40]]])
SMOOTH = sk.Wendland(k=2, nu=5, sill=2, range=5, anisotropy={"azimuth": 30, "ratios": [0.6]})


def coregionalisation(far=None, unit=1.0):
    units = np.outer([1, unit], [1, unit])
    parts = [sk.Nugget(), sk.Spherical(range=3), far or sk.Wendland(k=1, nu=3, range=6)]
    terms = [{"model": m, "sills": units * s} for m, s in zip(parts, (NUGGETS, NEAR, FAR), strict=True)]
    return sk.Coregionalisation(variables=["a", "b"], terms=terms)


def dense(one, other, far, nugget=1):
    """Return the covariance between two lists that hold the points of each variable."""

    def block(i, j):
        h = cdist(one[i], other[j])
        return (
            nugget * NUGGETS[i, j] * (h == 0) + NEAR[i, j] * oracle.spherical(h / 3) + FAR[i, j] * far(h / 6)
        )

    return np.block([[block(i, j) for j in range(2)] for i in range(2)])


def cokrige(points, values, targets, far=oracle.wendland, degree=0, nugget=1):
    both = [targets, targets]
    trend, at_targets = (block_diag(*(oracle.polynomial(p, degree) for p in each)) for each in (points, both))
    among, across, prior = (
        dense(points, points, far),
        dense(points, both, far, nugget),
        dense(both, both, far, nugget),
    )
    return oracle.bordered(among, across, prior, np.concatenate(values), trend, at_targets)


@pytest.fixture
def heterotopic(rng):
    places = rng.uniform(0, 10, (70, 2))
    return [places[:30], places[15:]], [rng.normal(3, 1, 30), rng.normal(50, 10, 55)]


def named(pair):
    return dict(zip("ab", pair, strict=True))


@pytest.mark.parametrize("far", [None, sk.Exponential(range=6)])
def test_heterotopic_cokriging_matches_the_dense_system(heterotopic, rng, far, exact_engine):
    points, values = heterotopic
    targets = np.vstack([rng.uniform(0, 10, (5, 2)), points[0][[0, 20]], points[1][-1:]])
    profile = oracle.exponential if far else oracle.wendland
    field = sk.condition(
        coregionalisation(far), named(points), named(values), trend="linear", engine=exact_engine
    )
    result = field.predict(targets, covariance=True)
    mean, errors = cokrige(points, values, targets, profile, degree=1)
    a, b = result.variables["a"], result.variables["b"]
    assert_allclose(np.append(a.mean, b.mean), mean, rtol=1e-9)
    assert_allclose(np.append(a.variance, b.variance), errors.diagonal(), atol=1e-9)
    assert_allclose(a.covariance["b"], errors.diagonal(8), atol=1e-9)
    assert list(result.columns())[:3] == ["a_mean", "a_variance", "a_covariance_b"]
    trend = block_diag(*(oracle.polynomial(each, 1) for each in points))
    expected = oracle.log_likelihood(dense(points, points, profile), np.concatenate(values), trend)
    assert_allclose(field.log_likelihood(), expected, rtol=1e-10)


def test_block_cokriging_leaves_the_nuggets_out(heterotopic):
    points, values = heterotopic
    nodes = points[0][20] + [[-1, 0], [0, 0], [1, 0]]
    field = sk.condition(coregionalisation(), named(points), named(values))
    b = field.predict(nodes[1:2], block={"size": [3, 0], "points": 3}).variables["b"]
    mean, errors = cokrige(points, values, nodes, nugget=0)
    assert_allclose([*b.mean, *b.variance], [mean[3:].mean(), errors[3:, 3:].mean()], rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_one_variable_does_not_touch_the_other(heterotopic, unit):
    points, (a, b) = heterotopic
    results = [
        sk.condition(coregionalisation(unit=u), named(points), {"b": u * b, "a": a}).predict(points[1])
        for u in (1.0, unit)
    ]
    assert_allclose(results[0].mean, results[1].mean, rtol=1e-9)
    assert_allclose(results[0].variance, results[1].variance, atol=1e-10)


def test_uncorrelated_variables_are_kriged_as_if_alone_with_every_option(rng):
    points = rng.uniform(0, 10, (40, 2)).round(1)
    points[1:3] = points[0]
    values, targets = rng.lognormal(size=(2, 40)), np.vstack([points[[0, 5]] * (1 + 2e-16), [[4.44, 5]]])
    terms = [
        {"model": m, "sills": np.diag(s)}
        for m, s in ((sk.Nugget(), [0.2, 0.1]), (sk.Spherical(range=4), [1, 2]))
    ]
    options = {"transform": "log", "error_variance": 0.05}
    drift, scale, asked = (
        {"z": rng.normal(size=40)},
        rng.uniform(1, 2, 40),
        {"covariates": {"z": [1, 2, 3]}, "scale": [1, 2, 1]},
    )
    model = sk.Coregionalisation(variables=["a", "b"], terms=terms)
    joint = sk.condition(model, points, named(values), covariates={"b": drift}, scale={"b": scale}, **options)
    alone = sk.condition(
        sk.Nugget(sill=0.1) + sk.Spherical(sill=2, range=4),
        points,
        values[1],
        covariates=drift,
        scale=scale,
        **options,
    )
    found, expected = (field.predict(targets, quantiles=[0.9], **asked) for field in (joint, alone))
    for name, column in expected.columns().items():
        assert_allclose(found.columns()[f"b_{name}"], column, rtol=1e-9)


def test_simple_cokriging_takes_a_mean_for_each_variable(heterotopic):
    points, values = heterotopic
    field = sk.condition(coregionalisation(), named(points), named(values), trend={"mean": {"a": 2, "b": 45}})
    mean, _ = cokrige(points, [values[0] - 2, values[1] - 45], np.array([[5.0, 5]]), degree=-1)
    assert_allclose(
        [each.mean[0] for each in field.predict([[5, 5]]).variables.values()], mean + np.array([2, 45])
    )


def test_what_cannot_be_cokriged_is_refused_with_the_reason(heterotopic):
    points, values = map(named, heterotopic)
    impossible = sk.Coregionalisation(
        variables=["a", "b"], terms=[{"model": sk.Spherical(), "sills": [[1, 2], [2, 1]]}]
    )
    assert impossible.validity(2).verdict == "invalid"
    with pytest.raises(sk.InvalidModelError, match="semi-definite"):
        sk.condition(impossible, points, values)
    with pytest.raises(sk.InputError, match="the data hold 'a' and 'b'"):
        sk.condition(sk.Spherical(), points, values)
    with pytest.raises(sk.InputError, match="The model is for 'a' and 'b'"):
        sk.condition(coregionalisation(), points["a"], values["a"])
    with pytest.raises(sk.InputError, match="Variable 'b': The error_variance"):
        sk.condition(coregionalisation(), points, values, error_variance={"b": -1})
    with pytest.raises(sk.UnsupportedError, match="several variables"):
        sk.condition(coregionalisation(), points, values, engine="lattice")
    with pytest.raises(sk.InputError, match="several variables"):
        sk.covariance_matrix(coregionalisation(), [[0, 0], [1, 1]])


@needs_shared
def test_cokriging_matches_gstat(exact_engine):
    case = load_case(18)
    points, values = {}, {}
    for variable in case["data"]["variables"]:
        name, tables = variable["value"], [read_columns(path) for path in variable["files"]]
        points[name] = np.vstack([np.column_stack([table["x"], table["y"]]) for table in tables])
        values[name] = np.concatenate([table[name] for table in tables])
    terms = [{"model": {"type": "nugget"}, "sills": case["model"]["nugget"]}]
    terms += [
        {"model": structure(s | {"sill": 1}, []), "sills": s["sill"]} for s in case["model"]["structures"]
    ]
    model = {"type": "coregionalisation", "variables": list(points), "terms": terms}
    targets = np.column_stack([case["targets"]["x"], case["targets"]["y"]])
    found = (
        sk.condition(model, points, values, engine=exact_engine).predict(targets, covariance=True).variables
    )
    for name in points:
        assert_matches(case, found[name].mean, case["expected"]["prediction"][name])
        assert_matches(case, found[name].variance, case["expected"]["variance"][name])
    for pair, expected in case["expected"]["error_covariance"].items():
        one, other = pair.split(",")
        assert_matches(case, found[one].covariance[other], expected)


def differences(points, step=2e-4):
    """Return nodes, and the matrix that makes of them the values, then the derivatives along each axis."""
    count, dim = points.shape
    nodes = np.vstack([points, *(points + sign * step * axis for axis in np.eye(dim) for sign in (1, -1))])
    return nodes, np.kron(block_diag(1, *[[[0.5 / step, -0.5 / step]]] * dim), np.eye(count))


@pytest.mark.parametrize(
    "model", [SMOOTH, sk.Matern(nu=2.5, range=2) * sk.Wendland(k=2, nu=5, range=7), sk.Matern(nu=3, range=1)]
)
def test_gradients_as_data_and_targets_match_finite_differences(model, rng):
    points, targets = rng.uniform(0, 8, (15, 2)), rng.uniform(0, 8, (4, 2))
    observed = rng.normal(size=45)
    observed[[3, 16, 20, 35]] = np.nan  # a row without a value, one without gradient, one with half of it
    known, noise = ~np.isnan(observed), np.repeat([0.1, 0.01, 0.01], 15)
    (here, take), (there, want) = differences(points), differences(targets)
    take = take[known]
    mean, errors = oracle.bordered(
        take @ model.covariance(here[:, None] - here) @ take.T + np.diag(noise[known]),
        take @ model.covariance(here[:, None] - there) @ want.T,
        want @ model.covariance(there[:, None] - there) @ want.T + np.diag(np.repeat([0.1, 0, 0], 4)),
        observed[known],
        take @ oracle.polynomial(here, 2),
        want @ oracle.polynomial(there, 2),
    )
    gradients = observed[15:].reshape(2, 15).T
    field = sk.condition(
        model + sk.Nugget(sill=0.1),
        points,
        observed[:15],
        gradients=gradients,
        gradient_error_variance=0.01,
        trend="quadratic",
    )
    result = field.predict(targets, gradient=True)
    assert_allclose(np.append(result.mean, result.gradient.mean), mean, atol=2e-5)
    assert_allclose(np.append(result.variance, result.gradient.variance), errors.diagonal(), atol=2e-5)
    assert (field.report.rows_used, field.report.rows_dropped) == (15, 0)


@pytest.mark.parametrize("model", [sk.Wendland(k=1, nu=3, range=4), sk.Cubic(range=4), sk.Matern(nu=1.5)])
def test_exact_gradients_come_back_from_a_barely_smooth_model(model, rng):
    points, gradients = rng.uniform(0, 8, (12, 2)), rng.normal(size=(12, 2))
    field = sk.condition(model, points, np.full(12, np.nan), gradients=gradients, trend={"mean": 0})
    result = field.predict(points, gradient=True)
    assert_allclose(result.gradient.mean.T, gradients, atol=1e-9)
    assert result.gradient.variance.max() < 1e-9
    with pytest.raises(sk.TrendError, match="level"):
        sk.condition(model, points, np.full(12, np.nan), gradients=gradients)


def test_one_value_with_its_gradient_fixes_a_linear_trend():
    field = sk.condition(SMOOTH, [[3, 4]], [10], gradients=[[1, 2]], trend="linear")
    assert_allclose(field.report.trend.coefficients, [-1, 1, 2])


def test_repeated_gradients_are_merged():
    with pytest.warns(sk.SparsekrigWarning, match="rows 1 and 2"):
        field = sk.condition(sk.Cubic(range=4), [0, 0, 1], [1, 1, 2], gradients=[1, 3, np.nan])
    assert_allclose(field.predict([0], gradient=True).gradient.mean, 2)


def test_gradients_on_the_sphere_are_per_km_east_and_north(rng):
    points, values = rng.uniform([175, 55], [185, 65], (40, 2)), rng.normal(size=40)
    model = sk.Nugget(sill=0.1) + sk.Wendland(k=2, nu=5, range=600)
    field = sk.condition(model, points, values, crs="EPSG:4326", trend="linear")
    nodes, take = differences(np.array([[180.0, 60]]))
    per_degree = (take @ field.predict(nodes).mean)[1:]
    found = field.predict([[180, 60]], gradient=True).gradient.mean[:, 0]
    assert_allclose(found * 6371 * np.pi / 180 * np.array([0.5, 1]), per_degree, rtol=1e-5)


def test_gradients_of_cokriged_variables_and_of_blocks(heterotopic):
    points, values = map(named, heterotopic)
    terms = [{"model": sk.Nugget(), "sills": NUGGETS}, {"model": SMOOTH, "sills": FAR}]
    field = sk.condition(sk.Coregionalisation(variables=["a", "b"], terms=terms), points, values)
    nodes, take = differences(np.array([[5.0, 5]]))
    for block in (None, {"size": 1}):
        found = field.predict(nodes, gradient=True, block=block).variables["b"]
        assert_allclose(found.gradient.mean[:, 0], (take @ found.mean)[1:], rtol=1e-5)


def test_a_model_that_is_too_rough_is_refused_along_its_own_axes_only(rng):
    points, values = rng.uniform(0, 5, (20, 2)), rng.normal(size=20)
    field = sk.condition(sk.Cubic(range=3, axes=[0]) * sk.Exponential(axes=[1]), points, values)
    nodes, take = differences(np.array([[2.0, 2]]))
    result = field.predict(nodes, gradient=[0])
    assert_allclose(result.columns()["gradient_x"][0], (take @ result.mean)[1], rtol=1e-5)
    with pytest.raises(sk.InvalidModelError, match="exponential model is too rough"):
        field.predict(nodes, gradient=True)
    with pytest.raises(sk.InvalidModelError, match="spherical model is too rough"):
        sk.condition(sk.Spherical(), points, values, gradients=points)
    with pytest.raises(sk.UnsupportedError, match="a transform"):
        sk.condition(SMOOTH, points, np.exp(values), transform="log").predict(nodes, gradient=True)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["curl_free", "divergence_free"])
def test_vector_fields_match_the_dense_system_and_keep_their_constraint(kind, dim, rng):
    def covariance(one, other):
        lags = one[:, None] - other
        t = np.linalg.norm(lags, axis=-1) / 4
        given, slope = np.maximum(1 - t, 0) ** 5 * (1 + 5 * t), -30 * t**2 * np.maximum(1 - t, 0) ** 4
        along, across = (given + slope, given) if kind == "curl_free" else (given, given + slope / (dim - 1))
        unit = lags / np.where(t > 0, 4 * t, 1)[..., None]
        matrix = np.einsum("ab,abi,abj->iajb", along - across, unit, unit).reshape(dim * len(one), -1)
        return matrix + np.kron(np.eye(dim), across)

    points, vectors, names = rng.uniform(0, 5, (25, dim)), rng.normal(size=(dim, 25)), "uvw"[:dim]
    part = sk.Wendland(k=1, nu=4, range=4) + sk.Nugget(sill=0.1)
    model = sk.VectorField(variables=list(names), **{kind: part})
    nodes, take = differences(np.full((1, dim), 2.5))
    found = sk.condition(model, points, dict(zip(names, vectors, strict=True))).predict(nodes).variables
    mean, errors = oracle.bordered(
        covariance(points, points) + 0.1 * np.eye(25 * dim),
        covariance(points, nodes),
        covariance(nodes, nodes),
        vectors.ravel(),
        *(np.kron(np.eye(dim), np.ones((len(each), 1))) for each in (points, nodes)),
    )
    assert_allclose(np.concatenate([each.mean for each in found.values()]), mean, atol=1e-10)
    assert_allclose(np.concatenate([each.variance for each in found.values()]), errors.diagonal() + 0.1)
    jacobian = np.array([(take @ each.mean)[1:] for each in found.values()])
    assert np.abs(jacobian).max() > 0.05
    assert_allclose(jacobian - jacobian.T if kind == "curl_free" else np.trace(jacobian), 0, atol=1e-6)


def test_a_vector_field_needs_parts_that_are_valid_in_two_more_dimensions(rng):
    points, values = rng.uniform(size=(9, 2)), {"u": rng.normal(size=9), "v": rng.normal(size=9)}
    with pytest.raises(sk.InvalidModelError, match="valid in 4-D"):
        sk.condition(sk.VectorField(variables=["u", "v"], curl_free=sk.Wendland(k=1, nu=3)), points, values)
    with pytest.raises(sk.UnsupportedError, match="constant mean"):
        sk.condition(
            sk.VectorField(variables=["u", "v"], curl_free=sk.Matern()), points, values, trend="linear"
        )
