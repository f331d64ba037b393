"""The data-driven settings, for people who train with `TVW` in a script of their own."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from .._support.choices import loss_name
from ..distributed.rendezvous import DEFAULT_TIMEOUT, Rendezvous
from ..errors import InputError, require_count, require_positive
from ..objective.losses import curvature_bound
from ..objective.problem import Problem
from ..projections import L2Ball
from ..solvers.moments import Moments, largest_eigenvalue
from ..solvers.sgd.settings import Batching, choose_settings
from ..topology.graph import Topology
from .given_rows import blocks_of_rows

_SAMPLE_ROWS = 4096
# The most that one step may move the scores, where a margin is 1.
_LARGEST_SWING = 16


def suggest_settings(
    X: Any, y: Any = None, *, loss: str, lam: float, batch_size: int = 1
) -> dict[str, Any]:
    """Return `max_lr`, `max_lr_hold` and `projection` for a linear model with a bias.

    `X` is an array, a tensor or a sparse matrix of rows; images are flattened. `y` holds 0/1 or
    ±1, class indices, or for the squared loss any numbers. In place of both, give a `DataLoader`
    of `(inputs, targets)`, which also tells the batch size. It is read once, or if it is a stream,
    for 100,000 rows. `loss` may also be "cross_entropy", for a model with one output per class.

    Inside a process group every rank must call this: the ranks pool their columns' mean squares,
    and all get the same answer.

    >>> import torch
    >>> X, y = torch.randn(100, 3), torch.randint(2, (100,))
    >>> settings = suggest_settings(X, y, loss="hinge", lam=1e-3)
    >>> sorted(settings)
    ['max_lr', 'max_lr_hold', 'projection']
    >>> from torch_tvw import TVW
    >>> optimizer = TVW(torch.nn.Linear(3, 1).parameters(), lam=1e-3, **settings)
    """
    softmax = loss in ("cross_entropy", "cross-entropy")
    loss, lam = "logistic" if softmax else loss_name(loss), require_positive("lam", lam)
    batch_size = require_count("batch_size", batch_size)
    moments, sample, greatest, longest = _survey(X, y)
    problem = Problem(sample, np.zeros(sample.shape[0]), loss, lam)

    rendezvous = Rendezvous.of_group(None, DEFAULT_TIMEOUT)
    facts = {"loss": [loss, softmax], "lam": lam, "batch_size": batch_size}
    rendezvous.agree(facts | {"features": problem.width})
    greatest, longest = np.max(rendezvous.share([greatest, longest if y is None else 1]), axis=0)
    if softmax or (loss != "squared" and greatest > 1):
        problem = replace(problem, outputs=max(int(greatest) + 1, 2))
    batch_size = int(longest) if batch_size == 1 else batch_size
    eigenvalue = _limiting_eigenvalue(problem) if batch_size > 1 else 0.0
    shared = rendezvous.share([moments.to_array().tolist(), eigenvalue])
    sums, eigenvalues = zip(*shared, strict=True)

    moments = Moments.from_array(np.sum(sums, axis=0))
    batching = Batching(batch_size, max(eigenvalues))
    settings = choose_settings(problem, moments, Topology.ring(rendezvous.size), 1, batching)
    return {
        "max_lr": settings.max_lr,
        "max_lr_hold": settings.max_lr_hold,
        "projection": L2Ball(settings.radius),
    }


def _limiting_eigenvalue(problem: Problem) -> float:
    """Return the eigenvalue e that holds a large batch's step down to 1/(c·e).

    A squared loss diverges beyond the top eigenvalue of mean(x xᵀ). On data that isn't centred,
    that one belongs to the mean row, and is many times the next. Hinge and logistic loss have
    bounded slopes, so along the mean row a longer step only swings to and fro, and the average
    cancels the swing. Their limit is the covariance's top eigenvalue, while the swing is moderate.
    With K classes a row bends the loss of about two outputs, so each has 2/K of that curvature.
    """
    top = largest_eigenvalue(problem)
    if problem.loss.startswith("squared"):
        return top
    widest = _LARGEST_SWING * curvature_bound(problem.loss, problem.outputs)
    return max(_largest_variance(problem.features) * min(2 / problem.outputs, 1), top / widest)


def _largest_variance(rows: Any, iterations: int = 20) -> float:
    """Estimate the top eigenvalue of the rows' covariance, by power iteration."""
    vector = np.random.RandomState(0).standard_normal(rows.shape[1])
    for _ in range(iterations):
        scores = rows @ (vector / (np.linalg.norm(vector) or 1.0))
        vector = rows.T @ (scores - scores.mean()) / len(scores)
    return float(np.linalg.norm(vector))


def _survey(X: Any, y: Any) -> tuple[Moments, Any, float, int]:
    """Return the moments, evenly spaced rows, the greatest target and the longest batch."""
    total: Moments | None = None
    kept: list[Any] = []
    greatest, longest, stride = -np.inf, 0, 1
    for features, targets in blocks_of_rows(X, y):
        seen, moments = total.rows if total else 0, _moments(features, targets)
        if total and len(total.column_squares) != len(moments.column_squares):
            raise InputError("The loader's rows differ in size. Resize or pad them to one shape.")
        total = total + moments if total else moments
        greatest, longest = max(greatest, float(targets.max())), max(longest, len(targets))
        while total.rows >= 2 * _SAMPLE_ROWS * stride:
            kept, stride = [_stack(kept)[::2]] if kept else [], 2 * stride
        kept.append(features[-seen % stride :: stride].astype(np.float64))
    if total is None:
        raise InputError("The loader has no batches. Give it some rows, or turn drop_last off.")
    return total, _stack(kept), greatest, longest


def _stack(blocks: list[Any]) -> Any:
    dense = isinstance(blocks[0], np.ndarray)
    return np.vstack(blocks) if dense else scipy.sparse.vstack(blocks, format="csr")


def _moments(features: Any, targets: Any) -> Moments:
    """Return the moments without the kernels, so that a script never waits for the compiler."""
    if isinstance(features, np.ndarray):
        squares = np.einsum("ij,ij->j", features, features, dtype=np.float64)
    else:
        squares = features.power(2).sum(axis=0)
    rows, target_squares = len(targets), float(np.sum(np.square(targets, dtype=np.float64)))
    return Moments(rows, features.size, target_squares, np.append(squares, rows))
