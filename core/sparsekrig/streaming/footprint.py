"""The test of `within` for data on disk."""

from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sparsekrig.engines.tiled.tiling import Box, Tiling
from sparsekrig.problem.footprint import Covers, Footprint
from sparsekrig.schema import Floats
from sparsekrig.streaming.store import Buckets, StoredData

PART_ROWS = 100_000


def stored_covering(
    within: Literal["hull"] | float, stored: StoredData, crs: str | None, folder: Path
) -> Covers:
    """Call it before the data are sorted. For a distance, their places are kept in compact parts on disk."""
    footprint = Footprint(stored.sample, crs)
    if within == "hull":
        return footprint.hull(lambda: stored.coordinates(with_unused=False))
    sample, parts = footprint.points(stored.sample.coordinates), Buckets(folder)
    reach = np.full(sample.shape[1], footprint.chord(within))
    any_width = np.full_like(reach, 1e-9 * np.ptp(sample, axis=0).max() or 1.0)
    tiling = Tiling.of(sample, np.ones(len(sample)), stored.used, any_width, PART_ROWS)
    for points in map(footprint.points, stored.coordinates(with_unused=False)):
        for part, rows in tiling.members(points).items():
            parts.append(part, points[rows])

    def covers(coordinates: Floats) -> NDArray[np.bool_]:
        targets, found = footprint.points(coordinates), np.zeros(len(coordinates), bool)
        for part in tiling.touching(Box(targets.min(axis=0), targets.max(axis=0)).widened(reach)):
            if (undecided := ~found & tiling.cores[part].widened(reach).holds(targets)).any():
                found[undecided] = footprint.near(parts.read(part), targets[undecided], within)
        return found

    return covers
