"""What a simulation would take, without doing it."""

import numpy as np

from sparsekrig.engines.protocol import Plan
from sparsekrig.kriging import planning
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.models import Model
from sparsekrig.problem.bound_model import BoundModel, with_metric
from sparsekrig.problem.inputs import Data, Targets
from sparsekrig.problem.targets import DataSystem
from sparsekrig.random_fields.cost import SamplerCost, forecast
from sparsekrig.runtime.threads import thread_count
from sparsekrig.simulation.batches import BATCH_VALUES
from sparsekrig.simulation.common import BYTES_PER_TARGET, job_at
from sparsekrig.simulation.options import SimulationOptions
from sparsekrig.simulation.unconditional import lattice_for, place_alone

_KRIGING_SECONDS = 6e-8  # for each value of a conditional realisation
_SEEDING_SECONDS = 5e-5  # for each realisation


def plan(
    model: Model, data: Data | None, field: FieldOptions, targets: Targets, options: SimulationOptions
) -> Plan:
    if data is None:
        covariance, places = place_alone(model, field, targets)
        sites, rows, lattice = places.sites, places.sites.points[:0], lattice_for(field, options)
        base = Plan(engine="none", exact=True, memory_bytes=sites.points.nbytes, seconds=0.005)
        base = lattice.plan(covariance.kernel, sites) if lattice else base
    else:
        base = planning.plan(model, data, field)
        covariance = BoundModel.of(with_metric(model, field.metric), data.coordinates.shape[1], field.crs)
        frame, known = (
            DataSystem(data, field.crs, covariance.space),
            np.isfinite(data.coordinates).all(axis=1),
        )
        extent = frame.extent(targets, data.coordinates[known])
        sites = frame.locate(targets, extent, covariance.kernel, BYTES_PER_TARGET).sites
        rows = covariance.space.embed(data.coordinates[known])

    job = job_at(covariance.kernel, 0.0, sites, rows, field.engine)
    if options.method == "lattice" or (options.method == "auto" and base.engine in ("lattice", "vecchia")):
        drawing = by_engine(len(sites) + len(rows))
    else:
        drawing = forecast(job, options.method)
    return with_drawing(base, drawing, len(sites), len(rows), options)


def by_engine(size: int) -> SamplerCost:
    """SamplerCost the draws of an engine that has its own, at so many targets and data."""
    return SamplerCost(False, 600.0 * size, 2e-5 * size, 1e-7 * size)


def with_drawing(
    base: Plan, drawing: SamplerCost, targets: int, rows: int, options: SimulationOptions
) -> Plan:
    """Add to the plan of conditioning that of drawing, kriging and keeping the realisations."""
    size = targets + rows
    each = drawing.each_seconds + _SEEDING_SECONDS + (_KRIGING_SECONDS * size if rows else 0)
    memory = drawing.memory_bytes + 8.0 * min(options.count * size, max(BATCH_VALUES, size))
    memory += options.result_bytes(targets) + (planning.BYTES_PER_TARGET * targets if rows else 0)
    return Plan(
        engine=base.engine,
        exact=base.exact and drawing.exact,
        memory_bytes=int(base.memory_bytes + memory),
        seconds=base.seconds + (drawing.first_seconds + options.count * each) / thread_count(),
    )
