import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def survey(rng):
    """A clean table of 24 samples in a square kilometre."""
    x, y = rng.uniform(0, 1000, (2, 24)).round(1)
    return pd.DataFrame({"x": x, "y": y, "v": (24 + 5 * np.sin(x / 300) + 3 * np.cos(y / 200)).round(2)})
