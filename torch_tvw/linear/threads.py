"""Running a kernel on several threads.

numba's own pools are either unsafe after a fork or unsafe between threads. Plain threads are both,
as the kernels release the GIL.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray


class Team(NamedTuple):
    """One thread's items, first … last − 1, and the gate at which all `threads` meet."""

    first: int
    last: int
    threads: int
    gate: NDArray[np.int64]


def available_threads() -> int:
    """Return numba's thread count: all cores, unless NUMBA_NUM_THREADS says less."""
    return int(numba.config.NUMBA_NUM_THREADS)


def share_out(work: Callable[[Team], None], items: int, threads: int) -> None:
    """Call `work` on up to `threads` threads at once, each with its run of the items."""
    # More threads than shorten the longest run would only wait.
    threads = -(-items // -(-items // threads))
    gate = np.zeros(2, np.int64)
    first, *others = (
        Team(items * k // threads, items * (k + 1) // threads, threads, gate)
        for k in range(threads)
    )
    if not others:
        work(first)
        return

    def guarded(team: Team) -> None:
        try:
            work(team)
        except BaseException:
            gate[1] = 1  # No thread waits for one that has failed.
            raise

    with ThreadPoolExecutor(len(others), "tvw-kernel") as pool:
        try:
            results = [pool.submit(guarded, team) for team in others]
            work(first)
        except BaseException:
            gate[1] = 1
            raise
        for result in results:
            result.result()
