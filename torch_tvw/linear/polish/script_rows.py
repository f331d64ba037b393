"""A script's rows and targets, in whatever form and place, as the polish's passes take them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ..._support.tensor_rows import from_tensor
from ...errors import InputError
from ...losses import row_losses, target_scores
from ..moments import measure
from ..problem import Floats, Problem
from ..sparse import canonical
from .objective import Objective, Passes
from .passes import CompiledPasses
from .torch_passes import TorchPasses, column_squares


def checked_rows(linear: nn.Linear, X: Any, y: Any, loss: str) -> tuple[Any, Tensor]:
    """Return the rows, and on the CPU each output's target, which is ±1 for a class."""
    try:
        inputs = X if isinstance(X, Tensor) or scipy.sparse.issparse(X) else _floats(np.asarray(X))
        targets = y.cpu() if isinstance(y, Tensor) else torch.from_numpy(np.array(y))
    except (TypeError, ValueError) as error:
        raise InputError(f"X and y must hold numbers, with classes as indices: {error}") from None
    if tuple(inputs.shape) != (*targets.shape[:1], linear.in_features):
        raise InputError(
            f"X must have a row of {linear.in_features:,} features for each value of y, but their "
            f"shapes are {tuple(inputs.shape)} and {tuple(targets.shape)}."
        )
    scores = torch.zeros(len(targets), linear.out_features, dtype=torch.float64, device="cpu")
    desired = target_scores(loss, scores, targets).double()
    row_losses(loss, scores, targets)  # It refuses labels that the loss has no use for.
    if loss == "logistic" and linear.out_features > 1 and ((desired > 0).sum(dim=1) != 1).any():
        raise InputError(
            "The logistic loss of several outputs is a softmax. Give each row one class."
        )
    return inputs, desired


def passes_for(
    inputs: Any, desired: Tensor, loss: str, bias: bool
) -> tuple[Floats, Callable[[Objective], Passes]]:
    """Return the sums of the columns' squares, and what makes the passes for the rows' device."""
    if isinstance(inputs, Tensor) and inputs.device.type not in ("cpu", "mps"):
        squares = np.append(column_squares(inputs), bias * len(desired))
        ones = torch.ones(len(desired))
        return squares, lambda objective: TorchPasses(objective, inputs, desired, ones, bias)
    problem = Problem(_matrix(inputs), desired.numpy(), loss, math.nan, desired.shape[1], bias=bias)
    ids, threads = np.arange(len(desired), dtype=np.int32), torch.get_num_threads()
    squares = measure(problem, threads).column_squares
    return squares, lambda objective: CompiledPasses(problem, objective, ids, threads)


def _matrix(inputs: Any) -> Any:
    """Return a C-ordered or CSR matrix without repeated entries. The caller's stays as it is."""
    if isinstance(inputs, Tensor):
        inputs = from_tensor(inputs)
    if isinstance(inputs, np.ndarray):
        return np.ascontiguousarray(inputs)
    return canonical(_floats(scipy.sparse.csr_array(inputs)))


def _floats(matrix: Any) -> Any:
    return matrix if matrix.dtype in (np.float32, np.float64) else matrix.astype(np.float64)
