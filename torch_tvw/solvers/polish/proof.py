"""A lower bound on the optimum, which is what proves a gap.

Any slopes α_r that the loss can have give a plane below the mean loss: intercept + u·w, with
u = mean(α_r x_r). The least of that plane plus the penalty is the dual objective

    D = intercept − ‖S(u)‖² / (2λ)  ≤  f*

where S shrinks every entry but the bias's towards zero by l1. A mixture of two such planes is one
too, and is often far better than either, as the errors in their u cancel.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels.algebra import dot, products_of_change, write_mixture
from ...objective.problem import Floats
from .exact_sums import likely_error, worst_error
from .objective import Objective


class Plane(NamedTuple):
    """A plane below the mean loss, and the `dual` objective D that it proves."""

    intercept: float
    gradient: Floats
    dual: float


@dataclass
class Rounding:
    """What rounding has done to the sums that are kept from step to step."""

    travel: float = 0.0  # The `reach` of all steps, which the cached scores have added up.
    drift: float = 0.0  # Between the cached scores and those of the weights.
    gradient_error: float = 0.0  # As a share of each column's root mean square.

    def note_step(self, reach: float) -> None:
        """Take in a step. However short, it rounds all of the weights and scores."""
        self.travel += reach
        self.drift += 2.0**-50 * reach + 2.0**-52 * self.travel

    def note_sum(self, objective: Objective, bound: float) -> None:
        """Take in a sum of the gradient's change, under this `bound` on the mean loss."""
        error, before = likely_error(objective.rows, 4 * math.sqrt(bound)), self.gradient_error
        self.gradient_error = math.sqrt(before * before + error * error)

    def in_loss(self, objective: Objective, loss: float, bound: float) -> float:
        """Return the allowance for a mean `loss` that was summed under this `bound`."""
        drift, total = self.drift, objective.total_weight
        steepness = 1.0 if objective.loss == "hinge" else 2 * math.sqrt(loss) + drift
        summing = worst_error(objective.rows * objective.outputs, total * bound) / total
        return steepness * drift + (summing if bound else 0.0)

    def in_plane(self, objective: Objective, excess: float) -> float:
        """Return how far the gradient's error can lift a plane, taken where f − f* ≤ `excess`."""
        # It must hold only at the optimum, which strong convexity keeps near.
        distance = math.sqrt(2 * max(excess, 0.0) / objective.lam)
        lever = distance * math.sqrt(objective.outputs * float(objective.mean_squares.sum()))
        # The hinge's plane is pinned at zero, and the others' at the weights.
        return self.gradient_error * (lever + (objective.loss == "hinge") * self.travel)


def tighten(objective: Objective, best: Plane, intercept: float, gradient: Floats) -> Plane:
    """Return the best mixture of the `best` plane so far and a new one."""
    square, product = products_of_change(best.gradient, gradient, _shrunk(objective, best.gradient))
    # Without l1, D is a parabola in the new plane's share. With it, this parabola lies below D.
    rise, mixed = intercept - best.intercept, np.empty_like(gradient)
    share = (
        min(max((objective.lam * rise - product) / square, 0.0), 1.0) if square else float(rise > 0)
    )
    write_mixture(best.gradient, share, gradient, mixed)
    planes = [best, _plane(objective, best.intercept + share * rise, mixed)]
    if objective.l1:
        planes.append(_plane(objective, intercept, gradient.copy()))
    return max(planes, key=lambda plane: plane.dual)


def dual_value(objective: Objective, intercept: float, gradient: Floats) -> float:
    """Return D."""
    shrunk = _shrunk(objective, gradient)
    return intercept - dot(shrunk, shrunk) / (2 * objective.lam)


def shortfall(gap: float, tol: float, iterations: int, cap: str) -> str:
    """Return the warning for a polish that the option named `cap` has stopped."""
    reached = f"a proven gap of {gap:.2g}" if math.isfinite(gap) else "no gap proven"
    return (
        f"The polish stopped after {iterations:,} iterations with {reached}, short of {tol:g}. "
        f"Raise {cap} or λ, or scale the features. The logistic loss takes the fewest iterations."
    )


def _plane(objective: Objective, intercept: float, gradient: Floats) -> Plane:
    return Plane(intercept, gradient, dual_value(objective, intercept, gradient))


def _shrunk(objective: Objective, gradient: Floats) -> Floats:
    if not objective.l1:
        return gradient
    return gradient - np.clip(gradient, -objective.thresholds, objective.thresholds)
