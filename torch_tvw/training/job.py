"""One process's part in a run: its rows, checked, and its plan."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._support.matrices import arrays_of, from_arrays
from .._support.memory import hand_back_freed
from .._support.paging import hand_back_mapped
from ..data.encoding import Encoding
from ..distributed.partition import Partition
from ..errors import InputError
from ..linear.model import scaled_coefficients
from ..linear.model_file import load_model
from ..objective.problem import Floats, Problem
from ..solvers.cross_validation import FOLDS, LamPath, held_out_rows
from ..solvers.plan import Plan, Request, make_plan
from .inputs import Inputs
from .options import TrainOptions

AT_THE_END = "after the last step"  # When a rank was lost, for messages.
_BYTES_A_ROW = 32  # What gossip reads at random beside the matrix: targets, weights and the order.
_LIGHTNING_BATCH = 256


@dataclass(frozen=True)
class Job:
    """What the user asked for, where it goes, how it is trained, and what else was read."""

    options: TrainOptions
    folder: Path
    plan: Plan
    encoding: Encoding
    test: Problem | None  # With a file a node, --holdout leaves each process its own.
    reference: Floats | None
    fingerprint: int  # Of this process's data.
    notes: tuple[str, ...]  # What was done with each column.
    lam_path: LamPath | None = None  # Once --lam auto has chosen. Until then the plan's λ is 1.
    shard_fingerprints: tuple[int, ...] = ()  # Of each of its nodes', if they have their own files.
    spilled: bool = False  # Whether any process's rows are on disk.

    def allow_losses(self) -> None:
        """From now on, go on without a lost rank, if the user has asked for that."""
        if links := self.plan.partition.links:
            links.tolerant = self.options.on_peer_loss == "continue"


def make_job(
    options: TrainOptions,
    folder: Path,
    partition: Partition,
    threads: int,
    saved: dict[str, Any] | None,
) -> Job:
    """Read the data and choose the settings. All bad input shows here, before any step.

    A resumed run reads and deals its rows as its checkpoint's note has `saved`.
    """
    recipe = options.recipe
    if saved is not None:
        recipe = replace(recipe, column_rules=saved.get("column_rules", 1))
    inputs = Inputs(options, recipe, partition)
    encoding, dataset, own_files, fingerprint, of_shards, cached = inputs.training()
    hand_back_freed()
    if not own_files:
        _require_one_file(partition, fingerprint)
    keeps_all = own_files or partition.size == 1
    share = 1 if keeps_all else len(partition.nodes) / partition.node_count
    size = sum(a.nbytes for a in arrays_of(dataset.features)) + _BYTES_A_ROW * sum(dataset.sizes)
    spills = share * size > inputs.store.allowance
    spilled = any(partition.concatenate([spills]))
    # What is only passed through on the way to this process's own rows stays on disk.
    store = inputs.store
    whole = store if keeps_all else store.sparing()

    features, targets = dataset.features, dataset.targets
    if cached and keeps_all and not spills and options.holdout is None:
        features = from_arrays([*map(store.copy, arrays_of(features))], encoding.width)
    targets = whole.copy(targets, float if options.loss == "squared" else np.int32)
    lam = 1.0 if isinstance(options.lam, str) else options.lam
    problem = Problem(
        features, targets, options.loss, lam, encoding.outputs, l1=options.l1, store=whole
    )
    test, sizes, reference, notes = None, list(dataset.sizes), None, encoding.notes
    del dataset, features, targets  # So that a matrix is freed once its rows are copied.
    if options.holdout is not None:
        problem, test, sizes = _hold_out(options, partition, problem, sizes, own_files)
    _require_rows(options, partition, sum(partition.concatenate(sizes) if own_files else sizes))
    by_blocks = spilled if saved is None else saved.get("by_blocks", False)
    request = replace(_request(options, threads), by_blocks=by_blocks, store=store)
    plan = make_plan(problem, partition, request, sizes if own_files else None)

    target_mean = plan.history.target_mean
    if options.test is not None:
        rows = inputs.labelled(options.test, encoding)
        test = replace(problem, features=rows.features, targets=rows.targets, store=store.sparing())
        notes += rows.notes
    if test is not None and target_mean:
        test = test.centred(target_mean)
    if options.reference is not None:
        reference = scaled_coefficients(load_model(options.reference), encoding).copy()
        reference[:, -1] -= target_mean
    hand_back_mapped()  # Such as the other processes' rows.
    return Job(
        options, folder, plan, encoding, test, reference, fingerprint, notes,
        shard_fingerprints=of_shards, spilled=spilled,
    )  # fmt: skip


def _request(options: TrainOptions, threads: int) -> Request:
    same = ("seed", "epochs", "gossip_every", "split", "mode", "paper", "radius", "max_iter")
    return Request(
        **{name: getattr(options, name) for name in same},
        threads=threads,
        balanced=options.class_weight == "balanced",
        batch_size=options.batch_size or (_LIGHTNING_BATCH if options.engine == "lightning" else 1),
        tol=options.target_gap,
        watched=True,
    )


def _hold_out(
    options: TrainOptions, partition: Partition, problem: Problem, sizes: list[int], own_files: bool
) -> tuple[Problem, Problem, list[int]]:
    """Return the rows to train on, those kept back, and the rows that each file has left."""
    assert options.holdout is not None
    own = partition.nodes if own_files else range(1)
    sizes = partition.concatenate(sizes) if own_files else sizes
    masks = held_out_rows(problem.targets, sizes, own, options.holdout, options.seed)
    held = np.concatenate(masks)
    if not any(partition.concatenate([bool(held.any())])):
        raise InputError(
            f"--holdout {options.holdout:g} keeps back none of the {sum(sizes):,} rows of "
            f"{options.data}. Raise it, or leave it out."
        )
    left = [int(np.count_nonzero(~mask)) for mask in masks]
    kept = problem.subset(np.flatnonzero(~held), problem.store)
    return kept, problem.subset(np.flatnonzero(held), problem.store.sparing()), left


def _require_one_file(partition: Partition, fingerprint: int) -> None:
    """Refuse a file that differs between hosts."""
    for rank, theirs in enumerate(fingerprints := partition.concatenate([fingerprint])):
        if theirs != fingerprints[0]:
            raise InputError(
                f"Rank {rank} read other data than rank 0 did. Give every host the same file, or "
                "put {node} in the path to give each node its own."
            )


def _require_rows(options: TrainOptions, partition: Partition, rows: int) -> None:
    """Refuse rows that are too few to deal out, or to fold."""
    few = f"{options.data} has only {rows:,} rows" + (" after --holdout" if options.holdout else "")
    if rows < partition.node_count:
        raise InputError(
            f"There are {partition.node_count:,} nodes, but {few}, and every node needs one. "
            f"Set --nodes to {rows} or less."
        )
    if options.lam == "auto" and rows < FOLDS:
        raise InputError(f"--lam auto makes {FOLDS} folds, but {few}. Give --lam a number.")
