"""A JSON note and some arrays as bytes: the form of messages and checkpoints. Never a pickle."""

import json
from typing import Any, NamedTuple, Self

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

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
