"""Rows from objects in memory: NumPy arrays, SciPy's sparse matrices and data frames."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...errors import InputError
from ..cells import tidy
from ..table import Block, Cells, Expectation, Header, Places, SparseBlock, SparseRows, Table, Words
from . import limits
from .arrow import to_cells

_BLOCK_CELLS = 1 << 20


def from_columns(
    source: str, header: Header, columns: list[NDArray[Any]], expected: Expectation
) -> Table:
    """Return the table of these equally long columns."""
    label = expected.find_label(header)
    blocks = [
        Block(places, [_cells(values[part], i == label) for i, values in enumerate(columns)])
        for part, places in _parts(source, len(columns[0]), block_rows(len(columns)))
    ]
    return Table(source, header, blocks)


def from_array(source: str, data: Any, expected: Expectation) -> Table:
    """Return the table of a two-dimensional array, or of a list of rows."""
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError(f"The rows of {source} differ in length. Make them equal.") from None
    if array.ndim != 2 or not array.shape[1]:
        raise InputError(
            f"{source} has the shape {array.shape}, but rows by columns are needed. "
            "For a single row, pass [row]."
        )
    return from_columns(source, Header.numbered(array.shape[1]), list(array.T), expected)


def from_frame(source: str, frame: Any, expected: Expectation) -> Table:
    """Return the table of a pandas DataFrame. Columns 0, 1, 2, ... count as having no names."""
    names = list(frame.columns)
    header = Header(tuple(tidy(str(name)) for name in names))
    if not names:
        raise InputError(f"{source} has no columns. Pass those that the model was trained on.")
    if names == list(range(len(names))):
        header = Header.numbered(len(names))
    columns = [
        series.to_numpy(float, na_value=np.nan)
        if series.dtype.kind in "iuf"
        else series.astype(object).where(series.notna(), None).to_numpy()
        for _, series in frame.items()
    ]
    return from_columns(source, header, columns, expected)


def from_batch(batch: pa.RecordBatch, places: Places, label: int | None) -> Block:
    """Return the block of an Arrow batch. Lists and other nested values count as missing."""
    columns: list[Cells] = []
    for index, column in enumerate(batch.columns):
        try:
            columns.append(to_cells(pa.chunked_array([column]), spelled=index == label))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            columns.append(np.full(len(column), np.nan, np.float32))
    return Block(places, columns).packed()


def from_sparse(source: str, matrix: Any, labels: NDArray[Any] | None = None) -> SparseRows:
    """Return the rows of a sparse matrix."""
    if matrix.ndim != 2 or matrix.shape[1] > limits.MAX_FEATURES:
        raise InputError(
            f"{source} has the shape {matrix.shape}, but rows by at most "
            f"{limits.MAX_FEATURES:,} columns are needed."
        )
    matrix = matrix.tocsr()
    rows = matrix.shape[0]
    blocks = []
    for part, places in _parts(source, rows, block_rows(matrix.nnz // max(rows, 1))):
        piece = matrix[part].astype(np.float64)
        piece.sum_duplicates()
        if (bad := np.flatnonzero(~(abs(piece.data) <= limits.MAX_MAGNITUDE))).size:
            row = int(np.searchsorted(piece.indptr, bad[0], side="right")) - 1
            raise InputError(f"{places[row]}: {piece.data[bad[0]]} cannot be used. Fix the value.")
        cells = None if labels is None else _cells(labels[part], spelled=True)
        indices = piece.indices.astype(np.int32)
        blocks.append(SparseBlock(places, piece.indptr, indices, piece.data, cells))
    return SparseRows(source, blocks, width=matrix.shape[1])


def block_rows(width: int) -> int:
    """Return how many rows of this width make a block."""
    return max(_BLOCK_CELLS // max(width, 1), 1024)


def _parts(source: str, rows: int, step: int) -> Iterator[tuple[slice, Places]]:
    for start in range(0, rows, step):
        stop = min(start + step, rows)
        yield slice(start, stop), Places(source, range(start + 1, stop + 1), "row")


def _cells(values: NDArray[Any], spelled: bool) -> Cells:
    if values.dtype.kind in "iuf":
        return values
    texts = [
        "" if v is None else v.decode(errors="replace") if isinstance(v, bytes) else str(v).strip()
        for v in (values.astype(str) if values.dtype.kind == "M" else values).tolist()
    ]
    positions: dict[str, int] = {}
    codes = np.array([positions.setdefault(text, len(positions)) for text in texts], np.int32)
    words = Words(codes, list(positions))
    return words if spelled else words.simplified()
