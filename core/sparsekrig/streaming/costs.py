"""What a streamed job would take, forecast from a sample of its data."""

from dataclasses import replace

import numpy as np

from sparsekrig.engines.costs import Cost
from sparsekrig.engines.features import Question
from sparsekrig.engines.tiled.engine import TiledEngine
from sparsekrig.geometry.sites import Sites
from sparsekrig.problem.problem import Problem

_BYTES_PER_BATCH_ROW = 400  # while a batch of data or of targets is read, checked and sorted
_BYTES_PER_ROW = 16  # of seams, and of normal scores
_SECONDS_PER_SITE = 3e-6  # for reading, sorting and writing


def streamed_cost(
    engine: TiledEngine, sample: Problem, neighbours: float, rows: int, question: Question, batch: int
) -> Cost:
    """Shrink the sample until each site has as many `neighbours` as among all `rows`, and cost its tiles."""
    assembler, (low, high) = sample.covariance.sparse(sample.sites), (1e-3, 1e4)
    while high > 1.05 * low:
        middle = np.sqrt(low * high)
        low, high = (
            (middle, high) if assembler.mean_neighbours(sample.sites, middle) < neighbours else (low, middle)
        )
    costs = engine.forecast(replace(sample, sites=Sites(sample.sites.points / high)))
    share = len(sample) / rows
    part = costs.total(replace(question, targets=int(np.ceil(share * question.targets))))
    batches = _BYTES_PER_BATCH_ROW * min(batch, max(rows, question.targets))
    seconds = part.core_seconds / share + _SECONDS_PER_SITE * (rows + question.targets)
    return Cost(part.memory_bytes + batches + _BYTES_PER_ROW * rows, seconds)
