"""Every rank must take the same steps, whatever its loader holds and whenever a signal comes."""

import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from lightning_fabric.utilities.data import sized_len

from ..distributed.rendezvous import Rendezvous
from ..errors import InputError, PeerLostError
from .patches import Patches, Target, Trainer, shorten_epoch, training_loaders

_STALL_SECONDS = 0.25  # A count that stands still for this long is posted.


class Lockstep:
    """Cuts all loaders to the shortest, and names a rank whose batches run out all the same."""

    def __init__(self, trainer: Trainer, timeout: timedelta) -> None:
        self._trainer, self._rendezvous = trainer, Rendezvous.of_group(None, timeout)
        self._loop, self._progress = trainer.fit_loop, trainer.fit_loop.epoch_loop.batch_progress
        self._warned = False
        self._rewound = 0  # The batches of Tuner's trials, which Lightning forgets.
        self._counts, patches = _BatchCounts(self._rendezvous, self._begun), Patches.of(trainer)
        patches.on_undo(self._counts.close)
        patches.replace(Target.PROCESS_LOADER, self._process_loader)
        patches.around(Target.SETUP_DATA, self._cutting_new_loaders)
        patches.around(Target.LOAD_PROGRESS, self._keeping_the_count)
        patches.before(Target.BATCH_END, self._end_batch)
        patches.after(Target.EPOCH, self._end_epoch)

    def _begun(self) -> int:
        return self._rewound + self._progress.total.ready

    @contextmanager
    def _keeping_the_count(self) -> Iterator[None]:
        before = self._begun()
        yield
        self._rewound += max(before - self._begun(), 0)

    def _process_loader(self, process: Callable[[Any], Any], loader: Any) -> Any:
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

    @contextmanager
    def _cutting_new_loaders(self) -> Iterator[None]:
        before = training_loaders(self._trainer)
        yield
        if not (loaders := training_loaders(self._trainer)) or loaders is before:
            return
        counts = self._rendezvous.share(self._loop.max_batches)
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
        shorten_epoch(self._trainer, shortest)

    def _end_batch(self) -> None:
        """Validation may follow, and its collectives would hide a rank that stops by itself."""
        progress, is_stream = self._progress, self._loop.max_batches == math.inf
        if is_stream and self._trainer.global_step == self._trainer.max_steps:
            progress.is_last_batch = False  # Or a rank whose stream ends here would validate alone.
        stream_ends = is_stream and progress.is_last_batch
        if stream_ends or (self._trainer.should_stop and self._loop._can_stop_early):
            self._counts.stop_here(self._trainer.current_epoch)

    def _end_epoch(self) -> None:
        if self._progress.current.ready < self._loop.max_batches:
            self._counts.stop_here(self._trainer.current_epoch)


class Requeue:
    """Puts off Lightning's answer to SLURM's requeue signal, to a batch that all ranks agree on.

    Lightning saves inside the signal's handler, where each rank is at another point of a step.
    Here the handler only takes note. A rank then pauses after its batch, and goes on to the next if
    some rank is already past that point, until all pause together.
    """

    def __init__(self, trainer: Trainer, timeout: timedelta) -> None:
        cluster: Any = trainer._accelerator_connector.cluster_environment
        if not getattr(cluster, "auto_requeue", False):
            return
        self._loop, patches = trainer.fit_loop, Patches.of(trainer)
        self._signal = cluster.requeue_signal
        self._signalled, self._passed = False, 0
        self._counts: _BatchCounts | None = None
        if trainer.world_size > 1:
            self._counts = _BatchCounts(Rendezvous.of_group(None, timeout), lambda: self._passed)
            patches.on_undo(self._counts.close)
        self._save_and_requeue = patches.replace(Target.REQUEUE, self._take_note)
        patches.before(Target.BATCH_COMPLETED, self._end_batch)

    def _take_note(self, *_: Any) -> None:
        self._signalled = True

    def _end_batch(self) -> None:
        counts = self._counts
        wanted = self._signalled or (counts is not None and counts.pause_wanted)
        # A checkpoint holds no gradients, so it must not fall between accumulated batches.
        if wanted and not self._loop._should_accumulate() and (not counts or counts.pause_here()):
            self._save_and_requeue(self._signal, None)
            self._signalled = False
        self._passed += 1


