"""The status of a local run, from what became of each of its processes."""

import os
import signal
import time
from datetime import timedelta
from functools import partial

import psutil
import pytest

from torch_tvw._support.signals import Outcome
from torch_tvw.distributed import launch

DONE, FULL = Outcome(0), Outcome(1, "tvw: The disk is full.")
WITHOUT_1 = Outcome(0, lost=(1,))
KILL, FREEZE, SEGFAULT, BUG = signal.SIGKILL, signal.SIGSTOP, signal.SIGSEGV, "exit"

# Each rank's fate, in the order in which they meet it, and what the user is told.
SURVIVED = {
    "a killed rank": [(1, KILL), (0, WITHOUT_1), (2, DONE)],
    "a frozen rank": [(1, FREEZE), (0, WITHOUT_1), (2, DONE)],
    "a rank that is killed behind another": [(1, KILL), (2, KILL), (0, WITHOUT_1)],
    "a rank that is killed after the results": [(0, DONE), (1, KILL)],
}
FAILED = {
    "disk is full.\nOnly ranks [0] finished": [(1, KILL), (0, WITHOUT_1), (2, FULL)],
    "disk is full.\nOnly ranks [1] finished": [(0, FULL), (1, DONE)],
    "rank 1: its process crashed": [(1, BUG), (0, WITHOUT_1)],
    "rank 1: its process was killed by SIGSEGV": [(1, SEGFAULT), (0, WITHOUT_1)],
    "rank 2: its process was killed by SIGKILL": [(1, KILL), (0, WITHOUT_1), (2, KILL)],
    "rank 0: its process was killed by SIGKILL": [(1, FREEZE), (0, KILL)],
}
if hasattr(signal, "SIGRTMIN"):  # Python has no name for the signals that follow it.
    UNNAMED = signal.SIGRTMIN + 1
    FAILED[f"rank 0: its process was killed by signal {UNNAMED}"] = [(0, UNNAMED)]


def meet_fate(fates, rendezvous):
    processes = [psutil.Process(pid) for pid in rendezvous.share(os.getpid())]
    rendezvous.share(None)
    for rank, fate in fates:
        if rank == rendezvous.rank:
            break
        while is_to_come(processes[rank], fate):
            time.sleep(0.01)
    if isinstance(fate, Outcome):
        return fate
    if fate != BUG:
        signal.signal(SEGFAULT, signal.SIG_DFL)
        os.kill(os.getpid(), fate)
    os._exit(1)


def is_to_come(process, fate):
    """A process that sends no report is gone once the supervisor has heard of its end."""
    ends = [psutil.STATUS_STOPPED] + [psutil.STATUS_ZOMBIE] * isinstance(fate, Outcome)
    try:
        return process.status() not in ends
    except psutil.NoSuchProcess:
        return False


def run_all(_):
    def run(fates, tolerant=True):
        freezes = FREEZE in dict(fates).values()
        launch._FAILURE_GRACE = 0.1 if freezes else 30
        work = partial(meet_fate, fates)
        return launch.run_locally(work, len(fates), timedelta(seconds=30), tolerant)

    outcomes = {name: run(fates) for name, fates in (SURVIVED | FAILED).items()}
    return outcomes | {"strict": run(SURVIVED["a killed rank"], tolerant=False)}


@pytest.fixture(scope="module")
def outcomes(ranks):
    return ranks.run(1, run_all, init=False)[0]


@pytest.mark.parametrize("name", SURVIVED)
def test_a_run_that_carries_on_succeeds_despite(outcomes, name):
    assert outcomes[name] == DONE


@pytest.mark.parametrize("message", FAILED)
def test_an_error_of_a_ranks_own_or_a_part_without_results_fails_the_run(outcomes, message):
    assert outcomes[message].status == 1
    assert message in outcomes[message].message


def test_by_default_no_loss_is_excused(outcomes):
    assert outcomes["strict"].status == 1
