"""Writing checkpoints: one file a rank, and never fewer than one whole set of them."""

from dataclasses import asdict, dataclass, field
from typing import Any

from isal.isal_zlib import crc32

from .._support.payloads import Arrays
from ..topology.graph import fingerprint
from .checkpoint_file import POLISH, ROW_NODES, listed, path_of, write_file
from .job import Job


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


class Checkpoints:
    """Writes this rank's files. All ranks must make it, and call it, together."""

    def __init__(self, job: Job) -> None:
        self._job, self._partition = job, job.plan.partition
        self._shards = all_shard_fingerprints(job)

    def write(self, checkpoint: Checkpoint) -> None:
        """Save it, and once every rank has done so, drop all other files on this disk."""
        partition, folder, position = self._partition, self._job.folder, checkpoint.position
        # What a rank holds after losing a link fits no other rank's, and could not be resumed.
        if partition.dead_links or checkpoint.weights_only:
            return
        # They are listed now, as after the gather a quicker rank may write its next.
        older = [
            (place, rank)
            for place, rank in listed(folder)
            if place != position or (rank >= partition.size and not checkpoint.stored)
        ]
        path = path_of(folder, position, partition.rank)
        writes = not (checkpoint.stored or (partition.links and partition.links.lost))
        if writes:
            write_file(path, self._note(checkpoint), self._arrays(checkpoint))
        partition.gather(None, when=f"at step {checkpoint.step:,}")
        if not partition.dead_links and len(partition.members) == partition.size:
            for place, rank in older:
                path_of(folder, place, rank).unlink(missing_ok=True)
        elif partition.dead_links and writes and older:
            path.unlink(missing_ok=True)

    def _note(self, checkpoint: Checkpoint) -> dict[str, Any]:
        job, plan = self._job, self._job.plan
        note: dict[str, Any] = {
            "step": checkpoint.step,
            "epochs": plan.epochs,
            "tol": plan.request.tol,
            "column_rules": job.encoding.column_rules,
            "by_blocks": plan.request.by_blocks,
            "settings": asdict(plan.settings),
            "run": identity(job) | {"--processes": self._partition.size, "data": job.fingerprint},
        }
        if self._shards:  # Of all nodes, so that any file vouches for a replaced host's data.
            note["shards"] = self._shards
        if job.lam_path:
            note["lam_path"] = asdict(job.lam_path)
        if checkpoint.polish:  # A polish that starts again may come to a position a second time.
            note["weights"] = crc32(checkpoint.polish["weights"].data)
        return note

    def _arrays(self, checkpoint: Checkpoint) -> Arrays:
        arrays = checkpoint.gossip | {POLISH + k: v for k, v in checkpoint.polish.items()}
        return arrays | ({ROW_NODES: self._job.plan.row_nodes()} if checkpoint.polish else {})


def identity(job: Job) -> dict[str, Any]:
    """Return what a resumed run must keep, but for its data."""
    partition = job.plan.partition
    graph = {"--nodes": partition.node_count, "graph": fingerprint(partition.topology)}
    return job.options.binding() | graph


def all_shard_fingerprints(job: Job) -> list[int]:
    """Return every node's, if the nodes have their own files. All ranks must call this together."""
    own = list(job.shard_fingerprints)
    return job.plan.partition.concatenate(own) if own else []
