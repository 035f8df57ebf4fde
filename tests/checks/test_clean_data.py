"""No check fires on real data sets that have none of the faults."""

import numpy as np
import pytest

from shared_material import SHARED, needs_shared
from sparsekrig.geometry.column_roles import role
from sparsekrig.geometry.space import Space
from sparsekrig.io.options import ReadOptions
from sparsekrig.problem.observations import usable_observations
from sparsekrig.requests.datasets.data import DatasetData, read_data
from sparsekrig.requests.datasets.sources import LocalSources

FAULTY = {"sentinel.csv", "swapped_lonlat.csv"}
FILES = [
    path
    for pattern in (
        "reference/data/*",
        "surveys/*.gz",
        "heaton/*.csv",
        "pitfalls/*.csv",
        "inputs/*/clean.csv",
    )
    for path in sorted(SHARED.glob(pattern))
    if path.name not in FAULTY
]


@needs_shared
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
@pytest.mark.slow
def test_no_column_of_a_clean_file_draws_a_doubt(path):
    files = LocalSources()
    table = files.table(str(path), ReadOptions())
    numeric = [name for name in table.columns if table.kind(name) == "number"]
    axes = [name for name in numeric if role(name) in ("x", "y", "lon", "lat")]
    # The stations of the wind data were read daily, so without the day their rows are indeed mixed.
    stated = ["x", "y", "day"] if path.name == "irish_wind.csv" else None
    for column in set(numeric) - set(axes) - set(stated or ()):
        loaded = read_data(DatasetData(dataset=str(path), value=column, coordinates=stated), files, None)
        notices = [*loaded.notices, *usable_observations(loaded.data, Space.of(loaded.crs)).notices]
        values = np.unique(loaded.data.values[~np.isnan(loaded.data.values)])
        codes = ["class-codes"] * (len(values) <= 5 and not (values % 1).any())  # such as types of soil
        assert {each.code for each in notices} <= {"crs-assumed", "missing-values", *codes}, column
