"""The one way in: a path or an object goes to the reader that its content calls for."""

import os
import re
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

from ...errors import InputError
from ..options import ReadOptions
from ..table import Expectation, Rows, count_rows
from . import arrays, binary
from .delimited import read_delimited
from .libsvm import looks_like_libsvm, read_libsvm
from .streams import open_chunks, seekable, split_lines

_MAGIC = {b"PAR1\x15": "parquet", b"PK\x03\x04": "npz"}


def read_rows(data: Any, options: ReadOptions, expected: Expectation) -> Rows:
    """Return the rows of a file, a `sample:`, a data frame, an array or a sparse matrix."""
    if isinstance(data, str | os.PathLike):
        rows = _read_path(os.fsdecode(data), options, expected)
        if not count_rows(rows):
            raise InputError(f"{rows.source} has no rows of data. Check the export that made it.")
        return rows
    if isinstance(data, Mapping):
        raise InputError("Named columns must come as a table. Pass pandas.DataFrame(columns).")
    if hasattr(data, "tocsr"):
        return arrays.from_sparse("the matrix", data)
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if hasattr(data, "columns"):
        return arrays.from_frame("the data frame", data, expected)
    return arrays.from_array("the array", data, expected)


def _read_path(path: str, options: ReadOptions, expected: Expectation) -> Rows:
    if path.startswith("sample:"):
        return binary.read_sample(path.removeprefix("sample:"), expected)
    with open_chunks(path) as chunks:
        start = next(chunks, b"")
        chunks = chain([start], chunks)
        kind = options.format or _MAGIC.get(start[:5]) or _MAGIC.get(start[:4])
        if kind in ("parquet", "npz"):
            read = binary.read_parquet if kind == "parquet" else binary.read_npz
            with seekable(path, start, chunks) as file:
                return read(file, path, expected)
        return _read_text(chunks, path, options, expected)


def _read_text(
    chunks: Iterator[bytes], path: str, options: ReadOptions, expected: Expectation
) -> Rows:
    notes: list[str] = []
    text = split_lines(chunks, path, options.encoding, notes)
    start = next((lines for lines in text if not lines.data.isspace()), None)
    if start is None:
        raise InputError(f"{path} is empty. Check the export that made it.")
    if not (options.format or options.delimiter) and re.match(
        rb'\s*(\[\s*)?\{\s*"|<[?!]', start.data
    ):
        raise InputError(f"{path} holds JSON or markup, not a table. Save the data as CSV.")
    text = chain([start], text)
    undecided = options.format is None and options.delimiter is None
    rows: Rows
    if options.format == "libsvm" or (undecided and looks_like_libsvm(start.data, expected.sparse)):
        rows = read_libsvm(text, path)
    else:
        rows = read_delimited(text, path, options, expected)
    rows.notes.extend(notes)
    return rows
