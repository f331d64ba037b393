"""The data-driven settings, for people who train with `TVW` in a script of their own."""

import math
from collections.abc import Callable, Iterable, Iterator, Sized
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch.distributed import ProcessGroup

from .._support.allocator import chunks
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
from .preconditioning import Sample, choose_preconditioner, squared_lengths

_STREAM_ROWS = 100_000
_SAMPLE_ROWS, _LONG_ROWS = 4096, 64  # Up to twice as many spaced rows are kept.
_TRANSFORMED_ROWS, _TRANSFORM_BATCH = 8000, 64
# The most that one step may move the scores, where a margin is 1.
_LARGEST_SWING = 16

Block = tuple[Matrix, Floats]
Transform = Callable[[Any], Any]


def suggest_settings(
    X: Any,
    y: Any = None,
    *,
    loss: str,
    lam: float,
    batch_size: int = 1,
    precondition: bool = False,
    transform: Transform | None = None,
    group: ProcessGroup | None = None,
) -> dict[str, Any]:
    """Return `max_lr`, `max_lr_hold` and `projection` for a linear model with a bias.

    `X` is an array, a tensor or a sparse matrix of rows; images are flattened. `y` holds 0/1 or
    ±1, class indices, or for the squared loss any numbers. In place of both, give a `DataLoader`
    of `(inputs, targets)`, which also tells the batch size. It is read once, or if it is a stream,
    for 100,000 rows. `loss` may also be "cross_entropy", for a model with one output per class.

    With `precondition`, the result also has a `preconditioner`, which is plain data. It gives each
    direction a ceiling of its own, and that trains far faster on a network's features.

    `transform` turns a batch's inputs into features, as a frozen backbone does. It runs without
    gradients, on about 8,000 rows: those of evenly spaced batches, or a stream's first.

    Every rank of `group`, by default the whole process group, must call this. The ranks pool some
    sums over their rows, and all get the same answer.

    >>> import torch
    >>> X, y = torch.randn(100, 3), torch.randint(2, (100,))
    >>> settings = suggest_settings(X, y, loss="hinge", lam=1e-3, precondition=True)
    >>> sorted(settings)
    ['max_lr', 'max_lr_hold', 'preconditioner', 'projection']
    >>> from torch_tvw import TVW
    >>> optimizer = TVW(torch.nn.Linear(3, 1).parameters(), lam=1e-3, **settings)
    """
    softmax = loss in ("cross_entropy", "cross-entropy")
    kind, lam = make_loss("logistic" if softmax else loss), require_positive("lam", lam)
    if not kind.bounded:
        raise InputError(
            f"No step size is safe for the {kind.name} loss, whose slope grows without limit. "
            "Fit it with torch_tvw.polish or TVWRegressor, which need no settings."
        )
    batch_size = require_count("batch_size", batch_size)
    if transform is not None and not callable(transform):
        raise InputError(f"transform must be a function of a batch's inputs, not {transform!r}.")

    rendezvous = Rendezvous.of_group(group, DEFAULT_TIMEOUT)
    facts = {"loss": [kind.name, softmax], "lam": lam, "precondition": bool(precondition)}
    rendezvous.agree(facts if precondition else facts | {"batch_size": batch_size})
    with Communicator(rendezvous) as communicator:
        survey = _Survey(_blocks(X, y, transform))
        rows = survey.spaced_rows
        if batch_size == 1 and y is None:
            batch_size = survey.longest_batch
        # Only of classes is the greatest target sent. An amount would be one row's own.
        last_class = max(survey.greatest_target, survey.target_columns - 1 if precondition else 0)
        own = [0 if kind.regression else last_class, batch_size]
        last_class, longest_batch = np.max(communicator.all_gather(own, Purpose.MOMENTS), axis=0)
        rendezvous.agree({"features": rows.width})  # Only now, when no rank can fail to come.
        if softmax or last_class > 1:
            kind = make_loss(kind.name, max(int(last_class) + 1, 2))
        batching = Batching(int(longest_batch))
        if batching.size > 1 and not precondition:
            eigenvalues = communicator.all_gather(_limiting_eigenvalue(rows, kind), Purpose.MOMENTS)
            batching = Batching(batching.size, max(eigenvalues))
        sums = communicator.sum_in_order([survey.moments.to_array()], Purpose.MOMENTS)
        problem, ring = Problem.of(rows, kind, lam), Topology.ring(rendezvous.size)
        plain = choose_settings(problem, Moments.from_array(sums), ring, 1, batching)
        ball = L2Ball(plain.radius)
        if not precondition:
            return {"max_lr": plain.max_lr, "max_lr_hold": plain.max_lr_hold, "projection": ball}
        chosen = choose_preconditioner(survey.sample(), kind, lam, batch_size, communicator)
        return chosen | {"projection": ball}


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


