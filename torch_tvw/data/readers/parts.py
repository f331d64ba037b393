"""One table in several files: a folder, a pattern or an archive, as Spark and Hive write them."""

import glob
import os
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np

from ...errors import InputError
from ..cells import listed
from ..table import AnyBlock, Block, Expectation, Header, Note, Rows, SparseRows, Table, Words
from . import limits
from .streams import DAMAGE, SAVE_AS, refusing, unread

_CLUTTER = (
    r"(?i)(?:^|/)(?:_[^/=]*|\.[^/.][^/]*)(?:/|$)"
    r"|(?:^|/)(?:(?:read_?me|licen[cs]e|copying|notice|changelog|index)(?:\.txt)?|thumbs\.db)$"
    r"|\.(?:md|rst|names|info|pdf|docx?|rtf|html?|json|xml|ya?ml|ini|log|crc|md5|sha\d+|png|jpe?g"
    r"|gif|py|ipynb|r|sh)$"
)
_TABLE = r"(?i)\.(?:csv|tsv|data|parquet|xlsx|arff|npz|(?:lib)?svm)(?:\.\w+)?$"
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_DOCUMENTS = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "META-INF/manifest.xml": "an OpenDocument file, such as .ods",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers document",
}


@dataclass(frozen=True)
class Part:
    """A file: how messages call it, its `name` within its folder or archive, and its opener."""

    source: str
    name: str
    size: int
    open: Callable[[], Any]

    @property
    def partitions(self) -> dict[str, str]:
        """The columns that stand in the names of its folders, as in `year=2024/`."""
        pairs = (folder.split("=", 1) for folder in self.name.split("/")[:-1] if "=" in folder)
        return {unquote(name): unquote(value).replace(_HIVE_NULL, "") for name, value in pairs}


Folders = tuple[str, ...]
"""The names of the columns in `Part.partitions`."""
Read = Callable[[Part, Expectation], Rows | None]
"""Returns one part's rows, or None if it is empty."""


def find_parts(path: str) -> list[Part] | None:
    """Return the files of a folder or a pattern, or None if `path` is neither."""
    place = os.path.expanduser(path)
    if os.path.isdir(place):
        walk = os.walk(place, followlinks=True)
        files = [os.path.join(folder, name) for folder, _, names in walk for name in names]
        cure = "Name one, or give a pattern in quotes for all that make one table, as in 'x/*.csv'."
        return choose_parts(_on_disk(files, place), path, cure)
    if os.path.exists(place) or not (wild := re.search(r"[^/]*[*?[]", place)):
        return None
    parts = _on_disk(glob.glob(place, recursive=True), place[: wild.start()] or ".")
    if not (parts := _without_clutter(parts)):
        raise InputError(f"There is no file {path}, and no data file matches it. Check the path.")
    return parts


def _on_disk(files: list[str], root: str) -> list[Part]:
    def part(file: str) -> Part:
        name = Path(os.path.relpath(file, root)).as_posix()
        return Part(file, name, os.path.getsize(file), partial(open, file, "rb"))

    return [part(file) for file in files if os.path.isfile(file)]


def _without_clutter(parts: list[Part]) -> list[Part]:
    """Return the files that may hold rows, with part-2 before part-10."""
    kept = [p for p in parts if p.size and not re.search(_CLUTTER, p.name)]
    return sorted(kept, key=lambda part: re.sub(r"\d+", lambda n: n[0].zfill(20), part.name))


def choose_parts(parts: list[Part], source: str, cure: str) -> list[Part]:
    """Return the one table among these files. Its parts have names that differ only in numbers."""
    kept = _without_clutter(parts)
    kept = [part for part in kept if re.search(_TABLE, part.name)] or kept
    if not kept:
        others = f", only {listed(part.name for part in parts)}" if parts else ""
        raise InputError(f"{source} holds no data file that tvw reads{others}. {SAVE_AS}")
    if len({re.sub(r"=[^/]*(?=/)|[\da-f]{4,}|\d+", "", part.name) for part in kept}) > 1:
        raise InputError(
            f"{source} holds files that are not the parts of one table: "
            f"{listed(part.name for part in kept)}. {cure}"
        )
    return kept


def read_parts(
    parts: list[Part], source: str, expected: Expectation, read: Read, like: Rows | None = None
) -> Rows | None:
    """Return the rows of all parts in order, or None if all are empty.

    If these are not the table's first parts, they are read `like` the first.
    """
    folders = tuple(parts[0].partitions)
    gist = f"read {len(parts):,} part{'s' * (len(parts) > 1)}"  # Their names may hold cells.
    notes = [] if like else [Note(describe_parts(parts, source), gist)]

    def items() -> Iterator[Rows | AnyBlock]:
        first, began, more = like, False, 0
        for part in parts:
            if (rows := read(part, _expect_part(expected, folders, first))) is None:
                continue
            first = first or rows
            rows = _fitted(rows, first)
            if not began and isinstance(first, Table):
                yield Table(source, _widened(first.header, folders), (), first.decimal, notes)
            elif not began and isinstance(first, SparseRows):
                yield SparseRows(source, (), first.width, notes)
            began = True
            yield from _with_partitions(rows, part, folders, expected)
            notes.extend(rows.notes)
            more += len(notes[10:])
            del notes[10:]
        if more:
            notes.append(Note(f"{source}: {more:,} more such notes", f"{more:,} more such notes"))

    return started(items())


