"""The four losses in NumPy. Their slopes are needed only where they are compiled, in `kernels`."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray


def row_losses(loss: str, scores: NDArray[Any], targets: NDArray[Any]) -> NDArray[Any]:
    """Return each model's loss on each row. It overwrites `scores`: (models, outputs, rows)."""
    outputs = scores.shape[1]
    if loss == "squared":
        return (targets - scores[:, 0]) ** 2
    is_class = targets == (np.arange(outputs)[:, None] if outputs > 1 else 1)
    if loss == "logistic" and outputs > 1:
        scores -= scores.max(axis=1, keepdims=True)
        return np.log(np.exp(scores).sum(axis=1)) - (scores * is_class).sum(axis=1)
    margins = np.multiply(scores, 2 * is_class.astype(np.int8) - 1, out=scores)
    if loss == "logistic":
        return (np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0))[:, 0]
    shortfalls = np.subtract(1, np.minimum(margins, 1, out=margins), out=margins)
    if loss == "squared-hinge":
        shortfalls *= shortfalls
    return shortfalls.sum(axis=1) if outputs > 1 else shortfalls[:, 0]


def loss_at_zero(loss: str, outputs: int, target_square: float) -> float:
    """Return f(0), given the mean squared target."""
    if loss == "squared":
        return target_square
    return math.log(max(outputs, 2)) if loss == "logistic" else outputs


def curvature_bound(loss: str, outputs: int) -> float:
    """Return c, the bound on the loss's second derivative in the score; 1 stands in for hinge."""
    if loss == "logistic":
        return 0.25 if outputs == 1 else 0.5
    return 1.0 if loss == "hinge" else 2.0
