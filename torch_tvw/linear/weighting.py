"""Weights of rows and classes in torch, scaled so that their mean over all ranks' rows is 1.

Each rank takes its `totals`. Their sum gives the `factors`, and those give each row's weight.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._support.matrices import Floats
from ..errors import InputError
from ..objective.losses import Loss
from .inputs import require_weights


@dataclass(frozen=True)
class Weighting:
    """For rows whose `desired` values are as `Loss.desired` returns them, on any device."""

    loss: Loss
    class_weight: str | list[float] | None = None

    @classmethod
    def of(cls, loss: Loss, class_weight: Any) -> Self:
        """Return the weighting, with a user's `class_weight` checked and as plain data."""
        if class_weight is not None and loss.regression:
            raise InputError(
                f"The {loss.name} loss has no classes. In place of class_weight, weigh the rows."
            )
        if class_weight is None or (isinstance(class_weight, str) and class_weight == "balanced"):
            return cls(loss, class_weight)
        classes, given = max(loss.outputs, 2), class_weight
        try:
            if isinstance(given, Mapping):
                given = [given[k] for k in range(len(given))]
            numbers = [] if isinstance(given, str) else [float(each) for each in given]
        except (KeyError, TypeError, ValueError):
            numbers = []
        if len(numbers) != classes or not all(0 <= each < np.inf for each in numbers):
            raise InputError(
                f'class_weight must be "balanced", or a finite number from 0 up for each of the '
                f"classes 0 to {classes - 1:,}, not {class_weight!r}."
            )
        return cls(loss, numbers)

    def totals(self, desired: Tensor, weights: Tensor | None, name: str) -> Floats:
        """Return the count of rows, their weight, and each class's. `name` is that of `weights`."""
        own = np.ones(len(desired))
        if weights is not None:
            own = require_weights(weights.detach().cpu().double().numpy(), len(desired), name)
        if self.loss.regression:
            return np.array([len(own), own.sum()])
        members = _members(desired.cpu()).numpy()
        if self.class_weight is not None and (members.sum(axis=1) != 1).any():
            raise InputError(
                "class_weight needs one class a row, but a row has several labels or none. Weigh "
                "the rows in its place."
            )
        return np.append([len(own), own.sum()], own @ members)

    def factors(self, totals: Floats) -> Floats:
        """Return what multiplies the rows' own weights: one number, or one for each class."""
        rows, total, of_classes = totals[0], totals[1], totals[2:]
        if self.class_weight is None:
            return np.array([rows / total if total else 1.0])
        if self.class_weight == "balanced":
            # A class without weight can turn up later in a stream. It counts as the rarest.
            rarest = min(of_classes[of_classes > 0], default=1.0)
            factors = 1 / np.maximum(of_classes, rarest)
        else:
            factors = np.array(self.class_weight)
        return factors * (rows / total if (total := factors @ of_classes) else 1.0)

    def require_spread(self, totals: Floats) -> None:
        """Refuse the totals of all rows if no row has weight, or one class has all of it."""
        total, of_classes = totals[1], totals[2:]
        if self.class_weight is not None:
            of_classes = of_classes * self.factors(totals)
            total = of_classes.sum()
        if not 0 < total < np.inf:
            raise InputError(
                "The ranks have no rows, or their weights add up to zero or to infinity. Give at "
                "least one row a weight above 0."
            )
        if np.count_nonzero(of_classes) == 1 and np.isclose(of_classes.sum() / total, 1):
            raise InputError(
                f"The weights leave one class only, {of_classes.argmax()}, so there is nothing to "
                "tell apart. Give rows of at least two classes a weight above 0."
            )

    def row_weights(self, desired: Tensor, weights: Tensor | None, factors: Tensor) -> Tensor:
        """Return each row's weight, in the type of `factors`."""
        if self.class_weight is None:
            own = factors.expand(len(desired))
        else:
            own = (_members(desired) * factors).sum(dim=1)
        return own if weights is None else own * weights.to(factors.dtype)


def _members(desired: Tensor) -> Tensor:
    """Mark each row's classes. One output stands for two."""
    return (torch.cat([-desired, desired], dim=1) if desired.shape[1] == 1 else desired) > 0
