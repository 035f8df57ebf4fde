"""What the options of a fit amount to, and the refusals that need no look at the values."""

from dataclasses import replace

import numpy as np

from sparsekrig.errors import InputError, UnsupportedError
from sparsekrig.fitting.json_pointers import holds
from sparsekrig.fitting.likelihood.maximise import MOST_PARAMETERS, likelihood_engine
from sparsekrig.fitting.preparation import like_any_candidate
from sparsekrig.fitting.requirements import Requirements
from sparsekrig.fitting.results import FitOptions, Method
from sparsekrig.models import Model
from sparsekrig.models.multivariate import Coregionalisation, VectorField
from sparsekrig.problem.bound_model import BoundModel, with_metric
from sparsekrig.problem.inputs import Data, Variables
from sparsekrig.problem.variables import require_derivatives

_MOST_DENSE_ROWS = 20_000


def each_variable(data: Data | Variables) -> list[Data]:
    return list(data.variables.values()) if isinstance(data, Variables) else [data]


def method_for(model: Model | None, options: FitOptions, variables: int, further: bool) -> Method:
    """Return the method, and refuse options that cannot go together.

    Several `variables` get least squares unless a method is named, or variograms cannot show what is asked:
    a vector field, or `further` data than values.
    """
    if model is None and (options.fixed or options.bounds):
        raise InputError(
            "`fixed` and `bounds` point into a model, and auto has none.",
            remedy="Give a model, or leave them out.",
        )
    if model is None and options.engine_name == "lattice":
        raise InputError(
            "The lattice engine serves only a spartan model, which auto does not try.",
            remedy="Leave `engine` out, or predict with a spartan model of your own.",
        )
    method, binnable = options.method, not (further or isinstance(model, VectorField))
    if variables and binnable and not options.barriers and "method" not in options.model_fields_set:
        method = "wls"
    if not binnable and (method == "wls" or options.variogram is not None):
        raise UnsupportedError(
            "Least squares on variograms cannot fit a vector field, or data with `gradients` or a `scale`.",
            remedy="Leave out `method` and `variogram`: the likelihood takes them.",
        )
    if options.barriers and (method == "wls" or options.variogram is not None):
        raise UnsupportedError(
            "Least squares on variograms cannot see barriers.",
            remedy="Leave out `method` and `variogram`: the likelihood takes them.",
        )
    if method == "wls":
        return method
    if options.variogram is not None:
        raise InputError("`variogram` is for least squares.", remedy='Set method to "wls", or leave it out.')
    if model is not None:
        likelihood_engine(options.engine, 0)
        if method == "ml":
            model.require_sill("The full likelihood", 'Set method to "reml" or "wls".')
    terms = 2 if model is None else len(model.terms) if isinstance(model, Coregionalisation) else 0
    matrices = sum(not holds(options.fixed, f"/terms/{term}/sills") for term in range(terms))
    if (sills := matrices * variables * (variables + 1) // 2) > MOST_PARAMETERS:
        raise UnsupportedError(
            f"The matrices of {variables} variables hold {sills:,} sills, and a likelihood fit takes at most "
            f"{MOST_PARAMETERS}.",
            remedy='Set method to "wls", or fit fewer variables.' if binnable else "Fit fewer variables.",
        )
    return method


def requirements_for(data: Data | Variables, options: FitOptions, asked: Requirements) -> Requirements:
    """Return what a chosen model must be. Refuse gradients that no model would give."""
    variables, dim = each_variable(data), data.first.coordinates.shape[1]
    if asked.differentiable:
        smooth = with_metric(like_any_candidate(data), options.metric)
        bound = BoundModel.of(smooth, dim, options.crs, check=False)
        for each in variables:
            require_derivatives(each, options, bound, np.eye(bound.kernel.dim))
    engine = options.engine_name
    return replace(
        asked,
        compact=engine == "tiled" or (engine == "exact" and data.rows > _MOST_DENSE_ROWS),
        differentiable=asked.differentiable
        or any(each.gradients is not None and np.isfinite(each.gradients).any() for each in variables),
    )
