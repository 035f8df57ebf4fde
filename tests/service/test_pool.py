"""Admission and placement, with stand-ins for the processes so that gigabytes can be asked for."""

import pytest

from sparsekrig.memory import memory_limit
from sparsekrig_service.jobs import pool as module
from sparsekrig_service.jobs.messages import Cost, Forget, Holding
from sparsekrig_service.jobs.pool import Demand, Pool
from sparsekrig_service.settings import Settings

MB = 10**6
SMALL = Demand(Cost(MB, 0.01), job=True)


class Idle:
    ready = True

    def __init__(self, settings, notify):
        self.received = []
        self.send = self.received.append
        self.hold = lambda field, size: notify(self, Holding(field, size * MB))


@pytest.fixture
def pool(monkeypatch):
    monkeypatch.setattr(module, "Process", Idle)
    with memory_limit(1000 * MB):
        pool = Pool(Settings(workers=3))
        pool.start()
        yield pool


def large(megabytes, **more):
    return Demand(Cost(megabytes * MB, 60), job=True, **more)


def condition(pool, field, megabytes):
    slot = pool.place(SMALL)
    slot.process.hold(field, megabytes)
    pool.release(slot)
    return slot.process


def test_large_jobs_wait_for_memory_and_small_ones_do_not(pool):
    first = pool.place(large(900))
    assert pool.place(large(300)) is None
    assert pool.place(SMALL).process is not first.process
    pool.release(first)
    assert pool.place(large(300))


def test_one_worker_is_always_left_for_small_work(pool):
    taken = {pool.place(large(1)).process for _ in range(2)}
    assert len(taken) == 2
    assert pool.place(large(1)) is None
    assert pool.place(SMALL).process not in taken


def test_a_field_is_asked_where_it_is_held_and_large_jobs_keep_away(pool):
    holder = condition(pool, "a", 100)
    asking = Demand(Cost(MB, 0.01), "a", Cost(500 * MB, 60), job=True)

    assert holder not in {pool.place(large(1)).process for _ in range(2)}
    assert pool.place(asking).process is holder
    pool.forget("a")
    assert pool.is_large(asking)


def test_the_least_recently_used_field_makes_way(pool):
    holder, *_ = (condition(pool, field, 200) for field in "ab")
    pool.release(pool.place(Demand(Cost(), "a")))
    condition(pool, "c", 200)
    assert (holder.received, pool.cached_bytes) == ([Forget("b")], 400 * MB)

    pool.place(large(700))
    assert holder.received == [Forget("b"), Forget("a")]


def test_a_task_that_crashed_before_runs_alone(pool):
    suspect = pool.place(Demand(Cost(), alone=True))
    others = [pool.place(SMALL) for _ in range(6)]
    assert suspect.process not in {slot.process for slot in others}
    assert pool.place(Demand(Cost(), alone=True)) is None
