"""The output folder. Ranks may or may not share a disk, so locks decide who writes what."""

import fcntl
import json
import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from ...errors import InputError
from ...files import require_writable, write_atomically
from .options import TrainOptions

RESULTS = ("summary.json", "model.safetensors", "nodes.safetensors")
_CONTENTS = (*RESULTS, "config.yaml", "tensorboard", "checkpoints", "parts")
_LOCK_SECONDS = 120


def default_folder(options: TrainOptions) -> str:
    """Return a new folder's name under runs/, or with --resume the newest for this data."""
    name = Path(options.data.removeprefix("sample:")).name.replace("{node}", "").split(".")[0]
    name = re.sub(r"[^\w-]+", "-", name).strip("-_") or "data"
    if not options.resume:
        return f"runs/{name}-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}"
    configs = Path("runs").glob(f"{name}-{'[0-9]' * 8}-*/config.yaml")
    newest = max(configs, key=os.path.getmtime, default=None)
    if newest is None:
        raise InputError(f"runs/ holds no run on {options.data}. Name the run's folder with --out.")
    return str(newest.parent)


def require_usable(folder: Path, options: TrainOptions) -> None:
    """Refuse a folder that can't be written, or whose earlier run would be lost."""
    require_writable(folder)
    found = [name for name in _CONTENTS if (folder / name).exists()]
    if options.resume and set(found) & set(RESULTS) and "checkpoints" not in found:
        raise InputError(
            f"{folder} holds a finished run without its checkpoints, so it can't be resumed. "
            "Choose another --out, or replace the run with --overwrite."
        )
    if found and not (options.resume or options.overwrite):
        raise InputError(
            f"{folder} holds an earlier run ({found[0]}). Choose another --out, go on with that "
            "run with --resume, or replace it with --overwrite."
        )


def clear(folder: Path) -> None:
    """Remove an earlier run's files, and nothing else."""
    with locked(folder):
        for name in (*RESULTS, "config.yaml"):
            (folder / name).unlink(missing_ok=True)
        for pattern in ("tensorboard/events.out.tfevents.*", "checkpoints/step-*.safetensors"):
            for path in folder.glob(pattern):
                path.unlink()
        for part in folder.glob("parts/from-rank-*"):
            shutil.rmtree(part)


def sweep(folder: Path) -> None:
    """Remove the unfinished drafts that a killed run left."""
    for draft in (*folder.glob(".*.part"), *folder.glob("checkpoints/.*.part")):
        draft.unlink(missing_ok=True)


def write_config(folder: Path, options: TrainOptions) -> None:
    """Write the file that `--config` repeats the run from."""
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
    return folder


def _writers(summary: Path, run_id: str) -> list[int]:
    try:
        content = json.loads(summary.read_text(encoding="utf-8"))
        return content["ranks"] if content["run_id"] == run_id else []
    except (FileNotFoundError, ValueError, KeyError):
        return []


def try_lock(folder: Path) -> int | None:
    """Return a descriptor that holds the folder's lock until it is closed or its process dies."""
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep the other ranks on this disk out of `folder` during the block."""
    deadline = time.monotonic() + _LOCK_SECONDS
    while (descriptor := try_lock(folder)) is None:
        if time.monotonic() > deadline:
            raise TimeoutError(f"Another process has held {folder} for {_LOCK_SECONDS} s.")
        time.sleep(0.01)
    try:
        yield
    finally:
        os.close(descriptor)
