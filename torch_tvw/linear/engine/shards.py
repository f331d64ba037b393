"""Which rows each node holds, and the order in which it sees them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.preprocessing import Indices, draw, shuffle
from ..problem import Floats


@dataclass(frozen=True)
class Shards:
    """The rows of one process's nodes. A node's order depends on its number and the seed alone."""

    nodes: range
    rows: Sequence[Indices]
    sizes: Sequence[int]  # Of every node in the graph.
    seed: int
    start: int = 0  # The steps that were taken on other rows, before these came.

    def weights(self, among: Sequence[int] | None = None) -> Floats:
        """Return nodes · n_i / n, so that unequal shards still reach the pooled optimum."""
        sizes = np.array(self.sizes)
        pool = sizes if among is None else sizes[among]
        return len(pool) * sizes[self.nodes] / pool.sum()

    def draw(self, i: int, skipped: int, out: Indices) -> None:
        """Write the rows that this process's i-th node sees after its first `skipped`."""
        # A node without rows weighs nothing, so any row serves.
        rows = self.rows[i] if len(self.rows[i]) else np.zeros(1, np.int32)
        draw(rows, self.seed, self.nodes[i], skipped - self.start, np.empty_like(rows), out)


def split_rows(targets: NDArray[Any], count: int, split: str, seed: int, nodes: range) -> Shards:
    """Split one table among `count` nodes as evenly as can be, and keep the shards of `nodes`."""
    rows = np.arange(len(targets), dtype=np.int32)
    if split == "by-label":
        rows = np.argsort(targets, kind="stable").astype(np.int32)
    elif split == "shuffle" and count > 1:
        shuffle(rows, seed, 0, 0, rows := np.empty_like(rows))
    shards = np.array_split(rows, count)
    return Shards(nodes, shards[nodes.start : nodes.stop], [len(each) for each in shards], seed)


def own_shards(sizes: Sequence[int], seed: int, nodes: range) -> Shards:
    """Return the shards of `nodes`, whose own files' rows stand one after another."""
    mine = sizes[nodes.start : nodes.stop]
    rows = np.split(np.arange(sum(mine), dtype=np.int32), np.cumsum(mine)[:-1])
    return Shards(nodes, rows, sizes, seed)
