"""The rows that a script hands over, as arrays of our own: the caller's are never changed."""

import math
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np
import scipy.sparse
import torch

from .._support.tensor_rows import from_tensor
from ..errors import InputError

_STREAM_ROWS = 100_000


def blocks_of_rows(X: Any, y: Any) -> Iterator[tuple[Any, Any]]:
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


def _block(X: Any, y: Any) -> tuple[Any, Any]:
    features, targets = _numbers(X), _numbers(y)
    if features.ndim < 2 or not targets.ndim or not 0 < features.shape[0] == len(targets):
        raise InputError(
            "X must have a row for each value of y, and at least one, but their shapes are "
            f"{features.shape} and {targets.shape}."
        )
    return (features.reshape(len(targets), -1) if features.ndim > 2 else features), targets


def _numbers(values: Any) -> Any:
    if isinstance(values, torch.Tensor):
        values = from_tensor(values)
    if scipy.sparse.issparse(values):
        # SciPy sorts indices in place, and they would be shared with the caller's matrix.
        return scipy.sparse.csr_array(values.copy(), dtype=np.float64)
    array = np.asarray(values)
    try:
        return array if array.dtype.kind == "f" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"X and y must hold numbers, with classes as indices: {error}") from None
