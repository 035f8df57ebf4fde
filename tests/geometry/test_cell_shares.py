import numpy as np
import pytest
import shapely

from sparsekrig.geometry.cell_shares import cell_shares
from sparsekrig.geometry.grid import GridLayout

GRID = GridLayout(origin=(10, -5), cell=(2, 1.5), shape=(9, 7))
STAR = shapely.Polygon(
    [(19 + r * np.cos(k * np.pi / 7), r * np.sin(k * np.pi / 7)) for k, r in enumerate([12, 3] * 7)],
    [[(18, -1), (20.5, -1), (19, 1.2)]],
)


@pytest.mark.parametrize(
    "shape",
    [
        STAR,
        STAR.reverse(),
        shapely.box(12, -2, 16, 1),  # on the grid's lines
        shapely.box(-1e6, -1e6, 1e6, 1e6),
        shapely.box(40, 0, 50, 3),
        shapely.MultiPolygon([shapely.box(10.2, -4.9, 10.3, -4.8), shapely.Point(27, 5).buffer(3)]),
    ],
)
def test_shares_are_those_of_an_overlay(shape):
    x, y = GRID.centres().T
    expected = shapely.area(shapely.intersection(shapely.box(x - 1, y - 0.75, x + 1, y + 0.75), shape)) / 3
    cells, shares = cell_shares(shape, GRID)
    assert cells.tolist() == np.flatnonzero(expected).tolist()
    assert np.allclose(shares, expected[cells], rtol=0, atol=1e-9)
