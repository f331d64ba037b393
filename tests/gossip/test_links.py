"""The transport, on real gloo connections between ranks that are threads."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

from torch_tvw import InputError, PeerLostError, Topology
from torch_tvw.gossip.channel import Channel
from torch_tvw.gossip.crew import Crew
from torch_tvw.gossip.links import Links
from torch_tvw.gossip.meeting import Meeting


def on_threads(work, size, seconds=20.0, ranks=None):
    """Return what `work(meeting)` returns or raises on each rank."""
    store = dist.HashStore()

    def one(rank):
        try:
            return work(Meeting(store, rank, size, timedelta(seconds=seconds), local=True))
        except (InputError, PeerLostError) as error:
            return error

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(one, ranks or range(size), timeout=60))


def ring_channel(meeting, tolerant=False):
    links = Links(meeting, Topology.ring(meeting.size).neighbors(meeting.rank), tolerant=tolerant)
    return links, Channel.broadcasting(links, 3, torch.float32)


def crash(links):
    for edge in links.edges.values():
        edge.cut()


def test_each_round_brings_each_neighbours_vector():
    def work(meeting):
        _, channel = ring_channel(meeting)
        heard = []
        for step in range(1, 50):
            channel.outbox.fill_(100 * meeting.rank + step)
            channel.start(step)
            heard.append({peer: vector[2].item() for peer, vector in channel.finish().items()})
        return heard

    for rank, heard in enumerate(on_threads(work, 5)):
        peers = Topology.ring(5).neighbors(rank)
        assert heard == [{peer: 100 * peer + step for peer in peers} for step in range(1, 50)]


@pytest.mark.parametrize("size", [3, 7])
def test_the_bytes_of_a_round_do_not_grow_with_the_ring(size):
    def work(meeting):
        _, channel = ring_channel(meeting)
        channel.start(1)
        channel.finish()
        return channel.bytes_sent

    assert on_threads(work, size) == [2 * (16 + 3 * 4)] * size


def test_ranks_at_different_steps_are_told_so():
    def work(meeting):
        _, channel = ring_channel(meeting)
        channel.start(1 + meeting.rank)
        channel.finish()

    errors = on_threads(work, 2)
    assert all("Every rank must take each step" in str(error) for error in errors)


@pytest.mark.parametrize("fault", ["crash", "silence"])
def test_all_ranks_name_the_lost_one_and_none_blames_a_rank_that_only_waits(fault):
    done = threading.Barrier(7)

    def work(meeting):
        links, channel = ring_channel(meeting)
        try:
            for step in range(1, 100):
                if meeting.rank == 3 and step == 5:
                    return crash(links) if fault == "crash" else None
                if meeting.rank in (2, 4) and step == 5:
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

    def work(meeting):
        peers = [[1], [0, 2], [1]][meeting.rank]
        again = Meeting(meeting.store, meeting.rank, 3, meeting.timeout, local=True)
        both = [Links(meeting, peers), Links(again, peers)]
        try:
            if meeting.rank < 2:  # Rank 0 waits for 1 on the first, and 1 for 2 on the second.
                time.sleep(meeting.rank / 2)
                channel = Channel.broadcasting(both[meeting.rank], 1, torch.float32)
                channel.start(1)
                transfers = [(1 + meeting.rank, channel._posted[1 + meeting.rank][0][1])]
                both[meeting.rank].wait(transfers, "now")
        except PeerLostError as error:
            both[0].close(str(error))
            raise
        finally:
            done.wait(30)

    assert all("rank 2, now" in str(error) for error in on_threads(work, 3, seconds=1.5)[:2])


def test_ranks_that_wait_for_each_other_in_different_ways_do_not_hang():
    def work(meeting):
        crew = Crew(Topology.ring(2), meeting)
        channel = Channel.broadcasting(crew.links, 1, torch.float32)
        if meeting.rank:
            return crew.gather(None)
        channel.start(1)
        return channel.finish()

    assert all(isinstance(each, PeerLostError) for each in on_threads(work, 2, seconds=1))


def test_a_gather_carries_parcels_of_any_size_over_neighbours_alone():
    def work(meeting):
        crew = Crew(Topology.ring(11), meeting)
        mine = torch.arange(3000 * meeting.rank).numpy()
        parcels = crew.gather({"from": meeting.rank}, {"values": mine})
        sums = [(each.note["from"], each.arrays["values"].sum()) for each in parcels.values()]
        return list(crew.links.edges), sums

    for rank, (peers, sums) in enumerate(on_threads(work, 5)):
        assert peers == Topology.ring(5).neighbors(rank)
        assert sums == [(other, sum(range(3000 * other))) for other in range(5)]


def test_survivors_gather_the_long_way_round():
    def work(meeting):
        crew = Crew(Topology.ring(6), meeting)
        crew.links.tolerant = True
        return crash(crew.links) if meeting.rank == 0 else list(crew.gather(None))

    assert on_threads(work, 6)[1:] == [[1, 2, 3, 4, 5]] * 5


def test_a_rank_that_never_joins_is_named():
    errors = on_threads(lambda meeting: meeting.share(1), 3, seconds=0.3, ranks=[0, 2])
    assert all("for rank 1, which never joined" in str(error) for error in errors)


def test_every_rank_hears_of_a_disagreement():
    errors = on_threads(lambda meeting: meeting.agree({"a": 1, "b": meeting.rank // 2}), 3)
    assert all("on b: rank 0 has 0, but rank 2 has 1" in str(error) for error in errors)


def connect_again_and_again(rank):
    for _ in range(150):
        Links(Meeting.of_group(None, timedelta(seconds=10)), {0, 1, 2} - {rank}).close()
    return rank


def test_connecting_round_a_cycle_never_deadlocks(ranks):
    assert ranks.run(3, connect_again_and_again) == [0, 1, 2]


def test_a_bare_gloo_backend_serves_as_a_group():
    def work(meeting):
        backend = dist.ProcessGroupGloo(meeting.store, meeting.rank, 3, meeting.timeout)
        ours = Meeting.of_group(backend, meeting.timeout)
        return Crew(Topology.ring(3), ours).concatenate([ours.rank])

    assert on_threads(work, 3) == [[0, 1, 2]] * 3
