"""What the job asks of a model that is chosen for it."""

import math
from dataclasses import dataclass

from sparsekrig.models import Family, Wendland


@dataclass(frozen=True)
class Requirements:
    compact: bool = False
    differentiable: bool = False
    cutoffs: bool = False  # realisations are to tell how much lies above some
    most_sill: float = math.inf  # of all structures together, in variances of the data

    def met_by(self, family: Family) -> bool:
        return (math.isfinite(family.reach) or not self.compact) and (
            family.smoothness > 2 or not self.differentiable
        )


ANY_MODEL = Requirements()


def compact_and_differentiable(dim: int) -> Family:
    return Wendland(k=1, nu=max((dim + 3) / 2, 3))
