"""The two stages of training. `tvw train` watches them, and the estimators don't."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.payloads import Arrays
from ..distributed.partition import RanksLost
from ..objective.losses import loss_at_zero
from ..objective.problem import Floats, Problem
from .plan import Plan
from .polish.exact_sums import rounded
from .polish.objective import Objective, Passes
from .polish.passes import CompiledPasses
from .polish.solver import Polish
from .sgd.engine import CompiledEngine


class Watcher:
    """Gossip runs to `next_stop`, calls `visit`, and repeats until it has taken `steps`."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.steps = self.next_stop = plan.steps()

    def visit(self, engine: CompiledEngine) -> bool:
        """Do what is due at this step. Return whether ranks were lost since the last visit."""
        return False

    def passes(self, problem: Problem, objective: Objective, ids: NDArray[Any]) -> Passes:
        """Return the polish's passes over this process's rows."""
        return CompiledPasses(problem, objective, ids, self.plan.request.threads)

    def all_reduce(self, vector: Floats) -> Floats:
        """Return the sum of all processes' vectors."""
        return self.plan.partition.all_reduce(vector, "in the polish")

    def visit_polish(self, polish: Polish, is_last: bool) -> None:
        """Do what is due after an iteration."""


def run_gossip(watcher: Watcher, done: int, saved: Arrays) -> CompiledEngine:
    """Take the plan's steps, going on from the state `saved` after `done` of them."""
    plan = watcher.plan
    partition, request = plan.partition, plan.request
    rule = plan.settings.rule(plan.problem, partition.topology)._replace(predicts=request.watched)
    engine = CompiledEngine(plan.problem, rule, partition, plan.shards, request.threads)
    if done:
        engine.load(done, saved)
    while engine.done < watcher.steps:
        engine.run(watcher.next_stop)
        if watcher.visit(engine):
            engine.regroup(partition.live_nodes())
    engine.finish()
    return engine


def run_polish(watcher: Watcher, averages: Floats, saved: Arrays, iterations: int = 0) -> Polish:
    """Polish the mean of all nodes' `averages`, or go on from a `saved` polish.

    A new polish counts on from `iterations`. If ranks are lost, the survivors start again from
    where they stood, on their own rows.
    """
    plan, polish = watcher.plan, None
    request, (problem, ids) = plan.request, plan.own_rows()
    assert request.tol is not None
    while True:
        try:
            objective, model = _pool(watcher, problem, averages)
            averages = np.broadcast_to(model, averages.shape)  # Which frees the nodes' own.
            iterations = polish.iterations if polish else iterations
            fresh = Polish(objective, watcher.passes(problem, objective, ids), watcher.all_reduce)
            if saved:
                fresh.load(saved)
            else:
                fresh.start(model, iterations)
            polish = fresh
            while not polish.proves(request.tol) and polish.iterations < request.max_iter:
                watcher.visit_polish(polish, False)
                polish.iterate()
            watcher.visit_polish(polish, True)
            return polish
        except RanksLost:
            saved = {}
            if polish:
                averages = np.broadcast_to(polish.model, averages.shape)


def _pool(watcher: Watcher, problem: Problem, averages: Floats) -> tuple[Objective, Floats]:
    """Return the objective on the live nodes' rows, and the mean of their averages."""
    plan, moments = watcher.plan, watcher.plan.history.moments
    given = problem.row_weights
    weights = len(problem.targets) if given is None else rounded(given, 2 * moments.rows).sum()
    bound, mine = 2 * plan.partition.node_count * plan.settings.radius, np.zeros(averages.shape[1:])
    for average in averages:
        mine += rounded(average, bound)
    sums = watcher.all_reduce(np.append([len(problem.targets), weights, len(averages)], mine))
    rows, weight, nodes = sums[:3].tolist()
    at_zero = loss_at_zero(problem.loss, problem.outputs, moments.target_squares / weight)
    objective = Objective(
        problem.loss, problem.lam, problem.l1, problem.outputs, int(rows), weight,
        moments.column_squares, at_zero,
    )  # fmt: skip
    return objective, sums[3:].reshape(mine.shape) / nodes
