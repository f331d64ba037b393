"""Where a resumed run goes on from, on the same number of processes or on another.

The files that one job's ranks wrote at one position are a set. A rank can use a set if its disk has
the files that cover its nodes, and the run takes the newest set that all ranks can use. Without
one, a polish starts again from the newest weights on any rank's disk.
"""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.payloads import Arrays
from ..distributed.communicator import Purpose
from ..errors import InputError
from ..solvers.cross_validation import LamPath
from ..solvers.plan import Plan
from ..solvers.polish.objective import row_state_names
from ..solvers.sgd.settings import Settings
from .checkpoints import (
    NEW_IN_FORMAT_3,
    POLISH,
    ROW_NODES,
    Checkpoint,
    CheckpointFile,
    identity,
    listed,
    saved_metadata,
)
from .folder import RESULTS, default_folder
from .job import Job
from .options import TrainOptions

_BLOCK = 2**16  # Rows.
_FOR_LINKS = "drift_to_rank_"

Parts = list[tuple[CheckpointFile, Arrays]]
"""The files of one set that cover this process's nodes, in order, each with its arrays."""


def saved_nodes(options: TrainOptions) -> int | None:
    """Return the nodes of the run to be resumed, if they are not given and this disk knows them."""
    if options.resume and options.nodes is None:
        with suppress(InputError):  # That there is no such run is said later, to all ranks.
            if metadata := saved_metadata(Path(options.out or default_folder(options))):
                return int(metadata["run"]["--nodes"])
    return None


def resume(job: Job) -> tuple[Job, Checkpoint]:
    """Return the job with all that its run chose, and the state to go on from.

    That is empty if the run ended before all ranks had their first checkpoint.
    """
    partition = job.plan.partition
    files = [CheckpointFile.open(job.folder, *each) for each in listed(job.folder)]
    files = [file for file in files if file.rank < file.processes]
    _require_same_run(job, files)
    sets = _usable_sets(files, partition.nodes)
    polished = [file for file in files if file.position > file.metadata["step"]]
    mine = [list(sets), polished[-1].position if polished else -1, _holds_work(job.folder)]
    keys, newest, work = zip(*job.communicator.all_gather(mine, Purpose.CHECKPOINTS), strict=True)
    held = [set(map(tuple, each)) for each in keys]
    if common := set.intersection(*held):
        return _from_set(job, sets[max(common)])
    if max(newest) >= 0:
        giver = newest.index(max(newest))
        return _rejoin(job, giver, polished[-1] if partition.rank == giver else None)
    if not any(work):
        return job, Checkpoint()
    poorest = min(range(len(held)), key=lambda rank: max(held[rank], default=()))
    raise InputError(
        f"{job.folder / 'checkpoints'} has no step that all ranks hold: rank {poorest} lacks the "
        "files of its nodes, and gossip can't go on without them. Put all ranks' checkpoints on a "
        "disk that the hosts share, or start as many ranks as before, each on its own host and "
        "with its own --out. Or start anew with --overwrite."
    )


def _usable_sets(
    files: list[CheckpointFile], nodes: range
) -> dict[tuple[int, ...], list[CheckpointFile]]:
    """Return the files that cover `nodes`, for each set that has all of them here."""
    sets: dict[tuple[int, ...], list[CheckpointFile]] = {}
    for file in files:
        if _overlap(file.nodes, nodes):
            state = file.metadata["step"], file.has_gossip, file.metadata.get("weights", 0)
            sets.setdefault((file.position, file.processes, *state), []).append(file)
    return {
        key: parts
        for key, parts in sets.items()
        if sum(len(_overlap(file.nodes, nodes)) for file in parts) == len(nodes)
    }


def _from_set(job: Job, files: list[CheckpointFile]) -> tuple[Job, Checkpoint]:
    partition, first = job.plan.partition, files[0]
    parts = [(file, file.read()) for file in files]
    metadata = _shared_metadata(job, first if partition.rank == 0 else None)
    job, step = _as_saved(job, metadata), metadata["step"]
    resized = first.processes != partition.size
    if step and not first.has_gossip:
        _require_only_polish(job, metadata)
    plan, gossip = job.plan, _gossip_state(job.plan, parts)
    polish = _polish_state(plan, parts) if _only_polish(job, metadata) else {}
    in_place = Checkpoint(step, gossip, polish).position == first.position
    # These outlast their files, which on a network's disk can't be read once they are removed.
    if job.options.engine == "lightning" or not in_place:
        gossip = {name: array.copy() for name, array in gossip.items()}
    may_lose_ranks = partition.size > 1 and job.options.on_peer_loss == "continue"
    if resized and may_lose_ranks and "c" in gossip:
        from ..solvers.sgd.halo import drift_shares

        rule = plan.settings.rule(plan.problem, partition.topology)
        gossip |= drift_shares(partition, rule, step, gossip)
    # New files at this position would take the names of the old. If the job were killed among
    # them, files of two sizes would be left, and no whole set. Of one size, they still make one.
    same_goal = (plan.epochs, job.options.target_gap) == (metadata["epochs"], metadata.get("tol"))
    keeps_files = resized or (same_goal and "column_rules" in metadata)
    return job, Checkpoint(step, gossip, polish, stored=keeps_files and in_place)


