"""Random orders of rows, which a seed fixes on any machine."""

import numpy as np
from numpy.typing import NDArray

from .compiler.jit import inline, kernel

Indices = NDArray[np.int32]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inline
def scramble(bits: np.uint64) -> np.uint64:
    """Return the output function of the SplitMix64 generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def shuffle(items: Indices, seed: int, stream: int, turn: int, out: Indices) -> None:
    """Write a permutation of `items` that the three numbers determine, in any NumPy version."""
    bits = scramble(scramble(np.uint64(seed) + _GOLDEN) + np.uint64(stream))
    bits = scramble(bits + np.uint64(turn))
    for i in range(len(items)):
        bits += _GOLDEN
        j = ((scramble(bits) >> np.uint64(32)) * np.uint64(i + 1)) >> np.uint64(32)
        out[i] = out[j]
        out[j] = items[i]


@kernel
def draw(
    shard: Indices, seed: int, node: int, skipped: int, scratch: Indices, out: Indices
) -> None:
    """Write a node's rows for the steps after `skipped`: pass upon pass, each shuffled anew."""
    turn, offset = divmod(skipped, len(shard))
    filled = 0
    while filled < len(out):
        shuffle(shard, seed, node + 1, turn, scratch)
        count = min(len(shard) - offset, len(out) - filled)
        for i in range(count):
            out[filled + i] = scratch[offset + i]
        turn, offset, filled = turn + 1, 0, filled + count
