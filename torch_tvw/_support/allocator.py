"""Space for arrays that grow with the rows: memory while an allowance lasts, and then the disk.

The files have no names, so they go when their arrays do, however the process ends.
"""

import math
import mmap
import os
import re
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import IO, Any
from weakref import finalize

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .paging import mapped, reserved, write_at

SMALL_ARRAY = 8 << 20  # Bytes that are never worth a file of their own.
SPOOL_MEMORY, _MIN_FILE = 24 << 20, 4 << 20
_ALIGNMENT = 128  # So that no load straddles two cache lines.


class DiskError(OSError):
    """The allocator's folder can't take more, which is no fault of the data being read."""


@dataclass(frozen=True, eq=False)
class Allocator:
    """Holds at most `allowance` bytes in memory. The rest goes to `folder`, or a temporary one."""

    allowance: float = math.inf
    folder: str | None = None
    prefers_disk: bool = False
    _held: dict[int, int] = field(default_factory=dict)

    def sparing(self) -> "Allocator":
        """Return the allocator for arrays that are seldom read. Large ones go to disk."""
        return replace(self, prefers_disk=True)

    def fits(self, nbytes: int) -> bool:
        """Return whether so much of the allowance is left."""
        return sum(self._held.copy().values()) + nbytes <= self.allowance

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
        """Return a new array."""
        nbytes = count_bytes(shape, dtype)
        if nbytes and (not self.fits(nbytes) or (self.prefers_disk and nbytes > SMALL_ARRAY)):
            try:
                with self.writing(), self.new_file() as file:
                    return np.ndarray(shape, dtype, reserved(file.fileno(), 0, nbytes))
            except OSError:
                if not self.fits(nbytes):
                    raise
        memory = np.zeros(nbytes + _ALIGNMENT, np.uint8)
        if self.allowance < math.inf:
            self._held[id(memory)] = nbytes
            weakref.finalize(memory, self._held.pop, id(memory))
        return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)

    def copy(self, array: NDArray[Any], dtype: DTypeLike | None = None) -> NDArray[Any]:
        """Return a copy, of the same type or of another."""
        result = self.zeros(array.shape, dtype or array.dtype)
        result[...] = array
        return result

    def take(self, array: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
        """Return array[rows]."""
        result = self.zeros((len(rows), *array.shape[1:]), array.dtype)
        for chunk in chunks(len(rows)):
            np.take(array, rows[chunk], axis=0, out=result[chunk], mode="clip")
        return result

    def count_up(self, *counts: int) -> NDArray[np.int32]:
        """Return 0, 1, 2, … up to each count, one after another."""
        result, done = self.zeros(sum(counts), np.int32), 0
        for count in counts:
            for chunk in chunks(count):
                result[done:][chunk] = np.arange(chunk.start, chunk.stop, dtype=np.int32)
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
            named = DiskError(error.errno, error.strerror, self.place)
            cure = "--cache" if self.folder else "TMPDIR, or for tvw train with --cache"
            named.add_note(f"The rows need memory there. Name another folder with {cure}.")
            raise named from None


MEMORY = Allocator()


def count_bytes(shape: int | tuple[int, ...], dtype: DTypeLike) -> int:
    """Return an array's size."""
    return math.prod(shape if isinstance(shape, tuple) else (shape,)) * np.dtype(dtype).itemsize


def chunks(count: int, size: int = 1 << 17) -> Iterator[slice]:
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
        better = "/tmp" in in_memory and "/var/tmp" not in in_memory
        return better and os.access("/var/tmp", os.W_OK)
    return False


class Spool:
    """Many small arrays that are written once: the first in memory, and the rest on disk.

    Without a disk, it takes up to half of the allocator's allowance.
    """

    def __init__(self, allocator: Allocator) -> None:
        self._allocator, self._size, self._has_disk = allocator, 0, True
        self._files = ExitStack()
        finalize(self, self._files.close)
        self._descriptor, self._end = -1, 0
        self._mapping: mmap.mmap | bytes = b""

    @property
    def is_full(self) -> bool:
        """Whether further arrays go to disk."""
        return self._size > min(SPOOL_MEMORY, self._allocator.allowance / 4)

    def count(self, nbytes: int) -> None:
        """Count memory that the caller keeps beside the arrays."""
        self._size += nbytes

    def keep(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return the array, or a read-only copy on disk."""
        if isinstance(array.base, mmap.mmap) or not array.size:
            return array
        self._size += array.nbytes
        room_in_memory = self._allocator.fits(2 * self._size)
        if self.is_full and (self._has_disk or not room_in_memory):
            try:
                with self._allocator.writing():
                    return self._write(np.ascontiguousarray(array))
            except OSError:
                self._has_disk = False
                if not room_in_memory:
                    raise
        return array

    def _write(self, array: NDArray[Any]) -> NDArray[Any]:
        if self._end + array.nbytes > len(self._mapping):
            self._files.close()
            self._mapping, size = b"", max(array.nbytes, self._size // 4, _MIN_FILE)
            self._descriptor = self._files.enter_context(self._allocator.new_file()).fileno()
            os.ftruncate(self._descriptor, size)
            self._mapping, self._end = mapped(self._descriptor, 0, size), 0
        start = self._end
        write_at(self._descriptor, array.reshape(-1).view(np.uint8).data, start)
        self._end += -(-array.nbytes // 16) * 16
        return np.ndarray(array.shape, array.dtype, self._mapping, start)
