"""The engines a request may name, and the choice among them."""

from typing import Annotated, Any, Literal, get_args

from pydantic import Discriminator, Field, Tag

from sparsekrig.engines.costs import CostModel
from sparsekrig.engines.exact import ExactEngine
from sparsekrig.engines.features import Feature, Question
from sparsekrig.engines.iterative.engine import IterativeEngine
from sparsekrig.engines.lattice import LatticeEngine
from sparsekrig.engines.local.engine import LocalEngine
from sparsekrig.engines.protocol import Engine
from sparsekrig.engines.tiled.engine import TiledEngine
from sparsekrig.engines.vecchia.engine import VecchiaEngine
from sparsekrig.problem.problem import Problem
from sparsekrig.runtime.memory import memory_budget
from sparsekrig.schema import Notice

AnyEngine = ExactEngine | TiledEngine | IterativeEngine | VecchiaEngine | LocalEngine | LatticeEngine
EngineName = Literal["auto", "exact", "tiled", "iterative", "vecchia", "local", "lattice"]

_ALWAYS_EXACT = 2000  # rows
_BRIEF = 5.0  # core-seconds for conditioning and answering, up to which nothing quicker is looked for
_MUCH_SLOWER = 2.0
_PATIENCE, _PATIENCE_A_SITE = 120.0, 2e-3  # core-seconds, in all or for each datum or target


def _engine_form(value: Any) -> str:
    return "<name>" if isinstance(value, str) else "<object>"


EngineChoice = Annotated[
    Annotated[EngineName, Tag("<name>")] | Annotated[AnyEngine, Field(discriminator="type"), Tag("<object>")],
    Discriminator(_engine_form),
]


def named_engine(choice: EngineChoice) -> Engine | None:
    """Return the engine that a request names, or None for "auto"."""
    if isinstance(choice, Engine):
        return choice
    return next((kind() for kind in get_args(AnyEngine) if kind.model_fields["type"].default == choice), None)


def choose_engine(
    choice: EngineChoice, problem: Problem, question: Question | None = None, earlier: str | None = None
) -> tuple[Engine, CostModel | None]:
    """Return the engine named, or the most exact one that is not much slower, and any forecast made.

    Where the question is not known yet, it is taken to be as many variances as there are data. If an
    `earlier` engine has answered for this problem, no less exact one is taken while that fits.
    """
    question = question or Question(len(problem))
    if engine := named_engine(choice):
        engine.require(question.features | features_of(problem))
        return engine, None
    if len(problem) <= _ALWAYS_EXACT:
        return ExactEngine(), None
    room, needs = 0.8 * memory_budget(), question.features | features_of(problem)
    options: list[tuple[float, Engine, CostModel]] = []
    tolerant = (
        [TiledEngine(), IterativeEngine()] if earlier == "tiled" else [IterativeEngine(), TiledEngine()]
    )
    for engine in (ExactEngine(), *tolerant):
        if not needs <= engine.features:
            continue
        if engine.type != earlier and any(each[0] < engine.least_seconds(problem) for each in options):
            continue
        cost = (costs := engine.forecast(problem)).total(question)
        if cost.memory_bytes <= room:
            options.append((cost.core_seconds / (_MUCH_SLOWER if engine.exact else 1), engine, costs))
            if engine.type == earlier or (engine.exact and cost.core_seconds <= _BRIEF):
                return min(options, key=lambda option: option[0])[1:]
    if options:
        seconds, engine, costs = min(options, key=lambda option: option[0])
        if seconds <= max(_PATIENCE, _PATIENCE_A_SITE * max(len(problem), question.targets)):
            return engine, costs
    return VecchiaEngine(), None


def features_of(problem: Problem) -> set[Feature]:
    """Return what the data and the model need of an engine, whatever is asked."""
    needs = {
        Feature.GRADIENTS: problem.sites.direction is not None,
        Feature.SEVERAL_VARIABLES: problem.sites.mix is not None,
        Feature.LONG_RANGES: not problem.covariance.compact,
        Feature.BARRIERS: problem.covariance.kernel.barriers is not None,
        Feature.VARYING: problem.covariance.kernel.varies or bool(problem.covariance.varying_nugget),
    }
    return {feature for feature, needed in needs.items() if needed}


def choice_notices(choice: EngineChoice, engine: Engine) -> list[Notice]:
    """Say so when "auto" has left the exact engine."""
    if choice != "auto" or isinstance(engine, ExactEngine):
        return []
    if isinstance(engine, TiledEngine | IterativeEngine):
        message = (
            f"One exact factor would be too large or slow, so the {engine.type} engine was used, which is "
            f"exact to {engine.tolerance:g} standard deviations. `report.error` has the error that it "
            'measured. Set the engine to "exact" to insist.'
        )
    else:
        message = (
            "No engine with a known error fits the memory limit and a reasonable time, so the "
            f"{engine.type} engine was used, which is approximate. To insist on a known error, set the "
            'engine to "iterative", and raise the memory limit if it asks for that.'
        )
    return [Notice(code="approximate-engine", message=message)]
