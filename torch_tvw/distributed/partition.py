"""Which process holds which of the graph's nodes, and how the processes reach each other.

One process alone never imports torch.
"""

import os
from bisect import bisect_right
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._support.payloads import Arrays, Payload
from ..topology.graph import Topology, distances, node_count

if TYPE_CHECKING:
    from .peers import PeerLinks
    from .rendezvous import Rendezvous

# Up to this many bytes from all ranks, a sum is gathered. That takes fewer hops than a tree does.
_MOST_GATHERED = 2**16
_AT_FIRST = "before the first step"


class RanksLost(Exception):
    """Ranks were lost during a sum, which therefore covers other rows than the earlier ones."""


def local_processes() -> int:
    """Return how many of the job's processes share this host."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def nodes_dealt(nodes: int, rank: int, size: int) -> range:
    """Return which of so many `nodes` a rank holds, in a job of `size` ranks."""
    return range(nodes * rank // size, nodes * (rank + 1) // size)


class Partition:
    """Links this process to those that hold its nodes' neighbours.

    After a `gather`, the ranks that are still connected agree on `members` and `dead_links`.
    """

    def __init__(self, topology: Topology, rendezvous: "Rendezvous | None" = None) -> None:
        self.topology, self.rendezvous = topology, rendezvous
        self.rank, self.size = (rendezvous.rank, rendezvous.size) if rendezvous else (0, 1)
        self.node_count = node_count(topology)
        self._firsts = [self.nodes_of(rank).start for rank in range(self.size)]
        self.nodes = self.nodes_of(self.rank)
        self.members = list(range(self.size))
        self.dead_links: dict[tuple[int, int], str] = {}  # Why a rank gave a peer up.
        self.links: PeerLinks | None = None
        if rendezvous is not None and self.size > 1:
            from . import collectives, peers

            self._adjacent = [self.peers_of(rank) for rank in self.members]
            self._reaches = [max(distances(self._adjacent, r).values()) for r in self.members]
            self.links = peers.PeerLinks(rendezvous, self._adjacent[self.rank])
            self._collectives = collectives.Collectives(self.links)

    @property
    def bytes_sent(self) -> int:
        """The bytes of all gathers and sums so far."""
        return self._collectives.bytes_sent if self.links else 0

    def nodes_of(self, rank: int) -> range:
        """Return the nodes that a rank holds."""
        return nodes_dealt(self.node_count, rank, self.size)

    def live_nodes(self) -> list[int]:
        """Return the nodes of the `members`."""
        return [node for rank in self.members for node in self.nodes_of(rank)]

    def rank_of(self, node: int) -> int:
        """Return the rank that holds a node."""
        return bisect_right(self._firsts, node) - 1

    def peers_of(self, rank: int) -> list[int]:
        """Return the other ranks that hold a neighbour of this rank's nodes."""
        around = (other for node in self.nodes_of(rank) for other in self.topology.neighbors(node))
        return sorted({self.rank_of(other) for other in around} - {rank})

    def gather(
        self, note: Any, arrays: Arrays | None = None, when: str = _AT_FIRST
    ) -> dict[int, Payload]:
        """Return each reachable rank's JSON `note` and `arrays`, in the order of the ranks."""
        if self.links is None:
            return {0: Payload(note, arrays or {})}
        hops = self.size - 1 if self.links.tolerant else max(self._reaches)
        item, payloads = Payload([note, self.links.lost], arrays or {}).to_bytes(), {}
        for rank, theirs in self._collectives.all_gather(item, hops, when).items():
            (note, lost), arrays = Payload.from_bytes(theirs)
            payloads[rank] = Payload(note, arrays)
            self.dead_links |= {(rank, int(peer)): why for peer, why in lost.items()}
        self.members = list(payloads)
        return payloads

    def concatenate(self, items: list[Any]) -> list[Any]:
        """Return all ranks' JSON `items`, one list after another."""
        return [item for payload in self.gather(items).values() for item in payload.note]

    def all_reduce(self, vector: NDArray[Any], when: str) -> NDArray[Any]:
        """Return the sum of the members' vectors, the same on all, or raise `RanksLost`."""
        if self.links is None:
            return vector
        members = self.members
        if vector.nbytes * self.size <= _MOST_GATHERED:
            parts = self.gather(None, {"part": vector}, when).values()
            total = np.sum([arrays["part"] for _, arrays in parts], axis=0)
        else:
            total = self._sum_by_tree(vector, when)
        if self.members != members:
            raise RanksLost
        return total

    def broadcast(self, vector: NDArray[Any], rank: int) -> NDArray[Any]:
        """Return one rank's vector. The others give any of its size."""
        return self.all_reduce(vector if rank == self.rank else np.zeros_like(vector), _AT_FIRST)

    def hand_over(self, vector: NDArray[Any], giver: int, taker: int) -> NDArray[Any]:
        """Return the `giver`'s vector to the `taker`. Only the ranks between them see it."""
        mine = vector if giver == self.rank else np.zeros_like(vector)
        hops, parents, rank = distances(self._adjacent, taker), {}, giver
        while rank != taker:
            parents[rank] = min(self._adjacent[rank], key=hops.__getitem__)
            rank = parents[rank]
        return self._collectives.all_reduce(mine, parents, _AT_FIRST)

    def leave(self, cause: str = "") -> None:
        """Close the links. A `cause` is passed on to the other ranks as a fault."""
        if self.links is not None:
            self.links.close(cause)

    def _sum_by_tree(self, vector: NDArray[Any], when: str) -> NDArray[Any]:
        """Sum, and if a link died meanwhile, sum again on a tree that goes round it."""
        while True:
            dead = len(self.dead_links)
            total = self._collectives.all_reduce(vector, self._tree(), when)
            if self.links and self.links.tolerant:  # Only then can a loss have gone unnoticed.
                self.gather(None, when=when)
            if len(self.dead_links) == dead:
                return total

    def _tree(self) -> dict[int, int]:
        """Return each member's parent on a shortest live path to the most central one."""
        dead, members = self.dead_links, set(self.members)
        adjacent = [
            [p for p in peers if p in members and (r, p) not in dead and (p, r) not in dead]
            for r, peers in enumerate(self._adjacent)
        ]
        hops = distances(adjacent, min(self.members, key=self._reaches.__getitem__))
        return {rank: min(adjacent[rank], key=hops.__getitem__) for rank in hops if hops[rank]}
