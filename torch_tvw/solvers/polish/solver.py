"""The polish's steps. Every rank takes them, with the same branches on the same bits.

The numbers that are named here are tuned. They change how many iterations a proof takes, which
`benchmarks/optima.py` counts, and never whether it is true.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import DTypeLike

from ..._support.matrices import Floats
from ..._support.payloads import Arrays
from ...distributed.communicator import Grid
from ...kernels.algebra import add_multiple, dot, write_sum
from ...objective.losses import Loss
from .certificate import Certificate
from .directions import QuasiNewton
from .exact_sums import power_above
from .objective import AllReduce, Objective, Passes, Stateful, Step, Sums

_DIAGONAL_EVERY = 5  # Iterations between two measurements of wide data's curvature.
_MAX_START_PENALTY = 4  # Over f(0). A start with more is far from any optimum.
_NEWTON_START = 0.6, 1.6  # If a start's best multiple is outside, Newton is quicker from zero.

# The bound on the next mean loss, over f. The hinge's also covers its slopes, which swing more.
_BOUND_MARGIN, _HINGE_BOUND_MARGIN = 8, 64
_MAX_BOUND = 1e290  # Beyond it, a grid's offset would overflow.
_RESUM_BELOW = 1e-4  # The share of the largest bound under which the gradient is summed anew.

# A short step shows that some rows' curvature was underrated, so its floor rises. Otherwise it
# falls, once the first iterations are over.
_SHORT_STEP, _FLOOR_RISE, _FLOOR_FALL, _FLOOR_HOLD, _MIN_FLOOR = 0.3, 4, 0.5, 5, 1e-9

# The next step needs no line search if the last one's length was within this range, and it left
# less than this share of the slope.
_UNIT_NEWTON, _UNIT_LBFGS = (0.75, 1.25, 0.25), (0.3, 3, 0.75)

_FAR_LENGTHS = np.ldexp(1.0, np.arange(-40, 16, 2))  # For a direction of unknown scale.
# Under L1 only a whole step lands on the zeros. It still gains if the best length is over half.
_L1_LENGTHS = 0.6, 1.4


class Polish(Stateful):
    """Call `start` or `load_state_dict`, and then `iterate` until the `certificate` is enough."""

    STORED: ClassVar = {
        "iterations": "iterations",
        "weights": "_weights",
        "loss_gradient": "_loss_gradient",
        "gradient": "_gradient",
        "bound": "_bound",
        "largest_bound": "_largest_bound",
        "curvature_mass": "_curvature_mass",
        "curvature_floor": "_curvature_floor",
        "trusted": "_skip_line_search",
        "misled": "_unit_step_failed",
    }

    def __init__(self, objective: Objective, passes: Passes, all_reduce: AllReduce) -> None:
        self.objective, self._passes, self._all_reduce = objective, passes, all_reduce
        self.certificate, self.iterations = Certificate(objective), 0
        self._curvature, self._smoothing = QuasiNewton(objective), Smoothing(objective)
        self._search = LineSearch(objective, passes, all_reduce)
        size = math.prod(objective.shape)
        # The gradients are those of the mean loss, and of f without its L1 part.
        self._weights, self._loss_gradient, self._gradient = np.zeros((3, size))
        self._bound = _BOUND_MARGIN * objective.at_zero  # On the next mean loss.
        self._largest_bound = math.inf  # Since the gradient was summed from scratch.
        self._curvature_mass = 0.0
        self._curvature_floor = objective.loss.first_curvature_floor  # As a share of f.
        self._skip_line_search = False  # Whether the next step has the length 1.
        self._unit_step_failed = False  # Whether such a step ever failed to lower f.

    @property
    def model(self) -> Floats:
        """The best weights so far, shaped (outputs, features + 1)."""
        return self.certificate.weights.reshape(self.objective.shape)

    def start(self, model: Floats, iterations: int = 0) -> None:
        """Step from zero along `model`, only as far as that helps. So a bad one does no harm."""
        objective, self.iterations = self.objective, iterations
        if objective.sums_to_zero:
            model = model - sum(model) / len(model)
        direction, length = model.ravel(), 0.0
        if not objective.penalty.value(direction) < _MAX_START_PENALTY * objective.at_zero:
            direction = np.zeros_like(direction)
        self._smoothing.begin(warm=True)
        if direction.any():
            self.iterations += 1
            length = self._search.from_zero(direction, self._smoothing.gamma, self._bound)
        if objective.newton and not _NEWTON_START[0] < length < _NEWTON_START[1]:
            length = 0.0
        self._smoothing.begin(warm=length > 0)
        self._step(direction, length)
        self._skip_line_search = self._suits_unit_step(length, 0.0)

    def iterate(self) -> None:
        """Take one step, at the cost of one or two sums."""
        self.iterations += 1
        weights, gradient, penalty = self._weights, self._gradient, self.objective.penalty
        direction = self._curvature.direction(weights, gradient, self._search.damping)
        self._passes.set_direction(direction)
        slope = dot(gradient, direction) + penalty.l1_slope(weights, direction, 0.0)
        if not slope < 0:
            # Not a descent direction: the gradient is down to rounding error, or the L1 step is
            # already optimal.
            self._curvature.forget()
            length = float(penalty.l1 > 0)
        elif self._skip_line_search:
            length = 1.0
        else:
            scaled, gamma = self._curvature.is_scaled, self._smoothing.gamma
            length = self._search.length(weights, direction, scaled, gamma, self._bound)
        self._adapt_floor(length)
        after = self._step(direction, length, may_store=True, exact_zeros=length == 1)
        step = _plus(self._weights, -1.0, weights, np.float32)
        self._curvature.learn(step, _plus(after, -1.0, gradient, np.float32))
        improved = self.certificate.weights is self._weights
        self._unit_step_failed |= self._skip_line_search and not improved
        slope_left = abs(dot(after, direction)) / (abs(slope) or 1.0)
        self._skip_line_search = self._suits_unit_step(length, slope_left)

    def round(self, rounding: Callable[[Floats], Floats]) -> None:
        """Replace `model` by what a narrower type holds of it, and prove the gap of that."""
        certificate = self.certificate
        weights, certificate.value = rounding(certificate.weights), math.inf
        self._passes.set_direction(direction := weights - self._weights)
        self._step(direction, 1.0, exact_zeros=certificate.has_zeros)
        certificate.weights = weights

    def state_dict(self) -> Arrays:
        state = super().state_dict()
        for part in self._parts():
            state |= part.state_dict()
        return state

    def load_state_dict(self, state: Arrays) -> None:
        super().load_state_dict({"misled": np.array([False])} | state)  # A checkpoint may lack it.
        for part in self._parts():
            part.load_state_dict(state)

    def _parts(self) -> "list[Stateful | LineSearch | QuasiNewton | Passes]":
        return [self.certificate, self._smoothing, self._search, self._curvature, self._passes]

    def _adapt_floor(self, length: float) -> None:
        if length < _SHORT_STEP:
            self._curvature_floor = min(_FLOOR_RISE * self._curvature_floor, 1.0)
        elif self.iterations > _FLOOR_HOLD:
            self._curvature_floor = max(_FLOOR_FALL * self._curvature_floor, _MIN_FLOOR)

    def _suits_unit_step(self, length: float, slope_left: float) -> bool:
        objective = self.objective
        smooth = objective.loss.smooth and not objective.penalty.l1
        if self._unit_step_failed or not (smooth and self._curvature.is_scaled):
            return False
        shortest, longest, most_left = _UNIT_NEWTON if objective.newton else _UNIT_LBFGS
        return shortest < length < longest and slope_left < most_left

    def _step(
        self, direction: Floats, length: float, may_store: bool = False, exact_zeros: bool = False
    ) -> Floats:
        """Move, and measure with one sum. Return the gradient there, before any new multipliers."""
        objective, loss, smoothing = self.objective, self.objective.loss, self._smoothing
        self._weights = _plus(self._weights, length, direction)
        self.certificate.record_step(direction, length)
        # Changes were rounded to suit the bounds of their time, so a far smaller loss starts anew.
        from_scratch = self._bound < _RESUM_BELOW * self._largest_bound
        if from_scratch:
            self._loss_gradient[:] = self._largest_bound = 0.0
            self.certificate.reset_gradient_error()
        self._largest_bound = max(self._bound, self._largest_bound)
        least = min(self.certificate.value, objective.at_zero)
        floor = self._curvature_floor * least / loss.outputs
        step = Step(length, smoothing.gamma, self._bound, floor, self._curvature_mass)
        stores = may_store and not loss.smooth and smoothing.advance()
        diagonal_due = loss.smooth and (self.iterations + 1) % _DIAGONAL_EVERY == 0
        curved = not stores and (objective.hessian_blocks > 0 or diagonal_due)
        own = [self._passes.step(step._replace(curvature=curved, from_scratch=from_scratch))]
        if stores:
            self._passes.store_multipliers(step.smoothing)
            own.append(self._passes.step(step._replace(length=0.0, smoothing=smoothing.gamma)))

        totals = self._add_up(own)
        largest = max(max(sums.scalars[:2]) for sums in totals) / objective.total_weight
        if step.bound < largest < _MAX_BOUND:  # So the sums were not exact, and are taken again.
            self._bound, self._largest_bound = _BOUND_MARGIN * power_above(largest), math.inf
            return self._step(direction, 0.0, exact_zeros=exact_zeros)
        gradients = [self._take_in(sums, step.bound, exact_zeros) for sums in totals]
        return gradients[0]

    def _add_up(self, own: list[tuple[Sums, Grid | None]]) -> list[Sums]:
        """Return the totals of several passes, from one sum over the ranks."""
        arrays = [array for sums, _ in own for array in sums]
        grids = [grid for _, grid in own if grid]
        grid = (lambda: np.concatenate([each() for each in grids])) if grids else None
        total = self._all_reduce(np.concatenate(arrays), grid)
        pieces = iter(np.split(total, np.cumsum([len(array) for array in arrays[:-1]])))
        return [Sums(*three) for three in zip(pieces, pieces, pieces, strict=True)]

    def _take_in(self, sums: Sums, bound: float, exact_zeros: bool) -> Floats:
        """Update the curvature and the certificate, and return the new gradient."""
        objective, weights, loss_gradient = self.objective, self._weights, self._loss_gradient
        loss, slope_sizes, curvature_mass = (sums.scalars / objective.total_weight).tolist()
        add_multiple(1 / objective.total_weight, sums.gradient, loss_gradient)
        self._gradient = _plus(loss_gradient, objective.penalty.lam, weights)
        if len(sums.curvature):
            self._curvature.measure(sums.curvature / objective.total_weight)
            self._curvature_mass = curvature_mass

        # A smooth loss's minorant is its tangent. For slopes of size a, the hinge's is a(1 − ds).
        tangent = loss - dot(loss_gradient, weights)
        intercept = tangent if objective.loss.smooth else slope_sizes
        minorant = intercept, loss_gradient
        value = self.certificate.update(weights, loss, minorant, bound, exact_zeros)
        if objective.loss.smooth:
            self._bound = _BOUND_MARGIN * value
        else:
            self._bound = _HINGE_BOUND_MARGIN * max(value, slope_sizes)
            gap = value - (intercept - objective.penalty.conjugate(loss_gradient))
            self._smoothing.split_gap(gap, tangent - intercept)
        return self._gradient


class LineSearch:
    """Finds a step's length from f's derivative at many lengths, which together take one sum.

    It remembers the last length. Under L1, `damping` shortens the next direction to suit that.
    """

    def __init__(self, objective: Objective, passes: Passes, all_reduce: AllReduce) -> None:
        self._objective, self._passes, self._all_reduce = objective, passes, all_reduce
        self._last, self.damping = 1.0, 1.0
        # The kinks of an L1 penalty need all the usual lengths, whatever the loss.
        self._near = np.array((Loss if objective.penalty.l1 else objective.loss).trial_lengths)

    def from_zero(self, direction: Floats, smoothing: float, bound: float) -> float:
        """Return the best multiple of a model."""
        self._passes.set_direction(direction)
        return self._search(np.zeros_like(direction), direction, self._near, smoothing, bound)

    def length(
        self, weights: Floats, direction: Floats, scaled: bool, smoothing: float, bound: float
    ) -> float:
        """Return the length of the step, which is 0 if the next search must look more widely."""
        l1, lengths = self._objective.penalty.l1, _FAR_LENGTHS
        if scaled and self._last > 0:
            lengths = self._near * (1.0 if l1 else math.sqrt(min(self._last, 1.0)))
        self._last = length = self._search(weights, direction, lengths, smoothing, bound)
        if not (l1 and scaled and length):
            return length
        if not _L1_LENGTHS[0] < length < _L1_LENGTHS[1]:
            self.damping = max(self.damping / length, 1.0)
        return 1.0 if length > _L1_LENGTHS[0] else length

    def state_dict(self) -> Arrays:
        """Return what later searches depend on."""
        return {"search": np.array([self._last, self.damping])}

    def load_state_dict(self, state: Arrays) -> None:
        """Go on from what `state_dict` returned."""
        self._last, self.damping = state["search"].tolist()

    def _search(
        self, weights: Floats, direction: Floats, lengths: Floats, smoothing: float, bound: float
    ) -> float:
        """Return where f's derivative crosses zero, or 0 if that is before the first length."""
        objective, penalty = self._objective, self._objective.penalty
        size = objective.score_bound(direction)
        first_slope = objective.loss.slope_factor * math.sqrt(bound)
        bounds = size * (first_slope + objective.max_curvature(smoothing) * lengths * size)
        sums = self._all_reduce(*self._passes.slopes_along(lengths, smoothing, bounds))
        slopes = sums / objective.total_weight + penalty.l2_slopes(weights, direction, lengths)
        slopes += [penalty.l1_slope(weights, direction, length) for length in lengths]
        rising = np.flatnonzero(~(slopes < 0))
        if not len(rising):
            return float(lengths[-1])
        if not (at := rising[0]):
            return 0.0
        share = slopes[at - 1] / (slopes[at - 1] - slopes[at]) if np.isfinite(slopes[at]) else 0.0
        return float(lengths[at - 1] + share * (lengths[at] - lengths[at - 1]))


