"""The objective in plain NumPy, and its optimum from SciPy. Nothing here uses the package."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax, xlogy
from threadpoolctl import ThreadpoolController

AMOUNTS = ("squared", "poisson", "gamma")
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
    free_bias: bool = False

    def __post_init__(self):
        self.rows = np.column_stack([self.X, np.ones(len(self.y))])
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        self.shares = weights[:, None] / weights.sum()
        if self.loss in AMOUNTS:
            self.desired = np.reshape(self.y, (len(self.y), -1))
        else:
            classes = np.arange(self.y.max() + 1) if self.y.max() > 1 else [1]
            self.desired = np.where(self.y[:, None] == classes, 1.0, -1.0)
        self.shape = self.desired.shape[1], self.rows.shape[1]
        self.thresholds = np.append(np.full(self.X.shape[1], self.l1), 0)
        self.strengths = np.append(
            np.full(self.X.shape[1], self.lam), self.lam * (not self.free_bias)
        )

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
        elif self.loss == "poisson":
            losses = np.exp(scores) - desired * scores + xlogy(desired, desired) - desired
            slopes = np.exp(scores) - desired
        elif self.loss == "gamma":
            ratios = desired * np.exp(-scores)
            losses, slopes = ratios - 1 - np.log(desired) + scores, 1 - ratios
        elif len(model) == 1 or self.loss == "binary-cross-entropy":
            losses = np.logaddexp(0, -desired * scores)
            slopes = desired * np.expm1(-losses)
        else:
            losses = (logsumexp(scores, axis=1, keepdims=True) - scores) * (desired > 0)
            slopes = softmax(scores, axis=1) - (desired > 0)
        value = np.sum(self.shares * losses) + np.sum(self.strengths * model**2) / 2
        return value, (self.shares * slopes).T @ self.rows + self.strengths * model

    def value(self, model):
        model = np.reshape(model, self.shape)
        return self.smooth_part(model)[0] + np.sum(self.thresholds * np.abs(model))

    def optimum(self):
        if self.loss == "hinge" and self.free_bias:
            return np.array([self._as_a_program(signs) for signs in self.desired.T])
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

        with np.errstate(over="ignore", invalid="ignore"):
            return np.subtract(*_minimize(split, 2 * np.prod(self.shape)).reshape(2, *self.shape))

    def _as_a_program(self, signs):
        """One output's hinge, with a slack for each row and each weight in two parts."""
        count, width = self.X.shape
        margins = signs[:, None] * np.column_stack([self.X, -self.X, np.ones(count)])
        table, size = np.column_stack([margins, np.eye(count)]), 2 * width + 1 + count
        costs = np.r_[np.full(2 * width, self.l1), 0, self.shares[:, 0]]

        def objective(point):
            weights, slopes = point[:width] - point[width : 2 * width], costs.copy()
            slopes[: 2 * width] += self.lam * np.r_[weights, -weights]
            return costs @ point + self.lam / 2 * weights @ weights, slopes

        bounds = [(None if at == 2 * width else 0, None) for at in range(size)]
        constraint = {
            "type": "ineq",
            "fun": lambda point: table @ point - 1,
            "jac": lambda _: table,
        }
        options = {"bounds": bounds, "constraints": constraint, "method": "SLSQP", "tol": 1e-14}
        with _POOLS.limit(limits=1):
            point = minimize(
                objective, np.zeros(size), jac=True, **options, options={"maxiter": 500}
            ).x
        return np.append(point[:width] - point[width : 2 * width], point[2 * width])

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
