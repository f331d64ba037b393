"""A caller's CSR matrix, as the kernels may take it."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.columns import repeats
from ..kernels.state import kernel_rows


def canonical(matrix: Any) -> Any:
    """Return the matrix, or a copy if it holds a place twice. Its rows may stay unsorted."""
    if matrix.nnz and not 0 <= matrix.indices.min() <= matrix.indices.max() < matrix.shape[1]:
        raise InputError("The sparse matrix is damaged: a column index is out of range.")
    last_rows = np.full(matrix.shape[1], -1, np.int64)
    if not matrix.has_canonical_format and repeats(kernel_rows(matrix), last_rows):
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
