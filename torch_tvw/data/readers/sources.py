"""The one way in: a path or an object goes to the reader that its content calls for."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, BinaryIO

from ..._support.allocator import MEMORY, Allocator, Spool
from ...errors import InputError, require_choice
from ..options import ReadOptions
from ..table import AnyBlock, Expectation, Header, NoRows, Note, Rows, Table
from . import arrays, limits
from .arff import looks_like_arff, read_arff
from .delimited import read_delimited
from .libsvm import looks_like_libsvm, read_libsvm
from .parquet import read_parquet
from .parts import Part, Read, archive_parts, find_parts, read_parts, started, zip_format
from .streams import SAVE_AS, Lines, binary_format, opened, seekable, split_lines, unpack

_SAMPLES = ("breast_cancer", "diabetes", "digits", "iris", "wine")


@dataclass(frozen=True)
class SomeParts:
    """Consecutive parts of the table at `path`, to be read `like` its first."""

    path: str
    parts: list[Part]
    like: Rows


def read_rows(
    data: Any, options: ReadOptions, expected: Expectation, allocator: Allocator = MEMORY
) -> Rows:
    """Return the rows of a path, a `sample:`, a data frame, an array or a sparse matrix.

    What can't be read as a stream is unpacked to the `allocator`'s folder.
    """
    if isinstance(data, SomeParts):
        read = part_reader(data.path, data.parts, options, allocator)
        return _not_empty(read_parts(data.parts, data.path, expected, read, data.like), data.path)
    if isinstance(data, str | os.PathLike):
        path = os.fsdecode(data)
        return _not_empty(_read_path(path, options, expected, allocator), path)
    if hasattr(data, "tocsr"):
        return arrays.from_sparse("the matrix", data)
    if isinstance(data, Mapping):  # After the sparse types, as one of them is a dict too.
        raise InputError("Named columns must come as a table. Pass pandas.DataFrame(columns).")
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if hasattr(data, "columns"):
        return arrays.from_frame("the data frame", data, expected)
    return arrays.from_array("the array", data, expected)


def _not_empty(rows: Rows | None, path: str) -> Rows:
    if rows is None:
        raise NoRows(f"{path} is empty. Check the export that made it.")
    blocks: Iterator[AnyBlock] = iter(rows.blocks)
    if (first := next((block for block in blocks if len(block.places)), None)) is None:
        raise NoRows(f"{rows.source} has no rows of data. Check the export that made it.")
    return rows.with_blocks(chain([first], blocks))


def _read_path(
    path: str, options: ReadOptions, expected: Expectation, allocator: Allocator
) -> Rows | None:
    if path.startswith("sample:"):
        return _read_sample(path.removeprefix("sample:"), expected)
    if parts := find_parts(path):
        return read_parts(parts, path, expected, part_reader(path, parts, options, allocator))
    place = os.path.expanduser(path)
    size = os.path.getsize(place) if os.path.isfile(place) else limits.MAX_FILE_BYTES
    file = Part(path, path, size, partial(open, place, "rb"))
    return part_reader(path, [file], options, allocator)(file, expected)


def part_reader(path: str, parts: list[Part], options: ReadOptions, allocator: Allocator) -> Read:
    """Return what reads each of the `parts` of the table at `path`."""
    return _Reader(options, limits.Budget(path, sum(part.size for part in parts)), allocator).read


@dataclass(frozen=True)
class _Reader:
    """Reads the files of one table, on disk or `archived`, within one budget."""

    options: ReadOptions
    budget: limits.Budget
    allocator: Allocator
    archived: bool = False

    def read(self, part: Part, expected: Expectation) -> Rows | None:
        """Return a file's rows, or None if it is empty."""
        return started(self._items(part, expected))

    def _items(self, part: Part, expected: Expectation) -> Iterator[Rows | AnyBlock]:
        notes: list[Note] = []
        with ExitStack() as files:
            file = files.enter_context(opened(part.open, part.source))
            chunks = unpack(file, part.source, self.budget)
            start = next(chunks, b"")
            chunks = chain([start], chunks)
            kind = binary_format(start, part.source)
            if kind is None and self.options.format not in ("parquet", "npz", "xlsx"):
                text = split_lines(chunks, part.source, self.options.encoding, notes)
                rows = self._read_text(text, part.source, expected)
            else:
                content = seekable(None if self.archived else file, start, chunks, self.allocator)
                rows = self._read_binary(files.enter_context(content), part.source, kind, expected)
            if rows is not None:
                yield rows
                yield from rows.blocks
                rows.notes.extend(notes)

    def _read_text(self, text: Iterator[Lines], path: str, expected: Expectation) -> Rows | None:
        start = next((lines for lines in text if not lines.data.isspace()), None)
        if start is None:
            return None
        kind, text = self.options.format, chain([start], text)
        undecided = kind is None and self.options.delimiter is None
        if undecided and re.match(rb'\s*(\[\s*)?\{\s*"|<([?!]|html|table\b)', start.data):
            raise InputError(f"{path} holds JSON or markup, which tvw does not read. {SAVE_AS}")
        if kind == "arff" or (undecided and looks_like_arff(start.data, expected)):
            return read_arff(text, path, expected)
        if kind == "libsvm" or (undecided and looks_like_libsvm(start.data, expected)):
            return read_libsvm(text, path)
        return read_delimited(text, path, self.options, expected, Spool(self.allocator))

    def _read_binary(
        self, content: BinaryIO, source: str, kind: str | None, expected: Expectation
    ) -> Rows | None:
        kind = zip_format(content, source) if kind == "zip" else kind or self.options.format
        if kind == "parquet":
            return read_parquet(content, source, expected)
        if kind == "npz":
            return arrays.read_npz(content, source, expected, self.allocator)
        if kind == "xlsx":
            from .workbook import read_workbook

            return read_workbook(content, source, self.options, expected, self.allocator)
        if self.archived:
            raise InputError(f"{source} is an archive in an archive. Unpack the outer one.")
        return started(self._unarchived(content, source, str(kind), expected))

    def _unarchived(
        self, content: BinaryIO, source: str, kind: str, expected: Expectation
    ) -> Iterator[Rows | AnyBlock]:
        inner = replace(self, budget=limits.Budget(source, self.budget.packed), archived=True)
        with archive_parts(content, source, kind, self.budget.packed) as parts:
            if rows := read_parts(parts, source, expected, inner.read):
                yield rows
                yield from rows.blocks


def _read_sample(name: str, expected: Expectation) -> Table:
    """Return one of scikit-learn's small data sets, with its labels in a last column `target`."""
    loader = "load_" + require_choice("The name after sample:", name.replace("-", "_"), _SAMPLES)
    from sklearn import datasets

    sample = getattr(datasets, loader)()
    header = Header((*map(str, sample.feature_names), "target"))
    return arrays.from_columns(f"sample:{name}", header, [*sample.data.T, sample.target], expected)
