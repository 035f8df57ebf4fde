"""Realisations of a field conditioned on data: the kriging mean plus a draw of its error.

That error has three independent parts: the simple-kriging error of the field without its nugget, the
nugget, and u R ξ for the trend. Unless the engine draws the first itself, it is an unconditional draw less
the kriging of that draw from the data's sites, so that the one factor of the data serves every realisation.
"""

import numpy as np

from sparsekrig.engines.protocol import Columns, ErrorSampler
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.problem.inputs import Targets
from sparsekrig.random_fields.base import Sampler
from sparsekrig.random_fields.noise import Stream
from sparsekrig.runtime.progress import unreported
from sparsekrig.runtime.threads import blocks, map_tasks
from sparsekrig.schema import Floats
from sparsekrig.simulation.common import TASK_VALUES, Scatter, Source, job_at, require_lattice, sampler_of
from sparsekrig.simulation.options import Method, SimulationOptions

_TARGETS_AT_A_TIME = 8192


class Conditional(Source):
    def __init__(self, posterior: Posterior, targets: Targets, options: SimulationOptions) -> None:
        self._posterior, self.transformation = posterior, posterior.transformation
        self.places = places = posterior.place(targets)
        self.report, self.rows = posterior.report, len(posterior.noise)
        observed = options.predict == "observation"
        variance = posterior.target_error(targets, len(places.sites)) if observed else np.zeros(())
        self.error = Scatter("error", variance)
        self.drawer = self._drawer(options.method)

        answer = posterior.krige(places, variance=False)
        self._mean, self._share = answer.mean, answer.blend.share
        self._spread = (answer.unexplained @ posterior.coefficient_root).T
        self._nugget = Scatter("nugget", answer.blend.noise_variance, places.sites)
        self.notices = [*posterior.notices, *places.notices, *answer.notices]

    def _drawer(self, method: Method) -> Sampler | ErrorSampler:
        posterior, sites = self._posterior, self.places.sites
        # The lattice model is not the kernel's, so that engine's own draws are the only right ones for it.
        require_lattice(method == "auto" or (posterior.solver.engine == "lattice") == (method == "lattice"))
        if method in ("auto", "lattice") and (own := posterior.solver.error_sampler(sites)):
            return own
        data = posterior.observations.sites.points
        return sampler_of(
            job_at(posterior.covariance.kernel, 0.0, sites, data, posterior.engine), sites, method
        )

    def _draw(self, seed: int, indices: range) -> Floats:
        if isinstance(self.drawer, ErrorSampler):
            fields = self.drawer.draw(seed, indices)
        else:
            fields = self._kriged_errors(self.drawer, seed, indices)
        shifts = Stream(seed).branch("trend").normals(indices, len(self._spread))

        def finish(part: slice) -> None:
            fields[:, part] *= self._share[part]
            fields[:, part] += self._mean[part] + shifts @ self._spread[:, part]

        map_tasks(finish, blocks(len(self._mean), TASK_VALUES // len(indices)))
        self._nugget.add_to(fields, seed, indices)
        return fields

    def _kriged_errors(self, sampler: Sampler, seed: int, indices: range) -> Floats:
        posterior, solver, sites = self._posterior, self._posterior.solver, self.places.sites
        joint = sampler.draw(Stream(seed).branch("field"), indices)
        fields, observed = joint[:, : len(sites)], joint[:, len(sites) :]
        Scatter("data", posterior.noise).add_to(observed, seed, indices)
        values, trend = np.ascontiguousarray(observed.T), self.places.trend
        if solver.global_trend:
            columns, trend = (
                Columns(values, solver.solve(values) if solver.uses_solved else None),
                trend[:, :0],
            )
        else:
            columns = Columns(np.hstack([values, posterior.columns.values[:, 1:]]), None)

        def subtract(part: slice) -> None:
            kriged = solver.predict(columns, sites[part], trend[part], variance=False).columns
            fields[:, part] -= kriged[:, : len(indices)].T

        # The exact engine treats each target alone, and its product with many columns runs best in pieces.
        parts = blocks(len(sites), _TARGETS_AT_A_TIME if solver.engine == "exact" else len(sites))
        with unreported():
            map_tasks(subtract, parts)
        return fields
