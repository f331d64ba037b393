"""From a problem to all that an engine needs: shards, centred targets, weights and settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.choices import DEFAULT_MAX_ITER
from .._support.memory import require_memory
from .._support.store import MEMORY, Store, runs
from ..distributed.partition import Partition
from ..errors import InputError
from ..kernels.state import vector_size
from ..objective.problem import Floats, Problem
from .moments import Moments, largest_eigenvalue, measure
from .node_sums import sum_over_nodes
from .sgd.settings import (
    Batching,
    Settings,
    choose_brief_epochs,
    choose_epochs,
    choose_radius,
    choose_settings,
    count_steps,
)
from .sgd.shards import Shards, choose_blocks, own_shards, split_rows


@dataclass(frozen=True)
class Request:
    """What the user asked for, checked. None leaves the choice to the plan."""

    seed: int
    threads: int
    epochs: int | None = None
    gossip_every: int | None = None
    balanced: bool = False
    split: str = "shuffle"
    batch_size: int = 1
    mode: str = "diffusion"
    paper: bool = False
    radius: float | None = None
    tol: float | None = None  # The gap that a polish must prove, if there is one.
    max_iter: int = DEFAULT_MAX_ITER
    watched: bool = False  # Whether NCE, checkpoints and every node's model are wanted.
    by_blocks: bool = False  # Whether rows are dealt and shuffled in blocks, as suits a disk.
    store: Store = MEMORY  # For this process's own rows.

    @property
    def brief(self) -> bool:
        """Whether gossip is only the polish's start, and nothing else was said of it."""
        return self.tol is not None and not (self.epochs or self.gossip_every or self.paper)


@dataclass(frozen=True)
class History:
    """The rows that training has seen, and its steps so far."""

    steps: int
    total_weight: float  # As the user gave the weights.
    target_mean: float  # What regression takes off the targets.
    moments: Moments


class WholeFile(NamedTuple):
    """The targets of a whole file, and the places in it of this process's rows."""

    targets: NDArray[Any]
    places: NDArray[np.int32]


@dataclass(frozen=True)
class Plan:
    """What one process trains on, and how. `history` takes in this problem's rows, of all nodes."""

    request: Request
    partition: Partition
    problem: Problem  # On this process's rows.
    shards: Shards
    history: History
    settings: Settings
    epochs: int
    files: Sequence[int] | None  # The rows of each of this process's nodes, if each has a file.
    table: WholeFile | None = None  # If this process has only some rows of one file.
    eigenvalue: float = 0.0  # As in `Batching`.

    @property
    def rows(self) -> int:
        """The rows of all nodes together."""
        return sum(self.shards.sizes)

    def steps(self, epochs: int | None = None) -> int:
        """Return each node's steps in so many `epochs`, or by the end of the run."""
        nodes, batch_size = len(self.shards.sizes), self.request.batch_size
        return self.history.steps + count_steps(self.rows, nodes, epochs or self.epochs, batch_size)

    def own_rows(self) -> tuple[Problem, NDArray[np.int32]]:
        """Return the problem on this process's nodes' rows, and each row's place in its file."""
        if self.table:
            return self.problem, self.table.places
        return self.problem, self.problem.store.count_up(*self.files or [self.rows])

    def row_nodes(self) -> NDArray[Any]:
        """Return the node of each of `own_rows`, whose order is the same on any processes."""
        kind = np.min_scalar_type(-len(self.shards.sizes))
        nodes = self.problem.store.zeros(len(self.problem.targets), kind)
        for node, rows in zip(self.shards.nodes, self.shards.rows, strict=True):
            for run in runs(len(rows)):
                nodes[rows[run]] = node
        return nodes


def make_plan(
    problem: Problem,
    partition: Partition,
    request: Request,
    files: Sequence[int] | None = None,
    before: History | None = None,
) -> Plan:
    """Return the plan that all processes agree on, from zero or to go on from `before`.

    Every process is given all rows and keeps its own, or else `files` counts each of its nodes'.
    """
    _require_room(problem, partition, request)
    shards = _deal(problem, partition, request, files)
    rows, done = sum(shards.sizes), before.steps if before else 0
    pool = _Pool(partition, files or [rows], private=files is not None)

    problem, total_weight = _weigh_against_all_rows(problem, rows, before)
    if request.balanced:
        problem = _balance_classes(problem, pool)
    target_mean = before.target_mean if before else _target_mean(problem, pool)
    if target_mean:
        problem = problem.centred(target_mean)
    sums = pool.sum([measure(problem, request.threads, file).to_array() for file in pool.files])
    moments = Moments.from_array(sums) + before.moments if before else Moments.from_array(sums)

    history = History(done, total_weight, target_mean, moments)
    paper = Settings(choose_radius(problem, moments))
    epochs = request.epochs or (
        choose_brief_epochs(moments) if request.brief else choose_epochs(rows)
    )
    eigenvalue, table = 0.0, None
    if request.batch_size > 1 and not request.paper:
        eigenvalue = max(partition.concatenate([largest_eigenvalue(problem)]))
    if files is None and partition.size > 1:
        places, shards = shards.gathered(request.store)
        table, problem = WholeFile(problem.targets, places), problem.subset(places, request.store)
    shards = replace(shards, start=done)
    plan = Plan(
        request, partition, problem, shards, history, paper, epochs, files, table, eigenvalue
    )
    return replace(plan, settings=_settings(plan))


