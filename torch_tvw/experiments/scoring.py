"""The mean loss of many models over a whole data set."""

import numpy as np

from .._support.store import runs
from ..objective.problem import Floats, Problem

_BLOCK = 2**16


def mean_losses(problem: Problem, models: Floats) -> Floats:
    """Return each model's mean loss. It scores in float32, which is several times as fast."""
    rows, loss = problem.rows, problem.loss
    flat = models.reshape(-1, rows.width + 1).astype(np.float32)
    weights, biases = np.ascontiguousarray(flat[:, :-1].T), flat[:, -1]
    sums, size = np.zeros(len(models)), max(_BLOCK // len(flat), 256)
    for run in runs(len(rows), size):
        scores = rows.features[run] @ weights
        scores += biases
        by_model = scores.T.reshape(len(models), loss.outputs, -1)
        sums += loss.values(by_model, loss.encode(rows.targets[run])).sum(axis=1).sum(axis=1)
    return sums / len(rows)
