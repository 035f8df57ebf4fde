"""Asking a field on disk, batch by batch, as if all targets were asked at once."""

from collections.abc import Callable, Iterable, Iterator

from sparsekrig.errors import counting_from
from sparsekrig.kriging import diagnostics
from sparsekrig.kriging.extrapolation import Extrapolation, without_extrapolation
from sparsekrig.kriging.options import PredictOptions
from sparsekrig.kriging.prediction import TargetBlock, ask
from sparsekrig.kriging.results import Prediction
from sparsekrig.kriging.transformed_blocks import MOST_PAIRS, too_many_pairs
from sparsekrig.problem.inputs import Targets
from sparsekrig.runtime.progress import Stage
from sparsekrig.schema import Notice
from sparsekrig.streaming.field import StreamedField


class BatchedQuestion:
    """Iterate once for each batch's result. `notices` then holds what only the whole can tell."""

    def __init__(
        self, field: StreamedField, batches: Callable[[], Iterable[Targets]], asked: PredictOptions
    ) -> None:
        self._field, self._batches, self._asked = field, batches, asked
        self.notices: list[Notice] = []
        self.targets = 0
        self._extrapolation = Extrapolation(field.formulation, 0)

    def __iter__(self) -> Iterator[Prediction]:
        if self._asked.variance and (pairs := self._node_pairs()) > MOST_PAIRS:
            self._asked = self._asked.model_copy(update={"variance": False})
            self.notices.append(too_many_pairs(pairs))
        isolated = 0
        for block, result in ask(self._field, self._blocks):
            isolated, self.targets = isolated + block.isolated, self.targets + len(block)
            own = [
                notice
                for notice in without_extrapolation(result.warnings)
                if notice.code != "no-data-in-range"
            ]
            yield result.model_copy(update={"warnings": own})
        self.notices += diagnostics.isolated_count(isolated, self.targets) if isolated else []
        self.notices += self._extrapolation.notices()

    def _node_pairs(self) -> int:
        if self._field.options.transform is None:
            return 0
        pairs = 0
        for block in self._blocks():
            if not block.node_pairs:  # the targets are points
                break
            pairs += block.node_pairs
        return pairs

    def _blocks(self) -> Iterator[TargetBlock]:
        done = 0
        for batch in self._batches():
            Stage(f"Working on target {done + 1:,}")
            with counting_from(done):
                block = TargetBlock(self._field, batch, self._asked)
            block.extrapolation = [self._extrapolation]
            yield block
            done += len(block)
