"""The rows that a model learns from, and the few statistics of them that choose the settings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._support.allocator import MEMORY, Allocator, chunks
from .._support.matrices import Floats, Matrix, rows_per_chunk, take_rows
from ..kernels.compiler.threads import for_each
from ..kernels.products import sum_squares
from ..kernels.state import aligned_zeros, kernel_rows, read_only, vector_size

# Rows and models are scored in blocks of about this many numbers, which the cache holds.
_BLOCK = 2**17
_EIGENVALUE_ROWS, _EIGENVALUE_ITERATIONS = 4096, 12


@dataclass(frozen=True)
class Rows:
    """A matrix with its targets. They know nothing of a loss or a penalty."""

    features: Matrix
    targets: NDArray[Any]  # Class indices, of which 1 is the positive of two, or else floats.
    weights: Floats | None = None  # None if all are 1.
    ids: NDArray[np.int32] | None = None  # Each row's place in its file. None for 0, 1, 2, …
    bias: bool = True  # Whether each row ends in a 1.
    allocator: Allocator = MEMORY  # For all else that has a number for each row.

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def width(self) -> int:
        """The number of features."""
        return int(self.features.shape[1])

    def each_weight(self) -> Floats:
        """Return the weights, also if all are 1."""
        ones = np.broadcast_to(1.0, len(self))
        return self.allocator.copy(ones) if self.weights is None else self.weights

    def subset(self, chosen: NDArray[Any], allocator: Allocator = MEMORY) -> "Rows":
        """Return a copy of some rows, in `allocator`."""
        features = take_rows(self.features, chosen, allocator)
        weights = None if self.weights is None else allocator.take(self.weights, chosen)
        return Rows(
            features, allocator.take(self.targets, chosen), weights, None, self.bias, allocator
        )

    def centred(self, mean: float) -> Self:
        """Return the rows with `mean` taken off their targets."""
        targets = self.allocator.copy(self.targets, np.result_type(self.targets, mean))
        targets -= mean
        return replace(self, targets=targets)

    def scores(
        self, models: Floats, chosen: NDArray[Any] | None = None
    ) -> Iterator[tuple[slice | NDArray[Any], Floats]]:
        """Yield blocks of all or the `chosen` rows, and scores shaped (models, outputs, rows)."""
        flat = models.reshape(-1, self.width + 1)
        weights, biases = np.ascontiguousarray(flat[:, :-1].T), flat[:, -1:]
        dense = isinstance(self.features, np.ndarray)
        size = min(_BLOCK // len(flat), rows_per_chunk(self.features, _BLOCK * (1 if dense else 8)))
        for chunk in chunks(len(self if chosen is None else chosen), max(size, 256)):
            block = chunk if chosen is None else chosen[chunk]
            features = self.features[block].astype(np.float64, copy=False)
            scores = weights.T @ features.T if dense else (features @ weights).T
            yield block, (scores + biases).reshape(*models.shape[:2], -1)


@dataclass(frozen=True)
class Moments:
    """Sums over rows, which add up across shards and batches."""

    rows: int
    entries: int  # The numbers stored: all of a dense matrix, or a sparse one's non-zeros.
    target_squares: float
    column_squares: Floats  # The bias is the last column.

    def __add__(self, other: "Moments") -> "Moments":
        return Moments.from_array(self.to_array() + other.to_array())

    def to_array(self) -> Floats:
        """Return the sums as one vector."""
        return np.concatenate([[self.rows, self.entries, self.target_squares], self.column_squares])

    @classmethod
    def from_array(cls, sums: Floats) -> "Moments":
        """Return the moments that `to_array` laid out."""
        return cls(int(sums[0]), int(sums[1]), float(sums[2]), sums[3:])


def measure(rows: Rows, threads: int = 1, part: slice = slice(None)) -> Moments:
    """Return the weighted moments of all rows or of a `part`, in one pass and without a copy."""
    span, features, width = range(len(rows))[part], rows.features, rows.width
    if isinstance(features, np.ndarray):
        entries = len(span) * width
    else:
        entries = int(features.indptr[span.stop] - features.indptr[span.start])
    # The pieces depend on the data alone, so the sums don't depend on the threads.
    pieces = int(np.clip(entries // (2**18 + 16 * width), 1, 32))
    cuts = [span.start + len(span) * piece // pieces for piece in range(pieces + 1)]
    sums = aligned_zeros(pieces, vector_size(width, 1) + 32)
    matrix = kernel_rows(features)
    weights = read_only(np.empty(0) if rows.weights is None else rows.weights)

    def add_up(piece: int) -> None:
        sum_squares(matrix, weights, cuts[piece], cuts[piece + 1], sums[piece])

    for_each(add_up, pieces, threads)
    columns = sums.sum(axis=0)[: width + 1]
    columns[width] = rows.bias * (weights[part].sum() if len(weights) else len(span))
    target_squares = 0.0
    if rows.targets.dtype.kind == "f":
        squares = rows.allocator.copy(rows.targets[part])
        squares *= squares
        squares *= weights[part] if len(weights) else 1
        target_squares = squares.sum()
    return Moments(len(span), entries, float(target_squares), columns)


def largest_eigenvalue(rows: Rows) -> float:
    """Estimate the top eigenvalue of mean(x xᵀ), bias included, on evenly spaced rows."""
    sample = rows.features[:: max(len(rows) // _EIGENVALUE_ROWS, 1)].astype(np.float64)

    def multiply(vector: Floats) -> Floats:
        scores = sample @ vector[:-1] + vector[-1]
        return np.append(sample.T @ scores, scores.sum()) / len(scores)

    return power_iteration(multiply, rows.width + 1, _EIGENVALUE_ITERATIONS)


def power_iteration(multiply: Callable[[Floats], Floats], size: int, iterations: int) -> float:
    """Estimate the top eigenvalue of a positive semidefinite matrix, from its products."""
    vector = np.random.RandomState(0).standard_normal(size)  # NumPy freezes this stream.
    for _ in range(iterations):
        vector = multiply(vector / (np.linalg.norm(vector) or 1.0))
    return float(np.linalg.norm(vector))