class _Survey:
    """What one pass over a rank's rows finds, with evenly spaced rows and the longest ones."""

    def __init__(self, blocks: Iterator[Block]) -> None:
        if (first := next(blocks, None)) is None:
            raise InputError("The loader has no batches. Give it some rows, or turn drop_last off.")
        features, targets = first
        self.moments = Moments(0, 0, 0.0, np.zeros(features.shape[1] + 1))
        self.greatest_target, self.longest_batch = -math.inf, 0
        self.target_columns = targets[0].size
        self._spaced: list[Block] = []
        self._stride = 1
        self._long, self._long_lengths = _take(first, slice(0)), np.zeros(0)
        for block in chain([first], blocks):
            self._add(block)
        self._spaced = [_stack(self._spaced)]
        self.spaced_rows = Rows(*self._spaced[0])

    def sample(self) -> Sample:
        """Return rows that stand for all. Spaced ones alone could miss a few that matter most."""
        features, targets = (
            _stack([*self._spaced, self._long]) if self._stride > 1 else self._spaced[0]
        )
        counts = np.where(np.arange(len(targets)) < len(self.spaced_rows), self._stride, 1.0)
        return Sample(features, counts, np.where(targets > 0, 1.0, -1.0))

    def _add(self, block: Block) -> None:
        features, targets = block
        if features.shape[1] + 1 != len(self.moments.column_squares):
            raise InputError("The loader's rows differ in size. Resize or pad them to one shape.")
        seen = self.moments.rows
        self.moments += _moments(features, targets)
        self.greatest_target = max(self.greatest_target, float(targets.max()))
        self.longest_batch = max(self.longest_batch, len(targets))
        while self.moments.rows >= 2 * _SAMPLE_ROWS * self._stride:
            every_other = slice(None, None, 2)
            self._spaced = [_take(_stack(self._spaced), every_other)] if self._spaced else []
            self._stride *= 2
        self._spaced.append(_take(block, slice(-seen % self._stride, None, self._stride)))

        lengths = squared_lengths(features)
        if len(self._long_lengths) < _LONG_ROWS or lengths.max() > self._long_lengths[0]:
            best = np.argsort(lengths)[-_LONG_ROWS:]
            lengths = np.append(self._long_lengths, lengths[best])
            kept = np.argsort(lengths)[-_LONG_ROWS:]
            self._long = _take(_stack([self._long, _take(block, best)]), kept)
            self._long_lengths = lengths[kept]


def _take(block: Block, rows: slice | NDArray[np.intp]) -> Block:
    """Return a copy of some rows in float64, each with its first target."""
    features, targets = block
    return features[rows].astype(np.float64), targets.reshape(len(targets), -1)[rows, 0].copy()


def _stack(blocks: list[Block]) -> Block:
    matrices, targets = zip(*blocks, strict=True)
    dense = isinstance(matrices[0], np.ndarray)
    features = np.vstack(matrices) if dense else scipy.sparse.vstack(matrices, format="csr")
    return features, np.concatenate(targets)


def _moments(features: Matrix, targets: Floats) -> Moments:
    """Return the moments without the kernels, so that a script never waits for the compiler."""
    if isinstance(features, np.ndarray):
        squares = np.einsum("ij,ij->j", features, features, dtype=np.float64)
    else:
        squares = features.power(2).sum(axis=0)
    rows, target_squares = len(targets), float(np.sum(np.square(targets, dtype=np.float64)))
    return Moments(rows, features.size, target_squares, np.append(squares, rows))


def _blocks(X: Any, y: Any, transform: Transform | None) -> Iterator[Block]:
    """Yield matrices with their targets: `X` and `y`, or without `y` the batches of loader `X`."""
    if y is not None and transform is None:
        yield _block(X, y)
        return
    if y is not None:
        X = _batches(X, y)
    if hasattr(X, "shape") or isinstance(X, Iterator) or not isinstance(X, Iterable):
        raise InputError(
            f"X is a {type(X).__name__}, and y is missing. Give the targets as y, or in place of "
            "both a DataLoader, which unlike an iterator is not used up by reading it."
        )
    finite, stride = isinstance(getattr(X, "dataset", X), Sized), 1
    left = math.inf if finite else _TRANSFORMED_ROWS if transform else _STREAM_ROWS
    with torch.random.fork_rng(devices=[]):  # A loader draws a seed, even if it doesn't shuffle.
        for index, batch in enumerate(X):
            if not isinstance(batch, tuple | list) or len(batch) != 2:
                raise InputError(
                    "A batch of the loader is not a pair of inputs and targets. Pass X and y."
                )
            if index % stride:
                continue
            with torch.no_grad():
                inputs = batch[0] if transform is None else transform(batch[0])
            features, targets = _block(inputs, batch[1])
            if transform is not None and index == 0 and finite and isinstance(X, Sized):
                stride = math.ceil(len(X) * len(targets) / _TRANSFORMED_ROWS)
            yield features, targets
            if (left := left - len(targets)) <= 0:  # A stream may never end.
                return


def _batches(X: Any, y: Any) -> list[tuple[Any, Any]]:
    """Cut rows into batches that a backbone has memory for."""
    X = X.tocsr() if scipy.sparse.issparse(X) else X
    y, rows = as_floats(y), X.shape[0] if hasattr(X, "shape") else len(X)
    if y.shape[:1] != (rows,):
        raise InputError(f"X has {rows:,} rows, but y has the shape {y.shape}. Give one y a row.")
    return [(X[each], y[each]) for each in chunks(rows, _TRANSFORM_BATCH)]


def _block(X: Any, y: Any) -> Block:
    features, targets = as_floats(X), as_floats(y)
    if features.ndim < 2 or not targets.ndim or not 0 < features.shape[0] == len(targets):
        raise InputError(
            "X must have a row for each value of y, and at least one, but their shapes are "
            f"{features.shape} and {targets.shape}."
        )
    if not isinstance(features, np.ndarray):  # SciPy would sort the caller's indices in place.
        features = features.copy().astype(np.float64)
    return (features.reshape(len(targets), -1) if features.ndim > 2 else features), targets
