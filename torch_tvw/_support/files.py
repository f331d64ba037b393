"""Writing files so that a crash leaves the old one or the new one, never a part."""

import os
from pathlib import Path

from ..errors import InputError


def require_writable(folder: Path) -> None:
    """Refuse an output folder that neither exists nor can be made, before the work is done."""
    existing = next(each for each in (folder, *folder.absolute().parents) if os.path.exists(each))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a folder that can be written. Choose another --out.")


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write beside `path`, flush to the disk, then rename. Text is written as UTF-8."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def draft_pattern(pattern: str) -> str:
    """Return the glob for what `write_atomically` leaves of files like `pattern`, when killed."""
    path = Path(pattern)
    return str(path.with_name(f".{path.name}.{'[0-9a-f]' * 8}.part"))
