"""The few statistics of the data from which the settings are chosen."""

from dataclasses import dataclass

import numpy as np

from ..kernels.columns import sum_squares
from ..kernels.compiler.threads import for_each
from ..kernels.state import aligned_zeros, kernel_rows, read_only, vector_size
from ..objective.problem import Floats, Problem


@dataclass(frozen=True)
class Moments:
    """Sums over rows, which add up across shards and batches."""

    rows: int
    entries: int  # The numbers stored: all of a dense matrix, or a sparse one's non-zeros.
    target_squares: float
    column_squares: Floats  # The bias is the last column.

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.rows + other.rows,
            self.entries + other.entries,
            self.target_squares + other.target_squares,
            self.column_squares + other.column_squares,
        )

    def to_array(self) -> Floats:
        """Return the sums as one vector."""
        return np.concatenate([[self.rows, self.entries, self.target_squares], self.column_squares])

    @classmethod
    def from_array(cls, sums: Floats) -> "Moments":
        """Return the moments that `to_array` laid out."""
        return cls(int(sums[0]), int(sums[1]), float(sums[2]), sums[3:])


def measure(problem: Problem, threads: int = 1, rows: slice = slice(None)) -> Moments:
    """Return the weighted moments of some `rows`, or all, in one pass and without a copy."""
    span = range(len(problem.targets))[rows]
    features, width = problem.features, problem.width
    if isinstance(features, np.ndarray):
        entries = len(span) * width
    else:
        entries = int(features.indptr[span.stop] - features.indptr[span.start])
    # The parts depend on the data alone, so the sums don't depend on the threads.
    parts = int(np.clip(entries // (2**18 + 16 * width), 1, 32))
    cuts = [span.start + len(span) * part // parts for part in range(parts + 1)]
    sums = aligned_zeros(parts, vector_size(width, 1) + 32)
    matrix = kernel_rows(features)
    weights = read_only(np.empty(0) if problem.row_weights is None else problem.row_weights)

    def add_up(part: int) -> None:
        sum_squares(matrix, weights, cuts[part], cuts[part + 1], sums[part])

    for_each(add_up, parts, threads)
    columns = sums.sum(axis=0)[: width + 1]
    columns[width] = problem.bias * (weights[rows].sum() if len(weights) else len(span))
    target_squares = 0.0
    if problem.loss == "squared":
        squares = problem.store.copy(problem.targets[rows])
        squares *= squares
        squares *= weights[rows] if len(weights) else 1
        target_squares = squares.sum()
    return Moments(len(span), entries, float(target_squares), columns)


def largest_eigenvalue(problem: Problem, rows: int = 4096, iterations: int = 12) -> float:
    """Estimate the top eigenvalue of mean(x xᵀ), bias included, on evenly spaced rows."""
    sample = problem.features[:: max(len(problem.targets) // rows, 1)].astype(np.float64)
    vector, value = np.random.RandomState(0).standard_normal(problem.width + 1), 1.0
    for _ in range(iterations):
        vector /= np.linalg.norm(vector)
        scores = sample @ vector[:-1] + vector[-1]
        vector = np.append(sample.T @ scores, scores.sum()) / len(scores)
        value = float(np.linalg.norm(vector))
    return value
