"""Running a kernel on several threads.

numba's own pools are either unsafe after a fork or unsafe between threads. Plain threads are both,
as the kernels release the GIL.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache

import numba
from threadpoolctl import ThreadpoolController

from .barrier import Worker, abandon, items_of, make_workers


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
