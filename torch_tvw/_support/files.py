"""Writing files so that a crash leaves the old one or the new one, never a part."""

import errno
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError

_MAX_NAME_BYTES = 100


def require_writable(folder: Path) -> None:
    """Refuse an output folder that neither exists nor can be made, before the work is done."""
    existing = next(each for each in (folder, *folder.absolute().parents) if os.path.exists(each))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a folder that can be written. Choose another --out.")


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write beside `path`, rename, and flush both to the disk. Text is written as UTF-8."""
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of `path` if the block ends well."""
    draft = draft_of(path, os.urandom(4).hex())
    try:
        with drafting(draft, path) as file:
            yield file
        put_in_place(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def draft_of(path: Path, tag: str) -> Path:
    """Return a place for a draft of `path`, named by the first eight hex digits of `tag`."""
    return path.with_name(f".{path.name}.{tag[:8]}.part")


@contextmanager
def drafting(draft: Path, path: Path) -> Iterator[BinaryIO]:
    """Yield `draft`, which must not exist yet. It ends on the disk, or if the block fails, gone."""
    with blaming(path):
        file = draft.open("xb")
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            draft.unlink(missing_ok=True)
            raise


def put_in_place(draft: Path, path: Path) -> None:
    """Rename a finished draft, and flush the new name to the disk."""
    with blaming(path):
        draft.replace(path)
        sync_folder(path.parent)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Make the system's errors name the file that the user knows, and not a draft or none."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error


def sync_folder(folder: Path) -> None:
    """Flush a folder's names, or a power cut may undo a rename and yet keep a later removal."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # A folder may be writable and not readable, and some file systems can't sync one.
        if error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise


def draft_pattern(pattern: str) -> str:
    """Return the glob for the drafts of files like `pattern`, which a killed process leaves."""
    path = Path(pattern)
    return str(path.with_name(f".{path.name}.{'[0-9a-f]' * 8}.part"))


def file_names(names: Sequence[str]) -> dict[str, str]:
    """Return names that any file system takes, and that differ even where case is ignored."""
    found: dict[str, str] = {}
    for name in names:
        short = name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore")
        stem = re.sub(r"[^\w-]+", "-", short).strip("-") or "unnamed"
        taken = {each.casefold() for each in found.values()}
        candidates = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
        found[name] = next(each for each in candidates if each.casefold() not in taken)
    return found
