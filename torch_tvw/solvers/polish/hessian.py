"""The Hessian of narrow data, from a sample of the rows, as an exact sum.

A row is kept with a chance in proportion to its curvature and its leverage, so that rare columns
are not missed. The kept rows are scaled and rounded to whole numbers of about 22 bits. Their
products then add up exactly, in whatever order BLAS takes them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels import products
from ...kernels.state import kernel_rows, vector_size
from ...objective.losses import curvature_bound
from ...objective.problem import Floats, Problem
from .exact_sums import offset, power_above
from .objective import Objective, Step

_BITS = 22


class Room(NamedTuple):
    """One thread's scratch arrays for a block of rows."""

    terms: Floats
    rows: NDArray[np.int64]
    sampled: Floats
    gradient: Floats


class Sample(NamedTuple):
    """How one step draws and scales its rows."""

    rate: float
    thresholds: Floats
    leverages: Floats
    scales: Floats


class HessianSample:
    """Gives each block of rows' part of the Hessian's blocks."""

    def __init__(
        self, problem: Problem, objective: Objective, ids: NDArray[Any], leverages: Floats
    ) -> None:
        self._objective, self._ids, self._leverages = objective, ids, leverages
        self._matrix, self._bias = kernel_rows(problem.features), float(problem.bias)
        self._thresholds, columns = problem.store.zeros(len(ids)), problem.width + 1
        # The error falls as √(columns / rows), and the cost grows as rows · columns².
        self._size = min(max(2**32 // columns**2, 16 * columns), 256 * columns)
        self._leverage_weights = np.zeros(vector_size(problem.width, 1))
        self._leverage_weights[:columns] = objective.leverage_weights
        self._scales = 3 * 2.0**_BITS / offset(np.sqrt(objective.column_squares))
        self._triangle = np.flatnonzero(np.tri(columns))
        self.shape = objective.hessian_blocks, columns, columns

    def measure_leverages(self, start: int, stop: int) -> None:
        """Fill in a block's leverages."""
        rows, weights = slice(start, min(stop, len(self._ids))), self._leverage_weights
        products.multiply_one(
            self._matrix, start, rows.stop, self._bias, weights, True, self._leverages
        )
        self._leverages[rows] += 1 / len(self._scales)  # So none is 0.
        products.draw_thresholds(self._ids[rows], self._leverages[rows], self._thresholds[rows])

    def sample_for(self, step: Step) -> Sample:
        """Return the rate that should give the sample its size, and scales that fit the bits."""
        objective, rate = self._objective, math.inf
        if objective.rows > self._size:
            mass = step.curvature_mass / objective.outputs or curvature_bound(objective.loss, 1) / 2
            rate = self._size / (mass * objective.total_weight)
        scales = self._scales / power_above(math.sqrt(objective.steepest(step.smoothing)))
        return Sample(rate, self._thresholds, self._leverages, scales)

    def add_block(
        self, start: int, stop: int, curvatures: Floats, sample: Sample, room: Room, sums: Floats
    ) -> None:
        """Add some rows, which have these weighted curvatures, in whole numbers."""
        if len(sums) < len(curvatures):
            curvatures = sum(curvatures[1:], curvatures[:1]) / len(curvatures)
        rows, whole = (self._matrix, start, min(stop, len(self._ids)), self._bias), room.sampled
        for own, block in zip(curvatures, sums, strict=True):
            kept = whole[: products.sample_rows(*rows, own, sample, room.rows, whole)]
            block += kept.T @ kept

    def triangles(self, sums: Floats, sample: Sample) -> Floats:
        """Return the lower triangles of what `add_block` added up, in the columns' own units."""
        blocks = sums / np.outer(sample.scales, sample.scales)
        return blocks.reshape(len(blocks), -1)[:, self._triangle].ravel()
