"""A run's checkpoints: one file a rank, and never fewer than one whole set of them.

A file holds arrays and JSON metadata in safetensors, under one checksum. `resume` reads them.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from isal.isal_zlib import crc32
from safetensors import SafetensorError

from .._support.files import replacing
from .._support.payloads import Arrays, blocks, lay_out, mapped_tensors
from ..distributed.communicator import Purpose
from ..distributed.partition import nodes_of_rank
from ..errors import InputError
from ..solvers.polish.solver import Polish
from ..solvers.solve import Callback, Engine
from ..topology.graph import fingerprint
from .callbacks import Votes, next_multiple
from .curves import Curves
from .job import Job

# Format 1 lacks "tol", "column_rules", "by_blocks", "lam_path", "shards" and "weights", the
# polish's arrays and the rows' nodes.
# Format 3 adds these options, and a polish without gossip. A run without them keeps format 2.
FORMAT = 3
NEW_IN_FORMAT_3 = {"--weight": None, "--exposure": None, "--penalize-bias": True}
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


def write_file(path: Path, metadata: dict[str, Any], arrays: Arrays) -> None:
    """Write a checkpoint, in one pass over its arrays."""
    metadata = {"format": FORMAT} | metadata
    room = len(json.dumps(metadata | {"checksum": 2**32}))
    tensors = {name: (array.dtype, array.shape) for name, array in arrays.items()}
    header, starts = lay_out({**tensors, "note": (np.uint8, (room,))})
    checksum = crc32(json.dumps(metadata).encode())
    with replacing(path) as file:
        file.write(header)
        for name in sorted(arrays):
            file.seek(starts[name])
            for block in blocks(arrays[name]):
                checksum = crc32(block, checksum)
                file.write(block)
        file.seek(starts["note"])
        file.write(json.dumps(metadata | {"checksum": checksum}).ljust(room).encode())


@dataclass(frozen=True)
class CheckpointFile:
    """A file whose metadata has been read. Nothing in it is known to be whole until `read`."""

    path: Path
    position: int
    rank: int
    metadata: dict[str, Any]
    processes: int
    node_count: int
    has_gossip: bool  # Whether it holds the engine's state.

    @classmethod
    def open(cls, folder: Path, position: int, rank: int) -> Self:
        """Read the metadata, or raise `InputError` if it is damaged or too new."""
        path = path_of(folder, position, rank)
        with _refusing_damage(path):
            arrays = mapped_tensors(path)
            metadata = json.loads(arrays.pop("note").tobytes())
            if metadata["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {metadata['format']}, and this torch-tvw reads up to "
                    f"{FORMAT}. Upgrade torch-tvw."
                )
            sizes = int(metadata["run"]["--processes"]), int(metadata["run"]["--nodes"])
            if min(sizes) < 1 or metadata["step"] < 0 or metadata["settings"]["gossip_every"] < 1:
                raise ValueError
            has_gossip = any(not name.startswith((POLISH, ROW_NODES)) for name in arrays)
            return cls(path, position, rank, metadata, *sizes, has_gossip)

    @property
    def nodes(self) -> range:
        """The nodes of the rank that wrote it."""
        return nodes_of_rank(self.node_count, self.rank, self.processes)

    def read(self) -> Arrays:
        """Return read-only views of the arrays in the file, once its checksum is found right."""
        with _refusing_damage(self.path):
            # Each array is checked through a mapping of its own, whose pages are then let go.
            metadata = dict(self.metadata)
            expected, checksum = metadata.pop("checksum"), crc32(json.dumps(metadata).encode())
            arrays = mapped_tensors(self.path)
            del arrays["note"]
            for name in sorted(arrays):
                for block in blocks(mapped_tensors(self.path)[name]):
                    checksum = crc32(block, checksum)
            if checksum != expected:
                raise ValueError
            return arrays


def saved_metadata(folder: Path) -> dict[str, Any] | None:
    """Return the metadata of the newest checkpoint of the run in `folder`, if it has any."""
    for position, rank in reversed(listed(folder)):
        with suppress(OSError, InputError):  # `resume` will say what is wrong with it.
            return CheckpointFile.open(folder, position, rank).metadata
    return None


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


@dataclass(frozen=True)
class Checkpoint:
    """The engine's state after `step` steps of gossip, and the polish's if that has begun.

    Once a host has rejoined the polish, the engine's state is gone.
    """

    step: int = 0
    gossip: Arrays = field(default_factory=dict)
    polish: Arrays = field(default_factory=dict)
    stored: bool = False  # Whether files at its position hold it, and must stay as they are.

    @property
    def iterations(self) -> int:
        """The polish's iterations so far."""
        return int(self.polish["iterations"][0]) if self.polish else 0

    @property
    def position(self) -> int:
        """The number in its file's name, which goes on counting through the polish."""
        return self.step + (1 + self.iterations if self.polish else 0)

    @property
    def weights_only(self) -> bool:
        """Whether the polish must start again from its best weights, as a host rejoins it."""
        return self.polish.keys() == {"best", "iterations"}


