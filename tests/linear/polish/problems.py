"""Seeded problems, and the solver on them without any gossip."""

import numpy as np
import torch

from tests.exact import AMOUNTS, Exact

LOSSES = ("hinge", "squared-hinge", "logistic", "squared")


def draw(
    seed, loss, classes=2, rows=60, width=6, lam=0.02, l1=0.0, weighted=False, free_bias=False
):
    random = np.random.default_rng(seed)
    X = random.normal(0.3, 1, (rows, width)) * random.lognormal(0, 0.5, width)
    X *= random.random((rows, width)) < min(0.7, 20 / width)
    scores = X @ random.normal(size=(width, classes)) + random.normal(size=(rows, classes))
    y = scores[:, 0] if loss in AMOUNTS else scores.argmax(axis=1)
    if loss in AMOUNTS[1:]:
        means = np.exp(1 + y / 4)
        y = random.poisson(means).astype(float) if loss == "poisson" else random.gamma(2, means / 2)
    if loss not in AMOUNTS:
        y[:classes] = range(classes)
    weights = random.exponential(size=rows) * (random.random(rows) < 0.9) if weighted else None
    return Exact(X, y, loss, lam, l1, weights, free_bias)


CASES = [
    draw(0, "hinge", 3, 90),
    draw(1, "logistic", 2, 90, 3000, l1=1e-3),
    draw(2, "squared", rows=90),
]


def model_of(linear):
    return torch.column_stack([linear.weight, linear.bias]).detach().double().numpy()


def linear_for(exact, dtype=torch.float64):
    return torch.nn.Linear(exact.X.shape[1], exact.shape[0], dtype=dtype)
