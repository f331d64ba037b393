"""Running a kernel on several threads.

numba's own pools are either unsafe after a fork or unsafe between threads. Plain threads are both,
as the kernels release the GIL.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba

from .kernels.teamwork import Team, abandon, items_of, make_teams


def available_threads() -> int:
    """Return numba's thread count: all cores, unless NUMBA_NUM_THREADS says less."""
    return int(numba.config.NUMBA_NUM_THREADS)


def for_each(work: Callable[[int], None], items: int, threads: int) -> None:
    """Call `work` with 0 … items − 1, on up to `threads` threads."""

    def do_share(team: Team) -> None:
        for item in items_of(team, team.number):
            work(item)

    as_team(do_share, items, threads)


def as_team(work: Callable[[Team], None], items: int, threads: int) -> None:
    """Call `work` on up to `threads` threads at once, to share out `items` among them."""
    # More threads than shorten the longest share would only wait.
    first, *others = make_teams(-(-items // -(-items // threads)), items)
    if not others:
        work(first)
        return

    def guarded(team: Team) -> None:
        try:
            work(team)
        except BaseException:
            abandon(team)
            raise

    with ThreadPoolExecutor(len(others), "tvw-kernel") as pool:
        results = [pool.submit(guarded, team) for team in others]
        guarded(first)
        for result in results:
            result.result()
