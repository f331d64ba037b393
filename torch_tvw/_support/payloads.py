"""The safetensors format, of messages, checkpoints and models. Nothing is ever pickled.

Files are written and read in pieces here, as the library would copy whole arrays.
"""

import json
import math
import mmap
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import safetensors.numpy
from numpy.typing import DTypeLike, NDArray
from safetensors import safe_open

Arrays = dict[str, NDArray[Any]]


class Payload(NamedTuple):
    """In safetensors' format, with the note as the UTF-8 bytes of an array named "note"."""

    note: Any
    arrays: Arrays

    def to_bytes(self) -> bytes:
        """Return the payload's bytes."""
        arrays = {name: np.ascontiguousarray(array) for name, array in self.arrays.items()}
        note = np.frombuffer(json.dumps(self.note).encode(), np.uint8)
        return safetensors.numpy.save({**arrays, "note": note})

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        """Return the payload that `to_bytes` wrote."""
        arrays = safetensors.numpy.load(content)
        return cls(json.loads(arrays.pop("note").tobytes()), arrays)


_LENGTH = struct.Struct("<Q")
_BLOCK_BYTES = 2**22
_TYPES = {"BOOL": np.dtype(bool), **{f"F{8 * n}": np.dtype(f"<f{n}") for n in (2, 4, 8)}}
_TYPES |= {f"{kind.upper()}{8 * n}": np.dtype(f"<{kind}{n}") for kind in "iu" for n in (1, 2, 4, 8)}
_NAMES = {dtype: name for name, dtype in _TYPES.items()}


def lay_out(
    tensors: Mapping[str, tuple[DTypeLike, tuple[int, ...]]], metadata: dict[str, str] | None = None
) -> tuple[bytes, dict[str, int]]:
    """Return the header for tensors of these types and shapes, and where in the file each starts.

    The widest types come first, so that every tensor is aligned.
    """
    entries: dict[str, Any] = {"__metadata__": metadata} if metadata else {}
    starts, end = {}, 0
    for name in sorted(tensors, key=lambda name: (-np.dtype(tensors[name][0]).itemsize, name)):
        dtype, shape = np.dtype(tensors[name][0]), tensors[name][1]
        starts[name], end = end, end + dtype.itemsize * math.prod(shape)
        offsets = [starts[name], end]
        entries[name] = {"dtype": _NAMES[dtype], "shape": shape, "data_offsets": offsets}
    text = json.dumps(entries, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    header = _LENGTH.pack(len(text)) + text
    return header, {name: len(header) + start for name, start in starts.items()}


def blocks(array: NDArray[Any]) -> Iterator[memoryview]:
    """Yield an array's bytes in C order. If they lie otherwise, one block is copied at a time."""
    if array.ndim > 1 and array.size and array[0].nbytes > _BLOCK_BYTES:
        for part in array:
            yield from blocks(part)
    elif array.size:
        rows = _BLOCK_BYTES // array[0].nbytes
        for start in range(0, len(array), rows):
            yield np.ascontiguousarray(array[start : start + rows]).data.cast("B")


def mapped_tensors(path: Path) -> Arrays:
    """Return a file's tensors as read-only views, whose pages are read when they are used."""
    # Not `paging.mapped`, which starts a thread: `--resume` looks at a checkpoint before it forks.
    with safe_open(path, "numpy"), path.open("rb") as file:  # The library checks the header.
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    first = _LENGTH.size + _LENGTH.unpack_from(content)[0]
    entries = json.loads(content[_LENGTH.size : first])
    entries.pop("__metadata__", None)
    return {
        name: np.ndarray(
            each["shape"], _TYPES[each["dtype"]], content, first + each["data_offsets"][0]
        )
        for name, each in entries.items()
    }
