"""What happens between an engine's steps: curves, checkpoints, losses of ranks, and stopping.

An engine's result doesn't depend on where it pauses. So the ranks can synchronize about once a
second, at a step that they agreed on the time before, and decide there by the clock. In the
polish, what they would tell each other rides on its sums.
"""

import time
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._support.payloads import Arrays
from .._support.signals import Interrupted, Interrupts, voted_signal
from ..distributed.partition import RanksLost
from ..objective.problem import Floats, Problem
from ..solvers.polish.objective import Objective, Passes
from ..solvers.polish.solver import Polish
from ..solvers.solve import Watcher
from .checkpoints import Checkpoint, Checkpoints
from .curves import Curves
from .job import Job

_CHECKPOINT_SECONDS, _CURVE_SECONDS = 30, 5
_MOST_POINTS, _LEAST_POINTS = 40, 4
_POINT_COST = 20  # In steps on rows as long as the model.


class Trained(Protocol):
    """What the polish and the summary read from either engine."""

    done: int

    @property
    def bytes_sent(self) -> int:
        """The bytes that this process's rounds have sent to other processes."""

    def averages(self) -> Floats:
        """Return this process's nodes' averages, shaped (nodes, outputs, features + 1)."""


class Engine(Trained, Protocol):
    """What the coordinator reads from either engine while it runs."""

    def errors(self) -> Floats:
        """Return each node's sum over steps of its prediction's mean squared error."""

    def save(self) -> Arrays:
        """Return all that the later steps depend on."""


class Show(Protocol):
    """Shows progress: steps of gossip, the polish's iterations to a `gap`, or fits at a `lam`."""

    def __call__(
        self, done: int, total: int, gap: float | None = None, lam: float | None = None
    ) -> None: ...


