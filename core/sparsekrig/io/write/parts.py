"""A result as consecutive blocks of targets, so that a writer needs memory for one block only."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from sparsekrig.geometry.grid import GridLayout
from sparsekrig.kriging.results import Map
from sparsekrig.schema import Result


@dataclass(frozen=True)
class Parts:
    """Each block is a result with the warnings and report of the whole. On a grid it holds whole lines."""

    blocks: Callable[[], Iterator[Any]]
    count: int  # of all targets
    grid: GridLayout | None

    @classmethod
    def of(cls, result: Result) -> Self:
        count, grid = (len(result.coordinates), result.grid) if isinstance(result, Map) else (0, None)
        return cls(lambda: iter([result]), count, grid)

    @cached_property
    def first(self) -> Any:
        return next(self.blocks())

    def about(self) -> dict[str, Any]:
        """Return, as JSON holds it, what a file keeps beside the numbers."""
        return self.first.model_dump(mode="json", include={"warnings", "report", "seed"})

    def numbered(self) -> Iterator[tuple[int, Any]]:
        """Yield each block with the index of its first target."""
        start = 0
        for block in self.blocks():
            yield start, block
            start += len(block.coordinates)


def slabs(grid: GridLayout, start: int, count: int) -> Iterator[tuple[int, slice, slice]]:
    """Cut a run of whole lines where it passes to the next level: yield level, rows, and part of the run."""
    width, height = grid.shape[:2]
    line, end = start // width, (start + count) // width
    while line < end:
        level, row = divmod(line, height)
        rows = min(height - row, end - line)
        yield level, slice(row, row + rows), slice(line * width - start, (line + rows) * width - start)
        line += rows
