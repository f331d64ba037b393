"""A caller's rows, in whatever form, as a matrix of ours. The caller's never change."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from .._support.matrices import Matrix
from ..errors import InputError
from ..kernels.products import repeats
from ..kernels.state import kernel_rows


def as_floats(values: Any) -> Matrix:
    """Return an array, or for any sparse type a CSR array. It may share the caller's memory."""
    if (torch := sys.modules.get("torch")) and isinstance(values, torch.Tensor):
        from .._support.tensors import from_tensor

        values = from_tensor(values)
    try:
        sparse = scipy.sparse.issparse(values)
        array = scipy.sparse.csr_array(values) if sparse else np.asarray(values)
        if array.dtype in (np.float32, np.float64):
            return array
        # SciPy's `astype` would sort the caller's indices in place.
        return (array.copy() if sparse else array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"X and y must hold numbers, with classes as indices: {error}") from None


def as_matrix(values: Any) -> Matrix:
    """Return the rows as the kernels take them. A sparse row may stay unsorted."""
    matrix = as_floats(values)
    if isinstance(matrix, np.ndarray):
        return np.ascontiguousarray(matrix)
    if matrix.nnz and not 0 <= matrix.indices.min() <= matrix.indices.max() < matrix.shape[1]:
        raise InputError("The sparse matrix is damaged: a column index is out of range.")
    last_rows = np.full(matrix.shape[1], -1, np.int64)
    if not matrix.has_canonical_format and repeats(kernel_rows(matrix), last_rows):
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
