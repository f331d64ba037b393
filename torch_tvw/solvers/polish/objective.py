"""What all ranks of a polish know alike, and what they ask of their own rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..._support.payloads import Arrays
from ...kernels.algebra import dot, weighted_sizes
from ...objective.losses import curvature_bound
from ...objective.problem import Floats

# The most numbers in the Hessian's blocks, which is one block of about a thousand weights.
_MOST_HESSIAN = 1100**2

AllReduce = Callable[[Floats], Floats]
"""Returns the sum of every rank's vector, with the same bits on all."""


@dataclass(frozen=True)
class Objective:
    """f(w) = the weighted mean loss + λ/2 · ‖w‖² + l1 · ‖w without the bias‖₁.

    Weights are flat vectors of `shape`, which is (outputs, features + 1) with the bias last.
    """

    loss: str
    lam: float
    l1: float
    outputs: int
    rows: int  # Of all ranks, like the three below.
    total_weight: float
    column_squares: Floats  # Weighted sums.
    at_zero: float  # At least f(0).

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a model."""
        return self.outputs, len(self.column_squares)

    @property
    def softmax(self) -> bool:
        """Whether the loss ties the outputs together."""
        return self.loss == "logistic" and self.outputs > 1

    @property
    def hessian_blocks(self) -> int:
        """One for each output, one that they share, or none if only the diagonal is affordable."""
        affordable = _MOST_HESSIAN // self.shape[1] ** 2
        return self.outputs if affordable >= self.outputs else min(affordable, 1)

    @property
    def newton(self) -> bool:
        """Whether the blocks are the whole Hessian, so that L-BFGS has nothing to add."""
        return self.hessian_blocks == self.outputs and not self.softmax

    @cached_property
    def mean_squares(self) -> Floats:
        """Each column's mean square."""
        return self.column_squares / self.total_weight

    @cached_property
    def thresholds(self) -> Floats:
        """The strength of the L1 penalty on each weight."""
        return np.tile(np.append(np.full(self.shape[1] - 1, self.l1), 0.0), self.outputs)

    @property
    def leverage_weights(self) -> Floats:
        """A row's leverage is roughly these times its squares, which is 1 on average."""
        return 1 / ((self.mean_squares + self.lam) * self.shape[1])

    @cached_property
    def column_sizes(self) -> Floats:
        """The root mean square of each weight's column."""
        return np.tile(np.sqrt(self.mean_squares), self.outputs)

    def reach(self, weights: Floats) -> float:
        """Return a bound on the root mean square of a row's scores, summed over the outputs."""
        return weighted_sizes(self.column_sizes, weights)

    def steepest(self, smoothing: float) -> float:
        """Return a bound on a row's curvature, with its floor."""
        return max(curvature_bound(self.loss, self.outputs) / smoothing, 1.0)

    def penalty(self, weights: Floats) -> float:
        """Return f without the loss."""
        sizes = weighted_sizes(self.thresholds, weights) if self.l1 else 0.0
        return self.lam / 2 * dot(weights, weights) + sizes


class Step(NamedTuple):
    """A step along the last direction, and what to measure at its end."""

    length: float
    smoothing: float  # The hinge's γ.
    bound: float  # On the mean loss there, for exact sums.
    curvature_floor: float  # `kernels.row_terms` explains it.
    curvature_mass: float  # The last mean of curvature · leverage, which sets the rate of sampling.
    curvature: bool = True
    from_scratch: bool = False  # Whether `gradient` is the whole of it, and not its change.


class Sums(NamedTuple):
    """Weighted sums over rows."""

    scalars: Floats  # The loss, the sizes of the hinge's slopes, and curvature · leverage.
    gradient: Floats
    curvature: Floats  # The lower triangles of the Hessian's blocks, its diagonal, or nothing.


class Passes(Protocol):
    """Passes over one process's rows, on the CPU or on another device. Each row's score is kept."""

    def aim(self, direction: Floats) -> None:
        """Set the direction for `slopes_along` and `step`."""

    def slopes_along(self, lengths: Floats, smoothing: float, bounds: Floats) -> Floats:
        """Return the loss's derivative after steps of these lengths. `bounds` are on its mean."""

    def step(self, step: Step) -> Sums:
        """Move the scores, and measure."""

    def store_multipliers(self, smoothing: float) -> None:
        """Make the sizes of the hinge's present slopes its multipliers."""

    def save(self) -> Arrays:
        """Return what is kept for each row."""

    def load(self, arrays: Arrays) -> None:
        """Go on from what `save` returned."""


def kept_for_rows(loss: str) -> tuple[str, ...]:
    """Return the names under which `Passes` save what they keep."""
    return ("scores", "slopes", "multipliers") if loss == "hinge" else ("scores", "slopes")
