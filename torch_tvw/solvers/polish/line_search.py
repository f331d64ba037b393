"""The length of a step, from f's derivative at many lengths, which together take one sum."""

import math

import numpy as np

from ...kernels.algebra import dot
from ...objective.problem import Floats
from .objective import AllReduce, Objective, Passes

# The lengths to try along a direction whose scale is about right, and along any other. The logistic
# loss is the dearest to try, and the smoothest.
_NEAR = np.array([1 / 256, 1 / 32, 1 / 8, 0.35, 0.65, 1, 1.5, 2.5, 6])
_NEAR_LOGISTIC = np.array([1 / 16, 0.5, 1.2, 3.5])
_FAR = np.ldexp(1.0, np.arange(-40, 16, 2))


class LineSearch:
    """Remembers the last length. Under L1, `damping` shortens the next direction to suit it."""

    def __init__(self, objective: Objective, passes: Passes, all_reduce: AllReduce) -> None:
        self._objective, self._passes, self._all_reduce = objective, passes, all_reduce
        self._last, self.damping = 1.0, 1.0
        self._near = _NEAR_LOGISTIC if objective.loss == "logistic" and not objective.l1 else _NEAR

    def aim(self, weights: Floats, gradient: Floats, direction: Floats) -> float:
        """Turn the passes to `direction`. Return f's slope, given its smooth part's gradient."""
        self._passes.aim(direction)
        return dot(gradient, direction) + self._l1_slope(weights, direction, 0.0)

    def from_zero(self, direction: Floats, smoothing: float, bound: float) -> float:
        """Return the best multiple of a model."""
        self._passes.aim(direction)
        slopes = self._slopes(np.zeros_like(direction), direction, self._near, smoothing, bound)
        return _crossing(self._near, slopes)

    def length(
        self, weights: Floats, direction: Floats, scaled: bool, smoothing: float, bound: float
    ) -> float:
        """Return the length of the step, which is 0 if the next search must look more widely."""
        l1, near = self._objective.l1, scaled and self._last > 0
        lengths = self._near * (1.0 if l1 else math.sqrt(min(self._last, 1.0))) if near else _FAR
        slopes = self._slopes(weights, direction, lengths, smoothing, bound)
        self._last = length = _crossing(lengths, slopes)
        if not (l1 and scaled and length):
            return length
        # Only a whole step lands on the zeros, and it still gains if the best is over half of it.
        if not 0.6 < length < 1.4:
            self.damping = max(self.damping / length, 1.0)
        return 1.0 if length > 0.6 else length

    def save(self) -> Floats:
        """Return what later searches depend on."""
        return np.array([self._last, self.damping])

    def load(self, saved: Floats) -> None:
        """Go on from what `save` returned."""
        self._last, self.damping = saved.tolist()

    def _slopes(
        self, weights: Floats, direction: Floats, lengths: Floats, smoothing: float, bound: float
    ) -> Floats:
        """Return the derivative of f along the direction, after steps of these lengths."""
        objective = self._objective
        reach = objective.reach(direction)
        bounds = reach * (2 * math.sqrt(bound) + objective.steepest(smoothing) * lengths * reach)
        sums = self._all_reduce(self._passes.slopes_along(lengths, smoothing, bounds))
        l2 = objective.lam * (dot(weights, direction) + lengths * dot(direction, direction))
        l1 = [self._l1_slope(weights, direction, length) for length in lengths]
        return sums / objective.total_weight + l2 + l1

    def _l1_slope(self, weights: Floats, direction: Floats, length: float) -> float:
        """Return the L1 penalty's derivative on arriving at a length, or on leaving 0."""
        if not self._objective.l1:
            return 0.0
        end = weights + length * direction
        signs = np.sign(np.where(end, end, weights if length else direction))
        return dot(self._objective.thresholds * direction, signs)


def _crossing(lengths: Floats, slopes: Floats) -> float:
    """Return where a rising derivative crosses zero, or 0 if that is before the first length."""
    rising = np.flatnonzero(~(slopes < 0))
    if not len(rising):
        return float(lengths[-1])
    if not (at := rising[0]):
        return 0.0
    share = slopes[at - 1] / (slopes[at - 1] - slopes[at]) if np.isfinite(slopes[at]) else 0.0
    return float(lengths[at - 1] + share * (lengths[at] - lengths[at - 1]))
