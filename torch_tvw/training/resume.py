"""Where a resumed run goes on from, on the same number of processes or on another.

The files that one job's ranks wrote at one position are a set. A rank can use a set if its disk has
the files that cover its nodes, and the run takes the newest set that all ranks can use. Without
one, a polish starts again from the newest weights on any rank's disk.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..solvers.cross_validation import LamPath
from ..solvers.sgd.settings import Settings
from .checkpoint_file import POLISH, CheckpointFile, listed, saved_note
from .checkpoints import Checkpoint
from .folder import RESULTS, default_folder
from .job import Job
from .options import TrainOptions
from .resharding import gossip_state, overlap, polish_state
from .same_run import require_same_run


def saved_nodes(options: TrainOptions) -> int | None:
    """Return the nodes of the run to be resumed, if they are not given and this disk knows them."""
    if options.resume and options.nodes is None:
        with suppress(InputError):  # That there is no such run is said later, to all ranks.
            for note in saved_note(Path(options.out or default_folder(options))):
                return int(note["run"]["--nodes"])
    return None


def resume(job: Job) -> tuple[Job, Checkpoint]:
    """Return the job with all that its run chose, and the state to go on from.

    That is empty if the run ended before all ranks had their first checkpoint.
    """
    partition = job.plan.partition
    files = [CheckpointFile.open(job.folder, *each) for each in listed(job.folder)]
    files = [file for file in files if file.rank < file.processes]
    require_same_run(job, files)
    sets = _usable_sets(files, partition.nodes)
    polished = [file for file in files if file.position > file.note["step"]]
    mine = [list(sets), polished[-1].position if polished else -1, _holds_work(job.folder)]
    keys, newest, work = zip(*partition.concatenate([mine]), strict=True)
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
        if overlap(file.nodes, nodes):
            state = file.note["step"], file.has_gossip, file.note.get("weights", 0)
            sets.setdefault((file.position, file.processes, *state), []).append(file)
    return {
        key: parts
        for key, parts in sets.items()
        if sum(len(overlap(file.nodes, nodes)) for file in parts) == len(nodes)
    }


def _from_set(job: Job, files: list[CheckpointFile]) -> tuple[Job, Checkpoint]:
    partition, first = job.plan.partition, files[0]
    parts = [(file, file.read()) for file in files]
    note = _shared_note(job, first if partition.rank == 0 else None)
    job, step, resized = _as_saved(job, note), note["step"], first.processes != partition.size
    if step and not first.has_gossip:
        _require_only_polish(job, note)
    plan, gossip = job.plan, gossip_state(job.plan, parts)
    polish = polish_state(plan, parts) if _only_polish(job, note) else {}
    in_place = Checkpoint(step, gossip, polish).position == first.position
    # These outlast their files, which on a network's disk can't be read once they are removed.
    if job.options.engine == "lightning" or not in_place:
        gossip = {name: array.copy() for name, array in gossip.items()}
    if resized and partition.links and job.options.on_peer_loss == "continue" and "c" in gossip:
        from ..solvers.sgd.halo import drift_shares

        rule = plan.settings.rule(plan.problem, partition.topology)
        gossip |= drift_shares(partition, rule, step, gossip)
    # New files at this position would take the names of the old. If the job were killed among
    # them, files of two sizes would be left, and no whole set. Of one size, they still make one.
    same_note = (plan.epochs, plan.request.tol) == (note["epochs"], note.get("tol"))
    stays = resized or (same_note and "column_rules" in note)
    return job, Checkpoint(step, gossip, polish, stored=stays and in_place)


def _rejoin(job: Job, giver: int, file: CheckpointFile | None) -> tuple[Job, Checkpoint]:
    """Start from the best weights in the `file` that only the rank `giver` has."""
    problem = job.plan.problem
    best = file.read()[POLISH + "best"] if file else np.zeros(problem.outputs * (problem.width + 1))
    note = _shared_note(job, file)
    job = _as_saved(job, note)
    _require_only_polish(job, note)
    polish = {
        "best": job.plan.partition.broadcast(best.copy(), giver),
        "iterations": np.array([note["position"] - note["step"] - 1]),
    }
    return job, Checkpoint(note["step"], {}, polish)


def _shared_note(job: Job, file: CheckpointFile | None) -> dict[str, Any]:
    """Return the note and the position of the `file` that one rank gives."""
    mine = [file.note | {"position": file.position}] if file else []
    return dict(job.plan.partition.concatenate(mine)[0])


def _as_saved(job: Job, note: dict[str, Any]) -> Job:
    options, plan = job.options, job.plan
    epochs = options.epochs or note["epochs"]
    if epochs < note["epochs"]:
        raise InputError(
            f"This run was set to {note['epochs']:,} epochs. It can be resumed with more, "
            f"but not with --epochs {epochs}."
        )
    tol = note.get("tol") if options.tol is None else plan.request.tol
    request, settings = replace(plan.request, tol=tol), Settings(**note["settings"])
    plan = replace(plan, request=request, epochs=epochs, settings=settings)
    path = LamPath(**note["lam_path"]) if "lam_path" in note else None
    if path:
        plan = replace(plan, problem=replace(plan.problem, lam=path.chosen))
    return replace(job, plan=plan, lam_path=path)


def _only_polish(job: Job, note: dict[str, Any]) -> bool:
    """Return whether a saved polish goes on. More gossip would lead to another start."""
    return job.plan.request.tol is not None and job.plan.epochs == note["epochs"]


def _require_only_polish(job: Job, note: dict[str, Any]) -> None:
    if not _only_polish(job, note):
        option = "--tol none" if job.plan.request.tol is None else f"--epochs {job.plan.epochs}"
        raise InputError(
            f"{option} needs every node's state of gossip, but the run in {job.folder} lost some "
            f"with a host's disk, and only its polish can go on. Leave out {option}, or start anew "
            "with --overwrite."
        )


def _holds_work(folder: Path) -> bool:
    """Return whether starting from zero would lose anything here, of any rank's."""
    results = (folder / name for name in RESULTS)
    return any(position for position, _ in listed(folder)) or any(map(Path.exists, results))
