"""Where realisations come from: a model alone, or a field conditioned on data.

A conditional realisation is the kriging mean plus a draw of its error. That error has three independent
parts: the simple-kriging error of the field without its nugget, the nugget, and u R ξ for the trend.
Unless the engine draws the first itself, it is an unconditional draw less the kriging of that draw
from the data's sites, so that the one factor of the data serves every realisation.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sparsekrig.engines.lattice import LatticeEngine
from sparsekrig.engines.protocol import Columns, ErrorSampler
from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.geometry.sites import Sites
from sparsekrig.kriging import checks
from sparsekrig.kriging.inputs import FieldOptions, KnownMean, Targets
from sparsekrig.kriging.observations import require_moderate, require_variances
from sparsekrig.kriging.posterior import Places, Posterior
from sparsekrig.kriging.problem import Covariance
from sparsekrig.kriging.results import FieldReport, TrendReport
from sparsekrig.kriging.simulation_types import SimulationOptions
from sparsekrig.models import Model
from sparsekrig.parallel import blocks, map_tasks
from sparsekrig.progress import on_progress
from sparsekrig.sampling.base import Sampler
from sparsekrig.sampling.choice import Job
from sparsekrig.sampling.noise import Stream
from sparsekrig.sampling.regular import distinct
from sparsekrig.schema import Floats, Indices, Notice

BYTES_PER_TARGET = 72  # coordinates, and one field with its noise

_TARGETS_AT_A_TIME = 8192


class Source(ABC):
    """Realisations at fixed targets."""

    places: Places
    crs: str | None  # of the targets
    report: FieldReport
    notices: list[Notice]
    drawer: Sampler | ErrorSampler
    rows: int = 0  # of data

    @abstractmethod
    def draw(self, seed: int, indices: range) -> Floats:
        """Return the realisations with these indices, shape (len(indices), targets)."""


class _Scatter:
    """Independent noise with a variance for each target. Given `sites`, equal ones share theirs."""

    def __init__(self, name: str, variance: Floats, sites: Sites | None = None) -> None:
        self._name, self._deviations = name, np.sqrt(variance) if variance.any() else None
        self._places: Indices | slice = slice(None)
        if self._deviations is not None and sites is not None and sites.grid is None:
            self._places = distinct(sites.points)[1]

    def add_to(self, fields: Floats, seed: int, indices: range) -> None:
        if (deviations := self._deviations) is None:
            return

        def add(rows: slice) -> None:
            noise = Stream(seed).branch(self._name).normals(indices[rows], fields.shape[1])
            fields[rows] += deviations * noise[:, self._places]

        map_tasks(add, blocks(len(fields), (1 << 17) // fields.shape[1]))


class Unconditional(Source):
    def __init__(
        self, model: Model, field: FieldOptions, targets: Targets, options: SimulationOptions
    ) -> None:
        self._mean, self.crs = _known_mean(field, targets), field.crs
        covariance, self.places = place_alone(model, field, targets)
        space, kernel, sites = covariance.space, covariance.kernel, self.places.sites
        self._noises = [_Scatter("error", _target_error(targets, options))]
        self.notices = list(covariance.notices)

        if wants_lattice(field, options):
            lattice = field.engine if isinstance(field.engine, LatticeEngine) else LatticeEngine()
            self._sampler: Sampler = lattice.sampler(kernel, sites)
            self._noises.append(_Scatter("nugget", np.array(covariance.nugget), sites))
        else:
            job = Job(kernel, covariance.nugget, sites, sites.points[:0], _solver(field.engine))
            self._sampler = job.sampler(options.method)  # type: ignore[arg-type]
            if (engine := _engine_name(field)) not in ("auto", "exact"):
                message = f"The {engine} engine played no part, as there are no data to krige."
                self.notices.append(Notice(code="engine-unused", message=message))
        self.drawer = self._sampler
        self.report = FieldReport(
            seconds=0.0,
            engine="lattice" if self._sampler.method == "lattice" else "none",
            solver=self._sampler.backend,
            exact=True,
            model=model,
            metric=space.metric,
            trend=TrendReport(terms=["1"], coefficients=[self._mean]),
            rows_used=0,
            rows_dropped=0,
            rows_merged=0,
            sizes={},
            phase_seconds={},
        )

    def draw(self, seed: int, indices: range) -> Floats:
        fields = self._sampler.draw(Stream(seed).branch("field"), indices)
        for noise in self._noises:
            noise.add_to(fields, seed, indices)
        if self._mean:
            fields += self._mean
        return fields


class Conditional(Source):
    def __init__(self, posterior: Posterior, targets: Targets, options: SimulationOptions) -> None:
        self._posterior, solver, data = posterior, posterior.solver, posterior.observations.sites
        self.places = places = posterior.place(targets)
        self.report, self.rows, self.crs = posterior.report, len(data), posterior.options.crs
        observed = options.predict == "observation"
        error_variance = posterior.target_error(targets, len(places.sites)) if observed else np.zeros(())

        # The lattice model is not the kernel's, so only the lattice engine can draw it, and nothing else.
        on_lattice = solver.engine == "lattice"
        _require_lattice(options.method == "auto" or on_lattice == (options.method == "lattice"))
        own = solver.error_sampler(places.sites) if options.method in ("auto", "lattice") else None
        job = Job(posterior.covariance.kernel, 0.0, places.sites, data.points, _solver(posterior.engine))
        self.drawer = own or job.sampler(options.method)  # type: ignore[arg-type]

        estimate = solver.predict(posterior.columns, places.sites, places.trend, variance=False)
        blend = posterior.nugget.at(places.sites)
        kriged = blend.columns(estimate.columns, posterior.columns.values)
        unexplained = places.trend - kriged[:, 1:]
        self._mean = posterior.basis.offset + kriged[:, 0] + unexplained @ posterior.coefficients
        self._spread, self._share = (unexplained @ posterior.coefficient_root).T, blend.share
        checks.require_finite(self._mean, None, answered=~np.isnan(estimate.columns[:, 0]))
        self._noises = [
            _Scatter("nugget", blend.noise_variance, places.sites),
            _Scatter("error", error_variance),
        ]
        self.notices = [
            *posterior.notices,
            *estimate.notices,
            *checks.isolated_targets(estimate.isolated & (blend.share == 1) & ~np.isnan(self._mean)),
            *checks.overshoot(self._mean, posterior.observations.values, posterior.basis.offset),
        ]

    def draw(self, seed: int, indices: range) -> Floats:
        if isinstance(self.drawer, ErrorSampler):
            fields = self.drawer.draw(seed, indices)
        else:
            fields = self._kriged_errors(self.drawer, seed, indices)
        shifts = Stream(seed).branch("trend").normals(indices, len(self._spread))

        def finish(part: slice) -> None:
            fields[:, part] *= self._share[part]
            fields[:, part] += self._mean[part] + shifts @ self._spread[:, part]

        map_tasks(finish, blocks(len(self._mean), (1 << 17) // len(indices)))
        for noise in self._noises:
            noise.add_to(fields, seed, indices)
        return fields

    def _kriged_errors(self, sampler: Sampler, seed: int, indices: range) -> Floats:
        posterior, solver, sites = self._posterior, self._posterior.solver, self.places.sites
        joint = sampler.draw(Stream(seed).branch("field"), indices)
        fields, observed = joint[:, : len(sites)], joint[:, len(sites) :]
        _Scatter("data", posterior.noise).add_to(observed, seed, indices)
        values = np.ascontiguousarray(observed.T)
        if solver.global_trend:
            columns, trend = (
                Columns(values, solver.solve(values) if solver.uses_solved else None),
                self.places.trend[:, :0],
            )
        else:
            columns, trend = Columns(np.hstack([values, posterior.basis.at_data]), None), self.places.trend

        def subtract(part: slice) -> None:
            kriged = solver.predict(columns, sites[part], trend[part], variance=False).columns
            fields[:, part] -= kriged[:, : len(indices)].T

        # The exact engine treats each target alone, and its product with many columns runs best in pieces.
        parts = blocks(len(sites), _TARGETS_AT_A_TIME if solver.engine == "exact" else len(sites))
        with on_progress(lambda stage, fraction: None):
            map_tasks(subtract, parts)
        return fields


def place_alone(
    model: Model, field: FieldOptions, targets: Targets, extent: Floats | None = None
) -> tuple[Covariance, Places]:
    """Bind a model to the targets' own space, where there is no conditioned field to place them."""
    coordinates, grid = targets.locate(extent, BYTES_PER_TARGET)
    if not len(coordinates):
        raise InputError("There are no targets.", remedy="Give at least one.")
    require_moderate(coordinates, "coordinates", "target")
    covariance = Covariance.of(model, coordinates.shape[1], field.crs)
    sites = Sites(
        covariance.space.embed(coordinates, "target"), None if covariance.space.geographic else grid
    )
    return covariance, Places(coordinates, grid, sites, coordinates[:, :0])