def with_lam(plan: Plan, lam: float) -> Plan:
    """Return the plan for another λ, with the settings that suit it."""
    plan = replace(plan, problem=replace(plan.problem, lam=lam))
    return replace(plan, settings=_settings(plan))


def require_rounds(plan: Plan, spell: Callable[[str], str] = str) -> None:
    """Refuse a plan without one round. `spell` gives an option's name as the user writes it."""
    every, steps = plan.settings.gossip_every, plan.steps()
    if plan.partition.node_count > 1 and every > steps:
        raise InputError(
            f"{spell('gossip_every')} is {every:,}, but a node takes only {steps:,} steps, "
            f"so the nodes would never talk. Lower it, or raise {spell('epochs')}."
        )


def _deal(
    problem: Problem, partition: Partition, request: Request, files: Sequence[int] | None
) -> Shards:
    count, nodes, seed = partition.node_count, partition.nodes, request.seed
    sizes = None if files is None else partition.concatenate(list(files))
    blocks, store = None, MEMORY  # Rows that are shuffled one by one need memory for their order.
    if request.by_blocks:
        numbers = [int(problem.features.size)]
        rows = len(problem.targets) if sizes is None else sum(sizes)
        blocks = choose_blocks(
            rows, sum(partition.concatenate(numbers) if sizes else numbers), count
        )
        store = request.store.sparing()
    if sizes is None:
        return split_rows(problem.targets, count, request.split, seed, nodes, blocks, store)
    return own_shards(sizes, seed, nodes, blocks, store)


def _settings(plan: Plan) -> Settings:
    request, partition, moments = plan.request, plan.partition, plan.history.moments
    settings = Settings(choose_radius(plan.problem, moments))
    if not request.paper:
        batching = Batching(request.batch_size, plan.eigenvalue)
        settings = choose_settings(
            plan.problem, moments, partition.topology, plan.steps(), batching, request.brief
        )
    return replace(
        settings,
        radius=request.radius or settings.radius,
        gossip_every=request.gossip_every or settings.gossip_every,
        mode=request.mode,
    )


class _Pool:
    """Adds up one vector a file, in the nodes' order, so every process gets the same bits."""

    def __init__(self, partition: Partition, sizes: Sequence[int], private: bool) -> None:
        self.files = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self._partition, self._private = partition, private

    def sum(self, vectors: list[Any]) -> Floats:
        if self._private:
            return sum_over_nodes(self._partition, vectors)
        return self._partition.broadcast(np.array(vectors[0], np.float64), 0)


def _require_room(problem: Problem, partition: Partition, request: Request) -> None:
    # A node has four vectors and its average. A resume holds up to three a second time.
    nodes, own = partition.node_count, len(partition.nodes)
    vectors = 5 * own + request.watched * (3 * own + 8)
    if request.tol is not None:  # Most are L-BFGS's pairs, which a checkpoint copies twice.
        vectors += 40 + 40 * request.watched
    require_memory(
        8 * vectors * vector_size(problem.width, problem.outputs),
        f"Training {nodes:,} nodes on {problem.width:,} features and {problem.outputs:,} outputs",
        "Use fewer nodes or fewer features.",
    )


def _weigh_against_all_rows(
    problem: Problem, rows: int, before: History | None
) -> tuple[Problem, float]:
    """Divide the rows' weights by the mean of all so far. Also return the sum of all."""
    weights = problem.row_weights
    total, count = (before.total_weight, before.moments.rows + rows) if before else (0.0, rows)
    total += rows if weights is None else float(weights.sum())
    if not total:
        raise InputError("Every row's weight is zero. Give at least one a positive weight.")
    if weights is None and total == count:
        return problem, total
    return replace(problem, row_weights=problem.weights * (count / total)), total


def _balance_classes(problem: Problem, pool: _Pool) -> Problem:
    """Give each class the same share of the total weight."""
    labels, weights, classes = problem.targets, problem.weights, max(problem.outputs, 2)
    totals = pool.sum([np.bincount(labels[file], weights[file], classes) for file in pool.files])
    shares = np.count_nonzero(totals) * np.where(totals > 0, totals, np.inf)
    return replace(problem, row_weights=totals.sum() / shares[labels] * weights)


def _target_mean(problem: Problem, pool: _Pool) -> float:
    if problem.loss != "squared" or not problem.bias:
        return 0.0
    weights, weighted = problem.weights, problem.store.copy(problem.targets, np.float64)
    weighted *= weights
    total, weight = pool.sum([[weighted[file].sum(), weights[file].sum()] for file in pool.files])
    return float(total / weight)
