"""Matrices, dense or CSR, whose arrays may be on disk and must not be copied whole."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .allocator import Allocator, chunks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Matrix: TypeAlias = "NDArray[Any] | csr_array"
"""Rows of float32 or float64: a C-ordered array, or CSR without repeated entries."""


def index_type(values: int) -> type:
    """Return the type of a CSR matrix's indices and starts, which SciPy wants alike."""
    return np.int32 if values < 2**31 else np.int64


def csr(values: NDArray[Any], indices: NDArray[Any], starts: NDArray[Any], width: int) -> Matrix:
    """Return the CSR array of these very arrays. SciPy's constructor would copy some."""
    from scipy.sparse import csr_array

    matrix = csr_array((0, width), dtype=values.dtype)
    matrix.data, matrix.indices, matrix.indptr = values[: starts[-1]], indices[: starts[-1]], starts
    matrix._shape = (len(starts) - 1, width)
    return matrix


def arrays_of(matrix: Matrix) -> list[NDArray[Any]]:
    """Return a dense matrix, or a sparse one's values, indices and starts."""
    return (
        [matrix] if isinstance(matrix, np.ndarray) else [matrix.data, matrix.indices, matrix.indptr]
    )


def from_arrays(arrays: list[NDArray[Any]], width: int) -> Matrix:
    """Undo `arrays_of`."""
    return arrays[0] if len(arrays) == 1 else csr(arrays[0], arrays[1], arrays[2], width)


def take_rows(matrix: Matrix, rows: NDArray[Any], allocator: Allocator) -> Matrix:
    """Return matrix[rows]."""
    if isinstance(matrix, np.ndarray):
        return allocator.take(matrix, rows)
    if len(steps := list(chunks(len(rows), rows_per_chunk(matrix, 1 << 20)))) < 2:
        return matrix[rows]
    starts = allocator.zeros(len(rows) + 1, matrix.indptr.dtype)
    for chunk in steps:
        counts = matrix.indptr[1:][rows[chunk]] - matrix.indptr[rows[chunk]]
        starts[1:][chunk] = starts[chunk.start] + counts.cumsum()
    values, indices = (allocator.zeros(int(starts[-1]), a.dtype) for a in arrays_of(matrix)[:2])
    for chunk in steps:
        part, span = matrix[rows[chunk]], slice(starts[chunk.start], starts[chunk.stop])
        values[span], indices[span] = part.data, part.indices
    return csr(values, indices, starts, matrix.shape[1])


def rows_per_chunk(matrix: Matrix, numbers: int) -> int:
    """Return how many rows hold about so many stored numbers."""
    return max(numbers * matrix.shape[0] // max(matrix.size, matrix.shape[0], 1), 256)
