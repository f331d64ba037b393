"""Which rows each node holds, and the order in which it sees them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._support.allocator import MEMORY, Allocator, chunks
from ..._support.matrices import Floats
from ...kernels.shuffling import Indices, draw, shuffle

# In stored numbers: a block is one quick read of a disk, and all nodes' windows are held at once.
_BLOCK, _WINDOWS = 2**14, 2**22
_MIN_BLOCKS, _MIN_WINDOW = 256, 8
_WINDOW_STREAM = 2**34


class Blocks(NamedTuple):
    """An order that suits a disk: shuffle blocks of `rows`, and then each `window` of blocks."""

    rows: int
    window: int
    allocator: Allocator = MEMORY  # For the shards. Without blocks, their order needs memory.


def choose_blocks(rows: int, numbers: int, nodes: int, allocator: Allocator) -> Blocks:
    """Return the blocks for so many stored numbers. They don't depend on the memory."""
    a_row = numbers // rows + 1
    size = max(min(_BLOCK // a_row, rows // (nodes * _MIN_BLOCKS)), 1)
    return Blocks(size, max(_WINDOWS // (nodes * size * a_row), _MIN_WINDOW), allocator)


@dataclass(frozen=True)
class Shards:
    """The rows of one process's nodes. A node's order depends on its number and the seed alone."""

    nodes: range
    rows: Sequence[Indices]
    sizes: Sequence[int]  # Of every node in the graph.
    seed: int
    start: int = 0  # The steps that were taken on other rows, before these came.
    blocks: Blocks | None = None

    def weights(self, among: Sequence[int] | None = None) -> Floats:
        """Return nodes · n_i / n, so that unequal shards still reach the pooled optimum."""
        sizes = np.array(self.sizes)
        pool = sizes if among is None else sizes[among]
        return len(pool) * sizes[self.nodes] / pool.sum()

    def draw(self, i: int, skipped: int, out: Indices) -> None:
        """Write the rows that this process's i-th node sees after its first `skipped`."""
        # A node without rows weighs nothing, so any row serves.
        rows = self.rows[i] if len(self.rows[i]) else np.zeros(1, np.int32)
        if self.blocks is None:
            draw(rows, self.seed, self.nodes[i], skipped - self.start, np.empty_like(rows), out)
            return
        turn, offset = divmod(skipped - self.start, len(rows))
        while len(out):
            for order in self._windows(rows, self.nodes[i], turn, offset, self.blocks):
                out[: len(order)] = order[: len(out)]
                if not len(out := out[len(order) :]):
                    break
            turn, offset = turn + 1, 0

    def gathered(self) -> tuple[Indices, "Shards"]:
        """Return these nodes' rows in rising order, and the shards of a copy of just those."""
        allocator = _allocator_of(self.blocks)
        places = allocator.zeros(sum(map(len, self.rows)), np.int32)
        np.concatenate(self.rows, out=places).sort()
        copies = allocator.zeros(sum(self.sizes), np.int32)
        for chunk in chunks(len(places)):
            copies[places[chunk]] = np.arange(chunk.start, chunk.stop)
        return places, replace(self, rows=[allocator.take(copies, rows) for rows in self.rows])

    def _windows(
        self, rows: Indices, node: int, turn: int, skipped: int, blocks: Blocks
    ) -> Iterator[Indices]:
        """Yield one pass through a node's rows in pieces, without the first `skipped`."""
        firsts = _shuffled(np.arange(0, len(rows), blocks.rows), self.seed, node + 1, turn)
        windows = list(chunks(len(firsts), blocks.window))
        for number, window in enumerate(windows, turn * len(windows)):
            count = int(np.minimum(len(rows) - firsts[window], blocks.rows).sum())
            if skipped < count:
                places = (firsts[window, None] + np.arange(blocks.rows)).ravel()
                chosen = rows[places[places < len(rows)]]
                yield _shuffled(chosen, self.seed, _WINDOW_STREAM + node, number)[skipped:]
            skipped = max(skipped - count, 0)


def split_rows(
    targets: NDArray[Any],
    count: int,
    split: str,
    seed: int,
    nodes: range,
    blocks: Blocks | None = None,
) -> Shards:
    """Split one table among `count` nodes as evenly as can be, and keep the shards of `nodes`."""
    if split == "shuffle" and blocks:
        return _split_blocks(len(targets), count, seed, nodes, blocks)
    rows = _allocator_of(blocks).count_up(len(targets))
    if split == "by-label":
        rows[:] = np.argsort(targets, kind="stable")
    elif split == "shuffle" and count > 1:
        rows = _shuffled(rows, seed, 0, 0)
    shards = np.array_split(rows, count)
    return Shards(nodes, shards[nodes.start : nodes.stop], [*map(len, shards)], seed, 0, blocks)


def own_shards(
    sizes: Sequence[int], seed: int, nodes: range, blocks: Blocks | None = None
) -> Shards:
    """Return the shards of `nodes`, whose own files' rows stand one after another."""
    mine = sizes[nodes.start : nodes.stop]
    rows = np.split(_allocator_of(blocks).count_up(sum(mine)), np.cumsum(mine)[:-1])
    return Shards(nodes, rows, sizes, seed, 0, blocks)


def _split_blocks(rows: int, count: int, seed: int, nodes: range, blocks: Blocks) -> Shards:
    """Share out the blocks at random. A node keeps its own in the file's order."""
    firsts = _shuffled(np.arange(0, rows, blocks.rows), seed, 0, 0)
    owners = [np.sort(owned) for owned in np.array_split(firsts, count)]
    sizes = [int(np.minimum(rows - owned, blocks.rows).sum()) for owned in owners]
    mine = sizes[nodes.start : nodes.stop]
    shards = np.split(blocks.allocator.zeros(sum(mine), np.int32), np.cumsum(mine)[:-1])
    for shard, owned in zip(shards, owners[nodes.start :], strict=False):
        for chunk in chunks(len(shard)):
            block, place = np.divmod(np.arange(chunk.start, chunk.stop), blocks.rows)
            shard[chunk] = owned[block] + place
    return Shards(nodes, shards, sizes, seed, 0, blocks)


def _allocator_of(blocks: Blocks | None) -> Allocator:
    return blocks.allocator if blocks else MEMORY


def _shuffled(items: NDArray[Any], seed: int, stream: int, turn: int) -> Indices:
    order = np.empty(len(items), np.int32)
    shuffle(items.astype(np.int32, copy=False), seed, stream, turn, order)
    return order
