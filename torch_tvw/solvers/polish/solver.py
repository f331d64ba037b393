"""The polish's steps. Every rank takes them, with the same branches on the same bits.

The numbers that are named here are tuned. They change how many iterations a proof takes, which
`benchmarks/optima.py` counts, and never whether it is true.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from ..._support.matrices import Floats
from ..._support.payloads import Arrays
from ...distributed.communicator import Grid
from ...kernels.algebra import add_multiple, dot, write_sum
from ...objective.losses import Loss
from .bias import FreeBias, Means
from .certificate import Certificate
from .directions import QuasiNewton
from .exact_sums import power_above
from .objective import AllReduce, Objective, Passes, Stateful, Step, Sums

COSTLY_BIAS = 0.01  # The share of f from which a user is told what the penalty on the bias costs.

_DIAGONAL_EVERY = 5  # Iterations between two measurements of wide data's curvature.
_MAX_START_PENALTY = 4  # Over f(0). A start with more is far from any optimum.
_NEWTON_START = 0.6, 1.6  # If a start's best multiple is outside, Newton is quicker from zero.

# The bound on the next mean loss, over f. The hinge's also covers its slopes, which swing more.
_BOUND_MARGIN, _HINGE_BOUND_MARGIN = 8, 64
_CURVATURE_MARGIN = 16  # The assumed curvature over the measured one, for an unbounded loss.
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
_ROUNDING_GAP = 1e-9  # Below this gap, a line search sees only rounding.

Part: TypeAlias = "Stateful | LineSearch | QuasiNewton | Passes"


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
        self._bias: FreeBias | None = None
        self._variances: Floats | None = None
        if objective.penalty.free_bias:
            means = Means.measure(objective, passes, all_reduce)
            self._bias, self._variances = FreeBias(objective, means), means.variances
            passes.centre(np.append(means.rows[:-1], 0.0), means.variances)
        self.certificate, self.iterations = Certificate(objective, self._bias), 0
        self._curvature = QuasiNewton(objective, self._variances)
        self._smoothing = Smoothing(objective)
        self._search = LineSearch(objective, passes, all_reduce)
        size = math.prod(objective.shape)
        # The gradients are those of the mean loss, and of f without its L1 part.
        self._weights, self._loss_gradient, self._gradient = np.zeros((3, size))
        self._bound = _BOUND_MARGIN * objective.at_zero  # On the next mean loss.
        self._largest_bound = math.inf  # Since the gradient was summed from scratch.
        self._curvature_mass = 0.0
        # What stands in for the bound on the curvature, if the loss has none.
        self._max_curvature = _CURVATURE_MARGIN * max(objective.desired_size, 1.0)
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
        direction, length, bias = model.ravel(), 0.0, self._bias
        near = objective.penalty.value(direction) < _MAX_START_PENALTY * objective.at_zero
        if not near or (bias and (bias.has_absent_class or not np.isfinite(direction).all())):
            direction = np.zeros_like(direction)
        if bias:
            direction = bias.restrict(direction)
        self._smoothing.begin(warm=True)
        if direction.any():
            self.iterations += 1
            length = self._search.from_zero(direction, self._trial_step())
        if objective.newton and not _NEWTON_START[0] < length < _NEWTON_START[1]:
            length = 0.0
        self._smoothing.begin(warm=length > 0)
        if bias and not length:
            self._passes.set_direction(bias.null_model.ravel())
            self._step(bias.null_model.ravel(), 1.0)
        else:
            self._step(direction, length)
        self._skip_line_search = self._suits_unit_step(length, 0.0)

    def iterate(self) -> None:
        """Take one step, at the cost of one or two sums."""
        self.iterations += 1
        weights, gradient, penalty = self._weights, self._gradient, self.objective.penalty
        direction = self._direction()
        self._passes.set_direction(direction)
        slope = dot(gradient, direction) + penalty.l1_slope(weights, direction, 0.0)
        if not slope < 0:
            # Not a descent direction: the gradient is down to rounding error, or the L1 step is
            # already optimal.
            self._curvature.forget()
            length = float(penalty.l1 > 0)
        elif self._skip_line_search or self._lacks_only_zeros():
            length = 1.0
        else:
            scaled = self._curvature.is_scaled
            length = self._search.length(weights, direction, scaled, self._trial_step())
        self._adapt_floor(length)
        after = self._step(direction, length, may_store=True, exact_zeros=length == 1)
        if bias := self._bias:
            step, change = (
                bias.centred_step(self._weights - weights),
                bias.centred_gradient(after - gradient),
            )
            self._curvature.learn(step.astype(np.float32), change.astype(np.float32))
        else:
            step = _plus(self._weights, -1.0, weights, np.float32)
            self._curvature.learn(step, _plus(after, -1.0, gradient, np.float32))
        improved = self.certificate.weights is self._weights
        self._unit_step_failed |= self._skip_line_search and not improved
        slope_left = abs(dot(after, direction)) / (abs(slope) or 1.0)
        self._skip_line_search = self._suits_unit_step(length, slope_left)

    def bias_cost(self) -> float:
        """Return about the share of f that the penalty on the bias costs. It may take a sum.

        Where f is quadratic, with the curvature h along a bias b, that is λb²/2 · (1 + λ/h).
        """
        if self._bias:
            return 0.0
        objective, lam, biases = self.objective, self.objective.penalty.lam, self.model[:, -1]
        own = lam / 2 * biases**2 / (self.certificate.value or 1.0)
        # The weights' own penalty keeps λ/h below about the rows' mean square.
        row_square = dot(objective.mean_squares, np.ones_like(objective.mean_squares))
        if sum(own) * (1 + row_square) < COSTLY_BIAS:
            return float(sum(own))
        means = partial(Means.measure, objective, self._passes, self._all_reduce)
        curvatures = np.maximum(self._curvature.bias_curvatures(means), 1e-12 * lam)
        return min(float(sum(own * (1 + lam / curvatures))), 1.0)

    def round(self, rounding: Callable[[Floats], Floats]) -> None:
        """Replace `model` by what a narrower type holds of it, and prove the gap of that."""
        certificate = self.certificate
        weights, certificate.value = rounding(certificate.weights), math.inf
        self._passes.set_direction(direction := weights - self._weights)
        self._step(direction, 1.0, exact_zeros=certificate.has_zeros)
        certificate.weights = weights

    def state_dict(self) -> Arrays:
        state = super().state_dict()
        if not self.objective.loss.bounded:
            state["max_curvature"] = np.array([self._max_curvature])
        for part in self._parts():
            state |= part.state_dict()
        return state

    def load_state_dict(self, state: Arrays) -> None:
        super().load_state_dict({"misled": np.array([False])} | state)  # A checkpoint may lack it.
        if not self.objective.loss.bounded:
            self._max_curvature = state["max_curvature"].item()
        for part in self._parts():
            part.load_state_dict(state)

    def state_at(self, lam: float) -> Arrays:
        """Return a state from which a polish at another λ goes on, to look at many cheaply.

        The scores, the loss's gradient and its curvature hold for any λ, which spares the passes
        of a start. The bound on the optimum doesn't, and begins anew.
        """
        state, penalty = self.state_dict(), self.objective.penalty
        change, best = lam - penalty.lam, penalty.penalized(self.certificate.weights)
        new = Certificate(self.objective, self._bias).state_dict()
        state |= {name: new[name] for name in new if name.startswith("plane_")}
        state["least"] = state["least"] + change / 2 * dot(best, best)
        state["gradient"] = _plus(self._loss_gradient, lam, penalty.penalized(self._weights))
        for step, gradient_change in state["pairs"]:
            gradient_change += change * penalty.penalized(step)
        no = np.array([False])
        return state | {"iterations": np.array([0]), "trusted": no, "misled": no}

    def _parts(self) -> list[Part]:
        return [self.certificate, self._smoothing, self._search, self._curvature, self._passes]

    def _direction(self) -> Floats:
        bias, damping = self._bias, self._search.damping
        if bias is None:
            return self._curvature.direction(self._weights, self._gradient, damping)
        centred = self._curvature.direction(
            self._weights, bias.centred_gradient(self._gradient), damping
        )
        return bias.restrict(bias.centred_step(centred, -1.0))

    def _trial_step(self, length: float = 0.0) -> Step:
        """Return a step with the present smoothing, bounds and floor."""
        objective, loss, gamma = self.objective, self.objective.loss, self._smoothing.gamma
        least = min(self.certificate.value, objective.at_zero)
        floor = self._curvature_floor * least / loss.outputs
        if not loss.bounded and self.certificate.value == math.inf:  # Nothing is known of f yet.
            floor = 0.0
        if loss.quadratic or objective.exact_hessian:
            floor = -1.0
        max_curvature = (
            max(loss.max_curvature / gamma, 1.0) if loss.bounded else self._max_curvature
        )
        return Step(length, gamma, self._bound, max_curvature, floor, self._curvature_mass)

    def _lacks_only_zeros(self) -> bool:
        """Return whether a search would see only rounding, and no L1 step has been whole yet."""
        certificate = self.certificate
        return certificate.gap < _ROUNDING_GAP and not certificate.proves(_ROUNDING_GAP)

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
        step = self._trial_step(length)
        stores = may_store and not loss.smooth and smoothing.advance()
        diagonal_due = loss.smooth and (self.iterations + 1) % _DIAGONAL_EVERY == 0
        curved = not stores and (objective.hessian_blocks > 0 or diagonal_due)
        own = [self._passes.step(step._replace(curvature=curved, from_scratch=from_scratch))]
        if stores:
            self._passes.store_multipliers(step.smoothing)
            own.append(self._passes.step(self._trial_step()))

        totals = self._add_up(own)
        largest = max(max(sums.scalars[:2]) for sums in totals) / objective.total_weight
        if step.bound < largest < _MAX_BOUND:  # So the sums were not exact, and are taken again.
            self._bound, self._largest_bound = _BOUND_MARGIN * power_above(largest), math.inf
            return self._step(direction, 0.0, exact_zeros=exact_zeros)
        if not loss.bounded and curved:
            steepest = self._largest_curvature(totals[0])
            self._max_curvature = _CURVATURE_MARGIN * power_above(steepest)
            if step.max_curvature < steepest < _MAX_BOUND:
                self._largest_bound = math.inf
                return self._step(direction, 0.0, exact_zeros=exact_zeros)
        gradients = [self._take_in(sums, step.bound, exact_zeros) for sums in totals]
        return gradients[0]

    def _largest_curvature(self, sums: Sums) -> float:
        """Return the greatest mean of the curvatures, when weighed by a column's squares."""
        objective, columns = self.objective, self.objective.shape[1]
        squares, diagonal = objective.mean_squares, sums.curvature
        if objective.hessian_blocks:
            ends = np.cumsum(np.arange(1, columns + 1)) - 1
            diagonal = diagonal.reshape(-1, ends[-1] + 1)[:, ends]
            squares = squares if self._variances is None else self._variances
        means = diagonal.reshape(-1, columns)[:, squares > 0] / squares[squares > 0]
        return max(means.max(initial=0.0), sums.scalars[2] / 4) / objective.total_weight

    def _add_up(self, own: list[tuple[Sums, Grid | None]]) -> list[Sums]:
        """Return the totals of several passes, from one sum over the ranks."""
        arrays = [array for sums, _ in own for array in sums]
        grids = [grid for _, grid in own if grid]
        grid = (lambda: np.concatenate([each() for each in grids])) if grids else None
        total = self._all_reduce(np.concatenate(arrays), grid)
        pieces = (total[a:b] for a, b in pairwise(accumulate(map(len, arrays), initial=0)))
        return [Sums(*three) for three in zip(pieces, pieces, pieces, strict=True)]

    def _take_curvature(self, sums: Sums) -> None:
        self._curvature.measure(sums.curvature / self.objective.total_weight)
        self._curvature_mass = float(sums.scalars[2] / self.objective.total_weight)

    def _take_in(self, sums: Sums, bound: float, exact_zeros: bool) -> Floats:
        """Update the curvature and the certificate, and return the new gradient."""
        objective, weights, loss_gradient = self.objective, self._weights, self._loss_gradient
        loss, slope_sizes, _ = (sums.scalars / objective.total_weight).tolist()
        add_multiple(1 / objective.total_weight, sums.gradient, loss_gradient)
        self._gradient = _plus(
            loss_gradient, objective.penalty.lam, objective.penalty.penalized(weights)
        )
        if len(sums.curvature):
            self._take_curvature(sums)

        # A smooth loss's minorant is its tangent. For slopes of size a, the hinge's is a(1 − ds).
        tangent = loss - dot(loss_gradient, weights)
        intercept = tangent if objective.loss.smooth else slope_sizes
        minorant = intercept, loss_gradient
        value = self.certificate.update(weights, loss, minorant, bound, exact_zeros)
        if objective.loss.smooth:
            self._bound = _BOUND_MARGIN * (
                value if objective.loss.bounded else max(value, slope_sizes)
            )
        else:
            self._bound = _HINGE_BOUND_MARGIN * max(value, slope_sizes)
            slopes = loss_gradient
            if self._bias:  # As if its centred bias were penalized about its present value.
                slopes = self._bias.centred_gradient(loss_gradient)
                intercept += dot(loss_gradient - objective.penalty.penalized(slopes), weights)
            gap = value - (intercept - objective.penalty.conjugate(slopes))
            self._smoothing.split_gap(gap, tangent - slope_sizes)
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

    def from_zero(self, direction: Floats, step: Step) -> float:
        """Return the best multiple of a model."""
        self._passes.set_direction(direction)
        return self._search(np.zeros_like(direction), direction, self._near, step)

    def length(self, weights: Floats, direction: Floats, scaled: bool, step: Step) -> float:
        """Return the length of the step, which is 0 if the next search must look more widely."""
        l1, lengths = self._objective.penalty.l1, _FAR_LENGTHS
        if scaled and self._last > 0:
            lengths = self._near * (1.0 if l1 else math.sqrt(min(self._last, 1.0)))
        self._last = length = self._search(weights, direction, lengths, step)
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

    def _search(self, weights: Floats, direction: Floats, lengths: Floats, step: Step) -> float:
        """Return where f's derivative crosses zero, or 0 if that is before the first length."""
        objective, penalty = self._objective, self._objective.penalty
        size = objective.score_bound(direction)
        first_slope = objective.loss.slope_factor * math.sqrt(step.bound)
        bounds = size * (first_slope + step.max_curvature * lengths * size)
        max_slope = first_slope * math.sqrt(objective.total_weight)
        if not objective.loss.bounded:
            bounds = np.full(len(lengths), size * first_slope * math.sqrt(objective.rows))
        sums = self._all_reduce(
            *self._passes.slopes_along(lengths, step.smoothing, bounds, max_slope)
        )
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
