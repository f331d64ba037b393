"""What is minimized: the mean loss over the rows, plus λ/2 · (‖w‖² + b²) + l1 · ‖w‖₁."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.matrices import rows_a_run, take_rows
from .._support.store import MEMORY, Store, runs
from .losses import row_losses

Floats = NDArray[np.float64]

# Rows and models are scored in blocks of about this many numbers, which the cache holds.
_BLOCK = 2**17


@dataclass(frozen=True)
class Problem:
    """Rows, their targets, and the loss.

    A model for it is an array of coefficients, shaped (outputs, features + 1), with the bias last.
    """

    features: Any  # C-ordered or CSR, float32 or float64.
    targets: NDArray[Any]  # Class indices, where 1 is the positive of two, or centred values.
    loss: str
    lam: float
    outputs: int = 1
    row_weights: Floats | None = None
    bias: bool = True
    l1: float = 0.0  # Gossip leaves it to the polish.
    store: Store = MEMORY  # For all else that has a number for each row.

    @property
    def width(self) -> int:
        """The number of features."""
        return int(self.features.shape[1])

    @property
    def weights(self) -> Floats:
        """Each row's weight."""
        ones = np.broadcast_to(1.0, len(self.targets))
        return self.store.copy(ones) if self.row_weights is None else self.row_weights

    def subset(self, rows: NDArray[Any], store: Store = MEMORY) -> "Problem":
        """Return the problem on a copy of some rows, in `store`."""
        features, targets = take_rows(self.features, rows, store), store.take(self.targets, rows)
        weights = None if self.row_weights is None else store.take(self.row_weights, rows)
        return replace(self, features=features, targets=targets, row_weights=weights, store=store)

    def centred(self, mean: float) -> "Problem":
        """Return the problem with `mean` taken off its targets."""
        targets = self.store.copy(self.targets, np.result_type(self.targets, mean))
        targets -= mean
        return replace(self, targets=targets)

    def penalties(self, models: Floats) -> Floats:
        """Return the penalty for each of a stack of models."""
        sizes = np.abs(models[:, :, :-1]).sum(axis=(1, 2)) if self.l1 else 0.0
        return self.lam / 2 * squared_norms(models) + self.l1 * sizes

    def loss_sums(self, models: Floats, rows: NDArray[Any] | None = None) -> Floats:
        """Return each model's weighted loss, summed over `rows`, or over all."""
        sums = np.zeros(len(models))
        for block, scores in self.scores(models, rows):
            losses = row_losses(self.loss, scores, self.targets[block])
            sums += (
                losses.sum(axis=1) if self.row_weights is None else losses @ self.row_weights[block]
            )
        return sums

    def scores(
        self, models: Floats, rows: NDArray[Any] | None = None
    ) -> Iterator[tuple[Any, Floats]]:
        """Yield blocks of rows with their scores, shaped (models, outputs, rows)."""
        flat = models.reshape(-1, self.width + 1)
        weights, biases = np.ascontiguousarray(flat[:, :-1].T), flat[:, -1:]
        dense = isinstance(self.features, np.ndarray)
        size = max(
            min(_BLOCK // len(flat), rows_a_run(self.features, _BLOCK * (1 if dense else 8))), 256
        )
        for run in runs(len(self.targets if rows is None else rows), size):
            block = run if rows is None else rows[run]
            features = self.features[block].astype(np.float64, copy=False)
            scores = weights.T @ features.T if dense else (features @ weights).T
            yield block, (scores + biases).reshape(len(models), self.outputs, -1)


def squared_norms(models: Floats) -> Floats:
    """Return ‖w‖² + b² for each of a stack of models."""
    return np.einsum("mkf,mkf->m", models, models)
