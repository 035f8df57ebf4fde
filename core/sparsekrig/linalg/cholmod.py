"""The CHOLMOD back end: it factorises in our ordering, and the fronts are cut from its factor."""

import importlib.util
import re
from typing import Any

import numpy as np

from sparsekrig.errors import SingularSitesError, UnsupportedError
from sparsekrig.linalg.panels import Panels, measure_panels
from sparsekrig.linalg.sparse_rows import Rows
from sparsekrig.linalg.symbolic import Fronts, factor_flops, locate_front, node_shape
from sparsekrig.runtime.jit import compiled
from sparsekrig.runtime.progress import Stage
from sparsekrig.schema import Floats, Indices

BYTES_PER_ENTRY = 36  # beside our panels: CHOLMOD's factor, its simplicial form, and the copy it hands over


def is_installed() -> bool:
    return importlib.util.find_spec("sksparse") is not None


def factor_panels(matrix: Rows, fronts: Fronts) -> tuple[Panels, float]:
    """Return L and the flops of its fronts."""
    from scipy.sparse import csc_array, tril

    if not is_installed():
        raise UnsupportedError(
            "The cholmod solver needs scikit-sparse, which is not installed.",
            remedy='Install SuiteSparse\'s headers and the extra "cholmod", or use the builtin solver.',
        )
    stage = Stage("Factorising")
    lower = csc_array(tril(matrix.to_scipy(matrix.height)[fronts.order][:, fronts.order]))
    # CHOLMOD takes its index width from the input, and overflows 32 bits without trying 64.
    width = np.int32 if fronts.panel_starts[-1] < 2**30 else np.int64
    lower.indices, lower.indptr = lower.indices.astype(width), lower.indptr.astype(width)
    factor, renumbered = _cholesky(lower, fronts)
    # CHOLMOD may postorder its own tree, which renumbers L without changing an entry.
    columns = Rows(factor.indptr.astype(np.int64), renumbered.astype(np.int32)[factor.indices], factor.data)
    panels = Panels.blank(matrix, fronts)
    _cut(columns, np.argsort(renumbered), fronts, panels.values)
    measure_panels(fronts, panels)
    stage.advance()
    return panels, float(factor_flops(*fronts.sizes()).sum())


def _cholesky(lower: Any, fronts: Fronts) -> tuple[Any, Indices]:
    """Return L by columns and CHOLMOD's permutation, from scikit-sparse 0.4 or 0.5."""
    from scipy.sparse import csc_matrix
    from sksparse import cholmod

    try:
        if hasattr(cholmod, "cho_factor"):
            return cholmod.cholesky(lower, lower=True, order="natural", supernodal_mode="supernodal")
        matrix = csc_matrix(lower)
        matrix.indices, matrix.indptr = lower.indices, lower.indptr
        factor = cholmod.cholesky(
            matrix, mode="supernodal", ordering_method="natural", use_long=lower.indices.dtype == np.int64
        )
        return factor.L(), factor.P()
    except cholmod.CholmodNotPositiveDefiniteError as error:
        columns = [error.column] if hasattr(error, "column") else re.findall(r"column (\d+)", str(error))
        raise SingularSitesError.at(fronts.order[int(column)] for column in columns) from None


@compiled
def _cut(columns: Rows, column_of_step: Indices, fronts: Fronts, panels: Floats) -> None:
    starts, rows, values = columns
    position = np.empty(column_of_step.size, np.int64)
    for node in range(fronts.parent.size):
        own, width = node_shape(fronts, node)
        locate_front(fronts, node, position)
        for j in range(own):
            column = column_of_step[fronts.first[node] + j]
            for entry in range(starts[column], starts[column + 1]):
                if (
                    values[entry] != 0.0
                ):  # CHOLMOD pads its supernodes with zeros that may lie outside our fronts
                    panels[fronts.panel_starts[node] + j * (own + width) + position[rows[entry]]] = values[
                        entry
                    ]
