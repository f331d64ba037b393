"""The proof: the best weights so far, and a lower bound on the optimum.

Any slopes α_r that the loss can have give a minorant of the mean loss, which is a plane below it:

    intercept + u·w        with u = mean(α_r x_r)

The least value of a minorant plus the penalty is the dual objective

    D = intercept − conjugate(u)  ≤  f*

An average of two minorants is one too. It is often far better than either, as the errors in their u
cancel. Every rounding in the sums is charged to the gap; ε is 2⁻⁵³, the error of one operation.
"""

import math
from typing import ClassVar

import numpy as np

from ..._support.matrices import Floats
from ..._support.payloads import Arrays
from ...kernels.algebra import products_of_change, write_mixture
from .bias import FreeBias, Minorant
from .exact_sums import power_above
from .objective import Objective, Stateful

_EPSILON = 2.0**-53


class Certificate(Stateful):
    """Shows that f(`weights`) / f* − 1 is at most `gap`, whatever steps led there."""

    STORED: ClassVar = {
        "best": "weights",
        "least": "value",
        "has_zeros": "has_zeros",
        "plane_intercept": "_intercept",
        "plane_gradient": "_gradient",
        "plane_dual": "dual",
        "rounding_travel": "_path_length",
        "rounding_drift": "_score_error",
        "rounding_gradient_error": "_gradient_error",
    }

    def __init__(self, objective: Objective, bias: FreeBias | None = None) -> None:
        self._objective, self._bias, size = objective, bias, math.prod(objective.shape)
        # With one free bias, the latest minorants that slope down and up along it, intercept first.
        self._either_way = np.zeros((2, size + 1)) if bias and objective.shape[0] == 1 else None
        self.weights = np.zeros(size)
        self.value = math.inf  # f there, rounded up.
        self.has_zeros = False  # Whether they came from a whole L1 step, whose zeros are exact.
        # No loss is negative, so zero is a minorant.
        self._intercept, self._gradient, self.dual = 0.0, np.zeros(size), 0.0
        self._path_length = 0.0  # The score bounds of all steps. So it bounds the scores.
        self._score_error = 0.0  # Between the scores that the passes keep and the weights' own.
        self._gradient_error = 0.0  # As a share of each column's root mean square.

    @property
    def gap(self) -> float:
        """A bound on f/f* − 1 at `weights`."""
        if self.dual > 0:
            return max(self.value / self.dual - 1, 0.0)
        return math.inf if self.value else 0.0

    def proves(self, tol: float) -> bool:
        """Return whether the gap is within `tol`, and an L1 penalty's zeros are exact."""
        return self.gap <= tol and (self.has_zeros or not self._objective.penalty.l1)

    def record_step(self, direction: Floats, length: float) -> None:
        """Allow for the roundings of a step.

        The step's own scores are dot products, whose errors mostly cancel: 8ε of their bound is
        likely, though not certain. Adding it rounds each weight and each kept score once. Both
        are within the path's length, so that costs 2ε of it, however short the step is.
        """
        size = length * self._objective.score_bound(direction)
        self._path_length += size
        self._score_error += 8 * _EPSILON * size + 2 * _EPSILON * self._path_length

    def reset_gradient_error(self) -> None:
        """Forget the roundings of the gradient's changes, as it is summed from scratch."""
        self._gradient_error = 0.0

    def update(
        self, weights: Floats, loss: float, minorant: Minorant, bound: float, exact_zeros: bool
    ) -> float:
        """Take in the mean `loss` and a `minorant`, summed at `weights` under `bound`. Return f."""
        objective = self._objective
        self._record_gradient_sum(bound)
        allowance = self._loss_allowance(max(loss, 0.0) if objective.loss.bounded else bound, bound)
        value = loss + objective.penalty.value(weights) + allowance
        self._bound_optimum(value, minorant, allowance)
        has_zeros = exact_zeros and objective.penalty.l1 > 0
        if (has_zeros, -value) > (self.has_zeros, -self.value):
            self.weights, self.value, self.has_zeros = weights, value, has_zeros
        return value

    def state_dict(self) -> Arrays:
        more = {} if self._either_way is None else {"plane_either_way": self._either_way}
        return super().state_dict() | more

    def load_state_dict(self, state: Arrays) -> None:
        super().load_state_dict(state)
        if self._either_way is not None:
            self._either_way[...] = state["plane_either_way"]

    def _bound_optimum(self, value: float, minorant: Minorant, allowance: float) -> None:
        """Raise D by a minorant that was taken where f is `value`, less what rounding may lift it.

        It need hold only at the optimum w*, and by strong convexity ‖w* − w‖² ≤ 2(f − f*)/λ. A
        smooth loss's minorant is exact at w, so an error e in u lifts it by e·(w* − w). The hinge's
        is exact at zero, which adds e·w, and the path's length bounds that.
        """
        objective, bias, (intercept, gradient) = self._objective, self._bias, minorant
        distance = math.sqrt(2 * max(value - self.dual, 0.0) / objective.penalty.lam)
        moved = distance * math.sqrt(objective.loss.outputs * float(objective.mean_squares.sum()))
        if bias:
            moved += bias.max_distance(value, moved + self._path_length)
        from_zero = 0.0 if objective.loss.smooth else self._path_length
        intercept -= allowance + self._gradient_error * (moved + from_zero)
        if bias is None:
            self._average_with(intercept, gradient)
            return
        if balanced := bias.balance((intercept, gradient)):
            (lowered, flat), size = balanced
            # The means that it mixed in were rounded as a gradient is, and are exact at zero.
            error = self._sum_error(2 * size) * (moved + self._path_length)
            self._average_with(lowered - error, flat)
        if self._either_way is not None and gradient[-1]:
            # Two minorants that slope opposite ways balance each other at far less cost.
            self._either_way[int(gradient[-1] > 0)] = np.append(intercept, gradient)
            down, up = self._either_way
            mixture = (up[-1] * down - down[-1] * up) / (up[-1] - down[-1])
            mixture[-1] = 0
            self._average_with(float(mixture[0]), mixture[1:])

    def _sum_error(self, size: float) -> float:
        """Return the likely error in the mean of rows times factors, of this root mean square.

        By Cauchy and Schwarz, the mean is within `size` times each column's own. The passes' grid
        is then 16ε of that at most. A row's rounding is spread evenly over one step of the grid,
        so √rows steps are at least 3.4 standard deviations.
        """
        return math.sqrt(self._objective.rows) * 16 * _EPSILON * size

    def _record_gradient_sum(self, bound: float) -> None:
        """Allow for a sum of the gradient's change, which has two slopes of k√bound in it."""
        error = self._sum_error(2 * self._objective.loss.slope_factor * math.sqrt(bound))
        before = self._gradient_error
        self._gradient_error = math.sqrt(before * before + error * error)

    def _loss_allowance(self, loss: float, bound: float) -> float:
        """Return how far the true mean loss can be from the one that was summed.

        Scores that are off by δ change a smooth loss by |ℓ′|δ + cδ²/2 ≤ (k√ℓ + k²δ/4)δ, and the
        hinge by δ. Without bounds, the measured slopes stand in for ℓ. And each term of the sum was
        rounded by half a step of its grid, at worst.
        """
        objective, error = self._objective, self._score_error
        k, total = objective.loss.slope_factor, objective.total_weight
        slope = k * math.sqrt(loss) + k * k / 4 * error if objective.loss.smooth else 1.0
        half_step = math.ulp(3 * power_above(total * bound)) / 2 if bound else 0.0
        summing = objective.rows * objective.loss.outputs * half_step / total
        # A deviance is a small difference of terms such as d·s and exp(s), each good to 16ε.
        cancelling = objective.loss.cancelling_size(objective.desired_size) * (
            self._path_length + 1
        )
        return slope * error + summing + 32 * _EPSILON * cancelling

    def _average_with(self, intercept: float, gradient: Floats) -> None:
        """Keep the average of the best minorant so far and a new one that has the greatest D."""
        penalty, rise = self._objective.penalty, intercept - self._intercept
        shrunk = penalty.soft_threshold(self._gradient)
        square, product = products_of_change(self._gradient, gradient, shrunk)
        # Without L1, D is a parabola in the new minorant's share. With it, that lies below D.
        top = (penalty.lam * rise - product) / square if square else float(rise > 0)
        share, mixed = min(max(top, 0.0), 1.0), np.empty_like(gradient)
        write_mixture(self._gradient, share, gradient, mixed)
        candidates = [(self._intercept + share * rise, mixed)]
        if penalty.l1:
            candidates.append((intercept, gradient.copy()))
        for intercept, gradient in candidates:
            if (dual := intercept - penalty.conjugate(gradient)) > self.dual:
                self._intercept, self._gradient, self.dual = intercept, gradient, dual
