"""The readers of Parquet and .npz files, and of the samples that scikit-learn ships."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, BinaryIO

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..._support.store import Store, count_bytes, runs
from ...errors import InputError, require_choice
from ..cells import listed, tidy
from ..table import Block, Expectation, Header, Places, Rows, Table
from . import limits
from .arrays import block_rows, from_batch, from_columns, from_sparse

SAMPLES = ("breast_cancer", "diabetes", "digits", "iris", "wine")

_ROWS_OF_LISTS = 8192
_LARGE_ARRAY = 8 << 20
_FEATURE_NAMES = ("x", "features", "data", "x_train", "arr_0")
_LABEL_NAMES = ("y", "labels", "label", "target", "targets", "y_train", "arr_1")


def read_sample(name: str, expected: Expectation) -> Table:
    """Return one of scikit-learn's small data sets, with its labels in a last column `target`."""
    loader = "load_" + require_choice("The name after sample:", name.replace("-", "_"), SAMPLES)
    from sklearn import datasets

    sample = getattr(datasets, loader)()
    header = Header((*map(str, sample.feature_names), "target"))
    return from_columns(f"sample:{name}", header, [*sample.data.T, sample.target], expected)


def read_parquet(content: BinaryIO, source: str, expected: Expectation) -> Table:
    """Return the table in a Parquet file, without the index that pandas may have stored."""
    from pyarrow import parquet

    with _as_parquet(source):
        file = parquet.ParquetFile(content, pre_buffer=False, buffer_size=1 << 16)
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        names = [
            name
            for name in file.schema_arrow.names
            if not (name in index and name.startswith("__"))
        ]
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        limits.require_sane_expansion(
            source, content.seek(0, io.SEEK_END), sum(g.total_byte_size for g in groups)
        )
        header = Header(tuple(map(tidy, names)))
        declared = _declared_types(file.schema_arrow, names)
        rows = block_rows(len(names))
        if expected.rules > 1 and any(column.max_repetition_level for column in file.schema):
            rows = min(rows, _ROWS_OF_LISTS)

    def blocks() -> Iterator[Block]:
        done = 0
        with _as_parquet(source):
            for batch in file.iter_batches(rows, columns=names, use_threads=False):
                places = Places(source, range(done + 1, (done := done + len(batch)) + 1), "row")
                yield from_batch(batch, places, header, expected, declared)

    return Table(source, header, blocks())


@contextmanager
def _as_parquet(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"{source} is not a whole Parquet file ({error}). Save it again."
        ) from None


def _declared_types(schema: pa.Schema, names: list[str]) -> list[str]:
    """Return the columns' types as `Words.declared` names them."""
    types = {field.name: str(field.type) for field in schema}
    # Categories that are numbers show only in pandas' own description.
    described = (schema.pandas_metadata or {}).get("columns", [])
    categories = {
        each.get("field_name") for each in described if each["pandas_type"] == "categorical"
    }
    categories |= {name for name in names if types[name].startswith("dictionary")}
    strings = ("string", "large_string", "string_view")
    return ["category" if n in categories else "string" * (types[n] in strings) for n in names]


def read_npz(content: BinaryIO, source: str, expected: Expectation, store: Store) -> Rows:
    """Return the rows of arrays `X` and `y`. The arrays of a SciPy CSR matrix can stand for `X`."""
    arrays = _load_arrays(content, source, store.sparing())
    labels = next((arrays[name] for name in _LABEL_NAMES if name in arrays), None)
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


def _load_arrays(content: BinaryIO, source: str, store: Store) -> dict[str, NDArray[Any]]:
    try:
        with zipfile.ZipFile(content) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            size = sum(member.file_size for member in members)
            limits.require_sane_expansion(source, content.seek(0, io.SEEK_END), size)
            return {
                member.filename[:-4].lower(): _read_array(
                    archive.open(member), member.file_size, store
                )
                for member in members
            }
    except InputError:
        raise
    except (
        ValueError,
        EOFError,
        OSError,
        MemoryError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        if getattr(error, "filename", None):  # Not the file's fault, but a full disk's.
            raise
        raise InputError(
            f"{source} cannot be read as .npz ({error}). "
            "Save it again with numpy.savez, from arrays of numbers or strings."
        ) from None


def _read_array(file: IO[bytes], size: int, store: Store) -> NDArray[Any]:
    """Return the array in a .npy file of `size` bytes. A large one is unpacked to the disk."""
    if size < _LARGE_ARRAY or np.lib.format.read_magic(file) != (1, 0):
        file.seek(0)
        return np.lib.format.read_array(file)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.hasobject or count_bytes(shape, dtype) > size:
        raise ValueError("an array holds objects, or is cut short")
    content = store.zeros(count_bytes(shape, dtype), np.uint8)
    for run in runs(len(content), 1 << 20):
        content[run] = np.frombuffer(file.read(run.stop - run.start), np.uint8).reshape(
            run.stop - run.start
        )
    return content.view(dtype).reshape(shape, order="F" if fortran else "C")


def _sparse_matrix(arrays: dict[str, NDArray[Any]], source: str) -> Any:
    from scipy import sparse

    try:
        by_column = "format" in arrays and arrays["format"].astype(str) == "csc"
        parts = (arrays["data"], arrays["indices"], arrays["indptr"])
        matrix = (sparse.csc_array if by_column else sparse.csr_array)(
            parts, tuple(arrays["shape"])
        )
        matrix.check_format(full_check=True)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} does not hold a whole sparse matrix ({error}). "
            "Save a CSR matrix's data, indices, indptr and shape."
        ) from None
    return matrix
