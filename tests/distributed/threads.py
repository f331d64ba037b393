"""Ranks that are threads, with real gloo connections."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import torch
import torch.distributed as dist

from torch_tvw import InputError, PeerLostError, Topology
from torch_tvw.distributed.partition import Partition
from torch_tvw.distributed.rendezvous import Rendezvous
from torch_tvw.gossip.transports import Channel, Message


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


def on_ring(rendezvous, nodes=None):
    """Return the communicator of a ring."""
    return Partition(Topology.ring(nodes or rendezvous.size), rendezvous).communicator
