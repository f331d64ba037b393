"""Choosing a preconditioner, with its ceiling, from a sample of every rank's rows.

Let e₁ ≥ e₂ ≥ … be the eigenvalues of the pooled second moment mean(x xᵀ), where x ends in the
bias's 1, and let B be a rank's batch. With the loss's `step_scale` c::

    ρ = max(e₁₇, 4λ, e₁/10⁵)        d = Σ_j e_j / max(e_j, ρ)        η = c / (1 + d/B)

The ceiling is η / max(e_j, ρ) along eigenvector j. Divided by max(e_j, ρ), the second moment is at
most 1 in every direction, and a row's mean squared length is d. So 1 + d/B is a batch's curvature.
"""

from dataclasses import dataclass

import numpy as np

from .._support.matrices import Floats, Matrix
from ..distributed.communicator import Communicator, Purpose
from ..objective.losses import Loss
from ..objective.rows import power_iteration
from ..preconditioner import Preconditioner, encode

_DIRECTIONS = 16  # More were mostly worse on networks' features, and each costs time in a step.
_SUBSPACE, _SUBSPACE_ROUNDS = 24, 8  # The spare vectors make the others converge sooner.
_POWER_ITERATIONS = 20
_PENALTY_FLOOR = 4  # Below this many λ, the penalty is most of a direction's curvature.
_LEAST_SCALE = 1e-5  # float32 rounds a step along the steepest direction by 1e-7 / scale of itself.
# For so many times ranks · curvature steps the ceiling holds. A bounded slope allows first steps
# that are too long to settle, so they must fall at once. Any other starts at a stable step.
_BOUNDED_HOLD, _UNBOUNDED_HOLD = 1, 16
_TAIL_POWER = 8  # Weighted by this power, a mean is near its largest term if that stands out.


@dataclass(frozen=True)
class Sample:
    """Rows of float64, each of which stands for `counts` of its rank's rows."""

    features: Matrix
    counts: Floats

    def scores(self, vectors: Floats) -> Floats:
        """Return the rows times the columns of `vectors`, which end in a bias."""
        return self.features @ vectors[:-1] + vectors[-1]

    def times_squares(self, vectors: Floats) -> Floats:
        """Return Σ x xᵀ times the columns of `vectors`, without forming that matrix."""
        scores = self.counts[:, None] * self.scores(vectors)
        return np.vstack([self.features.T @ scores, scores.sum(axis=0)])


def choose_preconditioner(
    sample: Sample, loss: Loss, lam: float, batch_size: int, communicator: Communicator
) -> dict[str, float | Preconditioner]:
    """Return `max_lr`, `max_lr_hold` and `preconditioner`, with the same bits on all ranks."""
    own = np.array([sample.counts.sum(), batch_size, 1 / batch_size])
    rows, all_batches, inverse_batches = communicator.sum(own, Purpose.MOMENTS)
    eigenvalues, vectors = _top_eigenvectors(sample, rows, communicator)
    floor = max(*eigenvalues[_DIRECTIONS:], _PENALTY_FLOOR * lam, _LEAST_SCALE * eigenvalues[0])
    scales, vectors = floor / np.maximum(eigenvalues[:_DIRECTIONS], floor), vectors[:, :_DIRECTIONS]
    lengths = squared_lengths(sample.features) + 1 + sample.scores(vectors) ** 2 @ (scales - 1)
    lengths /= floor

    if loss.bounded_slope:
        (total,) = communicator.sum(np.array([sample.counts @ lengths]), Purpose.MOMENTS)
        curvature, hold = 1 + total / rows * inverse_batches / communicator.size, _BOUNDED_HOLD
    else:
        # Too long a step diverges, so it must suit each rank's own rows and the longest of them.
        steepest = max(_own_eigenvalue(sample, vectors, scales) / floor, 1)
        typical = _weighted_length(lengths, sample.counts, power=1) / batch_size
        # One rank meets a lone long row, and gossip then spreads that step over all ranks.
        longest = _weighted_length(lengths, sample.counts, _TAIL_POWER) / all_batches
        curvatures = communicator.all_gather(steepest + max(typical, longest), Purpose.MOMENTS)
        curvature, hold = max(curvatures), _UNBOUNDED_HOLD

    schedule = [loss.step_scale / (curvature * floor), hold * communicator.size * curvature]
    # Unlike CPUs round the eigenvectors differently.
    chosen = communicator.broadcast(np.r_[schedule, scales, vectors.T.ravel()], 0, Purpose.MOMENTS)
    (max_lr, max_lr_hold), scales, directions = np.split(chosen, [2, 2 + len(scales)])
    return {
        "max_lr": float(max_lr),
        "max_lr_hold": float(max_lr_hold),
        "preconditioner": encode(directions.reshape(len(scales), -1), scales),
    }


def squared_lengths(features: Matrix) -> Floats:
    """Return ‖x‖² for each row."""
    if isinstance(features, np.ndarray):
        return np.einsum("ij,ij->i", features, features, dtype=np.float64)
    return features.power(2).sum(axis=1)


def _top_eigenvectors(
    sample: Sample, rows: float, communicator: Communicator
) -> tuple[Floats, Floats]:
    """Return the pooled second moment's top eigenpairs, by subspace iteration."""
    size = sample.features.shape[1] + 1
    # NumPy freezes this stream. Its seed is not that of the power iteration, which checks it.
    product = np.random.RandomState(1).standard_normal((size, min(size, _SUBSPACE)))
    for _ in range(_SUBSPACE_ROUNDS):
        basis = np.linalg.qr(product).Q
        product = communicator.sum(sample.times_squares(basis), Purpose.MOMENTS) / rows
    eigenvalues, rotation = np.linalg.eigh(basis.T @ product)
    return eigenvalues[::-1], basis @ rotation[:, ::-1]


def _own_eigenvalue(sample: Sample, vectors: Floats, scales: Floats) -> float:
    """Return the top eigenvalue of this rank's second moment, once it is scaled along `vectors`."""

    def times_root(columns: Floats) -> Floats:
        return columns + vectors @ ((np.sqrt(scales) - 1)[:, None] * (vectors.T @ columns))

    def multiply(vector: Floats) -> Floats:
        return times_root(sample.times_squares(times_root(vector[:, None])))[:, 0]

    return power_iteration(multiply, len(vectors), _POWER_ITERATIONS) / sample.counts.sum()


def _weighted_length(lengths: Floats, counts: Floats, power: int) -> float:
    """Return the mean of `lengths`, where each also weighs by its own `power`."""
    return float(np.average(lengths, weights=counts * (lengths / lengths.max()) ** power))
