"""`torch_tvw.polish`: the polish for a `torch.nn.Linear` in a script of one's own."""

import logging
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._support.choices import DEFAULT_MAX_ITER, DEFAULT_TOL, loss_name
from .._support.tensor_rows import from_tensor
from ..distributed.partition import Partition
from ..distributed.rendezvous import DEFAULT_TIMEOUT, Rendezvous
from ..errors import InputError, require_count, require_nonnegative, require_positive
from ..kernels.compiler.jit import on_first_compilation
from ..kernels.compiler.threads import one_blas_thread
from ..losses import row_losses, target_scores
from ..objective.losses import loss_at_zero
from ..objective.problem import Floats, Problem
from ..solvers.moments import measure
from ..solvers.polish.objective import Objective, Passes
from ..solvers.polish.passes import CompiledPasses
from ..solvers.polish.proof import shortfall
from ..solvers.polish.solver import Polish
from ..solvers.polish.torch_passes import TorchPasses, column_squares
from ..topology import Topology
from .sparse import canonical

_log = logging.getLogger("torch_tvw")


def polish(
    linear: nn.Linear,
    X: Any,
    y: Any,
    *,
    loss: str,
    lam: float,
    l1: float = 0.0,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    group: Any = None,
) -> float:
    """Put the optimum of all ranks' rows into `linear`, and return the proven gap f/f* − 1.

    f is the mean loss + λ/2 · (‖weight‖² + ‖bias‖²) + l1 · ‖weight‖₁. Every rank of `group` must
    call this. The polish starts from the mean of their weights, and warns if `max_iter` stops it.

    Args:
        linear: The model, on any device.
        X: This rank's rows: a tensor, an array or a sparse matrix. Rows on a GPU stay there.
        y: Their targets: 0/1 or ±1 for one output, class indices for more, or numbers.
        loss: "hinge", "squared-hinge", "logistic" or "squared".

    >>> X, linear = torch.randn(200, 3), nn.Linear(3, 1)
    >>> polish(linear, X, X[:, 0] > 0, loss="hinge", lam=1e-2) <= 1e-3
    True
    """
    options = {"loss": loss, "lam": lam, "l1": l1, "tol": tol, "max_iter": max_iter}
    return polish_rows(linear, lambda: (X, y), options, Rendezvous.of_group(group, DEFAULT_TIMEOUT))


def polish_rows(
    linear: nn.Linear,
    read: Callable[[], tuple[Any, Any]],
    options: dict[str, Any],
    rendezvous: Rendezvous,
) -> float:
    """Do as `polish` does, on the rows that `read` returns. One rank's error reaches them all."""
    partition = Partition(Topology.exponential(rendezvous.size), rendezvous)
    try:
        options = _checked(**options)
        with (
            torch.no_grad(),
            torch.autocast("cpu", enabled=False),
            one_blas_thread(),
            on_first_compilation(_log.warning if partition.rank == 0 else _log.debug),
        ):
            return _polish(linear, *read(), options, partition)
    except BaseException as error:
        reason = str(error) or type(error).__name__
        partition.leave(f"Rank {partition.rank} stopped in the polish: {reason}")
        raise
    finally:
        partition.leave()


def _checked(loss: str, lam: float, l1: float, tol: float, max_iter: int) -> dict[str, Any]:
    """Return the options as plain values."""
    return {
        "loss": loss_name(loss),
        "lam": require_positive("lam", lam),
        "l1": require_nonnegative("l1", l1),
        "tol": require_positive("tol", tol),
        "max_iter": require_count("max_iter", max_iter),
    }


def _polish(
    linear: nn.Linear, X: Any, y: Any, options: dict[str, Any], partition: Partition
) -> float:
    # Under a parametrization or pruning, `weight` is a temporary, and writing to it does nothing.
    is_plain = isinstance(linear, nn.Linear) and all(
        each is None or (isinstance(each, nn.Parameter) and not is_lazy(each))
        for each in (linear.weight, linear.bias)
    )
    if not is_plain:
        raise InputError(
            "polish takes a torch.nn.Linear whose weight and bias are plain parameters, not lazy, "
            f"pruned or parametrized ones. It was given a {type(linear).__name__}."
        )
    loss, tol, bias = options["loss"], options["tol"], linear.bias is not None
    inputs, desired = checked_rows(linear, X, y, loss)
    shape = {
        "weight's shape": [*linear.weight.shape],
        "type": str(linear.weight.dtype),
        "bias": bias,
    }
    assert partition.rendezvous is not None
    partition.gather(None, when="before the polish")  # Unlike the store, this tells of a failure.
    partition.rendezvous.agree(options | shape)
    all_reduce = partial(partition.all_reduce, when="in the polish")

    start = torch.column_stack(
        [linear.weight, linear.bias if bias else linear.weight.new_zeros(linear.out_features)]
    )
    squares, make_passes = passes_for(inputs, desired, loss, bias)
    own: list[Any] = [
        [len(desired), float(desired.square().sum())],
        squares,
        start.cpu().double().flatten(),
    ]
    (rows, target_squares), squares, starts = np.split(
        all_reduce(np.concatenate(own)), [2, len(squares) + 2]
    )
    if not (rows and np.isfinite([*squares, target_squares]).all()):
        raise InputError("The ranks have no rows, or X or y holds NaN or infinity on one of them.")
    at_zero = loss_at_zero(loss, len(start), target_squares / rows)
    objective = Objective(
        loss, options["lam"], options["l1"], len(start), int(rows), rows, squares, at_zero
    )

    solver = Polish(objective, make_passes(objective), all_reduce)
    solver.start(starts.reshape(objective.shape) / partition.size)
    for target in (tol, tol / 4):  # The second leaves room for the rounding.
        while not solver.proves(target) and solver.iterations < options["max_iter"]:
            solver.iterate()
        exact_gap = solver.gap
        if start.dtype != torch.float64:
            solver.round(lambda w: torch.tensor(w).to(start.dtype).double().numpy())
        if solver.proves(tol):
            break
    else:
        rounding = f"{start.dtype} holds the optimum only to a gap of {solver.gap:.2g}. Widen it."
        capped = shortfall(solver.gap, tol, solver.iterations, "max_iter")
        warnings.warn(rounding if exact_gap <= tol < solver.gap else capped, RuntimeWarning, 4)
    model = torch.tensor(solver.model)
    linear.weight.copy_(model[:, :-1])
    if bias:
        linear.bias.copy_(model[:, -1])
    return float(solver.gap)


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
