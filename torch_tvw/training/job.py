"""One process's part in a run: its rows, checked, and its plan."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._support.matrices import Floats, arrays_of, from_arrays
from .._support.memory import release_freed
from .._support.paging import release_mapped
from ..data.encoding import Encoding
from ..distributed.communicator import Communicator, Purpose
from ..distributed.partition import Partition, local_processes
from ..errors import InputError
from ..kernels.compiler.threads import available_threads
from ..linear.model import scaled_coefficients
from ..linear.model_file import load_model
from ..objective.losses import make_loss
from ..objective.problem import Problem
from ..objective.rows import Rows
from ..solvers.cross_validation import FOLDS, LamPath, held_out_rows
from ..solvers.plan import Plan, Resources, make_plan
from ..solvers.polish.likelihood import require_likelihood
from .inputs import Inputs
from .options import TrainOptions

_BYTES_A_ROW = 32  # What gossip reads at random beside the matrix: targets, weights and the order.


@dataclass(frozen=True)
class Job:
    """What the user asked for, where it goes, how it is trained, and what else was read."""

    options: TrainOptions
    folder: Path
    plan: Plan
    encoding: Encoding
    test: Rows | None  # With a file a node, --holdout leaves each process its own.
    reference: Floats | None
    notes: tuple[str, ...]  # What was done with each column.
    fingerprint: int  # Of this process's data.
    shard_fingerprints: list[int]  # Of every node's, if they have their own files.
    spilled: bool  # Whether any process's rows are on disk.
    lam_path: LamPath | None = None  # Once --lam auto has chosen. Until then the plan's λ is 1.

    @property
    def communicator(self) -> Communicator:
        """What links this process to the others."""
        return self.plan.partition.communicator


def make_job(
    options: TrainOptions, folder: Path, partition: Partition, saved: dict[str, Any] | None
) -> Job:
    """Read the data and choose the settings. All bad input shows here, before any step.

    A resumed run reads and splits its rows as its checkpoint's metadata has `saved`.
    """
    recipe, communicator = options.recipe, partition.communicator
    if saved is not None:
        recipe = replace(recipe, column_rules=saved.get("column_rules", 1))
    inputs = Inputs(options, recipe, partition)
    encoding, dataset, own_files, fingerprint, of_shards, cached = inputs.training()
    release_freed()
    shard_fingerprints = partition.gather_nodes(of_shards, Purpose.CHECKSUMS) if of_shards else []
    if not own_files:
        _require_one_file(communicator, fingerprint)
    keeps_all = own_files or partition.size == 1
    share = 1 if keeps_all else len(partition.nodes) / partition.node_count
    size = sum(a.nbytes for a in arrays_of(dataset.features)) + _BYTES_A_ROW * sum(dataset.sizes)
    spills = share * size > inputs.allocator.allowance
    spilled = any(communicator.all_gather(spills, Purpose.SETUP))
    # What is only passed through on the way to this process's own rows stays on disk.
    allocator = inputs.allocator
    whole = allocator if keeps_all else allocator.sparing()

    features = dataset.features
    if cached and keeps_all and not spills and options.holdout is None:
        features = from_arrays([*map(allocator.copy, arrays_of(features))], encoding.width)
    targets = whole.copy(dataset.targets, float if options.regression else np.int32)
    weights = None if dataset.weights is None else whole.copy(dataset.weights)
    rows, sizes = Rows(features, targets, weights, allocator=whole), list(dataset.sizes)
    test, reference, notes = None, None, encoding.notes
    del dataset, features, targets, weights  # So that a matrix is freed once its rows are copied.
    if options.holdout is not None:
        rows, test, sizes = _hold_out(options, partition, rows, sizes, own_files)
    all_sizes = partition.gather_nodes(sizes, Purpose.ROW_COUNTS) if own_files else sizes
    _require_rows(options, partition, sum(all_sizes))
    problem = _pose(options, rows, encoding.outputs, saved)
    by_blocks = spilled if saved is None else saved.get("by_blocks", False)
    threads = max(available_threads() // local_processes(), 1)
    resources = Resources(threads, allocator, by_blocks, checkpoints=True)
    plan = make_plan(problem, partition, options, resources, sizes if own_files else None)

    target_mean = plan.history.target_mean
    if options.test is not None:
        labelled = inputs.labelled(options.test, encoding)
        test = Rows(
            labelled.features, labelled.targets, labelled.weights, allocator=allocator.sparing()
        )
        notes += labelled.notes
    if test is not None and target_mean:
        test = test.centred(target_mean)
    if options.reference is not None:
        reference = scaled_coefficients(load_model(options.reference), encoding).copy()
        reference[:, -1] -= target_mean
    release_mapped()  # Such as the other processes' rows.
    return Job(
        options, folder, plan, encoding, test, reference, notes, fingerprint, shard_fingerprints,
        spilled,
    )  # fmt: skip


def _pose(options: TrainOptions, rows: Rows, outputs: int, saved: dict[str, Any] | None) -> Problem:
    """Return what the run minimizes. Unless it is told otherwise, a resumed run keeps its bias."""
    loss, lam = make_loss(options.loss, outputs), options.lam
    if lam == 0:
        require_likelihood(loss, rows.width, options.l1, options.penalize_bias)
    free_bias = options.frees_bias(loss, lam)
    if saved is not None and options.penalize_bias is None:
        free_bias = not saved["run"].get("--penalize-bias", True)
    return Problem.of(rows, loss, 1.0 if isinstance(lam, str) else lam, options.l1, free_bias)


def _hold_out(
    options: TrainOptions, partition: Partition, rows: Rows, sizes: list[int], own_files: bool
) -> tuple[Rows, Rows, list[int]]:
    """Return the rows to train on, those kept back, and the rows that each file has left."""
    assert options.holdout is not None
    own = partition.nodes if own_files else range(1)
    sizes = partition.gather_nodes(sizes, Purpose.ROW_COUNTS) if own_files else sizes
    masks = held_out_rows(rows.targets, sizes, own, options.holdout, options.seed)
    held = np.concatenate(masks)
    if not any(partition.communicator.all_gather(bool(held.any()), Purpose.ROW_COUNTS)):
        raise InputError(
            f"--holdout {options.holdout:g} keeps back none of the {sum(sizes):,} rows of "
            f"{options.data}. Raise it, or leave it out."
        )
    left = [int(np.count_nonzero(~mask)) for mask in masks]
    kept = rows.subset(np.flatnonzero(~held), rows.allocator)
    return kept, rows.subset(np.flatnonzero(held), rows.allocator.sparing()), left


def _require_one_file(communicator: Communicator, fingerprint: int) -> None:
    """Refuse a file that differs between hosts."""
    fingerprints = communicator.all_gather(fingerprint, Purpose.CHECKSUMS)
    for rank, theirs in enumerate(fingerprints):
        if theirs != fingerprints[0]:
            raise InputError(
                f"Rank {rank} read other data than rank 0 did. Give every host the same file, or "
                "put {node} in the path to give each node its own."
            )


def _require_rows(options: TrainOptions, partition: Partition, rows: int) -> None:
    """Refuse rows that are too few to share out, or to fold."""
    few = f"{options.data} has only {rows:,} rows" + (" after --holdout" if options.holdout else "")
    if rows < partition.node_count:
        raise InputError(
            f"There are {partition.node_count:,} nodes, but {few}, and every node needs one. "
            f"Set --nodes to {rows} or less."
        )
    if options.lam == "auto" and rows < FOLDS:
        raise InputError(f"--lam auto makes {FOLDS} folds, but {few}. Give --lam a number.")
