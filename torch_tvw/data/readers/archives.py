"""The files inside a zip or tar archive."""

import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO

from ..._support.store import StoreError
from ...errors import InputError
from . import limits
from .formats import unread
from .parts import Part, choose_parts
from .streams import DAMAGE

_DOCUMENTS = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "META-INF/manifest.xml": "an OpenDocument file, such as .ods",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers document",
}


def zip_format(content: BinaryIO, source: str) -> str:
    """Return npz, xlsx or zip, as the first two are zip archives too."""
    try:
        with zipfile.ZipFile(content) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, *DAMAGE) as error:
        raise InputError(
            f"{source} cannot be read as .npz, .xlsx or zip ({error}). Get a new copy."
        ) from None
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
    files: list[tuple[str, int, Any]]
    try:
        with (
            zipfile.ZipFile(content) if kind == "zip" else tarfile.open(None, "r:", content) as box
        ):
            if isinstance(box, zipfile.ZipFile):
                files = [(m.filename, m.file_size, partial(box.open, m)) for m in box.infolist()]
            else:
                files = [(m.name, m.size, partial(box.extractfile, m)) for m in box if m.isfile()]
            parts = [Part(f"{source}/{name}", name, size, opener) for name, size, opener in files]
            parts = choose_parts(parts, source, "Unpack it, and name the file to read.")
            limits.require_sane_expansion(source, packed, sum(part.size for part in parts))
            yield parts
    except StoreError:
        raise
    # A zip archive with a password or a rare compression raises a RuntimeError.
    except (zipfile.BadZipFile, tarfile.TarError, RuntimeError, *DAMAGE) as error:
        raise InputError(
            f"{source} cannot be unpacked ({error}). Unpack it yourself, or get a new copy."
        ) from None