class _BatchCounts:
    """Tells a rank whose batches ran out early from one that is simply first to the end.

    The others can't say so themselves: they are blocked, in a round or a collective that the early
    rank will never join. So a thread on each rank posts its `count()` of batches whenever that
    stands still. The count never falls. While training moves, nothing is sent.
    """

    def __init__(self, rendezvous: Rendezvous, count: Callable[[], int]) -> None:
        self._rendezvous, self._count = rendezvous, count
        self._store = dist.PrefixStore("batch_counts", rendezvous.store)
        self._keys = [f"count/{rank}" for rank in range(rendezvous.size)]
        self._last_stop = ""
        self._pauses = 0
        self._wanted_pause = -1
        self._closing = threading.Event()
        self._post(0)
        rendezvous.share(None)
        self._thread = threading.Thread(target=self._post_stalls, name="tvw-counts", daemon=True)
        self._thread.start()

    def stop_here(self, epoch: int) -> None:
        """Return once every rank has stopped at this rank's count, or say which one did not."""
        count = self._count()
        if (stop := f"stopped/{epoch}/{count}") == self._last_stop:
            return
        self._last_stop = stop
        if (ahead := self._meet(stop, count, "ended its epoch")) is not None:
            mismatch = (
                f"Rank {self._rendezvous.rank} ran out of batches, or was told to stop, after "
                f"{count:,}, while rank {ahead} went on. Every rank must take the same steps: give "
                "all streams one length, or set limit_train_batches or max_steps to what the "
                "shortest holds."
            )
            raise InputError(self._store.compare_set("mismatch", "", mismatch).decode())

    @property
    def pause_wanted(self) -> bool:
        """Whether another rank has asked for a pause. A rank hears of it once it stands still."""
        return self._wanted_pause == self._pauses

    def pause_here(self) -> bool:
        """Wait for every rank to pause at this count. Return False if one is already past it."""
        self._store.set(f"wanted/{self._pauses}", "")
        self._post(count := self._count())
        together = self._meet(f"paused/{count}", count, "paused") is None
        self._pauses += together
        return together

    def close(self) -> None:
        self._closing.set()
        self._thread.join(timeout=1)

    def _meet(self, place: str, count: int, what: str) -> int | None:
        """Return None once all ranks have come to `place`, or else a rank that is past `count`."""
        store, timeout = self._store, self._rendezvous.timeout.total_seconds()
        store.add(place, 1)
        for _ in self._rendezvous.polls():
            # Counts are read first: a rank that stopped here may since have gone further.
            counts = [int(each) for each in store.multi_get(self._keys)]
            if store.add(place, 0) == len(counts):
                return None
            if max(counts) > count or store.check(["mismatch"]):
                return counts.index(max(counts))
        raise PeerLostError(
            f"Rank {self._rendezvous.rank} {what} at batch {count:,} and waited {timeout:g} s "
            f"for rank {counts.index(min(counts))}. See that rank's output, or allow a longer "
            "timeout."
        )

    def _post(self, count: int) -> None:
        self._store.set(self._keys[self._rendezvous.rank], str(count))

    def _post_stalls(self) -> None:
        seen = posted = 0
        with suppress(dist.DistError):  # The store went with rank 0, which training will report.
            while not self._closing.wait(_STALL_SECONDS):
                count, pauses = self._count(), self._pauses
                if count == seen != posted:
                    self._post(posted := count)
                    if self._store.check([f"wanted/{pauses}"]):
                        self._wanted_pause = pauses
                seen = count
