"""From a problem to all that an engine needs: shards, centred targets, weights and settings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.allocator import MEMORY, Allocator, chunks
from .._support.matrices import Floats
from .._support.memory import require_memory
from ..distributed.communicator import Purpose
from ..distributed.partition import Partition
from ..errors import InputError
from ..kernels.state import vector_size
from ..objective.problem import Problem
from ..objective.rows import Moments, Rows, largest_eigenvalue, measure
from .options import FitOptions
from .sgd.settings import Batching, Settings, choose_radius, choose_settings
from .sgd.shards import Shards, choose_blocks, own_shards, split_rows

_MIN_EPOCHS, _MIN_ROWS = 5, 1_000_000
_BRIEF_NUMBERS = 300_000


@dataclass(frozen=True)
class Resources:
    """What this process has to work with. Only `by_blocks` changes the result."""

    threads: int
    allocator: Allocator = MEMORY  # For its own rows.
    by_blocks: bool = False  # Whether rows are split and shuffled in blocks, as suits a disk.
    checkpoints: bool = False  # Whether memory must suffice for them too.


@dataclass(frozen=True)
class History:
    """The rows that training has seen, and its steps so far."""

    steps: int
    total_weight: float  # As the user gave the weights.
    target_mean: float  # What regression takes off the targets.
    moments: Moments


@dataclass(frozen=True)
class Plan:
    """What one process trains on, and how. `history` takes in this problem's rows, of all nodes."""

    options: FitOptions
    resources: Resources
    partition: Partition
    problem: Problem  # On this process's rows.
    shards: Shards
    history: History
    settings: Settings
    epochs: int  # 0 if the polish starts without gossip.
    own_files: bool  # Whether each node has a file of its own.
    file_targets: NDArray[Any] | None = None  # Of all rows, if this process keeps a part of them.
    eigenvalue: float = 0.0  # As in `Batching`.
    class_weights: Floats | None = None  # Each class's factor in its rows' weights.

    @property
    def row_count(self) -> int:
        """The rows of all nodes together."""
        return sum(self.shards.sizes)

    def steps(self, epochs: int | None = None) -> int:
        """Return each node's steps in so many `epochs`, or by the end of the run."""
        seen = (epochs or self.epochs) * math.ceil(self.row_count / self.partition.node_count)
        return self.history.steps + -(-seen // self.options.rows_a_step)

    @property
    def numbers_a_step(self) -> float:
        """The stored numbers in a node's batch, with the biases."""
        return self.options.rows_a_step * (self.history.moments.entries / self.row_count + 1)

    def sample(self, count: int) -> Problem:
        """Return the problem on our share of about `count` rows, the same on any processes."""
        every = max(self.row_count // count, 1)
        chosen = np.sort(np.concatenate([rows[::every] for rows in self.shards.rows]))
        return replace(self.problem, rows=self.problem.rows.subset(chosen))

    def row_nodes(self) -> NDArray[Any]:
        """Return the node of each row here. Their order is the same on any processes."""
        kind = np.min_scalar_type(-len(self.shards.sizes))
        nodes = self.problem.rows.allocator.zeros(len(self.problem.rows), kind)
        for node, rows in zip(self.shards.nodes, self.shards.rows, strict=True):
            for chunk in chunks(len(rows)):
                nodes[rows[chunk]] = node
        return nodes

    def tuned_for(self, lam: float) -> "Plan":
        """Return the plan for this λ, with the settings that suit it."""
        options, problem, moments = self.options, self.problem.with_lam(lam), self.history.moments
        settings = Settings(choose_radius(problem, moments))
        if self.epochs and not options.paper:
            batching = Batching(options.rows_a_step, self.eigenvalue)
            settings = choose_settings(
                problem, moments, self.partition.topology, self.steps(), batching, options.brief
            )
        settings = replace(
            settings,
            radius=options.radius or settings.radius,
            gossip_every=options.gossip_every or settings.gossip_every,
            mode=options.mode,
        )
        return replace(self, problem=problem, settings=settings)

    def require_rounds(self, spell: Callable[[str], str] = str) -> None:
        """Refuse a plan without one round. `spell` gives an option's name as the user writes it."""
        every, steps = self.settings.gossip_every, self.steps()
        if self.epochs and self.partition.node_count > 1 and every > steps:
            raise InputError(
                f"{spell('gossip_every')} is {every:,}, but a node takes only {steps:,} steps, "
                f"so the nodes would never talk. Lower it, or raise {spell('epochs')}."
            )


def make_plan(
    problem: Problem,
    partition: Partition,
    options: FitOptions,
    resources: Resources,
    files: Sequence[int] | None = None,
    before: History | None = None,
) -> Plan:
    """Return the plan that all processes agree on, from zero or to go on from `before`.

    Every process is given all rows and keeps its own, or else `files` counts each of its nodes'.
    """
    _require_memory(problem, partition, options, resources)
    sizes = partition.gather_nodes(files, Purpose.ROW_COUNTS) if files else [len(problem.rows)]
    count, done = sum(sizes), before.steps if before else 0
    pool, blocks = _FileSums(partition, files or sizes, own_files=bool(files)), None
    if resources.by_blocks:
        numbers = int(pool.sum([np.array([problem.rows.features.size], float)]).item())
        blocks = choose_blocks(count, numbers, partition.node_count, resources.allocator.sparing())
    nodes, seed, targets = partition.nodes, options.seed, problem.rows.targets
    if files:
        shards = own_shards(sizes, seed, nodes, blocks)
    else:
        shards = split_rows(targets, partition.node_count, options.split, seed, nodes, blocks)

    rows, total_weight = _normalize_weights(problem.rows, count, before, pool)
    class_weights = None
    if options.class_weight == "balanced":
        class_weights = _balance_classes(rows, max(problem.loss.outputs, 2), pool)
        rows = replace(rows, weights=class_weights[rows.targets] * rows.each_weight())
    target_mean = before.target_mean if before else 0.0
    if problem.loss.regression and not problem.loss.log_link and rows.bias and not before:
        target_mean = _target_mean(rows, pool)
    if target_mean:
        rows = rows.centred(target_mean)
    sums = pool.sum([measure(rows, resources.threads, file).to_array() for file in pool.files])
    moments = Moments.from_array(sums) + before.moments if before else Moments.from_array(sums)

    epochs = options.epochs or choose_epochs(count)
    if options.brief:  # Before a polish one will do, unless the file is small.
        epochs = math.ceil(_BRIEF_NUMBERS / (moments.entries + moments.rows))
    if not (problem.loss.bounded and problem.penalty.lam):  # No step of gossip would be safe.
        epochs = 0
    eigenvalue, file_targets = 0.0, None
    if options.rows_a_step > 1 and not options.paper:
        own = largest_eigenvalue(rows)
        eigenvalue = max(partition.communicator.all_gather(own, Purpose.MOMENTS))
    if files is None and partition.size > 1:
        ids, shards = shards.gathered()
        file_targets, rows = rows.targets, replace(rows.subset(ids, resources.allocator), ids=ids)
    elif files and len(files) > 1:
        rows = replace(rows, ids=rows.allocator.count_up(*files))
    plan = Plan(
        options, resources, partition, replace(problem, rows=rows), replace(shards, start=done),
        History(done, total_weight, target_mean, moments), Settings(math.inf), epochs,
        files is not None, file_targets, eigenvalue, class_weights,
    )  # fmt: skip
    return plan.tuned_for(problem.penalty.lam)


def choose_epochs(rows: int) -> int:
    """Return at least 5 epochs, and enough that a small file gives a million rows."""
    return max(_MIN_EPOCHS, math.ceil(_MIN_ROWS / rows))


class _FileSums:
    """Adds up one vector a file, in the nodes' order, so every process gets the same bits."""

    def __init__(self, partition: Partition, sizes: Sequence[int], own_files: bool) -> None:
        self.files = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self._communicator, self._own_files = partition.communicator, own_files

    def sum(self, vectors: Sequence[Floats]) -> Floats:
        if self._own_files:
            return self._communicator.sum_in_order(vectors, Purpose.MOMENTS)
        return self._communicator.broadcast(vectors[0], 0, Purpose.MOMENTS)


def _require_memory(
    problem: Problem, partition: Partition, options: FitOptions, resources: Resources
) -> None:
    # A node has four vectors and its average. A resume holds up to three a second time.
    nodes, own = partition.node_count, len(partition.nodes)
    vectors = 5 * own + resources.checkpoints * (3 * own + 8)
    if options.target_gap is not None:  # Most are L-BFGS's pairs, which a checkpoint copies twice.
        vectors += 40 + 40 * resources.checkpoints
    width, outputs = problem.rows.width, problem.loss.outputs
    require_memory(
        8 * vectors * vector_size(width, outputs),
        f"Training {nodes:,} nodes on {width:,} features and {outputs:,} outputs",
        "Use fewer nodes or fewer features.",
    )


def _normalize_weights(
    rows: Rows, count: int, before: History | None, pool: _FileSums
) -> tuple[Rows, float]:
    """Divide the weights by the mean of all nodes' `count` rows and those `before`.

    Also return the sum of them all.
    """
    total, seen = (before.total_weight, before.moments.rows + count) if before else (0.0, count)
    if rows.weights is None:
        total += count
    else:
        total += pool.sum([rows.weights[file].sum(keepdims=True) for file in pool.files]).item()
    if not total:
        raise InputError("Every row's weight is zero. Give at least one a positive weight.")
    if rows.weights is None and total == seen:
        return rows, total
    weights = rows.allocator.copy(rows.each_weight())
    weights *= seen / total
    return replace(rows, weights=weights), total


def _balance_classes(rows: Rows, classes: int, pool: _FileSums) -> Floats:
    """Return the factors that give each class the same share of the total weight."""
    labels, weights = rows.targets, rows.each_weight()
    of_files = (np.bincount(labels[file], weights[file], classes) for file in pool.files)
    totals = pool.sum([each.astype(float) for each in of_files])
    shares = np.count_nonzero(totals) * np.where(totals > 0, totals, np.inf)
    return totals.sum() / shares


def _target_mean(rows: Rows, pool: _FileSums) -> float:
    weights, weighted = rows.each_weight(), rows.allocator.copy(rows.targets, np.float64)
    weighted *= weights
    total, weight = pool.sum([np.array([weighted[f].sum(), weights[f].sum()]) for f in pool.files])
    return float(total / weight)
