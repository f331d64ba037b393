"""Many small arrays that are written once and read later."""

import mmap
import os
from contextlib import ExitStack
from typing import Any
from weakref import finalize

import numpy as np
from numpy.typing import NDArray

from .paging import mapped, write_at
from .store import Store

_IN_MEMORY = 24 << 20
_LEAST_FILE = 4 << 20


class Spool:
    """Keeps the first arrays in memory, and the rest on disk, in files that go when they do.

    Without a disk, it takes up to half of the store's allowance.
    """

    def __init__(self, store: Store) -> None:
        self._store, self._size, self._has_disk = store, 0, True
        self._files = ExitStack()
        finalize(self, self._files.close)
        self._descriptor, self._end = -1, 0
        self._mapping: mmap.mmap | bytes = b""

    @property
    def is_full(self) -> bool:
        """Whether further arrays go to disk."""
        return self._size > min(_IN_MEMORY, self._store.allowance / 4)

    def note(self, nbytes: int) -> None:
        """Count memory that the caller keeps beside the arrays."""
        self._size += nbytes

    def keep(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return the array, or a read-only copy on disk."""
        if isinstance(array.base, mmap.mmap) or not array.size:
            return array
        self._size += array.nbytes
        room_in_memory = self._store.fits(2 * self._size)
        if self.is_full and (self._has_disk or not room_in_memory):
            try:
                with self._store.writing():
                    return self._write(np.ascontiguousarray(array))
            except OSError:
                self._has_disk = False
                if not room_in_memory:
                    raise
        return array

    def _write(self, array: NDArray[Any]) -> NDArray[Any]:
        if self._end + array.nbytes > len(self._mapping):
            self._files.close()
            self._mapping, size = b"", max(array.nbytes, self._size // 4, _LEAST_FILE)
            self._descriptor = self._files.enter_context(self._store.new_file()).fileno()
            os.ftruncate(self._descriptor, size)
            self._mapping, self._end = mapped(self._descriptor, 0, size), 0
        start = self._end
        write_at(self._descriptor, array.reshape(-1).view(np.uint8).data, start)
        self._end += -(-array.nbytes // 16) * 16
        return np.ndarray(array.shape, array.dtype, self._mapping, start)
