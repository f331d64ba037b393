"""Threads that go through phases together inside one kernel.

A phase can take under a microsecond, far less than waking a thread does, so threads spin. But a
thread may lose its core at any time. So each phase has one share for each thread, and whoever comes
first takes a share: the others wait only for work that has begun.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .compiler import inline
from .machine import atomic_increment, atomic_increment_from, atomic_read, nap

# The board's counters lie this far apart, so that no two share a cache line. It counts the shares
# that are finished, and then for each share the phases in which it was taken.
_APART = 16
# A wait spins for about 0.1 to 1 ms. A thread that then naps falls behind, but holds nobody up.
_LEAST_SPINS, _MOST_SPINS = 2**19, 2**22
_NAP_MICROSECONDS = 2000


class Team(NamedTuple):
    """One thread's number, among `threads` that share out `items` and keep count on `board`."""

    number: int
    threads: int
    items: int
    board: NDArray[np.int64]


def make_teams(threads: int, items: int) -> list[Team]:
    """Return each thread's `Team`."""
    board = np.zeros(_APART * (threads + 1), np.int64)
    return [Team(number, threads, items, board) for number in range(threads)]


def abandon(team: Team) -> None:
    """End every wait, now and later, as a thread has failed."""
    team.board[0] = 2**62


def items_of(team: Team, share: int) -> range:
    """Return a share's run of the items."""
    return range(team.items * share // team.threads, team.items * (share + 1) // team.threads)


share_items = inline(items_of)


@inline
def take(team: Team, share: int, phase: int) -> bool:
    """Return whether this thread is the one to do `share` in `phase`, which counts from 0."""
    place = _APART * (share + 1)
    free = atomic_read(team.board, place) == phase
    return free and atomic_increment_from(team.board, place, phase)


@inline
def finish(team: Team) -> None:
    """Report a share as done."""
    atomic_increment(team.board, 0)


@inline
def await_phase(team: Team, phase: int, share_work: int) -> None:
    """Wait until all shares of `phase` are done. One that takes far too long has lost its core."""
    patience = min(max(8 * share_work, _LEAST_SPINS), _MOST_SPINS)
    while atomic_read(team.board, 0) < (phase + 1) * team.threads:
        patience -= 1
        if patience < 0:
            nap(_NAP_MICROSECONDS)
