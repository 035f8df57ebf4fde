"""The exact engine."""

from typing import Literal

from sparsekrig.engines.protocol import Engine


class ExactEngine(Engine):
    type: Literal["exact"] = "exact"
