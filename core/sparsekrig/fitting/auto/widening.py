"""An allowance for the uncertainty of a model that was fitted to few rows.

Kriging takes the covariance as known. With k parameters fitted to n rows, the variance comes out too small by
about 1 - k/n, and the errors at new places are larger by about 1 + k/n. The ratio is Akaike's final
prediction error. It goes into the sills, so that a model always means just what it says.
"""

from sparsekrig.fitting.auto.candidates import Fitted
from sparsekrig.fitting.json_pointers import entry_at, put_entry
from sparsekrig.fitting.results import Fit
from sparsekrig.models import parse_model

_LEAST = 1.05  # a smaller factor is lost in the error of the sills themselves


def optimism(fitted: Fitted) -> float:
    """Return (n + k) / (n - k). Kriging itself allows for the trend, whose further terms only use up rows."""
    rows = fitted.likelihood.terms - max(len(fitted.sample.formulation.terms) - 1, 0)
    parameters = len(fitted.optimum.space) + 1
    return (rows + parameters) / max(rows - parameters, 1)


def widened(fit: Fit, fitted: Fitted) -> Fit:
    """Return the fit of this candidate with the allowance in its sills, and in their standard errors."""
    if (factor := optimism(fitted)) < _LEAST:
        return fit
    document, errors = fit.model.model_dump(mode="json"), dict(fit.standard_errors)
    for parameter in fitted.optimum.space.parameters:
        if parameter.kind in ("nugget", "sill", "direct", "cross"):
            put_entry(document, parameter.pointer, factor * entry_at(document, parameter.pointer))
            if (error := errors[parameter.pointer]) is not None:
                errors[parameter.pointer] = factor * error
    changes = {"model": parse_model(document), "standard_errors": errors, "sill_factor": factor}
    return fit.model_copy(update=changes)
