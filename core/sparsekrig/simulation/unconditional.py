"""Realisations of a model without data."""

from dataclasses import replace

import numpy as np

from sparsekrig.engines.lattice import LatticeEngine
from sparsekrig.errors import InputError
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.kriging.planning import require_served
from sparsekrig.kriging.results import FieldReport, TrendReport
from sparsekrig.models import Model
from sparsekrig.problem.bound_model import BoundModel, with_metric
from sparsekrig.problem.inputs import Data, Targets
from sparsekrig.problem.observations import require_scales, require_variances
from sparsekrig.problem.options import KnownMean
from sparsekrig.problem.targets import DataSystem, Places
from sparsekrig.problem.transforms import transformation_of
from sparsekrig.random_fields.base import Sampler
from sparsekrig.random_fields.noise import Stream
from sparsekrig.schema import Floats, Notice
from sparsekrig.simulation.common import (
    BYTES_PER_TARGET,
    Scatter,
    Source,
    job_at,
    require_lattice,
    sampler_of,
)
from sparsekrig.simulation.options import SimulationOptions


class Unconditional(Source):
    drawer: Sampler

    def __init__(
        self, model: Model, field: FieldOptions, targets: Targets, options: SimulationOptions
    ) -> None:
        mean, self.transformation = _known_mean(field, targets), transformation_of(field.transform, None)
        covariance, places = place_alone(model, field, targets)
        if targets.scale is not None:
            require_scales(targets.scale, "target")
        self.places = replace(places, offset=mean, scale=1.0 if targets.scale is None else targets.scale)
        self.error = Scatter("error", _target_error(targets, options))
        self.notices = [*covariance.notices, *places.notices]

        sites = places.sites
        job = job_at(covariance.kernel, covariance.nugget, sites, sites.points[:0], field.engine)
        if lattice := lattice_for(field, options):
            if sites.support is not None:
                require_served(lattice, "blocks or polygons")
            self.drawer = lattice.sampler(job.kernel, sites)
        else:
            self.drawer = sampler_of(job, sites, options.method)
            if (engine := field.engine_name) not in ("auto", "exact"):
                message = f"The {engine} engine played no part, as there are no data to krige."
                self.notices.append(Notice(code="engine-unused", message=message))
        self._nugget = Scatter("nugget", np.array(job.nugget if lattice else 0.0), sites)
        self.report = FieldReport(
            seconds=0.0,
            engine="lattice" if lattice else "none",
            solver=self.drawer.backend,
            exact=True,
            model=with_metric(model, field.metric),
            metric=covariance.space.metric,
            transform=field.transform,
            trend=TrendReport(form=KnownMean(mean=mean), terms=["1"], coefficients=[mean]),
            rows_used=0,
            rows_dropped=0,
            rows_merged=0,
            sizes={},
            phase_seconds={},
        )

    def _draw(self, seed: int, indices: range) -> Floats:
        fields = self.drawer.draw(Stream(seed).branch("field"), indices)
        self._nugget.add_to(fields, seed, indices)
        return fields


def place_alone(model: Model, field: FieldOptions, targets: Targets) -> tuple[BoundModel, Places]:
    """Bind a model to the targets' own axes, and to their crs unless the options name one."""
    if targets.coordinates is not None and not len(targets.coordinates):  # nor, then, a dimension
        raise InputError("There are no targets.", remedy="Give at least one.")
    crs = field.crs or (targets.crs if targets.crs and targets.crs.lower() != "none" else None)
    dim = 2 if targets.coordinates is None else targets.coordinates.shape[1]
    dim = len(targets.grid.layout().shape) if targets.grid else dim
    covariance = BoundModel.of(with_metric(model, field.metric), dim, crs)
    no_rows = Data(
        coordinates=np.empty((0, dim)),
        values=np.empty(0),
        time_axes=targets.time_axes,
        time_unit=targets.time_unit or "days",
    )
    frame = DataSystem(no_rows, crs, covariance.space)
    return covariance, frame.locate(targets, None, covariance.kernel, BYTES_PER_TARGET)


def lattice_for(field: FieldOptions, options: SimulationOptions) -> LatticeEngine | None:
    """Return the lattice engine, if the engine or the method asks for it."""
    chosen = {field.engine_name, options.method} - {"auto"}
    if "lattice" not in chosen:
        return None
    require_lattice(len(chosen) == 1)
    return field.engine if isinstance(field.engine, LatticeEngine) else LatticeEngine()


def _known_mean(field: FieldOptions, targets: Targets) -> float:
    if targets.covariates or field.prior or field.trend in ("linear", "quadratic"):
        raise InputError(
            "Without data, a trend can be neither fitted nor drawn from a prior.",
            remedy='Give the trend {"mean": m}, or none for a mean of 0, and no covariates; or give data.',
        )
    return field.trend.of() if isinstance(field.trend, KnownMean) else 0.0


def _target_error(targets: Targets, options: SimulationOptions) -> Floats:
    if options.predict == "field" or targets.error_variance is None:
        return np.zeros(())
    require_variances(np.atleast_1d(targets.error_variance), "target")
    return targets.error_variance
