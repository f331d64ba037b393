"""The mean AUC of some classes, each against the rest, from their rows' sorted scores."""

from collections.abc import Callable, Iterable

import numpy as np

from .._support.store import runs
from ..objective.problem import Floats

Sides = tuple[Floats, Floats]
"""The sorted scores of the negative rows, and of the positive ones."""

_POWERS = np.ldexp(1.0, np.arange(-16, 65, 2))
_FIRST_EDGES = np.concatenate([-_POWERS[::-1], [0.0], _POWERS])
_REFINEMENTS = 3
_ROWS_A_BIN, _LEAST_BINS, _MOST_BINS = 8, 8, 256


def area_under_roc(classes: Iterable[Sides]) -> float:
    """Return the share of positive-negative pairs in the right order, with ties as half."""

    def area(negatives: Floats, positives: Floats) -> float:
        pairs = sum(
            int(np.searchsorted(negatives, positives[run], side).sum())
            for run in runs(len(positives))
            for side in ("left", "right")
        )
        return pairs / (2 * len(negatives) * len(positives))

    return float(np.mean([area(*sides) for sides in classes]))


def pooled_auc(sides: list[Sides], add_up: Callable[[Floats], Floats]) -> float | None:
    """Return the AUC of several processes' rows from counts in bins, so that no score is sent.

    `add_up` sums over the processes. The bins' edges are moved a few times, until each bin holds
    about as many rows. Ties in a bin count half.
    """

    def count(edges: list[Floats]) -> Floats:
        """Return the rows in each bin, shaped (columns, negative and positive, bins)."""
        below = [
            [np.r_[0, np.searchsorted(side, cuts[1:-1]), len(side)] for side in pair]
            for pair, cuts in zip(sides, edges, strict=True)
        ]
        return add_up(np.diff(below).astype(np.float64))

    counts = count(edges := [_FIRST_EDGES] * len(sides))
    bins = int(np.clip(counts[0].sum() // _ROWS_A_BIN, _LEAST_BINS, _MOST_BINS))
    for _ in range(_REFINEMENTS):
        edges = [_even_out(*each, bins) for each in zip(edges, counts.sum(axis=1), strict=True)]
        counts = count(edges)
    areas = [
        np.sum(positives * (negatives.cumsum() - negatives / 2)) / pairs
        for negatives, positives in counts
        if (pairs := negatives.sum() * positives.sum())
    ]
    return float(np.mean(areas)) if areas else None


def _even_out(edges: Floats, counts: Floats, bins: int) -> Floats:
    """Return edges with equal counts, if the rows lie evenly in each of the old bins."""
    below, used = np.append(0, counts.cumsum()), np.flatnonzero(counts)
    inner = np.interp(np.linspace(0, below[-1], bins + 1)[1:-1], below, edges)
    return np.r_[edges[used[0]], inner, edges[used[-1] + 1]] if len(used) else np.zeros(bins + 1)
