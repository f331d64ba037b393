"""Telling a rank whose batches ran out early from one that is simply first to the end.

The others can't say so themselves: they are blocked, in a round or a collective that the early rank
will never join. So a thread on each rank posts its batch count whenever that stands still. While
training moves, nothing is sent.
"""

import threading
from collections.abc import Callable
from contextlib import suppress

import torch.distributed as dist

from ..distributed.rendezvous import Rendezvous
from ..errors import InputError, PeerLostError

_STALL_SECONDS = 0.25


class BatchCounts:
    """`count` returns the number of batches that this rank has begun, and never falls."""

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
        self._thread = threading.Thread(
            target=self._post_stalls, name="tvw-batch-counts", daemon=True
        )
        self._thread.start()

    def stop_here(self, epoch: int) -> None:
        """Return once every rank has stopped at this rank's count, or say which one did not."""
        count = self._count()
        if (stop := f"stopped/{epoch}/{count}") == self._last_stop:
            return
        self._last_stop = stop
        if (ahead := self._meet(stop, count, "ended its epoch")) is not None:
            mismatch = self._store.compare_set("mismatch", "", self._mismatch(count, ahead))
            raise InputError(mismatch.decode())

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

    def _mismatch(self, count: int, ahead: int) -> str:
        return (
            f"Rank {self._rendezvous.rank} ran out of batches, or was told to stop, after "
            f"{count:,}, while rank {ahead} went on. Every rank must take the same steps: give "
            "all streams one length, or set limit_train_batches or max_steps to what the shortest "
            "holds."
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
