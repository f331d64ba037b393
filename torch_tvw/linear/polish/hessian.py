"""The Hessian of narrow data, from a sample of the rows, as an exact sum.

A row is kept with a chance in proportion to its curvature and its leverage, so that rare columns
are not missed. The kept rows are scaled and rounded to whole numbers of about 22 bits. Their
products then add up exactly, in whatever order BLAS takes them.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels import products
from ..kernels.state import kernel_rows, vector_size
from ..losses import curvature_bound
from ..problem import Floats, Problem
from .exact_sums import offset, power_above
from .objective import Objective, Step

_BITS = 22


class HessianSample:
    """Gives each block of rows' part of the Hessian's lower triangles."""

    def __init__(
        self, problem: Problem, objective: Objective, ids: NDArray[Any], leverages: Floats
    ) -> None:
        self._objective, self._ids, self._leverages = objective, ids, leverages
        self._matrix, self._bias = kernel_rows(problem.features), float(problem.bias)
        columns = problem.width + 1
        # The error falls as √(columns / rows), and the cost grows as rows · columns².
        self._size = min(max(2**32 // columns**2, 16 * columns), 256 * columns)
        self._leverage_weights = np.zeros(vector_size(problem.width, 1))
        self._leverage_weights[:columns] = objective.leverage_weights
        self._scales = 3 * 2.0**_BITS / offset(np.sqrt(objective.column_squares))
        self._triangle = np.flatnonzero(np.tri(columns))
        self.shape = objective.hessian_blocks, len(self._triangle)

    def measure_leverages(self, start: int, stop: int) -> None:
        """Fill in a block's leverages."""
        stop, weights = min(stop, len(self._ids)), self._leverage_weights
        products.multiply_one(self._matrix, start, stop, self._bias, weights, True, self._leverages)
        self._leverages[start:stop] += 1 / len(self._scales)  # So none is 0.

    def add_block(self, start: int, curvatures: Floats, step: Step, sums: Floats) -> None:
        """Add the rows from `start` on, which have these weighted curvatures, in whole numbers."""
        objective, ids = self._objective, self._ids[start : start + curvatures.shape[1]]
        if len(sums) < len(curvatures):
            curvatures = sum(curvatures[1:], curvatures[:1]) / len(curvatures)
        mass = step.curvature_mass / objective.outputs or curvature_bound(objective.loss, 1) / 2
        rate = (
            self._size / (mass * objective.total_weight)
            if objective.rows > self._size
            else math.inf
        )
        chosen, roots = np.empty(len(ids) + 1, np.int64), np.empty(len(ids))
        scales, leverages = self._scales_at(step), self._leverages[start:]
        for own, triangle in zip(curvatures, sums, strict=True):
            count = products.choose_rows(ids, own, leverages, rate, chosen, roots)
            whole = np.empty((count, len(scales)))
            products.quantize_rows(
                self._matrix, start, self._bias, chosen[:count], roots, scales, whole
            )
            triangle += (whole.T @ whole).take(self._triangle)

    def unscaled(self, sums: Floats, step: Step) -> Floats:
        """Return what `add_block` added up, in the columns' own units."""
        scales = self._scales_at(step)
        return (sums / np.outer(scales, scales).take(self._triangle)).ravel()

    def _scales_at(self, step: Step) -> Floats:
        return self._scales / power_above(math.sqrt(self._objective.steepest(step.smoothing)))
