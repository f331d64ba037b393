"""From options and files to all that an engine needs, agreed among the processes."""

import json
import os
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any

import numpy as np
from isal.isal_zlib import crc32

from ...data.encoding import Encoding
from ...data.loading import Dataset, load_labelled, load_training
from ...errors import InputError
from ...gossip.crew import Crew
from ...memory import require_memory
from .. import shards as sharding
from ..kernels.state import vector_size
from ..model import load_model, scaled_coefficients
from ..moments import Moments, largest_eigenvalue, measure
from ..problem import Floats, Problem
from ..settings import (
    Batching,
    Settings,
    choose_epochs,
    choose_radius,
    choose_settings,
    count_steps,
)
from .options import TrainOptions

_LIGHTNING_BATCH = 256


@dataclass(frozen=True)
class Plan:
    """What one process trains on, and how."""

    encoding: Encoding
    problem: Problem
    shards: sharding.Shards
    settings: Settings
    epochs: int
    batch_size: int
    density: float  # The share of all nodes' features that is stored.
    target_mean: float  # What regression took off the targets.
    test: Problem | None
    reference: Floats | None
    fingerprint: int  # Of this process's data.
    notes: tuple[str, ...]  # What was done with each column.

    @property
    def rows(self) -> int:
        """The rows of all nodes together."""
        return sum(self.shards.sizes)

    def steps(self, epochs: int | None = None) -> int:
        """Return each node's steps in so many `epochs`, or in the whole run."""
        nodes = len(self.shards.sizes)
        return count_steps(self.rows, nodes, epochs or self.epochs, self.batch_size)


def make_plan(options: TrainOptions, crew: Crew, threads: int) -> Plan:
    """Read the data and choose the settings. All bad input shows here, before any step."""
    encoding, dataset = _load(options, crew)
    fingerprint = _fingerprint(encoding, dataset)
    shards = _shard(options, crew, dataset, fingerprint)
    rows, nodes = sum(shards.sizes), len(shards.sizes)
    _require_room(encoding.width, encoding.outputs, len(crew.nodes), nodes)

    files = [range(*ends) for ends in pairwise(accumulate(dataset.sizes, initial=0))]
    pool = _Pool(crew, options.private)
    problem = Problem(
        dataset.features, dataset.targets, options.loss, options.lam, encoding.outputs
    )
    problem, target_mean = _prepare_targets(problem, options, files, pool)
    moments = Moments.from_array(
        pool.sum([measure(problem, threads, file).to_array() for file in files])
    )

    epochs = options.epochs or choose_epochs(rows)
    batch_size = options.batch_size or (_LIGHTNING_BATCH if options.engine == "lightning" else 1)
    eigenvalue = max(crew.concatenate([largest_eigenvalue(problem)])) if batch_size > 1 else 0.0
    steps = count_steps(rows, nodes, epochs, batch_size)
    if options.paper:
        settings = Settings(choose_radius(problem, moments))
    else:
        batching = Batching(batch_size, eigenvalue)
        settings = choose_settings(problem, moments, crew.topology, steps, batching)
    settings = replace(
        settings,
        radius=options.radius or settings.radius,
        gossip_every=options.gossip_every or settings.gossip_every,
        mode=options.mode,
    )
    if nodes > 1 and settings.gossip_every > steps and not options.resume:
        raise InputError(
            f"--gossip-every is {settings.gossip_every:,}, but a node takes only {steps:,} steps, "
            "so the nodes would never talk. Lower it, or raise --epochs."
        )

    test, reference, notes = None, None, encoding.notes
    if options.test is not None:
        held_out = load_labelled(options.test, options.reading, encoding)
        targets, notes = held_out.targets - target_mean, notes + held_out.notes
        test = replace(problem, features=held_out.features, targets=targets, row_weights=None)
    if options.reference is not None:
        reference = scaled_coefficients(load_model(options.reference), encoding).copy()
        reference[:, -1] -= target_mean
    density = (moments.entries / rows + 1) / (problem.width + 1)
    return Plan(
        encoding, problem, shards, settings, epochs, batch_size, density, target_mean, test,
        reference, fingerprint, notes,
    )  # fmt: skip


