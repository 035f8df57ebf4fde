"""Designs against brute force: dense kriging from the data and each possible new sample."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import oracle
import sparsekrig as sk
from sparsekrig.design import run

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")

RNG = np.random.default_rng(3)
POINTS, VALUES = RNG.uniform(0, 7, (18, 2)), RNG.normal(size=18)
CELLS = np.array([[x, y] for y in range(1, 10, 2) for x in range(1, 10, 2)], float)
TARGETS = np.vstack([CELLS, POINTS[:1]])
CANDIDATES = np.vstack([RNG.uniform(0, 10, (10, 2)), CELLS[::3]])
MODEL, COVARIANCE = sk.Spherical(sill=2, range=5), oracle.isotropic(oracle.spherical, 2, 5)


def variances(points, targets=TARGETS, **options):
    return oracle.krige(COVARIANCE, points, np.zeros(len(points)), targets, **options)[1]


def greedy(score, candidates, count):
    chosen, scores = [], []
    for _ in range(count):
        tried = {i: score(candidates[[*chosen, i]]) for i in range(len(candidates)) if i not in chosen}
        chosen.append(min(tried, key=tried.get))
        scores.append(tried[chosen[-1]])
    return chosen, scores


@pytest.mark.parametrize(
    ("trend", "degree", "nugget", "error"),
    [("constant", 0, 0, 0), ("linear", 1, 0.3, 0), ("quadratic", 2, 0.3, 0.2), ({"mean": 0}, -1, 0, 0.2)],
)
def test_places_and_scores_are_those_of_brute_force(trend, degree, nugget, error):
    model, options = MODEL + sk.Nugget(sill=nugget), {"degree": degree, "nugget": nugget, "error": error}
    field = sk.condition(model, POINTS, VALUES, trend=trend, error_variance=error)
    design = field.design(TARGETS, 5, candidates=CANDIDATES, stations=True)
    chosen, scores = greedy(lambda new: variances(np.vstack([POINTS, new]), **options).mean(), CANDIDATES, 5)
    assert design.candidate == [index + 1 for index in chosen]
    assert_allclose(design.coordinates, CANDIDATES[chosen])
    assert_allclose(design.score, scores, rtol=1e-9)
    assert_allclose(design.initial_score, variances(POINTS, **options).mean(), rtol=1e-9)
    assert design.report.exact
    without = [variances(np.delete(POINTS, row, axis=0), **options).mean() for row in range(len(POINTS))]
    assert_allclose(design.stations, without - variances(POINTS, **options).mean(), rtol=1e-7)


def wrong_side(margin, variance, left):
    """Average, over the mean that the samples will give, the chance of lying on its other side."""
    if variance < 1e-12 or left < 1e-12:
        return 0.0
    moved = np.sqrt(max(variance - left, 1e-30))
    turn = np.clip(-margin / moved, -8, 8)

    def chance(z):
        return np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * ndtr(-abs(margin + moved * z) / np.sqrt(left))

    return sum(quad(chance, *ends)[0] for ends in ((-9, turn), (turn, 9)))


def test_the_misclassified_share_is_that_of_quadrature_under_a_transform():
    targets, candidates, options = TARGETS[::5], CANDIDATES[7:12], {"nugget": 0.2, "degree": 1}
    field = sk.condition(MODEL + sk.Nugget(sill=0.2), POINTS, np.exp(VALUES), transform="log", trend="linear")
    design = field.design(targets, 2, candidates=candidates, threshold=1.5)
    mean, variance = oracle.krige(COVARIANCE, POINTS, VALUES, targets, **options)

    def share(new):
        left = variances(np.vstack([POINTS, new]), targets, **options)
        return np.mean(list(map(wrong_side, mean - np.log(1.5), variance, left)))

    chosen, scores = greedy(share, candidates, 2)
    assert design.candidate == [index + 1 for index in chosen]
    assert_allclose([design.initial_score, *design.score], [share(candidates[:0]), *scores], rtol=1e-6)


def wide_field(engine="exact", **options):
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 30, (260, 2))
    points = points[np.linalg.norm(points - [10, 18], axis=1) > 6]
    values = np.sin(points[:, 0] / 4) + np.cos(points[:, 1] / 5)
    return sk.condition(MODEL + sk.Nugget(sill=0.1), points, values, engine=engine, **options), points


GRID = sk.Grid(bbox=[0, 0, 30, 30], cell=1.25)


@pytest.mark.parametrize("threshold", [None, 0.5])
@pytest.mark.slow
def test_the_screened_search_nearly_matches_the_exhaustive_one(threshold):
    field, _ = wide_field(trend="linear")
    every, some = (field.design(GRID, 20, threshold=threshold, search=s) for s in ("exhaustive", "screened"))
    assert some.initial_score - some.score[-1] > 0.98 * (every.initial_score - every.score[-1])
    assert some.report.weighed < every.report.weighed / 10
    assert (some.report.exact, some.report.exact_scores) == (False, True)
    assert "approximate-design" in [notice.code for notice in some.warnings]


@pytest.mark.slow
def test_a_design_beats_random_and_space_filling_places():
    (field, points), rng = wide_field(), np.random.default_rng(0)
    design = field.design(GRID, 15, search="screened")
    cells, filling = design.target_places.coordinates, points
    for _ in range(15):
        filling = np.vstack([filling, cells[cdist(cells, filling).min(axis=1).argmax()]])
    rivals = [filling, *(np.vstack([points, rng.choice(cells, 15, replace=False)]) for _ in range(10))]
    ours = variances(np.vstack([points, design.coordinates]), cells, nugget=0.1).mean()
    assert_allclose(design.score[-1], ours, rtol=1e-9)
    assert ours < min(variances(each, cells, nugget=0.1).mean() for each in rivals)


@pytest.mark.parametrize("engine", ["iterative", "vecchia", "local", "tiled"])
@pytest.mark.parametrize("block", [None, {"size": 1.25, "points": 2}], ids=["points", "blocks"])
@pytest.mark.slow
def test_many_rows_on_other_engines_give_nearly_exact_figures(engine, block, monkeypatch):
    exact = wide_field()[0].design(GRID, 10, block=block, stations=True)
    monkeypatch.setattr(run, "FEW_ROWS", 100)
    field, points = wide_field(engine)
    design = field.design(GRID, 10, block=block, stations=True, search="screened")
    assert not design.report.exact_scores
    more = np.vstack([points, design.coordinates])
    after = sk.condition(field.model, more, np.zeros(len(more))).predict(GRID, block=block).variance.mean()
    gain, close = exact.initial_score - after, 0.15 if engine == "local" else 0.02
    assert_allclose(design.initial_score - design.score[-1], gain, rtol=close)
    assert gain > 0.97 * (exact.initial_score - exact.score[-1])
    assert_allclose(design.stations, exact.stations, rtol=0.1, atol=0.02 * exact.stations.max())


def test_places_stay_inside_a_mask_and_are_counted_among_all_cells():
    field, area = sk.condition(MODEL, POINTS, VALUES), shapely.box(0, 0, 10, 4)
    design = field.design(sk.Grid(bbox=[0, 0, 10, 10], cell=2), 3, mask=area)
    assert_allclose(design.coordinates, field.design(CELLS[:10], 3).coordinates)
    design = field.design(CELLS[::-1], 3, mask=area)
    assert_allclose(CELLS[::-1][np.array(design.candidate) - 1], design.coordinates)


def test_repeated_and_useless_candidates_are_not_chosen():
    candidates = np.vstack([CELLS[:2], CELLS[:2], POINTS[:2]])
    design = sk.condition(MODEL, POINTS, VALUES).design(TARGETS, 4, candidates=candidates)
    assert sorted(design.candidate) == [1, 2]
    assert "fewer-places" in [notice.code for notice in design.warnings]


@pytest.mark.parametrize(
    ("targets", "options", "words"),
    [
        (CELLS, {"count": 0}, "asks for nothing"),
        (CELLS, {"count": 26}, "only 25 different candidates"),
        (CELLS, {"count": 1, "threshold": 1e6}, "No candidate lowers"),
        (CELLS, {"count": 1, "variable": "lead"}, "no variable 'lead'"),
        (CELLS, {"count": 1, "candidates": [[1, 2, 3]]}, "have 3"),
        (shapely.box(0, 0, 5, 5), {"count": 1}, "Give `candidates`"),
        (CELLS, {"count": 1, "candidates": shapely.box(0, 0, 5, 5)}, "taken at a point"),
        (sk.Grid(cell=0.01), {"count": 5, "search": "exhaustive"}, "coarser grid"),
    ],
)
def test_bad_input_gets_cause_and_remedy(targets, options, words):
    with pytest.raises(sk.SparsekrigError, match=words):
        sk.condition(MODEL, POINTS, VALUES).design(targets, **options)
