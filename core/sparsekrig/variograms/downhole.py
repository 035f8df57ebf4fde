"""The direction and the reach of a downhole variogram, from the holes themselves."""

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.schema import Floats, Indices
from sparsekrig.variograms.options import Direction, LeastSquaresOptions


def with_downhole(options: LeastSquaresOptions, points: Floats, holes: Indices | None) -> LeastSquaresOptions:
    """Return the options with a first direction that takes all pairs within a hole.

    Its angles are those of the holes on the whole, along which a model is compared with it.
    """
    named = any(direction.downhole for direction in options.directions)
    if named and holes is None:
        raise InputError("A direction is downhole, but the rows have no holes.", remedy="Give `downhole`.")
    if named or holes is None:
        return options
    order = np.argsort(holes, kind="stable")
    parts = np.split(points[order, :3], np.flatnonzero(np.diff(holes[order])) + 1)
    if not (lengths := [length for part in parts if (length := np.linalg.norm(np.ptp(part, axis=0)))]):
        raise InputError(
            "No hole has rows at two places.", remedy="Name the column of the holes' ids, not the samples'."
        )
    offsets = np.vstack([part - part.mean(axis=0) for part in parts])
    line = np.linalg.eigh(offsets.T @ offsets)[1][:, -1]
    east, north, up = np.pad(line, (0, 3 - len(line))) * (-1 if len(line) > 2 and line[2] > 0 else 1)
    own_reach = isinstance(options.bins, int) and (options.directions or options.cutoff is None)
    along = Direction(
        azimuth=round(np.degrees(np.arctan2(east, north)) % 360, 1),
        dip=round(np.degrees(np.arcsin(np.clip(up, -1, 1))), 1),
        tolerance=90,
        cutoff=np.median(lengths) / 2 * (1 + 1e-9) if own_reach else None,
        downhole=True,
    )
    return options.model_copy(update={"directions": (along, *options.directions)})
