"""What the service costs over the library, on loopback.

python benchmarks/service.py               stored fields, a job through Parquet, /healthz under load
python benchmarks/service.py --soak 600    mixed load for so many seconds: lost jobs and growth in memory
"""

import argparse
import io
import itertools
import random
import statistics
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import psutil
import pyarrow as pa
from harness import print_table
from pyarrow import parquet

import sparsekrig as sk
from sparsekrig_service.local_server import LocalService

ASYNC = {"Prefer": "respond-async"}


class Workload:
    """Uniform points in the unit square with 50 neighbours each, and a grid of about as many targets."""

    def __init__(self, count: int, seed: int = 1) -> None:
        random = np.random.default_rng(seed)
        self.points = random.uniform(size=(count, 2))
        self.values = np.sin(20 * self.points).sum(axis=1) + 0.1 * random.normal(size=count)
        wendland = {"type": "wendland", "k": 1, "nu": 3, "range": (50 / (np.pi * count)) ** 0.5}
        self.model = {"type": "sum", "terms": [{"type": "nugget", "sill": 0.01}, wendland]}
        self.grid = {"bbox": [0, 0, 1, 1], "cell": 1 / int(count**0.5)}

    def upload(self, client: httpx.Client) -> dict:
        table = pa.table({"x": self.points[:, 0], "y": self.points[:, 1], "value": self.values})
        parquet.write_table(table, stream := io.BytesIO())
        dataset = client.post("/v1/datasets", content=stream.getvalue()).json()["id"]
        return {"data": {"dataset": dataset}, "model": self.model}

    def inline(self) -> dict:
        return {
            "data": {"coordinates": self.points.tolist(), "values": self.values.tolist()},
            "model": self.model,
        }


def connect(service: LocalService) -> httpx.Client:
    hooks = {"response": [lambda reply: reply.is_error and reply.read() and reply.raise_for_status()]}
    return httpx.Client(base_url=service.url, timeout=900, trust_env=False, event_hooks=hooks)


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def finish(client: httpx.Client, location: str) -> dict:
    while not (job := client.get(location).json())["finished"]:
        time.sleep(0.1)
    return job


def some_targets(count: int = 100) -> dict:
    return {"targets": {"coordinates": [[random.random(), random.random()] for _ in range(count)]}}


def stored_field(client: httpx.Client, work: Workload) -> list[tuple]:
    body = work.upload(client)
    replies = [client.post("/v1/fields", json=body) for _ in range(3)]
    conditioning = statistics.median(reply.elapsed.total_seconds() for reply in replies)
    path, rows = f"/v1/fields/{replies[-1].json()['id']}/predictions", []
    for name, variance, goal in (("means", False, 0.01), ("means and variances", True, 0.1)):
        bodies = [some_targets() | {"variance": variance} for _ in range(31)]
        asking = statistics.median(seconds(lambda body=body: client.post(path, json=body)) for body in bodies)
        rows.append((f"100 {name} / conditioning", asking, conditioning, asking / conditioning, goal))
    for reply in replies:
        client.delete(f"/v1/fields/{reply.json()['id']}")
    client.delete(f"/v1/datasets/{body['data']['dataset']}")
    return rows


def whole_job(client: httpx.Client, work: Workload) -> tuple:
    means = {}

    def by_library() -> None:
        means["library"] = (
            sk.condition(work.model, work.points, work.values).predict(sk.Grid(**work.grid)).mean
        )

    def by_service() -> None:
        body = work.upload(client) | {"targets": {"grid": work.grid}}
        job = finish(
            client, client.post("/v1/predictions?f=parquet", json=body, headers=ASYNC).headers["location"]
        )
        means["service"] = parquet.read_table(io.BytesIO(client.get(job["results"]).content))[
            "mean"
        ].to_numpy()
        client.delete(f"/v1/datasets/{body['data']['dataset']}")

    rounds = [(seconds(by_service), seconds(by_library)) for _ in range(6)][1:]  # the first warms the library
    np.testing.assert_allclose(means["service"], means["library"], atol=1e-9)
    service, library = (statistics.median(times) for times in zip(*rounds, strict=True))
    return "Upload, job and download / library call", service, library, service / library, 1.2


