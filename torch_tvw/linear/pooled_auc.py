"""The AUC of rows that several processes hold, from counts in bins, so that no score is sent."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .problem import Floats

_POWERS = np.ldexp(1.0, np.arange(-16, 65, 2))
_FIRST_EDGES = np.concatenate([-_POWERS[::-1], [0.0], _POWERS])
_REFINEMENTS = 3
_ROWS_A_BIN, _LEAST_BINS, _MOST_BINS = 8, 8, 256


def pooled_auc(
    scores: Floats, positive: NDArray[np.bool_], add_up: Callable[[Floats], Floats]
) -> float | None:
    """Return the mean AUC of the columns that have both kinds of row. Ties in a bin count half.

    Both arrays are rows × columns, and `add_up` sums over the processes. The bins' edges are moved
    a few times, until each bin holds about as many rows.
    """
    scores = scores.clip(_FIRST_EDGES[0], _FIRST_EDGES[-1])
    columns = zip(scores.T, positive.T, strict=True)
    sides = [(np.sort(own[~mask]), np.sort(own[mask])) for own, mask in columns]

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