def first_part(parts: list[Part], expected: Expectation, read: Read) -> Rows | None:
    """Return the first part that is not empty, without its blocks."""
    expected = _expect_part(expected, tuple(parts[0].partitions), None)
    rows = next(filter(None, (read(part, expected) for part in parts)), None)
    return rows and rows.with_blocks(())


def describe_parts(parts: list[Part], source: str) -> str:
    """Return the note that says which files were read."""
    what = f"{len(parts):,} parts, {parts[0].name} to " if len(parts) > 1 else ""
    return f"{source}: read {what}{parts[-1].name}"


def started(items: Iterator[Any]) -> Rows | None:
    """Return the rows from a generator that yields them, and then their blocks, or else nothing.

    So the generator can keep a file open for as long as the blocks are read.
    """
    rows = next(items, None)
    return rows and replace(rows, blocks=items)


def _widened(header: Header, folders: Folders) -> Header:
    """Put the folders' columns in front, so that the label is still the last."""
    if not header.named:
        return Header.numbered(len(folders) + len(header.names))
    return Header(tuple(name for name in folders if name not in header.names) + header.names)


def _expect_part(expected: Expectation, folders: Folders, first: Rows | None) -> Expectation:
    """Return what is known of one part, which lacks the folders' columns and may lack a header."""

    def whole(header: Header) -> tuple[Header, int]:
        if isinstance(first, Table) and not header.named:
            header = first.header if len(header.names) == len(first.header.names) else header
        wide = _widened(header, folders)
        return wide, len(wide.names) - len(header.names)

    def find_label(header: Header) -> int | None:
        wide, added = whole(header)
        label = expected.find_label(wide)
        return None if label is None or label < added else label - added

    def find_verbatim(header: Header) -> set[int]:
        wide, added = whole(header)
        return {position - added for position in expected.find_verbatim(wide)}

    known = replace(expected, find_label=find_label, find_verbatim=find_verbatim)
    if isinstance(first, Table):
        return replace(known, header=first.header, decimal=first.decimal or expected.decimal)
    return replace(known, sparse=True) if first else known


def _fitted(rows: Rows, first: Rows) -> Rows:
    """Return a part with the columns of the `first`, which alone may have the header."""
    if isinstance(rows, Table) and isinstance(first, Table):
        if not rows.header.named and len(rows.header.names) == len(first.header.names):
            return replace(rows, header=first.header)
        return rows.aligned(first.header, first.source)
    if isinstance(rows, SparseRows) and isinstance(first, SparseRows) and rows.width == first.width:
        return rows
    raise InputError(
        f"{rows.source} and {first.source} hold different kinds of rows. Save all parts alike."
    )


def _with_partitions(
    rows: Rows, part: Part, folders: Folders, expected: Expectation
) -> Iterator[AnyBlock]:
    if tuple(part.partitions) != folders:
        raise InputError(
            f"{part.source} is not in folders like {'/'.join(f'{n}=…' for n in folders)}, as the "
            "first part is. Put all parts at one depth."
        )
    if not isinstance(rows, Table):
        yield from rows.blocks
        return
    own = rows.header.names if rows.header.named else ()
    values = [value for name, value in part.partitions.items() if name not in own]
    spelled = expected.find_text(_widened(rows.header, folders))
    for block in rows.blocks:
        words = [Words(np.zeros(len(block.places), np.uint8), [value]) for value in values]
        added = [each if at in spelled else each.simplified() for at, each in enumerate(words)]
        vectors = {len(added) + position: cells for position, cells in block.vectors.items()}
        yield Block(block.places, added + block.columns, vectors)


def zip_format(content: BinaryIO, source: str) -> str:
    """Return npz, xlsx or zip, as the first two are zip archives too."""
    errors = (zipfile.BadZipFile, *DAMAGE)
    with refusing(errors, f"{source} cannot be read as .npz, .xlsx or zip", "Get a new copy."):
        names = zipfile.ZipFile(content).namelist()
    for member, name in _DOCUMENTS.items():
        if member in names:
            raise unread(source, name)
    if "xl/workbook.xml" in names:
        return "xlsx"
    return "npz" if any(name.endswith(".npy") for name in names) else "zip"


@contextmanager
def archive_parts(content: BinaryIO, source: str, kind: str, packed: int) -> Iterator[list[Part]]:
    """Give the table in a zip or tar archive of `packed` bytes."""
    content.seek(0)
    # A zip archive with a password or a rare compression raises a RuntimeError.
    errors = (zipfile.BadZipFile, tarfile.TarError, RuntimeError, *DAMAGE)
    with (
        refusing(errors, f"{source} cannot be unpacked", "Unpack it yourself, or get a new copy."),
        zipfile.ZipFile(content) if kind == "zip" else tarfile.open(None, "r:", content) as box,
    ):
        files: list[tuple[str, int, Callable[[], Any]]]
        if isinstance(box, zipfile.ZipFile):
            files = [(m.filename, m.file_size, partial(box.open, m)) for m in box.infolist()]
        else:
            files = [(m.name, m.size, partial(box.extractfile, m)) for m in box if m.isfile()]
        parts = [Part(f"{source}/{name}", name, size, opener) for name, size, opener in files]
        parts = choose_parts(parts, source, "Unpack it, and name the file to read.")
        limits.require_sane_expansion(source, packed, sum(part.size for part in parts))
        yield parts
