"""The transport, on real gloo connections between ranks that are threads."""

import threading
from datetime import timedelta

import numpy as np
import pytest
import torch
import torch.distributed as dist
from numpy.testing import assert_array_equal

from tests.distributed.threads import Broadcast, on_ring, on_threads
from torch_tvw import PeerLostError, Topology
from torch_tvw.distributed.communicator import Purpose
from torch_tvw.distributed.connection import Tag
from torch_tvw.distributed.gloo import GlooConnection
from torch_tvw.distributed.peers import PeerLinks
from torch_tvw.distributed.rendezvous import Rendezvous


def ring_channel(rendezvous, tolerant=False):
    links = PeerLinks(
        rendezvous, Topology.ring(rendezvous.size).neighbors(rendezvous.rank), tolerant=tolerant
    )
    return links, Broadcast(links, 3)


@pytest.fixture
def kept_waiting(monkeypatch):
    """By rank, an event that is set once a neighbour has waited long enough to send a heartbeat."""
    events, send = {rank: threading.Event() for rank in range(8)}, GlooConnection.send_heartbeat

    def send_heartbeat(connection, position):
        send(connection, position)
        events[connection.peer].set()

    monkeypatch.setattr(GlooConnection, "send_heartbeat", send_heartbeat)
    return events


def crash(links):
    for connection in links.connections.values():
        connection.cut()


def test_each_round_brings_each_neighbours_vector():
    def work(rendezvous):
        _, channel = ring_channel(rendezvous)
        heard = []
        for step in range(1, 50):
            channel.outbox.fill_(100 * rendezvous.rank + step)
            channel.start(step)
            heard.append({peer: vector[2].item() for peer, vector in channel.finish().items()})
        return heard

    for rank, heard in enumerate(on_threads(work, 5)):
        peers = Topology.ring(5).neighbors(rank)
        assert heard == [{peer: 100 * peer + step for peer in peers} for step in range(1, 50)]


@pytest.mark.parametrize("size", [3, 7])
def test_the_bytes_of_a_round_do_not_grow_with_the_ring(size):
    def work(rendezvous):
        _, channel = ring_channel(rendezvous)
        channel.start(1)
        channel.finish()
        return channel.bytes_sent

    assert on_threads(work, size) == [2 * (16 + 3 * 4)] * size


def test_ranks_at_different_steps_are_told_so():
    def work(rendezvous):
        _, channel = ring_channel(rendezvous)
        channel.start(1 + rendezvous.rank)
        channel.finish()

    errors = on_threads(work, 2)
    assert all("Every rank must take each step" in str(error) for error in errors)


@pytest.mark.parametrize("fault", ["crash", "silence"])
def test_all_ranks_name_the_lost_one_and_none_blames_a_rank_that_only_waits(fault, kept_waiting):
    done = threading.Barrier(7)

    def work(rendezvous):
        links, channel = ring_channel(rendezvous)
        try:
            for step in range(1, 100):
                if rendezvous.rank == 3 and step == 5:
                    return crash(links) if fault == "crash" else None
                if rendezvous.rank in (2, 4) and step == 5:
                    # So their other neighbours have waited longer than they have.
                    kept_waiting[rendezvous.rank].clear()
                    assert kept_waiting[rendezvous.rank].wait(30)
                channel.start(step)
                channel.finish()
        finally:
            done.wait(30)

    errors = on_threads(work, 7, seconds=1.5)
    assert errors.pop(3) is None
    for error in errors:
        assert isinstance(error, PeerLostError)
        assert "lost its neighbour, rank 3, at step 5" in str(error)
        assert ("silent for 1.5 s" if fault == "silence" else "connection closed") in str(error)


def test_a_rank_that_waits_on_its_other_links_is_not_taken_for_lost(kept_waiting):
    done = threading.Barrier(3)

    def work(rendezvous):
        peers = [[1], [0, 2], [1]][rendezvous.rank]
        again = Rendezvous(rendezvous.store, rendezvous.rank, 3, rendezvous.timeout, local=True)
        both = [PeerLinks(rendezvous, peers), PeerLinks(again, peers)]
        try:
            if rendezvous.rank < 2:  # Rank 0 waits for 1 on the first, and 1 for 2 on the second.
                assert rendezvous.rank == 0 or kept_waiting[1].wait(30)
                links, peer = both[rendezvous.rank], 1 + rendezvous.rank
                transfer = links.connections[peer].receive(inbox := np.zeros(1), Tag.ROUND)
                links.wait([(peer, transfer)], "now")
                assert not inbox.any()
        except PeerLostError as error:
            both[0].close(str(error))
            raise
        finally:
            done.wait(30)

    assert all("rank 2, now" in str(error) for error in on_threads(work, 3, seconds=1.5)[:2])


