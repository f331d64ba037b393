"""The one way in: a path or an object goes to the reader that its content calls for."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

from ...errors import InputError
from ..options import ReadOptions
from ..table import Expectation, Rows, count_rows
from . import arrays, binary, limits
from .arff import looks_like_arff, read_arff
from .delimited import read_delimited
from .formats import SAVE_AS, binary_format
from .libsvm import looks_like_libsvm, read_libsvm
from .parts import Part, find_parts, read_parts
from .streams import opened, seekable, split_lines, unpack


def read_rows(data: Any, options: ReadOptions, expected: Expectation) -> Rows:
    """Return the rows of a path, a `sample:`, a data frame, an array or a sparse matrix."""
    if isinstance(data, str | os.PathLike):
        path = os.fsdecode(data)
        rows = _read_path(path, options, expected)
        if rows is None:
            raise InputError(f"{path} is empty. Check the export that made it.")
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


def _read_path(path: str, options: ReadOptions, expected: Expectation) -> Rows | None:
    if path.startswith("sample:"):
        return binary.read_sample(path.removeprefix("sample:"), expected)
    if parts := find_parts(path):
        reader = _Reader(options, limits.Budget(path, sum(part.size for part in parts)))
        return read_parts(parts, path, expected, reader.read)
    place = os.path.expanduser(path)
    size = os.path.getsize(place) if os.path.isfile(place) else limits.MAX_FILE_BYTES
    file = Part(path, path, size, partial(open, place, "rb"))
    return _Reader(options, limits.Budget(path, size)).read(file, expected)


@dataclass(frozen=True)
class _Reader:
    """Reads the files of one table, on disk or `archived`, within one budget."""

    options: ReadOptions
    budget: limits.Budget
    archived: bool = False

    def read(self, part: Part, expected: Expectation) -> Rows | None:
        """Return a file's rows, or None if it is empty."""
        with opened(part.open, part.source) as file:
            chunks = unpack(file, part.source, self.budget)
            start = next(chunks, b"")
            chunks = chain([start], chunks)
            kind = binary_format(start, part.source)
            if kind is None and self.options.format not in ("parquet", "npz", "xlsx"):
                rows = _read_text(chunks, part.source, self.options, expected)
            else:
                content = seekable(None if self.archived else file, part.source, start, chunks)
                rows = self._read_binary(content, part.source, kind, expected)
        if rows is not None:
            self.budget.hold(sum(block.nbytes for block in rows.blocks))
        return rows

    def _read_binary(
        self, content: Any, source: str, kind: str | None, expected: Expectation
    ) -> Rows | None:
        from .archives import archive_parts, zip_format

        kind = zip_format(content, source) if kind == "zip" else kind or self.options.format
        if kind == "parquet":
            return binary.read_parquet(content, source, expected)
        if kind == "npz":
            return binary.read_npz(content, source, expected)
        if kind == "xlsx":
            from .workbook import read_workbook

            return read_workbook(content, source, self.options, expected)
        if self.archived:
            raise InputError(f"{source} is an archive in an archive. Unpack the outer one.")
        inner = replace(self, budget=limits.Budget(source, self.budget.packed), archived=True)
        with archive_parts(content, source, str(kind), self.budget.packed) as parts:
            return read_parts(parts, source, expected, inner.read)


def _read_text(
    chunks: Iterator[bytes], path: str, options: ReadOptions, expected: Expectation
) -> Rows | None:
    notes: list[str] = []
    text = split_lines(chunks, path, options.encoding, notes)
    start = next((lines for lines in text if not lines.data.isspace()), None)
    if start is None:
        return None
    undecided = options.format is None and options.delimiter is None
    if undecided and re.match(rb'\s*(\[\s*)?\{\s*"|<([?!]|html|table\b)', start.data):
        raise InputError(f"{path} holds JSON or markup, which tvw does not read. {SAVE_AS}")
    text = chain([start], text)
    rows: Rows
    if options.format == "arff" or (undecided and looks_like_arff(start.data, expected)):
        rows = read_arff(text, path, expected)
    elif options.format == "libsvm" or (undecided and looks_like_libsvm(start.data, expected)):
        rows = read_libsvm(text, path)
    else:
        rows = read_delimited(text, path, options, expected)
    rows.notes.extend(notes)
    return rows
