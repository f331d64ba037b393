"""The polish's loop. Every rank runs it, and takes the same branches on the same bits."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.payloads import Arrays
from ...kernels.algebra import add_multiple, dot, write_sum
from ...objective.problem import Floats
from .directions import QuasiNewton
from .exact_sums import power_above
from .line_search import LineSearch
from .objective import AllReduce, Objective, Passes, Step, Sums
from .proof import Plane, Rounding, dual_value, tighten
from .smoothing import Smoothing

_DIAGONAL_EVERY = 5
_FLOOR_HOLD = 5
_HUGE = 1e290


@dataclass
class _State:
    weights: Floats
    loss_gradient: Floats
    gradient: Floats  # Of f's smooth part.
    best: Floats  # The weights with the least f so far.
    least: float = math.inf
    has_zeros: bool = False  # Whether `best` came from a whole L1 step, whose zeros are exact.
    iterations: int = 0
    bound: float = 0.0  # On the next mean loss.
    largest_bound: float = math.inf  # Since the gradient was summed from scratch.
    curvature_mass: float = 0.0
    curvature_floor: float = 0.0  # As a share of f.
    trusted: bool = False  # Whether the next step can have the length 1 without a search.
    misled: bool = False  # Whether such a step ever failed to lower f. Then all are searched.


class Polish:
    """Call `start` or `load`, and then `iterate` until it `proves` the gap that is wanted."""

    def __init__(self, objective: Objective, passes: Passes, all_reduce: AllReduce) -> None:
        self.objective, self._passes, self._all_reduce = objective, passes, all_reduce
        size = math.prod(objective.shape)
        self._state = _State(*np.zeros((4, size)))
        self._plane = Plane(0.0, np.zeros(size), 0.0)  # No loss is negative.
        self._curvature, self._smoothing = QuasiNewton(objective), Smoothing()
        self._search = LineSearch(objective, passes, all_reduce)
        self._rounding = Rounding()
        self._hinge = objective.loss == "hinge"

    @property
    def model(self) -> Floats:
        """The best weights so far, shaped (outputs, features + 1)."""
        return self._state.best.reshape(self.objective.shape)

    @property
    def value(self) -> float:
        """f at `model`, rounded up."""
        return self._state.least

    @property
    def iterations(self) -> int:
        """The steps so far."""
        return self._state.iterations

    @property
    def gap(self) -> float:
        """A bound on f/f* − 1 at `model`."""
        if self._plane.dual > 0:
            return max(self.value / self._plane.dual - 1, 0.0)
        return math.inf if self.value else 0.0

    def proves(self, tol: float) -> bool:
        """Return whether the polish is done."""
        return self.gap <= tol and (self._state.has_zeros or not self.objective.l1)

    def start(self, model: Floats, iterations: int = 0) -> None:
        """Step from zero along `model`, only as far as that helps. So a bad one does no harm."""
        state, objective = self._state, self.objective
        if objective.softmax and not objective.l1:
            model = model - sum(model) / len(model)
        direction, length = model.ravel(), 0.0
        if not objective.penalty(direction) < 4 * objective.at_zero:
            direction = np.zeros_like(direction)
        state.iterations, state.bound = iterations, 8 * objective.at_zero
        state.curvature_floor = 0.02 if objective.loss == "logistic" else 0.05
        if self._hinge:
            self._smoothing.begin(objective, warm=True)
        if direction.any():
            state.iterations += 1
            length = self._search.from_zero(direction, self._smoothing.gamma, state.bound)
        # From far off, Newton's method is quicker from zero.
        if objective.newton and not 0.6 < length < 1.6:
            length = 0.0
        if self._hinge:
            self._smoothing.begin(objective, warm=length > 0)
        self._step(direction, length)
        state.trusted = self._is_trusted(length, 0.0)

    def iterate(self) -> None:
        """Take one step, at the cost of one or two sums."""
        state, search = self._state, self._search
        state.iterations += 1
        weights, gradient = state.weights, state.gradient
        direction = self._curvature.direction(weights, gradient, search.damping)
        slope = search.aim(weights, gradient, direction)
        if not slope < 0:  # Rounding has the last word, or else an L1 step has arrived.
            self._curvature.forget()
            length = float(self.objective.l1 > 0)
        elif state.trusted:
            length = 1.0
        else:
            scaled = self._curvature.is_scaled
            length = search.length(weights, direction, scaled, self._smoothing.gamma, state.bound)
        # A short step shows that some rows' curvature was underrated.
        growth = 4 if length < 0.3 else 0.5 if state.iterations > _FLOOR_HOLD else 1
        state.curvature_floor = min(max(growth * state.curvature_floor, 1e-9), 1.0)
        after = self._step(direction, length, may_store=self._hinge, exact_zeros=length == 1)
        pair = ((state.weights, weights), (after, gradient))
        self._curvature.learn(*(_plus(new, -1.0, old, np.float32) for new, old in pair))
        state.misled |= state.trusted and state.best is not state.weights
        state.trusted = self._is_trusted(length, abs(dot(after, direction)) / (abs(slope) or 1.0))

    def round(self, rounding: Callable[[Floats], Floats]) -> None:
        """Replace `model` by what a narrower type holds of it, and prove the gap of that."""
        state = self._state
        weights, state.least = rounding(state.best), math.inf
        direction = weights - state.weights
        self._passes.aim(direction)
        self._step(direction, 1.0, exact_zeros=state.has_zeros)
        state.best = weights

    def save(self) -> Arrays:
        """Return all that the later iterations depend on."""
        plain = {f"plane_{k}": v for k, v in self._plane._asdict().items()}
        plain |= {prefix + k: v for prefix, part in self._parts() for k, v in vars(part).items()}
        arrays = {name: np.atleast_1d(value) for name, value in plain.items()}
        arrays["search"] = self._search.save()
        return arrays | self._curvature.save() | self._passes.save()

    def load(self, arrays: Arrays) -> None:
        """Go on from what `save` returned."""
        arrays = {"misled": np.array([False])} | arrays  # A checkpoint may lack it.
        for prefix, part in self._parts():
            for name, old in vars(part).items():
                saved = arrays[prefix + name]
                setattr(part, name, saved.copy() if isinstance(old, np.ndarray) else saved.item())
        intercept, gradient, dual = (arrays[f"plane_{name}"] for name in Plane._fields)
        self._plane = Plane(intercept.item(), gradient.copy(), dual.item())
        self._search.load(arrays["search"])
        self._curvature.load(arrays)
        self._passes.load(arrays)

    def _parts(self) -> list[tuple[str, object]]:
        return [("", self._state), ("smoothing_", self._smoothing), ("rounding_", self._rounding)]

    def _is_trusted(self, length: float, slope_left: float) -> bool:
        """Return whether the last step, and the share of its slope left, vouch for the next."""
        if self._state.misled or self._hinge or self.objective.l1 or not self._curvature.is_scaled:
            return False
        if self.objective.newton:
            return abs(length - 1) < 0.25 and slope_left < 0.25
        return 0.3 < length < 3 and slope_left < 0.75

    def _step(
        self, direction: Floats, length: float, may_store: bool = False, exact_zeros: bool = False
    ) -> Floats:
        """Move, and measure with one sum. Return the gradient there, before any new multipliers."""
        state, objective, smoothing = self._state, self.objective, self._smoothing
        state.weights = _plus(state.weights, length, direction)
        self._rounding.note_step(length * objective.reach(direction))
        # Changes were rounded to suit the bounds of their time, so a far smaller loss starts anew.
        from_scratch = state.bound < 1e-4 * state.largest_bound
        if from_scratch:
            state.loss_gradient[:] = state.largest_bound = self._rounding.gradient_error = 0.0
        state.largest_bound = max(state.bound, state.largest_bound)
        diagonal_due = not self._hinge and state.iterations % _DIAGONAL_EVERY == _DIAGONAL_EVERY - 1
        floor = state.curvature_floor * min(state.least, objective.at_zero) / objective.outputs
        step = Step(length, smoothing.gamma, state.bound, floor, state.curvature_mass)
        stores = may_store and smoothing.advance(objective.newton)
        curved = not stores and (objective.hessian_blocks > 0 or diagonal_due)
        parts = [self._passes.step(step._replace(curvature=curved, from_scratch=from_scratch))]
        if stores:
            self._passes.store_multipliers(step.smoothing)
            parts.append(self._passes.step(step._replace(length=0.0, smoothing=smoothing.gamma)))

        arrays = [array for part in parts for array in part]
        ends = np.cumsum([len(array) for array in arrays[:-1]])
        pieces = np.split(self._all_reduce(np.concatenate(arrays)), ends)
        largest = max(max(scalars[:2]) for scalars in pieces[::3]) / objective.total_weight
        if step.bound < largest < _HUGE:  # So the sums were not exact, and are taken again.
            state.bound, state.largest_bound = 8 * power_above(largest), math.inf
            return self._step(direction, 0.0, exact_zeros=exact_zeros)
        self._take_in(Sums(*pieces[:3]), step.bound, exact_zeros)
        gradient = state.gradient
        if stores:
            self._take_in(Sums(*pieces[3:]), step.bound, exact_zeros)
        return gradient

    def _take_in(self, sums: Sums, bound: float, exact_zeros: bool) -> None:
        """Update the gradient, the curvature, the proof and the best weights."""
        state, objective = self._state, self.objective
        loss, slope_sizes, curvature_mass = (sums.scalars / objective.total_weight).tolist()
        add_multiple(1 / objective.total_weight, sums.gradient, state.loss_gradient)
        state.gradient = _plus(state.loss_gradient, objective.lam, state.weights)
        if len(sums.curvature):
            self._curvature.measure(sums.curvature / objective.total_weight)
            state.curvature_mass = curvature_mass

        rounding = self._rounding
        rounding.note_sum(objective, bound)
        slack = rounding.in_loss(objective, max(loss, 0.0), bound)
        value = loss + objective.penalty(state.weights) + slack
        tangent = loss - dot(state.loss_gradient, state.weights)
        intercept = slope_sizes if self._hinge else tangent
        slack += rounding.in_plane(objective, value - self._plane.dual)
        self._plane = tighten(objective, self._plane, intercept - slack, state.loss_gradient)
        if self._hinge:
            self._smoothing.smoothing_gap = share = tangent - intercept
            own_gap = value - dual_value(objective, intercept, state.loss_gradient)
            self._smoothing.gradient_gap = own_gap - share
        state.bound = 64 * max(value, slope_sizes) if self._hinge else 8 * value

        has_zeros = exact_zeros and objective.l1 > 0
        if (has_zeros, -value) > (state.has_zeros, -state.least):
            state.best, state.least, state.has_zeros = state.weights, value, has_zeros


def _plus(vector: Floats, factor: float, other: Floats, dtype: Any = np.float64) -> Floats:
    """Return vector + factor · other, in one pass."""
    write_sum(vector, factor, other, result := np.empty(len(vector), dtype))
    return result
