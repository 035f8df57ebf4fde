"""A real Dask scheduler with worker processes on loopback gives the local results."""

import os
import signal
import socket

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsekrig as sk
from sparsekrig.runtime import cluster as units

distributed = pytest.importorskip("distributed")
pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.slow]

TILED = {"type": "tiled", "tile_size": 400}
GRID = sk.Grid(bbox=[0, 0, 60, 60], cell=1.5)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    return sk.Spherical(range=3) + sk.Nugget(sill=0.1), rng.uniform(0, 60, (4000, 2)), rng.normal(size=4000)


def on_cluster(client, job):
    """Return the job's result, and the names of the tasks that the workers ran for it."""

    def counts(dask_scheduler):
        return {name: prefix.state_counts["memory"] for name, prefix in dask_scheduler.task_prefixes.items()}

    before = client.run_on_scheduler(counts)
    with sk.scheduler(client.scheduler.address):
        result = job()
    return result, {
        name.strip("_"): count - before.get(name, 0)
        for name, count in client.run_on_scheduler(counts).items()
    }


def test_tiles_equal_the_local_ones_and_their_data_travel_once(client, data):
    def job():
        return sk.condition(*data, engine=TILED).predict(GRID)

    (remote, tasks), local = on_cluster(client, job), job()
    assert_allclose(remote.mean, local.mean, rtol=0, atol=1e-13)
    assert_allclose(remote.variance, local.variance, rtol=0, atol=1e-13)
    tiles = local.report.sizes["tiles"]
    assert tasks["run_remotely"] >= 2 * tiles
    assert tasks["hold"] == tasks["run_remotely"] - tiles  # kriging reuses what solving has shipped


def test_blocks_of_variances_equal_the_local_ones_and_the_data_travel_once(client, data):
    field = sk.condition(sk.Exponential(range=20) + sk.Nugget(sill=0.1), *data[1:], engine="iterative")
    (remote, tasks), local = on_cluster(client, lambda: field.predict(GRID)), field.predict(GRID)
    assert_allclose([remote.mean, remote.variance], [local.mean, local.variance], rtol=0, atol=1e-13)
    assert tasks["run_remotely"] >= 4
    assert tasks["hold"] == 2  # the ordered data, and the draws that measure the error


def test_realisations_equal_the_local_ones(client, data):
    field = sk.condition(*data)
    remote, tasks = on_cluster(client, lambda: field.simulate(GRID, count=40, seed=2))
    assert_allclose(
        remote.realisations, field.simulate(GRID, count=40, seed=2).realisations, rtol=0, atol=1e-10
    )
    assert tasks["run_remotely"] > 1
    assert tasks["hold"] == 1


@pytest.mark.filterwarnings("ignore:The squared errors")
def test_folds_equal_the_local_ones(client, data):
    field = sk.condition(*data)
    remote, tasks = on_cluster(client, lambda: field.cross_validate("k_fold"))
    assert_allclose(remote.mean, field.cross_validate("k_fold").mean, rtol=0, atol=1e-12)
    assert tasks["run_remotely"] > 1
    assert tasks["hold"] == 1


def test_an_error_on_a_worker_arrives_as_itself(client, data):
    from sparsekrig.runtime.memory import require_memory

    def too_much():
        require_memory(1e18, "This", remedy="Ask for less.")

    with sk.scheduler(client.scheduler.address), pytest.raises(sk.TooLargeError, match="Ask for less"):
        list(units.map_units(too_much, [()]))


def test_a_job_survives_a_worker_that_is_killed(client, data):

    victims = list(client.run(os.getpid).values())[:1]

    def kill_one(stage, fraction):
        if stage == "Kriging tiles" and fraction > 0.1 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    with sk.scheduler(client.scheduler.address), sk.on_progress(kill_one):
        remote = sk.condition(*data, engine=TILED).predict(GRID)
    assert not victims
    assert_allclose(remote.mean, sk.condition(*data, engine=TILED).predict(GRID).mean, rtol=0, atol=1e-13)


def test_a_scheduler_that_does_not_answer_is_named(data, monkeypatch):
    monkeypatch.setattr(units, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:  # bound, so that it is nobody else's, but not listening
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with sk.scheduler(address), pytest.raises(sk.ClusterError, match="does not answer"):
            sk.condition(*data, engine=TILED)
