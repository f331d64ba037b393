"""The callbacks that keep a run's ranks in step: votes, stopping and progress.

A clock or a signal belongs to one rank, yet all must save and stop at the same point. So in gossip
the ranks meet about once a second, at a step that they agreed on the time before. In the polish,
their votes ride on its sums.
"""

import time
from collections.abc import Callable, Sequence
from typing import Protocol

from .._support.signals import Interrupted, Interrupts, voted_signal
from ..distributed.communicator import Purpose
from ..solvers.polish.solver import Polish
from ..solvers.solve import Callback, Engine
from .job import Job

_CHECKPOINT_SECONDS, _FLUSH_SECONDS = 30, 5
_MEETING_SECONDS = 1.0
_MEETING_COST = 20  # Meetings take one part in this many of the time, at most.
_MAX_GROWTH = 64  # Of the steps between two meetings, as a pace from few steps is unsure.
# No pace is known at first, so the ranks meet after what can't take long: so many rounds, so many
# numbers, or so many steps of the plugin.
_FIRST_ROUNDS, _FIRST_NUMBERS, _FIRST_PLUGIN_STEPS = 32, 2**26, 64


class Show(Protocol):
    """Shows progress: steps of gossip, the polish's iterations to a `gap`, or fits at a `lam`."""

    def __call__(
        self, done: int, total: int, gap: float | None = None, lam: float | None = None
    ) -> None: ...


class Votes(Callback):
    """What all ranks know alike: any one's stop `signal`, and whether a checkpoint is due.

    It also calls `flush` on all of them now and then.
    """

    def __init__(
        self, job: Job, done: int, interrupts: Interrupts, flush: Callable[[], None]
    ) -> None:
        self._job, self._interrupts, self._flush = job, interrupts, flush
        self.signal, self._checkpoint_due, self._flush_due = 0, False, False
        self._last_meeting, self._next_meeting = done, done + _steps_to_first_meeting(job)
        self._flushed_at = self._saved_at = time.monotonic()
        self._meeting_seconds = 0.0

    @property
    def wants_checkpoint(self) -> bool:
        """Whether the ranks have just voted for one."""
        return bool(self.signal) or self._checkpoint_due

    def record_checkpoint(self) -> None:
        """Start the clock for the next one."""
        self._saved_at, self._checkpoint_due = time.monotonic(), False

    def next_step(self, done: int, steps: int) -> int:
        if self._job.options.on_peer_loss == "continue":  # No lost rank goes unnoticed at the end.
            self._next_meeting = min(self._next_meeting, steps)
        return self._next_meeting

    def on_step(self, engine: Engine, steps: int) -> None:
        if (done := engine.done) != self._next_meeting:
            return
        began, since = time.monotonic(), done - self._last_meeting
        pace = since / max(began - self._flushed_at, 1e-6)
        seconds = max(_MEETING_SECONDS, _MEETING_COST * self._meeting_seconds)
        proposal = done + max(int(min(pace * seconds, _MAX_GROWTH * since)), 1)
        everyone = self._job.communicator.all_gather([proposal, *self.votes()], Purpose.PROGRESS)
        proposals, *votes = zip(*everyone, strict=True)
        self.on_votes([*map(sum, votes)])
        self._last_meeting, self._next_meeting = done, min(proposals)
        self._flush_now()
        self._meeting_seconds = self._flushed_at - began

    def votes(self) -> Sequence[bool]:
        now, by_clock = time.monotonic(), self._job.options.checkpoint_every is None
        checkpoint_due = by_clock and now - self._saved_at > _CHECKPOINT_SECONDS
        return [checkpoint_due, now - self._flushed_at > _FLUSH_SECONDS, *self._interrupts.flags()]

    def on_votes(self, counts: Sequence[float]) -> None:
        self._checkpoint_due, self._flush_due = map(bool, counts[:2])
        self.signal = voted_signal(counts[2:])

    def on_iteration(self, polish: Polish, is_last: bool) -> None:
        if self._flush_due:
            self._flush_now()

    def _flush_now(self) -> None:
        self._flush()
        self._flushed_at = time.monotonic()


class Stopping(Callback):
    """Ends the run on a signal, unless it is done anyway. It comes after the checkpoint."""

    def __init__(self, job: Job, votes: Votes) -> None:
        self._polishes, self._votes = job.options.target_gap is not None, votes

    def on_step(self, engine: Engine, steps: int) -> None:
        if (signal := self._votes.signal) and (engine.done < steps or self._polishes):
            raise Interrupted(signal, f"Stopped at step {engine.done:,} of {steps:,}.")

    def on_iteration(self, polish: Polish, is_last: bool) -> None:
        if (signal := self._votes.signal) and not is_last:
            raise Interrupted(signal, f"Stopped in the polish, at iteration {polish.iterations:,}.")


class StoppingAtOnce(Callback):
    """Ends the choice of λ on a signal, at the same sum on all ranks. It has nothing to save."""

    def __init__(self, interrupts: Interrupts) -> None:
        self._interrupts = interrupts

    def votes(self) -> Sequence[bool]:
        return self._interrupts.flags()

    def on_votes(self, counts: Sequence[float]) -> None:
        if signal := voted_signal(counts):
            raise Interrupted(signal, "Stopped while choosing λ.")


class Progress(Callback):
    """Shows how far the run has come, and counts the `seconds` up to its latest step."""

    def __init__(self, job: Job, show: Show) -> None:
        self._show, self._max_iter = show, job.options.max_iter
        self.seconds, self._began = 0.0, time.perf_counter()

    def on_step(self, engine: Engine, steps: int) -> None:
        self.seconds = time.perf_counter() - self._began
        self._show(engine.done, steps)

    def on_iteration(self, polish: Polish, is_last: bool) -> None:
        self.seconds = time.perf_counter() - self._began
        self._show(polish.iterations, self._max_iter, polish.certificate.gap)


def next_multiple(done: int, every: int) -> int:
    """Return the least multiple of `every` above `done`."""
    return done - done % every + every


def _steps_to_first_meeting(job: Job) -> int:
    """Return about a tenth of a second's steps, from figures that all ranks share."""
    plan = job.plan
    numbers = (plan.numbers_a_step + 32 * job.options.rows_a_step) * plan.problem.loss.outputs
    steps = int(_FIRST_NUMBERS / (numbers * plan.partition.node_count)) + 1
    steps = min(steps, _FIRST_ROUNDS * plan.settings.gossip_every)
    return min(steps, _FIRST_PLUGIN_STEPS) if job.options.engine == "lightning" else steps
