"""The full validity procedure."""

from sparsekrig.models import Model, Verdict


def judge(model: Model, dim: int, *, counter_example: bool) -> Verdict:
    return model.rule(dim)
