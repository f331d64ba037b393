"""Rows from objects in memory: NumPy arrays, SciPy's sparse matrices and data frames."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import starmap
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from ..._support.allocator import chunks
from ...errors import InputError
from ..cells import tidy
from ..table import (
    Block,
    Cells,
    Expectation,
    Header,
    Places,
    Sparse,
    SparseBlock,
    SparseRows,
    Table,
    Vectors,
    Words,
)
from . import limits
from .arrow import to_vectors

if TYPE_CHECKING:
    from pandas import DataFrame

_BLOCK_CELLS = 1 << 20


def from_columns(
    source: str,
    header: Header,
    columns: list[NDArray[Any]],
    expected: Expectation,
    declared: list[str] | None = None,
) -> Table:
    """Return the table of these equally long columns, whose types may be `declared`."""
    spelled = expected.find_text(header)

    def make_block(part: slice, places: Places) -> Block:
        block = Block(places, [])
        for index, values in enumerate(column[part] for column in columns):
            if (vectors := _vectors(values, source)) is not None:
                block.vectors[index], values = vectors, np.full(len(values), np.nan)
            cells = _cells(values, declared[index] if declared else "")
            if isinstance(cells, Words) and index not in spelled:
                cells = cells.simplified(codes=expected.rules > 1)
            block.columns.append(cells)
        return block

    parts = _parts(source, len(columns[0]), block_rows(len(columns)))
    return Table(source, header, starmap(make_block, parts))


def from_array(source: str, data: ArrayLike, expected: Expectation) -> Table:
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


def from_frame(source: str, frame: "DataFrame", expected: Expectation) -> Table:
    """Return the table of a pandas DataFrame. Columns 0, 1, 2, ... count as having no names."""
    names = list(frame.columns)
    header = Header(tuple(tidy(str(name)) for name in names))
    if not names:
        raise InputError(f"{source} has no columns. Pass those that the model was trained on.")
    if names == list(range(len(names))):
        header = Header.numbered(len(names))
    verbatim = expected.find_verbatim(header)
    columns, declared = [], []
    for index, (_, series) in enumerate(frame.items()):
        if series.dtype.kind == "f" or (series.dtype.kind in "iu" and index not in verbatim):
            columns.append(series.to_numpy(float, na_value=np.nan))
        else:
            columns.append(series.astype(object).where(series.notna(), None).to_numpy())
        strings = columns[-1].dtype == object and {*map(type, columns[-1])} <= {str, type(None)}
        declared.append("category" if series.dtype.name == "category" else "string" * strings)
    table = from_columns(source, header, columns, expected, declared)
    return replace(table, blocks=list(table.blocks), from_pandas=True)


def from_sparse(source: str, matrix: Sparse, labels: NDArray[Any] | None = None) -> SparseRows:
    """Return the rows of a sparse matrix."""
    if matrix.ndim != 2 or matrix.shape[1] > limits.MAX_FEATURES:
        raise InputError(
            f"{source} has the shape {matrix.shape}, but rows by at most "
            f"{limits.MAX_FEATURES:,} columns are needed."
        )
    matrix = matrix.tocsr()
    rows = matrix.shape[0]

    def make_block(part: slice, places: Places) -> SparseBlock:
        piece = matrix[part].astype(np.float64)
        piece.sum_duplicates()
        if (bad := np.flatnonzero(limits.too_large(piece.data) | np.isnan(piece.data))).size:
            row = int(np.searchsorted(piece.indptr, bad[0], side="right")) - 1
            raise InputError(f"{places[row]}: {piece.data[bad[0]]} cannot be used. Fix the value.")
        cells = None if labels is None else _cells(labels[part])
        indices = piece.indices.astype(np.int32)
        return SparseBlock(places, piece.indptr, indices, piece.data, cells)

    parts = _parts(source, rows, block_rows(matrix.nnz // max(rows, 1)))
    return SparseRows(source, starmap(make_block, parts), width=matrix.shape[1])


def block_rows(width: int) -> int:
    """Return how many rows of this width make a block."""
    return max(_BLOCK_CELLS // max(width, 1), 1024)


def _parts(source: str, rows: int, step: int) -> Iterator[tuple[slice, Places]]:
    for chunk in chunks(rows, step):
        yield chunk, Places(source, range(chunk.start + 1, chunk.stop + 1), "row")


def _vectors(values: NDArray[Any], source: str) -> Vectors | None:
    """Return a column of objects as vectors, if it holds lists, arrays or Spark's fields."""
    first = next((v for v in values if v is not None), None) if values.dtype == object else None
    if not isinstance(first, list | tuple | dict | np.ndarray):
        return None
    try:
        return to_vectors(pa.array(values.tolist()))
    except pa.ArrowException:
        return None
    except ValueError as error:
        raise InputError(f"In {source}, {error}. Fix the cell.") from None


def _cells(values: NDArray[Any], declared: str = "") -> Cells:
    if values.dtype.kind in "iuf":
        return values
    texts = [
        "" if v is None else v.decode(errors="replace") if isinstance(v, bytes) else str(v).strip()
        for v in (values.astype(str) if values.dtype.kind == "M" else values).tolist()
    ]
    positions: dict[str, int] = {}
    codes = np.array([positions.setdefault(text, len(positions)) for text in texts], np.int32)
    return Words(codes, list(positions), declared=declared)
