"""Weighted least squares fits of a linear model of coregionalisation.

The search is over the structures' own parameters, such as ranges; for each trial the best positive
semi-definite sills are solved for. Variables count alike whatever their units: each misfit is divided by
the two standard deviations.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparsekrig.errors import InputError
from sparsekrig.fitting.fit_data import FitData, nested
from sparsekrig.fitting.json_pointers import holds
from sparsekrig.fitting.least_squares.search import (
    TIE,
    Minimum,
    VariogramFit,
    range_starts,
    require_bins,
    root_weights,
    usual_structures,
)
from sparsekrig.fitting.least_squares.sills import SillSolver
from sparsekrig.fitting.least_squares.single import longest_lag, sum_of_squares
from sparsekrig.fitting.parameters import Bounds
from sparsekrig.fitting.requirements import Requirements
from sparsekrig.fitting.sill_matrices import dependence_notices
from sparsekrig.models import Nugget, Spherical
from sparsekrig.models.multivariate import Coregionalisation, CoregionalTerm
from sparsekrig.runtime.progress import Stage
from sparsekrig.schema import Floats, Notice
from sparsekrig.variograms.estimate import Survey

_STEP = 1e-6  # of a difference quotient
_REWEIGHTINGS = 5
_TRIAL_STEPS, _FINAL_STEPS = 400, 20_000  # only structures that are nearly alike need many
_SECOND_STRUCTURE = 0.8  # the share of the objective that it must get below


def fit_coregionalisation(
    model: Coregionalisation | None,
    survey: Survey,
    sample: FitData,
    fixed: Sequence[str],
    bounds: Bounds,
    needs: Requirements,
) -> VariogramFit:
    """Fit the model; or else a nugget with one structure, or with two if they fit clearly better."""
    if model is not None:
        fit = _Objective(model, survey, sample, fixed, bounds).solve()
        return replace(fit, candidates=[(fit.model, fit.objective)])
    families, fits = usual_structures(survey, needs), []
    twice = Spherical() if Spherical() in families else families[0]
    for structures in [*([family] for family in families), [twice, twice.replace(range=4)]]:
        fixed = [f"/terms/{at}/model/nu" for at, part in enumerate(structures, 1) if hasattr(part, "nu")]
        start = nested(sample.names, [Nugget(), *structures])
        assert isinstance(start, Coregionalisation)
        problem = _Objective(start, survey, sample, fixed, {})
        if len(structures) == 1 or problem.unknowns <= problem.bins / 2:
            fits.append(problem.solve(from_given=False))
    fits.sort(key=lambda fit: fit.objective / _SECOND_STRUCTURE ** len(fit.model.parts))
    return replace(fits[0], candidates=[(fit.model, fit.objective) for fit in fits])


class _Objective:
    """x holds each structure's own parameters. Sills and semivariances are in standard deviations."""

    def __init__(
        self, model: Coregionalisation, survey: Survey, sample: FitData, fixed: Sequence[str], bounds: Bounds
    ) -> None:
        self._model, self._survey, self._sample = model, survey, sample
        paths, count = [f"/terms/{index}/sills" for index in range(len(model.terms))], len(model.variables)
        # The matrices take no part in the search, so valid ones stand in for them there.
        terms = tuple(CoregionalTerm(model=part, sills=np.eye(count).tolist()) for part in model.parts)
        self._space = sample.parameters(model.replace(terms=terms), [*fixed, *paths], bounds)
        self._free = np.array([not holds(fixed, path) for path in paths])
        self._solver = SillSolver(count, self._free.sum(), _TRIAL_STEPS)

        deviation = {variable.name: variable.deviation for variable in survey.variables}
        deviations = np.array([deviation[name] for name in model.variables])
        self._units, parts = np.outer(deviations, deviations), survey.variograms
        self._given = np.dstack(
            [np.multiply(term.sills, term.model.variance) / self._units for term in model.terms]
        )
        sizes = [len(part.lag) for part in parts]
        pairs = [[model.variables.index(name) for name in part.variables or ()] for part in parts]
        self._one, self._other = np.repeat(pairs, sizes, axis=0).T
        self._sizes = sizes
        self._any_lags = {
            index: survey.any_lags(part) for index, part in enumerate(parts) if part.kind == "pseudo_cross"
        }
        self._vectors = np.vstack([part.vectors(part.lag, survey.dim) for part in parts])
        observed = np.concatenate([part.semivariance - part.offset for part in parts])
        self._observed = observed / self._units[self._one, self._other]
        self._roots = root_weights(parts, survey.options.weights)
        self.bins = len(observed)
        self.unknowns = len(self._space) + int(self._free.sum()) * count * (count + 1) // 2

    def _rises(self, x: Floats, vectors: Floats) -> Floats:
        """Return each structure's variogram for the sill 1, shape (lags, structures)."""
        structures = self._space.model(x).parts
        return np.column_stack([part.variogram(vectors) / part.variance for part in structures])

    def _shapes(self, x: Floats) -> Floats:
        """Return what each structure adds to each bin for the sill 1, shape (bins, structures)."""
        rises = self._rises(x, np.vstack([self._vectors, *self._any_lags.values()]))
        means = np.zeros((len(self._sizes), rises.shape[1]))
        if self._any_lags:
            means[list(self._any_lags)] = np.mean(np.split(rises[self.bins :], len(self._any_lags)), axis=1)
        return rises[: self.bins] - np.repeat(means, self._sizes, axis=0)

    def _sills(self, shapes: Floats) -> Floats:
        """Return the best sills, shape (variables, variables, structures)."""
        sills, roots = self._given * ~self._free, self._roots / np.hypot.reduce(self._roots)
        design, rest = shapes[:, self._free] * roots[:, None], self._misfit(shapes, sills, roots)
        gram = np.zeros((*self._units.shape, design.shape[1], design.shape[1]))
        moments = np.zeros(gram.shape[:3])
        for entry in ((self._one, self._other), (self._other, self._one)):
            np.add.at(gram, entry, design[:, :, None] * design[:, None])
            np.add.at(moments, entry, design * rest[:, None])
        sills[..., self._free] = self._solver.solve(gram, moments)
        return sills

    def _misfit(self, shapes: Floats, sills: Floats, roots: Floats) -> Floats:
        return roots * (self._observed - (sills[self._one, self._other] * shapes).sum(axis=1))

    def _search(self, start: Floats) -> tuple[float, Minimum]:
        from scipy.optimize import minimize

        lower, upper = self._space.lower, self._space.upper
        roots = self._roots / np.hypot.reduce(self._roots)

        def value(x: Floats, sills: Floats) -> float:
            return math.log(np.square(self._misfit(self._shapes(x), sills, roots)).sum() + 1e-12)

        def with_slopes(x: Floats) -> tuple[float, Floats]:
            """The sills are at their best, so to first order their own change does not count."""
            if not self._space.admits(x):
                return 1e3, np.zeros(len(x))
            sills = self._sills(self._shapes(x))
            here, steps = value(x, sills), np.where(x + _STEP > upper, -_STEP, _STEP)
            return here, np.array([value(x + step, sills) - here for step in np.diag(steps)]) / steps

        x, converged = np.clip(start, lower, upper), True
        if len(x):
            options = {"ftol": 1e-9, "gtol": 1e-4, "maxfun": 200}
            found = minimize(
                with_slopes, x, jac=True, bounds=np.column_stack([lower, upper]), options=options
            )
            x, converged = (
                found.x,
                found.success or np.abs(np.clip(found.x - found.jac, lower, upper) - found.x).max() < 1e-2,
            )
        sills = self._sills(shapes := self._shapes(x))
        effects = [
            self._misfit(self._shapes(x + step), sills, roots) - self._misfit(shapes, sills, roots)
            for step in np.diag(np.where(x + _STEP > upper, -_STEP, _STEP))
        ]
        jacobian = np.reshape(effects, (len(x), self.bins)).T / _STEP
        return value(x, sills), Minimum(x, bool(converged), jacobian)

    def solve(self, *, from_given: bool = True) -> VariogramFit:
        require_bins(self.bins, self.unknowns)
        space = self._space
        self._validity(
            self._written(space.start, np.zeros_like(self._given) + np.eye(len(self._units))[..., None])
        )
        ranges = range_starts(space.parameters, lambda each: longest_lag(each, self._survey, self._sample))
        starts = [space.start] * from_given + [space.encode(values) for values in ranges]
        least, stage = math.inf, Stage("Fitting", len(starts))
        for start in starts:
            value, found = self._search(start)
            if value < least - TIE:
                least, minimum = value, found
            stage.advance()
        for _ in range(_REWEIGHTINGS * (self._survey.options.weights == "cressie")):
            self._reweight(minimum.x)
            minimum = self._search(minimum.x)[1]
        return self._result(minimum)

    def _reweight(self, x: Floats) -> None:
        """Divide the weights by the two variables' own variograms under the model."""
        sills, rises = self._sills(self._shapes(x)), self._rises(x, self._vectors)
        one, other = ((sills[side, side] * rises).sum(axis=1) for side in (self._one, self._other))
        self._roots = root_weights(self._survey.variograms, "cressie") / np.sqrt(
            np.maximum(one * other, 1e-12)
        )

    def _result(self, minimum: Minimum) -> VariogramFit:
        # Afresh, so that a sill that no bin sees is near 0, and not wherever the search has left it.
        self._solver = SillSolver(len(self._units), self._free.sum(), _FINAL_STEPS)
        sills = self._sills(shapes := self._shapes(minimum.x))
        minimum = replace(minimum, converged=minimum.converged and self._solver.converged)
        model, ended = self._written(minimum.x, sills), self._space.on_bounds(minimum.x)
        notices = [
            *self._space.bound_notices(minimum.x),
            *minimum.notices(self._space.pointers, ended),
            *self._validity(model),
            *dependence_notices(model),
        ]
        objective = sum_of_squares(self._misfit(shapes, sills, self._roots))
        return VariogramFit(model, objective, minimum.converged, notices, ended)

    def _written(self, x: Floats, sills: Floats) -> Coregionalisation:
        terms = []
        for index, structure in enumerate(self._space.model(self._space.tidy(x)).parts):
            matrix = (sills[..., index] + sills[..., index].T) / 2 * self._units / structure.variance
            written = matrix.tolist() if self._free[index] else self._model.terms[index].sills
            terms.append(CoregionalTerm(model=structure, sills=written))
        place = self._sample.space
        return self._model.replace(terms=tuple(terms), metric=place.metric if place.geographic else None)

    def _validity(self, model: Coregionalisation) -> list[Notice]:
        parts = [part.model_copy(update={"metric": model.metric}) for part in model.parts]
        notices = [notice for part in parts for notice in self._sample.bind(part, check=True).notices]
        model.require_valid(self._survey.dim)  # a matrix that is fixed may be indefinite
        return notices


def require_whole_matrices(fixed: Sequence[str], bounds: Bounds) -> None:
    for pointer in (*fixed, *bounds):
        if "/sills/" in pointer:
            raise InputError(
                f"{pointer[:80]!r} cannot be fixed or bounded by least squares.",
                remedy='Fit with the method "reml", or fix a matrix as a whole, as /terms/0/sills.',
            )
