"""Search directions: L-BFGS, started from the Hessian's blocks or from a diagonal.

Under an L1 penalty, a direction leads to the minimum of the quadratic model plus that penalty.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._support.matrices import Floats
from ..._support.payloads import Arrays
from ...kernels import algebra
from ...kernels.algebra import add_and_dot, add_multiple, dot
from .bias import Means
from .objective import Objective

_PAIRS = 10
_FREE_BIAS = 1e-6  # Its share of λ in the Hessian, so that no pivot is zero.
_GUESSED_CURVATURE = 0.1  # Of a row, until wide data's diagonal is first measured.
_ROWS_A_DIRECTION = 10  # With fewer, the Hessian's rank is low and its diagonal says less.
_MIN_DIAGONAL = 1e-6  # The share of the measured diagonal that the pairs must leave.
_MAX_SWEEPS, _MAX_SOLVES = 100, 8
_SWEEP_TOL = 1e-3  # Sweeps end when as many again would add less than this share of their gain.
_MAX_SOLVED = 1100  # Weights in one Cholesky factor.


class QuasiNewton:
    """The last measurement of the curvature, and pairs of a step and the gradient's change."""

    def __init__(self, objective: Objective, variances: Floats | None = None) -> None:
        """With the columns' `variances`, all is in the coordinates of centred columns."""
        self._objective, penalty = objective, objective.penalty
        self._strengths = np.full(objective.shape[1], penalty.lam)  # Of the L2 penalty.
        if penalty.free_bias:
            self._strengths[-1] = _FREE_BIAS * min(penalty.lam, 1.0)
        # The passes measure a diagonal about zero, and this much of it is left about the means.
        squares, self._centred = objective.mean_squares, None
        if variances is not None:
            self._centred = np.divide(variances, squares, out=0 * squares, where=squares > 0)
        self._pairs = deque[tuple[Floats, Floats, float]](maxlen=0 if objective.newton else _PAIRS)
        self._zeros = np.zeros(math.prod(objective.shape), np.float32)
        if not objective.hessian_blocks:
            guess = _GUESSED_CURVATURE * objective.mean_squares
            directions = np.sum(guess / (guess + objective.penalty.lam))
            self._has_many_rows = objective.rows > _ROWS_A_DIRECTION * directions
            self.measure(np.tile(guess, objective.loss.outputs))

    def measure(self, curvature: Floats) -> None:
        """Take the mean loss's curvature, laid out as in `Sums`."""
        objective, self._curvature = self._objective, curvature
        if not objective.hessian_blocks:
            # Only a power of the diagonal is used, and with few rows a smaller one.
            rows = curvature.reshape(objective.shape)
            rows = rows if self._centred is None else rows * self._centred
            root = np.sqrt(self._strengths + rows).ravel()
            self._inverse = 1 / (root * np.sqrt(root) if self._has_many_rows else root)
            return
        count, columns = objective.hessian_blocks, objective.shape[1]
        self._blocks = blocks = np.empty((count, columns, columns))
        i, j = np.tril_indices(columns)
        blocks[:, i, j] = blocks[:, j, i] = curvature.reshape(count, -1)
        blocks += np.diag(self._strengths)
        self._factors = blocks.copy()
        for factor in self._factors:
            algebra.cholesky(factor, self._strengths[-1])

    def learn(self, step: Floats, change: Floats) -> None:
        """Take in a step and the gradient's change. In float32, they halve a direction's cost."""
        if 0 < (product := dot(step, change)) < math.inf:
            self._pairs.append((step, change, product))

    def bias_curvatures(self, means: Callable[[], Means]) -> Floats:
        """Return about each bias's curvature without its own penalty, once the weights follow it.

        That is the Hessian's last pivot. Without the Hessian, the columns count as uncorrelated.
        """
        objective, lam = self._objective, self._objective.penalty.lam
        if objective.hessian_blocks:
            return np.resize(self._factors[:, -1, -1] ** 2 - lam, objective.loss.outputs)
        (centre, _, variances), own = means(), self._curvature.reshape(objective.shape)[:, -1]
        taken = [dot(centre[:-1] ** 2, 1 / (lam + each * variances[:-1])) for each in own]
        return own / (1 + own * taken)

    def forget(self) -> None:
        """Drop the pairs."""
        self._pairs.clear()

    @property
    def is_scaled(self) -> bool:
        """Whether a direction's own length is likely to be about right."""
        return bool(self._objective.hessian_blocks or self._pairs)

    def direction(self, weights: Floats, gradient: Floats, damping: float) -> Floats:
        """Return the step that minimizes the quadratic model, plus any L1 penalty."""
        if self._objective.penalty.l1:
            return proximal_step(self._model(damping), weights, gradient)
        # The two-loop recursion, with each pair's update in one pass with the next pair's product.
        direction, shares = -gradient, []
        factor = 0.0
        term: np.ndarray = self._zeros
        for step, change, product in reversed(self._pairs):
            shares.append(add_and_dot(factor, term, direction, step) / product)
            factor, term = -shares[-1], change
        add_multiple(factor, term, direction)
        direction, factor = self._solve(direction), 0.0
        direction *= self._scale()
        for step, change, product in self._pairs:
            factor = shares.pop() - add_and_dot(factor, term, direction, change) / product
            term = step
        add_multiple(factor, term, direction)
        return direction

    def state_dict(self) -> Arrays:
        """Return all that later directions depend on."""
        return {"curvature": self._curvature, "pairs": np.array([pair[:2] for pair in self._pairs])}

    def load_state_dict(self, state: Arrays) -> None:
        """Go on from what `state_dict` returned."""
        self.measure(state["curvature"])
        for step, change in state["pairs"]:
            self.learn(step.copy(), change.copy())

    def _solve(self, vector: Floats) -> Floats:
        """Return the measured curvature's inverse times a vector."""
        objective = self._objective
        if objective.hessian_blocks:
            solution = vector.astype(np.float64)
            for k, row in enumerate(solution.reshape(objective.shape)):
                algebra.cholesky_solve(self._factors[k % len(self._factors)], row)
        else:
            solution = vector * self._inverse
        if objective.sums_to_zero:
            # The blocks don't know that the loss is flat along the outputs' sum.
            rows = solution.reshape(objective.shape)
            rows -= sum(rows) / len(rows)
        return solution

    def _scale(self) -> float:
        """Return the factor that makes `_solve` agree with the newest pair."""
        if not self._pairs:
            return 1.0
        _, change, product = self._pairs[-1]
        return product / (dot(change, self._solve(change)) or product)

    def _model(self, damping: float) -> "QuadraticModel":
        """Return the BFGS matrix: each pair adds y yᵀ/(yᵀs) and takes off Bs (Bs)ᵀ/(sᵀBs)."""
        objective = self._objective
        blocks = self._blocks if objective.hessian_blocks else 1 / self._inverse[:, None, None]
        blocks, width = blocks / self._scale(), blocks.shape[1]
        terms: list[Floats] = []
        signs = np.tile([1.0, -1.0], len(self._pairs))
        for *pair, product in self._pairs:
            step, change = np.array(pair, np.float64)
            image = blocks.ravel() * step if width == 1 else np.empty_like(step)
            for k in range(objective.loss.outputs if width > 1 else 0):
                run = slice(k * width, (k + 1) * width)
                algebra.times(blocks[k % len(blocks)], step[run], image[run])
            for sign, term in zip(signs, terms, strict=False):
                add_multiple(sign * dot(term, step), term, image)
            if (square := dot(step, image)) > 0:
                terms += [change / np.sqrt(product), image / np.sqrt(square)]
        diagonal = np.resize(blocks.diagonal(axis1=1, axis2=2), len(objective.penalty.l1_strengths))
        least = _MIN_DIAGONAL * diagonal
        for sign, term in zip(signs, terms, strict=False):
            diagonal = diagonal + sign * term * term
        low_rank = np.array(terms).reshape(len(terms), len(diagonal)).T.copy()
        return QuadraticModel(
            blocks * damping, low_rank, signs[: len(terms)] * damping,
            np.maximum(diagonal, least) * damping, objective.penalty.l1_strengths,
        )  # fmt: skip


