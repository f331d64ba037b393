"""Search directions: L-BFGS, started from the Hessian's blocks or from a diagonal."""

import math
from collections import deque

import numpy as np

from ..._support.payloads import Arrays
from ...kernels import algebra
from ...kernels.algebra import add_and_dot, add_multiple, dot
from ...objective.problem import Floats
from .objective import Objective
from .proximal import QuadraticModel, proximal_step

_PAIRS = 10
_ROWS_A_DIRECTION = 10


class QuasiNewton:
    """The last measurement of the curvature, and pairs of a step and the gradient's change."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(
            maxlen=0 if objective.newton else _PAIRS
        )
        self._zeros = np.zeros(math.prod(objective.shape), np.float32)
        if not objective.hessian_blocks:
            guess = 0.1 * objective.mean_squares
            directions = np.sum(guess / (guess + objective.lam))
            self._has_many_rows = objective.rows > _ROWS_A_DIRECTION * directions
            self.measure(np.tile(guess, objective.outputs))

    def measure(self, curvature: Floats) -> None:
        """Take the mean loss's curvature, laid out as in `Sums`."""
        objective, self._curvature = self._objective, curvature
        if not objective.hessian_blocks:
            # With few rows the Hessian has a low rank, and its diagonal is only half to be trusted.
            root = np.sqrt(objective.lam + curvature)
            self._inverse = 1 / (root * np.sqrt(root) if self._has_many_rows else root)
            return
        count, columns = objective.hessian_blocks, objective.shape[1]
        self._blocks = blocks = np.empty((count, columns, columns))
        i, j = np.tril_indices(columns)
        blocks[:, i, j] = blocks[:, j, i] = curvature.reshape(count, -1)
        blocks += objective.lam * np.eye(columns)
        self._factors = blocks.copy()
        for factor in self._factors:
            algebra.cholesky(factor, objective.lam)

    def learn(self, step: Floats, change: Floats) -> None:
        """Take in a step and the gradient's change. In float32, they halve a direction's cost."""
        if 0 < (product := dot(step, change)) < math.inf:
            self._pairs.append((step, change, product))

    def forget(self) -> None:
        """Drop the pairs."""
        self._pairs.clear()

    @property
    def is_scaled(self) -> bool:
        """Whether a direction's own length is likely to be about right."""
        return bool(self._objective.hessian_blocks or self._pairs)

    def direction(self, weights: Floats, gradient: Floats, damping: float) -> Floats:
        """Return the step that minimizes the quadratic model, plus any L1 penalty."""
        if self._objective.l1:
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

    def save(self) -> Arrays:
        """Return all that later directions depend on."""
        return {"curvature": self._curvature, "pairs": np.array([pair[:2] for pair in self._pairs])}

    def load(self, arrays: Arrays) -> None:
        """Go on from what `save` returned."""
        self.measure(arrays["curvature"])
        for step, change in arrays["pairs"]:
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
        if objective.softmax and not objective.l1:
            # The optimum's classes sum to zero, and the blocks know nothing of that direction.
            rows = solution.reshape(objective.shape)
            rows -= sum(rows) / len(rows)
        return solution

    def _scale(self) -> float:
        """Return the factor that makes `_solve` agree with the newest pair."""
        if not self._pairs:
            return 1.0
        _, change, product = self._pairs[-1]
        return product / (dot(change, self._solve(change)) or product)

    def _model(self, damping: float) -> QuadraticModel:
        """Return the BFGS matrix: each pair adds y yᵀ/(yᵀs) and takes off Bs (Bs)ᵀ/(sᵀBs)."""
        objective = self._objective
        blocks = self._blocks if objective.hessian_blocks else 1 / self._inverse[:, None, None]
        blocks, width = blocks / self._scale(), blocks.shape[1]
        terms: list[Floats] = []
        signs = np.tile([1.0, -1.0], len(self._pairs))
        for *pair, product in self._pairs:
            step, change = np.array(pair, np.float64)
            image = blocks.ravel() * step if width == 1 else np.empty_like(step)
            for k in range(objective.outputs if width > 1 else 0):
                run = slice(k * width, (k + 1) * width)
                algebra.times(blocks[k % len(blocks)], step[run], image[run])
            for sign, term in zip(signs, terms, strict=False):
                add_multiple(sign * dot(term, step), term, image)
            if (square := dot(step, image)) > 0:
                terms += [change / np.sqrt(product), image / np.sqrt(square)]
        diagonal = np.resize(blocks.diagonal(axis1=1, axis2=2), len(objective.thresholds))
        least = 1e-6 * diagonal
        for sign, term in zip(signs, terms, strict=False):
            diagonal = diagonal + sign * term * term
        low_rank = np.array(terms).reshape(len(terms), len(diagonal)).T.copy()
        return QuadraticModel(
            blocks * damping, low_rank, signs[: len(terms)] * damping,
            np.maximum(diagonal, least) * damping, objective.thresholds,
        )  # fmt: skip
