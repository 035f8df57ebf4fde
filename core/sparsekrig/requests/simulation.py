"""Simulation as a request: from a model alone, from data and a model, or from a stored field."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from pydantic import ConfigDict, Field

from sparsekrig.engines.costs import Plan
from sparsekrig.io.limits import require_count
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.models import Model
from sparsekrig.requests.base import PlanAndRun, Prepared
from sparsekrig.requests.datasets.data import DataInput, LoadedData, read_data
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.datasets.targets import LoadedTargets, TargetsInput, read_targets
from sparsekrig.requests.inquiry import Conditioned, Inquiry, PosedField, PreparedInquiry
from sparsekrig.requests.model_forms import nothing_to_fit
from sparsekrig.requests.prediction import EXAMPLE_DATA, EXAMPLE_MODEL, ConditionRequest, options_of
from sparsekrig.requests.presentation import Styled
from sparsekrig.simulation.cost import plan_conditional, plan_unconditional
from sparsekrig.simulation.options import Simulation, SimulationOptions
from sparsekrig.simulation.run import require_possible, simulate_conditional, simulate_unconditional
from sparsekrig.simulation.sources import Conditional
from sparsekrig.simulation.target_sizes import TargetSizes

_DRAWS: dict[str, Any] = {"targets": {"grid": {"bbox": [0, 0, 9, 6], "cell": 3}}, "count": 2, "seed": 1}
_SUMMARIES: dict[str, Any] = {
    "targets": {"coordinates": [[5, 3], [8, 5]]},
    "count": 200,
    "realisations": False,
    "quantiles": [0.05, 0.95],
    "thresholds": [4.5],
}


def masked_sizes(
    places: LoadedTargets, options: SimulationOptions, crs: str | None, time_units: Mapping[int, str]
) -> TargetSizes | None:
    """Return the sizes of the cells that a mask leaves, which reach the library as listed points."""
    grid = places.restored.get("grid")
    if not options.thresholds or places.kept is None or grid is None:
        return None
    cells = TargetSizes.of_cells(grid, places.restored.get("crs") or places.targets.crs or crs, time_units)
    return replace(cells, each=cells.each[places.kept])


class _SimulationInquiry(Inquiry[Simulation]):
    def __init__(self, places: LoadedTargets, options: SimulationOptions, posed: PosedField) -> None:
        super().__init__(posed)
        self._places, self._options, self.memory_bytes = places, options, self.bytes_at(places)
        require_possible(self.planned, places.targets, options)

    @cached_property
    def _source(self) -> Conditional:
        return Conditional(self.planned.formulation, self._places.targets, self._options)

    def plan(self, *, conditioned: bool) -> Plan:
        return plan_conditional(
            self.planned, self._source.located.sites, self._options, conditioned=conditioned
        )

    def check(self) -> Callable[[Posterior], Simulation]:
        source, places, options = self._source, self._places, self._options
        sizes = masked_sizes(places, options, self.observations.crs, source.located.time_units)
        return lambda field: places.finish(
            simulate_conditional(field, places.targets, options, sizes, source)
        )


class FieldSimulateRequest(Styled, SimulationOptions):
    """Realisations of a field that is already conditioned."""

    model_config = ConfigDict(json_schema_extra={"examples": [_DRAWS, _SUMMARIES]})

    targets: TargetsInput

    def prepare_on(
        self, posed: PosedField, sources: Sources, stored: Callable[[], Conditioned]
    ) -> Prepared[Simulation]:
        """Read and check the targets. `stored` gives the field, and is called only by the work."""
        places, options = self._places(sources, posed.observations), options_of(self, SimulationOptions)
        return PreparedInquiry(posed, partial(_SimulationInquiry, places, options), stored)

    def _places(
        self, sources: Sources, observations: LoadedData | None, crs: str | None = None
    ) -> LoadedTargets:
        places = read_targets(self.targets, sources, observations, crs)
        require_count("values", self.count * places.count)
        self.require_within_limits(places.count)
        return places


class SimulateRequest(FieldSimulateRequest, ConditionRequest):
    """Realisations of a Gaussian field at targets: conditional on data, or unconditional without them."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {"model": EXAMPLE_MODEL} | _DRAWS,
                {"data": EXAMPLE_DATA, "model": EXAMPLE_MODEL} | _SUMMARIES,
            ]
        }
    )

    data: DataInput | None = Field(  # type: ignore[assignment]
        None, description='Without data the mean is 0, or that of the trend {"mean": m}.'
    )

    def prepare(self, sources: Sources) -> Prepared[Simulation]:
        observations = None if self.data is None else read_data(self.data, sources, self.crs)
        places, options = self._places(sources, observations, self.crs), options_of(self, SimulationOptions)
        if observations is not None:
            # The engine does not follow the targets, so that a seed gives the same as on a stored field.
            posed = self.pose(observations, places.targets)
            return PreparedInquiry(posed, partial(_SimulationInquiry, places, options))
        if not isinstance(model := self.model, Model):
            raise nothing_to_fit(model)
        field = options_of(self, FieldOptions, crs=self.crs or places.restored.get("crs"))
        job = model, field, places.targets, options
        return PlanAndRun(
            partial(plan_unconditional, *job),
            lambda: places.finish(simulate_unconditional(*job, masked_sizes(places, options, field.crs, {}))),
        )

    def run(self, sources: Sources) -> Simulation:
        return self.prepare(sources).run()
