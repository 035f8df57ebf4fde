"""Simulation as a request: from a model alone, from data and a model, or from a stored field."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

from pydantic import ConfigDict, Field

from sparsekrig.categories.results import CategorySimulation
from sparsekrig.engines.costs import Plan
from sparsekrig.errors import UnsupportedError
from sparsekrig.geometry.barriers import Barriers
from sparsekrig.groups.results import GroupedSimulation
from sparsekrig.io.limits import require_count
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.models import Model
from sparsekrig.requests.base import PlanAndRun, Prepared
from sparsekrig.requests.datasets.barriers import read_barriers
from sparsekrig.requests.datasets.data import DataInput, LoadedData, read_data
from sparsekrig.requests.datasets.sources import Sources
from sparsekrig.requests.datasets.targets import LoadedTargets, TargetsInput, read_targets
from sparsekrig.requests.inquiry import Conditioned, Inquiry, PosedField, PreparedInquiry
from sparsekrig.requests.model_forms import nothing_to_fit
from sparsekrig.requests.prediction import (
    EXAMPLE_DATA,
    EXAMPLE_MODEL,
    ConditionRequest,
    PredictRequest,
    options_of,
)
from sparsekrig.requests.presentation import Styled
from sparsekrig.requests.repeated.categories import PreparedCategorySimulation
from sparsekrig.requests.repeated.groups import PreparedGroups
from sparsekrig.requests.totals.inventory import read_inventory
from sparsekrig.requests.totals.options import SimulationWithTotals
from sparsekrig.schema import Notice
from sparsekrig.simulation.cost import plan_conditional, plan_unconditional
from sparsekrig.simulation.options import Simulation, SimulationOptions
from sparsekrig.simulation.run import require_possible, simulate_conditional, simulate_unconditional
from sparsekrig.simulation.sources import Conditional
from sparsekrig.simulation.target_sizes import TargetSizes
from sparsekrig.simulation.totals import Inventory

_DRAWS: dict[str, Any] = {"targets": {"grid": {"bbox": [0, 0, 9, 6], "cell": 3}}, "count": 2, "seed": 1}
_SUMMARIES: dict[str, Any] = {
    "targets": {"coordinates": [[5, 3], [8, 5]]},
    "count": 200,
    "realisations": False,
    "quantiles": [0.05, 0.95],
    "thresholds": [4.5],
}


@dataclass(frozen=True)
class Drawing:
    """Where to draw and what to keep, with every file read."""

    places: LoadedTargets
    options: SimulationOptions
    sizes: TargetSizes | None  # of the cells that a mask leaves, which reach the library as listed points
    inventory: Inventory | None

    @classmethod
    def read(
        cls,
        targets: TargetsInput,
        asked: SimulationWithTotals,
        sources: Sources,
        data: LoadedData | None,
        crs: str | None = None,
        barriers: Barriers | None = None,
    ) -> Self:
        """`crs` and `barriers` are the request's, and count only without data."""
        if asked.totals is None:
            places, inventory = read_targets(targets, sources, data, crs, barriers), None
        else:
            places, inventory = read_inventory(targets, asked, sources, data, crs, barriers)
        return cls.at(places, asked, data, crs, inventory)

    @classmethod
    def at(
        cls,
        places: LoadedTargets,
        asked: SimulationWithTotals,
        data: LoadedData | None,
        crs: str | None = None,
        inventory: Inventory | None = None,
    ) -> Self:
        require_count("values", asked.count * places.count)
        asked.require_within_limits(places.count)
        grid, sizes = places.restored.get("grid"), None
        if asked.thresholds and places.kept is not None and grid is not None:
            own = places.restored.get("crs") or places.targets.crs or (data.crs if data else crs)
            dates = dict.fromkeys(data.data.first.time_axes, data.data.first.time_unit) if data else {}
            cells = TargetSizes.of_cells(grid, own, dates)
            sizes = replace(cells, each=cells.each[places.kept])
        return cls(places, options_of(asked, SimulationWithTotals), sizes, inventory)

    def given(self, field: Posterior, source: Conditional | None = None) -> Simulation:
        job = self.places.targets, self.options, self.sizes, self.inventory
        return self.places.finish(simulate_conditional(field, *job, source))

    def without_data(self, model: Model, field: FieldOptions) -> Simulation:
        job = self.places.targets, self.options, self.sizes, self.inventory
        return self.places.finish(simulate_unconditional(model, field, *job))

    def with_totals(self, plan: Plan) -> Plan:
        """Add the cost of the totals to that of the draws."""
        if self.inventory is None:
            return plan
        memory, seconds = self.inventory.cost(self.options.count)
        added = {"memory_bytes": plan.memory_bytes + memory, "seconds": plan.seconds + seconds}
        return plan.model_copy(update=added)


