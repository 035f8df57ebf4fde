"""Running independent tasks side by side on local threads."""

import contextvars
import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import repeat
from typing import Any, TypeAlias, TypeVar

from threadpoolctl import ThreadpoolController

from sparsekrig.context import holding
from sparsekrig.errors import InputError
from sparsekrig.runtime import cgroups

Item = TypeVar("Item")
Result = TypeVar("Result")
Task: TypeAlias = Callable[[], "Iterable[Task] | None"]

_inside_task = contextvars.ContextVar("inside_task", default=False)
_quota = cache(cgroups.cores)


def thread_count() -> int:
    """Return SPARSEKRIG_THREADS, or else the cores this process may use; 1 inside a parallel task."""
    if _inside_task.get():
        return 1
    if setting := os.environ.get("SPARSEKRIG_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(
                f"SPARSEKRIG_THREADS is {setting!r}.", remedy="Set it to 1 or more, or unset it."
            )
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _quota()))


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)

    return ThreadpoolController().select(user_api="blas")


def _set_blas_threads(counts: Iterable[int]) -> None:
    for library, count in zip(_blas().lib_controllers, counts, strict=False):
        library.set_num_threads(count)
        # From 3.8 on, threadpoolctl ignores all threads but the first to ask, until that one lets go.
        if release := getattr(library, "clear_controlling_thread", None):
            release()


class _SerialBlas:
    """Holds BLAS to one thread. The setting is the whole process's, so overlapping users are counted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = [library.num_threads for library in _blas().lib_controllers]
                _set_blas_threads(repeat(1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                _set_blas_threads(self._before)


serial_blas = _SerialBlas()


@cache
def flop_rate() -> float:
    """Return the flops a second of one core's matrix product, measured once in a few milliseconds."""
    import numpy as np

    matrix, quickest = np.ones((300, 300)), float("inf")
    with serial_blas:
        for _ in range(3):
            start = time.thread_time()
            np.dot(matrix, matrix)
            quickest = min(quickest, time.thread_time() - start)
    return 2 * 300**3 / max(quickest, 3e-4)


def as_task(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that is to start no threads of its own."""
    with holding(_inside_task, True):
        return function(*arguments)


@contextmanager
def task_pool() -> Iterator[Callable[..., Future[Any]]]:
    """Yield a `submit` whose tasks see the caller's context and have one thread each."""
    executor = ThreadPoolExecutor(thread_count())
    with serial_blas:
        try:
            yield lambda *call: executor.submit(contextvars.copy_context().run, as_task, *call)
        finally:
            executor.shutdown(cancel_futures=True)


def map_tasks(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return `function(item)` for every item, in order. The function should release the GIL."""
    items = list(items)
    if len(items) < 2 or thread_count() == 1:
        with serial_blas:
            return [function(item) for item in items]
    with task_pool() as submit:
        return [future.result() for future in [submit(function, item) for item in items]]


def run_depth_first(tasks: Iterable[Task]) -> None:
    """Run tasks that may return further tasks, newest first, so that few hold memory at a time."""
    waiting, threads = list(tasks), thread_count()
    if threads == 1:
        with serial_blas:
            while waiting:
                waiting.extend(waiting.pop()() or ())
        return
    running: set[Future[Any]] = set()
    with task_pool() as submit:
        while waiting or running:
            while waiting and len(running) < threads:
                running.add(submit(waiting.pop()))
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            while finished:
                waiting.extend(finished.pop().result() or ())


def blocks(count: int, size: int) -> list[slice]:
    """Cut range(count) into the fewest near-equal slices of at most `size`."""
    parts = -(-count // max(size, 1))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
