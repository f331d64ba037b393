"""The work before the first step: columns' statistics, and shuffling."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compiler import if_array, inline, kernel
from .intrinsics import LANES, fma, load, load_tail, prefetch, splat, store
from .rows import entry, span
from .state import CsrMatrix, Floats

Indices = NDArray[np.int32]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _dense_squares(rows: Any, row: int, weight: float, sums: Floats) -> None:
    width = rows.shape[1]
    start, body = row * width, width - width % LANES
    for j in range(0, body, LANES):
        prefetch(rows, start + j + 1024)
        x = load(rows, start + j)
        store(sums, j, fma(splat(weight) * x, x, load(sums, j)))
    x = load_tail(rows, start + body, width - body, 0.0)
    store(sums, body, fma(splat(weight) * x, x, load(sums, body)))


def _sparse_squares(rows: Any, row: int, weight: float, sums: Floats) -> None:
    start, stop = span(rows, row)
    for place in range(start, stop):
        j, x = entry(rows, row, place)
        sums[j] += weight * x * x


_add_squares = if_array(_dense_squares, _sparse_squares)


@kernel
def sum_squares(rows: Any, row_weights: Floats, start: int, stop: int, sums: Floats) -> None:
    """Add the weighted squares of rows start … stop − 1 to `sums`, a padded vector."""
    for row in range(start, stop):
        _add_squares(rows, row, row_weights[row] if len(row_weights) else 1.0, sums)


@kernel
def repeats(rows: CsrMatrix, last_row: NDArray[np.int64]) -> bool:
    """Return whether a row holds a column twice. `last_row` is −1 for each column."""
    for row in range(rows.shape[0]):
        for place in range(rows.starts[row], rows.starts[row + 1]):
            if last_row[rows.columns[place]] == row:
                return True
            last_row[rows.columns[place]] = row
    return False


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
def draw(shard: Indices, seed: int, node: int, skipped: int, room: Indices, out: Indices) -> None:
    """Write a node's rows for the steps after `skipped`: pass upon pass, each shuffled anew."""
    turn, offset = divmod(skipped, len(shard))
    filled = 0
    while filled < len(out):
        shuffle(shard, seed, node + 1, turn, room)
        count = min(len(shard) - offset, len(out) - filled)
        for i in range(count):
            out[filled + i] = room[offset + i]
        turn, offset, filled = turn + 1, 0, filled + count
