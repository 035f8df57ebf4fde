"""The engines a request may name, and the choice among them."""

from typing import Annotated, Any, Literal, get_args

from pydantic import Discriminator, Field, Tag

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.exact import ExactEngine
from sparsekrig.engines.lattice import LatticeEngine
from sparsekrig.engines.local.engine import LocalEngine
from sparsekrig.engines.protocol import Engine
from sparsekrig.engines.tiled.engine import TiledEngine
from sparsekrig.engines.vecchia.engine import VecchiaEngine
from sparsekrig.geometry.sites import Sites
from sparsekrig.runtime.memory import memory_budget
from sparsekrig.schema import Notice

AnyEngine = ExactEngine | TiledEngine | VecchiaEngine | LocalEngine | LatticeEngine
EngineName = Literal["auto", "exact", "tiled", "vecchia", "local", "lattice"]

_ALWAYS_EXACT = 2000  # rows
_PATIENCE = 60.0  # core-seconds for conditioning and for as many variances as there are data
_MUCH_SLOWER = 2.0
_PATIENCE_A_ROW = 1e-3  # core-seconds, up to which a stated tolerance is preferred to none


def _engine_form(value: Any) -> str:
    return "<name>" if isinstance(value, str) else "<object>"


EngineChoice = Annotated[
    Annotated[EngineName, Tag("<name>")] | Annotated[AnyEngine, Field(discriminator="type"), Tag("<object>")],
    Discriminator(_engine_form),
]


def choose_engine(choice: EngineChoice, kernel: Kernel, sites: Sites) -> Engine:
    """Return the engine named, or for "auto" the most exact one that fits in time and memory."""
    if isinstance(choice, Engine):
        return choice
    if choice != "auto":
        return next(kind() for kind in get_args(AnyEngine) if kind.model_fields["type"].default == choice)
    count, room = len(sites), 0.8 * memory_budget()
    if count <= _ALWAYS_EXACT:
        return ExactEngine()
    exact = ExactEngine().cost(kernel, sites, count)
    if exact.memory_bytes <= room and exact.core_seconds <= _PATIENCE:
        return ExactEngine()
    options: list[tuple[float, Engine]] = [(exact.core_seconds, ExactEngine())] * (exact.memory_bytes <= room)
    if kernel.compact and (tiled := TiledEngine().cost(kernel, sites, count)).memory_bytes <= room:
        options.append((_MUCH_SLOWER * tiled.core_seconds, TiledEngine()))
    seconds, best = min(options, key=lambda option: option[0], default=(float("inf"), ExactEngine()))
    if seconds <= max(_PATIENCE, _PATIENCE_A_ROW * count) or not (kernel.univariate and sites.are_points):
        return best
    return VecchiaEngine()


def choice_notices(choice: EngineChoice, engine: Engine) -> list[Notice]:
    """Say so when "auto" has left the exact engine."""
    if choice != "auto" or isinstance(engine, ExactEngine):
        return []
    accuracy = (
        f"exact to {engine.tolerance:g} standard deviations"
        if isinstance(engine, TiledEngine)
        else "approximate"
    )
    message = (
        f"One exact factor would be too large or slow, so the {engine.type} engine was used, which is "
        f'{accuracy}. Set the engine to "exact" to insist.'
    )
    return [Notice(code="approximate-engine", message=message)]
