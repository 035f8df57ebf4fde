"""Maximum likelihood and REML for a given form of model."""

import numpy as np

from sparsekrig.engines.choice import EngineChoice
from sparsekrig.engines.exact import ExactEngine
from sparsekrig.engines.vecchia.engine import VecchiaEngine
from sparsekrig.engines.vecchia.prediction import widened
from sparsekrig.errors import IllConditionedError, InputError, SingularSitesError, UnsupportedError
from sparsekrig.fitting.fit_data import FitData, nested
from sparsekrig.fitting.likelihood.conditionals import Conditionals
from sparsekrig.fitting.likelihood.exact import ExactLikelihood, Likelihood
from sparsekrig.fitting.likelihood.fisher_scoring import Optimum, attempt, maximise
from sparsekrig.fitting.likelihood.vecchia import VecchiaLikelihood
from sparsekrig.fitting.parameter_space import ParameterSpace
from sparsekrig.models import Model, Nugget
from sparsekrig.problem.variables import naming
from sparsekrig.runtime.progress import Stage
from sparsekrig.schema import Floats, Notice

MOST_EXACT_ROWS = 2000  # up to which `engine: "auto"` maximises the exact likelihood
PILOT_NEIGHBOURS = 20
PER_SCALE = 1500  # terms of a sampled likelihood from each doubling of the ordering
NO_STRUCTURE = 2.0  # a gain in log likelihood over pure noise that a sill and a range make by chance
WEAK_STRUCTURE = 6.0

MOST_PARAMETERS = 200  # the cost of a step grows with their cube

_START_RANGES = (0.003, 0.015, 0.06, 0.25)  # the longest range, in diameters of the data
_RANGE_SPACING = 5.0


def likelihood_engine(choice: EngineChoice, rows: int) -> ExactEngine | VecchiaEngine:
    if isinstance(choice, ExactEngine | VecchiaEngine):
        return choice
    if (
        getattr(choice, "type", choice) == "iterative"
    ):  # its likelihood has no gradient, and is too slow to search
        choice = "auto"
    if choice == "exact" or (choice == "auto" and rows <= MOST_EXACT_ROWS):
        return ExactEngine()
    if choice in ("auto", "vecchia"):
        return VecchiaEngine()
    raise UnsupportedError(
        f"The {getattr(choice, 'type', choice)} engine has no likelihood to maximise.",
        remedy="Leave `engine` out of the fit, and name it when you predict with the fitted model.",
    )


def estimate(
    sample: FitData, space: ParameterSpace, engine: ExactEngine | VecchiaEngine, *, restricted: bool
) -> tuple[Optimum, Likelihood, list[Notice]]:
    """Find the right hill on a cheap likelihood, from the given start and from the data's, then climb it."""
    stage = Stage("Fitting", 3)

    def vecchia(model: Model, neighbours: int, per_scale: int | None) -> VecchiaLikelihood:
        conditionals = Conditionals.of(
            sample.problem, sample.bind(model).covariance.metric, neighbours, per_scale
        )
        return VecchiaLikelihood(sample, conditionals, restricted=restricted)

    pilot, climbs = vecchia(space.model(space.start), PILOT_NEIGHBOURS, PER_SCALE), []
    for start in (space.start, best_start(pilot, space)):
        if start is not None and attempt(pilot, space, start, derivatives=False):
            climbs.append(maximise(pilot, space, start, tolerance=0.01, most=50))
        stage.advance()
    if not climbs:
        raise IllConditionedError(
            "The covariance matrix is singular to working precision at every start that was tried.",
            remedy="Add a nugget to the model, or use a rougher family.",
        )
    # The user's own start keeps the order of nested terms, so it wins a tie.
    best = climbs[0] if climbs[0].score.value <= climbs[-1].score.value + 0.02 else climbs[-1]
    notices = (
        structure_notices(chance_value(pilot) - best.score.value) if space.of_kind("range").any() else []
    )
    final: Likelihood = (
        ExactLikelihood(sample, engine, restricted=restricted)
        if isinstance(engine, ExactEngine)
        else vecchia(best.model, widened(engine.neighbours, sample.problem.kinds is not None), None)
    )
    try:
        optimum = maximise(final, space, space.tidy(best.x))
    except SingularSitesError as error:
        rows, names = sample.formulation.rows(np.array(error.sites, np.int64))
        with naming(names):
            raise SingularSitesError.at(rows) from None
    stage.advance()
    return optimum, final, notices


def best_start(likelihood: Likelihood, space: ParameterSpace) -> Floats | None:
    """Return the likeliest of a few starts with the data's own variance and ranges that suit their extent."""
    values = np.array([parameter.value for parameter in space.parameters])
    spans = np.array([parameter.span for parameter in space.parameters])
    sills, direct = space.of_kind("sill"), space.of_kind("direct")
    values[sills] = 0.9 * spans[sills] / max(sills.sum(), 1)
    values[direct] = 0.9 * spans[direct] / max(direct.sum() / len(likelihood.sample.variances), 1)
    values[space.of_kind("nugget")], values[space.of_kind("cross")] = 0.1 * spans[space.of_kind("nugget")], 0
    ranges = np.flatnonzero(space.of_kind("range"))
    ranges = ranges[np.argsort(-values[ranges], kind="stable")]
    scored = []
    for share in _START_RANGES if len(ranges) else _START_RANGES[:1]:
        values[ranges] = share * spans[ranges] / _RANGE_SPACING ** np.arange(len(ranges))
        try:
            x = space.inside(space.encode(values))
        except InputError:  # what is fixed in a matrix may not suit the data's variances
            return None
        if score := attempt(likelihood, space, x, derivatives=False):
            scored.append((score.value, x))
    # Where no range beats noise, the shortest is the likeliest but lies on a plateau.
    least = min((value for value, _ in scored), default=0.0)
    return next((x for value, x in reversed(scored) if value <= least + 1), None)


def chance_value(likelihood: Likelihood) -> float:
    """Return the least negative log likelihood that values without any spatial correlation reach.

    With several variables, it is less by what the further sills of a structure gain by chance.
    """
    sample, count = likelihood.sample, len(likelihood.sample.variances)
    if sample.problem.sites.direction is not None:  # noise has no gradient
        return np.inf
    noise = (
        nested(sample.names, [Nugget()], sample.variances)
        if sample.names
        else Nugget(sill=sample.variances[0])
    )
    space = sample.parameters(noise, [], {})
    if not (score := attempt(likelihood, space, space.start)):
        return np.inf
    return maximise(likelihood, space, space.start, 0.01, score=score).score.value - (
        count * (count + 1) / 2 - 1
    )


def structure_notices(gain: float) -> list[Notice]:
    """Say so if the model is hardly likelier than noise about the trend."""
    if gain >= WEAK_STRUCTURE:
        return []
    found = "no" if gain < NO_STRUCTURE else "only weak signs of"
    message = (
        f"The fit finds {found} spatial correlation: about the trend a pure nugget describes the data nearly "
        "as well, so the range means little and a map shows little but the trend. It takes more or closer "
        "samples, or another model."
    )
    return [Notice(code="pure-nugget" if gain < NO_STRUCTURE else "weak-structure", message=message)]