def _rejoin(job: Job, giver: int, file: CheckpointFile | None) -> tuple[Job, Checkpoint]:
    """Start from the best weights in the `file` that only the rank `giver` has."""
    best = file.read()[POLISH + "best"] if file else np.zeros(job.plan.problem.shape).ravel()
    metadata = _shared_metadata(job, file)
    job = _as_saved(job, metadata)
    _require_only_polish(job, metadata)
    polish = {
        "best": job.communicator.broadcast(best.copy(), giver, Purpose.CHECKPOINTS),
        "iterations": np.array([metadata["position"] - metadata["step"] - 1]),
    }
    return job, Checkpoint(metadata["step"], {}, polish)


def _shared_metadata(job: Job, file: CheckpointFile | None) -> dict[str, Any]:
    """Return the metadata and the position of the `file` that one rank gives."""
    mine = file and file.metadata | {"position": file.position}
    return next(filter(None, job.communicator.all_gather(mine, Purpose.CHECKPOINTS)))


def _as_saved(job: Job, metadata: dict[str, Any]) -> Job:
    options, plan = job.options, job.plan
    epochs = options.epochs or metadata["epochs"]
    if epochs < metadata["epochs"]:
        raise InputError(
            f"This run was set to {metadata['epochs']:,} epochs. It can be resumed with more, "
            f"but not with --epochs {epochs}."
        )
    options = replace(options, tol=options.tol or metadata.get("tol") or "none")
    if plan.problem.penalty.free_bias and options.target_gap is None:
        raise InputError(
            f"The run in {job.folder} has a free bias, which only the polish can fit. Leave out "
            "--tol none, or start anew with --overwrite."
        )
    plan = replace(plan, options=options, epochs=epochs, settings=Settings(**metadata["settings"]))
    path = LamPath(**metadata["lam_path"]) if "lam_path" in metadata else None
    if path:
        plan = replace(plan, problem=plan.problem.with_lam(path.chosen))
    return replace(job, options=options, plan=plan, lam_path=path)


def _only_polish(job: Job, metadata: dict[str, Any]) -> bool:
    """Return whether a saved polish goes on. More gossip would lead to another start."""
    return job.options.target_gap is not None and job.plan.epochs == metadata["epochs"]


def _require_only_polish(job: Job, metadata: dict[str, Any]) -> None:
    if not _only_polish(job, metadata):
        option = "--tol none" if job.options.target_gap is None else f"--epochs {job.plan.epochs}"
        raise InputError(
            f"{option} needs every node's state of gossip, but the run in {job.folder} lost some "
            f"with a host's disk, and only its polish can go on. Leave out {option}, or start anew "
            "with --overwrite."
        )


def _holds_work(folder: Path) -> bool:
    """Return whether starting from zero would lose anything here, of any rank's."""
    results = (folder / name for name in RESULTS)
    return any(position for position, _ in listed(folder)) or any(map(Path.exists, results))


def _require_same_run(job: Job, files: list[CheckpointFile]) -> None:
    """Raise `InputError` on all ranks, unless all their `files` are of this run."""
    now, own, kind = identity(job), None, None
    for file in files:
        options = _other_options(job, file, now)
        if own := options or _other_data(job, file):
            file.read()  # Damage would explain it better.
            kind = "had other options" if options else "read other data"
            break
    # The rank at fault may be one with an empty disk, which would otherwise not hear the cause.
    kinds = job.communicator.all_gather(kind, Purpose.CHECKPOINTS)
    if own:
        raise InputError(f"The run in {job.folder} {own}")
    for rank, kind in enumerate(kinds):
        if kind:
            raise InputError(f"The run that rank {rank} has saved {kind}. See that rank's output.")


