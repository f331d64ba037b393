"""Rows from NumPy arrays, SciPy's sparse matrices and data frames, or from a .npz file."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import starmap
from typing import IO, TYPE_CHECKING, Any, BinaryIO
from zipfile import BadZipFile, ZipFile

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from ..._support.allocator import Allocator, chunks, count_bytes
from ..._support.matrices import Matrix
from ...errors import InputError
from ..cells import listed, tidy
from ..table import (
    Block,
    Cells,
    Expectation,
    Header,
    Places,
    Rows,
    Sparse,
    SparseBlock,
    SparseRows,
    Table,
    Vectors,
    Words,
)
from . import limits
from .arrow import to_vectors
from .streams import DAMAGE, refusing

if TYPE_CHECKING:
    from pandas import DataFrame

Columns = list[NDArray[Any]]

_BLOCK_CELLS = 1 << 20
_LARGE_ARRAY = 8 << 20
_FEATURE_NAMES = ("x", "features", "data", "x_train", "arr_0")
_LABEL_NAMES = ("y", "labels", "label", "target", "targets", "y_train", "arr_1")


def from_columns(
    source: str, header: Header, columns: Columns, expected: Expectation, types: Sequence[str] = ()
) -> Table:
    """Return the table of these equally long columns, whose `types` are as in `Words.declared`."""
    spelled = expected.find_text(header)

    def make_block(part: slice, places: Places) -> Block:
        block = Block(places, [])
        for index, values in enumerate(column[part] for column in columns):
            if (vectors := _vectors(values, source)) is not None:
                block.vectors[index], values = vectors, np.full(len(values), np.nan)
            cells = _cells(values, types[index] if types else "")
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


def read_npz(content: BinaryIO, source: str, expected: Expectation, allocator: Allocator) -> Rows:
    """Return the rows of arrays `X` and `y`. The arrays of a SciPy CSR matrix can stand for `X`."""
    arrays = _load_arrays(content, source, allocator.sparing())
    labels = next((arrays[name] for name in _LABEL_NAMES if name in arrays), None)
    features: Matrix | None
    if "indptr" in arrays:
        features = _sparse_matrix(arrays, source)
    else:
        features = next((arrays[name] for name in _FEATURE_NAMES if name in arrays), None)
    if features is None or features.ndim != 2 or not features.shape[1]:
        raise InputError(
            f"{source} has no matrix X of rows by columns; its arrays are {listed(arrays)}. "
            "Save it with numpy.savez(path, X=features, y=labels)."
        )
    rows = features.shape[0]
    if labels is None and expected.header is None:
        raise InputError(f"{source} has no array y. Save the labels in it under that name.")
    if labels is not None:
        if labels.shape not in ((rows,), (rows, 1)):
            raise InputError(
                f"{source}: y has the shape {labels.shape}, but X has {rows:,} rows. "
                "Save one label for each row."
            )
        labels = labels.ravel()
    if not isinstance(features, np.ndarray):
        return from_sparse(source, features, labels)
    columns = [*features.T] if labels is None else [*features.T, labels]
    return from_columns(source, Header.numbered(len(columns)), columns, expected)


def _load_arrays(content: BinaryIO, source: str, allocator: Allocator) -> dict[str, NDArray[Any]]:
    errors = (ValueError, MemoryError, RuntimeError, BadZipFile, *DAMAGE)
    cure = "Save it again with numpy.savez, from arrays of numbers or strings."
    with refusing(errors, f"{source} cannot be read as .npz", cure), ZipFile(content) as box:
        members = [member for member in box.infolist() if member.filename.endswith(".npy")]
        size = sum(member.file_size for member in members)
        limits.require_sane_expansion(source, content.seek(0, io.SEEK_END), size)
        arrays = (_read_array(box.open(member), member.file_size, allocator) for member in members)
        return dict(zip((m.filename[:-4].lower() for m in members), arrays, strict=True))


def _read_array(file: IO[bytes], size: int, allocator: Allocator) -> NDArray[Any]:
    """Return the array in a .npy file of `size` bytes. A large one is unpacked to the disk."""
    if size < _LARGE_ARRAY or np.lib.format.read_magic(file) != (1, 0):
        file.seek(0)
        return np.lib.format.read_array(file)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.hasobject or count_bytes(shape, dtype) > size:
        raise ValueError("an array holds objects, or is cut short")
    content = allocator.zeros(count_bytes(shape, dtype), np.uint8)
    for chunk in chunks(len(content), 1 << 20):
        count = chunk.stop - chunk.start
        content[chunk] = np.frombuffer(file.read(count), np.uint8).reshape(count)  # Or it is short.
    return content.view(dtype).reshape(shape, order="F" if fortran else "C")


def _sparse_matrix(arrays: dict[str, NDArray[Any]], source: str) -> Sparse:
    from scipy import sparse

    errors = (KeyError, TypeError, ValueError)
    cure = "Save a CSR matrix's data, indices, indptr and shape."
    with refusing(errors, f"{source} does not hold a whole sparse matrix", cure):
        by_column = "format" in arrays and arrays["format"].astype(str) == "csc"
        parts = (arrays["data"], arrays["indices"], arrays["indptr"])
        kind = sparse.csc_array if by_column else sparse.csr_array
        matrix = kind(parts, tuple(arrays["shape"]))
        matrix.check_format(full_check=True)
    return matrix
