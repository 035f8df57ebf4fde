"""The cache of compiled code is never stale, and a result does not depend on what was loaded before."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


def run(script, **environment):
    command = [sys.executable, "-B", "-c", script]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


HEAD = "from sparsekrig.runtime.jit import compiled\n"


@pytest.mark.slow
def test_code_that_two_processes_cached_is_not_confused_by_a_third(tmp_path, monkeypatch):
    """With numba's own numbering both closures get one symbol, and `second` silently returns 1."""
    monkeypatch.chdir(tmp_path)
    too_long_to_inline = " + ".join(f"math.sin(n + {shift})" for shift in range(150))
    Path("job.py").write_text(
        f"import math, numba\n{HEAD}"
        f"def constant(k): return numba.njit(lambda n: k if {too_long_to_inline} < 1000 else 0)\n"
        "one, two = constant(1), constant(2)\n"
        "@compiled\ndef first(n): return one(n)\n"
        "@compiled\ndef second(n): return two(n)\n"
    )
    for calls, expected in [("first(3)", "1"), ("second(3)", "2"), ("first(3), second(3)", "1 2")]:
        assert run(f"from job import *; print({calls})")[0] == expected


@pytest.mark.slow
def test_a_change_in_another_file_is_compiled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("top.py").write_text(f"{HEAD}from middle import twice\n@compiled\ndef f(): return twice()")
    middle = f"{HEAD}from low import one\nfrom sizes import SIZE\n@compiled\ndef twice(): return SIZE * one()"
    Path("middle.py").write_text(middle)
    for value, size in [(1, 2), (5, 2), (5, 3)]:
        Path("low.py").write_text(f"{HEAD}@compiled\ndef one(): return {value}")
        Path("sizes.py").write_text(f"SIZE = {size}")
        assert run("import top; print(top.f())")[0] == str(value * size)
        assert list(Path("__pycache__").glob("top.*.nbc"))


@pytest.mark.slow
def test_without_a_folder_for_the_cache_it_still_runs_and_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.py").write_text(f"{HEAD}@compiled\ndef f(): return 7")
    Path("__pycache__").touch()  # a file in the folder's place stops even root
    nowhere = str(tmp_path / "__pycache__/home")
    result, said = run("import job; print(job.f())", HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR="")
    assert result == "7"
    assert "Set NUMBA_CACHE_DIR" in said


@pytest.mark.slow
def test_a_small_job_compiles_nothing_and_gives_the_same_digits_after_a_large_one():
    script = """
import sys, numpy as np, sparsekrig as sk
def job(rows):
    points = np.random.default_rng(0).random((rows, 2))
    field = sk.condition(sk.Matern(nu=1.3, range=0.3), points, np.sin(9 * points[:, 0]))
    result = field.predict(sk.Grid(cell=0.05))
    return result.mean.tobytes() + result.variance.tobytes()
before, loaded = job(300), "numba" in sys.modules
job(600)
print(loaded, "numba" in sys.modules, job(300) == before)
"""
    assert run(script)[0] == "False True True"
