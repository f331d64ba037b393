"""Parsed rows in one file, which processes share and later runs may reuse.

The file holds the arrays, each on a page of its own, then a JSON description, and last that
description's length. Only a whole file ends in `_MAGIC`.
"""

import json
import mmap
import os
import struct
from typing import Any

import numpy as np
from isal.isal_zlib import crc32
from numpy.typing import DTypeLike, NDArray

from .._support.allocator import count_bytes
from .._support.paging import mapped, reserved, write_at

_MAGIC = b"tvw rows"
_END = struct.Struct("<QI8s")  # The description's length and checksum.


class CacheFile:
    """Writes or reads the file behind a descriptor."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._layout: list[tuple[int, tuple[int, ...], str]] = []
        self._size = 0

    def clear(self) -> None:
        """Empty the file."""
        os.ftruncate(self._descriptor, 0)
        self._layout, self._size = [], 0

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """Return a further array, for the caller to fill."""
        page = mmap.ALLOCATIONGRANULARITY
        size = (count_bytes(shape, dtype) // page + 1) * page
        array = np.ndarray(shape, dtype, reserved(self._descriptor, self._size, size))
        self._layout.append((self._size, array.shape, array.dtype.str))
        self._size += size
        return array

    def finish(self, metadata: dict[str, Any]) -> None:
        """Mark the arrays as filled, and describe them."""
        text = json.dumps({"note": metadata, "layout": self._layout, "size": self._size}).encode()
        write_at(self._descriptor, text + _END.pack(len(text), crc32(text), _MAGIC), self._size)

    def read(self) -> tuple[dict[str, Any], list[NDArray[Any]]] | None:
        """Return the metadata and the arrays, or None unless the file was finished."""
        if (size := os.fstat(self._descriptor).st_size) <= _END.size:
            return None
        end = os.pread(self._descriptor, _END.size, size - _END.size)
        length, checksum, magic = _END.unpack(end)
        if magic != _MAGIC or length > size - _END.size:
            return None
        content = mapped(self._descriptor, 0, size)
        if crc32(text := content[-_END.size - length : -_END.size]) != checksum:
            return None
        description = json.loads(text)
        if description["size"] + length + _END.size != size:
            return None
        arrays = [np.ndarray(shape, kind, content, at) for at, shape, kind in description["layout"]]
        return description["note"], arrays
