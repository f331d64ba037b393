"""Matrices, dense or CSR, whose arrays may be on disk and must not be copied whole."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .store import Store, runs

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Matrix: TypeAlias = "NDArray[Any] | csr_array"
"""Rows of float32 or float64: a C-ordered array, or CSR without repeated entries."""


def index_type(values: int) -> type:
    """Return the type of a CSR matrix's indices and starts, which SciPy wants alike."""
    return np.int32 if values < 2**31 else np.int64


def csr(values: NDArray[Any], indices: NDArray[Any], starts: NDArray[Any], width: int) -> Any:
    """Return the CSR array of these very arrays. SciPy's constructor would copy some."""
    from scipy.sparse import csr_array

    matrix = csr_array((0, width), dtype=values.dtype)
    matrix.data, matrix.indices, matrix.indptr = values[: starts[-1]], indices[: starts[-1]], starts
    matrix._shape = (len(starts) - 1, width)
    return matrix


def arrays_of(matrix: Any) -> list[NDArray[Any]]:
    """Return a dense matrix, or a sparse one's values, indices and starts."""
    return (
        [matrix] if isinstance(matrix, np.ndarray) else [matrix.data, matrix.indices, matrix.indptr]
    )


def from_arrays(arrays: list[NDArray[Any]], width: int) -> Any:
    """Undo `arrays_of`."""
    return arrays[0] if len(arrays) == 1 else csr(arrays[0], arrays[1], arrays[2], width)


def take_rows(matrix: Any, rows: NDArray[Any], store: Store) -> Any:
    """Return matrix[rows]."""
    if isinstance(matrix, np.ndarray):
        return store.take(matrix, rows)
    if len(steps := list(runs(len(rows), rows_a_run(matrix, 1 << 20)))) < 2:
        return matrix[rows]
    starts = store.zeros(len(rows) + 1, matrix.indptr.dtype)
    for run in steps:
        counts = matrix.indptr[1:][rows[run]] - matrix.indptr[rows[run]]
        starts[1:][run] = starts[run.start] + counts.cumsum()
    values, indices = (store.zeros(int(starts[-1]), a.dtype) for a in arrays_of(matrix)[:2])
    for run in steps:
        part, span = matrix[rows[run]], slice(starts[run.start], starts[run.stop])
        values[span], indices[span] = part.data, part.indices
    return csr(values, indices, starts, matrix.shape[1])


def rows_a_run(matrix: Any, numbers: int) -> int:
    """Return how many rows hold about so many stored numbers."""
    return max(numbers * matrix.shape[0] // max(matrix.size, matrix.shape[0], 1), 256)
