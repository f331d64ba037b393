"""The data-driven settings, for people who train with `TVW` in a script of their own."""

import math
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np
import scipy.sparse
import torch

from .._support.matrices import Floats, Matrix
from ..distributed.communicator import Communicator, Purpose
from ..distributed.rendezvous import DEFAULT_TIMEOUT, Rendezvous
from ..errors import InputError, require_count, require_positive
from ..objective.losses import Loss, make_loss
from ..objective.problem import Problem
from ..objective.rows import Moments, Rows, largest_eigenvalue, power_iteration
from ..projections import L2Ball
from ..solvers.sgd.settings import Batching, choose_settings
from ..topology.graph import Topology
from .inputs import as_floats

_STREAM_ROWS = 100_000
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
    kind, lam = make_loss("logistic" if softmax else loss), require_positive("lam", lam)
    batch_size = require_count("batch_size", batch_size)
    moments, sample, greatest, longest = _survey(X, y)
    rows = Rows(sample, np.zeros(sample.shape[0]))

    rendezvous = Rendezvous.of_group(None, DEFAULT_TIMEOUT)
    facts = {"loss": [kind.name, softmax], "lam": lam, "batch_size": batch_size}
    rendezvous.agree(facts | {"features": rows.width})
    with Communicator(rendezvous) as communicator:
        # Only of classes is the greatest target sent. An amount would be one row's own.
        own = [0 if kind.regression else greatest, longest if y is None else 1]
        greatest, longest = np.max(communicator.all_gather(own, Purpose.MOMENTS), axis=0)
        if softmax or greatest > 1:
            kind = make_loss(kind.name, max(int(greatest) + 1, 2))
        batch_size = int(longest) if batch_size == 1 else batch_size
        eigenvalue = _limiting_eigenvalue(rows, kind) if batch_size > 1 else 0.0
        batching = Batching(batch_size, max(communicator.all_gather(eigenvalue, Purpose.MOMENTS)))
        moments = Moments.from_array(
            communicator.sum_in_order([moments.to_array()], Purpose.MOMENTS)
        )
    problem = Problem.of(rows, kind, lam)
    settings = choose_settings(problem, moments, Topology.ring(rendezvous.size), 1, batching)
    return {
        "max_lr": settings.max_lr,
        "max_lr_hold": settings.max_lr_hold,
        "projection": L2Ball(settings.radius),
    }


def _limiting_eigenvalue(rows: Rows, loss: Loss) -> float:
    """Return the eigenvalue e that holds a large batch's step down to 1/(c·e).

    A squared loss diverges beyond the top eigenvalue of mean(x xᵀ). On data that isn't centred,
    that one belongs to the mean row, and is many times the next. Hinge and logistic loss have
    bounded slopes, so along the mean row a longer step only swings to and fro, and the average
    cancels the swing. Their limit is the covariance's top eigenvalue, while the swing is moderate.
    With K classes a row bends the loss of about two outputs, so each has 2/K of that curvature.
    """
    top, features = largest_eigenvalue(rows), rows.features
    if not loss.bounded_slope:
        return top

    def times_covariance(vector: Floats) -> Floats:
        scores = features @ vector
        return features.T @ (scores - scores.mean()) / len(scores)

    variance = power_iteration(times_covariance, rows.width, iterations=20)
    return max(variance * min(2 / loss.outputs, 1), top / (_LARGEST_SWING * loss.max_curvature))


def _survey(X: Any, y: Any) -> tuple[Moments, Any, float, int]:
    """Return the moments, evenly spaced rows, the greatest target and the longest batch."""
    total: Moments | None = None
    kept: list[Any] = []
    greatest, longest, stride = -np.inf, 0, 1
    for features, targets in _blocks(X, y):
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


def _blocks(X: Any, y: Any) -> Iterator[tuple[Matrix, Floats]]:
    """Yield matrices with their targets: `X` and `y`, or without `y` the batches of loader `X`."""
    if y is not None:
        yield _block(X, y)
        return
    if hasattr(X, "shape") or isinstance(X, Iterator) or not isinstance(X, Iterable):
        raise InputError(
            f"X is a {type(X).__name__}, and y is missing. Give the targets as y, or in place of "
            "both a DataLoader, which unlike an iterator is not used up by reading it."
        )
    dataset = getattr(X, "dataset", X)
    left = math.inf if isinstance(dataset, Sized) else _STREAM_ROWS  # A stream may never end.
    with torch.random.fork_rng(devices=[]):  # A loader draws a seed, even if it doesn't shuffle.
        for batch in X:
            if not isinstance(batch, tuple | list) or len(batch) != 2:
                raise InputError(
                    "A batch of the loader is not a pair of inputs and targets. Pass X and y."
                )
            features, targets = _block(*batch)
            yield features, targets
            if (left := left - len(targets)) <= 0:
                return


def _block(X: Any, y: Any) -> tuple[Matrix, Floats]:
    features, targets = as_floats(X), as_floats(y)
    if features.ndim < 2 or not targets.ndim or not 0 < features.shape[0] == len(targets):
        raise InputError(
            "X must have a row for each value of y, and at least one, but their shapes are "
            f"{features.shape} and {targets.shape}."
        )
    if not isinstance(features, np.ndarray):  # SciPy would sort the caller's indices in place.
        features = features.copy().astype(np.float64)
    return (features.reshape(len(targets), -1) if features.ndim > 2 else features), targets