class Coordinator(Watcher):
    """Watches either engine and then the polish, in step with the other ranks.

    It writes the first checkpoint, and empties `start` once the engine and the polish have read it.
    """

    def __init__(self, job: Job, start: Checkpoint, show: Show, interrupts: Interrupts) -> None:
        super().__init__(job.plan)
        done, self._start, self._last = start.step, start, start
        self._has_point = bool(start.polish) and not start.weights_only
        self.rejoined = bool(start.step and not start.gossip)  # In this start or an earlier one.
        self.lost_at: dict[int, int] = {}  # By which step each lost rank was missed.
        self.polish_bytes = 0
        self._flags = np.zeros(len(interrupts.votes()) + 2)
        self.interrupts = interrupts
        self.curves = Curves(job, start.position)
        self._job, self._show = job, show
        self._checkpoints = Checkpoints(job)
        self._checkpoints.write(start)
        job.plan.partition.gather(None)  # All drop an earlier start's files before any writes anew.
        # On wide sparse data, a point costs as much as thousands of steps.
        affordable = int(
            self.steps * _numbers_a_step(job) / (job.plan.problem.width + 1) / _POINT_COST
        )
        points = min(max(affordable, _LEAST_POINTS), _MOST_POINTS)
        self._log_every = -(-self.steps // points)
        epochs = job.options.checkpoint_every
        self._save_every = job.plan.steps(epochs) if epochs else self.steps
        # No pace is known yet, so the ranks first synchronize after what can't take long.
        brief = min(32 * job.plan.settings.gossip_every, _brief_steps(job))
        self._sync_step, self._last_sync = done + brief, done
        self.seconds, self._began = 0.0, time.perf_counter()  # Up to the last step so far.
        self._synced_at = self._saved_at = time.monotonic()
        self._sync_seconds = 0.0
        self.next_stop = self._stop_after(done)

    def visit(self, engine: Engine) -> bool:
        done, plan = engine.done, self.plan
        self._start.gossip.clear()  # The engine has it, and its files can go.
        self.seconds = time.perf_counter() - self._began
        if done % self._log_every == 0 or done == self.steps:
            self.curves.note(done, engine.averages(), engine.errors())
        stop, overdue = self._synchronize(done) if done == self._sync_step else (0, False)
        regular = self._job.options.checkpoint_every and done % self._save_every == 0
        is_last = done == self.steps and plan.request.tol is None
        if stop or overdue or regular or is_last:
            self._save(Checkpoint(done, engine.save()))
        if stop and not is_last:
            raise Interrupted(stop, f"Stopped at step {done:,} of {self.steps:,}.")
        if lost := self.note_losses(done):
            # The survivors have another optimum, and need steps to get there.
            self.steps = max(self.steps, done + plan.steps() // 2)
        if done == self.steps:
            self.end_gossip(engine)
        self.next_stop = self._stop_after(done)
        self._show(done, self.steps)
        return lost

    def end_gossip(self, engine: Engine) -> None:
        """Keep the engine's last state for the checkpoints of the polish."""
        self._last = Checkpoint(engine.done, engine.save())
        self._start.gossip.clear()

    def passes(self, problem: Problem, objective: Objective, ids: NDArray[Any]) -> Passes:
        if self._job.options.engine == "lightning" and self._job.options.accelerator != "cpu":
            from .gpu_polish import gpu_passes

            if passes := gpu_passes(self.plan.partition, problem, objective):
                return passes
        return super().passes(problem, objective, ids)

    def all_reduce(self, vector: Floats) -> Floats:
        now, before = time.monotonic(), self.plan.partition.bytes_sent
        stale = now - self._synced_at > _CURVE_SECONDS
        flags = [*self.interrupts.votes(), self._is_overdue(now), stale]
        try:
            sums = super().all_reduce(np.append(vector, flags))
        finally:
            self.note_losses(self.steps)
        self.polish_bytes += self.plan.partition.bytes_sent - before
        self._flags = sums[len(vector) :]
        return sums[: len(vector)]

    def visit_polish(self, polish: Polish, is_last: bool) -> None:
        self.seconds = time.perf_counter() - self._began
        self._show(polish.iterations, self.plan.request.max_iter, polish.gap)
        self._start.polish.clear()
        if self._has_point:  # This is where the run was resumed, so the point is drawn and saved.
            self._has_point = False
            return
        self.curves.note_polish(self.steps + 1 + polish.iterations, polish)
        *votes, overdue, stale = self._flags
        stop, every = voted_signal(votes), self._job.options.checkpoint_every
        if stop or overdue or is_last or (every and polish.iterations % every == 0):
            self._save(Checkpoint(self._last.step, self._last.gossip, polish.save()))
        elif stale:
            self.curves.flush()
            self._synced_at = time.monotonic()
        if stop and not is_last:
            raise Interrupted(stop, f"Stopped in the polish, at iteration {polish.iterations:,}.")
        if self.note_losses(self.steps):
            raise RanksLost

    def note_losses(self, step: int) -> bool:
        """Return whether the ranks have missed any more of their number since the last call."""
        partition = self.plan.partition
        new = set(range(partition.size)).difference(partition.members, self.lost_at)
        self.lost_at |= dict.fromkeys(new, step)
        return bool(new)

    def _save(self, checkpoint: Checkpoint) -> None:
        self.curves.flush()
        self._checkpoints.write(checkpoint)
        self._saved_at = time.monotonic()

    def _is_overdue(self, now: float) -> bool:
        by_clock = self._job.options.checkpoint_every is None
        return by_clock and now - self._saved_at > _CHECKPOINT_SECONDS

    def _synchronize(self, done: int) -> tuple[int, bool]:
        """Agree on when to meet next. Return any rank's stop signal, and whether to save."""
        partition, started = self.plan.partition, time.monotonic()
        pace = (done - self._last_sync) / max(started - self._synced_at, 1e-6)
        ahead = min(pace * max(1.0, 20 * self._sync_seconds), 64 * (done - self._last_sync))
        note = {
            "next": done + max(int(ahead), 1),
            "signal": self.interrupts.signal,
            "overdue": self._is_overdue(started),
        }
        notes = {r: p.note for r, p in partition.gather(note, when=f"at step {done:,}").items()}
        self._sync_step = min(each["next"] for each in notes.values())
        self.curves.flush()
        self._last_sync, self._synced_at = done, time.monotonic()
        self._sync_seconds = self._synced_at - started
        signal = max(each["signal"] for each in notes.values())
        return signal, any(each["overdue"] for each in notes.values())

    def _stop_after(self, done: int) -> int:
        if self._job.options.on_peer_loss == "continue":  # No loss goes unnoticed at the end.
            self._sync_step = min(self._sync_step, self.steps)
        regular = (done - done % every + every for every in (self._log_every, self._save_every))
        return min(self.steps, self._sync_step, *regular)


def _numbers_a_step(job: Job) -> float:
    return job.plan.request.batch_size * (job.plan.history.moments.entries / job.plan.rows + 1)


def _brief_steps(job: Job) -> int:
    """Return about a tenth of a second's steps, from figures that all ranks share."""
    plan = job.plan
    numbers = (_numbers_a_step(job) + 32 * plan.request.batch_size) * plan.problem.outputs
    steps = int(2**26 / (numbers * plan.partition.node_count)) + 1
    return min(steps, 64) if job.options.engine == "lightning" else steps
