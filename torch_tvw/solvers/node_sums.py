"""One vector a node, summed or passed round in the nodes' order, and never all held at once."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..distributed.partition import Partition, RanksLost
from ..objective.problem import Floats

# The numbers that one gather may bring, unless a single node has more.
_MOST_GATHERED = 2**20


def sum_over_nodes(partition: Partition, vectors: Sequence[Floats]) -> Floats:
    """Return the sum of all nodes' vectors, given this process's, while no rank may be lost.

    The running sum goes from each rank to the next, so its bits are the same on any processes.
    """
    total, last = np.zeros(len(vectors[0])), partition.size - 1
    for rank in range(partition.size):
        if rank == partition.rank:
            total = sum(vectors, total)
        if rank < last:
            total = partition.hand_over(total, rank, rank + 1)
    return partition.broadcast(total, last)


def stream_nodes(partition: Partition, vectors: Floats, when: str) -> Iterator[Floats]:
    """Yield all live nodes' vectors in their order, in new stacks of a few, or raise `RanksLost`.

    `vectors` stacks this process's. All ranks must take all stacks together.
    """
    members, nodes, first = partition.members, partition.live_nodes(), partition.nodes.start
    count = max(_MOST_GATHERED // vectors[0].size, 1)
    for start in range(0, len(nodes), count):
        span = nodes[start : start + count]
        mine = vectors[max(span[0] - first, 0) : max(span[-1] + 1 - first, 0)]
        payloads = partition.gather(None, {"vectors": mine} if len(mine) else {}, when).values()
        if partition.members != members:
            raise RanksLost
        stacks = [arrays["vectors"] for _, arrays in payloads if arrays]
        yield np.concatenate(stacks, out=np.empty((len(span), *vectors.shape[1:])))
