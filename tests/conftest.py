import os

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(20240607)


@pytest.fixture(params=["builtin", "cholmod"])
def backend(request):
    """Each factor back end. A user's clone may lack CHOLMOD; CI may not."""
    if request.param == "cholmod" and not os.environ.get("CI"):
        pytest.importorskip("sksparse", reason="scikit-sparse is not installed")
    return request.param


@pytest.fixture
def exact_engine(backend):
    return {"type": "exact", "solver": backend}
