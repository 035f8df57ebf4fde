"""Labels from a column of a dataset."""

import numpy as np

from sparsekrig.requests.datasets.sources import Dataset, Sources


def with_labels_read(
    given: str | tuple[str, ...], file: Dataset | None, sources: Sources
) -> str | tuple[str, ...]:
    """Return the cells of the column that is `given`, as texts. Labels, or a name without a file, stay."""
    if not isinstance(given, str) or file is None:
        return given
    with file.open(sources) as table:
        codes, text = table.labels(table.find(given))
    return tuple(np.array([text(code) for code in range(codes.max() + 1)], object)[codes])
