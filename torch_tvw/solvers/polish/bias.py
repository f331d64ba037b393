"""A bias without a penalty: centred coordinates for the steps, and balanced slopes for the proof.

Nothing holds a free bias near zero, so a minorant bounds f* only if its slope along each bias is
zero. `balance` mixes in a little of a fixed minorant that slopes the other way: the tangent at
weights of zero and a constant score. Each loss's slope at a constant score is a + c·d for some a
and c, so that tangent's gradient is

    a · mean(x) + c · mean(d x)

and these two means are all that it takes. docs/polish.md derives the bounds.
"""

from typing import NamedTuple

import numpy as np

from ..._support.matrices import Floats
from ...errors import InputError
from ...kernels.algebra import dot
from .objective import AllReduce, Objective, Passes

Minorant = tuple[float, Floats]
"""A plane below the mean loss: its intercept, and its gradient u."""

# The bias of a class without rows, which has no optimum. Its loss is then far below rounding.
_ABSENT = -200.0
_NO_ROWS = 1e-10  # A class with a smaller share of the weight than this is only rounding.
# A variance is found by cancellation, so it counts as at least this share of the mean square.
_MIN_VARIANCE = 1e-10


class Means(NamedTuple):
    """Weighted means over all ranks' rows, whose last column is the bias's 1."""

    rows: Floats
    products: Floats  # Of each output's desired value d and the row.
    variances: Floats  # At least those of the columns. The bias has its mean square.

    @classmethod
    def measure(cls, objective: Objective, passes: Passes, all_reduce: AllReduce) -> "Means":
        """Take one sum."""
        sums = all_reduce(*passes.first_moments()).reshape(-1, objective.shape[1])
        rows, squares = sums[0] / objective.total_weight, objective.mean_squares
        variances = np.maximum(squares - rows * rows, 0) + _MIN_VARIANCE * squares
        variances[-1] = squares[-1]
        return cls(rows, sums[1:] / objective.total_weight, variances)


class FreeBias:
    """What a polish needs if its bias has no penalty."""

    def __init__(self, objective: Objective, means: Means) -> None:
        self._objective, self._means, loss = objective, means, objective.loss
        self._centre = np.append(means.rows[:-1], 0.0)
        mean = means.products[:, -1] / means.rows[-1]
        # An output whose rows all have one class is given its bias, and takes no steps.
        self._moving = np.full(loss.outputs, True) if loss.regression else 1 - abs(mean) > _NO_ROWS
        if not self._moving.any():
            raise InputError(
                "All the rows that have any weight are of one class, so there is nothing to tell "
                "apart. Give rows of at least two classes a weight above 0."
            )
        self._mean = np.where(self._moving, mean, 0.0)
        spread = objective.moments.target_squares / objective.total_weight
        best, step = loss.best_constant(self._mean, spread)
        if loss.coupled:
            best -= sum(best[self._moving]) / self._moving.sum()
        self.null_model = np.zeros(objective.shape)  # The best without any feature.
        self.null_model[:, -1] = np.where(self._moving, best, -np.sign(mean) * _ABSENT)
        self.has_absent_class = not self._moving.all()
        # For each output, the tangents that slope down and up: a, c and the intercept.
        self._tangents = np.array([self._tangent(best + side * step) for side in (-1, 1)])

    def centred_gradient(self, gradient: Floats) -> Floats:
        """Return a gradient in the coordinates of centred columns, where the bias is b + w·mean."""
        rows = gradient.reshape(self._objective.shape)
        return (rows - rows[:, -1:] * self._centre).ravel()

    def centred_step(self, step: Floats, sign: float = 1.0) -> Floats:
        """Return a step in those coordinates, or with the sign −1 bring one back."""
        rows = step.reshape(self._objective.shape).copy()
        rows[:, -1] += [sign * dot(row, self._centre) for row in rows]
        return rows.ravel()

    def restrict(self, direction: Floats) -> Floats:
        """Leave absent classes alone, and keep a softmax's biases summing to zero."""
        rows = direction.reshape(self._objective.shape) * self._moving[:, None]
        if self._objective.loss.coupled:
            rows[self._moving, -1] -= sum(rows[:, -1]) / self._moving.sum()
        return rows.ravel()

    def balance(self, minorant: Minorant) -> tuple[Minorant, float] | None:
        """Return a minorant that is flat along the biases, and the size of the slopes mixed in."""
        intercept, gradient = minorant[0], minorant[1].reshape(self._objective.shape)
        excess, moving = gradient[:, -1], self._moving
        if excess[~moving].any():  # No row of that class could make up for it.
            return None
        if self._objective.loss.coupled:
            # Any chances q give the minorant q·s − s_y, whose slope along the biases is q − p.
            shares = moving * (1 + self._mean) / 2
            mixed = max(float(np.max(excess[moving] / shares[moving])), 0.0)
            a, c = moving * (mixed * (shares - 0.5) - excess), moving * -mixed / 2
        else:
            a, c, intercepts = np.where(excess > 0, *self._tangents)
            ratios = np.abs(excess / (a + c * self._mean))
            mixed, a, c = float(ratios.max()), ratios * a, ratios * c
            intercept += dot(ratios, intercepts)
        gradient = gradient + a[:, None] * self._means.rows + c[:, None] * self._means.products
        gradient[:, -1] = 0
        balanced = intercept / (1 + mixed), gradient.ravel() / (1 + mixed)
        return balanced, float(np.max(np.abs(a) + np.abs(c) * self._objective.desired_size))

    def max_distance(self, value: float, scores: float) -> float:
        """Return how far the optimum's biases can be from the present ones, in all.

        A tangent is below f* ≤ `value` at the optimum. So its slope times a bias's distance is
        within `value`, its intercept, and what the other `scores`, bounded in root mean square,
        can do to it.
        """
        if self._objective.loss.coupled:
            return (value + 2 * scores) * float(sum(2 / (1 + self._mean[self._moving])))
        a, c, intercepts = self._tangents[:, :, self._moving].transpose(1, 0, 2)
        mean, square = self._mean[self._moving], self._objective.desired_size**2
        slopes, variance = a + c * mean, square - mean * mean + _MIN_VARIANCE * square
        heights = value + np.abs(intercepts) + np.sqrt(slopes**2 + c * c * variance) * scores
        return float(sum(np.max(heights / np.abs(slopes), axis=0)))

    def _tangent(self, scores: Floats) -> tuple[Floats, Floats, Floats]:
        loss, scores = self._objective.loss, np.tile(scores, (2, 1))
        desired = np.broadcast_to([[-1.0], [1.0]], scores.shape)
        slopes = loss.derivatives(scores, desired)[0]
        # An amount's loss is left out, which only lowers the tangent.
        heights = (0 if loss.regression else loss.values(scores, desired)) - slopes * scores
        intercepts = (heights[1] + heights[0] + (heights[1] - heights[0]) * self._mean) / 2
        return (slopes[1] + slopes[0]) / 2, (slopes[1] - slopes[0]) / 2, intercepts
