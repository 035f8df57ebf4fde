"""A structure's range, ratios and angles as one ellipsoid, which many such numbers describe alike."""

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from sparsekrig.models import Anisotropy
from sparsekrig.schema import Floats

_SMALL = 1e-6  # the share of a step that gives its direction


@dataclass(frozen=True)
class Ellipsoid:
    """Where its numbers stand in the vector x of a search. Unless it is `tilted`, its axes are level."""

    angles: list[int]  # in radians: the azimuth, and if it is tilted the dip and the rake
    lengths: list[int]  # the logarithms of the range and of the ratios

    @property
    def tilted(self) -> bool:
        return len(self.angles) == 3

    def longest_first(self, x: Floats) -> Floats:
        """Return x with the axes from the longest down. A level ellipsoid keeps its vertical axis last."""
        axes = self._log_axes(x)
        if not self.tilted:
            turned = x[self.angles] + math.pi / 2
            return x if axes[0] >= axes[1] else self._with(x, turned, np.append(axes[[1, 0]], axes[2:]))
        if axes[0] >= axes[1] >= axes[2] and math.cos(x[self.angles[1]]) >= 0:
            return x
        order = np.argsort(-axes, kind="stable")
        return self._with(x, _angles(_directions(x[self.angles])[order]), axes[order])

    def plunging(self, x: Floats) -> Floats:
        """Return x with the major axis given by its lower end, as geologists give a plunge."""
        if not self.tilted or (directions := _directions(x[self.angles]))[0, 2] <= 0:
            return x
        return self._with(x, _angles(-directions), self._log_axes(x))

    def stepped(self, x: Floats, step: Floats) -> Floats:
        """Return x with a tilted ellipsoid moved by the step, to first order, as a stretch of space.

        In the angles, the likelihood of a flat ellipsoid has a narrow, curved ridge. Stretches follow it.
        """
        transform = self._transform(x)
        rate = np.linalg.solve(transform.T, (self._transform(x + _SMALL * step) - transform).T) / _SMALL
        values, vectors = np.linalg.eigh((rate + rate.T) / 2)
        _, shrinkage, found = np.linalg.svd(np.exp(np.clip(values, -3, 3))[:, None] * vectors.T @ transform)
        # Each axis keeps its name and its sense, and each angle its turn, so that x changes little.
        cosines = _directions(aim := (x + step)[self.angles]) @ found.T
        order = max(map(list, permutations(range(3))), key=lambda each: np.abs(cosines[:, each]).trace())
        angles = _angles(found[order] * np.copysign(1, cosines[:, order].diagonal())[:, None])
        angles += 2 * math.pi * np.round((aim - angles) / (2 * math.pi))
        return self._with(x, angles, -np.log(shrinkage[order]))

    def _log_axes(self, x: Floats) -> Floats:
        return x[self.lengths[0]] + np.append(0, x[self.lengths[1:]])

    def _transform(self, x: Floats) -> Floats:
        return _directions(x[self.angles]) * np.exp(-self._log_axes(x))[:, None]

    def _with(self, x: Floats, angles: Floats, log_axes: Floats) -> Floats:
        x = x.copy()
        x[self.angles], x[self.lengths] = angles, np.append(log_axes[0], log_axes[1:] - log_axes[0])
        return x


def _directions(angles: Floats) -> Floats:
    azimuth, dip, rake = np.degrees(angles)
    return Anisotropy(azimuth=azimuth, dip=dip, rake=rake, ratios=(1, 1)).directions()


def _angles(directions: Floats) -> Floats:
    """Return azimuth, dip and rake of the axes in these rows."""
    (east, north, up), second, _ = directions
    azimuth, dip = math.atan2(east, north), math.atan2(up, math.hypot(east, north))
    _, level, above = _directions(np.array([azimuth, dip, 0]))
    return np.array([azimuth, dip, math.atan2(second @ above, second @ level)])
