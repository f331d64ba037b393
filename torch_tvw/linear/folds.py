"""Which rows are held out, and which fold each of the others is in.

Rows are lined up at random, class by class, and then taken at even intervals. So every class gives
its share, whatever the order of the file. A line goes on from one node's file to the next.
"""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .kernels.preprocessing import shuffle
from .problem import Problem

FOLDS = 5
# Streams of the shuffle that no node's order of rows uses.
_HOLDOUT_STREAM, _FOLD_STREAM = 2**32, 2**33


def held_out_rows(
    problem: Problem, sizes: list[int], own: range, fraction: float, seed: int
) -> list[NDArray[np.bool_]]:
    """Return which rows to keep back, for the `own` files among all, which have these `sizes`."""
    masks = []
    for places in _line_up(problem, sizes, own, seed, _HOLDOUT_STREAM):
        held = np.floor((places + 1) * fraction + 0.5) > np.floor(places * fraction + 0.5)
        held[places.argmin()] &= not held.all()  # Every node needs a row to train on.
        masks.append(held)
    return masks


def fold_numbers(problem: Problem, sizes: list[int], own: range, seed: int) -> NDArray[Any]:
    """Return each row's fold, for the `own` files among all, which have these `sizes`."""
    return np.concatenate([*_line_up(problem, sizes, own, seed, _FOLD_STREAM)]) % FOLDS


def _line_up(
    problem: Problem, sizes: list[int], own: range, seed: int, stream: int
) -> Iterator[NDArray[Any]]:
    """Yield, for each of the problem's files, its rows' places in the line."""
    firsts = list(accumulate(sizes, initial=0))
    ends = accumulate(sizes[own.start : own.stop], initial=0)
    for file, (start, stop) in zip(own, pairwise(ends), strict=True):
        rows = np.arange(stop - start, dtype=np.int32)
        shuffle(rows, seed, stream + file, 0, order := np.empty_like(rows))
        # Without a random turn, small files of one size would all give rows of the same class.
        turn = order[0]
        if problem.loss != "squared":
            order = order[np.argsort(problem.targets[start:stop][order], kind="stable")]
        places = np.empty(len(rows), np.int64)
        places[np.roll(order, turn)] = rows
        yield firsts[file] + places
