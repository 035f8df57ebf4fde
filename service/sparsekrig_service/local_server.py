"""A service of one's own on a free loopback port, for the demo, tests and benchmarks."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import httpx

from sparsekrig_service.errors import UnavailableError
from sparsekrig_service.settings import Settings, variable

_START_SECONDS = 900  # the first start compiles the kernels


class LocalService:
    """`sparsekrig serve` in a process of its own. Its settings are the arguments, never the environment's."""

    def __init__(self, folder: Path, **settings: object) -> None:
        self.url = ""
        foreign = {variable(name) for name in Settings.model_fields}
        environment = {name: value for name, value in os.environ.items() if name.upper() not in foreign}
        settings = {"port": 0, "data_dir": folder / "data"} | settings
        folder.mkdir(parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(".log", dir=folder)
        self._log = Path(name)
        with os.fdopen(descriptor, "wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "sparsekrig_service.cli", "serve"],
                env=environment | {variable(name): str(value) for name, value in settings.items()},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def __enter__(self) -> Self:
        try:
            self.wait_until_ready()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def log_text(self) -> str:
        return self._log.read_text(errors="replace")

    def log_entries(self) -> list[dict[str, Any]]:
        lines = self.log_text().splitlines()
        return [json.loads(line) for line in lines if line.startswith('{"time"') and line.endswith("}")]

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        with httpx.Client(trust_env=False, verify=False) as client:  # plain HTTP: no certificates to load
            while self.process.poll() is None and time.monotonic() < deadline:
                entries = self.log_entries()
                self.url = next((entry["url"] for entry in entries if "url" in entry), "")
                if not self._was_ready(entries) and sum("cause" in entry for entry in entries) >= 6:
                    break
                with suppress(httpx.TransportError):
                    if self.url and client.get(f"{self.url}/readyz").is_success:
                        return
                time.sleep(0.1)
        raise UnavailableError(
            f"The service did not become ready. Its log ends: {self.log_text()[-2000:]}",
            remedy="Run `sparsekrig serve` to see why.",
        )

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(45)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()

    @staticmethod
    def _was_ready(entries: list[dict[str, Any]]) -> bool:
        return any(entry["message"] == "A worker is ready" for entry in entries)


@contextmanager
def local_service(**settings: object) -> Iterator[str]:
    """Yield the URL of a ready service whose data are removed afterwards."""
    with (
        # On Windows the workers outlive the service by a moment, with its log and its database open.
        tempfile.TemporaryDirectory(prefix="sparsekrig-", ignore_cleanup_errors=True) as folder,
        LocalService(Path(folder), **{"drain_seconds": 0} | settings) as service,
    ):
        yield service.url
