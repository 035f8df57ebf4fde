"""An allowance for the uncertainty of a model that was fitted to few rows.

Kriging takes the covariance as known. With k parameters fitted to n rows, the variance comes out too small by
about 1 - k/n, and the errors at new places are larger by about 1 + k/n. The ratio is Akaike's final
prediction error. It goes into the sills, so that a model always means just what it says.
"""

from sparsekrig.fitting.auto.candidates import Fitted
from sparsekrig.fitting.json_pointers import entry_at, put_entry
from sparsekrig.fitting.results import Fit
from sparsekrig.models import Model, parse_model

_LEAST = 1.05  # a smaller factor is lost in the error of the sills themselves


def optimism(fitted: Fitted) -> float:
    """Return (n + k) / (n - k). Kriging itself allows for the trend, whose further terms only use up rows."""
    rows = fitted.likelihood.terms - max(len(fitted.sample.formulation.terms) - 1, 0)
    parameters = len(fitted.optimum.space) + 1
    return (rows + parameters) / max(rows - parameters, 1)


def sill_factor(fitted: Fitted) -> float:
    return factor if (factor := optimism(fitted)) >= _LEAST else 1.0


def widened_model(fitted: Fitted) -> Model:
    if (factor := sill_factor(fitted)) == 1:
        return fitted.model
    document = fitted.model.model_dump(mode="json")
    for pointer in _sills(fitted):
        put_entry(document, pointer, factor * entry_at(document, pointer))
    return parse_model(document)


def widened(fit: Fit, fitted: Fitted) -> Fit:
    """Return the fit of this candidate with the allowance in its sills, and in their standard errors."""
    factor, sills = sill_factor(fitted), _sills(fitted)
    errors = {
        pointer: factor * error if error is not None and pointer in sills else error
        for pointer, error in fit.standard_errors.items()
    }
    return fit.model_copy(
        update={"model": widened_model(fitted), "standard_errors": errors, "sill_factor": factor}
    )


def _sills(fitted: Fitted) -> list[str]:
    parameters = fitted.optimum.space.parameters
    return [each.pointer for each in parameters if each.kind in ("nugget", "sill", "direct", "cross")]
