"""What a request may need of an engine, and what it asks, in the terms that the choice of one weighs."""

from dataclasses import dataclass
from enum import Enum


class Feature(Enum):
    """What not every engine can take. Each value completes the sentence "It cannot take ..."."""

    GRADIENTS = "gradients"
    SEVERAL_VARIABLES = "several variables"
    LONG_RANGES = "a model without compact support"
    VARYING = "a model that varies over the map"
    BARRIERS = "barriers"
    LIKELIHOOD = "the likelihood of all data"


@dataclass(frozen=True)
class Question:
    """How much is asked of a conditioned field."""

    targets: int = 0  # counted once for each variable and for each derivative
    variance: bool = True
    queries: int = 1  # among which the targets are shared, and which are kriged one after the other
    nodes: float = 1.0  # of an average target's support
    features: frozenset[Feature] = frozenset()
    drawn: float = 0.0  # numbers in realisations, where those must give a distribution ...
    drawn_unless_joint: float = 0.0  # ... or where an engine without a joint model needs them for a variance
    further_numbers: int = 0  # in the result, besides means and variances
