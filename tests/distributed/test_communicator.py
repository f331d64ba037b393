"""The communicator over another transport than gloo, and what it tells of a failure."""

import queue
import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.distributed.threads import on_threads
from torch_tvw import InputError
from torch_tvw.distributed.communicator import Communicator, Purpose


@dataclass
class Arrival:
    """Receives of one tag are awaited in the order of their posting, so a queue will do."""

    inbox: queue.Queue | None = None
    buffer: np.ndarray | None = None

    def wait(self, timeout):
        if self.inbox is not None:
            self.buffer[...] = self.inbox.get(timeout=timeout.total_seconds())


@dataclass
class QueueConnection:
    queues: dict
    rank: int
    peer: int

    def send(self, buffer, tag):
        self.queues[self.rank, self.peer, tag].put(buffer.copy())
        return Arrival()

    def receive(self, buffer, tag):
        return Arrival(self.queues[self.peer, self.rank, tag], buffer)

    def take_heartbeat(self):
        return 0

    def close_notice(self):
        return ""

    def _nothing(self, *_):
        pass

    send_heartbeat = send_close_notice = cut = _nothing


@dataclass
class QueueGroup:
    queues: dict
    rank: int
    size: int
    timeout = timedelta(seconds=20)

    def connect(self, peers):
        return {peer: QueueConnection(self.queues, self.rank, peer) for peer in peers}


def test_any_connection_will_do():
    queues = defaultdict(queue.Queue)
    for key in np.ndindex(5, 5, 8):
        assert queues[key].empty()

    def work(rank):
        with Communicator(QueueGroup(queues, rank, 5)) as communicator:
            communicator.barrier(Purpose.SETUP)
            assert communicator.all_gather({"a": rank}, Purpose.SETUP) == [
                {"a": r} for r in range(5)
            ]
            for shape in [(3,), (200, 100)]:  # A small sum is gathered, and a large one isn't.
                own = np.full(shape, 1.0 + rank)
                assert_array_equal(communicator.sum(own, Purpose.POLISH), np.full(shape, 15))
                assert_array_equal(communicator.broadcast(own, 3, Purpose.LAM), np.full(shape, 4))
            return set(communicator.bytes_sent)

    with ThreadPoolExecutor(5) as pool:
        used = list(pool.map(work, range(5), timeout=60))
    assert used == [{Purpose.SETUP, Purpose.POLISH, Purpose.LAM}] * 5


def test_the_communicator_needs_no_torch():
    script = "import sys, torch_tvw.distributed.communicator; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


@pytest.mark.parametrize(
    ("private", "kind", "heard"),
    [
        (False, InputError, "Rank 2 failed: a secret"),
        (True, InputError, "Rank 2 failed while reading: bad input."),
        (True, FileNotFoundError, "Rank 2 failed while reading: a system error."),
        (True, KeyError, "Rank 2 failed while reading: KeyError."),
    ],
)
def test_of_a_private_ranks_error_the_others_hear_only_its_kind(private, kind, heard):
    def work(rendezvous):
        communicator = Communicator(rendezvous, [[1], [0, 2], [1]], private=private)
        communicator.stage = "while reading"
        if rendezvous.rank < 2:
            with communicator:
                return communicator.barrier(Purpose.SETUP)
        with pytest.raises(kind), communicator:
            raise kind("a secret")
        return None

    for error in on_threads(work, 3)[:2]:
        assert heard in str(error)
        assert ("secret" in str(error)) != private
