"""The engines a request may name, and the choice among them."""

from typing import Annotated, Any, Literal

from pydantic import Discriminator, Tag

from sparsekrig.engines.exact import ExactEngine
from sparsekrig.engines.protocol import Engine
from sparsekrig.geometry.sites import Sites
from sparsekrig.models.kernel import Kernel

AnyEngine = ExactEngine
EngineName = Literal["auto", "exact"]


def _engine_form(value: Any) -> str:
    return "<name>" if isinstance(value, str) else "<object>"


EngineChoice = Annotated[
    Annotated[EngineName, Tag("<name>")] | Annotated[AnyEngine, Tag("<object>")], Discriminator(_engine_form)
]


def choose_engine(choice: EngineChoice, kernel: Kernel, sites: Sites) -> Engine:
    return choice if isinstance(choice, Engine) else ExactEngine()
