"""Meeting on a store that earlier attempts have used, as under `torchrun --max-restarts`."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import torch.distributed as dist

from torch_tvw import PeerLostError
from torch_tvw.distributed.communicator import Communicator, Purpose
from torch_tvw.distributed.rendezvous import Rendezvous


@pytest.fixture
def agent(monkeypatch):
    """The store of torchrun's agent, which outlives the workers."""
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("MASTER_PORT", str(store.port))
    monkeypatch.setenv("TORCHELASTIC_USE_AGENT_STORE", "True")
    return store


def attempt(name, size, ranks, seconds=20):
    """Start `ranks` one after another, and return what each gathers from all, or its error."""

    def work(rank):
        time.sleep(0.05 * ranks.index(rank))
        try:
            rendezvous = Rendezvous.of_launcher(rank, size, timedelta(seconds=seconds))
        except PeerLostError as error:
            return str(error)
        shared = rendezvous.share(name)
        return shared + Communicator(rendezvous).all_gather(name, Purpose.SETUP)

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(work, ranks, timeout=60))


def test_no_attempt_is_confused_by_those_before_it(agent):
    assert attempt("first", 3, [0, 1, 2]) == [["first"] * 6] * 3
    assert all("for rank 1, which never" in each for each in attempt("", 3, [2, 0], seconds=0.4))
    assert attempt("rank 0 last", 3, [1, 2, 0]) == [["rank 0 last"] * 6] * 3
    assert all("for rank 0, which never" in each for each in attempt("", 3, [1, 2], seconds=0.4))
    assert attempt("smaller", 2, [1, 0]) == [["smaller"] * 4] * 2


def test_a_session_whose_rank_zero_was_killed_is_left_for_the_next(agent, monkeypatch):
    with monkeypatch.context() as patches:
        patches.setattr(Rendezvous, "_await", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            attempt("killed", 2, [0])
    assert attempt("next", 2, [1, 0]) == [["next"] * 4] * 2


def meet_with_own_restart_count(rank):
    os.environ["TORCHELASTIC_RESTART_COUNT"] = str(rank)
    limit = timedelta(seconds=10)
    ways = Rendezvous.of_launcher(rank, 2, limit), Rendezvous.of_group(None, limit)
    return [each.share(rank) for each in ways]


def test_the_hosts_restart_counts_may_differ(ranks):
    assert ranks.run(2, meet_with_own_restart_count) == [[[0, 1]] * 2] * 2


def follow_an_earlier_job(rank):
    timeout = timedelta(seconds=20)
    earlier = Rendezvous.of_launcher(rank, 2, timeout)
    earlier.share(None)
    if rank == 0:  # It is still writing that job's results when rank 1 starts the next.
        time.sleep(0.5)
    del earlier
    rendezvous = Rendezvous.of_launcher(rank, 2, timeout)
    answers = rendezvous.share(rank)
    time.sleep(0.2 * (rank == 0))
    return answers


def test_a_rank_that_finds_the_store_of_the_job_before_waits_for_its_own(ranks):
    assert ranks.run(2, follow_an_earlier_job, init=False) == [[0, 1]] * 2
