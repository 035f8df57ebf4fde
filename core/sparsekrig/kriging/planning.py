"""Which engine serves a prediction, and what it would take, without doing it."""

from sparsekrig.covariance.kernel import Kernel
from sparsekrig.engines.choice import choose_engine
from sparsekrig.engines.protocol import Engine, Plan
from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.models import Model
from sparsekrig.problem.bound_model import BoundModel, with_metric
from sparsekrig.problem.inputs import Data, Targets, Variables
from sparsekrig.problem.targets import DataSystem
from sparsekrig.problem.variables import Stack, variables_of

BYTES_PER_TARGET = 200  # coordinates, trend terms, estimates and their copies in the kriging layer
BYTES_PER_LAYER = 24  # a number of the result, with its copies
_BYTES_PER_SITE = 100  # what that layer holds of a row or a target while the engine is at its peak
_SECONDS_PER_NODE = 5e-7
_SECONDS_PER_POLYGON = 0.02


def require_served(engine: Engine, subject: str) -> None:
    if not engine.extended:
        raise UnsupportedError(
            f"The {engine.type} engine kriges one variable's values at points, and cannot take {subject}.",
            remedy='Set the engine to "exact" or "tiled"; with many data, use a model with compact support.',
        )


def engine_for(options: FieldOptions, kernel: Kernel, sites: Sites) -> Engine:
    engine = choose_engine(options.engine, kernel, sites)
    if not (kernel.univariate and sites.are_points):
        require_served(engine, "gradients" if kernel.univariate else "several variables")
    return engine


def plan(model: Model, data: Data | Variables, options: FieldOptions, targets: Targets | None = None) -> Plan:
    model, dim = with_metric(model, options.metric), data.first.coordinates.shape[1]
    covariance = BoundModel.of(model, dim, options.crs)
    stack, count, averaging = Stack(variables_of(model, data, covariance, options)), 0, 0.0
    if targets is not None:
        frame = DataSystem(data.first, options.crs, covariance.space)
        extent = frame.extent(targets, stack.coordinates) if targets.grid else None
        count = targets.count(extent, BYTES_PER_TARGET) * len(stack.variables)
        nodes = targets.block.count(dim) if targets.block else 0
        averaging = count * (_SECONDS_PER_POLYGON if targets.polygons else _SECONDS_PER_NODE * nodes)
    estimate = engine_for(options, covariance.kernel, stack.sites).plan(covariance.kernel, stack.sites, count)
    rows = len(stack.sites)
    return estimate.model_copy(
        update={
            "memory_bytes": estimate.memory_bytes + _BYTES_PER_SITE * (count + rows),
            "seconds": estimate.seconds + averaging + 1e-6 * (count + rows) + 0.005,
        }
    )
