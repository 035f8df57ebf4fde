"""One model for several sets of data, which are taken to be independent, each with a trend of its own.

The form of the model is found on the first set that allows a fit. Its numbers then maximise the sum of the
sets' likelihoods.
"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sparsekrig.engines.costs import Plan
from sparsekrig.errors import IllConditionedError, InputError, InvalidModelError, UnsupportedError
from sparsekrig.fitting.censored import with_first_pseudo_data
from sparsekrig.fitting.explanation import explain
from sparsekrig.fitting.fit import fit_model, plan_fit
from sparsekrig.fitting.fit_data import FitData
from sparsekrig.fitting.json_pointers import entry_at
from sparsekrig.fitting.likelihood.conditionals import Conditionals
from sparsekrig.fitting.likelihood.exact import Likelihood, Score
from sparsekrig.fitting.likelihood.fisher_scoring import Optimum, attempt, maximise, standard_errors
from sparsekrig.fitting.likelihood.maximise import PER_SCALE, best_start, chance_value, structure_notices
from sparsekrig.fitting.likelihood.parameter_derivatives import ParameterDerivatives
from sparsekrig.fitting.likelihood.vecchia import VecchiaLikelihood
from sparsekrig.fitting.parameter_space import ParameterSpace
from sparsekrig.fitting.parameters import families_of, real_shapes
from sparsekrig.fitting.preparation import prepare
from sparsekrig.fitting.results import Fit, FitOptions
from sparsekrig.fitting.unfitted import start_of, with_stated_fixed
from sparsekrig.models import Model, parse_model
from sparsekrig.problem.inputs import Data, Targets
from sparsekrig.runtime.progress import Stage, unreported
from sparsekrig.schema import Floats, Notice

MOST_SETS = 50  # in the sum; of more, so many are taken evenly

_TRIES = 3  # sets on which a form is sought
_NEIGHBOURS = 30
_KEPT = ("sill", "range", "anisotropy", "axes", "metric")  # of a structure that changes its family
_NOT_CONVERGED = Notice(
    code="not-converged", message="The fit did not converge; the model is the best that was found."
)


class _SummedLikelihood(Likelihood):
    def __init__(self, samples: list[FitData], model: Model, *, restricted: bool) -> None:
        super().__init__(samples[0], restricted=restricted)
        self._parts = [
            VecchiaLikelihood(
                sample,
                Conditionals.of(sample.problem, sample.bind(model).covariance.metric, _NEIGHBOURS, PER_SCALE),
                restricted=restricted,
            )
            for sample in samples
        ]

    @property
    def terms(self) -> int:
        return sum(part.terms for part in self._parts)

    def at(self, space: ParameterSpace, x: Floats, *, derivatives: bool = True) -> Score:
        scores = [part.at(space, x, derivatives=derivatives) for part in self._parts]
        return Score(
            value=sum(score.value for score in scores),
            unrestricted=sum(score.unrestricted for score in scores),
            coefficients=np.empty(0),
            gradient=np.sum([score.gradient for score in scores], axis=0),
            information=np.sum([score.information for score in scores], axis=0),
        )

    def __call__(self, slopes: ParameterDerivatives) -> Score:
        raise NotImplementedError  # derivatives belong to the sites of one part


def fit_shared(
    wanted: Model | str,
    sets: Sequence[Data],
    options: FitOptions,
    targets: Targets | None = None,
    *,
    of_indicators: bool = False,
) -> Fit:
    """Fit one model to all `sets`, which come in the order of how much each can tell."""
    start = time.perf_counter()
    if options.method == "wls":
        raise UnsupportedError(
            "One model for several groups or classes is fitted by likelihood.", remedy="Leave `method` out."
        )
    first = _first_fit(wanted, sets, options, targets)
    options = with_stated_fixed(options, wanted, start_of(wanted, []))
    options = options.model_copy(update={"trend": first.trend, "transform": first.transform})
    model = without_transform(first.model)
    forms = _rough_forms(model, options) if of_indicators and wanted == "auto" else [model]
    samples: list[FitData] = []
    for index in np.unique(np.linspace(0, len(sets) - 1, MOST_SETS).round().astype(int)):
        with suppress(InputError):  # it is too small or constant, and so says nothing of the model
            samples.append(with_first_pseudo_data(prepare(model, sets[index], options)))
    if not samples or (len(samples) == 1 and forms == [model]):
        return first
    stage, optima = Stage("Fitting one model to all", len(forms)), list[Optimum]()
    likelihood = _SummedLikelihood(samples, model, restricted=options.method == "reml")
    for form in forms:
        shapes = [f"{path}/{name}" for path, family in families_of(form) for name in real_shapes(family)]
        fixed = shapes if wanted == "auto" else options.fixed
        with unreported(), suppress(InvalidModelError):  # as the spherical is beyond three axes
            optima += _climbed(likelihood, _parameters(form, samples, fixed, options))
        stage.advance()
    if not optima:
        raise IllConditionedError(
            "No one model could be fitted to all.", remedy="Give a model with a nugget."
        )
    best = min(optima, key=lambda each: 2 * each.score.value + len(each.space) * math.log(likelihood.terms))
    x, rows = best.space.tidy(best.x), [sample.formulation.row_counts() for sample in samples]
    report = {
        "seconds": time.perf_counter() - start,
        "engine": "vecchia",
        "exact": False,
        "trend": first.report.trend.model_copy(update={"coefficients": None}),
        "evaluations": best.evaluations,
        "likelihood_terms": likelihood.terms,
        "holdout": None,
    }
    count = max if of_indicators else sum  # indicators have the same rows
    report |= {name: count(each[name] for each in rows) for name in ("rows_used", "rows_dropped")}
    notices = structure_notices(chance_value(likelihood) - best.score.value)
    notices += best.space.bound_notices(x) * (wanted != "auto") + [_NOT_CONVERGED] * (not best.converged)
    fit = Fit(
        model=best.model.model_copy(update={"value_transform": first.transform}),
        trend=first.trend,
        transform=first.transform,
        # The indicators of one variable are not independent, as these errors would have them.
        standard_errors={} if of_indicators else standard_errors(best, likelihood),
        objective=best.score.value,
        converged=best.converged,
        on_bounds=best.space.on_bounds(x),
        warnings=notices,
        report=first.report.model_copy(update=report),
    )
    kind = "indicators" if of_indicators else "groups"
    shared = f"It is one model for {len(sets):,} {kind}, of which {len(samples)} had a part in the fit."
    return fit.model_copy(update={"explanation": [*explain(fit), *[shared] * (len(sets) > 1)]})


def without_transform(model: Model) -> Model:
    """Return the model with no transform recorded, in itself or in a part."""

    def bare(node: Any) -> Any:
        if isinstance(node, Model):
            return node.model_copy(
                update={name: bare(part) for name, part in node} | {"value_transform": None}
            )
        return tuple(map(bare, node)) if isinstance(node, tuple) else node

    return bare(model) if model.recorded_transform() else model


def _first_fit(
    wanted: Model | str, sets: Sequence[Data], options: FitOptions, targets: Targets | None
) -> Fit:
    """Sets that are too small to show a form may yet show a range together. The exponential is safest."""
    errors = []
    if wanted == "auto":  # the first set is no guide to a map
        options = options.model_copy(update={"stationary": True})
    for form in [wanted, *["exponential"] * (wanted == "auto" and len(sets) > 1)]:
        for data in sets[:_TRIES]:
            try:
                return fit_model(form, data, options, targets if form == "auto" else None)
            except InputError as error:
                errors.append(error)
    raise errors[0]


def _rough_forms(model: Model, options: FitOptions) -> list[Model]:
    """Return the model's structures as exponential ones, and as spherical ones.

    An indicator jumps, so its variogram cannot start with a slope of 0. The likelihood does not know that.
    """
    forms, compact = [], options.engine_name in ("tiled", "exact") and math.isfinite(model.support)
    for kind in ["spherical"] + ["exponential"] * (not compact):
        document = model.model_dump(mode="json", exclude_none=True)
        for path, family in families_of(model):
            if "range" in (entry := entry_at(document, path)) and family.type != "nugget":
                kept = {name: entry[name] for name in _KEPT if name in entry}
                entry.clear()
                entry.update(kept, type=kind)
        forms.append(parse_model(document))
    return forms


def _parameters(
    model: Model, samples: list[FitData], fixed: list[str], options: FitOptions
) -> ParameterSpace:
    extent = np.max([sample.extent for sample in samples], axis=0)
    variances = np.mean([sample.variances for sample in samples], axis=0)
    return ParameterSpace(
        model, extent, variances, fixed, options.bounds, on_sphere=samples[0].space.on_sphere
    )


def _climbed(likelihood: Likelihood, space: ParameterSpace) -> list[Optimum]:
    """Return the optimum from the better of the model's own start and the data's, if either can be used."""
    starts = [x for x in (space.start, best_start(likelihood, space)) if x is not None]
    scored = [(score.value, x) for x in starts if (score := attempt(likelihood, space, x, derivatives=False))]
    return [maximise(likelihood, space, min(scored, key=lambda each: each[0])[1], 1e-3)] if scored else []


def plan_shared_fit(rows: Sequence[int], wanted: Model | str) -> Plan:
    """Estimate the fit to sets of so many rows."""
    plan = plan_fit(max(rows), wanted)
    terms = min(len(rows), MOST_SETS) * min(sum(rows) / len(rows), 6 * PER_SCALE)
    return plan.model_copy(update={"seconds": plan.seconds + 3e-4 * terms})