class QuadraticModel(NamedTuple):
    """A Hessian, blocks + low_rank · diag(signs) · low_rankᵀ, and the L1 penalty beside it."""

    blocks: Floats  # They repeat along the diagonal.
    low_rank: Floats
    signs: Floats
    diagonal: Floats
    l1: Floats


def proximal_step(model: QuadraticModel, weights: Floats, gradient: Floats) -> Floats:
    """Minimize by coordinate descent, over the weights that are not zero or want to leave it."""
    free = np.flatnonzero((weights != 0) | (np.abs(gradient) > model.l1))
    target, slopes, mixture = weights.copy(), gradient.copy(), np.zeros(len(model.signs))
    # A fixed order is slow where columns are alike. NumPy freezes RandomState's stream.
    random, gained = np.random.RandomState(0), 0.0
    for sweep in range(1, _MAX_SWEEPS + 1):
        gain = algebra.coordinate_sweep(model, random.permutation(free), target, slopes, mixture)
        gained += gain
        if gain * sweep <= _SWEEP_TOL * gained:
            break
    width = model.blocks.shape[1]
    if width > 1:
        slopes += [algebra.dot(row, mixture) for row in model.low_rank] if len(mixture) else 0
        support = np.flatnonzero((target != 0) | (model.l1 == 0))
        # Only the low-rank part ties the outputs together.
        starts = range(width, 0 if len(mixture) else len(target), width)
        cuts = np.searchsorted(support, starts)
        for places in np.split(support, cuts):
            if len(places) <= _MAX_SOLVED:
                _solve_on_support(model, places, target, slopes[places])
    return target - weights


def _solve_on_support(
    model: QuadraticModel, places: NDArray[np.intp], target: Floats, slopes: Floats
) -> None:
    """Go towards the minimum with the signs as they are, and fix each weight that reaches zero.

    Coordinate descent crawls where columns are nearly alike, as the bias and a year are.
    """
    outputs, columns = np.divmod(places, model.blocks.shape[1])
    hessian = model.blocks[outputs[:, None] % len(model.blocks), columns[:, None], columns]
    hessian *= outputs[:, None] == outputs
    for sign, term in zip(model.signs, model.low_rank[places].T, strict=True):
        hessian += sign * np.outer(term, term)
    slopes = slopes + model.l1[places] * np.sign(target[places])
    for _ in range(_MAX_SOLVES):
        factor, step, values = hessian.copy(), -slopes, target[places]
        algebra.cholesky(factor, 0.0)
        algebra.cholesky_solve(factor, step)
        crosses = (model.l1[places] > 0) & (values * (values + step) < 0)
        shares = np.divide(-values, step, out=np.ones(len(step)), where=crosses)
        share = shares.min(initial=1.0)
        kept = ~(crosses & (shares == share))
        target[places] = np.where(kept, values + share * step, 0.0)
        if kept.all():
            return
        places, slopes = places[kept], (1 - share) * slopes[kept]
        hessian = hessian[np.ix_(kept, kept)]
