"""The reader of .npz files, dense or sparse."""

import io
import zipfile
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..._support.allocator import Allocator, chunks, count_bytes
from ..._support.matrices import Matrix
from ...errors import InputError
from ..cells import listed
from ..table import Expectation, Header, Rows, Sparse
from . import limits
from .arrays import from_columns, from_sparse
from .streams import DAMAGE, refusing

_LARGE_ARRAY = 8 << 20
_FEATURE_NAMES = ("x", "features", "data", "x_train", "arr_0")
_LABEL_NAMES = ("y", "labels", "label", "target", "targets", "y_train", "arr_1")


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
    errors = (ValueError, MemoryError, RuntimeError, zipfile.BadZipFile, *DAMAGE)
    cure = "Save it again with numpy.savez, from arrays of numbers or strings."
    with (
        refusing(errors, f"{source} cannot be read as .npz", cure),
        zipfile.ZipFile(content) as box,
    ):
        members = [member for member in box.infolist() if member.filename.endswith(".npy")]
        size = sum(member.file_size for member in members)
        limits.require_sane_expansion(source, content.seek(0, io.SEEK_END), size)
        return {
            member.filename[:-4].lower(): _read_array(box.open(member), member.file_size, allocator)
            for member in members
        }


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
