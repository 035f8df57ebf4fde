"""Many maps at once: each group gets what a dense solve of its own rows gives."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import oracle
import sparsekrig as sk

MODEL = sk.Nugget(sill=0.2) + sk.Exponential(sill=2, range=3)
COVARIANCE = oracle.isotropic(oracle.exponential, 2, 3)
GRID = sk.Grid(bbox=[0, 0, 10, 10], cell=0.5)
QUIET = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")


def network(rng, stations=60, hours=6, missing=0.1):
    """Return the rows of a long table, shuffled: points, values and hours."""
    points = rng.uniform(0, 10, (stations, 2))
    hour, station = np.nonzero(rng.random((hours, stations)) >= missing)
    order = rng.permutation(len(hour))
    return points[station[order]], rng.normal(hour[order], 1), hour[order]


def sharing(result):
    return [group.report.sizes.get("sharing_the_factor", 1) for group in result.answered]


@QUIET
@pytest.mark.parametrize("missing", [0, 0.02, 0.2])
@pytest.mark.parametrize(("trend", "degree"), [("constant", 0), ("linear", 1), ({"mean": 0}, -1)])
def test_groups_share_one_factor_and_equal_separate_dense_solves(rng, missing, trend, degree):
    points, values, hours = network(rng, missing=missing)
    targets = np.vstack([rng.uniform(-1, 11, (300, 2)), points[:60]])  # some on stations that a group lacks
    result = sk.condition(MODEL, points, values, by=hours, trend=trend).predict(targets)
    assert [group.label for group in result.groups] == list(range(6))
    assert sharing(result) == [6] * 6
    for group in result.groups:
        own = hours == group.label
        mean, variance = oracle.krige(
            COVARIANCE, points[own], values[own], targets, degree=degree, nugget=0.2
        )
        assert_allclose([group.mean, group.variance], [mean, variance], atol=1e-10)


@QUIET
@pytest.mark.parametrize(
    ("model", "options", "asked"),
    [
        (MODEL, {"transform": "normal_score"}, {"quantiles": [0.1], "thresholds": [2]}),
        (MODEL, {"nugget": "noise"}, {"predict": "observation"}),
        (MODEL, {"prior": {"mean": [1], "covariance": [0.5]}}, {}),
        (MODEL, {"crs": "EPSG:4326"}, {"variance": False}),
        (MODEL, {}, {"block": {"size": 0.5, "points": 2}}),
        (MODEL, {}, {"within": 1.0}),
        (sk.Matern(nu=2.5, range=2), {}, {}),
        (sk.Spherical(range=1), {}, {}),
        (sk.Nugget(sill=0.1) + sk.Power(scale=1, exponent=1), {}, {}),
        (sk.Nugget(sill=0.1) + sk.Matern(nu=1.5, range=2), {}, {"gradient": True}),
    ],
)
def test_a_group_gets_the_numbers_and_warnings_of_its_own_request(rng, model, options, asked):
    points, values, hours = network(rng, hours=3, missing=0.15)
    result = sk.condition(model, points, values, by=hours, **options).predict(GRID, **asked)
    for group in result.groups:
        own = hours == group.label
        alone = sk.condition(model, points[own], values[own], **options).predict(GRID, **asked)
        assert [notice.code for notice in group.warnings] == [notice.code for notice in alone.warnings]
        assert [n for n in group.warnings if "range" in n.code] == [
            n for n in alone.warnings if "range" in n.code
        ]
        for name, column in alone.columns().items():
            assert_allclose(group.columns()[name], column, rtol=1e-7, atol=1e-8, err_msg=name)


@QUIET
def test_repeated_stations_errors_and_covariates_are_shared_exactly(rng):
    points, values, hours = network(rng, hours=4)
    points, values, hours = (np.concatenate([each, each[:9]]) for each in (points, values + 0.3, hours))
    data = {"error_variance": 0.1 * (points[:, 0] > 5), "covariates": {"wind": rng.normal(size=len(hours))}}
    at = {"targets": points[:200], "covariates": {"wind": rng.normal(size=200)}}
    result = sk.condition(MODEL, points, values, by=hours, **data).predict(**at)
    assert sharing(result) == [4] * 4
    for group in result.groups:
        own = hours == group.label
        further = {
            "error_variance": data["error_variance"][own],
            "covariates": {"wind": data["covariates"]["wind"][own]},
        }
        alone = sk.condition(MODEL, points[own], values[own], **further).predict(**at)
        assert_allclose([group.mean, group.variance], [alone.mean, alone.variance], atol=1e-10)


@QUIET
@pytest.mark.slow
def test_a_sparse_factor_is_shared_too(rng):
    points, values, hours = network(rng, stations=1200, hours=5, missing=0.01)
    targets = rng.uniform(-2, 12, (3000, 2))
    result = sk.condition("0.2 nugget + 2 spherical(1)", points, values, by=hours).predict(targets)
    assert sharing(result) == [5] * 5
    assert result.groups[0].report.solver != "dense"
    own = hours == 4
    expected = oracle.krige(
        oracle.isotropic(oracle.spherical, 2, 1), points[own], values[own], targets, nugget=0.2
    )
    assert_allclose([result.group(4).mean, result.group(4).variance], expected, atol=1e-10)


def test_stations_that_only_together_are_singular_are_kriged_apart(rng):
    points, values, hours = network(rng, missing=0)
    moved = (hours == 2) & (points[:, 0] == points[0, 0])
    points[moved] += 1e-9
    result = sk.condition(sk.Matern(nu=1.5, range=1), points, values, by=hours).predict([[5, 5]] * 500)
    alone = sk.condition(sk.Matern(nu=1.5, range=1), points[hours == 2], values[hours == 2]).predict([[5, 5]])
    assert_allclose(result.group(2).mean, alone.mean[0], rtol=1e-9)


@QUIET
def test_each_column_of_a_wide_table_is_a_group(rng):
    points, table = (
        rng.uniform(0, 10, (30, 2)),
        {name: rng.normal(size=30) for name in ("pm10", "pm25", "no2")},
    )
    table["pm25"][[3, 7]] = np.nan
    by_name = sk.krige({"x": points[:, 0], "y": points[:, 1], **table}, GRID, each=["pm*"], model=MODEL)
    by_table = sk.condition(MODEL, points, table, each=True).predict(GRID)
    assert [group.label for group in by_name.groups] == ["pm10", "pm25"]
    assert "In group 'pm25': Left out as missing: rows 4 and 8" in by_name.warnings[0].message
    known = ~np.isnan(table["pm25"])
    mean, _ = oracle.krige(COVARIANCE, points[known], table["pm25"][known], by_name.coordinates, nugget=0.2)
    assert_allclose([by_name.group("pm25").mean, by_table.group("pm25").mean], [mean, mean], atol=1e-10)


@QUIET
def test_a_group_that_fails_is_named_with_its_rows_and_the_others_go_on(rng):
    points, values = rng.uniform(0, 10, (30, 2)), rng.lognormal(size=30)
    values[25] = -1
    with pytest.warns(sk.SparsekrigWarning, match=r"Group 'c' has no result\. The log .* row 26"):
        result = sk.condition(MODEL, points, values, by=np.repeat(list("abc"), 10), transform="log").predict(
            GRID
        )
    assert result.report.failed == ["c"]
    assert result.group("c").mean is None
    assert np.isfinite(result.group("b").mean).all()
    assert np.isnan(result.columns()["mean group=c"]).all()


def test_targets_that_carry_a_group_get_its_result_alone(rng):
    points, values, targets = rng.uniform(0, 10, (40, 2)), rng.normal(size=40), rng.uniform(0, 10, (7, 2))
    domains, theirs = np.tile(["ore", "waste"], 20), ["waste", "ore", "ore", "air", "waste", None, "ore"]
    with pytest.warns(sk.SparsekrigWarning, match="no result at targets 4 and 6, whose group is 'air'"):
        result = sk.condition(MODEL, points, values, by=domains).predict(targets, by=theirs)
    assert result.group("ore").targets == [1, 2, 6]
    assert np.isnan(result.mean[[3, 5]]).all()
    for group in result.groups:
        own = domains == group.label
        expected = oracle.krige(COVARIANCE, points[own], values[own], targets[group.targets], nugget=0.2)
        assert_allclose([group.mean, group.variance], expected, atol=1e-10)
        assert_allclose([result.mean[group.targets], result.variance[group.targets]], expected, atol=1e-10)
    assert sk.to_table(result)["group"].to_pylist() == theirs


def test_cells_blocks_and_polygons_may_carry_a_group(rng):
    points, values, by = rng.uniform(0, 10, (40, 2)), rng.normal(size=40), np.tile([1, 2], 20)
    field, alone = sk.condition(MODEL, points, values, by=by), sk.condition(MODEL, points[1::2], values[1::2])
    boxes, cells = [shapely.box(0, 0, 2, 2), shapely.box(3, 3, 6, 5)], 1 + np.arange(400) % 2
    for targets, theirs, asked in (
        (GRID, cells, {"block": {"points": 2}}),
        (boxes, [1, 2], {"spacing": 0.5}),
    ):
        result = field.predict(targets, by=theirs, **asked)
        assert_allclose(result.mean[1::2], alone.predict(targets, **asked).mean[1::2], atol=1e-10)


def test_a_grid_without_a_box_covers_all_groups(rng):
    points = np.vstack([rng.uniform(0, 4, (10, 2)), rng.uniform(3, 10, (10, 2))])
    field = sk.condition(MODEL, points, rng.normal(size=20), by=np.repeat([1, 2], 10))
    whole = sk.condition(MODEL, points, rng.normal(size=20)).predict(sk.Grid(cell=1))
    result = field.predict(sk.Grid(cell=1))
    assert [result.grid, *(group.grid for group in result.groups)] == [whole.grid] * 3


@QUIET
def test_cross_validation_stays_within_each_group(rng):
    points, values, hours = network(rng, stations=15, hours=3)
    with pytest.warns(sk.SparsekrigWarning, match=r"row 1 \(no group\)"):
        result = sk.condition(MODEL, points, values, by=[None, *hours[1:]]).cross_validate()
    others = (hours == hours[5]) & (np.arange(len(hours)) != 5) & (np.arange(len(hours)) > 0)
    mean, _ = oracle.krige(COVARIANCE, points[others], values[others], points[5:6], nugget=0.2)
    assert_allclose(result.columns()["mean"][[0, 5]], [np.nan, mean[0]])
    assert len(result.scores.splitlines()) == 3


def test_groups_are_simulated_independently_and_honour_their_own_data(rng):
    points, values = np.tile(rng.uniform(0, 10, (12, 2)), (2, 1)), np.tile(rng.normal(size=12), 2)
    field, targets = sk.condition(MODEL, points, values, by=np.repeat(["a", "b"], 12)), [points[0], [5, 5]]
    one, other = (group.realisations for group in field.simulate(targets, count=200, seed=3).groups)
    assert_allclose([one[:, 0], other[:, 0]], values[0])
    assert abs(np.corrcoef(one[:, 1], other[:, 1])[0, 1]) < 0.25
    alone = sk.condition(MODEL, points[12:], values[12:], by=["b"] * 12).simulate(targets, count=200, seed=3)
    assert_array_equal(alone.group("b").realisations, other)


@QUIET
@pytest.mark.slow
def test_a_shared_model_maximises_the_summed_likelihood(rng):
    points = rng.uniform(0, 10, (8, 25, 2))  # so few that the likelihood of each is exact
    among = [COVARIANCE(each, each) + 0.2 * np.eye(25) for each in points]
    values = np.array(
        [10 * at + np.linalg.cholesky(each) @ rng.normal(size=25) for at, each in enumerate(among)]
    )
    data = points.reshape(-1, 2), values.ravel()
    by = np.repeat(np.arange(8), 25)
    fit = sk.fit(*data, "exponential", by=by, shared_model=True)

    def likelihood(nugget, sill, scale):
        matrices = (
            oracle.isotropic(oracle.exponential, sill, scale)(p, p) + nugget * np.eye(25) for p in points
        )
        return sum(
            oracle.log_likelihood(m, v, np.ones((25, 1)), restricted=True)
            for m, v in zip(matrices, values, strict=True)
        )

    nugget, structure = fit.model.terms
    best = np.array([nugget.sill, structure.sill, structure.range])
    assert all(
        likelihood(*best * (1 + step)) < likelihood(*best) + 2e-3
        for step in [*np.eye(3) / 5, *-np.eye(3) / 5]
    )
    result = sk.condition("exponential", *data, by=by, shared_model=True).predict([[5, 5]])
    assert result.report.model == result.groups[3].report.model == fit.model
    apart = sk.fit(*data, "exponential", by=by)
    assert apart.group(3).model == sk.fit(points[3], values[3], "exponential").model


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["Mar", "Jan", "Mar", "Feb"], ["Mar", "Jan", "Feb"]),
        ([10, 2.0, 2.5, 2], [2, 2.5, 10]),
        (["007", "7", "Na", "NA"], ["007", "7", "Na", "NA"]),
        (["2024-02", "2023-12", "2024-02", "2023-12"], ["2023-12", "2024-02"]),
        (np.array(["2024-01-02", "2024-01-01T06:00"] * 2, "M8[m]"), ["2024-01-01T06:00:00", "2024-01-02"]),
    ],
)
def test_labels_keep_their_spelling_and_a_natural_order(labels, expected):
    result = sk.condition(MODEL, [[0], [1], [2], [3]], [1, 2, 3, 4], by=labels).predict([[0.5]])
    assert [group.label for group in result.groups] == expected


def test_bad_groups_are_refused_with_a_remedy():
    many, few = np.arange(20_000.0), ([[0], [1], [2]], [1, 2, 3])
    with pytest.raises(sk.TooLargeError, match=r"20,000 groups; the limit is 10,000.*not ids"):
        sk.condition(MODEL, many, many, by=many).predict([[1]])
    with sk.memory_limit("200MB"), pytest.raises(sk.TooLargeError, match="maps of 2,000 groups"):
        sk.condition(MODEL, many, many, by=many // 10).predict(many)
    with pytest.raises(sk.InputError, match="3 rows of coordinates but 2 of by"):
        sk.condition(MODEL, *few, by=["a", "b"])
    with pytest.raises(sk.InputError, match="No row has a group"):
        sk.condition(MODEL, *few, by=[None, "", None]).predict([[1]])
    with pytest.raises(sk.InputError, match="`each` cannot be combined with `by`"):
        sk.condition(MODEL, few[0], {"a": few[1]}, each=True, by=[1, 1, 2])
    with pytest.raises(sk.InputError, match=r"targets' groups are 'A', but the data's are 'a' and 'b'"):
        sk.condition(MODEL, *few, by=["a", "a", "b"]).predict([[1]], by=["A"])
    with pytest.raises(sk.InputError, match="The targets have groups, but the data have none"):
        sk.condition(MODEL, *few).predict([[1]], by=["a"])
    with pytest.raises(sk.InputError, match=r"No group has a result\. In 'a': There are too few data"):
        sk.condition("spherical", *few, by=["a", "a", "b"]).predict([[1]])
    with pytest.raises(sk.UnsupportedError, match="rows or the column of one group"):
        sk.variogram(*few, by=["a", "a", "b"])
    with pytest.raises(sk.InputError, match="Cokriging takes neither groups"):
        sk.condition(MODEL, few[0], {"a": few[1], "b": few[1]}, by=[1, 1, 2])