def test_ranks_that_wait_for_each_other_in_different_ways_do_not_hang():
    def work(rendezvous):
        communicator = on_ring(rendezvous)
        channel = Broadcast(communicator.links, 1)
        if rendezvous.rank:
            return communicator.barrier(Purpose.SETUP)
        channel.start(1)
        return channel.finish()

    assert all(isinstance(each, PeerLostError) for each in on_threads(work, 2, seconds=1))


def test_a_gather_carries_payloads_of_any_size_over_neighbours_alone():
    def work(rendezvous):
        communicator = on_ring(rendezvous, nodes=11)
        mine = torch.arange(3000 * rendezvous.rank).numpy()
        names = communicator.all_gather({"from": rendezvous.rank}, Purpose.SETUP)
        arrays = communicator.all_gather(mine, Purpose.SETUP)
        sums = [(name["from"], array.sum()) for name, array in zip(names, arrays, strict=True)]
        return list(communicator.links.connections), sums

    for rank, (peers, sums) in enumerate(on_threads(work, 5)):
        assert peers == Topology.ring(5).neighbors(rank)
        assert sums == [(other, sum(range(3000 * other))) for other in range(5)]


@pytest.mark.parametrize("size", [3, 8])
def test_a_wide_sum_costs_a_rank_one_vector_for_each_of_its_links_at_most(size):
    def work(rendezvous):
        communicator = on_ring(rendezvous)
        total = communicator.sum(np.arange(10_000.0) * rendezvous.rank, Purpose.POLISH)
        return total, communicator.bytes_sent[Purpose.POLISH]

    for total, sent in on_threads(work, size):
        assert_array_equal(total, np.arange(10_000) * sum(range(size)))
        assert 80_000 <= sent <= 2 * 80_000


def test_in_a_wide_sum_all_name_the_silent_rank_and_none_a_rank_that_waits(kept_waiting):
    done = threading.Barrier(7)

    def work(rendezvous):
        communicator = on_ring(rendezvous)
        try:
            if rendezvous.rank != 3:
                assert rendezvous.rank != 2 or kept_waiting[2].wait(30)
                communicator.stage = "now"
                communicator.sum(np.zeros(10_000), Purpose.POLISH)
        finally:
            done.wait(30)

    errors = on_threads(work, 7, seconds=1.5)
    assert ["rank 3, now: it was silent" in str(each) for each in errors] == [
        r != 3 for r in range(7)
    ]


def test_survivors_gather_the_long_way_round():
    def work(rendezvous):
        communicator = on_ring(rendezvous)
        communicator.links.tolerant = True
        if rendezvous.rank == 0:
            return crash(communicator.links)
        return communicator.all_gather(rendezvous.rank, Purpose.SETUP)

    assert on_threads(work, 6)[1:] == [[1, 2, 3, 4, 5]] * 5


def test_a_rank_that_never_joins_is_named():
    errors = on_threads(lambda rendezvous: rendezvous.share(1), 3, seconds=0.3, ranks=[0, 2])
    assert all("for rank 1, which never joined" in str(error) for error in errors)


def test_every_rank_hears_of_a_disagreement():
    errors = on_threads(lambda rendezvous: rendezvous.agree({"a": 1, "b": rendezvous.rank // 2}), 3)
    assert all("on b: rank 0 has 0, but rank 2 has 1" in str(error) for error in errors)


def connect_again_and_again(rank):
    for _ in range(150):
        PeerLinks(Rendezvous.of_group(None, timedelta(seconds=10)), {0, 1, 2} - {rank}).close()
    return rank


def test_connecting_round_a_cycle_never_deadlocks(ranks):
    assert ranks.run(3, connect_again_and_again) == [0, 1, 2]


def test_a_bare_gloo_backend_serves_as_a_group():
    def work(rendezvous):
        backend = dist.ProcessGroupGloo(rendezvous.store, rendezvous.rank, 3, rendezvous.timeout)
        ours = Rendezvous.of_group(backend, rendezvous.timeout)
        return on_ring(ours).all_gather(ours.rank, Purpose.SETUP)

    assert on_threads(work, 3) == [[0, 1, 2]] * 3
