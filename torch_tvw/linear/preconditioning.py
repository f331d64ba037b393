"""Choosing a preconditioner, with its ceiling, from a sample of every rank's rows.

Let e₁ ≥ e₂ ≥ … be the eigenvalues of the pooled second moment mean(x xᵀ), where x ends in the
bias's 1, and let B be a rank's batch. With the loss's `step_scale` c::

    ρ = max(e₁₇, 4λ, e₁/10⁵)        d = Σ_j e_j / max(e_j, ρ)        η = c / (1 + d/B)

The usual ceiling is η / max(e_j, ρ) along eigenvector j. Divided by max(e_j, ρ), the second moment
is at most 1 in every direction, and a row's mean squared length is d. So 1 + d/B is a batch's
curvature. Long rows and overlapping classes lower the ceiling, as the comments below say.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._support.matrices import Floats, Matrix
from ..distributed.communicator import Communicator, Purpose
from ..objective.losses import Loss
from ..objective.rows import power_iteration
from ..preconditioner import Preconditioner, encode

_DIRECTIONS = 16  # More were mostly worse on networks' features, and each costs time in a step.
_SUBSPACE, _SUBSPACE_ROUNDS = 24, 8  # The spare vectors make the others converge sooner.
_POWER_ITERATIONS, _LEAST_SQUARES_ITERATIONS = 20, 8
_PENALTY_FLOOR = 4  # Below this many λ, the penalty is most of a direction's curvature.
_LEAST_SCALE = 1e-5  # float32 rounds a step along the steepest direction by 1e-7 / scale of itself.
_TAIL_POWER = 8  # Weighted by this power, a mean is near its largest term if that stands out.

# These were tuned on the sets of benchmarks/precondition.py, other than ResNet-50's.
# The ceiling holds for so many times ranks · curvature steps. A bounded slope allows first steps
# that are too long to settle, so they must fall at once. Any other starts at a stable step.
_BOUNDED_HOLD, _UNBOUNDED_HOLD = 1.0, 16.0
_MAX_FLOOR_GROWTH = 4  # With a bounded slope, long rows may raise ρ by at most this factor.
_SEPARABLE_ERROR = 0.25  # Two classes that least squares fits worse than this start lower.


@dataclass(frozen=True)
class Sample:
    """Rows of float64, each of which stands for `counts` of its rank's rows."""

    features: Matrix
    counts: Floats
    signs: Floats  # ±1, if there are two classes.

    def scores(self, vectors: Floats) -> Floats:
        """Return the rows times the columns of `vectors`, which end in a bias."""
        return self.features @ vectors[:-1] + vectors[-1]

    def weighted_sum(self, weights: Floats) -> Floats:
        """Return the sum of the rows, with the bias's 1, for each column of `weights`."""
        weights = self.counts[:, None] * weights
        return np.vstack([self.features.T @ weights, weights.sum(axis=0)])


@dataclass(frozen=True)
class _Scaling:
    """S = I + Σ_j (s_j − 1) v_j v_jᵀ, which brings a second moment's eigenvalues down to ρ."""

    vectors: Floats  # A column for each v_j.
    scales: Floats
    floor: float

    def times(self, columns: Floats, power: float = 1) -> Floats:
        """Return a power of S times `columns`."""
        along = self.vectors.T @ columns
        return columns + self.vectors @ ((self.scales**power - 1)[:, None] * along)

    def lengths(self, sample: Sample) -> Floats:
        """Return xᵀSx for each row."""
        along = sample.scores(self.vectors)
        return squared_lengths(sample.features) + 1 + along**2 @ (self.scales - 1)


