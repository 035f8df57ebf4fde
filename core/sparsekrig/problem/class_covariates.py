"""Classes as covariates. Each class but the first is a term of the trend: 1 in that class, and else 0."""

from collections.abc import Mapping, Sequence

import numpy as np

from sparsekrig.errors import InputError, enumerate_words, name_rows
from sparsekrig.problem.inputs import Data, Targets
from sparsekrig.problem.labels import Label, encode, label_text, recode
from sparsekrig.schema import Floats, Indices


def as_terms(covariates: Mapping[str, Floats], classes: Mapping[str, Sequence[Label]]) -> dict[str, Floats]:
    """Return the covariates of complete rows, with terms for the classes that occur among them."""
    terms: dict[str, Floats] = {}
    for name, column in covariates.items():
        terms |= _terms(name, column, classes[name], np.unique(column)) if name in classes else {name: column}
    return terms


def _terms(name: str, codes: Floats, labels: Sequence[Label], present: Floats) -> dict[str, Floats]:
    return {f"{name}={label_text(labels[int(code)])}": 1.0 * (codes == code) for code in present[1:]}


def target_terms(targets: Targets, data: Data, rows: Indices) -> dict[str, Floats]:
    """Return at the targets what `as_terms` gives for these rows of the data. Refuse any other class."""
    terms, classes = dict[str, Floats](), data.covariate_classes
    for name, column in data.covariates.items():
        own, labels = targets.covariates[name], targets.covariate_classes.get(name)
        if name in classes:
            own, labels = encode(own) if labels is None else (own, labels)
            codes, present = recode(own, labels, classes[name]), np.unique(column[rows])
            if (strange := np.flatnonzero(~np.isin(codes, present))).size:
                raise _unknown(name, strange, _listed(labels, own[strange]), _listed(classes[name], present))
            terms |= _terms(name, codes, classes[name], present)
        elif labels is None:
            terms[name] = own
        else:
            raise InputError(
                f"The covariate {name!r} holds numbers in the data, but text at the targets.",
                remedy="Give numbers for both. If the data's are codes, name it in `class_covariates`.",
            )
    return terms


def _listed(labels: Sequence[Label], codes: Floats) -> str:
    return enumerate_words(repr(labels[int(code)])[:60] for code in np.unique(codes))


def _unknown(name: str, targets: Indices, theirs: str, ours: str) -> InputError:
    return InputError(
        f"At {name_rows(targets, 'target')} the covariate {name!r} is {theirs}, which no datum has, so its "
        f"effect is not known. The data's classes are {ours}.",
        remedy="Check the spelling, give those targets the nearest class that the data have, or mask them.",
    )
