"""Polygons' nodes, validity and insides, against GEOS's overlay and predicates."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig.geometry.polygon_nodes import discretise
from sparsekrig.geometry.polygon_validity import edges_of, winds_once
from sparsekrig.geometry.polygons import covered, to_shapes


def jagged(rng, count, centre=0):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return centre + rng.uniform(1, 3, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])


def shapes_of(*shapes):
    return to_shapes([shape.__geo_interface__ for shape in shapes])


def test_each_node_is_the_centroid_of_a_cells_piece(rng):
    stairs = shapely.union_all([shapely.box(0, 0, 4, 1), shapely.box(3, 0, 4, 3), shapely.box(0, 2.5, 1, 3)])
    holed = shapely.Polygon(jagged(rng, 40, 5e6)[::-1], [0.3 * jagged(rng, 9) + 5e6])
    shapes = shapes_of(stairs, holed, shapely.box(0, 0, 0.1, 0.1))
    nodes, areas, counts = discretise(shapes, np.full((3, 2), 0.5))
    for shape, own in zip(shapes, np.split(np.column_stack([nodes, areas]), counts.cumsum()), strict=False):
        x, y = (
            np.linspace(a, b, int(np.ceil((b - a) / 0.5)) + 1) for a, b in np.reshape(shape.bounds, (2, 2)).T
        )
        pieces = shapely.intersection(shape, shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel())
        pieces = pieces[shapely.area(pieces) > 0]
        expected = np.column_stack([shapely.get_coordinates(shapely.centroid(pieces)), shapely.area(pieces)])
        nearest = np.abs(own[:, None] - expected).sum(axis=2).argmin(axis=0)
        assert len(own) == len(expected)
        assert_allclose(own[nearest], expected, rtol=0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("whole_numbers", [False, True])
def test_the_sweep_passes_only_what_geos_calls_valid(rng, whole_numbers):
    verdicts = []
    for _ in range(400):
        rings = [
            rng.uniform(0.2, 1) * jagged(rng, 7) + rng.normal(0, 0.4, (7, 2)),
            0.3 * jagged(rng, 4, rng.normal(0, 4, 2)),
        ]
        rings = [np.round(4 * ring) for ring in rings] if whole_numbers else rings
        shape = shapely.MultiPolygon(
            [(rings[0], rings[1:])] if rng.random() < 0.5 else [(r, []) for r in rings]
        )
        swept = winds_once(*edges_of(shapely.orient_polygons([shape]))[:2])
        verdicts.append(
            (swept, shape.is_valid or (whole_numbers and "Too few" in shapely.is_valid_reason(shape)))
        )
    assert {(True, True), (False, False)} <= set(verdicts)
    assert (True, False) not in verdicts
    assert whole_numbers or (False, True) not in verdicts


@pytest.mark.slow
def test_a_very_jagged_outline_keeps_its_area(rng):
    outline = shapely.Polygon(jagged(rng, 20_000))
    _, areas, _ = discretise(shapes_of(outline), np.full((1, 2), 0.3))
    assert_allclose(areas.sum(), outline.area, rtol=1e-12)


def test_a_ring_that_crosses_itself_is_repaired_with_a_warning(rng):
    field = sk.condition(sk.Spherical(range=6), rng.uniform(0, 4, (9, 2)), rng.normal(size=9))
    halves = [shapely.Polygon([(0, 0), (2, 2), (0, 4)]), shapely.Polygon([(4, 0), (2, 2), (4, 4)])]
    with pytest.warns(sk.SparsekrigWarning, match=r"polygon 1 cross or overlap \(Self-intersection\[2 2\]"):
        bow_tie = field.predict(shapely.Polygon([(0, 0), (4, 4), (4, 0), (0, 4)]))
    expected = field.predict(shapely.MultiPolygon(halves))
    assert_allclose([bow_tie.mean, bow_tie.variance], [expected.mean, expected.variance])


def test_points_are_covered_by_any_of_several_shapes(rng):
    shapes = shapes_of(shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 3, 3), shapely.box(2, 2, 6, 3))
    points = np.vstack([rng.integers(-2, 14, (300, 2)) / 2, [np.nan, 1]])
    expected = [any(shape.intersects(shapely.Point(point)) for shape in shapes) for point in points[:-1]]
    assert covered(shapes, points).tolist() == [*expected, False]
