"""From a file's bytes to its format, and for text to blocks of whole lines in UTF-8."""

import bz2
import codecs
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from tempfile import SpooledTemporaryFile
from typing import Any, BinaryIO, cast

import numpy as np
from isal import igzip, isal_zlib

from ..._support.allocator import Allocator, DiskError
from ...errors import InputError
from ..table import Note
from . import limits

BLOCK_BYTES = 2 << 20
_MAX_IN_MEMORY = 64 << 20

_UNPACKERS: dict[bytes, Callable[[BinaryIO], io.BufferedIOBase]] = {
    rb"\x1f\x8b": igzip.open,  # Several times as fast as Python's own.
    rb"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
DAMAGE: tuple[Any, ...] = (EOFError, OSError, lzma.LZMAError, isal_zlib.error, zlib.error)
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has an accent here and there among ASCII letters. Other scripts come in runs.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|[\x81-\x83\x86-\x89\x8b\x8d\x8f\x90\x9d]"
)


_READ = {
    "parquet": rb"PAR1\x15",
    "zip": rb"PK\x03\x04|PK\x05\x06\x00",
    "tar": rb"(?s:.{257})ustar(?:\x00|  \x00)",
}
_UNREAD = {
    "an old Excel workbook (.xls), or one with a password": rb"\xd0\xcf\x11\xe0",
    "an Arrow or Feather file": rb"ARROW1\x00|FEA1[\x00-\x08]",
    "an ORC file": rb"ORC[\x00-\x08\x0b\x0c\x0e-\x1f]|ORC\n[\x00-\x08\x0e-\x1f]",
    "an Avro file": rb"Obj\x01",
    "an HDF5 file": rb"\x89HDF",
    "a SQLite database": rb"SQLite format 3\x00",
    "a single NumPy array (.npy)": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an R data file": rb"RD[XA][23]\n|X\n\x00\x00\x00",
    "an SPSS file": rb"\$FL[23]@",
    "a Stata file": rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00",
    "a SAS file": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an IDX file": rb"\x00\x00[\x08-\x0e][\x01-\x04]\x00",
    "a PDF document": rb"%PDF-\d",
    "an image": rb"\x89PNG|\xff\xd8\xff",
}
_UNOPENED = {
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "LZ4": rb"\x04\x22\x4d\x18",
    "7-Zip": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
}
SAVE_AS = "Save the data as CSV, Parquet, .xlsx, ARFF, LIBSVM or .npz."


@dataclass(frozen=True)
class Lines:
    """Whole lines in UTF-8, each ending in a line feed, and the number of the first."""

    data: bytes
    first: int
    count: int

    def __add__(self, later: "Lines") -> "Lines":
        return Lines(self.data + later.data, self.first, self.count + later.count)


@contextmanager
def refusing(errors: tuple[type[Exception], ...], finding: str, cure: str) -> Iterator[None]:
    """Turn a library's `errors` into the refusal of a file. A full disk is not the file's fault."""
    try:
        yield
    except (InputError, DiskError):
        raise
    except errors as error:
        raise InputError(f"{finding} ({error}). {cure}") from None


def binary_format(start: bytes, source: str) -> str | None:
    """Return parquet, zip or tar, or None for text. Other formats are refused by name."""
    for kind, magic in _READ.items():
        if re.match(magic, start):
            return kind
    for name, magic in _UNREAD.items():
        if re.match(magic, start):
            raise unread(source, name)
    for name, magic in _UNOPENED.items():
        if re.match(magic, start):
            raise InputError(
                f"{source} is packed with {name}, which tvw does not read. "
                "Unpack it, or pack it with gzip, bzip2, xz or zip."
            )
    return None


def unread(source: str, name: str) -> InputError:
    """Return the refusal of a format that has this `name`."""
    return InputError(f"{source} is {name}, which tvw does not read. {SAVE_AS}")


