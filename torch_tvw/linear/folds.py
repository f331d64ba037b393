"""Which rows are held out, and which fold each of the others is in.

Rows are lined up at random, class by class, and then taken at even intervals. So every class gives
its share, whatever the order of the file. A line goes on from one node's file to the next.
"""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.store import runs
from .kernels.shuffling import shuffle

FOLDS = 5
# Streams of the shuffle that no node's order of rows uses.
_HOLDOUT_STREAM, _FOLD_STREAM = 2**32, 2**33


def held_out_rows(
    targets: NDArray[Any], sizes: list[int], own: range, fraction: float, seed: int
) -> list[NDArray[np.bool_]]:
    """Return which rows to keep back, for the `own` files among all, which have these `sizes`."""
    masks = []
    for places in _line_up(targets, sizes, own, seed, _HOLDOUT_STREAM):
        held = np.empty(len(places), np.bool_)
        for run in runs(len(places)):
            before, after = (np.floor((places[run] + k) * fraction + 0.5) for k in (0, 1))
            held[run] = after > before
        held[places.argmin()] &= not held.all()  # Every node needs a row to train on.
        masks.append(held)
    return masks


def fold_numbers(targets: NDArray[Any], sizes: list[int], own: range, seed: int) -> NDArray[Any]:
    """Return each row's fold, for the `own` files among all, which have these `sizes`."""
    lines = _line_up(targets, sizes, own, seed, _FOLD_STREAM)
    return np.concatenate([(places % FOLDS).astype(np.int8) for places in lines])


def _line_up(
    targets: NDArray[Any], sizes: list[int], own: range, seed: int, stream: int
) -> Iterator[NDArray[Any]]:
    """Yield, for each file, its rows' places in the line. Whole targets are classes."""
    firsts = list(accumulate(sizes, initial=0))
    ends = accumulate(sizes[own.start : own.stop], initial=0)
    for file, (start, stop) in zip(own, pairwise(ends), strict=True):
        rows = np.arange(stop - start, dtype=np.int32)
        shuffle(rows, seed, stream + file, 0, order := np.empty_like(rows))
        # Without a random turn, small files of one size would all give rows of the same class.
        turn = order[0]
        if targets.dtype.kind != "f":
            order = order[np.argsort(targets[start:stop][order], kind="stable")]
        places = np.empty(len(rows), np.int64)
        places[np.roll(order, turn)] = rows
        places += firsts[file]
        yield places
