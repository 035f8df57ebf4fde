"""Simulation as a request: from a model alone, from data and a model, or from a stored field."""

from typing import Any

from pydantic import ConfigDict, Field

from sparsekrig.engines.costs import Plan
from sparsekrig.errors import InputError
from sparsekrig.io.limits import require_count
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.kriging.planning import PlannedField
from sparsekrig.models import Model
from sparsekrig.requests.datasets.data import DataInput, LoadedData, read_data
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.datasets.targets import LoadedTargets, TargetsInput, read_targets
from sparsekrig.requests.prediction import (
    EXAMPLE_DATA,
    EXAMPLE_MODEL,
    Conditioned,
    ConditionRequest,
    options_of,
)
from sparsekrig.schema import Floats
from sparsekrig.simulation.batches import cell_areas
from sparsekrig.simulation.cost import plan_conditional, plan_unconditional
from sparsekrig.simulation.options import Simulation, SimulationOptions
from sparsekrig.simulation.run import simulate_conditional, simulate_unconditional

_DRAWS: dict[str, Any] = {"targets": {"grid": {"bbox": [0, 0, 9, 6], "cell": 3}}, "count": 2, "seed": 1}
_SUMMARIES: dict[str, Any] = {
    "targets": {"coordinates": [[5, 3], [8, 5]]},
    "count": 200,
    "realisations": False,
    "quantiles": [0.05, 0.95],
    "thresholds": [4.5],
}


class FieldSimulateRequest(SimulationOptions):
    """Realisations of a field that is already conditioned."""

    model_config = ConfigDict(json_schema_extra={"examples": [_DRAWS, _SUMMARIES]})

    targets: TargetsInput

    def run_on(self, conditioned: Conditioned, sources: Sources) -> Simulation:
        return self._run_at(conditioned, self._places(sources, conditioned.observations))

    def _places(
        self, sources: Sources, observations: LoadedData | None, crs: str | None = None
    ) -> LoadedTargets:
        places = read_targets(self.targets, sources, observations, crs)
        require_count("values", self.count * places.count)
        self.require_within_limits(places.count)
        return places

    def _run_at(self, conditioned: Conditioned, places: LoadedTargets) -> Simulation:
        areas = self._masked_areas(places, conditioned.observations.crs)
        options = options_of(self, SimulationOptions)
        result = simulate_conditional(conditioned.field, places.targets, options, areas)
        return conditioned.observations.finish(places.finish(result))

    def _masked_areas(self, places: LoadedTargets, crs: str | None) -> Floats | None:
        """Return the sizes of the cells that a mask leaves, which reach the library as listed points."""
        grid = places.restored.get("grid")
        if not self.thresholds or places.kept is None or grid is None:
            return None
        return cell_areas(grid, places.restored.get("crs") or places.targets.crs or crs)[places.kept]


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

    def run(self, sources: Sources) -> Simulation:
        # The targets are read, and the limits checked, before the data are factorised.
        observations, places, field = self._read(sources)
        if observations:
            return self._run_at(self.condition(sources, observations, places.targets), places)
        options, areas = options_of(self, SimulationOptions), self._masked_areas(places, field.crs)
        return places.finish(
            simulate_unconditional(self._given_model(), field, places.targets, options, areas)
        )

    def plan(self, sources: Sources) -> Plan:
        observations, places, field = self._read(sources)
        options = options_of(self, SimulationOptions)
        if observations is None:
            return plan_unconditional(self._given_model(), field, places.targets, options)
        if isinstance(self.model, str):  # the model is yet to be fitted
            base = self._plan(observations, places)
            drawing = {
                "memory_bytes": base.memory_bytes + int(options.result_bytes(places.count)),
                "seconds": base.seconds + 2e-7 * self.count * places.count,
            }
            return base.model_copy(update=drawing)
        return plan_conditional(PlannedField(self.model, observations.data, field), places.targets, options)

    def _read(self, sources: Sources) -> tuple[LoadedData | None, LoadedTargets, FieldOptions]:
        observations = None if self.data is None else read_data(self.data, sources, self.crs)
        places = self._places(sources, observations, self.crs)
        crs = observations.crs if observations else self.crs or places.restored.get("crs")
        return observations, places, options_of(self, FieldOptions, crs=crs)

    def _given_model(self) -> Model:
        if not isinstance(self.model, Model):
            raise InputError("There is no model, and there are no data to fit one to.", remedy="Give either.")
        return self.model