def _cure(job: Job) -> str:
    config, out = str(job.folder / "config.yaml"), str(job.folder)
    command = shlex.join(["tvw", "train", "--config", config, "--out", out, "--resume"])
    return f"Start anew in another --out, or resume it as it was started:\n{command}"


def _other_options(job: Job, file: CheckpointFile, now: dict[str, Any]) -> str | None:
    chosen = file.metadata["settings"]["gossip_every"]
    now = now | {"--gossip-every": job.options.gossip_every or chosen}
    # An option that a checkpoint's release lacked was at its default.
    before = TrainOptions(data="").binding() | NEW_IN_FORMAT_3 | file.metadata["run"]
    before["--gossip-every"] = chosen
    for key, value in before.items():
        if key not in ("--processes", "data") and value != now.get(key):
            if key == "graph":
                return f"had another graph. {_cure(job)}"
            return f"had {key} {_spell(value)}, not {_spell(now.get(key))}. {_cure(job)}"
    return None


def _other_data(job: Job, file: CheckpointFile) -> str | None:
    partition, shards = job.plan.partition, job.shard_fingerprints
    saved = file.metadata.get("shards")
    if saved and shards:
        same = saved == shards
    elif not (saved or shards):
        same = file.metadata["run"].get("data") == job.fingerprint
    elif file.processes == partition.size:
        same = file.rank != partition.rank or file.metadata["run"].get("data") == job.fingerprint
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
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "unset" if value is None else str(value)


def _overlap(first: range, second: range) -> range:
    """Return the nodes that are in both."""
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _gossip_state(plan: Plan, parts: Parts) -> Arrays:
    """Return the engine's arrays. After a resize, the links' shares of the drift are left out."""
    (file, arrays), partition = parts[0], plan.partition
    names = [name for name in arrays if not name.startswith((POLISH, ROW_NODES))]
    if file.processes == partition.size:
        return {name: arrays[name] for name in names}
    names = [name for name in names if not name.startswith(_FOR_LINKS)]
    return {name: _reshard_nodes(name, partition.nodes, parts) for name in names}


def _polish_state(plan: Plan, parts: Parts) -> Arrays:
    """Return the polish's arrays: those that all ranks hold alike, and those of its own rows."""
    file, arrays = parts[0]
    saved = {k.removeprefix(POLISH): v for k, v in arrays.items() if k.startswith(POLISH)}
    if not saved:
        return {}
    of_rows = row_state_names(plan.problem.loss)
    state = {name: array if name in of_rows else array.copy() for name, array in saved.items()}
    if file.processes == plan.partition.size:
        return state
    return state | _reshard_rows(of_rows, plan, parts)


def _reshard_nodes(name: str, nodes: range, parts: Parts) -> NDArray[Any]:
    pieces = [
        arrays[name][max(nodes.start - file.nodes.start, 0) : nodes.stop - file.nodes.start]
        for file, arrays in parts
    ]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _reshard_rows(names: tuple[str, ...], plan: Plan, parts: Parts) -> Arrays:
    """Rows keep their order on any processes, so some nodes' k-th row is the k-th there too."""
    row_nodes, allocator = plan.row_nodes(), plan.problem.rows.allocator.sparing()
    shape = plan.problem.loss.outputs, len(row_nodes)
    state = {name: allocator.zeros(shape, parts[0][1][POLISH + name].dtype) for name in names}
    for file, arrays in parts:
        nodes = _overlap(file.nodes, plan.partition.nodes)
        before = arrays.get(ROW_NODES, row_nodes[:0])
        for old, new in zip(_places(before, nodes), _places(row_nodes, nodes), strict=False):
            if not np.array_equal(before[old], row_nodes[new]):
                raise InputError(
                    f"{file.path} does not hold its rows in the order that they have now. Resume "
                    f"on as many processes as wrote it, {file.processes}."
                )
            for name, array in state.items():
                for output, saved in zip(array, arrays[POLISH + name], strict=True):
                    output[new] = saved[old]
    return state


def _places(row_nodes: NDArray[Any], nodes: range) -> Iterator[NDArray[np.intp]]:
    """Yield the places of the rows of `nodes`, in whole blocks and then one that is shorter."""
    found = np.zeros(0, np.intp)
    for start in range(0, len(row_nodes), _BLOCK):
        block = row_nodes[start : start + _BLOCK]
        chosen = (block >= nodes.start) & (block <= nodes[-1])
        found = np.append(found, start + np.flatnonzero(chosen))
        if len(found) >= _BLOCK:
            yield found[:_BLOCK]
            found = found[_BLOCK:]
    yield found
