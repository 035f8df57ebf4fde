"""Where realisations come from: a conditioned field, or a model alone."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from sparsekrig.engines.accuracy import worst_error
from sparsekrig.errors import UnsupportedError
from sparsekrig.kriging import diagnostics
from sparsekrig.kriging.draws import ConditionalDraws, NodeAverages, Scatter
from sparsekrig.kriging.extrapolation import Extrapolation
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.kriging.results import FieldReport
from sparsekrig.models.multivariate import semidefinite_root
from sparsekrig.problem.bound_model import BoundModel
from sparsekrig.problem.formulation import Formulation
from sparsekrig.problem.inputs import Targets
from sparsekrig.problem.problem import Problem
from sparsekrig.problem.targets import Places
from sparsekrig.problem.transforms import Transformation
from sparsekrig.random_fields.at_sites import require_method_at, require_nodes
from sparsekrig.random_fields.base import Sampler
from sparsekrig.random_fields.noise import Stream
from sparsekrig.schema import Floats, Notice
from sparsekrig.simulation.options import SimulationOptions

BYTES_PER_TARGET = 72  # coordinates, and one field with its noise


class Source(ABC):
    """Realisations of each variable at fixed targets.

    The mean over a block of a transformed field is drawn at its nodes, and averaged in the data's units.
    """

    problem: Problem
    report: FieldReport
    notices: list[Notice]
    sampler: Sampler
    error: Scatter  # of a new observation ...
    noise_sills: Floats  # ... and the covariance among the variables of a nugget that is its noise too

    def __init__(
        self,
        located: Places,
        model: BoundModel,
        names: Sequence[str | None],
        transformations: Sequence[Transformation],
    ) -> None:
        self.located, self.names, self.transformations, means = located, names, transformations, None
        if located.sites.support is not None and not transformations[0].identity:
            require_nodes(located.sites, len(names))
            located, means = located.nodes()
        self.places = [self._places(located, index) for index in range(len(names))]
        self._averages = [
            NodeAverages(nodes, means, model, transformation)
            for nodes, transformation in zip(self.places, transformations, strict=True)
            if means is not None
        ]
        for averages, transformation in zip(self._averages, transformations, strict=False):
            if np.isnan(transformation.moments(np.zeros(1), averages.nugget[:1])[0]):
                raise UnsupportedError(
                    "With a negative Box-Cox power and a nugget, the mean over an area is infinite.",
                    remedy="Use a power of 0 or more, or simulate at points.",
                )

    @property
    def values_drawn(self) -> int:
        """How many numbers one realisation takes, at targets or their nodes and at the data."""
        return len(self.places) * len(self.places[0].sites) + len(self.problem)

    def draw(self, seed: int, indices: range) -> list[Floats]:
        """Return each variable's realisations on the model's scale, shape (len(indices), targets)."""
        joint = self._draw(seed, indices)
        if self.noise_sills.any():
            root = semidefinite_root(self.noise_sills)
            assert root is not None
            noise = Stream(seed).branch("noise").normals(indices, joint.shape[1])
            noise *= np.tile(np.sqrt(self.problem.covariance.nugget_factors(self.places[0].sites)), len(root))
            joint += (root @ noise.reshape(len(joint), len(root), -1)).reshape(joint.shape)
        variables = np.hsplit(joint, len(self.places))
        for fields, places in zip(variables, self.places, strict=True):
            if np.any(places.scale != 1):
                fields *= places.scale
            if places.offset:
                fields += places.offset
        self.error.add_to(joint, seed, indices)
        for index, averages in enumerate(self._averages):
            variables[index] = self.transformations[index].forward(averages.of(variables[index]))
        return variables

    @abstractmethod
    def _places(self, located: Places, index: int) -> Places:
        """Return the places of one variable."""

    @abstractmethod
    def _draw(self, seed: int, indices: range) -> Floats:
        """Return the realisations of all variables side by side, on the engine's scale."""


class Conditional(Source):
    """Making one checks the targets, and needs no factor. It draws once it is `given` the field."""

    def __init__(self, formulation: Formulation, targets: Targets, options: SimulationOptions) -> None:
        self._formulation, self._method, self._summed = formulation, options.method, options.summed
        self.problem, variables = formulation.problem, formulation.variables
        located = formulation.locate(targets, BYTES_PER_TARGET * len(variables))
        names, transformations = [v.name for v in variables], [v.transformation for v in variables]
        super().__init__(located, formulation.field_model, names, transformations)
        observed = range(len(variables)) if options.predict == "observation" else ()
        errors = [formulation.target_error(targets, len(located.sites), index) for index in observed]
        self.error = Scatter("error", np.concatenate([np.zeros(0), *errors]))
        self.noise_sills = formulation.noise_sills * (options.predict == "observation")
        require_method_at(formulation.bound.kernel, self.places[0].sites, options.method)

    def given(self, posterior: Posterior) -> Self:
        formulation, variables = self._formulation, self._formulation.variables
        self._draws = draws = ConditionalDraws(
            posterior.system, self.places, self._method, summed=self._summed
        )
        error = worst_error(kriged.error for kriged in draws.kriged)
        self.report, self.sampler = posterior.report.model_copy(update={"error": error}), draws.sampler
        notices = [*posterior.notices, *self.located.notices]
        for index, (kriged, mean) in enumerate(
            zip(draws.kriged, np.split(draws.mean, len(variables)), strict=True)
        ):
            centre = self.places[index].on_model_scale(mean[:, None], None)[0]
            told = [*kriged.notices, *diagnostics.isolated_targets(kriged.isolated)]
            told += variables[index].own(diagnostics.overshoot(centre, formulation, index))
            median = variables[index].transformation.backward(centre)
            told += variables[index].own(Extrapolation(formulation, index).add(self.places[index], median))
            notices += diagnostics.about_nodes(told) if self._averages else told
        self.notices = [*dict.fromkeys(notices), *draws.approximations]
        return self

    def _places(self, located: Places, index: int) -> Places:
        return self._formulation.places(located, index)

    def _draw(self, seed: int, indices: range) -> Floats:
        return self._draws.draw(seed, indices)