class Smoothing(Stateful):
    """The hinge's schedule, for the method of multipliers. For other losses γ stays 1.

    With margin m and a multiplier a, a row's slope is −clip(a + (1 − m)/γ, 0, 1). That is smooth,
    and still a slope that the hinge can have. Once the smoothed problem is about solved, the
    slopes' sizes become the multipliers, and γ changes.
    """

    STORED: ClassVar = {
        "smoothing_gamma": "gamma",
        "smoothing_iterations": "_iterations",
        "smoothing_gradient_gap": "_gradient_gap",
        "smoothing_smoothing_gap": "_smoothing_gap",
    }
    _NEWTON_FIRST, _LBFGS_FIRST = (0.125, 0.5), 0.7  # The first γ, or its range.
    _NEWTON_MIN, _LBFGS_MIN, _LBFGS_MAX = 0.05, 0.1, 8.0
    _NEWTON_FALL, _LBFGS_FALL, _LBFGS_RISE = 0.5, 0.7, 1.3
    # It is solved once the gradient's gap is within this many times the smoothing's. Both are
    # from before the step, and a Newton step gains much.
    _NEWTON_SOLVED, _LBFGS_SOLVED = 30, 3
    _PATIENCE = 8  # Iterations, after which the problem is too sharp for L-BFGS.

    def __init__(self, objective: Objective) -> None:
        self._objective, self.gamma = objective, 1.0
        self._iterations = 0  # Since the multipliers were last stored.
        self._gradient_gap = 0.0  # The part of the gap that further steps can remove.
        self._smoothing_gap = 0.0  # The part that only new multipliers can.

    def begin(self, warm: bool) -> None:
        """Choose the first γ. A large one would undo what a warm start knows.

        But the smoothed stretch must hold enough rows to give every column its curvature.
        """
        objective, (least, most) = self._objective, self._NEWTON_FIRST
        enough = 4 * math.sqrt(objective.shape[1] / objective.rows) if warm else most
        if not objective.loss.smooth:
            self.gamma = min(max(enough, least), most) if objective.newton else self._LBFGS_FIRST

    def split_gap(self, gap: float, of_smoothing: float) -> None:
        """Take in the latest minorant's gap, and the part that is due to the smoothing."""
        self._smoothing_gap, self._gradient_gap = of_smoothing, gap - of_smoothing

    def advance(self) -> bool:
        """Count an iteration. Return whether it ends with new multipliers, and if so change γ."""
        self._iterations += 1
        newton = self._objective.newton
        ratio = self._NEWTON_SOLVED if newton else self._LBFGS_SOLVED
        solved = self._gradient_gap < ratio * self._smoothing_gap
        if not solved and (newton or self._iterations < self._PATIENCE):
            return False
        if newton:
            self.gamma = max(self.gamma * self._NEWTON_FALL, self._NEWTON_MIN)
        elif self._iterations <= self._PATIENCE / 2:
            self.gamma = max(self.gamma * self._LBFGS_FALL, self._LBFGS_MIN)
        elif self._iterations == self._PATIENCE:
            self.gamma = min(self.gamma * self._LBFGS_RISE, self._LBFGS_MAX)
        self._iterations = 0
        return True


def _plus(vector: Floats, factor: float, other: Floats, dtype: DTypeLike = np.float64) -> Floats:
    """Return vector + factor · other, in one pass."""
    write_sum(vector, factor, other, result := np.empty(len(vector), dtype))
    return result
