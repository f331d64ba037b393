"""Calls of `polish` with weights and a free bias, and the models that scikit-learn finds."""

import numpy as np
import torch
from sklearn.linear_model import GammaRegressor, LogisticRegression, PoissonRegressor, Ridge
from sklearn.utils.class_weight import compute_sample_weight

from tests.linear.polish.problems import model_of
from tests.linear.targets import WEIGHTS, X, Y
from torch_tvw import polish

LAM = 0.02
NEWTON = {"solver": "newton-cholesky", "tol": 1e-12}
# The target, the outputs, and the options.
CALLS = [
    ("logistic", 1, {"loss": "logistic", "class_weight": [1, 5], "penalize_bias": False}),
    ("classes", 3, {"loss": "cross-entropy", "class_weight": "balanced", "penalize_bias": False}),
    ("labels", 3, {"loss": "binary-cross-entropy"}),
    ("squared", 1, {"loss": "squared", "penalize_bias": False}),
    ("poisson", 1, {"loss": "poisson"}),
    ("gamma", 1, {"loss": "gamma", "lam": 0}),
]


def polish_unequal_shards(rank, device="cpu"):
    """Two ranks, whose rows differ in number and in weight."""
    own, models = np.split(np.argsort(WEIGHTS), [170])[rank], []
    for index, (target, outputs, options) in enumerate(CALLS):
        rows = torch.tensor(X[own])
        rows, linear = rows.to_sparse() if index % 2 else rows, torch.nn.Linear(3, outputs).double()
        y, weights = (torch.tensor(each[own]).to(device) for each in (Y[target], WEIGHTS))
        options = {"lam": LAM, "tol": 1e-8, "sample_weight": weights} | options
        assert polish(linear.to(device), rows.to(device), y, **options) <= 1e-8
        models.append(model_of(linear.cpu()))
    return models


def expected_models():
    """Return the optimum of each of `CALLS`."""

    def fitted(model, y, weights=WEIGHTS):
        model.fit(X, y, sample_weight=weights / weights.sum())
        return np.column_stack([np.atleast_2d(model.coef_), model.intercept_])

    logistic, classes = LogisticRegression(C=1 / LAM, **NEWTON), Y["classes"]
    by_class = compute_sample_weight({0: 1, 1: 5}, Y["logistic"])
    return [
        fitted(logistic, Y["logistic"], WEIGHTS * by_class),
        fitted(logistic, classes, WEIGHTS / np.bincount(classes, WEIGHTS)[classes]),
        np.vstack([fitted(logistic, column) for column in Y["labels"].T]),
        fitted(Ridge(LAM / 2), Y["squared"]),
        fitted(PoissonRegressor(alpha=LAM, **NEWTON), Y["poisson"]),
        fitted(GammaRegressor(alpha=0, **NEWTON), Y["gamma"]),
    ]
