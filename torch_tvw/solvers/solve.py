"""The two stages' loops, which serve the command, the estimators and scripts alike.

Curves, checkpoints, progress and stopping are `Callback`s. Neither stage's result depends on where
it pauses for them.
"""

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Protocol

import numpy as np

from .._support.matrices import Floats
from .._support.payloads import Arrays
from ..distributed.communicator import Communicator, Grid, Purpose
from ..objective.rows import Rows
from .options import FitOptions
from .plan import Plan
from .polish.exact_sums import offset, rounded
from .polish.likelihood import MaximumLikelihood
from .polish.objective import Objective, Passes
from .polish.passes import CompiledPasses
from .polish.solver import COSTLY_BIAS, Polish
from .sgd.engine import CompiledEngine

_NEAR_ROUNDING = 1e-6  # A free bias on raw columns may prove no less than 1e-7.
_STANDARD_SQUARE = 2.0  # A column with a larger mean square has not been standardized.
_WEAK_LAM = 1e-4  # The default.
_HARMLESS_SHARE = 0.05  # A rare class that can be separated lost 0.02 under that λ.


class Engine(Protocol):
    """This process's nodes, in the compiled engine or in the plugin, after `done` steps."""

    done: int

    @property
    def bytes_sent(self) -> int:
        """The bytes that this process's rounds have sent to other processes."""

    def averages(self) -> Floats:
        """Return the nodes' averages, shaped (nodes, outputs, features + 1)."""

    def errors(self) -> Floats:
        """Return each node's sum over steps of its prediction's mean squared error."""

    def state_dict(self) -> Arrays:
        """Return all that the later steps depend on."""


class Callback:
    """Is called on all ranks at the same points, so it may use the communicator."""

    def next_step(self, done: int, steps: int) -> int:
        """Return the step of gossip by which `on_step` is due again. It is also due at the last."""
        return sys.maxsize

    def on_step(self, engine: Engine, steps: int) -> None:
        """Act while gossip pauses, on its way to so many `steps`."""

    def on_gossip_end(self, engine: Engine) -> None:
        """Act once gossip is over, also if a resumed run had no step left."""

    def on_iteration(self, polish: Polish, is_last: bool) -> None:
        """Act after the polish's start, and after each of its iterations."""

    def votes(self) -> Sequence[bool]:
        """Return flags to ride on the polish's next sum, which spares them a message."""
        return ()

    def on_votes(self, counts: Sequence[float]) -> None:
        """Take in how many ranks raised each flag."""


