"""Running a kernel on several threads, which go through phases together.

numba's own pools are either unsafe after a fork or unsafe between threads. Plain threads are both,
as the kernels release the GIL.

A phase can take under a microsecond, far less than waking a thread does, so threads spin. But a
thread may lose its core at any time. So each phase has one share for each thread, and whoever comes
first takes a share: the others wait only for work that has begun.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from .intrinsics import atomic_increment, atomic_increment_from, atomic_read, nap
from .jit import inline

# The counters lie this far apart, so that no two share a cache line. It counts the shares
# that are finished, and then for each share the phases in which it was taken.
_APART = 16
# A wait spins for about 0.1 to 1 ms. A thread that then naps falls behind, but holds nobody up.
_MIN_SPINS, _MAX_SPINS = 2**19, 2**22
_NAP_MICROSECONDS = 2000


class Worker(NamedTuple):
    """One thread's number, among `threads` that share out `items` and keep count on `counters`."""

    number: int
    threads: int
    items: int
    counters: NDArray[np.int64]


def make_workers(threads: int, items: int) -> list[Worker]:
    """Return each thread's `Worker`."""
    counters = np.zeros(_APART * (threads + 1), np.int64)
    return [Worker(number, threads, items, counters) for number in range(threads)]


def abandon(worker: Worker) -> None:
    """End every wait, now and later, as a thread has failed."""
    worker.counters[0] = 2**62


def items_of(worker: Worker, share: int) -> range:
    """Return a share's run of the items."""
    items, threads = worker.items, worker.threads
    return range(items * share // threads, items * (share + 1) // threads)


share_items = inline(items_of)


@inline
def take(worker: Worker, share: int, phase: int) -> bool:
    """Return whether this thread is the one to do `share` in `phase`, which counts from 0."""
    place = _APART * (share + 1)
    free = atomic_read(worker.counters, place) == phase
    return free and atomic_increment_from(worker.counters, place, phase)


@inline
def finish(worker: Worker) -> None:
    """Report a share as done."""
    atomic_increment(worker.counters, 0)


@inline
def await_phase(worker: Worker, phase: int, share_work: int) -> None:
    """Wait until all shares of `phase` are done. One that takes far too long has lost its core."""
    patience = min(max(8 * share_work, _MIN_SPINS), _MAX_SPINS)
    while atomic_read(worker.counters, 0) < (phase + 1) * worker.threads:
        patience -= 1
        if patience < 0:
            nap(_NAP_MICROSECONDS)


def available_threads() -> int:
    """Return numba's thread count: all cores, unless NUMBA_NUM_THREADS says less."""
    return int(numba.config.NUMBA_NUM_THREADS)


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep NumPy's own threads from spinning on the cores that the kernels need."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # Finding the libraries takes milliseconds.


def for_each(work: Callable[[int], None], items: int, threads: int) -> None:
    """Call `work` with 0 … items − 1, on up to `threads` threads."""

    def do_share(worker: Worker) -> None:
        for item in items_of(worker, worker.number):
            work(item)

    on_workers(do_share, items, threads)


def on_workers(work: Callable[[Worker], None], items: int, threads: int) -> None:
    """Call `work` on up to `threads` threads at once, to share out `items` among them."""
    # More threads than shorten the longest share would only wait.
    first, *others = make_workers(-(-items // -(-items // threads)), items)
    if not others:
        work(first)
        return

    def guarded(worker: Worker) -> None:
        try:
            work(worker)
        except BaseException:
            abandon(worker)
            raise

    with ThreadPoolExecutor(len(others), "tvw-kernel") as pool:
        results = [pool.submit(guarded, worker) for worker in others]
        guarded(first)
        for result in results:
            result.result()
