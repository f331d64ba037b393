"""Room for arrays that grow with the rows: memory while an allowance lasts, and then the disk.

The files have no names, so they go when their arrays do, however the process ends.
"""

import math
import os
import re
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .paging import reserved

_SMALL = 8 << 20
_ALIGNMENT = 128  # So that no load straddles two cache lines.


class StoreError(OSError):
    """The store's folder can't take more, which is no fault of the data being read."""


@dataclass(frozen=True, eq=False)
class Store:
    """Holds at most `allowance` bytes in memory. The rest goes to `folder`, or a temporary one."""

    allowance: float = math.inf
    folder: str | None = None
    prefers_disk: bool = False
    _held: dict[int, int] = field(default_factory=dict)

    def sparing(self) -> "Store":
        """Return the store for arrays that are seldom read. Large ones go to disk if they can."""
        return replace(self, prefers_disk=True)

    def fits(self, nbytes: int) -> bool:
        """Return whether so much of the allowance is left."""
        return sum(self._held.copy().values()) + nbytes <= self.allowance

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
        """Return a new array."""
        nbytes = count_bytes(shape, dtype)
        if nbytes and (not self.fits(nbytes) or (self.prefers_disk and nbytes > _SMALL)):
            try:
                with self.writing(), self.new_file() as file:
                    return np.ndarray(shape, dtype, reserved(file.fileno(), 0, nbytes))
            except OSError:
                if not self.fits(nbytes):
                    raise
        room = np.zeros(nbytes + _ALIGNMENT, np.uint8)
        if self.allowance < math.inf:
            self._held[id(room)] = nbytes
            weakref.finalize(room, self._held.pop, id(room))
        return np.ndarray(shape, dtype, room, -room.ctypes.data % _ALIGNMENT)

    def copy(self, array: NDArray[Any], dtype: DTypeLike | None = None) -> NDArray[Any]:
        """Return a copy, of the same type or of another."""
        result = self.zeros(array.shape, dtype or array.dtype)
        result[...] = array
        return result

    def take(self, array: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
        """Return array[rows]."""
        result = self.zeros((len(rows), *array.shape[1:]), array.dtype)
        for run in runs(len(rows)):
            np.take(array, rows[run], axis=0, out=result[run], mode="clip")
        return result

    def count_up(self, *counts: int) -> NDArray[np.int32]:
        """Return 0, 1, 2, … up to each count, one after another."""
        result, done = self.zeros(sum(counts), np.int32), 0
        for count in counts:
            for run in runs(count):
                result[done:][run] = np.arange(run.start, run.stop, dtype=np.int32)
            done += count
        return result

    @property
    def place(self) -> str:
        """The folder that the files are in."""
        return self.folder or _temporary_folder()

    def new_file(self) -> IO[bytes]:
        """Return an empty file without a name."""
        return tempfile.TemporaryFile(prefix="tvw-", dir=self.place)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Let an error of the disk name the folder, and the way out."""
        try:
            yield
        except OSError as error:
            named = StoreError(error.errno, error.strerror, self.place)
            cure = "--cache" if self.folder else "TMPDIR, or for tvw train with --cache"
            named.add_note(f"The rows need room there. Name another folder with {cure}.")
            raise named from None


MEMORY = Store()


def count_bytes(shape: int | tuple[int, ...], dtype: DTypeLike) -> int:
    """Return an array's size."""
    return math.prod(shape if isinstance(shape, tuple) else (shape,)) * np.dtype(dtype).itemsize


def runs(count: int, size: int = 1 << 17) -> Iterator[slice]:
    """Yield slices that cover `count` rows, so that no temporary array is as long as all."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def _temporary_folder() -> str:
    """Return the usual one, unless the user has named none and it is itself in memory."""
    try:
        usual = tempfile.gettempdir()
    except FileNotFoundError:
        return "/tmp"
    if usual == "/tmp" and "TMPDIR" not in os.environ and _has_better_than_tmp():
        return "/var/tmp"
    return usual


@cache
def _has_better_than_tmp() -> bool:
    with suppress(OSError):
        in_memory = re.findall(r"(?m)^\S+ (\S+) (?:tmp|ram)fs ", Path("/proc/mounts").read_text())
        return (
            "/tmp" in in_memory and "/var/tmp" not in in_memory and os.access("/var/tmp", os.W_OK)
        )
    return False