class Checkpointing(Callback):
    """Writes this rank's files: at the start and the end, when they are due, and before a stop."""

    def __init__(self, job: Job, start: Checkpoint, votes: Votes, curves: Curves) -> None:
        self._job, self._votes, self._curves = job, votes, curves
        self._every = job.options.checkpoint_every
        self._gossip = Checkpoint()
        self.write(start)
        job.communicator.barrier(Purpose.CHECKPOINTS)  # All drop old files before any writes anew.

    def next_step(self, done: int, steps: int) -> int:
        return next_multiple(done, self._job.plan.steps(self._every))

    def on_step(self, engine: Engine, steps: int) -> None:
        plan = self._job.plan
        regular = self._every and engine.done % plan.steps(self._every) == 0
        is_last = engine.done == steps and plan.options.target_gap is None
        if regular or is_last or self._votes.wants_checkpoint:
            self._save(Checkpoint(engine.done, engine.state_dict()))

    def on_gossip_end(self, engine: Engine) -> None:
        self._gossip = Checkpoint(engine.done, engine.state_dict())

    def on_iteration(self, polish: Polish, is_last: bool) -> None:
        regular = self._every and polish.iterations % self._every == 0
        if regular or is_last or self._votes.wants_checkpoint:
            self._save(replace(self._gossip, polish=polish.state_dict()))

    def write(self, checkpoint: Checkpoint) -> None:
        """Write it, and once every rank has done so, drop all other files on this disk."""
        communicator, folder = self._job.communicator, self._job.folder
        position = checkpoint.position
        # What a rank holds after losing a link fits no other rank's, and could not be resumed.
        if communicator.dead_links or checkpoint.weights_only:
            return
        # They are listed now, as after the barrier a quicker rank may write its next.
        older = [
            (place, rank)
            for place, rank in listed(folder)
            if place != position or (rank >= communicator.size and not checkpoint.stored)
        ]
        path = path_of(folder, position, communicator.rank)
        writes = not (checkpoint.stored or (communicator.links and communicator.links.lost))
        if writes:
            write_file(path, self._metadata(checkpoint), self._arrays(checkpoint))
        communicator.barrier(Purpose.CHECKPOINTS)
        if not communicator.dead_links and len(communicator.members) == communicator.size:
            for place, rank in older:
                path_of(folder, place, rank).unlink(missing_ok=True)
        elif communicator.dead_links and writes and older:
            path.unlink(missing_ok=True)

    def _save(self, checkpoint: Checkpoint) -> None:
        self._curves.flush()  # A resumed run draws only the points after its checkpoint.
        self.write(checkpoint)
        self._votes.record_checkpoint()

    def _metadata(self, checkpoint: Checkpoint) -> dict[str, Any]:
        job, plan = self._job, self._job.plan
        run = identity(job) | {"--processes": plan.partition.size, "data": job.fingerprint}
        is_new = not plan.epochs or any(run[k] != old for k, old in NEW_IN_FORMAT_3.items())
        metadata: dict[str, Any] = {
            "format": FORMAT if is_new else 2,
            "step": checkpoint.step,
            "epochs": plan.epochs,
            "tol": plan.options.target_gap,
            "column_rules": job.encoding.column_rules,
            "by_blocks": plan.resources.by_blocks,
            "settings": asdict(plan.settings),
            "run": {k: value for k, value in run.items() if is_new or k not in NEW_IN_FORMAT_3},
        }
        if job.shard_fingerprints:  # Of all nodes, so any file vouches for a replaced host's data.
            metadata["shards"] = job.shard_fingerprints
        if job.lam_path:
            metadata["lam_path"] = asdict(job.lam_path)
        if checkpoint.polish:  # A polish that starts again may come to a position a second time.
            metadata["weights"] = crc32(checkpoint.polish["weights"].data)
        return metadata

    def _arrays(self, checkpoint: Checkpoint) -> Arrays:
        arrays = checkpoint.gossip | {POLISH + k: v for k, v in checkpoint.polish.items()}
        return arrays | ({ROW_NODES: self._job.plan.row_nodes()} if checkpoint.polish else {})


def identity(job: Job) -> dict[str, Any]:
    """Return what a resumed run must keep, but for its data."""
    partition = job.plan.partition
    graph = {"--nodes": partition.node_count, "graph": fingerprint(partition.topology)}
    bias = {"--penalize-bias": not job.plan.problem.penalty.free_bias}
    return job.options.binding() | graph | bias
