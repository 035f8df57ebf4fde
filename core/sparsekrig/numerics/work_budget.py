"""A clock that counts arithmetic, so that a search which is cut short ends at one place on every machine."""

import threading


class _Meter(threading.local):
    nanoseconds = 0


_meter = _Meter()


def spend(nanoseconds: float) -> None:
    """Record work, as the time that an ordinary core would take for it."""
    _meter.nanoseconds += int(nanoseconds)


def spend_on_profile(values: int, cost: float) -> None:
    """Record one evaluation, at so many lags, of families whose `cost` adds up to this."""
    spend(values * 15 * cost + 20_000)


class Allowance:
    """So many seconds of recorded work in this thread, from now."""

    def __init__(self, seconds: float) -> None:
        self._start, self._nanoseconds = _meter.nanoseconds, 1e9 * seconds

    @property
    def used_up(self) -> bool:
        return _meter.nanoseconds - self._start > self._nanoseconds
