"""One rank's checkpoint: arrays and a JSON note in safetensors, under one checksum."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from isal.isal_zlib import crc32
from safetensors import SafetensorError

from .._support.files import replacing
from .._support.payloads import Arrays
from .._support.tensor_files import blocks, lay_out, mapped_tensors
from ..distributed.partition import nodes_dealt
from ..errors import InputError

# Format 1 lacks "tol", "column_rules", "by_blocks", "lam_path", "shards" and "weights", the
# polish's arrays and the rows' nodes.
FORMAT = 2
POLISH, ROW_NODES = "polish/", "row_nodes"
_NAME = re.compile(r"step-([0-9]+)-rank-([0-9]+)\.safetensors")
_DAMAGE = (SafetensorError, ValueError, KeyError, TypeError, AttributeError)


def path_of(folder: Path, position: int, rank: int) -> Path:
    """Return the place of a rank's checkpoint in the run's `folder`."""
    return folder / "checkpoints" / f"step-{position}-rank-{rank}.safetensors"


def listed(folder: Path) -> list[tuple[int, int]]:
    """Return the position and the rank of each checkpoint in the run's `folder`, in order."""
    names = (_NAME.fullmatch(path.name) for path in folder.glob("checkpoints/step-*"))
    return sorted((int(name[1]), int(name[2])) for name in names if name)


def write_file(path: Path, note: dict[str, Any], arrays: Arrays) -> None:
    """Write a checkpoint, in one pass over its arrays."""
    note = {"format": FORMAT} | note
    room = len(json.dumps(note | {"checksum": 2**32}))
    tensors = {name: (array.dtype, array.shape) for name, array in arrays.items()}
    header, starts = lay_out({**tensors, "note": (np.uint8, (room,))})
    checksum = crc32(json.dumps(note).encode())
    with replacing(path) as file:
        file.write(header)
        for name in sorted(arrays):
            file.seek(starts[name])
            for block in blocks(arrays[name]):
                checksum = crc32(block, checksum)
                file.write(block)
        file.seek(starts["note"])
        file.write(json.dumps(note | {"checksum": checksum}).ljust(room).encode())


@dataclass(frozen=True)
class CheckpointFile:
    """A file whose note has been read. Nothing in it is known to be whole until `read`."""

    path: Path
    position: int
    rank: int
    note: dict[str, Any]
    processes: int
    node_count: int
    has_gossip: bool  # Whether it holds the engine's state.

    @classmethod
    def open(cls, folder: Path, position: int, rank: int) -> Self:
        """Read the note, or raise `InputError` if it is damaged or too new."""
        path = path_of(folder, position, rank)
        with _refusing_damage(path):
            arrays = mapped_tensors(path)
            note = json.loads(arrays.pop("note").tobytes())
            if note["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {note['format']}, and this torch-tvw reads up to {FORMAT}. "
                    "Upgrade torch-tvw."
                )
            sizes = int(note["run"]["--processes"]), int(note["run"]["--nodes"])
            if min(sizes) < 1 or note["step"] < 0 or note["settings"]["gossip_every"] < 1:
                raise ValueError
            has_gossip = any(not name.startswith((POLISH, ROW_NODES)) for name in arrays)
            return cls(path, position, rank, note, *sizes, has_gossip)

    @property
    def nodes(self) -> range:
        """The nodes of the rank that wrote it."""
        return nodes_dealt(self.node_count, self.rank, self.processes)

    def read(self) -> Arrays:
        """Return read-only views of the arrays in the file, once its checksum is found right."""
        with _refusing_damage(self.path):
            # Each array is checked through a mapping of its own, whose pages are then let go.
            note = dict(self.note)
            expected, checksum = note.pop("checksum"), crc32(json.dumps(note).encode())
            arrays = mapped_tensors(self.path)
            del arrays["note"]
            for name in sorted(arrays):
                for block in blocks(mapped_tensors(self.path)[name]):
                    checksum = crc32(block, checksum)
            if checksum != expected:
                raise ValueError
            return arrays


def saved_note(folder: Path) -> list[dict[str, Any]]:
    """Return the note of the newest checkpoint of the run in `folder`, if it has any."""
    for position, rank in reversed(listed(folder)):
        with suppress(OSError, InputError):  # `resume` will say what is wrong with it.
            return [CheckpointFile.open(folder, position, rank).note]
    return []


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE:
        raise InputError(
            f"{path} is damaged. Restore it, or start anew with --overwrite."
        ) from None
