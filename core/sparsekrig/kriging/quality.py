"""Kriging efficiency and the slope of regression (Krige 1996), on the model's scale.

With B the variance of a target Z before any data, σ² its kriging variance and L = Var(Z*) - Cov(Z, Z*) the
Lagrange term of its estimate Z*, the efficiency is 1 - σ² / B. The slope of Z on Z* is
Cov(Z, Z*) / Var(Z*) = (B - σ² + L) / (B - σ² + 2 L).
"""

import numpy as np

from sparsekrig.errors import UnsupportedError
from sparsekrig.kriging.system import Kriged
from sparsekrig.problem.formulation import Formulation
from sparsekrig.problem.problem import Problem
from sparsekrig.problem.targets import Places
from sparsekrig.problem.trend_coefficients import Regression
from sparsekrig.schema import Floats


def require_quality(formulation: Formulation) -> None:
    formulation.model.require_sill("Kriging efficiency", "Leave `quality` out, or use a model with a sill.")
    if formulation.options.prior is not None:
        raise UnsupportedError(
            "Efficiency and slope are defined for a trend that is fixed, and a prior makes it random.",
            remedy="Leave `quality` or the prior out.",
        )


def quality_of(kriged: Kriged, places: Places, problem: Problem, regression: Regression) -> dict[str, Floats]:
    """Return those two fields of an `Estimates`."""
    variance = kriged.moments(regression)[1]
    assert variance is not None
    before = problem.covariance.diagonal(problem.aligned(places.sites)) + problem.nugget_at(places.sites)
    lagrange = kriged.lagrange + np.einsum(
        "ij,ij->i", kriged.unexplained @ regression.root, places.trend @ regression.root
    )
    shared, unanswered = before - variance + lagrange, np.isnan(variance)
    slope = np.divide(shared, shared + lagrange, out=np.ones(len(shared)), where=lagrange != 0)
    left = np.divide(variance, before, out=np.full(len(before), np.nan), where=before > 0)
    return {"kriging_efficiency": 1 - left, "slope_of_regression": np.where(unanswered, np.nan, slope)}
