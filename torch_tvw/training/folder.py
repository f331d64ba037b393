"""The output folder. Ranks may or may not share a disk, so locks decide who writes what."""

import json
import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import yaml
from filelock import FileLock, Timeout

from .._support.files import draft_pattern, require_writable, sync_folder, write_atomically
from ..errors import InputError
from .options import TrainOptions

RESULTS = ("summary.json", "model.safetensors", "nodes.safetensors")
_CONTENTS = (*RESULTS, "config.yaml", "tensorboard", "checkpoints", "parts")
_LOCK_SECONDS, _CLAIM_SECONDS = 120, 1


def default_folder(options: TrainOptions) -> str:
    """Return a new folder's name under runs/, or with --resume the newest for this data."""
    name = Path(options.data.removeprefix("sample:")).name.replace("{node}", "").split(".")[0]
    name = re.sub(r"[^\w-]+", "-", name).strip("-_") or "data"
    if not options.resume:
        return f"runs/{name}-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}"
    configs = Path("runs").glob(f"{name}-{'[0-9]' * 8}-*/config.yaml")
    data = options.config()["data"]
    newest = max((c for c in configs if _data_of(c) == data), key=os.path.getmtime, default=None)
    if newest is None:
        raise InputError(f"runs/ holds no run on {options.data}. Name the run's folder with --out.")
    return str(newest.parent)


def _data_of(config: Path) -> object:
    try:
        return yaml.safe_load(config.read_bytes())["data"]
    except (yaml.YAMLError, KeyError, TypeError):
        return None


def require_usable(folder: Path, options: TrainOptions) -> None:
    """Refuse a folder that can't be written, or whose earlier run would be lost."""
    require_writable(folder)
    found = [name for name in _CONTENTS if (folder / name).exists()]
    if options.resume and found and "checkpoints" not in found:
        raise InputError(
            f"{folder} holds {found[0]} but no checkpoints, so it is no run to resume. "
            "Choose another --out, or replace what is there with --overwrite."
        )
    if found and not (options.resume or options.overwrite):
        raise InputError(
            f"{folder} holds an earlier run ({found[0]}). Choose another --out, go on with that "
            "run with --resume, or replace it with --overwrite."
        )


@contextmanager
def claimed(folder: Path, options: TrainOptions, rank: int) -> Iterator[None]:
    """Keep other runs out of `folder` during the block."""
    refusal = InputError(f"Another run is writing to {folder}. Choose another --out, or end it.")
    with _holding(lock(folder, f"rank-{rank}"), _CLAIM_SECONDS, refusal):
        require_usable(folder, options)  # One may have come and gone while the data was read.
        yield


def clear(folder: Path, *, everything: bool) -> None:
    """Remove a killed run's drafts and a split run's parts, or `everything` of a run's own."""
    own = [*RESULTS, "config.yaml", "checkpoints/step-*.safetensors"]
    patterns = [draft_pattern(pattern) for pattern in own]
    patterns += [*own, "tensorboard/events.out.tfevents.*"] if everything else []
    with locked(folder):
        for path in [path for pattern in patterns for path in folder.glob(pattern)]:
            path.unlink()
        for part in folder.glob("parts/from-rank-*"):
            shutil.rmtree(part)


def write_config(folder: Path, options: TrainOptions) -> None:
    """Write the file that `--config` repeats the run from."""
    (folder / "checkpoints").mkdir(exist_ok=True)  # First, as it marks the folder as a run's.
    text = yaml.safe_dump(options.config(), sort_keys=False, allow_unicode=True)
    write_atomically(folder / "config.yaml", text)


def place_for_results(folder: Path, run_id: str, ranks: list[int]) -> Path | None:
    """Return where these `ranks` write their results, or None if one of them has. Hold the lock.

    If the graph fell apart, the largest part's results stand at the top, and others' in parts/.
    """
    for path in (folder / "summary.json", *folder.glob("parts/*/summary.json")):
        if set(_writers(path, run_id)) & set(ranks):
            return None
    rivals = _writers(folder / "summary.json", run_id)
    if not rivals:
        return folder
    wins = (len(ranks), -ranks[0]) > (len(rivals), -rivals[0])
    part = folder / "parts" / f"from-rank-{(rivals if wins else ranks)[0]}"
    part.mkdir(parents=True, exist_ok=True)
    if not wins:
        return part
    for name in RESULTS:
        (folder / name).replace(part / name)
    sync_folder(part)
    return folder


def _writers(summary: Path, run_id: str) -> list[int]:
    try:
        content = json.loads(summary.read_text(encoding="utf-8"))
        return content["ranks"] if content["run_id"] == run_id else []
    except (FileNotFoundError, ValueError, KeyError):
        return []


def lock(folder: Path, name: str) -> FileLock:
    """Return a lock among the processes that share `folder`. It ends if its holder dies."""
    return FileLock(folder / ".locks" / name)


def locked(folder: Path) -> AbstractContextManager[None]:
    """Keep the other ranks on this disk out of `folder` during the block."""
    refusal = TimeoutError(f"Another process has held {folder} for {_LOCK_SECONDS} s.")
    return _holding(lock(folder, "files"), _LOCK_SECONDS, refusal)


@contextmanager
def _holding(lock: FileLock, seconds: float, refusal: Exception) -> Iterator[None]:
    try:
        held = lock.acquire(seconds, poll_interval=0.01)
    except Timeout:
        raise refusal from None
    with held:
        yield