class Gossip:
    """An engine runs to `next_stop`, calls `pause`, and repeats until it has taken `steps`."""

    def __init__(self, plan: Plan, callbacks: Sequence[Callback] = (), done: int = 0) -> None:
        self.plan, self.steps, self._callbacks = plan, plan.steps(), callbacks
        self.lost_at: dict[int, int] = {}  # The step by which each lost rank was missed.
        self._schedule(done)

    def run(self, done: int, state: Arrays) -> CompiledEngine:
        """Take the steps in the compiled engine, going on from its `state` after `done` of them."""
        plan, partition, rows = self.plan, self.plan.partition, self.plan.problem.rows
        rule = plan.settings.rule(plan.problem, partition.topology)
        rule = rule._replace(predicts=bool(self._callbacks))
        engine = CompiledEngine(rows, rule, partition, plan.shards, plan.resources.threads)
        if done:
            engine.load_state_dict(done, state)
            state.clear()  # So that its file can go.
        while engine.done < self.steps:
            engine.run(self.next_stop)
            if self.pause(engine):
                engine.regroup(partition.live_nodes())
        engine.finish()
        return engine

    def pause(self, engine: Engine) -> bool:
        """Call the callbacks. Return whether ranks were lost since the last pause."""
        communicator, done = self.plan.partition.communicator, engine.done
        communicator.stage = f"at step {done:,}"
        for callback in self._callbacks:
            callback.on_step(engine, self.steps)
        lost = set(range(communicator.size)).difference(communicator.members, self.lost_at)
        if lost:  # The survivors have another optimum, and need steps to get there.
            self.lost_at |= dict.fromkeys(lost, done)
            self.steps = max(self.steps, done + self.plan.steps() // 2)
        self._schedule(done)
        return bool(lost)

    def _schedule(self, done: int) -> None:
        stops = [callback.next_step(done, self.steps) for callback in self._callbacks]
        self.next_stop = min([self.steps, *stops])


def solve(
    objective: Objective,
    passes: Passes,
    communicator: Communicator,
    options: FitOptions,
    start: Floats | Arrays,
    callbacks: Sequence[Callback] = (),
    iterations: int = 0,
) -> Polish:
    """Polish until the options' gap is proven or their cap is reached, or raise `RanksLost`.

    `start` is a model, which counts on from `iterations`, or a state dict. That is emptied, so that
    its file can go, and the callbacks aren't called for it a second time.
    """
    tol, members = options.target_gap, communicator.members
    assert tol is not None
    kind = Polish if objective.penalty.lam else MaximumLikelihood
    polish = kind(objective, passes, partial(_sum_with_votes, communicator, callbacks))
    if isinstance(start, dict):
        polish.load_state_dict(start)
        start.clear()
    else:
        polish.start(start, iterations)
    loaded_at = polish.iterations if isinstance(start, dict) else None
    while True:
        is_last = polish.certificate.proves(tol) or polish.iterations >= options.max_iter
        for callback in () if polish.iterations == loaded_at else callbacks:
            callback.on_iteration(polish, is_last)
        communicator.require_members(members)
        if is_last:
            return polish
        polish.iterate()


def polish_nodes(
    plan: Plan,
    averages: Floats,
    callbacks: Sequence[Callback] = (),
    *,
    state: Arrays | None = None,
    iterations: int = 0,
    make_passes: Callable[[Objective, Rows], Passes] | None = None,
) -> Polish:
    """`solve` from the mean of all nodes' `averages`, or from a saved `state`.

    If ranks are lost, the survivors start again from where they stood, on their own rows.
    """
    communicator, latest = plan.partition.communicator, _Latest(averages, iterations)
    make_passes = make_passes or partial(CompiledPasses, threads=plan.resources.threads)
    shape = averages.shape
    del averages  # So that `latest` can let go of them.
    members = communicator.members
    if state:
        latest.model = state["best"].reshape(plan.problem.shape)

    def attempt() -> Polish:
        objective, model = _pool(plan, np.broadcast_to(latest.model, shape), callbacks)
        latest.model = model
        if state and communicator.members != members:  # Its sums are of other rows.
            state.clear()
        start = state or model
        passes, every = make_passes(objective, plan.problem.rows), [latest, *callbacks]
        return solve(objective, passes, communicator, plan.options, start, every, latest.iterations)

    return communicator.retry(attempt)


def describe_shortfall(polish: Polish, tol: float, cap: str) -> str:
    """Return the warning for a polish that the option named `cap` has stopped."""
    gap = polish.certificate.gap
    reached = f"a proven gap of {gap:.2g}" if math.isfinite(gap) else "no gap proven"
    hint = (
        ""
        if polish.objective.loss.regression
        else " The logistic loss takes the fewest iterations."
    )
    if gap < _NEAR_ROUNDING:
        hint = " So small a gap may be mostly rounding, and then only a larger tolerance helps."
    return (
        f"The polish stopped after {polish.iterations:,} iterations with {reached}, short of "
        f"{tol:g}. Raise {cap} or λ, or scale the features.{hint}"
    )


def is_costly(cost: float, value: float, untrained: float, lam: float, squares: Floats) -> bool:
    """Return whether to warn of a penalty on the bias that adds `cost` to the objective's `value`.

    Where the fit is nearly perfect or a class is rare, f is small, and a share of it can be lost
    with hardly a change in any prediction. So on standardized columns, by their mean `squares`, a
    weak penalty must also cost a share of an `untrained` model's loss.
    """
    is_weak = lam <= _WEAK_LAM and squares.max(initial=0.0) <= _STANDARD_SQUARE
    return cost > max(COSTLY_BIAS * value, _HARMLESS_SHARE * untrained * is_weak)


def describe_bias_cost(polish: Polish, cure: str, consent: str) -> str | None:
    """Return a warning if the penalty on the bias costs much. It may take a sum."""
    objective, value = polish.objective, polish.certificate.value
    squares, untrained = objective.mean_squares[:-1], objective.at_zero
    if objective.loss.regression:  # About the targets' variance, since f(0) holds their mean too.
        untrained = value + float(np.sum(polish.model[:, :-1] ** 2 * squares))
    if not is_costly(polish.bias_cost() * value, value, untrained, objective.penalty.lam, squares):
        return None
    return (
        "The bias is penalized like the weights, and here that makes the fit clearly worse. Free "
        f"it with {cure}, as scikit-learn and R do. To keep it penalized, say {consent}."
    )


class _Latest(Callback):
    """Remembers where the polish stands, in case ranks are lost."""

    def __init__(self, averages: Floats, iterations: int) -> None:
        self.model, self.iterations = averages, iterations  # Each node's at first, and then one.

    def on_iteration(self, polish: Polish, is_last: bool) -> None:
        self.model, self.iterations = polish.model, polish.iterations


def _sum_with_votes(
    communicator: Communicator, callbacks: Sequence[Callback], vector: Floats, grid: Grid | None
) -> Floats:
    votes = [callback.votes() for callback in callbacks]
    flags = [flag for own in votes for flag in own]
    if not flags:
        return communicator.sum(vector, Purpose.POLISH, grid)
    whole = (lambda: np.append(grid(), np.ones(len(flags)))) if grid else None
    total = communicator.sum(np.append(vector, flags), Purpose.POLISH, whole)
    counts = iter(total[len(vector) :].tolist())
    for callback, own in zip(callbacks, votes, strict=True):
        callback.on_votes([*islice(counts, len(own))])
    return total[: len(vector)]


def _pool(plan: Plan, averages: Floats, callbacks: Sequence[Callback]) -> tuple[Objective, Floats]:
    """Return the objective on the live nodes' rows, and the mean of their averages."""
    problem, rows, moments = plan.problem, plan.problem.rows, plan.history.moments
    max_weight, max_size = 2 * moments.rows, 2 * plan.partition.node_count * plan.settings.radius
    if problem.penalty.free_bias:  # It may be as large as the weights' scores, and more.
        max_size *= 2**8 + math.sqrt(math.fsum(moments.column_squares) / moments.rows)
    weight = len(rows) if rows.weights is None else rounded(rows.weights, max_weight).sum()
    total = np.zeros(problem.shape)
    for average in averages:
        total += rounded(average, max_size)

    def grid() -> Floats:
        of_weight, of_model = np.spacing([offset(max_weight), offset(max_size)])
        return np.append([1.0, of_weight, 1.0], np.full(total.size, of_model))

    own = np.append([len(rows), weight, len(averages)], total)
    sums = _sum_with_votes(plan.partition.communicator, callbacks, own, grid)
    count, weight, nodes = sums[:3].tolist()
    objective = Objective(problem.loss, problem.penalty, int(count), weight, moments)
    return objective, sums[3:].reshape(problem.shape) / nodes
