"""SLURM's requeue signal: saving at a batch that all ranks agree on.

Lightning saves inside the signal's handler, where each rank is at another point of another step.
Here the handler only takes note. A rank then pauses after its batch, and goes on to the next if
some rank is already past that point, until all pause together. Without a signal nothing is sent.
"""

from collections.abc import Callable
from datetime import timedelta
from typing import Any

from ..distributed.rendezvous import Rendezvous
from .batch_counts import BatchCounts
from .patches import Patches


def requeue_between_steps(trainer: Any, patches: Patches, timeout: timedelta) -> None:
    """Put off Lightning's answer to the signal, if it would give one."""
    if getattr(trainer._accelerator_connector.cluster_environment, "auto_requeue", False):
        _Requeue(trainer, patches, timeout)


class _Requeue:
    def __init__(self, trainer: Any, patches: Patches, timeout: timedelta) -> None:
        self._loop, signals = trainer.fit_loop, trainer._signal_connector
        self._save_and_requeue = signals._slurm_sigusr_handler_fn
        self._signal = trainer._accelerator_connector.cluster_environment.requeue_signal
        self._signalled, self._passed = False, 0
        self._counts: BatchCounts | None = None
        if trainer.world_size > 1:
            self._counts = BatchCounts(Rendezvous.of_group(None, timeout), lambda: self._passed)
            patches.later(self._counts.close)
        patches.wrap(signals, "_slurm_sigusr_handler_fn", self._take_note)
        # This is where ModelCheckpoint saves within an epoch, so Lightning can resume from it.
        patches.wrap(self._loop.epoch_loop.batch_progress, "increment_completed", self._end_batch)

    def _take_note(self, *_: Any) -> None:
        self._signalled = True

    def _end_batch(self, complete: Callable[[], None]) -> None:
        counts = self._counts
        wanted = self._signalled or (counts is not None and counts.pause_wanted)
        # A checkpoint holds no gradients, so it must not fall between accumulated batches.
        if wanted and not self._loop._should_accumulate() and (not counts or counts.pause_here()):
            self._save_and_requeue(self._signal, None)
            self._signalled = False
        self._passed += 1
        complete()
