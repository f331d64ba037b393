"""The passes on the CPU: compiled, and in blocks of rows that threads take as they come."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import iadd
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._support.allocator import chunks
from ..._support.matrices import Floats
from ..._support.payloads import Arrays
from ...distributed.communicator import Grid
from ...kernels import products
from ...kernels.algebra import add_multiple
from ...kernels.compiler.intrinsics import LANES
from ...kernels.products import Block
from ...kernels.row_terms import Move, RowState, add_slopes_along, store_multipliers, take_step
from ...kernels.state import aligned_zeros, kernel_rows, stride, unpadded, vector_size
from ...objective.losses import make_loss
from ...objective.rows import Rows
from .exact_sums import odd, offset, power_above
from .objective import FIRST_MULTIPLIER, Objective, Step, Sums, row_state_names

BLOCK = 2**20  # About so many numbers, so that it is still in the cache when it is read again.
MIN_THREAD_WORK = 400_000  # Numbers. A thread takes a tenth of a millisecond to wake.
# A sampled Hessian's error falls as √(columns / rows), and its cost grows as rows · columns².
_SAMPLE_PRODUCTS, _SAMPLED_A_COLUMN = 2**32, (16, 256)
_SAMPLE_BITS = 22  # In a sampled column's norm. Products then have 44, which leaves 9 to spare.

Blocks = Iterator[Block]


class Workspace(NamedTuple):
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
    centre: Floats
    centred: bool
    exact: bool  # Whether the rows are left unrounded, to be split in two.


class HessianSample:
    """The Hessian of narrow data, from a sample of the rows, as an exact sum.

    A row is kept with a chance in proportion to its curvature and its leverage, so that rare
    columns are not missed. The kept rows are scaled and rounded to whole numbers. Their products
    then add up exactly, in whatever order BLAS takes them.

    An exact Hessian takes all rows. What their rounding leaves is rounded too, on a finer grid, and
    the two parts' three products are summed apart.
    """

    def __init__(self, objective: Objective, rows: Rows, leverages: Floats) -> None:
        self._objective, self._leverages = objective, leverages
        self._ids = rows.allocator.count_up(len(rows)) if rows.ids is None else rows.ids
        self._thresholds, columns = rows.allocator.zeros(len(rows)), rows.width + 1
        least, most = (each * columns for each in _SAMPLED_A_COLUMN)
        self._size = min(max(_SAMPLE_PRODUCTS // columns**2, least), most)
        self._leverage_weights = np.zeros(vector_size(rows.width, 1))
        self._leverage_weights[:columns] = objective.leverage_weights
        self.centre(np.zeros(columns), objective.moments.column_squares)
        self._triangle = np.flatnonzero(np.tri(columns))
        bound = make_loss(objective.loss.name).max_curvature  # For a guess at the mean curvature.
        self._first_mass = bound / 2 if objective.loss.bounded else min(objective.desired_size, 1)
        self.shape = 3 if objective.exact_hessian else objective.hessian_blocks, columns, columns

    def centre(self, means: Floats, squares: Floats) -> None:
        """Take the columns about `means`, where they have these sums of `squares` at most."""
        self._centre, self._scales = means, 3 * 2.0**_SAMPLE_BITS / offset(np.sqrt(squares))

    def measure_leverages(self, block: Block) -> None:
        """Fill in a block's leverages."""
        rows = slice(block.start, block.stop)
        products.multiply_one(block, self._leverage_weights, True, self._leverages)
        self._leverages[rows] += 1 / len(self._scales)  # So none is 0.
        products.draw_thresholds(self._ids[rows], self._leverages[rows], self._thresholds[rows])

    def sample_for(self, step: Step) -> Sample:
        """Return the rate that should give the sample its size, and scales that fit the bits."""
        objective, rate = self._objective, math.inf
        if objective.rows > self._size and not objective.exact_hessian:
            mass = step.curvature_mass / objective.loss.outputs or self._first_mass
            rate = self._size / (mass * objective.total_weight)
        scales = self._scales / power_above(math.sqrt(step.max_curvature))
        centring = self._centre, bool(self._centre.any()), objective.exact_hessian
        return Sample(rate, self._thresholds, self._leverages, scales, *centring)

    def add_block(
        self, block: Block, curvatures: Floats, sample: Sample, space: Workspace, sums: Floats
    ) -> None:
        """Add some rows, which have these weighted curvatures, in whole numbers."""
        if sample.exact:
            count = products.sample_rows(block, curvatures[0], sample, space.rows, space.sampled)
            rows = space.sampled[:count]
            high = np.rint(rows)
            low = np.rint((rows - high) * 2.0**self._objective.hessian_bits)
            sums += [high.T @ high, high.T @ low, low.T @ low]
            return
        if len(sums) < len(curvatures):
            curvatures = sum(curvatures[1:], curvatures[:1]) / len(curvatures)
        for own, total in zip(curvatures, sums, strict=True):
            count = products.sample_rows(block, own, sample, space.rows, space.sampled)
            total += space.sampled[:count].T @ space.sampled[:count]

    def triangles(self, sums: Floats, sample: Sample) -> Floats:
        """Return the lower triangles of what `add_block` added up, in the columns' own units."""
        blocks = sums / np.outer(sample.scales, sample.scales)
        if sample.exact:  # The three parts, whose sum is the Hessian.
            blocks[1] = blocks[1] + blocks[1].T
            blocks *= 2.0 ** (-self._objective.hessian_bits * np.arange(3.0))[:, None, None]
        return blocks.reshape(len(blocks), -1)[:, self._triangle].ravel()


