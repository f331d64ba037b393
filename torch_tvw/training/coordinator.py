"""What happens between an engine's steps: curves, checkpoints, losses of ranks, and stopping.

An engine's result doesn't depend on where it pauses. So the ranks can synchronize about once a
second, at a step that they agreed on the time before, and decide there by the clock.
"""

import time
from collections.abc import Callable
from typing import Protocol

from .._support.payloads import Arrays
from .._support.signals import Interrupted, Interrupts
from ..linear.fit import Watcher
from ..linear.problem import Floats
from .checkpoints import Checkpoints
from .curves import Curves
from .job import Job

_CHECKPOINT_SECONDS = 30
_MOST_POINTS, _LEAST_POINTS = 40, 4
_POINT_COST = 20  # In steps on rows as long as the model.


class Engine(Protocol):
    """What the coordinator and the results read from either engine."""

    done: int

    @property
    def bytes_sent(self) -> int:
        """The bytes that this process's rounds have sent to other processes."""

    def averages(self) -> Floats:
        """Return this process's nodes' averages, shaped (nodes, outputs, features + 1)."""

    def errors(self) -> Floats:
        """Return each node's sum over steps of its prediction's mean squared error."""

    def save(self) -> Arrays:
        """Return all that the later steps depend on."""


class Coordinator(Watcher):
    """Watches the training loop of either engine, in step with the other ranks."""

    def __init__(self, job: Job, done: int, show: Callable[[int, int], None]) -> None:
        super().__init__(job.plan)
        self.losses: dict[int, dict[str, object]] = {}
        self.interrupts = Interrupts()
        self.curves = Curves(job, done)
        self._job, self._show = job, show
        self._checkpoints = Checkpoints(job)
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
        """Do what is due at this step. Return whether ranks were lost since the last visit."""
        done, before = engine.done, len(self.members)
        self.seconds = time.perf_counter() - self._began
        if done % self._log_every == 0 or done == self.steps:
            self.curves.note(done, engine.averages(), engine.errors())
        stop, overdue = self._synchronize(done) if done == self._sync_step else (0, False)
        due = stop or overdue or done % self._save_every == 0 or done == self.steps
        if due:
            self.curves.flush()
        if due and not self.losses:  # What some ranks lack could never be resumed from.
            self._checkpoints.write(done, engine.save())
            self._saved_at = time.monotonic()
        if stop and done < self.steps:
            raise Interrupted(stop, f"Stopped at step {done:,} of {self.steps:,}.")
        if len(self.members) < before:
            # The survivors have another optimum, and need steps to get there.
            self.steps = max(self.steps, done + self._job.plan.steps() // 2)
        self.next_stop = self._stop_after(done)
        self._show(done, self.steps)
        return len(self.members) < before

    def note_losses(self, step: int, reports: dict[int, dict[str, str]]) -> None:
        """Take in who answered a gather, each with the peers that it lost and why."""
        reasons = {int(rank): why for lost in reports.values() for rank, why in lost.items()}
        for rank in set(self.members) - reports.keys():
            reason = reasons.get(rank, "no path leads to it any more")
            loss = {"rank": rank, "step": step, "reason": reason, "failed": rank in reasons}
            self.losses[rank] = loss
        self.members = list(reports)

    def _synchronize(self, done: int) -> tuple[int, bool]:
        """Agree on when to meet next. Return any rank's stop signal, and whether to save."""
        partition, started = self._job.plan.partition, time.monotonic()
        pace = (done - self._last_sync) / max(started - self._synced_at, 1e-6)
        ahead = min(pace * max(1.0, 20 * self._sync_seconds), 64 * (done - self._last_sync))
        overdue = started - self._saved_at > _CHECKPOINT_SECONDS
        note = {
            "next": done + max(int(ahead), 1),
            "signal": self.interrupts.signal,
            "overdue": overdue and self._job.options.checkpoint_every is None,
            "lost": partition.links.lost if partition.links else {},
        }
        notes = {r: p.note for r, p in partition.gather(note, when=f"at step {done:,}").items()}
        self.note_losses(done, {rank: each["lost"] for rank, each in notes.items()})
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
