"""Limits are found wherever in the tree of control groups they are set. The trees here are made up."""

import math
import os

import pytest

from sparsekrig.runtime import cgroups, memory, threads

V2 = "35 24 0:30 / /sys/fs/cgroup rw,nosuid shared:9 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "36 27 0:32 / /sys/fs/cgroup rw - tmpfs tmpfs rw,mode=755\n"
    "37 36 0:33 {top} /sys/fs/cgroup/cpu,cpuacct rw shared:3 - cgroup cgroup rw,cpu,cpuacct\n"
    "38 36 0:34 {top} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "40 36 0:36 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "46 36 0:42 {top} /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)
TREES = {
    "a container": ("0::/", V2, {"memory.max": 8000, "cpu.max": "150000 100000"}, 8000, 1.5),
    "systemd, limited above the unit": (
        "0::/user.slice/job.scope",
        V2,
        {
            "user.slice/job.scope/memory.max": "max",
            "user.slice/job.scope/cpu.max": "max 100000",
            "user.slice/memory.max": 9000,
            "user.slice/memory.high": 7000,
            "user.slice/cpu.max": "20000 10000",
            "system.slice/memory.max": 1,
        },
        7000,
        2,
    ),
    "Slurm on version 1": (
        "4:memory:/slurm/job_7/step_0\n3:cpuset:/other\n2:cpu,cpuacct:/slurm/job_7\n0::/",
        V1.format(top="/"),
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/job_7/memory.limit_in_bytes": 4000,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": 6000,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
        },
        4000,
        3,
    ),
    "a group inside a container that mounts only its own": (
        "4:memory:/docker/a b/inner",
        V1.format(top=r"/docker/a\040b"),
        {"memory/memory.limit_in_bytes": 5000, "memory/inner/memory.limit_in_bytes": 3000},
        3000,
        math.inf,
    ),
    "a group that is not mounted": ("0::/elsewhere", V2, {"memory.max": 2000}, 2000, math.inf),
    "no limit": ("0::/a", V2, {"a/memory.max": "max", "a/cpu.max": "max 100000"}, math.inf, math.inf),
}


@pytest.mark.parametrize("name", TREES)
def test_the_lowest_limit_above_the_process_holds(name, tmp_path):
    membership, mounts, limits, *expected = TREES[name]
    files = {f"sys/fs/cgroup/{path}": limit for path, limit in limits.items()}
    for path, content in (files | {"proc/self/cgroup": membership, "proc/self/mountinfo": mounts}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{content}\n")
    assert [cgroups.memory_bytes(tmp_path), cgroups.cores(tmp_path)] == expected


def test_a_system_without_control_groups_has_no_limits(tmp_path):
    assert cgroups.memory_bytes(tmp_path) == cgroups.cores(tmp_path) == math.inf


@pytest.mark.parametrize(("quota", "count"), [(0.2, 1), (2.5, 3), (100, 32), (math.inf, 32)])
def test_the_defaults_keep_to_the_limits(quota, count, monkeypatch):
    monkeypatch.delenv("SPARSEKRIG_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(32), raising=False)
    monkeypatch.setattr(threads, "_quota", lambda: quota)
    monkeypatch.setattr(cgroups, "memory_bytes", lambda: 4000)
    assert (threads.thread_count(), memory.machine_memory.__wrapped__()) == (count, 4000)
