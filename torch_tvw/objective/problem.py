"""What is minimized: f(w) = the weighted mean of a `Loss` over `Rows`, plus a `Penalty`."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._support.matrices import Floats
from .losses import Loss
from .penalty import Penalty
from .rows import Rows


@dataclass(frozen=True)
class Problem:
    """A model for it is an array shaped (outputs, features + 1), with the bias last."""

    rows: Rows
    loss: Loss
    penalty: Penalty

    @classmethod
    def of(
        cls, rows: Rows, loss: Loss, lam: float, l1: float = 0.0, free_bias: bool = False
    ) -> Self:
        """Return the problem with a penalty of these strengths."""
        shape = loss.outputs, rows.width + 1
        return cls(rows, loss, Penalty(shape, lam, l1, free_bias and rows.bias))

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a model."""
        return self.penalty.shape

    def with_lam(self, lam: float) -> Self:
        """Return the problem for another λ."""
        return replace(self, penalty=replace(self.penalty, lam=lam))

    def loss_sums(self, models: Floats, chosen: NDArray[Any] | None = None) -> Floats:
        """Return each model's weighted loss, summed over all rows or over the `chosen`."""
        rows, sums = self.rows, np.zeros(len(models))
        for block, scores in rows.scores(models, chosen):
            losses = self.loss.values(scores, self.loss.encode(rows.targets[block])).sum(axis=1)
            sums += losses.sum(axis=1) if rows.weights is None else losses @ rows.weights[block]
        return sums
