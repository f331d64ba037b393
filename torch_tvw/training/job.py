"""One process's part in a run: its files, read and checked, and its plan."""

import json
import os
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from isal.isal_zlib import crc32

from ..data.encoding import Encoding
from ..data.loading import Dataset, load_labelled, load_training
from ..data.options import Recipe
from ..distributed.partition import Partition
from ..errors import InputError
from ..linear.folds import FOLDS, held_out_rows
from ..linear.lam_path import LamPath
from ..linear.model import scaled_coefficients
from ..linear.model_file import load_model
from ..linear.plan import Plan, Request, make_plan
from ..linear.problem import Floats, Problem
from .options import TrainOptions

_LIGHTNING_BATCH = 256


@dataclass(frozen=True)
class Job:
    """What the user asked for, where it goes, how it is trained, and what else was read."""

    options: TrainOptions
    folder: Path
    plan: Plan
    encoding: Encoding
    test: Problem | None  # Of private shards, --holdout leaves each process its own.
    reference: Floats | None
    fingerprint: int  # Of this process's data.
    notes: tuple[str, ...]  # What was done with each column.
    lam_path: LamPath | None = None  # Once --lam auto has chosen. Until then the plan's λ is 1.
    shard_fingerprints: tuple[int, ...] = ()  # Of each of its nodes', if they have their own files.
    spilled: bool = False  # Whether any process's rows are on disk.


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
    encoding, dataset = _load(options, recipe, partition)
    fingerprint = _fingerprint(encoding, dataset)
    if not options.private:
        _require_one_file(partition, fingerprint)
    targets = dataset.targets if options.loss == "squared" else dataset.targets.astype(np.int32)
    lam = 1.0 if isinstance(options.lam, str) else options.lam
    problem = Problem(dataset.features, targets, options.loss, lam, encoding.outputs, l1=options.l1)
    of_shards = _shard_fingerprints(encoding, dataset) if options.private else ()
    test, sizes, reference, notes = None, list(dataset.sizes), None, encoding.notes
    del dataset  # So that a matrix that --holdout has split is freed.
    if options.holdout is not None:
        problem, test, sizes = _hold_out(options, partition, problem, sizes)
    _require_rows(options, partition, sizes)
    files = sizes if options.private else None
    plan = make_plan(problem, partition, _request(options, threads), files)

    target_mean = plan.history.target_mean
    if options.test is not None:
        held_out = load_labelled(options.test, options.reading, encoding)
        test = replace(problem, features=held_out.features, targets=held_out.targets)
        notes += held_out.notes
    if test is not None:
        test = replace(test, targets=test.targets - target_mean)
    if options.reference is not None:
        reference = scaled_coefficients(load_model(options.reference), encoding).copy()
        reference[:, -1] -= target_mean
    return Job(options, folder, plan, encoding, test, reference, fingerprint, notes, None, of_shards)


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


def _load(options: TrainOptions, recipe: Recipe, partition: Partition) -> tuple[Encoding, Dataset]:
    if not options.private:
        return load_training([options.data], options.reading, recipe)
    nodes = partition.node_count
    unread = options.data.replace("{node}", str(nodes))
    if options.nodes is None and os.path.exists(unread):
        raise InputError(
            f"There are {nodes} nodes, numbered from 0, so {unread} would not be read. "
            "Give the number of shards with --nodes."
        )
    paths = [options.data.replace("{node}", str(node)) for node in partition.nodes]
    return load_training(paths, options.reading, recipe, partition.concatenate)


def _fingerprint(encoding: Encoding, dataset: Dataset) -> int:
    matrix = dataset.features
    dense = isinstance(matrix, np.ndarray)
    parts = [matrix] if dense else [matrix.data, matrix.indices, matrix.indptr]
    checksum = crc32(json.dumps([encoding.classes, dataset.sizes]).encode())
    for part in (*parts, dataset.targets):
        checksum = crc32(part.data, checksum)
    return checksum


def _shard_fingerprints(encoding: Encoding, dataset: Dataset) -> tuple[int, ...]:
    spans = [slice(*ends) for ends in pairwise(accumulate(dataset.sizes, initial=0))]
    shards = (Dataset(dataset.features[rows], dataset.targets[rows], ()) for rows in spans)
    return tuple(_fingerprint(encoding, shard) for shard in shards)


def _hold_out(
    options: TrainOptions, partition: Partition, problem: Problem, sizes: list[int]
) -> tuple[Problem, Problem, list[int]]:
    """Return the rows to train on, those kept back, and the rows that each file has left."""
    assert options.holdout is not None
    own = partition.nodes if options.private else range(1)
    sizes = partition.concatenate(sizes) if options.private else sizes
    masks = held_out_rows(problem, sizes, own, options.holdout, options.seed)
    held = np.concatenate(masks)
    if not any(partition.concatenate([bool(held.any())])):
        raise InputError(
            f"--holdout {options.holdout:g} keeps back none of the {sum(sizes):,} rows of "
            f"{options.data}. Raise it, or leave it out."
        )
    left = [int(np.count_nonzero(~mask)) for mask in masks]
    return problem.subset(np.flatnonzero(~held)), problem.subset(np.flatnonzero(held)), left


def _require_one_file(partition: Partition, fingerprint: int) -> None:
    """Refuse a file that differs between hosts."""
    for rank, theirs in enumerate(fingerprints := partition.concatenate([fingerprint])):
        if theirs != fingerprints[0]:
            raise InputError(
                f"Rank {rank} read other data than rank 0 did. Give every host the same file, or "
                "put {node} in the path to give each node its own."
            )


def _require_rows(options: TrainOptions, partition: Partition, sizes: list[int]) -> None:
    """Refuse rows that are too few to deal out, or to fold."""
    rows = sum(partition.concatenate(sizes) if options.private else sizes)
    few = f"{options.data} has only {rows:,} rows" + (" after --holdout" if options.holdout else "")
    if rows < partition.node_count:
        raise InputError(
            f"There are {partition.node_count:,} nodes, but {few}, and every node needs one. "
            f"Set --nodes to {rows} or less."
        )
    if options.lam == "auto" and rows < FOLDS:
        raise InputError(f"--lam auto makes {FOLDS} folds, but {few}. Give --lam a number.")
