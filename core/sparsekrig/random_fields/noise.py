"""White noise that is addressed, not consumed: no draw depends on which others were made, or on threads."""

import zlib
from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsekrig.runtime.threads import map_tasks
from sparsekrig.schema import Floats

_RUN = 1 << 18  # numbers from one generator; a long vector is several runs, which threads fill side by side


@dataclass(frozen=True)
class Stream:
    """A named source of randomness under a seed. Streams with different names are independent."""

    seed: int
    path: tuple[int, ...] = ()

    def branch(self, name: str) -> Self:
        return type(self)(self.seed, (*self.path, zlib.crc32(name.encode())))

    def generator(self, *address: int) -> np.random.Generator:
        """Return the generator at an address of non-negative integers, the realisation's index first."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=(*self.path, *address))
        return np.random.Generator(np.random.SFC64(sequence))

    def normals(self, indices: range, size: int) -> Floats:
        """Return `size` standard normal numbers for each realisation, shape (len(indices), size)."""
        noise = np.empty((len(indices), size))

        def fill(start: int) -> None:
            for row, index in zip(noise, indices, strict=True):
                self.generator(index, start // _RUN).standard_normal(out=row[start : start + _RUN])

        map_tasks(fill, range(0, size, _RUN))
        return noise
