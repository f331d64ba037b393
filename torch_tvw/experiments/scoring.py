"""The mean loss of many models over a whole data set."""

import numpy as np

from ..linear.problem import Floats, Problem

_BLOCK = 2**16


def mean_losses(problem: Problem, models: Floats) -> Floats:
    """Return each model's mean loss, from one pass over the rows."""
    rows = len(problem.targets)
    if problem.outputs > 1 or problem.loss != "squared-hinge":
        return problem.tally(models)[0] / rows
    # The paper's loss, in float32 and in place, which is several times as fast.
    weights = np.ascontiguousarray(models[:, 0, :-1].T, np.float32)
    biases, sums = models[:, 0, -1].astype(np.float32), np.zeros(len(models))
    signs = (2 * problem.targets[:, None] - 1).astype(np.float32)
    size = max(_BLOCK // len(models), 256)
    for start in range(0, rows, size):
        margins = problem.features[start : start + size] @ weights
        margins += biases
        margins *= signs[start : start + size]
        np.minimum(margins, 1, out=margins)
        margins -= 1
        sums += np.einsum("rm,rm->m", margins, margins)
    return sums / rows
