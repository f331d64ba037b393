"""Every rank must take the same number of steps, whatever its data loader holds."""

import math
import warnings
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from lightning_fabric.utilities.data import sized_len

from ..distributed.rendezvous import Rendezvous
from ..errors import InputError
from .batch_counts import BatchCounts
from .patches import Patches


def keep_ranks_in_step(trainer: Any, patches: Patches, timeout: timedelta) -> None:
    """Cut all loaders to the shortest, and name a rank whose batches run out all the same."""
    _Lockstep(trainer, patches, Rendezvous.of_group(None, timeout))


class _Lockstep:
    """Wraps the places in Lightning's loops where the number of batches is set or found out."""

    def __init__(self, trainer: Any, patches: Patches, rendezvous: Rendezvous) -> None:
        self._trainer, self._rendezvous = trainer, rendezvous
        self._loop, self._epoch = trainer.fit_loop, trainer.fit_loop.epoch_loop
        self._warned = False
        self._rewound = 0  # The batches of Tuner's trials, which Lightning forgets.
        self._batch_counts = BatchCounts(rendezvous, self._batches_begun)
        patches.later(self._batch_counts.close)
        patches.wrap(trainer.strategy, "process_dataloader", self._process_dataloader)
        patches.wrap(self._loop, "setup_data", self._setup_data)
        patches.wrap(self._epoch, "on_advance_end", self._end_batch)
        patches.wrap(self._epoch, "run", self._run_epoch)
        patches.wrap(self._loop, "load_state_dict", self._rewind)

    def _batches_begun(self) -> int:
        return self._rewound + self._epoch.batch_progress.total.ready

    def _rewind(self, load: Callable[..., None], *args: Any, **options: Any) -> None:
        before = self._batches_begun()
        load(*args, **options)
        self._rewound += max(before - self._batches_begun(), 0)

    def _process_dataloader(self, process: Callable[[Any], Any], loader: Any) -> Any:
        """Look at the lengths before Lightning does, with collectives that could not match up."""
        if self._trainer.training:
            lengths = self._rendezvous.share(sized_len(loader))
            if 0 in lengths:
                raise InputError(
                    f"Rank {lengths.index(0)} has no training batches. Give every rank some rows, "
                    "use fewer ranks, or turn drop_last off."
                )
            if None in lengths and any(lengths):
                raise InputError(
                    f"The training data of rank {lengths.index(None)} has no length, but another "
                    "rank's has. Give every rank the same kind of loader."
                )
        return process(loader)

    def _setup_data(self, setup: Callable[[], None]) -> None:
        loop, before = self._loop, self._loop._combined_loader
        setup()
        if loop._combined_loader is before:
            return
        counts = self._rendezvous.share(loop.max_batches)
        shortest = min(counts)
        if shortest == max(counts):
            return
        if self._rendezvous.rank == 0 and not self._warned:
            self._warned = True
            warnings.warn(
                f"The ranks have from {shortest:,} (rank {counts.index(shortest)}) to "
                f"{max(counts):,} batches, so every rank runs the shortest count, {shortest:,} an "
                "epoch. Shuffle, so that no row is always left out.",
                stacklevel=2,
            )
        loop._combined_loader.limits = [min(n, shortest) for n in loop._combined_loader.limits]
        loop.max_batches = loop._data_fetcher.length = shortest
        if isinstance(share := self._trainer.val_check_interval, float):
            self._trainer.val_check_batch = max(1, int(shortest * share))

    def _end_batch(self, end: Callable[[Any], None], fetcher: Any) -> None:
        """Validation may follow, and its collectives would hide a rank that stops by itself."""
        progress, is_stream = self._epoch.batch_progress, self._loop.max_batches == math.inf
        if is_stream and self._trainer.global_step == self._trainer.max_steps:
            progress.is_last_batch = False  # Or a rank whose stream ends here would validate alone.
        stream_ends = is_stream and progress.is_last_batch
        if stream_ends or (self._trainer.should_stop and self._loop._can_stop_early):
            self._batch_counts.stop_here(self._trainer.current_epoch)
        end(fetcher)

    def _run_epoch(self, run: Callable[[Any], None], fetcher: Any) -> None:
        run(fetcher)
        if self._epoch.batch_progress.current.ready < self._loop.max_batches:
            self._batch_counts.stop_here(self._trainer.current_epoch)
