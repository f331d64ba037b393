"""Refusing the checkpoints of another run: other options, another graph or other data."""

import shlex
from typing import Any

from ..errors import InputError
from .checkpoint_file import CheckpointFile
from .checkpoints import all_shard_fingerprints, identity
from .job import Job
from .options import TrainOptions


def require_same_run(job: Job, files: list[CheckpointFile]) -> None:
    """Raise `InputError` unless all `files` are of this run. All ranks must call this together."""
    now, shards = identity(job), all_shard_fingerprints(job)
    for file in files:
        if refusal := _other_options(job, file, now) or _other_data(job, file, shards):
            file.read()  # Damage would explain it better.
            raise InputError(f"The run in {job.folder} {refusal}")


def _cure(job: Job) -> str:
    config, out = str(job.folder / "config.yaml"), str(job.folder)
    command = shlex.join(["tvw", "train", "--config", config, "--out", out, "--resume"])
    return f"Start anew in another --out, or resume it as it was started:\n{command}"


def _other_options(job: Job, file: CheckpointFile, now: dict[str, Any]) -> str | None:
    chosen = file.note["settings"]["gossip_every"]
    now = now | {"--gossip-every": job.options.gossip_every or chosen}
    # An option that a checkpoint's release lacked was at its default.
    before = TrainOptions(data="").binding() | file.note["run"] | {"--gossip-every": chosen}
    for key, value in before.items():
        if key not in ("--processes", "data") and value != now.get(key):
            if key == "graph":
                return f"had another graph. {_cure(job)}"
            return f"had {key} {_spell(value)}, not {_spell(now.get(key))}. {_cure(job)}"
    return None


def _other_data(job: Job, file: CheckpointFile, shards: list[int]) -> str | None:
    partition, saved = job.plan.partition, file.note.get("shards")
    if saved and shards:
        same = saved == shards
    elif not (saved or shards):
        same = file.note["run"].get("data") == job.fingerprint
    elif file.processes == partition.size:
        same = file.rank != partition.rank or file.note["run"].get("data") == job.fingerprint
    elif saved:
        same = False
    else:
        return (
            f"has checkpoints with one checksum for all of a process's files, so the data can't be "
            f"verified on another number of processes. Resume it on {file.processes} until it has "
            "written a new checkpoint. After that, any number will do."
        )
    return None if same else f"read other data. {_cure(job)}"


def _spell(value: Any) -> str:
    return "unset" if value is None else str(value)
