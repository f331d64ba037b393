"""The data-driven settings, for people who train with `TVW` in a script of their own."""

from datetime import timedelta
from typing import Any

import numpy as np
import scipy.sparse
import torch

from .._support.choices import loss_name
from ..distributed.rendezvous import Rendezvous
from ..errors import InputError, require_count, require_positive
from ..projections import L2Ball
from ..topology.graph import Topology
from .moments import Moments, largest_eigenvalue
from .problem import Problem
from .settings import Batching, choose_settings

_TIMEOUT = timedelta(minutes=5)


def suggest_settings(
    X: Any, y: Any, *, loss: str, lam: float, batch_size: int = 1
) -> dict[str, Any]:
    """Return `max_lr`, `max_lr_hold` and `projection` for a linear model with a bias.

    `X` is an array, a tensor or a sparse matrix of rows. `y` holds 0/1 or ±1, class indices,
    or for the squared loss any numbers. Inside a process group every rank must call this: the
    ranks pool their columns' mean squares, and all get the same answer.

    >>> X, y = torch.randn(100, 3), torch.randint(2, (100,))
    >>> settings = suggest_settings(X, y, loss="hinge", lam=1e-3)
    >>> sorted(settings)
    ['max_lr', 'max_lr_hold', 'projection']
    >>> from torch_tvw import TVW
    >>> optimizer = TVW(torch.nn.Linear(3, 1).parameters(), lam=1e-3, **settings)
    """
    loss, lam = loss_name(loss), require_positive("lam", lam)
    batch_size = require_count("batch_size", batch_size)
    features, targets = _numbers(X), _numbers(y)
    if features.ndim != 2 or not 0 < features.shape[0] == len(targets):
        raise InputError(
            "X must be a matrix with a row for each value of y, and at least one, but their "
            f"shapes are {features.shape} and {targets.shape}."
        )
    mine = Problem(features, targets, loss, lam)
    rendezvous = Rendezvous.of_group(None, _TIMEOUT)
    rendezvous.agree({"loss": loss, "lam": lam, "batch_size": batch_size, "features": mine.width})
    eigenvalue = largest_eigenvalue(mine) if batch_size > 1 else 0.0
    shared = rendezvous.share([_sums(mine), eigenvalue, float(targets.max())])
    sums, eigenvalues, greatest = zip(*shared, strict=True)

    many = loss != "squared" and max(greatest) > 1
    pooled = Problem(features, targets, loss, lam, int(max(greatest)) + 1 if many else 1)
    moments = Moments.from_array(np.sum(sums, axis=0))
    batching = Batching(batch_size, max(eigenvalues))
    settings = choose_settings(pooled, moments, Topology.ring(rendezvous.size), 1, batching)
    return {
        "max_lr": settings.max_lr,
        "max_lr_hold": settings.max_lr_hold,
        "projection": L2Ball(settings.radius),
    }


def _numbers(values: Any) -> Any:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        if values.layout != torch.strided:
            values = values.to_sparse_coo().coalesce()
            entries = values.values().double().numpy(), values.indices().numpy()
            return scipy.sparse.csr_array(entries, shape=values.shape)
        return (values if values.dtype == torch.float64 else values.float()).numpy()
    if scipy.sparse.issparse(values):
        return scipy.sparse.csr_array(values, dtype=np.float64)
    array = np.asarray(values)
    try:
        return array if array.dtype.kind == "f" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"X and y must hold numbers, with classes as indices: {error}") from None


def _sums(problem: Problem) -> list[float]:
    """Return the moments without the kernels, so that a script never waits for the compiler."""
    features, rows = problem.features, len(problem.targets)
    if isinstance(features, np.ndarray):
        squares = np.einsum("ij,ij->j", features, features, dtype=np.float64)
    else:
        squares = features.power(2).sum(axis=0)
    target_squares = float(np.sum(np.square(problem.targets, dtype=np.float64)))
    moments = Moments(rows, features.size, target_squares, np.append(squares, rows))
    return moments.to_array().tolist()