class CompiledPasses:
    """`Passes` whose sums are exact."""

    def __init__(self, objective: Objective, rows: Rows, threads: int) -> None:
        self._objective, self._rows = objective, len(rows)
        self._width, self._outputs = rows.width, objective.loss.outputs
        padded, zeros = -(-self._rows // LANES) * LANES, rows.allocator.zeros
        own_targets = np.atleast_2d(rows.targets.T)
        targets = zeros((len(own_targets), padded))
        weights, leverages = zeros(padded), zeros(padded)
        targets[:, : self._rows] = own_targets
        weights[: self._rows] = 1 if rows.weights is None else rows.weights
        sizes = [padded] * 3 + [0 if objective.loss.smooth else padded]
        kept = (zeros((self._outputs, size)) for size in sizes)
        self._state = RowState(objective.loss.compiled, targets, weights, leverages, *kept)
        self._state.multipliers[:] = FIRST_MULTIPLIER
        self._has_leverages = False
        self._direction = self._padded(np.zeros(1))
        self._has_moves = True  # Whether they are the scores of `_direction` yet.

        squares = objective.moments.column_squares
        self._gradient_offsets = self._padded(offset(np.sqrt(objective.total_weight * squares)))
        self._square_offsets = self._padded(offset(squares))
        narrow = objective.hessian_blocks
        self._hessian = HessianSample(objective, rows, leverages) if narrow else None

        work = (rows.features.size + 16 * self._rows) * stride(self._outputs)
        # Each thread has a gradient of its own to fill and add up.
        worthwhile = work // (MIN_THREAD_WORK + 4 * len(self._gradient_offsets))
        threads = max(min(threads, worthwhile), 1)
        self._pool = ThreadPoolExecutor(threads, "tvw-polish")
        numbers = self._rows * (rows.width + 1) if narrow else rows.features.size
        count = (numbers + 4 * self._rows * self._outputs) // BLOCK + 1
        count += -count % threads
        size, matrix = max(-(-padded // (count * LANES)), 1) * LANES, kernel_rows(rows.features)
        spans = chunks(len(rows), size)
        self._blocks = [Block(matrix, each.start, each.stop, float(rows.bias)) for each in spans]
        self._workspaces = [self._make_workspace(size) for _ in range(threads)]

    def set_direction(self, direction: Floats) -> None:
        self._as_model(self._direction)[...] = direction.reshape(self._objective.shape)
        self._has_moves = False

    def slopes_along(
        self, lengths: Floats, smoothing: float, bounds: Floats, max_slope: float
    ) -> tuple[Floats, Grid]:
        offsets = offset(self._objective.total_weight * bounds)[:, None]
        move = Move(0.0, smoothing, 0.0, 0.0, 0.0, max_slope)

        def work(blocks: Blocks, space: Workspace) -> list[Floats]:
            sums = aligned_zeros(2 * len(lengths), LANES).reshape(2, -1, LANES)
            sums[0] = offsets
            for block in blocks:
                self._score_direction(block)
                add_slopes_along(self._state, block.start, block.stop, lengths, move, sums)
            return [(sums[0] - offsets).sum(axis=1)]

        return self._add_up(work)[0], lambda: np.spacing(offsets[:, 0])

    def step(self, step: Step) -> tuple[Sums, Grid]:
        objective, state, loss = self._objective, self._state, self._objective.loss
        if step.from_scratch:
            state.slopes[:] = 0
        bounds = np.array([step.bound, 4 * step.max_curvature * self._outputs])
        offsets = offset(objective.total_weight * bounds)
        move = Move(step.length, step.smoothing, step.curvature_floor, *offsets.tolist())
        # A change of the gradient has two slopes in it.
        growth = power_above(2 * loss.slope_factor * math.sqrt(step.bound))
        hessian, curvature_offsets = self._hessian, np.empty(0)
        if step.curvature and hessian:
            curvature_offsets, sample = np.zeros(hessian.shape), hessian.sample_for(step)
        elif step.curvature:
            curvature_offsets = self._square_offsets * power_above(step.max_curvature)

        def work(blocks: Blocks, space: Workspace) -> list[Floats]:
            scalars, terms = np.zeros(3), space.terms
            gradient, curvature = space.gradient, curvature_offsets.copy()
            np.multiply(self._gradient_offsets, growth, out=gradient)
            for block in blocks:
                self._score_direction(block)
                if hessian and not self._has_leverages:
                    hessian.measure_leverages(block)
                scalars += take_step(state, block.start, block.stop, move, terms)
                self._accumulate(block, terms[0], False, gradient, space)
                if step.curvature and hessian:
                    hessian.add_block(block, terms[1], sample, space, curvature)
                elif step.curvature:
                    self._accumulate(block, terms[1], True, curvature, space)
            add_multiple(-growth, self._gradient_offsets, gradient)
            curvature -= curvature_offsets
            return [scalars, gradient, curvature]

        def flat(gradient: Floats, curvature: Floats) -> tuple[Floats, Floats]:
            if step.curvature and hessian:
                curvature = hessian.triangles(curvature, sample)
            elif step.curvature:
                curvature = self._as_model(curvature).ravel()
            return self._as_model(gradient).flatten(), curvature

        def grid() -> Floats:
            # A sample's sums are whole numbers.
            of_curvature = curvature_offsets + 1 if hessian else np.spacing(curvature_offsets)
            if step.curvature and objective.exact_hessian:
                of_curvature[1] /= 2  # It is added to its transpose.
            vectors = flat(np.spacing(growth * self._gradient_offsets), of_curvature)
            return np.concatenate([np.spacing(offsets[[0, 0, 1]]), *vectors])

        scalars, *vectors = self._add_up(work)
        self._has_leverages = True
        return Sums(scalars, *flat(*vectors)), grid

    def count_moves(self, limit: float) -> int:
        def work(blocks: Blocks, space: Workspace) -> list[Floats]:
            count = np.zeros(1)
            for block in blocks:
                self._score_direction(block)
                rows = slice(block.start, block.stop)
                far = np.abs(self._state.moves[:, rows]) > limit
                count += np.count_nonzero(far & (self._state.weights[rows] > 0))
            return [count]

        return int(self._add_up(work)[0].item())

    def first_moments(self) -> tuple[Floats, Grid]:
        state, loss = self._state, self._objective.loss
        growths = np.array([[1.0], [power_above(self._objective.desired_size)]])
        offsets = growths * self._gradient_offsets

        def work(blocks: Blocks, space: Workspace) -> list[Floats]:
            sums = aligned_zeros(*offsets.shape)
            sums += offsets
            for block in blocks:
                desired = state.targets[:, block.start : block.stop]
                if not loss.regression:
                    own = len(desired) == loss.outputs
                    desired = np.where(desired > 0, 1, -1) if own else loss.encode(desired[0])
                weights = state.weights[block.start : block.stop]
                for factors, total in zip(
                    (weights + 0 * desired, weights * desired), sums, strict=True
                ):
                    self._accumulate(block, odd(factors), False, total, space)
            return [sums - offsets]

        def flat(sums: Floats) -> Floats:
            return np.append(self._as_model(sums[0])[0], self._as_model(sums[1]))

        return flat(self._add_up(work, scores=False)[0]), lambda: flat(np.spacing(offsets))

    def second_moments(self) -> tuple[Floats, Grid]:
        hessian, weights = self._hessian, self._state.weights
        assert hessian is not None
        sample = hessian.sample_for(Step(0.0, 1.0, 0.0, 1.0, 0.0, 0.0))

        def work(blocks: Blocks, space: Workspace) -> list[Floats]:
            sums = np.zeros(hessian.shape)
            for block in blocks:
                hessian.measure_leverages(block)
                hessian.add_block(
                    block, weights[None, block.start : block.stop], sample, space, sums
                )
            return [sums]

        ones = np.ones(hessian.shape) / [[[1]], [[2]], [[1]]]
        sums = self._add_up(work, scores=False)[0]
        return hessian.triangles(sums, sample), lambda: hessian.triangles(ones, sample)

    def centre(self, means: Floats, variances: Floats) -> None:
        if self._hessian:
            self._hessian.centre(means, self._objective.total_weight * variances)

    def store_multipliers(self, smoothing: float) -> None:
        store_multipliers(self._state, 0, len(self._state.weights), smoothing)

    def state_dict(self) -> Arrays:
        names = row_state_names(self._objective.loss)
        return {name: getattr(self._state, name)[:, : self._rows] for name in names}

    def load_state_dict(self, state: Arrays) -> None:
        for name, array in self.state_dict().items():
            array[...] = state[name]

    def _make_workspace(self, size: int) -> Workspace:
        terms, rows = np.empty((2, self._outputs, size)), np.empty(size + 1, np.int64)
        sampled = np.empty((size, self._width + 1 if self._hessian else 0))
        return Workspace(terms, rows, sampled, aligned_zeros(1, len(self._direction))[0])

    def _add_up(
        self, work: Callable[[Blocks, Workspace], list[Floats]], scores: bool = True
    ) -> list[Floats]:
        """Return the sums of what `work` returns on each thread.

        `scores` says whether `work` scores the direction, so that later passes need not.
        """
        blocks = iter(self._blocks)
        others = [self._pool.submit(work, blocks, space) for space in self._workspaces[1:]]
        parts = [work(blocks, self._workspaces[0]), *(each.result() for each in others)]
        self._has_moves |= scores
        return [reduce(iadd, sums) for sums in zip(*parts, strict=True)]

    def _score_direction(self, block: Block) -> None:
        if self._has_moves:
            return
        if self._outputs == 1:
            products.multiply_one(block, self._direction, False, self._state.moves[0])
        else:
            scratch = np.empty(stride(self._outputs))
            products.multiply_many(block, self._direction, scratch, self._state.moves)

    def _accumulate(
        self, block: Block, factors: Floats, squared: bool, sums: Floats, space: Workspace
    ) -> None:
        if self._outputs == 1:
            products.accumulate_one(block, factors, squared, sums, space.rows)
        else:
            products.accumulate_many(block, factors, squared, sums, np.zeros(stride(self._outputs)))

    def _padded(self, model: Floats) -> Floats:
        """Return a model, or one row for all its outputs, in the kernels' layout."""
        (vector,) = aligned_zeros(1, vector_size(self._width, self._outputs))
        self._as_model(vector)[...] = model
        return vector

    def _as_model(self, vector: Floats) -> Floats:
        """Return a view of a padded vector, shaped (outputs, features + 1)."""
        return unpadded(vector[None], self._width, self._outputs)[0].T
