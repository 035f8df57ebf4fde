"""Minimising the weighted squares between empirical variograms and a model, from several starts."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from sparsekrig.errors import InputError, enumerate_words
from sparsekrig.fitting.parameters import Parameter
from sparsekrig.fitting.requirements import Requirements, compact_and_differentiable
from sparsekrig.models import Exponential, Family, Matern, Model, Spherical
from sparsekrig.runtime.progress import Stage
from sparsekrig.schema import Floats, Notice
from sparsekrig.variograms.estimate import Survey
from sparsekrig.variograms.options import EmpiricalVariogram, Weights

_START_RANGES = (0.5, 0.12, 1.2)  # the longest range, in longest lags
_RANGE_SPACING = 4.0
TIE = 1e-6  # a later start must gain this share, so that the user's own keeps the order of its terms
_INERT = 1e-6  # of the strongest effect of a parameter on the fit


@dataclass(frozen=True)
class VariogramFit:
    """It has no standard errors: the bins share their rows, so those of a regression would be too small."""

    model: Model
    objective: float  # the weighted sum of squares
    converged: bool
    notices: list[Notice]
    on_bounds: list[str]
    candidates: list[tuple[Model, float]] = field(default_factory=list)  # with their objectives, best first
    metric: str = ""
    terms: list[str] = field(default_factory=list)  # of the trend
    rows_used: int = 0


@dataclass(frozen=True)
class Minimum:
    x: Floats
    converged: bool
    jacobian: Floats

    def notices(self, pointers: Sequence[str], on_bounds: Sequence[str]) -> list[Notice]:
        """Warn of a search that did not end, and of parameters that the bins say nothing about."""
        notices = []
        if not self.converged:
            message = "The least-squares fit did not converge. Give a better start, or fix some parameters."
            notices.append(Notice(code="not-converged", message=message))
        free = [index for index, pointer in enumerate(pointers) if pointer not in on_bounds]
        _, strengths, mixes = np.linalg.svd(self.jacobian[:, free], full_matrices=False)
        inert = np.linalg.norm(mixes[strengths <= _INERT * max(strengths.max(initial=0), 1e-3)], axis=0) > 0.3
        if named := enumerate_words(pointers[index] for index in np.array(free, int)[inert]):
            message = (
                f"The bins do not determine {named}: other values fit as well. "
                "Fix them, use fewer structures, or give more directions or finer bins."
            )
            notices.append(Notice(code="fit-undetermined", message=message))
        return notices


def usual_structures(survey: Survey, needs: Requirements) -> list[Family]:
    """Return the structures that "auto" tries. Their `nu` is to stay fixed."""
    dim, arcs = survey.dim + survey.space.on_sphere, survey.space.metric == "great_circle"
    families = [Exponential(), *[Spherical()] * (dim <= 3), *[Matern(nu=1.5)] * (not arcs)]
    return list(filter(needs.met_by, families)) or [compact_and_differentiable(dim)]


def root_weights(variograms: Sequence[EmpiricalVariogram], rule: Weights) -> Floats:
    """Return the root of each bin's weight; Cressie's is still to be divided by the model.

    A sampled bin weighs as much as with all its pairs, so that sampling does not move the fit. Lags along
    different axes, such as space and time, count as shares of their longest, so that units do not either.
    """
    axes = [part.direction and part.direction.axes for part in variograms]
    longest = dict.fromkeys(axes, 0.0)
    for key, part in zip(axes, variograms, strict=True):
        longest[key] = max(longest[key], part.lag.max(initial=0))
    units = [longest[key] if len(longest) > 1 else 1.0 for key in axes]
    lags = np.concatenate([part.lag / unit for part, unit in zip(variograms, units, strict=True)])
    roots = np.sqrt(np.concatenate([part.pairs / part.share for part in variograms]))
    return {"pairs_over_squared_lag": roots / lags, "equal": np.ones(len(lags))}.get(rule, roots)


def require_bins(bins: int, parameters: int) -> None:
    if bins < parameters:
        raise InputError(
            f"There are too few data for this fit: {bins} bins hold pairs, for {parameters} free parameters.",
            remedy="Give more bins or a longer cutoff, fix some parameters, or fit by likelihood.",
        )


def range_starts(parameters: Sequence[Parameter], longest: Callable[[Parameter], float]) -> Iterator[Floats]:
    """Yield the parameters' values with ranges that suit the lags, in the order of the given ranges."""
    ranges = [index for index, parameter in enumerate(parameters) if parameter.kind == "range"]
    ranges.sort(key=lambda index: -parameters[index].value)
    for share in _START_RANGES if ranges else _START_RANGES[:1]:
        values = np.array([parameter.value for parameter in parameters])
        for rank, index in enumerate(ranges):
            values[index] = share * longest(parameters[index]) / _RANGE_SPACING**rank
        yield values


def minimise(
    misfit: Callable[[Floats], Floats], starts: Iterable[Floats], lower: Floats, upper: Floats
) -> Minimum:
    """Return the least sum of squares in the box. `misfit` is of order 1, and huge where x is no model."""
    from scipy.optimize import least_squares

    starts = [np.clip(start, lower, upper) for start in starts]
    if not len(lower):
        return Minimum(starts[0], True, np.empty((1, 0)))
    best, stage = None, Stage("Fitting", len(starts))
    for start in starts:
        with np.errstate(all="ignore"):
            found = least_squares(
                misfit, start, bounds=(lower, upper), ftol=1e-11, xtol=1e-10, gtol=1e-13, max_nfev=200
            )
        if best is None or found.cost < (1 - TIE) * best.cost - 1e-20:
            best = found
        stage.advance()
    assert best is not None
    # The search stays strictly inside the box, and only creeps up to a bound on which the least lies.
    x = best.x.copy()
    for index in range(len(x)):
        for bound in (lower[index], upper[index]):
            moved = np.where(np.arange(len(x)) == index, bound, x)
            if (
                abs(x[index] - bound) < 1e-3
                and np.square(misfit(moved)).sum() <= 2 * best.cost * (1 + 1e-9) + 1e-20
            ):
                x = moved
    return Minimum(x, best.status > 0, best.jac)
