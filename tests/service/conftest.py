"""One real service for each pytest process. Tests that break or configure a service start their own."""

import httpx
import pytest

from sparsekrig_service.local_server import LocalService


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    with LocalService(tmp_path_factory.mktemp("service"), drain_seconds=0) as running:
        yield running


@pytest.fixture(scope="session")
def client(service):
    with httpx.Client(base_url=service.url, timeout=300, trust_env=False) as client:
        yield client
