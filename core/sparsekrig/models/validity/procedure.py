"""The full procedure: rules, then necessary conditions, then the spectrum, then a counter-example."""

from functools import lru_cache
from typing import Any

import numpy as np

from sparsekrig.errors import UnsupportedError
from sparsekrig.models import Model, Term, Verdict
from sparsekrig.models.properties.spectrum import Scan, scan
from sparsekrig.models.validity.counter_example import MAX_POINTS, find
from sparsekrig.models.validity.decomposition import Component, components
from sparsekrig.models.validity.necessary import Refutation, refutations

_BOCHNER = "Bochner's theorem; Abrahamsen (1997), eq. 3.13"
_MOST_COMPONENTS = 3  # that are scanned and searched
_SCAN_SECONDS, _SEARCH_SECONDS = 1.2, 2.2  # of counted work, not of the clock; shared among them


def _by_necessity(component: Component) -> Refutation | None:
    rank, line = component.rank, component.line
    if line.sole and line.sole.family.admits(rank) is False:
        family = line.sole.family
        return Refutation(family.basis(rank), family.statement(rank), family.source)
    full_rank = all(len(part.transform) == rank for part in component.structures)
    return next(refutations(line, rank, radial=component.radial, full_rank=full_rank), None)


def _scanned(component: Component, seconds: float) -> Scan | None:
    try:
        return scan(component, seconds)
    except UnsupportedError:  # it has no density
        return None


def _examined(
    terms: tuple[Term, ...], component: Component, verdict: Verdict, search: bool, share: float = 1.0
) -> Verdict:
    """Return the verdict with what the spectrum and the search for a counter-example add to it."""
    changes: dict[str, Any] = {}
    undecided, trusted = verdict.verdict == "unknown", not component.line.sampled
    seen = _scanned(component, share * _SCAN_SECONDS)
    lobes = seen.lobes if seen else []
    if seen and lobes and trusted:
        frequency = float(np.linalg.norm(np.linalg.pinv(component.embedding) @ lobes[0]))
        changes["negative_frequency"] = frequency
        if undecided:
            reason = f"The spectral density in {component.rank}-D is negative at frequency {frequency:.6g}."
            changes |= {"verdict": "invalid", "basis": "spectrum", "reason": reason, "source": _BOCHNER}
            undecided = False
    # A complete scan of a formula has seen all that the search could.
    blind = not (seen and trusted)
    example = (
        find(terms, component, lobes, share * _SEARCH_SECONDS) if (blind if undecided else search) else None
    )
    changes["counter_example"] = example
    if undecided and example:
        reason = (
            f"A weighted sum over {len(example.weights):,} points has the variance {example.variance:.3g}."
        )
        source = "The definition of positive definiteness"
        changes |= {"verdict": "invalid", "basis": "counter_example", "reason": reason, "source": source}
    elif undecided and seen and trusted:
        evidence = (
            f"The spectral density is not negative at {seen.tried:,} frequencies up to {seen.highest:.3g}"
        )
        reason = f"{verdict.reason} {evidence}, but a scan cannot prove validity."
        changes |= {"basis": "spectrum", "reason": reason, "source": _BOCHNER}
    elif undecided:
        reason = (
            f"{verdict.reason} A search of grids of up to {MAX_POINTS:,} points found no counter-example."
        )
        changes |= {"basis": "counter_example", "reason": reason}
    return verdict.model_copy(update=changes)


@lru_cache(maxsize=32)
def _judge(model: Model, dim: int, search: bool) -> Verdict:
    verdict = model.rule(dim)
    if verdict.verdict == "valid" or (verdict.verdict == "invalid" and not search):
        return verdict
    if model.varies:  # what follows examines functions of the lag alone
        return verdict
    terms = model.expand(dim)
    if not all(part.family.defined for term in terms for part in term.factors):
        return verdict
    doubtful = [
        component
        for component in components(terms)
        if not all(part.family.admits(len(part.transform)) for part in component.structures)
    ]
    for component in doubtful:
        if refutation := _by_necessity(component):
            if verdict.verdict == "unknown":
                verdict = verdict.model_copy(update={"verdict": "invalid", **refutation._asdict()})
            return _examined(terms, component, verdict, search) if search else verdict
    examined, chosen = verdict, doubtful[:_MOST_COMPONENTS]
    for component in chosen:
        if (examined := _examined(terms, component, verdict, search, 1 / len(chosen))).verdict == "invalid":
            break
    return examined


def judge(model: Model, dim: int, *, counter_example: bool) -> Verdict:
    """Return the verdict on a model. Numerical evidence can refute it, and never proves it valid."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        return _judge(model, dim, counter_example)