def opened(opener: Callable[[], io.BufferedReader], path: str) -> io.BufferedReader:
    """Return the file that `opener` opens, or say why there is none."""
    try:
        return opener()
    except FileNotFoundError:
        cure = "Only training's DATA takes {node}." if "{node}" in path else "Check the path."
        raise InputError(f"There is no file {path}. {cure}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from None


def unpack(file: io.BufferedReader, path: str, budget: limits.Budget) -> Iterator[bytes]:
    """Yield a file's unpacked content piece by piece. Pipes work too."""
    with refusing(DAMAGE, f"{path} is damaged or cut short", "Get a new copy."):
        start = file.peek(10)
        unpacker = next((u for magic, u in _UNPACKERS.items() if re.match(magic, start)), None)
        stream = unpacker(file) if unpacker else file
        while chunk := stream.read(BLOCK_BYTES):
            budget.unpack(len(chunk))
            yield chunk


def seekable(
    file: BinaryIO | None, start: bytes, chunks: Iterable[bytes], allocator: Allocator
) -> BinaryIO:
    """Return the `file` itself if it begins with `start`, or else a file of all its `chunks`."""
    if file is not None and file.seekable():
        position = file.tell()
        file.seek(0)
        if file.read(16) == start[:16]:
            return file
        file.seek(position)
    content = SpooledTemporaryFile(_MAX_IN_MEMORY, prefix="tvw-", dir=allocator.place)  # noqa: SIM115
    with allocator.writing():
        for chunk in chunks:
            content.write(chunk)
        content.flush()
    return cast(BinaryIO, content)


def split_lines(
    chunks: Iterator[bytes], source: str, encoding: str | None, notes: list[Note]
) -> Iterator[Lines]:
    """Yield the text in `chunks` as blocks of whole lines. What was assumed is added to `notes`."""
    start = next(chunks, b"")
    encoding = _marked_encoding(start, encoding, source)
    chunks = chain([start], chunks)
    if encoding not in (None, "utf-8"):
        chunks = _transcode(chunks, encoding, source)
    seen_utf8 = western = False
    for lines in _cut(chunks, source):
        if not lines.data.isascii():
            bad = _first_bad_byte(lines.data)
            if bad is None and not western:
                seen_utf8 = True
            elif encoding is None and not seen_utf8 and _is_western(lines.data):
                if not western:
                    assumed = "is not UTF-8: read as cp1252 (see --encoding)"
                    notes.append(Note(f"{source} {assumed}", f"the text {assumed}"))
                western = True
                lines = Lines(lines.data.decode("cp1252").encode(), lines.first, lines.count)
            else:
                line = lines.first + lines.data.count(b"\n", 0, bad or 0)
                raise InputError(
                    f"{source}, line {line}: the text is not UTF-8, or mixes two encodings. Save "
                    "it as UTF-8, or name its code page, such as --encoding cp1251 or gbk."
                )
        yield lines


def _marked_encoding(start: bytes, given: str | None, source: str) -> str | None:
    """Return the encoding that the file's start proves, or else the one that the user gave."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    sample = start[:4096]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if given is not None and codecs.lookup(given).name != "utf-16":
        return codecs.lookup(given).name
    zeros_alternate = max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 50
    if given is not None or zeros_alternate:
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", sample)) > 2 + len(sample) / 20:
        raise InputError(f"{source} is not a data file that can be read. {SAVE_AS}")
    return None


def _transcode(chunks: Iterable[bytes], encoding: str, source: str) -> Iterator[bytes]:
    cure = "Name its code page with --encoding, or save it again as UTF-8."
    with refusing((UnicodeError,), f"{source} is not written in {encoding}", cure):
        for text in codecs.iterdecode(chunks, encoding):
            yield text.encode()


def _cut(chunks: Iterable[bytes], source: str) -> Iterator[Lines]:
    rest = b""
    first = 1
    for chunk in chain(chunks, [b""]):
        data = rest + chunk
        if chunk:
            # A carriage return at the very end may be half of a Windows line end.
            end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
            data, rest = data[:end], data[end:]
        elif data := data.removesuffix(b"\x1a"):
            data += b"\n"
        if first == 1:
            data = data.removeprefix(codecs.BOM_UTF8)
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if count := int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))):
            yield Lines(data, first, count)
        first += count
        if len(rest) > limits.MAX_LINE_BYTES:
            raise InputError(
                f"{source}, line {first}: the line is longer than the limit of "
                f"{limits.MAX_LINE_BYTES >> 20} MiB. Check that the file has one row on each line."
            )


def _first_bad_byte(data: bytes) -> int | None:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        return error.start
    return None


def _is_western(data: bytes) -> bool:
    return data.decode(errors="ignore").isascii() and not _NOT_WESTERN.search(data)
