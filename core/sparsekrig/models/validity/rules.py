"""Verdicts from each family's own rule and from the closure of valid models under sums and products."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from sparsekrig.models.composites import Sum
from sparsekrig.models.model import Model, Structure, Term
from sparsekrig.models.validity.repair import repair
from sparsekrig.models.validity.verdict import Verdict
from sparsekrig.schema import Floats

_VARYING = "Paciorek and Schervish (2006), theorem 1"


def joint_rank(transforms: Sequence[Floats]) -> int:
    """Return the number of independent directions along which any of the structures varies."""
    if len(transforms) == 1 or max(map(len, transforms)) == transforms[0].shape[1]:
        return max(map(len, transforms))
    rows = np.vstack([np.linalg.qr(transform.T)[0].T for transform in transforms])
    return int(np.linalg.matrix_rank(rows, tol=1e-9))


def essential(term: Term) -> tuple[Structure, ...]:
    """Return the factors that matter: no constants, and none that a nugget in the product hides."""
    factors = [part for part in term.factors if part.family.type != "constant"]
    nuggets = [part.transform for part in factors if part.family.reach == 0]
    if nuggets:
        hidden = joint_rank(nuggets)
        factors = [
            part
            for part in factors
            if part.family.reach == 0 or joint_rank([*nuggets, part.transform]) > hidden
        ]
    return tuple(factors)


def _statement(part: Structure) -> str:
    rank, dim = part.transform.shape
    return part.family.statement(rank) + (
        f" It acts on {rank} of the {dim} dimensions." if rank < dim else ""
    )


def _max_dim(parts: Sequence[Structure]) -> int | None:
    limits = [math.inf]
    for family, transform in parts:
        # With `axes` or a singular matrix, further dimensions are directions the structure ignores.
        fixed_rank = family.axes is not None or len(transform) < transform.shape[1]
        if not (fixed_rank and family.admits(len(transform))):
            limits.append(family.max_dim)
    return None if min(limits) == math.inf else int(min(limits))


def _culprit(products: Sequence[tuple[Structure, ...]], failing: Sequence[Structure]) -> Structure | None:
    """Return an invalid structure that no other can repair: one alone, or a factor of a separable product."""
    continuous = [factors for factors in products if not any(part.family.reach == 0 for part in factors)]
    if len(continuous) != 1:
        return None
    for part in failing:
        others = [other.transform for other in continuous[0] if other is not part]
        if len(others) < len(continuous[0]) and (
            not others or joint_rank([*others, part.transform]) == joint_rank(others) + len(part.transform)
        ):
            return part
    return None


def judge(model: Model, dim: int) -> Verdict:
    products = [factors for term in model.expand(dim) if (factors := essential(term))]
    parts = [part for factors in products for part in factors]
    answers = [part.family.admits(len(part.transform)) for part in parts]
    failing = [part for part, answer in zip(parts, answers, strict=True) if answer is False]
    undefined = [part for part in failing if not part.family.defined]

    def verdict(outcome: Literal["valid", "invalid", "unknown"], reason: str, source: str) -> Verdict:
        return Verdict(
            verdict=outcome,
            dim=dim,
            basis=parts[0].family.basis(len(parts[0].transform)) if len(parts) == 1 else "rule",
            reason=reason,
            source=source,
            max_dim=_max_dim(parts),
            repair=None if outcome == "valid" else repair(model, dim),
        )

    for family, _ in parts:
        if family.varying and family.varying.reshapes and family.max_dim < math.inf:
            reason = (
                "A varying range or direction is proven valid only for families that are valid in every "
                f"dimension, and this {family.type} model is not."
            )
            return verdict("unknown", reason, _VARYING).model_copy(update={"repair": None, "max_dim": None})
    if all(answers) and model.varies:
        reason = f"Every structure is valid in {dim}-D, and the way in which it varies keeps it so."
        return verdict("valid", reason, _VARYING)
    if all(answers):
        if len(parts) == 1:
            return verdict("valid", _statement(parts[0]), parts[0].family.source)
        reason = f"Every structure is valid in {dim}-D, and sums and products of valid models are valid."
        return verdict("valid", reason, Sum.source)
    if culprit := next(iter(undefined), None) or _culprit(products, failing):
        reason = _statement(culprit)
        if any(part.family.reach == 0 for part in parts):
            reason += " A nugget only hides the defect until the points are dense enough."
        return verdict("invalid", reason, culprit.family.source)
    doubtful = next(part for part, answer in zip(parts, answers, strict=True) if not answer)
    outcome = (
        "The other structures may or may not make up for that." if failing else "No rule decides this case."
    )
    if failing:
        doubtful = failing[0]
    return verdict("unknown", f"{_statement(doubtful)} {outcome}", doubtful.family.source)