def choose_preconditioner(
    sample: Sample, loss: Loss, lam: float, batch_size: int, communicator: Communicator
) -> dict[str, float | Preconditioner]:
    """Return `max_lr`, `max_lr_hold` and `preconditioner`, with the same bits on all ranks."""
    own = np.array([sample.counts.sum(), batch_size, 1 / batch_size])
    rows, all_batches, inverse_batches = communicator.sum(own, Purpose.MOMENTS)
    sample = replace(sample, counts=sample.counts / rows)  # Now sums over all ranks are means.

    def batch_curvature(scaling: _Scaling) -> float:
        """Return 1 + d/B."""
        length = sample.counts @ scaling.lengths(sample) / scaling.floor
        (length,) = communicator.sum(np.array([length]), Purpose.MOMENTS)
        return 1 + length * inverse_batches / communicator.size

    # A row bends a batch's loss by its own length. So weigh it by that, and find S again. Then the
    # directions of a few long rows get low ceilings, and all others can keep high ones.
    first = _fit_scaling(sample, lam, communicator)
    weights = (1 + first.lengths(sample) / first.floor / batch_size) / batch_curvature(first)
    scaling = _fit_scaling(replace(sample, counts=sample.counts * weights), lam, communicator)
    if loss.bounded_slope and scaling.floor > _MAX_FLOOR_GROWTH * first.floor:
        scaling = first  # The long rows are too many for that, and can do only bounded harm.
    curvature = batch_curvature(scaling)
    usual_lr = max_lr = loss.step_scale / (curvature * scaling.floor)

    if not loss.bounded_slope:  # Too long a step diverges, so it must suit every rank.
        own_curvature = _worst_curvature(sample, scaling, lam, batch_size, all_batches)
        max_lr = loss.step_scale / max(communicator.all_gather(own_curvature, Purpose.MOMENTS))
    elif loss.outputs == 1 and not loss.regression:
        # Classes that overlap have a short optimum, which long first steps would overshoot.
        error = _least_squares_error(sample, scaling, communicator)
        max_lr *= (_SEPARABLE_ERROR / max(error, _SEPARABLE_ERROR)) ** 2
    # A lower ceiling holds for longer, so that the late steps are the usual ones.
    hold = (_BOUNDED_HOLD if loss.bounded_slope else _UNBOUNDED_HOLD) * communicator.size
    hold *= curvature * (usual_lr / max_lr) ** 2

    # Unlike CPUs round the eigenvectors differently.
    chosen = np.r_[max_lr, hold, scaling.scales, scaling.vectors.T.ravel()]
    chosen = communicator.broadcast(chosen, 0, Purpose.MOMENTS)
    scales, directions = np.split(chosen[2:], [len(scaling.scales)])
    return {
        "max_lr": float(chosen[0]),
        "max_lr_hold": float(chosen[1]),
        "preconditioner": encode(directions.reshape(len(scales), -1), scales),
    }


def squared_lengths(features: Matrix) -> Floats:
    """Return ‖x‖² for each row."""
    if isinstance(features, np.ndarray):
        return np.einsum("ij,ij->i", features, features, dtype=np.float64)
    return features.power(2).sum(axis=1)


def _fit_scaling(sample: Sample, lam: float, communicator: Communicator) -> _Scaling:
    """Return S for the pooled second moment, by subspace iteration, which never forms that."""
    size = sample.features.shape[1] + 1
    # NumPy freezes this stream. Its seed is not that of the power iteration, which checks it.
    product = np.random.RandomState(1).standard_normal((size, min(size, _SUBSPACE)))
    for _ in range(_SUBSPACE_ROUNDS):
        basis = np.linalg.qr(product).Q
        product = communicator.sum(sample.weighted_sum(sample.scores(basis)), Purpose.MOMENTS)
    eigenvalues, rotation = np.linalg.eigh(basis.T @ product)
    top, rest = eigenvalues[-_DIRECTIONS:], eigenvalues[:-_DIRECTIONS]
    floor = max(*rest, _PENALTY_FLOOR * lam, _LEAST_SCALE * top[-1])
    return _Scaling(basis @ rotation[:, -_DIRECTIONS:], floor / np.maximum(top, floor), floor)


def _least_squares_error(sample: Sample, scaling: _Scaling, communicator: Communicator) -> float:
    """Return the least mean (d − s)² for the signs d, by some conjugate gradients.

    Each row is first scaled to the length 1 under S/ρ, as a long one would decide the fit alone.
    """
    lengths = scaling.lengths(sample) / scaling.floor
    sample = replace(sample, counts=sample.counts / lengths)
    desired = sample.signs * np.sqrt(lengths)
    residual = communicator.sum(sample.weighted_sum(desired[:, None]), Purpose.MOMENTS)
    error, direction, last_size = 1.0, np.zeros_like(residual), 1.0
    for _ in range(_LEAST_SQUARES_ITERATIONS):
        # All ranks must go on with the sums, so once it is solved they take steps of length zero.
        scaled = scaling.times(residual)
        size = float(np.vdot(residual, scaled))
        direction = scaled + size / last_size * direction
        product = communicator.sum(sample.weighted_sum(sample.scores(direction)), Purpose.MOMENTS)
        product += _LEAST_SCALE * scaling.floor * direction  # Rounding error must not be fitted.
        length = size / (float(np.vdot(direction, product)) or 1.0)
        error, residual, last_size = error - length * size, residual - length * product, size or 1.0
    return error


def _worst_curvature(
    sample: Sample, scaling: _Scaling, lam: float, batch_size: int, all_batches: float
) -> float:
    """Return a batch's curvature under S, on this rank's own rows and with the longest of them."""

    def multiply(vector: Floats) -> Floats:
        scores = sample.scores(scaling.times(vector[:, None], power=0.5))
        return scaling.times(sample.weighted_sum(scores), power=0.5)[:, 0]

    steepest = power_iteration(multiply, len(scaling.vectors), _POWER_ITERATIONS)
    lengths = scaling.lengths(sample)
    typical, longest = (
        np.average(lengths, weights=sample.counts * (lengths / lengths.max()) ** power)
        for power in (1, _TAIL_POWER)
    )
    # One rank meets a lone long row, and gossip then spreads that step over all ranks.
    noise = max(typical / batch_size, longest / all_batches)
    return float(max(steepest / sample.counts.sum(), _PENALTY_FLOOR * lam) + noise)
