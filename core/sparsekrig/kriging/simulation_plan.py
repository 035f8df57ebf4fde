"""What a simulation would take, without doing it."""

from sparsekrig.engines.lattice import LatticeEngine
from sparsekrig.engines.protocol import Plan
from sparsekrig.errors import InputError
from sparsekrig.kriging import planning
from sparsekrig.kriging.inputs import Data, FieldOptions, Targets
from sparsekrig.kriging.problem import pose
from sparsekrig.kriging.simulation import BATCH_VALUES
from sparsekrig.kriging.simulation_sources import BYTES_PER_TARGET, place_alone, wants_lattice
from sparsekrig.kriging.simulation_types import SimulationOptions
from sparsekrig.models import Model
from sparsekrig.parallel import thread_count
from sparsekrig.sampling.choice import Job
from sparsekrig.sampling.forecast import Forecast, forecast

_KRIGING_SECONDS = 4e-8  # for each value of a conditional realisation


def plan(
    model: Model, data: Data | None, field: FieldOptions, targets: Targets, options: SimulationOptions
) -> Plan:
    if data is None:
        options.require_within_limits(targets.count(None, BYTES_PER_TARGET))
        covariance, places = place_alone(model, field, targets)
        sites, rows = places.sites, places.sites.points[:0]
        base = Plan(engine="none", exact=True, memory_bytes=8 * sites.points.size, seconds=0.005)
        if wants_lattice(field, options):
            lattice = field.engine if isinstance(field.engine, LatticeEngine) else LatticeEngine()
            base = lattice.plan(covariance.kernel, sites)
    else:
        covariance, observations = pose(model, data, field)
        extent = covariance.space.contiguous(observations.coordinates)
        options.require_within_limits(targets.count(extent, BYTES_PER_TARGET))
        sites, rows = place_alone(model, field, targets, extent)[1].sites, observations.sites.points
        if sites.dim != rows.shape[1]:
            raise InputError(
                "The targets and the data differ in dimension.", remedy="Give them the same axes."
            )
        base = planning.plan(model, data, field)
        base = base.model_copy(
            update={"memory_bytes": base.memory_bytes + planning.BYTES_PER_TARGET * len(sites)}
        )

    size = len(sites) + len(rows)
    if options.method == "lattice" or (options.method == "auto" and base.engine in ("lattice", "vecchia")):
        drawing = Forecast(False, 600.0 * size, 2e-5 * size, 1e-7 * size)
    else:
        drawing = forecast(Job(covariance.kernel, 0.0, sites, rows), options.method)
    each = drawing.each_seconds + 3e-5 + (_KRIGING_SECONDS * size if len(rows) else 0)
    batch = 8.0 * min(options.count * size, max(BATCH_VALUES, size))
    return Plan(
        engine=base.engine,
        exact=base.exact and drawing.exact,
        memory_bytes=int(base.memory_bytes + drawing.memory_bytes + batch + options.result_bytes(len(sites))),
        seconds=base.seconds + (drawing.first_seconds + options.count * each) / thread_count(),
    )
