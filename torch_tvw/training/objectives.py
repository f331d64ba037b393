"""The objective of the mean model and of each node's, where no polish has measured it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.store import runs
from ..objective.losses import loss_at_zero
from ..objective.problem import Floats, Problem
from ..solvers.plan import Plan

# Scoring every node on every row may take about this many products, a fraction of a second's.
_MOST_PRODUCTS = 2**27
_SAMPLE_ROWS = 8192


@dataclass(frozen=True)
class Objectives:
    """On the live nodes' `rows`. Those of the nodes are estimates, if `node_rows` are fewer."""

    rows: int
    model: float
    at_zero: float
    nodes: Floats
    node_rows: int


def sample_rows(plan: Plan, count: int) -> NDArray[Any]:
    """Return this process's share of about `count` rows, which are the same on any processes."""
    every = max(plan.rows // count, 1)
    return np.sort(np.concatenate([rows[::every] for rows in plan.shards.rows]))


class NodeScorer:
    """Scores the nodes' models as they pass, on all rows if that is cheap, or else on a sample.

    A node's loss is then the mean model's on all rows, plus the difference of the two on the
    sample. The models are alike, so most of the sample's error cancels.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._own = plan, plan.problem
        self._sample = (
            self._own if _is_cheap(plan) else plan.problem.subset(sample_rows(plan, _SAMPLE_ROWS))
        )
        self._losses: list[float] = []
        self._penalties: list[float] = []

    def add(self, models: Floats) -> None:
        """Score the next nodes' models."""
        self._losses.extend(self._sample.loss_sums(models))
        self._penalties.extend(self._sample.penalties(models))

    def pool(self, mean: Floats, when: str) -> Objectives:
        """Return the objectives, or raise `RanksLost`. All ranks must call this together."""
        own, sample = self._own, self._sample
        self.add(mean[None])
        loss = self._losses[-1] if sample is own else own.loss_sums(mean[None])[0]
        mine = np.array([*_totals(own), loss, *_totals(sample)[:2], *self._losses])
        sums = self._plan.partition.all_reduce(mine, when)
        rows, weight, squares, loss, sampled, sample_weight = sums[:6].tolist()
        losses = loss / weight + (sums[6:] - sums[-1]) / sample_weight
        objectives = np.maximum(losses, 0) + self._penalties
        at_zero = loss_at_zero(own.loss, own.outputs, squares / weight)
        return Objectives(int(rows), float(objectives[-1]), at_zero, objectives[:-1], int(sampled))


def _is_cheap(plan: Plan) -> bool:
    problem, nodes = plan.problem, plan.partition.node_count
    # BLAS takes dense rows about eight times as fast, and a row's loss costs as much as 16 entries.
    entries = plan.history.moments.entries / (8 if isinstance(problem.features, np.ndarray) else 1)
    return nodes == 1 or nodes * problem.outputs * (entries + 16 * plan.rows) <= _MOST_PRODUCTS


def _totals(problem: Problem) -> tuple[int, float, float]:
    """Return the rows, their weight, and the sum of the targets' squares."""
    targets, weights = problem.targets, problem.row_weights
    squares = sum(float(np.square(targets[run], dtype=float).sum()) for run in runs(len(targets)))
    return len(targets), len(targets) if weights is None else float(weights.sum()), squares
