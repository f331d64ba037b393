"""What all ranks of a polish know alike, and what they ask of their own rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from ..._support.matrices import Floats
from ..._support.payloads import Arrays
from ...distributed.communicator import Grid
from ...kernels.algebra import weighted_sizes
from ...objective.losses import Loss
from ...objective.penalty import Penalty
from ...objective.rows import Moments

MAX_HESSIAN = 1100**2  # The numbers in the Hessian's blocks: one block of about a thousand weights.
FIRST_MULTIPLIER = 0.5  # It centres the hinge's smoothing on the kink.


@dataclass(frozen=True)
class Objective:
    """f(w) = the weighted mean loss over all ranks' rows + the penalty, for flat vectors w."""

    loss: Loss
    penalty: Penalty
    rows: int  # Of all live ranks, like their weight.
    total_weight: float
    moments: Moments  # They bound the sums, so they may cover further rows.

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a model: (outputs, features + 1), with the bias last."""
        return self.penalty.shape

    @property
    def at_zero(self) -> float:
        """At least f(0)."""
        return self.loss.at_zero(self.moments.target_squares / self.total_weight)

    @property
    def hessian_blocks(self) -> int:
        """One for each output, one that they share, or none if only the diagonal is affordable."""
        outputs, affordable = self.shape[0], MAX_HESSIAN // self.shape[1] ** 2
        return outputs if affordable >= outputs else min(affordable, 1)

    @property
    def exact_hessian(self) -> bool:
        """Whether the Hessian takes every row at full precision, as the proof at λ = 0 needs."""
        return not self.penalty.lam

    @property
    def hessian_bits(self) -> int:
        """The bits that an exact Hessian's rows have beyond a sample's. Their squares add up."""
        return 27 - (self.rows.bit_length() + 1) // 2

    @property
    def newton(self) -> bool:
        """Whether the blocks are the whole Hessian, so that L-BFGS has nothing to add."""
        return self.hessian_blocks == self.loss.outputs and not self.loss.coupled

    @property
    def sums_to_zero(self) -> bool:
        """Whether the optimum's outputs add up to zero. A softmax is blind to their sum."""
        return self.loss.coupled and not self.penalty.l1

    @cached_property
    def mean_squares(self) -> Floats:
        """Each column's mean square."""
        return self.moments.column_squares / self.total_weight

    @property
    def leverage_weights(self) -> Floats:
        """A row's leverage is roughly these times its squares, which is 1 on average."""
        sizes = (self.mean_squares + self.penalty.lam) * self.shape[1]
        return np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)

    @cached_property
    def _column_sizes(self) -> Floats:
        return np.tile(np.sqrt(self.mean_squares), self.loss.outputs)

    def score_bound(self, weights: Floats) -> float:
        """Return a bound on the root mean square of a row's scores, summed over the outputs."""
        return weighted_sizes(self._column_sizes, weights)

    @property
    def desired_size(self) -> float:
        """A bound on the root mean square of any output's desired values."""
        squares = self.moments.target_squares / self.total_weight
        return math.sqrt(squares) if self.loss.regression else 1.0


class Step(NamedTuple):
    """A step along the last direction, and what to measure at its end."""

    length: float
    smoothing: float  # The hinge's γ.
    bound: float  # On the mean loss there, for exact sums.
    max_curvature: float  # On the curvature's mean in any column, with its floor.
    curvature_floor: float  # `kernels.row_terms` explains it. Negative for none.
    curvature_mass: float  # The last mean of curvature · leverage, which sets the rate of sampling.
    curvature: bool = True
    from_scratch: bool = False  # Whether `gradient` is the whole of it, and not its change.


class Sums(NamedTuple):
    """Weighted sums over rows."""

    # The loss, the slopes' sizes, and curvature · leverage. The sizes are |ℓ′| for the hinge, and
    # ℓ′²/4 for a loss without bounds, so that a bound on both does what a bounded loss's does.
    scalars: Floats
    gradient: Floats
    curvature: Floats  # The lower triangles of the Hessian's blocks, its diagonal, or nothing.


AllReduce = Callable[[Floats, Grid | None], Floats]
"""Returns the sum of every rank's vector, with the same bits on all."""


class Passes(Protocol):
    """Passes over one process's rows, on the CPU or on another device. Each row's score is kept.

    Exact sums come with their grid, and ordinary ones with None.
    """

    def set_direction(self, direction: Floats) -> None:
        """Set the direction for `slopes_along` and `step`."""

    def slopes_along(
        self, lengths: Floats, smoothing: float, bounds: Floats, max_slope: float
    ) -> tuple[Floats, Grid | None]:
        """Return the loss's derivative after steps of these lengths. `bounds` are on its mean.

        A loss without bounds could have any slope there. So each row's is clipped to `max_slope`
        over the root of its weight, which none exceeds at the length 0.
        """

    def count_moves(self, limit: float) -> int:
        """Return how many rows of any weight have a score beyond `limit` along the direction."""

    def first_moments(self) -> tuple[Floats, Grid | None]:
        """Return the sum of the rows, and then for each output that of d times the rows."""

    def second_moments(self) -> tuple[Floats, Grid | None]:
        """Return the Hessian of a loss whose curvature is 1, laid out as in `Sums`."""

    def centre(self, means: Floats, variances: Floats) -> None:
        """From now on, take the Hessian's blocks in the coordinates of centred columns."""

    def step(self, step: Step) -> tuple[Sums, Grid | None]:
        """Move the scores, and measure."""

    def store_multipliers(self, smoothing: float) -> None:
        """Make the sizes of the hinge's present slopes its multipliers."""

    def state_dict(self) -> Arrays:
        """Return what is kept for each row, under the names of `row_state_names`."""

    def load_state_dict(self, state: Arrays) -> None:
        """Go on from what `state_dict` returned."""


def row_state_names(loss: Loss) -> tuple[str, ...]:
    """Return the names of what `Passes` keep for each row."""
    return ("scores", "slopes") if loss.smooth else ("scores", "slopes", "multipliers")


class Stateful:
    """Saves the numbers and vectors that `STORED` lists: its keys are a checkpoint's names."""

    STORED: ClassVar[dict[str, str]]

    def state_dict(self) -> Arrays:
        """Return all that later iterations depend on."""
        return {key: np.atleast_1d(getattr(self, name)) for key, name in self.STORED.items()}

    def load_state_dict(self, state: Arrays) -> None:
        """Go on from what `state_dict` returned."""
        for key, name in self.STORED.items():
            is_vector = isinstance(getattr(self, name), np.ndarray)
            setattr(self, name, state[key].copy() if is_vector else state[key].item())
