"""The step under an L1 penalty: the minimum of a quadratic model plus that penalty."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels import algebra
from ...objective.problem import Floats

_MOST_SWEEPS, _MOST_SOLVES = 100, 8
_MOST_SOLVED = 1100  # Weights in one Cholesky factor.


class QuadraticModel(NamedTuple):
    """A Hessian, blocks + low_rank · diag(signs) · low_rankᵀ, and the L1 penalty beside it."""

    blocks: Floats  # They repeat along the diagonal.
    low_rank: Floats
    signs: Floats
    diagonal: Floats
    l1: Floats


def proximal_step(model: QuadraticModel, weights: Floats, gradient: Floats) -> Floats:
    """Minimize by coordinate descent, over the weights that are not zero or want to leave it."""
    free = np.flatnonzero((weights != 0) | (np.abs(gradient) > model.l1))
    target, slopes, mixture = weights.copy(), gradient.copy(), np.zeros(len(model.signs))
    # A fixed order is slow where columns are alike. NumPy freezes RandomState's stream.
    random, gained = np.random.RandomState(0), 0.0
    for sweep in range(1, _MOST_SWEEPS + 1):
        gain = algebra.coordinate_sweep(model, random.permutation(free), target, slopes, mixture)
        gained += gain
        if gain * sweep <= 1e-3 * gained:
            break
    width = model.blocks.shape[1]
    if width > 1:
        slopes += [algebra.dot(row, mixture) for row in model.low_rank] if len(mixture) else 0
        support = np.flatnonzero((target != 0) | (model.l1 == 0))
        # Only the low-rank part ties the outputs together.
        cuts: Any = (
            [] if len(mixture) else np.searchsorted(support, range(width, len(target), width))
        )
        for places in np.split(support, cuts):
            if len(places) <= _MOST_SOLVED:
                _solve_on_support(model, places, target, slopes[places])
    return target - weights


def _solve_on_support(
    model: QuadraticModel, places: NDArray[Any], target: Floats, slopes: Floats
) -> None:
    """Go towards the minimum with the signs as they are, and fix each weight that reaches zero.

    Coordinate descent crawls where columns are nearly alike, as the bias and a year are.
    """
    outputs, columns = np.divmod(places, model.blocks.shape[1])
    hessian = model.blocks[outputs[:, None] % len(model.blocks), columns[:, None], columns]
    hessian *= outputs[:, None] == outputs
    for sign, term in zip(model.signs, model.low_rank[places].T, strict=True):
        hessian += sign * np.outer(term, term)
    slopes = slopes + model.l1[places] * np.sign(target[places])
    for _ in range(_MOST_SOLVES):
        factor, step, values = hessian.copy(), -slopes, target[places]
        algebra.cholesky(factor, 0.0)
        algebra.cholesky_solve(factor, step)
        crosses = (model.l1[places] > 0) & (values * (values + step) < 0)
        shares = np.divide(-values, step, out=np.ones(len(step)), where=crosses)
        share = shares.min(initial=1.0)
        kept = ~(crosses & (shares == share))
        target[places] = np.where(kept, values + share * step, 0.0)
        if kept.all():
            return
        places, slopes = places[kept], (1 - share) * slopes[kept]
        hessian = hessian[np.ix_(kept, kept)]
