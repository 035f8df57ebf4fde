"""The warnings of a job that is done in parts, told once."""

from collections import Counter
from collections.abc import Iterable, Iterator

from sparsekrig.schema import Notice


class NoticeTally:
    """Yields the first notice of each kind, with how many other parts had the like."""

    def __init__(self) -> None:
        self._kinds: dict[tuple[str, int], dict[str, None]] = {}

    def add(self, notices: Iterable[Notice]) -> None:
        """Take the notices of one part. If several share a code, each is a kind of its own."""
        earlier: Counter[str] = Counter()
        for notice in notices:
            self._kinds.setdefault((notice.code, earlier[notice.code]), {})[notice.message] = None
            earlier[notice.code] += 1

    def __iter__(self) -> Iterator[Notice]:
        for (code, _), (first, *others) in self._kinds.items():
            more = f" The like was found in {len(others):,} more part{'s' * (len(others) > 1)} of the job."
            yield Notice(code=code, message=first + more * bool(others))
