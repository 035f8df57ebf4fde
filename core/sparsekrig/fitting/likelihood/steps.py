"""A step of the search: the minimum of a quadratic model, within what the parameters may be."""

import numpy as np

from sparsekrig.fitting.parameter_space import ParameterSpace
from sparsekrig.schema import Floats

_TOWARDS_THE_EDGE = 0.9  # the share of the way that one step may go
_NEWTON_STEPS = 40


def best_step(
    space: ParameterSpace, x: Floats, gradient: Floats, curvature: Floats, radius: float, tolerance: float
) -> Floats:
    """Return the best step from x within this radius that leaves the matrices of sills positive definite.

    Where they stand in the way, an interior-point method adds -log det of each, with a weight that falls.
    The last weight is about what the step then loses, and lies below `tolerance`.
    """
    (low, high), matrices = _trusted(space, x, radius), space.matrices
    step = in_box(gradient, curvature, low, high)
    if all(matrix.admits(x + step / _TOWARDS_THE_EDGE) for matrix in matrices):
        return step
    direct = np.any([matrix.on_diagonal for matrix in matrices], axis=0)
    step = np.minimum(direct * (0.05 * x + 1e-3), high)  # well inside, as x may be at the edge
    for weight in 0.1 ** np.arange(2 - np.floor(np.log10(tolerance))):
        for _ in range(_NEWTON_STEPS):
            slopes = [matrix.whitened_slopes(x + step) for matrix in matrices]
            push = np.sum([np.trace(each, axis1=1, axis2=2) for each in slopes], axis=0)
            flat = np.hstack([each.reshape(len(x), -1) for each in slopes])
            bend = curvature + weight * flat @ flat.T
            change = in_box(gradient + curvature @ step - weight * push, bend, low - step, high - step)
            shrinkage = [-np.linalg.eigvalsh(np.tensordot(change, each, 1))[0] for each in slopes]
            further = step + change * _TOWARDS_THE_EDGE / max(_TOWARDS_THE_EDGE, *shrinkage)
            if not all(matrix.admits(x + further) for matrix in matrices):
                return step
            step = further
            if change @ bend @ change < weight / 4:
                break
    return step


def arrival(space: ParameterSpace, x: Floats, step: Floats) -> Floats:
    """Return where a step ends. It changes a structure's direct sills by factors, as it does a single sill.

    The likelihood has a narrow ridge on which sills grow as a power of the range, and only so can a long
    step follow it. A tilted ellipsoid has such a ridge too. To first order the step stays the same.
    """
    end = x + step
    for ellipsoid in (each for each in space.ellipsoids if each.tilted):
        own = ellipsoid.angles + ellipsoid.lengths
        end[own] = ellipsoid.stepped(x, step)[own]
    end = np.clip(end, space.lower, space.upper)
    for matrix in (each for each in space.matrices if not each.of_nugget):
        growth = np.minimum(matrix.at(end).diagonal() / matrix.at(x).diagonal() - 1, 1)
        bent = np.clip(end * matrix.by_entry(np.exp(growth) / (1 + growth)), space.lower, space.upper)
        end = bent if matrix.admits(bent) else end
    return end


def step_units(space: ParameterSpace, x: Floats) -> Floats:
    """Return the size of each parameter that changes by factors, and 1 for the others."""
    sizes = [each.by_entry(each.at(x).diagonal()) for each in space.matrices if not each.of_nugget]
    return np.prod([np.ones(len(x)), *sizes], axis=0)


def _trusted(space: ParameterSpace, x: Floats, radius: float) -> tuple[Floats, Floats]:
    """Return how far each parameter may fall and rise in one step."""
    reach = radius * np.where(space.of_kind("angle", "shape"), 0.5, 1.0)
    # A nugget moves by its own information alone: its natural size is not known beforehand.
    reach[space.of_kind("nugget", "cross")] = np.inf
    # A direct sill does not drop to 0 at once, where its range would have no gradient.
    direct = space.of_kind("direct")
    fall, rise = np.where(direct, -_TOWARDS_THE_EDGE * x, -reach), np.where(direct, radius * x + 0.1, reach)
    return np.maximum(space.lower - x, fall), np.minimum(space.upper - x, rise)


def in_box(gradient: Floats, curvature: Floats, low: Floats, high: Floats) -> Floats:
    """Return the minimum of the quadratic model in a box around 0, by an active-set method.

    SciPy's `lsq_linear` does the same, but importing it takes a tenth of a small job's time.
    """
    scale = np.sqrt(np.maximum(curvature.diagonal(), 1e-6))
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    bend, slope = vectors * (np.maximum(values, 0) + 1e-8) @ vectors.T, gradient / scale
    step, free = np.clip(0.0, low, high), np.ones(len(low), bool)
    for _ in range(10 * len(step)):
        change = np.zeros(len(step))
        change[free] = (
            -np.linalg.solve(bend[free][:, free], (slope + bend @ (step * scale))[free]) / scale[free]
        )
        ends = np.where(change > 0, high, low)
        room = np.divide(ends - step, change, out=np.full(len(step), np.inf), where=change != 0)
        if room[first := room.argmin()] < 1:
            step += room[first] * change
            step[first], free[first] = ends[first], False
            continue
        step += change
        inwards = (slope + bend @ (step * scale)) * np.where(step <= low, -1, 1) * (~free & (low < high))
        if inwards.max() <= 1e-10 * np.abs(slope).max():
            break
        free[inwards.argmax()] = True
    return step