def health_under_load(service: LocalService, work: Workload) -> tuple:
    """Probe while inline JSON requests, which are the hardest on the web process, keep the cores busy."""
    content = httpx.Request("POST", "/", json=work.inline() | {"targets": {"grid": work.grid}}).content
    with connect(service) as client, connect(service) as probe, ThreadPoolExecutor(2) as threads:
        load = [threads.submit(client.post, "/v1/predictions", content=content) for _ in range(4)]
        psutil.cpu_percent()
        times = []
        while not all(request.done() for request in load):
            times.append(1000 * seconds(lambda: probe.get("/healthz")))
            time.sleep(0.01)
        for request in load:
            request.result()
    return len(times), psutil.cpu_percent(), *map(float, np.percentile(times, [50, 99, 100])), 100


def soak(service: LocalService, duration: float, count: int, pause: float) -> None:
    """Three clients send every kind of work. Memory is read in each tenth, once they have paused."""
    done: Counter[str] = Counter()
    seeds, lock = itertools.count(), threading.Lock()

    def cycle(client: httpx.Client) -> None:
        work = Workload(random.choice([200, count // 10, count]), next(seeds))
        stored, grid = work.upload(client), {"targets": {"grid": work.grid}}
        field = f"/v1/fields/{client.post('/v1/fields', json=stored).json()['id']}"
        jobs = [
            client.post(path, json=body, headers=ASYNC).headers["location"]
            for path, body in (
                ("/v1/predictions?f=parquet", stored | grid),
                ("/v1/predictions", work.inline() | some_targets()),
                (f"{field}/simulations", some_targets() | {"count": 3}),
            )
        ]
        client.delete(f"/v1/datasets/{stored['data']['dataset']}")
        client.delete(client.post(f"{field}/predictions", json=grid, headers=ASYNC).headers["location"])
        for _ in range(10):
            client.post(f"{field}/predictions", json=some_targets())
        client.delete(field)
        for location in jobs:
            job = finish(client, location)
            if job["results"]:
                client.get(job["results"], params={"f": "csv"})
            with lock:
                done[job["status"]] += 1

    def keep_busy(until: float) -> None:
        with connect(service) as client:
            while time.monotonic() < until:
                cycle(client)
                time.sleep(pause)

    web, began, rows = psutil.Process(service.process.pid), time.monotonic(), []
    for tenth in range(1, 11):
        with ThreadPoolExecutor(3) as threads:
            list(threads.map(keep_busy, [began + duration * tenth / 10] * 3))
        time.sleep(5)  # deleted fields leave the cache
        workers = sum(child.memory_info().rss for child in web.children())
        lost = done.total() - done["successful"]
        rows.append(
            (time.monotonic() - began, done.total(), lost, web.memory_info().rss / 1e6, workers / 1e6)
        )
    print_table(("Seconds", "Jobs", "Lost or failed", "Web process, MB", "Workers, MB"), rows)
    print(
        "Workers replaced:", sum(entry["message"] == "A worker was lost" for entry in service.log_entries())
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--points", type=int, help="default: 100000, or 10000 in a soak")
    parser.add_argument("--soak", type=float, metavar="SECONDS")
    parser.add_argument(
        "--pause", type=float, default=0, help="seconds that a soak's clients rest between rounds"
    )
    options = parser.parse_args()
    random.seed(1)
    with tempfile.TemporaryDirectory() as folder, LocalService(Path(folder)) as service:
        if options.soak:
            soak(service, options.soak, options.points or 10_000, options.pause)
            return
        work = Workload(options.points or 100_000)
        with connect(service) as client:
            rows = [*stored_field(client, work), whole_job(client, work)]
        print_table(("Measure", "Seconds", "Against", "Ratio", "Goal"), rows)
        header = (
            "/healthz probes",
            "CPU in use, %",
            "Median, ms",
            "99th percentile, ms",
            "Longest, ms",
            "Goal, ms",
        )
        print_table(header, [health_under_load(service, work)])


if __name__ == "__main__":
    main()
