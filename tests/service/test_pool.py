"""Admission and placement, with stand-ins for the processes so that gigabytes can be asked for."""

import asyncio
import itertools
from types import SimpleNamespace

import pytest

from sparsekrig.errors import ClusterError
from sparsekrig.runtime.memory import memory_limit
from sparsekrig_service.jobs import runner
from sparsekrig_service.settings import Settings
from sparsekrig_service.store import Store
from sparsekrig_service.workers import pool as module
from sparsekrig_service.workers.messages import FieldCached, ForgetField, ForgetJob, JobPrepared, TaskCost
from sparsekrig_service.workers.pool import Demand, Pool

MB = 10**6
SMALL = Demand(TaskCost(MB, 0.01), job="job")
REQUEST = Demand(TaskCost(MB))


class Idle:
    ready, pid = True, 0

    def __init__(self, settings, notify):
        self.received = []
        self.send = self.received.append
        self.hold = lambda field, size: notify(self, FieldCached(field, size * MB))
        self.prepare = lambda job, size: notify(self, JobPrepared(job, size * MB))


@pytest.fixture
def pool(monkeypatch):
    monkeypatch.setattr(module, "Process", Idle)
    with memory_limit(1000 * MB):
        pool = Pool(Settings(workers=3))
        pool.start()
        yield pool


def large(megabytes, **more):
    return Demand(TaskCost(megabytes * MB, 60), job="job", **more)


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


def test_a_job_runs_where_it_was_prepared_and_is_then_forgotten(pool):
    last = pool._processes[-1]
    last.prepare("job", 600)
    slot = pool.place(large(900))  # its estimate covers what was prepared
    assert (slot.process, last.received, pool.prepared_jobs) == (last, [], set())
    pool.release(slot)
    assert last.received == [ForgetJob("job")]


def test_prepared_jobs_make_way_before_factors_and_the_latest_first(pool):
    holder = condition(pool, "a", 200)
    holder.prepare("early", 200)
    holder.prepare("late", 200)
    pool.place(large(500))
    assert (holder.received, pool.prepared_jobs) == ([ForgetJob("late")], {"early"})


def test_a_prepared_job_that_no_longer_waits_is_forgotten(pool):
    for job in ("waiting", "dismissed"):
        pool._processes[0].prepare(job, 1)
    store = SimpleNamespace(jobs=SimpleNamespace(waiting=lambda: [SimpleNamespace(id="waiting")]))
    working = runner.Runner(Settings(), store, pool, {})
    for left in ({"waiting", "dismissed"}, {"waiting"}):
        asyncio.run(working._forget_stale_jobs())
        assert pool.prepared_jobs == left


def test_a_field_is_asked_where_it_is_held_and_large_jobs_keep_away(pool):
    holder = condition(pool, "a", 100)
    asking = Demand(TaskCost(MB, 0.01), "a", TaskCost(500 * MB, 60), job="job")

    assert holder not in {pool.place(large(1)).process for _ in range(2)}
    assert pool.place(asking).process is holder
    pool.forget("a")
    assert pool.is_large(asking)


def test_the_least_recently_used_field_makes_way(pool):
    holder, *_ = (condition(pool, field, 200) for field in "ab")
    pool.release(pool.place(Demand(TaskCost(), "a")))
    condition(pool, "c", 200)
    assert (holder.received, pool.cached_bytes) == ([ForgetField("b")], 400 * MB)

    pool.place(large(700))
    assert holder.received == [ForgetField("b"), ForgetField("a")]


def test_a_task_that_crashed_before_runs_alone(pool):
    suspect = pool.place(Demand(TaskCost(), alone=True))
    others = [pool.place(SMALL) for _ in range(4)]
    assert suspect.process not in {slot.process for slot in others}
    assert pool.place(Demand(TaskCost(), alone=True)) is None


def fill(pool, demand):
    return list(iter(lambda: pool.place(demand), None))


def test_no_kind_of_work_crowds_another_out(pool):
    assert len(fill(pool, large(1))) == 2
    assert len(fill(pool, Demand(TaskCost(150 * MB)))) == 1  # such as a long upload that is being decoded
    assert len(fill(pool, REQUEST)) == 3
    assert len(fill(pool, SMALL)) == 2


def test_small_requests_keep_away_from_a_large_one(pool):
    large = pool.place(Demand(TaskCost(150 * MB)))
    assert large.process not in {pool.place(REQUEST).process for _ in range(6)}


def test_steady_traffic_does_not_starve_what_crashed_before(pool, monkeypatch):
    monkeypatch.setattr(module, "time", clock := SimpleNamespace(monotonic=lambda: 0))
    traffic, suspect = fill(pool, REQUEST), Demand(TaskCost(), alone=True)
    assert pool.place(suspect) is None
    for slot in traffic:
        if slot.process is traffic[0].process:
            pool.release(slot)

    assert pool.place(REQUEST) is None
    pool.release(slot := pool.place(suspect))
    clock.monotonic = lambda: 2
    assert pool.place(REQUEST).process is slot.process
    assert pool.place(large(1, alone=True))


@pytest.mark.parametrize(("losses", "status"), [(2, "successful"), (3, "failed")])
def test_a_job_whose_cluster_is_lost_runs_again(pool, tmp_path, monkeypatch, losses, status):
    async def run(slot, *_):
        assert not slot.alone  # it crashed no worker, so it keeps none to itself
        if next(attempts) < losses:
            raise ClusterError("The scheduler was lost.", remedy="Start it.")
        return {}

    async def work_off():
        (working := runner.Runner(settings, store, pool, {"work": None})).start()
        async with asyncio.timeout(60):
            while not store.jobs.get("owner", "1").finished:
                await asyncio.sleep(0.01)
        await working.stop()

    attempts, settings = itertools.count(), Settings(data_dir=tmp_path)
    monkeypatch.setattr(pool, "run", run)
    monkeypatch.setattr(runner, "_RETRY_SECONDS", 0)
    (store := Store(settings)).prepare()
    costs = dict.fromkeys(("memory_bytes", "seconds", "field_memory_bytes", "field_seconds"), 0)
    columns = {"operation": "work", "result_format": "json", "fingerprint": "f"} | costs
    store.jobs.submit("owner", "1", store.files.put(b"{}"), lambda _: {}, **columns)
    asyncio.run(work_off())

    job = store.jobs.get("owner", "1")
    store.database.close()
    assert (job.status, job.attempts) == (status, 3)
    assert status == "successful" or job.problem["code"] == "cluster-unavailable"
