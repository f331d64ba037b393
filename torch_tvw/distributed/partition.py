"""Which process holds which of the graph's nodes, and how the processes reach each other.

One process alone never imports torch.
"""

from bisect import bisect_right
from typing import TYPE_CHECKING, Any

from .._support.payloads import Arrays, Payload
from ..topology.graph import Topology, distances, node_count

if TYPE_CHECKING:
    from .peers import PeerLinks
    from .rendezvous import Rendezvous


class Partition:
    """Links this process to those that hold its nodes' neighbours."""

    def __init__(self, topology: Topology, rendezvous: "Rendezvous | None" = None) -> None:
        self.topology, self.rendezvous = topology, rendezvous
        self.rank, self.size = (rendezvous.rank, rendezvous.size) if rendezvous else (0, 1)
        self.node_count = node_count(topology)
        self._firsts = [self.node_count * rank // self.size for rank in range(self.size + 1)]
        self.nodes = self.nodes_of(self.rank)
        self.links: PeerLinks | None = None
        if rendezvous is not None and self.size > 1:
            from . import peers

            adjacent = [self.peers_of(rank) for rank in range(self.size)]
            self._diameter = max(max(distances(adjacent, r).values()) for r in range(self.size))
            self.links = peers.PeerLinks(rendezvous, adjacent[self.rank])

    def nodes_of(self, rank: int) -> range:
        """Return the nodes that a rank holds."""
        return range(self._firsts[rank], self._firsts[rank + 1])

    def rank_of(self, node: int) -> int:
        """Return the rank that holds a node."""
        return bisect_right(self._firsts, node) - 1

    def peers_of(self, rank: int) -> list[int]:
        """Return the other ranks that hold a neighbour of this rank's nodes."""
        around = (other for node in self.nodes_of(rank) for other in self.topology.neighbors(node))
        return sorted({self.rank_of(other) for other in around} - {rank})

    def gather(
        self, note: Any, arrays: Arrays | None = None, when: str = "before the first step"
    ) -> dict[int, Payload]:
        """Return each reachable rank's JSON `note` and `arrays`, in the order of the ranks."""
        payload = Payload(note, arrays or {})
        if self.links is None:
            return {0: payload}
        from .all_gather import all_gather

        hops = self.size - 1 if self.links.tolerant else self._diameter
        items = all_gather(self.links, payload.to_bytes(), hops, when)
        return {rank: Payload.from_bytes(item) for rank, item in items.items()}

    def concatenate(self, items: list[Any]) -> list[Any]:
        """Return all ranks' JSON `items`, one list after another."""
        return [item for payload in self.gather(items).values() for item in payload.note]

    def leave(self, cause: str = "") -> None:
        """Close the links. A `cause` is passed on to the other ranks as a fault."""
        if self.links is not None:
            self.links.close(cause)
