"""A sparse matrix by rows, with the one choice of index widths that compiled code is built for."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsekrig.schema import Floats, Indices

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

ENTRY_BYTES = 12


class Rows(NamedTuple):
    """Compressed rows. Columns need no order within a row, and none is repeated."""

    starts: Indices
    columns: NDArray[np.int32]
    values: Floats

    @classmethod
    def of(cls, matrix: "Rows | sparray") -> "Rows":
        if isinstance(matrix, Rows):
            return matrix
        rows = matrix.tocsr()
        rows.sum_duplicates()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data.astype(np.float64))

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    def to_scipy(self, width: int) -> "csr_array":
        """Return a SciPy array that shares the entries, so that sorting one sorts both."""
        from scipy.sparse import csr_array

        starts = self.starts.astype(np.int32) if self.starts[-1] < 2**31 else self.starts
        return csr_array((self.values, self.columns, starts), shape=(self.height, width))
