"""Writing files so that a crash leaves the old one or the new one, never a part."""

import errno
import os
from pathlib import Path

from ..errors import InputError


def require_writable(folder: Path) -> None:
    """Refuse an output folder that neither exists nor can be made, before the work is done."""
    existing = next(each for each in (folder, *folder.absolute().parents) if os.path.exists(each))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a folder that can be written. Choose another --out.")


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write beside `path`, rename, and flush both to the disk. Text is written as UTF-8."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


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
    """Return the glob for what `write_atomically` leaves of files like `pattern`, when killed."""
    path = Path(pattern)
    return str(path.with_name(f".{path.name}.{'[0-9a-f]' * 8}.part"))
