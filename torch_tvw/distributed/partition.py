"""Which process holds which of the graph's nodes."""

import os
from bisect import bisect_right
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

from ..topology.graph import Topology, node_count
from .communicator import Communicator, Purpose

if TYPE_CHECKING:
    from .rendezvous import Rendezvous

T = TypeVar("T")


def local_processes() -> int:
    """Return how many of the job's processes share this host."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def nodes_of_rank(nodes: int, rank: int, size: int) -> range:
    """Return which of so many `nodes` a rank holds, in a job of `size` ranks."""
    return range(nodes * rank // size, nodes * (rank + 1) // size)


class Partition:
    """Its `communicator` links this process to those that hold its nodes' neighbours."""

    def __init__(
        self, topology: Topology, rendezvous: "Rendezvous | None" = None, *, private: bool = True
    ) -> None:
        self.topology, self.rendezvous = topology, rendezvous
        self.rank, self.size = (rendezvous.rank, rendezvous.size) if rendezvous else (0, 1)
        self.node_count = node_count(topology)
        self._firsts = [self.nodes_of(rank).start for rank in range(self.size)]
        self.nodes = self.nodes_of(self.rank)
        neighbors = [*map(self.peers_of, range(self.size))] if self.size > 1 else None
        self.communicator = Communicator(rendezvous, neighbors, private=private)

    def nodes_of(self, rank: int) -> range:
        """Return the nodes that a rank holds."""
        return nodes_of_rank(self.node_count, rank, self.size)

    def live_nodes(self) -> list[int]:
        """Return the nodes of the ranks that are not lost."""
        return [node for rank in self.communicator.members for node in self.nodes_of(rank)]

    def rank_of(self, node: int) -> int:
        """Return the rank that holds a node."""
        return bisect_right(self._firsts, node) - 1

    def peers_of(self, rank: int) -> list[int]:
        """Return the other ranks that hold a neighbour of this rank's nodes."""
        around = (other for node in self.nodes_of(rank) for other in self.topology.neighbors(node))
        return sorted({self.rank_of(other) for other in around} - {rank})

    def gather_nodes(self, items: Sequence[T], purpose: Purpose) -> list[T]:
        """Return every node's JSON item, given those of this process's nodes."""
        return [item for own in self.communicator.all_gather(list(items), purpose) for item in own]
