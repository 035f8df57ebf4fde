"""Tasks have BLAS to one thread each, or they fight over the cores."""

import os
import subprocess
import sys

SCRIPT = """
import threading
from threadpoolctl import threadpool_info
from sparsekrig.runtime.threads import map_tasks

def counts(_=None):
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

def job():
    before = counts()
    print(map_tasks(counts, range(2)) == [{1}, {1}], counts() == before)

job()
(thread := threading.Thread(target=job)).start()
thread.join()
"""


def test_blas_is_held_and_restored_from_whichever_thread_starts_the_work():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    script = "import scipy.linalg" + SCRIPT
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).split() == [b"True"] * 4
