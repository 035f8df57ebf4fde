"""Weighted least squares fits of a linear model of coregionalisation.

Each matrix of sills is searched as L L' with L lower triangular, so it is positive semi-definite at every
step, and the structures' ranges are searched along with it. Variables count alike whatever their units:
each misfit is divided by the two standard deviations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.fitting.least_squares import REJECTED, longest_lag, sum_of_squares
from sparsekrig.fitting.least_squares_search import (
    VariogramFit,
    minimise,
    range_starts,
    require_bins,
    root_weights,
)
from sparsekrig.fitting.parameters import Bounds, ParameterSpace
from sparsekrig.fitting.sample import Sample
from sparsekrig.fitting.variogram_estimates import Survey
from sparsekrig.models import Exponential, Model, Nugget, Spherical
from sparsekrig.models.multivariate import Coregionalisation, CoregionalTerm
from sparsekrig.schema import Floats, Notice

_PULL = 1e-4  # towards 0, on a cross nugget, which a pseudo cross-variogram does not see
_SECOND_STRUCTURE = 0.8  # the share of the objective that it must get below
_DEGENERATE = 1e-4  # the least eigenvalue of the variables' correlation matrix


def fit_coregionalisation(
    model: Coregionalisation | None, survey: Survey, sample: Sample, fixed: Sequence[str], bounds: Bounds
) -> VariogramFit:
    """Fit the model; or else a nugget with one structure, or with two if they fit clearly better."""
    if model is not None:
        fit = _Problem(model, survey, sample, fixed, bounds).solve()
        return replace(fit, candidates=[(fit.model, fit.objective)])
    names = tuple(variable.name or "" for variable in survey.variables)
    sills = np.diag([variable.deviation**2 / 2 for variable in survey.variables]).tolist()
    fits = []
    for structures in _usual_structures(survey):
        terms = tuple(CoregionalTerm(model=structure, sills=sills) for structure in (Nugget(), *structures))
        problem = _Problem(Coregionalisation(variables=names, terms=terms), survey, sample, (), {})
        if len(structures) == 1 or len(problem.lower) <= len(problem.observed) / 2:
            fits.append(problem.solve(from_given=False))
    fits.sort(key=lambda fit: fit.objective / _SECOND_STRUCTURE ** len(fit.model.parts))
    return replace(fits[0], candidates=[(fit.model, fit.objective) for fit in fits])


def _usual_structures(survey: Survey) -> Iterator[list[Model]]:
    family = Spherical if survey.dim + survey.space.on_sphere <= 3 else Exponential
    yield [Exponential()]
    if family is Spherical:
        yield [Spherical()]
    yield [family(), family(range=4)]


class _Problem:
    """x holds each structure's own parameters, then the triangle of each free L, in standard deviations."""

    def __init__(
        self, model: Coregionalisation, survey: Survey, sample: Sample, fixed: Sequence[str], bounds: Bounds
    ) -> None:
        self._model, self._survey, self._sample = model, survey, sample
        _check_pointers(model, fixed, bounds)
        paths = [f"/terms/{index}" for index in range(len(model.terms))]
        self._spaces = [
            self._space(term.model, f"{path}/model", fixed, bounds)
            for path, term in zip(paths, model.terms, strict=True)
        ]
        self._free = [index for index, path in enumerate(paths) if not _holds(fixed, f"{path}/sills")]
        self._cuts = np.cumsum([0, *map(len, self._spaces)])
        self._triangle = np.tril_indices(len(model.variables))
        endless = np.full(len(self._free) * len(self._triangle[0]), np.inf)
        self.lower = np.concatenate([*(space.lower for space in self._spaces), -endless])
        self.upper = np.concatenate([*(space.upper for space in self._spaces), endless])

        deviation = {variable.name: variable.deviation or 1.0 for variable in survey.variables}
        deviations = np.array([deviation[name] for name in model.variables])
        self._units, parts = np.outer(deviations, deviations), survey.variograms
        self._given = (
            np.array([np.multiply(term.sills, term.model.variance) for term in model.terms]) / self._units
        )
        sizes = [len(part.lag) for part in parts]
        pairs = [[model.variables.index(name) for name in part.variables or ()] for part in parts]
        self._one, self._other = np.repeat(pairs, sizes, axis=0).T
        self._pseudo = np.repeat([part.kind == "pseudo_cross" for part in parts], sizes)
        self._unseen = tuple(np.unique([self._one[self._pseudo], self._other[self._pseudo]], axis=1))
        self._nuggets = np.array([part.support == 0 for part in model.parts])
        self._vectors = np.vstack([part.vectors(part.lag, survey.dim) for part in parts])
        self.observed = np.concatenate([part.semivariance - part.level for part in parts])
        self.observed /= self._units[self._one, self._other]
        self._roots = root_weights(parts, survey.options.weights)
        self._rise = lru_cache(maxsize=4 * len(paths))(self._rise_of)

    def _space(self, structure: Model, path: str, fixed: Sequence[str], bounds: Bounds) -> ParameterSpace:
        """Return the structure's free parameters. Its own sill stays: the matrix takes that part."""
        structure.require_variance()
        inside = [pointer.removeprefix(path) for pointer in fixed if pointer.startswith(f"{path}/")]
        limits = {
            pointer.removeprefix(path): ends for pointer, ends in bounds.items() if _holds([path], pointer)
        }
        if _holds(fixed, path):
            inside = [""]
        try:
            sills = [
                p.pointer
                for p in self._sample.parameters(structure, inside, {}).parameters
                if p.kind in ("sill", "nugget")
            ]
            return self._sample.parameters(structure, [*inside, *sills[:1]], limits)
        except InputError as error:
            raise InputError(f"In {path}: {error.detail}", remedy=error.remedy) from None

    def _rise_of(self, index: int, own: tuple[float, ...]) -> Floats:
        """Return a structure's variogram at the bins, for the sill 1."""
        space = self._spaces[index]
        if not space.admits(np.array(own)):
            return np.full(len(self.observed), REJECTED)
        structure = space.model(np.array(own))
        return structure.variogram(self._vectors) / structure.variance

    def _own(self, x: Floats) -> list[Floats]:
        return [x[start:stop] for start, stop in pairwise(self._cuts)]

    def _sills(self, x: Floats) -> Floats:
        sills, roots = self._given.copy(), np.zeros_like(self._given[self._free])
        roots[:, *self._triangle] = x[self._cuts[-1] :].reshape(-1, len(self._triangle[0]))
        sills[self._free] = roots @ roots.transpose(0, 2, 1)
        return sills

    def weighted(self, x: Floats) -> Floats:
        sills = self._sills(x)
        rises = np.array([self._rise(index, tuple(own)) for index, own in enumerate(self._own(x))])
        expected = (sills[:, self._one, self._other] * (rises - self._pseudo)).sum(axis=0)
        misfit = self._roots * (self.observed - expected)
        if self._survey.options.weights == "cressie":
            one, other = ((sills[:, side, side] * rises).sum(axis=0) for side in (self._one, self._other))
            misfit /= np.sqrt(np.maximum(one * other, 1e-24))
        return misfit

    def _misfit(self, x: Floats) -> Floats:
        pulled = _PULL * self._sills(x)[:, *self._unseen][self._nuggets]
        return np.append(self.weighted(x) / np.hypot.reduce(self._roots), pulled)

    def _encode(self, own: Floats, sills: Floats) -> Floats:
        """A zero column of L has no slope, so the start lies well inside the cone."""
        values, vectors = np.linalg.eigh(sills[self._free])
        inside = vectors * np.clip(values, 1e-2, 1e6)[:, None] @ vectors.transpose(0, 2, 1)
        return np.append(own, np.linalg.cholesky(inside)[:, *self._triangle])

    def _given_start(self) -> Floats:
        return self._encode(np.concatenate([space.start for space in self._spaces]), self._given)

    def solve(self, *, from_given: bool = True) -> VariogramFit:
        require_bins(len(self.observed), len(self.lower))
        starts = [self._given_start()] if from_given else []
        self._validity(self.model(self._given_start()))
        parameters = [parameter for space in self._spaces for parameter in space.parameters]
        even = np.broadcast_to(np.eye(len(self._units)) / len(self._given), self._given.shape)
        for values in range_starts(parameters, lambda each: longest_lag(each, self._survey, self._sample)):
            own = [parameter.encode(value) for parameter, value in zip(parameters, values, strict=True)]
            starts.append(self._encode(np.array(own), even))
        minimum = minimise(self._misfit, starts, self.lower, self.upper)
        model = self.model(minimum.x)
        notices = [*minimum.notices([], []), *self._validity(model), *self._degeneracy(minimum.x)]
        ended = []
        for index, (space, own) in enumerate(zip(self._spaces, self._own(minimum.x), strict=True)):
            ended += [f"/terms/{index}/model{pointer}" for pointer in space.on_bounds(own)]
            for notice in space.bound_notices(own):
                notices.append(
                    notice.model_copy(update={"message": f"In /terms/{index}/model: {notice.message}"})
                )
        return VariogramFit(
            model, sum_of_squares(self.weighted(minimum.x)), minimum.converged, notices, ended
        )

    def model(self, x: Floats) -> Coregionalisation:
        terms = []
        for space, own, sills in zip(self._spaces, self._own(x), self._sills(x), strict=True):
            structure = space.model(space.tidy(own)).model_copy(update={"metric": None})
            sills = (sills + sills.T) / 2 * self._units / structure.variance
            terms.append(CoregionalTerm(model=structure, sills=sills.tolist()))
        terms = [
            new if index in self._free else new.model_copy(update={"sills": old.sills})
            for index, (old, new) in enumerate(zip(self._model.terms, terms, strict=True))
        ]
        space = self._sample.space
        return self._model.replace(terms=tuple(terms), metric=space.metric if space.geographic else None)

    def _validity(self, model: Coregionalisation) -> list[Notice]:
        for part in model.parts:
            self._sample.covariance(part.model_copy(update={"metric": model.metric}), check=True)
        return model.require_valid(self._sample.points.shape[1] if model.isotropic else self._survey.dim)

    def _degeneracy(self, x: Floats) -> list[Notice]:
        if np.linalg.eigvalsh(self._sills(x).sum(axis=0))[0] > _DEGENERATE:
            return []
        message = (
            "In the fitted model one variable all but follows from the others, so cokriging may be "
            "ill-conditioned. Leave out a variable that repeats others, or give it an error_variance."
        )
        return [Notice(code="variables-dependent", message=message)]


def _holds(pointers: Sequence[str], path: str) -> bool:
    return any(f"{path}/".startswith(f"{pointer}/") for pointer in pointers)


def _check_pointers(model: Coregionalisation, fixed: Sequence[str], bounds: Bounds) -> None:
    paths = [f"/terms/{index}" for index in range(len(model.terms))]
    wholes = {"", "/terms", *(path + part for path in paths for part in ("", "/model", "/sills"))}
    for pointer in [*(pointer for pointer in fixed if pointer not in wholes), *bounds]:
        if not pointer.startswith(tuple(f"{path}/model/" for path in paths)):
            raise InputError(
                f"{pointer[:80]!r} cannot be fixed or bounded in a coregionalisation.",
                remedy="Name a structure's parameter, such as /terms/1/model/range. A matrix can only be "
                "fixed as a whole, as /terms/0/sills.",
            )
