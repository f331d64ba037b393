"""The objective in plain NumPy, and its optimum from SciPy. Nothing here uses the package."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from threadpoolctl import ThreadpoolController

_TIGHT = {"maxiter": 500, "ftol": 0, "gtol": 1e-12}
_POOLS = ThreadpoolController()


def _minimize(function, size, most=None):
    """Return the best point between 0 and `most`. L-BFGS-B may stall, so it starts again."""
    point, last = np.zeros(size), np.inf
    with _POOLS.limit(limits=1):
        for _ in range(6):
            result = minimize(function, point, jac=True, bounds=[(0, most)] * size, options=_TIGHT)
            if result.fun > last - 1e-13:
                break
            point, last = result.x, result.fun
    return point


@dataclass
class Exact:
    """Models are shaped (outputs, features + 1). `y` holds class indices, or values."""

    X: np.ndarray
    y: np.ndarray
    loss: str
    lam: float
    l1: float = 0.0
    weights: np.ndarray | None = None

    def __post_init__(self):
        self.rows = np.column_stack([self.X, np.ones(len(self.y))])
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        self.shares = weights[:, None] / weights.sum()
        if self.loss == "squared":
            self.desired = np.reshape(self.y, (len(self.y), -1))
        else:
            classes = np.arange(self.y.max() + 1) if self.y.max() > 1 else [1]
            self.desired = np.where(self.y[:, None] == classes, 1.0, -1.0)
        self.shape = self.desired.shape[1], self.rows.shape[1]
        self.thresholds = np.append(np.full(self.X.shape[1], self.l1), 0)

    def smooth_part(self, model):
        """The mean loss and the L2 penalty, and their (sub)gradient."""
        scores, desired = self.rows @ model.T, self.desired
        short = np.maximum(1 - desired * scores, 0)
        if self.loss == "squared":
            losses, slopes = (scores - desired) ** 2, 2 * (scores - desired)
        elif self.loss == "hinge":
            losses, slopes = short, -desired * (short > 0)
        elif self.loss == "squared-hinge":
            losses, slopes = short**2, -2 * desired * short
        elif len(model) == 1:
            losses = np.logaddexp(0, -desired * scores)
            slopes = desired * np.expm1(-losses)
        else:
            losses = (logsumexp(scores, axis=1, keepdims=True) - scores) * (desired > 0)
            slopes = softmax(scores, axis=1) - (desired > 0)
        value = np.sum(self.shares * losses) + self.lam / 2 * np.sum(model**2)
        return value, (self.shares * slopes).T @ self.rows + self.lam * model

    def value(self, model):
        model = np.reshape(model, self.shape)
        return self.smooth_part(model)[0] + np.sum(self.thresholds * np.abs(model))

    def optimum(self):
        return self._from_dual() if self.loss == "hinge" else self._from_primal()

    def gap(self, model):
        """Never above the true gap, and very near it."""
        return self.value(model) / self.value(self.optimum()) - 1

    def _from_primal(self):
        def split(parts):
            plus, minus = parts.reshape(2, *self.shape)
            value, gradient = self.smooth_part(plus - minus)
            slopes = np.stack([self.thresholds + gradient, self.thresholds - gradient])
            return value + np.sum(self.thresholds * (plus + minus)), slopes.ravel()

        return np.subtract(*_minimize(split, 2 * np.prod(self.shape)).reshape(2, *self.shape))

    def _from_dual(self):
        def model_of(sizes):
            pull = (self.shares * self.desired * sizes.reshape(self.desired.shape)).T @ self.rows
            return (pull - pull.clip(-self.thresholds, self.thresholds)) / self.lam

        def negative_dual(sizes):
            model = model_of(sizes)
            value = self.lam / 2 * np.sum(model**2) - np.sum(
                self.shares * sizes.reshape(self.desired.shape)
            )
            return value, (self.shares * (self.desired * (self.rows @ model.T) - 1)).ravel()

        return model_of(_minimize(negative_dual, self.desired.size, 1))