class _SimulationInquiry(Inquiry[Simulation]):
    def __init__(self, drawing: Drawing, posed: PosedField) -> None:
        super().__init__(posed)
        self._drawing, self.memory_bytes = drawing, self.bytes_at(drawing.places)
        require_possible(self.planned, drawing.places.targets, drawing.options)

    @cached_property
    def _source(self) -> Conditional:
        return Conditional(self.planned.formulation, self._drawing.places.targets, self._drawing.options)

    def plan(self, *, conditioned: bool) -> Plan:
        job = self.planned, self._source.located.sites, self._drawing.options
        return self._drawing.with_totals(plan_conditional(*job, conditioned=conditioned))

    def check(self) -> Callable[[Posterior], Simulation]:
        return partial(self._drawing.given, source=self._source)


class FieldSimulateRequest(Styled, SimulationWithTotals):
    """Realisations of a field that is already conditioned."""

    model_config = ConfigDict(json_schema_extra={"examples": [_DRAWS, _SUMMARIES]})

    targets: TargetsInput

    def prepare_on(
        self, posed: PosedField, sources: Sources, stored: Callable[[], Conditioned]
    ) -> Prepared[Simulation]:
        """Read and check the targets. `stored` gives the field, and is called only by the work."""
        drawing = Drawing.read(self.targets, self, sources, posed.observations)
        return PreparedInquiry(posed, partial(_SimulationInquiry, drawing), stored)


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

    def prepare_at(self, observations: LoadedData, places: LoadedTargets) -> Prepared[Any]:
        """Return the work for one group or for classes, at targets that were read."""
        drawing = Drawing.at(places, self, observations)
        if not observations.data.first.categorical:
            return self._conditional(observations, drawing)
        names = self.model_fields_set - SimulationWithTotals.model_fields.keys()
        prediction = PredictRequest.model_construct(**{name: getattr(self, name) for name in names})
        return PreparedCategorySimulation(prediction, drawing.options, observations, places)

    def _conditional(self, observations: LoadedData, drawing: Drawing) -> Prepared[Simulation]:
        # The engine does not follow the targets, so that a seed gives the same as on a stored field.
        cutoffs = drawing.options.summed or bool(drawing.options.thresholds)
        posed = self.pose(observations, drawing.places.targets, cutoffs=cutoffs)
        return PreparedInquiry(posed, partial(_SimulationInquiry, drawing))

    def _repeated(self, observations: LoadedData, sources: Sources) -> Prepared[Any]:
        if self.totals is not None:
            raise UnsupportedError(
                "`totals` take one variable of amounts, and neither groups nor classes.",
                remedy="Give the rows of one group, and its cells as a mask. For areas, use `thresholds`.",
            )
        if observations.data.first.grouped:
            return PreparedGroups(self, observations, sources, GroupedSimulation)
        return self.prepare_at(observations, read_targets(self.targets, sources, observations))

    def prepare(self, sources: Sources) -> Prepared[Any]:
        observations = None if self.data is None else read_data(self.data, sources, self.crs, self.barriers)
        if observations and (observations.data.first.grouped or observations.data.first.categorical):
            return self._repeated(observations, sources)
        notices: list[Notice] = []
        barriers = None if observations else read_barriers(self.barriers, sources, notices)
        drawing = Drawing.read(self.targets, self, sources, observations, self.crs, barriers)
        (places := drawing.places).notices.extend(notices)
        if observations is not None:
            return self._conditional(observations, drawing)
        if not isinstance(model := self.model, Model):
            raise nothing_to_fit(model)
        field = options_of(self, FieldOptions, crs=self.crs or places.restored.get("crs"), barriers=barriers)
        return PlanAndRun(
            lambda: drawing.with_totals(plan_unconditional(model, field, places.targets, drawing.options)),
            partial(drawing.without_data, model, field),
        )

    def run(self, sources: Sources) -> Simulation | CategorySimulation | GroupedSimulation:
        return self.prepare(sources).run()
