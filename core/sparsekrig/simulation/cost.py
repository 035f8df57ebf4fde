"""What a simulation would take, without doing it."""

import numpy as np

from sparsekrig.engines.costs import Plan
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging import planning
from sparsekrig.kriging.draws import ENGINE_METHODS, field_draws_at_hand
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.models import Model
from sparsekrig.problem.inputs import Targets
from sparsekrig.problem.problem import Problem
from sparsekrig.random_fields.at_sites import require_nodes
from sparsekrig.random_fields.choice import DrawRequest
from sparsekrig.random_fields.cost import forecast, sequential_cost
from sparsekrig.runtime.threads import thread_count
from sparsekrig.simulation.batches import BATCH_VALUES
from sparsekrig.simulation.options import SimulationOptions
from sparsekrig.simulation.unconditional import lattice_for, place_alone

_KRIGING_SECONDS = 6e-8  # for each value of a conditional realisation
_SEEDING_SECONDS = 5e-5  # for each realisation


def plan_conditional(
    planned: planning.PlannedField, sites: Sites, options: SimulationOptions, *, conditioned: bool = False
) -> Plan:
    """Estimate the simulation, and conditioning unless that is done."""
    base, problem = planned.plan(conditioned=conditioned), planned.formulation.problem
    return _with_drawing(base, problem, sites, options, planned.costs.per_solve)


def plan_unconditional(
    model: Model, field: FieldOptions, targets: Targets, options: SimulationOptions
) -> Plan:
    bound, places = place_alone(model, field, targets)
    at_targets = Problem.without_values(bound.covariance, places.sites.centres(), np.zeros(len(places.sites)))
    base = Plan(engine="none", exact=True, memory_bytes=places.sites.points.nbytes, seconds=0.005)
    if lattice := lattice_for(field, options):
        base = lattice.forecast(at_targets).conditioning.plan(lattice.type, exact=False)
    return _with_drawing(base, at_targets[:0], places.sites, options)


def _with_drawing(
    base: Plan, problem: Problem, sites: Sites, options: SimulationOptions, solving: float = 0.0
) -> Plan:
    """Add to the plan of conditioning that of drawing, kriging and keeping the realisations."""
    kernel, rows = problem.covariance.kernel, len(problem)
    variables = len(kernel.couplings[0].sills) if kernel.couplings else 1
    require_nodes(sites, variables)
    points = sites if sites.support is None else sites.nodes()[0]
    targets, size = variables * len(sites), variables * len(points) + rows
    own = base.engine in ENGINE_METHODS or (
        solving and not field_draws_at_hand(problem, sites, solving, options.summed)
    )
    if options.method == "lattice" or (options.method == "auto" and own):
        drawing, solving = sequential_cost(size), 0.0
    else:
        drawing = forecast(DrawRequest(kernel.pooled(), 0.0, points, problem.sites.points), options.method)
    each = (
        variables * drawing.each_seconds
        + _SEEDING_SECONDS
        + solving
        + (_KRIGING_SECONDS * size if rows else 0)
    )
    memory = variables * drawing.memory_bytes + 8.0 * min(options.count * size, max(BATCH_VALUES, size))
    memory += options.result_bytes(targets) + (planning.BYTES_PER_TARGET * targets if rows else 0)
    return Plan(
        engine=base.engine,
        exact=base.exact and drawing.exact,
        memory_bytes=int(base.memory_bytes + memory),
        seconds=base.seconds + (variables * drawing.first_seconds + options.count * each) / thread_count(),
    )
