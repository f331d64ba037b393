"""Checkpoints: one file a rank, and never fewer than one step that all ranks hold."""

import json
import re
import zlib
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from .._support.files import write_atomically
from .._support.payloads import Arrays, Payload
from ..errors import InputError
from ..linear.lam_path import LamPath
from ..linear.settings import Settings
from ..topology.graph import fingerprint
from .folder import RESULTS
from .job import Job
from .options import TrainOptions

# Format 1 lacks "tol", "column_rules", "by_blocks" and "lam_path", and the polish's arrays.
FORMAT = 2
_POLISH = "polish/"
_DAMAGE = (SafetensorError, ValueError, KeyError, TypeError)


@dataclass(frozen=True)
class Checkpoint:
    """The engine's state after `step` steps of gossip, and the polish's if that has begun."""

    step: int = 0
    gossip: Arrays = field(default_factory=dict)
    polish: Arrays = field(default_factory=dict)

    @property
    def position(self) -> int:
        """The number in its file's name, which goes on counting through the polish."""
        return self.step + (1 + int(self.polish["iterations"][0]) if self.polish else 0)


class Checkpoints:
    """This rank's files in `checkpoints/`, named step-STEP-rank-RANK.safetensors."""

    def __init__(self, job: Job) -> None:
        self._job, self._options, self._partition = job, job.options, job.plan.partition
        self._folder = job.folder / "checkpoints"

    def write(self, checkpoint: Checkpoint) -> None:
        """Save it, and drop older files once every rank has done so."""
        plan, partition, position = self._job.plan, self._partition, checkpoint.position
        # What a rank holds after losing a link fits no other rank's, and could not be resumed.
        if partition.dead_links:
            return
        note = {
            "format": FORMAT,
            "step": checkpoint.step,
            "epochs": plan.epochs,
            "tol": plan.request.tol,
            "column_rules": self._job.encoding.column_rules,
            "by_blocks": plan.request.by_blocks,
            "settings": asdict(plan.settings),
            "run": self._identity(),
        }
        if self._job.lam_path:
            note["lam_path"] = asdict(self._job.lam_path)
        older = [step for step in self._steps() if step != position]
        if not (partition.links and partition.links.lost):
            arrays = checkpoint.gossip | {_POLISH + k: v for k, v in checkpoint.polish.items()}
            content = Payload(note | {"checksum": _checksum(note, arrays)}, arrays).to_bytes()
            write_atomically(self._path(position), content)
        partition.gather(None, when=f"at step {checkpoint.step:,}")
        for step in [position] if partition.dead_links and older else older:
            self._path(step).unlink(missing_ok=True)

    def resume(self) -> tuple[Job, Checkpoint]:
        """Return the job with all that its run chose, and the newest common checkpoint.

        It is empty if the run ended before all ranks had their first checkpoint.
        """
        plan = self._job.plan
        saved = {step: self._read(step) for step in self._steps()}
        for payload in saved.values():
            chosen = payload.note["settings"]["gossip_every"]
            self._require_same_run(
                payload.note["run"] | {"--gossip-every": chosen},
                self._identity() | {"--gossip-every": self._options.gossip_every or chosen},
            )
        held = [set(steps) for steps in self._partition.concatenate([list(saved)])]
        common = set.intersection(*held)
        if not common and any(self._partition.concatenate([self._holds_work()])):
            poorest = min(range(len(held)), key=lambda rank: max(held[rank], default=-1))
            raise InputError(
                f"{self._folder} has no step that all ranks hold: rank {poorest} lacks its file. "
                "Start as many ranks as before, each on its own host and with its own --out, or "
                "start anew with --overwrite."
            )
        if not common:
            return self._job, Checkpoint()
        note, arrays = saved[max(common)]
        epochs = self._options.epochs or note["epochs"]
        if epochs < note["epochs"]:
            raise InputError(
                f"This run was set to {note['epochs']:,} epochs. It can be resumed with more, "
                f"but not with --epochs {epochs}."
            )
        tol = note.get("tol") if self._options.tol is None else plan.request.tol
        request, settings = replace(plan.request, tol=tol), Settings(**note["settings"])
        polish = {name: arrays.pop(name) for name in list(arrays) if name.startswith(_POLISH)}
        # More gossip leads to another start.
        goes_on = tol is not None and epochs == note["epochs"]
        polish = {name.removeprefix(_POLISH): polish[name] for name in polish if goes_on}
        plan = replace(plan, request=request, epochs=epochs, settings=settings)
        path = LamPath(**note["lam_path"]) if "lam_path" in note else None
        if path:
            plan = replace(plan, problem=replace(plan.problem, lam=path.chosen))
        checkpoint = Checkpoint(note["step"], arrays, polish)
        return replace(self._job, plan=plan, lam_path=path), checkpoint

    def _holds_work(self) -> bool:
        """Return whether starting from zero would lose anything here, of any rank's."""
        results = (self._folder.parent / name for name in RESULTS)
        return any(self._folder.glob("step-[1-9]*")) or any(map(Path.exists, results))

    def _identity(self) -> dict[str, Any]:
        return self._options.binding() | {
            "--processes": self._partition.size,
            "--nodes": self._partition.node_count,
            "graph": fingerprint(self._partition.topology),
            "data": self._job.fingerprint,
        }

    def _require_same_run(self, before: dict[str, Any], now: dict[str, Any]) -> None:
        # An option that a checkpoint's release lacked was at its default.
        for key, value in (TrainOptions(data="").binding() | before).items():
            if value != now.get(key):
                change = (
                    f"had {key} {_spell(value)}, not {_spell(now.get(key))}"
                    if key.startswith("--")
                    else {"graph": "had another graph", "data": "read other data"}[key]
                )
                raise InputError(
                    f"The run in {self._folder.parent} {change}. Resume it as it was started "
                    "(its config.yaml has the options), or start anew in another --out."
                )

    def _read(self, step: int) -> Payload:
        path = self._path(step)
        try:
            note, arrays = payload = Payload.from_bytes(path.read_bytes())
            version = note["format"]
            whole = version > FORMAT or note.pop("checksum") == _checksum(note, arrays)
        except _DAMAGE:
            version, whole = FORMAT, False
        if not whole:
            raise InputError(f"{path} is damaged. Restore it, or start anew with --overwrite.")
        if version > FORMAT:
            raise InputError(
                f"{path} has format {version}, and this torch-tvw reads up to {FORMAT}. "
                "Upgrade torch-tvw."
            )
        return payload

    def _path(self, step: int) -> Path:
        return self._folder / f"step-{step}-rank-{self._partition.rank}.safetensors"

    def _steps(self) -> list[int]:
        pattern = re.compile(rf"step-([0-9]+)-rank-{self._partition.rank}\.safetensors")
        names = (pattern.fullmatch(path.name) for path in self._folder.glob("step-*"))
        return sorted(int(name[1]) for name in names if name)


def saved_note(folder: Path) -> list[dict[str, Any]]:
    """Return the note of one of the checkpoints of the run in `folder`, if it has any."""
    for path in folder.glob("checkpoints/step-*.safetensors"):
        # `resume` will say what is wrong with a damaged one.
        with suppress(OSError, *_DAMAGE), safe_open(path, "numpy") as file:
            return [json.loads(file.get_tensor("note").tobytes())]
    return []


def _checksum(note: dict[str, Any], arrays: Arrays) -> int:
    checksum = zlib.crc32(json.dumps(note).encode())
    for name in sorted(arrays):
        checksum = zlib.crc32(arrays[name].ravel().data, checksum)
    return checksum


def _spell(value: Any) -> str:
    return "unset" if value is None else str(value)
