"""Run each contender in a process of its own, and print what it took."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
PEER_PYTHON = os.environ.get("PEER_PYTHON", sys.executable)  # an interpreter that has the Python peers


def run(*command: object, environment: dict[str, str] | None = None) -> dict[str, Any]:
    """Run a command whose last line of output is a JSON object; add its `peak_gb` and `process_seconds`."""
    start = time.perf_counter()
    words = [str(word) for word in command]
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, text=True, env=os.environ | (environment or {})
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(words)} failed:\n{output}")
    measured = {"peak_gb": usage.ru_maxrss * 1024 / 1e9, "process_seconds": time.perf_counter() - start}
    return measured | json.loads(output.splitlines()[-1])


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, with floats to three digits."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row), "|")
    sys.stdout.flush()