def wants_lattice(field: FieldOptions, options: SimulationOptions) -> bool:
    """Return whether a simulation without data is to be on the lattice, by its engine or by its method."""
    chosen = {_engine_name(field), options.method} - {"auto"}
    _require_lattice("lattice" not in chosen or len(chosen) == 1)
    return "lattice" in chosen


def _engine_name(field: FieldOptions) -> str:
    return field.engine if isinstance(field.engine, str) else field.engine.type


def _known_mean(field: FieldOptions, targets: Targets) -> float:
    if targets.covariates or field.trend in ("linear", "quadratic"):
        raise InputError(
            "Without data, the coefficients of a trend or of covariates are not known.",
            remedy='Give the trend {"mean": m}, or none for a mean of 0; or give data.',
        )
    return field.trend.mean if isinstance(field.trend, KnownMean) else 0.0


def _target_error(targets: Targets, options: SimulationOptions) -> Floats:
    if options.predict == "field" or targets.error_variance is None:
        return np.zeros(())
    require_variances(np.atleast_1d(targets.error_variance), "target")
    return targets.error_variance


def _solver(engine: Any) -> Any:
    return getattr(engine, "solver", "auto")


def _require_lattice(consistent: bool) -> None:
    if not consistent:
        raise UnsupportedError(
            'The lattice engine draws by the method "lattice" alone, and no other engine has that method.',
            remedy='Leave the method at "auto".',
        )
