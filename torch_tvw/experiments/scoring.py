"""The mean loss of many models over a whole data set."""

import numpy as np

from .._support.store import runs
from ..objective.losses import row_losses
from ..objective.problem import Floats, Problem

_BLOCK = 2**16


def mean_losses(problem: Problem, models: Floats) -> Floats:
    """Return each model's mean loss. It scores in float32, which is several times as fast."""
    flat = models.reshape(-1, problem.width + 1).astype(np.float32)
    weights, biases = np.ascontiguousarray(flat[:, :-1].T), flat[:, -1]
    sums, size = np.zeros(len(models)), max(_BLOCK // len(flat), 256)
    for run in runs(len(problem.targets), size):
        scores = problem.features[run] @ weights
        scores += biases
        by_model = scores.T.reshape(len(models), problem.outputs, -1)
        sums += row_losses(problem.loss, by_model, problem.targets[run]).sum(axis=1)
    return sums / len(problem.targets)
