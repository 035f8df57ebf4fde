"""Whether the rings of a polygon cross, in a time that follows the number of its vertices."""

import numpy as np
from numpy.typing import NDArray

from sparsekrig.runtime.jit import compiled
from sparsekrig.schema import Floats, Indices

# GEOS compares all edges whose boxes overlap, which on a jagged outline takes quadratic time. The sweep
# is quicker once an upright line meets about this many edges.
_MANY_EDGES_ACROSS = 250


def edges_of(shapes: np.ndarray) -> tuple[Floats, Floats, Indices]:
    """Return the start, the end and the shape of each edge that has a length, ring after ring."""
    import shapely

    parts, shape_of_part = shapely.get_parts(shapes, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    first = np.flatnonzero((ring[:-1] == ring[1:]) & (points[:-1] != points[1:]).any(axis=1))
    return points[first], points[first + 1], shape_of_part[part_of_ring[ring[first]]]


def are_valid(shapes: np.ndarray) -> NDArray[np.bool_]:
    """Return which shapes, with outer rings anticlockwise and holes clockwise, have a well-defined inside."""
    import shapely

    valid = np.zeros(len(shapes), bool)
    for index in np.flatnonzero(shapely.get_num_coordinates(shapes) > _MANY_EDGES_ACROSS):
        start, end, _ = edges_of(shapes[index : index + 1])
        if len(start) and np.abs(end - start)[:, 0].sum() > _MANY_EDGES_ACROSS * np.ptp(start[:, 0]):
            valid[index] = winds_once(start, end)
    valid[~valid] = shapely.is_valid(shapes[~valid])
    return valid


def winds_once(start: Floats, end: Floats) -> bool:
    """Whether the edges wind once around their inside and never cross; also False if some merely touch.

    This is the sweep of Shamos and Hoey: it keeps the edges above each x in order, and any two that cross
    are neighbours in that order before they do.
    """
    starts, ends = (np.lexsort(at.T[::-1]) for at in (start, end))
    vertices = start[starts]
    if not np.diff(vertices, axis=0).any(axis=1).all():
        return False
    return _sweep(vertices, np.argsort(ends)[starts], np.argsort(starts)[ends])


@compiled
def _turn(points: Floats, first: int, second: int, third: int) -> float:
    """Positive if the third point lies left of the line through the others."""
    x, y = points[first, 0], points[first, 1]
    return (points[second, 0] - x) * (points[third, 1] - y) - (points[second, 1] - y) * (points[third, 0] - x)


@compiled
def _meet(points: Floats, after: Indices, one: int, other: int) -> bool:
    """Whether the edges that leave these two vertices meet, unless one follows the other."""
    return (
        after[one] != other
        and after[other] != one
        and _turn(points, one, after[one], other) * _turn(points, one, after[one], after[other]) <= 0
        and _turn(points, other, after[other], one) * _turn(points, other, after[other], after[one]) <= 0
    )


@compiled
def _sweep(points: Floats, after: Indices, before: Indices) -> bool:
    """Pass the vertices from left to right. An edge has the number of the vertex that it leaves."""
    order, count = np.empty(len(points), np.int32), 0  # the edges that the sweep meets, from below
    for vertex in range(len(points)):
        arriving, at, high = before[vertex], 0, count
        while at < high:
            middle = (at + high) // 2
            edge = order[middle]
            left, right = min(edge, after[edge]), max(edge, after[edge])
            if right != vertex and _turn(points, left, right, vertex) > 0:
                at = middle + 1
            else:
                high = middle
        ending = int(arriving < vertex) + int(after[vertex] < vertex)
        for place in range(at, at + ending):
            if place >= count or (order[place] != arriving and order[place] != vertex):
                return False
        if ending == 1:
            order[at] = vertex if arriving < vertex else arriving
        else:
            above = order[at + ending : count].copy()
            count += 2 - 2 * ending
            moved = order[count - len(above) : count]
            for place in range(len(above)):
                moved[place] = above[place]
        if ending == 0:
            convex = _turn(points, arriving, vertex, after[vertex]) > 0
            if convex != (at % 2 == 0):  # the inside lies left of every edge
                return False
            order[at], order[at + 1] = (vertex, arriving) if convex else (arriving, vertex)
        for place in range(max(at, 1), min(at + 3 - ending, count)):
            if _meet(points, after, order[place - 1], order[place]):
                return False
    return True
