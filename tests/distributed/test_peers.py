"""The transport, on real gloo connections between ranks that are threads."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import numpy as np
import pytest
import torch
import torch.distributed as dist
from numpy.testing import assert_array_equal

from torch_tvw import InputError, PeerLostError, Topology
from torch_tvw.distributed.partition import Partition
from torch_tvw.distributed.peers import PeerLinks
from torch_tvw.distributed.rendezvous import Rendezvous
from torch_tvw.gossip.channel import Channel, Message


def on_threads(work, size, seconds=20.0, ranks=None):
    """Return what `work(rendezvous)` returns or raises on each rank."""
    store = dist.HashStore()

    def one(rank):
        try:
            return work(Rendezvous(store, rank, size, timedelta(seconds=seconds), local=True))
        except (InputError, PeerLostError) as error:
            return error

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(one, ranks or range(size), timeout=60))


class Broadcast(Channel):
    """Sends the one vector `outbox` to every peer."""

    def __init__(self, links, numel):
        message, peers = Message(numel, torch.float32), links.connections
        super().__init__(links, dict.fromkeys(peers, message), dict.fromkeys(peers, numel))
        self.outbox = message.vector


def ring_channel(rendezvous, tolerant=False):
    links = PeerLinks(
        rendezvous, Topology.ring(rendezvous.size).neighbors(rendezvous.rank), tolerant=tolerant
    )
    return links, Broadcast(links, 3)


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
def test_all_ranks_name_the_lost_one_and_none_blames_a_rank_that_only_waits(fault):
    done = threading.Barrier(7)

    def work(rendezvous):
        links, channel = ring_channel(rendezvous)
        try:
            for step in range(1, 100):
                if rendezvous.rank == 3 and step == 5:
                    return crash(links) if fault == "crash" else None
                if rendezvous.rank in (2, 4) and step == 5:
                    time.sleep(0.5)  # So their other neighbours have waited longer than they have.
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


def test_a_rank_that_waits_on_its_other_links_is_not_taken_for_lost():
    done = threading.Barrier(3)

    def work(rendezvous):
        peers = [[1], [0, 2], [1]][rendezvous.rank]
        again = Rendezvous(rendezvous.store, rendezvous.rank, 3, rendezvous.timeout, local=True)
        both = [PeerLinks(rendezvous, peers), PeerLinks(again, peers)]
        try:
            if rendezvous.rank < 2:  # Rank 0 waits for 1 on the first, and 1 for 2 on the second.
                time.sleep(rendezvous.rank / 2)
                channel = Broadcast(both[rendezvous.rank], 1)
                channel.start(1)
                transfers = [(1 + rendezvous.rank, channel._posted[1 + rendezvous.rank][0][1])]
                both[rendezvous.rank].wait(transfers, "now")
        except PeerLostError as error:
            both[0].close(str(error))
            raise
        finally:
            done.wait(30)

    assert all("rank 2, now" in str(error) for error in on_threads(work, 3, seconds=1.5)[:2])


def test_ranks_that_wait_for_each_other_in_different_ways_do_not_hang():
    def work(rendezvous):
        partition = Partition(Topology.ring(2), rendezvous)
        channel = Broadcast(partition.links, 1)
        if rendezvous.rank:
            return partition.gather(None)
        channel.start(1)
        return channel.finish()

    assert all(isinstance(each, PeerLostError) for each in on_threads(work, 2, seconds=1))


def test_a_gather_carries_payloads_of_any_size_over_neighbours_alone():
    def work(rendezvous):
        partition = Partition(Topology.ring(11), rendezvous)
        mine = torch.arange(3000 * rendezvous.rank).numpy()
        payloads = partition.gather({"from": rendezvous.rank}, {"values": mine})
        sums = [(each.note["from"], each.arrays["values"].sum()) for each in payloads.values()]
        return list(partition.links.connections), sums

    for rank, (peers, sums) in enumerate(on_threads(work, 5)):
        assert peers == Topology.ring(5).neighbors(rank)
        assert sums == [(other, sum(range(3000 * other))) for other in range(5)]


@pytest.mark.parametrize("size", [3, 8])
def test_a_wide_sum_costs_a_rank_one_vector_for_each_of_its_links_at_most(size):
    def work(rendezvous):
        partition = Partition(Topology.ring(size), rendezvous)
        total = partition.all_reduce(np.arange(10_000.0) * rendezvous.rank, "now")
        return total, partition.bytes_sent

    for total, sent in on_threads(work, size):
        assert_array_equal(total, np.arange(10_000) * sum(range(size)))
        assert 80_000 <= sent <= 2 * 80_000


def test_in_a_wide_sum_all_name_the_silent_rank_and_none_a_rank_that_waits():
    done = threading.Barrier(7)

    def work(rendezvous):
        partition = Partition(Topology.ring(7), rendezvous)
        try:
            if rendezvous.rank != 3:
                time.sleep(0.5 * (rendezvous.rank == 2))
                partition.all_reduce(np.zeros(10_000), "now")
        finally:
            done.wait(30)

    errors = on_threads(work, 7, seconds=1.5)
    assert ["rank 3, now: it was silent" in str(each) for each in errors] == [
        r != 3 for r in range(7)
    ]


def test_survivors_gather_the_long_way_round():
    def work(rendezvous):
        partition = Partition(Topology.ring(6), rendezvous)
        partition.links.tolerant = True
        return crash(partition.links) if rendezvous.rank == 0 else list(partition.gather(None))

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
        return Partition(Topology.ring(3), ours).concatenate([ours.rank])

    assert on_threads(work, 3) == [[0, 1, 2]] * 3
