"""The files in deploy/, read as the programs that they configure would read them."""

import logging
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import yaml

DEPLOY = Path(__file__).parents[1] / "deploy"


def pods(name):
    documents = yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text())
    return [each["spec"]["template"]["spec"] for each in documents if each["kind"] == "Deployment"]


def test_a_dask_worker_may_use_its_whole_container_on_a_host_of_many_cores():
    from distributed.system import MEMORY_LIMIT
    from distributed.worker_memory import parse_memory_limit

    in_compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["worker"]["command"]
    for command in (in_compose, pods("dask.yaml")[1]["containers"][0]["args"]):
        flags = dict(word.split("=") for word in command if "=" in word)
        limit, threads = flags.get("--memory-limit", "auto"), int(flags["--nthreads"])
        assert parse_memory_limit(limit, threads, total_cores=32, logger=logging.getLogger()) == MEMORY_LIMIT


def test_a_pod_pauses_before_it_drains_and_has_time_for_both():
    (pod,) = pods("service.yaml")
    (container,) = pod["containers"]
    program, pause = container["lifecycle"]["preStop"]["exec"]["command"]
    drain = next(each["value"] for each in container["env"] if each["name"] == "SPARSEKRIG_DRAIN_SECONDS")
    assert program == "sleep"
    assert pod["terminationGracePeriodSeconds"] >= int(pause) + int(drain) + 15


def test_the_images_compiled_code_is_not_filed_under_the_features_of_the_host():
    lines = re.findall(r"^ENV (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    variables = dict(word.split("=") for word in shlex.split(" ".join(lines).replace("${CPU}", "x86-64-v3")))
    environment = os.environ | {name: value for name, value in variables.items() if "NUMBA_CPU" in name}
    script = "from numba import config; print(repr(config.CPU_FEATURES))"  # None stands for the host's
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"''"
