"""The processes of one `tvw train`, each with a run of the graph's nodes.

A crew of one never imports torch.
"""

from bisect import bisect_right
from typing import TYPE_CHECKING, Any

from ..parcels import Arrays, Parcel
from ..topology import Topology, distances

if TYPE_CHECKING:
    from .links import Links
    from .meeting import Meeting


class Crew:
    """Links this process to those that hold its nodes' neighbours."""

    def __init__(self, topology: Topology, meeting: "Meeting | None" = None) -> None:
        self.topology, self.meeting = topology, meeting
        self.rank, self.size = (meeting.rank, meeting.size) if meeting else (0, 1)
        self._firsts = [topology._size * rank // self.size for rank in range(self.size + 1)]
        self.nodes = self.nodes_of(self.rank)
        self.links: Links | None = None
        if meeting is not None and self.size > 1:
            from . import links

            peers = [self.peers_of(rank) for rank in range(self.size)]
            self._diameter = max(max(distances(peers, r).values()) for r in range(self.size))
            self.links = links.Links(meeting, peers[self.rank])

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
    ) -> dict[int, Parcel]:
        """Return each reachable rank's JSON `note` and `arrays`, in the order of the ranks."""
        parcel = Parcel(note, arrays or {})
        if self.links is None:
            return {0: parcel}
        from .flood import flood

        hops = self.size - 1 if self.links.tolerant else self._diameter
        items = flood(self.links, parcel.to_bytes(), hops, when)
        return {rank: Parcel.from_bytes(item) for rank, item in items.items()}

    def concatenate(self, items: list[Any]) -> list[Any]:
        """Return all ranks' JSON `items`, one list after another."""
        return [item for parcel in self.gather(items).values() for item in parcel.note]

    def leave(self, cause: str = "") -> None:
        """Close the links. A `cause` is passed on to the other ranks as a fault."""
        if self.links is not None:
            self.links.close(cause)
