"""The passes on the CPU: compiled, and in blocks of rows that threads take as they come."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.choices import LOSSES
from ..._support.payloads import Arrays
from ...kernels import products, row_terms
from ...kernels.algebra import add_multiple
from ...kernels.compiler.intrinsics import LANES
from ...kernels.state import aligned_zeros, kernel_rows, stride, unpadded, vector_size
from ...objective.problem import Floats, Problem
from .exact_sums import offset, power_above
from .hessian import HessianSample, Room
from .objective import Objective, Step, Sums, kept_for_rows
from .smoothing import FIRST_MULTIPLIER

# A block is about this many numbers, so that it is still in the cache when it is read again.
_BLOCK = 2**20
_LEAST_WORK = 400_000  # For a thread, which takes a tenth of a millisecond to wake.


Blocks = Iterator[tuple[int, int]]


class CompiledPasses:
    """`Passes` whose sums are exact. A row's place in its file, in `ids`, decides its sampling."""

    def __init__(
        self, problem: Problem, objective: Objective, ids: NDArray[Any], threads: int
    ) -> None:
        self._objective, self._bias = objective, float(problem.bias)
        self._matrix, self._rows = kernel_rows(problem.features), len(problem.targets)
        self._width, self._outputs = problem.width, problem.outputs
        padded = -(-self._rows // LANES) * LANES
        own_targets = np.atleast_2d(problem.targets.T)
        zeros = problem.store.zeros
        targets = zeros((len(own_targets), padded))
        weights, leverages = zeros(padded), zeros(padded)
        targets[:, : self._rows] = own_targets
        weights[: self._rows] = 1 if problem.row_weights is None else problem.row_weights
        sizes = [padded] * 3 + [padded if problem.loss == "hinge" else 0]
        kept = (zeros((problem.outputs, size)) for size in sizes)
        self._state = row_terms.RowState(
            LOSSES.index(problem.loss), targets, weights, leverages, *kept
        )
        if problem.loss == "hinge":
            self._state.multipliers[:] = FIRST_MULTIPLIER
        self._has_leverages = False
        self._direction = self._padded(np.zeros(1))
        self._has_moves = True  # Whether they are the scores of `_direction` yet.

        squares = objective.column_squares
        self._gradient_offsets = self._padded(offset(np.sqrt(objective.total_weight * squares)))
        self._square_offsets = self._padded(offset(squares))
        self._hessian = (
            HessianSample(problem, objective, ids, leverages) if objective.hessian_blocks else None
        )

        work = (problem.features.size + 16 * self._rows) * stride(problem.outputs)
        # Each thread has a gradient of its own to fill and add up.
        self._threads = max(
            min(threads, work // (_LEAST_WORK + 4 * len(self._gradient_offsets))), 1
        )
        self._pool = ThreadPoolExecutor(threads, "tvw-polish")
        numbers = self._rows * (problem.width + 1) if self._hessian else problem.features.size
        count = (numbers + 4 * self._rows * problem.outputs) // _BLOCK + 1
        count += -count % self._threads
        self._block = max(-(-padded // (count * LANES)), 1) * LANES
        self._rooms = [self._make_room() for _ in range(self._threads)]

    def aim(self, direction: Floats) -> None:
        self._as_model(self._direction)[...] = direction.reshape(self._objective.shape)
        self._has_moves = False

    def slopes_along(self, lengths: Floats, smoothing: float, bounds: Floats) -> Floats:
        offsets = offset(self._objective.total_weight * bounds)[:, None]

        def work(blocks: Blocks, room: Room) -> list[Floats]:
            sums = aligned_zeros(2 * len(lengths), LANES).reshape(2, -1, LANES)
            sums[0] = offsets
            for start, stop in blocks:
                self._score_direction(start, stop)
                row_terms.add_slopes_along(self._state, start, stop, lengths, smoothing, sums)
            return [(sums[0] - offsets).sum(axis=1)]

        return self._add_up(work)[0]

    def step(self, step: Step) -> Sums:
        objective, state = self._objective, self._state
        if step.from_scratch:
            state.slopes[:] = 0
        steepest = objective.steepest(step.smoothing)
        offsets = offset(
            objective.total_weight * np.array([step.bound, 4 * steepest * self._outputs])
        )
        move = row_terms.Move(step.length, step.smoothing, step.curvature_floor, *offsets.tolist())
        # A slope's square is at most four times its loss, and a change has two slopes in it.
        growth = power_above(4 * math.sqrt(step.bound))
        hessian, curvature_offsets = self._hessian, np.empty(0)
        if step.curvature and hessian:
            curvature_offsets, sample = np.zeros(hessian.shape), hessian.sample_for(step)
        elif step.curvature:
            curvature_offsets = self._square_offsets * power_above(steepest)

        def work(blocks: Blocks, room: Room) -> list[Floats]:
            scalars, terms = np.zeros(3), room.terms
            gradient, curvature = room.gradient, curvature_offsets.copy()
            np.multiply(self._gradient_offsets, growth, out=gradient)
            for start, stop in blocks:
                self._score_direction(start, stop)
                if hessian and not self._has_leverages:
                    hessian.measure_leverages(start, stop)
                scalars += row_terms.take_step(state, start, stop, move, terms)
                self._accumulate(start, stop, terms[0], False, gradient, room)
                if step.curvature and hessian:
                    hessian.add_block(start, stop, terms[1], sample, room, curvature)
                elif step.curvature:
                    self._accumulate(start, stop, terms[1], True, curvature, room)
            add_multiple(-growth, self._gradient_offsets, gradient)
            curvature -= curvature_offsets
            return [scalars, gradient, curvature]

        scalars, gradient, curvature = self._add_up(work)
        self._has_leverages = True
        if step.curvature:
            curvature = (
                hessian.triangles(curvature, sample)
                if hessian
                else self._as_model(curvature).ravel()
            )
        return Sums(scalars, self._as_model(gradient).flatten(), curvature)

    def store_multipliers(self, smoothing: float) -> None:
        row_terms.store_multipliers(self._state, 0, len(self._state.weights), smoothing)

    def save(self) -> Arrays:
        names = kept_for_rows(self._objective.loss)
        return {name: getattr(self._state, name)[:, : self._rows] for name in names}

    def load(self, arrays: Arrays) -> None:
        for name, array in self.save().items():
            array[...] = arrays[name]

    def _make_room(self) -> Room:
        terms, rows = np.empty((2, self._outputs, self._block)), np.empty(self._block + 1, np.int64)
        sampled = np.empty((self._block, self._width + 1 if self._hessian else 0))
        return Room(terms, rows, sampled, aligned_zeros(1, len(self._direction))[0])

    def _add_up(self, work: Callable[[Blocks, Room], list[Floats]]) -> list[Floats]:
        """Return the sums of what `work` returns on each thread."""
        end = len(self._state.weights)
        blocks = iter([(at, min(at + self._block, end)) for at in range(0, end, self._block)])
        others = [self._pool.submit(work, blocks, room) for room in self._rooms[1:]]
        parts = [work(blocks, self._rooms[0]), *(each.result() for each in others)]
        self._has_moves = True
        return [reduce(iadd, sums) for sums in zip(*parts, strict=True)]

    def _score_direction(self, start: int, stop: int) -> None:
        if self._has_moves:
            return
        common = self._matrix, start, min(stop, self._rows), self._bias, self._direction
        if self._outputs == 1:
            products.multiply_one(*common, False, self._state.moves[0])
        else:
            products.multiply_many(*common, np.empty(stride(self._outputs)), self._state.moves)

    def _accumulate(
        self, start: int, stop: int, factors: Floats, squared: bool, sums: Floats, room: Room
    ) -> None:
        common = self._matrix, start, min(stop, self._rows), self._bias, factors, squared, sums
        if self._outputs == 1:
            products.accumulate_one(*common, room.rows)
        else:
            products.accumulate_many(*common, np.zeros(stride(self._outputs)))

    def _padded(self, model: Floats) -> Floats:
        """Return a model, or one row for all its outputs, in the kernels' layout."""
        (vector,) = aligned_zeros(1, vector_size(self._width, self._outputs))
        self._as_model(vector)[...] = model
        return vector

    def _as_model(self, vector: Floats) -> Floats:
        """Return a view of a padded vector, shaped (outputs, features + 1)."""
        return unpadded(vector[None], self._width, self._outputs)[0].T