@dataclass(frozen=True)
class _Pool:
    """Adds up one vector a file, in the nodes' order, so every process gets the same bits."""

    crew: Crew
    private: bool

    def sum(self, vectors: list[Any]) -> Floats:
        parcels = self.crew.gather(None, {"sums": np.array(vectors, np.float64)})
        owners = parcels.values() if self.private else [parcels[0]]
        return reduce(add, (vector for parcel in owners for vector in parcel.arrays["sums"]))


def _load(options: TrainOptions, crew: Crew) -> tuple[Encoding, Dataset]:
    if not options.private:
        return load_training([options.data], options.reading, options.recipe)
    nodes = crew.topology._size
    unread = options.data.replace("{node}", str(nodes))
    if options.nodes is None and os.path.exists(unread):
        raise InputError(
            f"There are {nodes} nodes, numbered from 0, so {unread} would not be read. "
            "Give the number of shards with --nodes."
        )
    paths = [options.data.replace("{node}", str(node)) for node in crew.nodes]
    return load_training(paths, options.reading, options.recipe, crew.concatenate)


def _fingerprint(encoding: Encoding, dataset: Dataset) -> int:
    matrix = dataset.features
    dense = isinstance(matrix, np.ndarray)
    parts = [matrix] if dense else [matrix.data, matrix.indices, matrix.indptr]
    checksum = crc32(json.dumps([encoding.classes, dataset.sizes]).encode())
    for part in (*parts, dataset.targets):
        checksum = crc32(part.data, checksum)
    return checksum


def _shard(
    options: TrainOptions, crew: Crew, dataset: Dataset, fingerprint: int
) -> sharding.Shards:
    if options.private:
        return sharding.private(crew.concatenate(list(dataset.sizes)), options.seed, crew.nodes)
    for rank, theirs in enumerate(fingerprints := crew.concatenate([fingerprint])):
        if theirs != fingerprints[0]:
            raise InputError(
                f"Rank {rank} read other data than rank 0 did. Give every host the same file, or "
                "put {node} in the path to give each node its own."
            )
    rows, nodes = len(dataset.targets), crew.topology._size
    if rows < nodes:
        raise InputError(
            f"There are {nodes:,} nodes, but {options.data} has only {rows:,} rows, and every node "
            f"needs one. Set --nodes to {rows} or less."
        )
    return sharding.deal(dataset.targets, nodes, options.split, options.seed, crew.nodes)


def _require_room(width: int, outputs: int, local_nodes: int, nodes: int) -> None:
    # Four vectors of state and a checkpoint's copy for each local node, and all nodes' results.
    vectors = 8 * local_nodes + 4 * nodes
    require_memory(
        8 * vectors * vector_size(width, outputs),
        f"Training {nodes:,} nodes on {width:,} features and {outputs:,} outputs",
        "Use fewer --nodes or fewer features.",
    )


def _prepare_targets(
    problem: Problem, options: TrainOptions, files: list[range], pool: _Pool
) -> tuple[Problem, float]:
    """Centre a regression's targets, or weigh the classes. Also return the mean taken off."""
    by_file = [problem.targets[file.start : file.stop] for file in files]
    if problem.loss == "squared":
        count, total = pool.sum([[len(targets), targets.sum()] for targets in by_file])
        return replace(problem, targets=problem.targets - total / count), float(total / count)
    labels = problem.targets.astype(np.int32)
    weights = None
    if options.class_weight == "balanced":
        classes = max(problem.outputs, 2)
        counts = pool.sum([np.bincount(t.astype(np.int32), minlength=classes) for t in by_file])
        weights = counts.sum() / (classes * counts[labels])
    return replace(problem, targets=labels, row_weights=weights), 0.0
