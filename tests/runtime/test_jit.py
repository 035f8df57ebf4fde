"""Processes that share numba's cache must not give one name to different code."""

import os
import subprocess
import sys

SCRIPT = """
import numpy as np
from sparsekrig.runtime.jit import compiled

@compiled
def inner(size):
    return np.ones(size), np.arange(size)

@compiled
def outer(size):
    return inner(size)[0].sum()

print(outer(3), inner(2))
print(next(iter(inner.overloads.values())).fndesc.mangled_name)
"""


def test_each_process_names_its_compiled_code_differently(tmp_path):
    (script := tmp_path / "job.py").write_text(SCRIPT)
    runs = [
        subprocess.Popen(
            [sys.executable, script],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)},
            stdout=subprocess.PIPE,
        )
        for cache in ("one", "other")
    ]
    (result, name), (other_result, other_name) = (run.communicate()[0].splitlines() for run in runs)
    assert result == other_result == b"3.0 (array([1., 1.]), array([0, 1]))"
    assert name != other_name
