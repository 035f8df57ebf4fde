"""What a prediction would take, without doing it."""

from sparsekrig.engines.choice import choose_engine
from sparsekrig.engines.protocol import Plan
from sparsekrig.kriging.inputs import Data, FieldOptions, Targets
from sparsekrig.kriging.problem import pose
from sparsekrig.models import Model

BYTES_PER_TARGET = 200  # coordinates, trend terms, estimates and their copies in the kriging layer
_BYTES_PER_ROW = 300


def plan(model: Model, data: Data, options: FieldOptions, targets: Targets | None = None) -> Plan:
    covariance, observations = pose(model, data, options)
    count = targets.count(observations.coordinates, BYTES_PER_TARGET) if targets else 0
    engine = choose_engine(options.engine, covariance.kernel, observations.sites)
    estimate = engine.plan(covariance.kernel, observations.sites, count)
    return estimate.model_copy(
        update={
            "memory_bytes": estimate.memory_bytes
            + BYTES_PER_TARGET * count
            + _BYTES_PER_ROW * len(observations),
            "seconds": estimate.seconds + 1e-6 * (count + len(observations)) + 0.005,
        }
    )
