"""`torch_tvw.polish`: the polish for a `torch.nn.Linear` in a script of one's own."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup
from torch.nn.parameter import is_lazy

from .._support.choices import DEFAULT_MAX_ITER, DEFAULT_TOL
from .._support.matrices import Floats, Matrix
from .._support.payloads import Arrays
from ..distributed.communicator import Communicator, Purpose
from ..distributed.rendezvous import DEFAULT_TIMEOUT, Rendezvous
from ..errors import InputError, require_count, require_nonnegative, require_positive
from ..kernels.compiler.jit import on_first_compilation
from ..kernels.compiler.threads import one_blas_thread
from ..objective.losses import Loss, loss_name, make_loss
from ..objective.penalty import Penalty
from ..objective.rows import Moments, Rows, measure
from ..solvers.options import FitOptions
from ..solvers.polish.objective import Objective, Passes
from ..solvers.polish.passes import CompiledPasses
from ..solvers.polish.solver import Polish
from ..solvers.polish.torch_passes import TorchPasses, column_squares
from ..solvers.solve import describe_shortfall, solve
from .inputs import as_floats, as_matrix

_log = logging.getLogger("torch_tvw")
Solve = Callable[[FitOptions, Floats | Arrays], Polish]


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
    group: ProcessGroup | None = None,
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
    """Do as `polish` does, on the rows that `read` returns. If one rank fails, all stop."""
    with (
        Communicator(rendezvous) as communicator,
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        one_blas_thread(),
        on_first_compilation(_log.warning if rendezvous.rank == 0 else _log.debug),
    ):
        communicator.stage = "before the polish"
        options, (X, y) = _checked(**options), read()
        _require_plain(linear)
        loss, bias = make_loss(options["loss"], linear.out_features), linear.bias is not None
        inputs, desired = _checked_rows(linear, X, y, loss)
        communicator.barrier(Purpose.SETUP)  # Unlike the store, this tells of a failure.
        layer = {"weight's shape": [*linear.weight.shape], "type": str(linear.weight.dtype)}
        rendezvous.agree(options | layer | {"bias": bias})

        communicator.stage = "in the polish"
        squares, make_passes = _measure(inputs, desired, bias)
        biases = linear.bias if bias else linear.weight.new_zeros(loss.outputs)
        start = torch.column_stack([linear.weight, biases]).cpu().double().numpy()
        own = Moments(len(desired), 0, float(desired.square().sum()), squares).to_array()
        sums = communicator.sum(np.append(own, start), Purpose.MOMENTS)
        moments, starts = Moments.from_array(sums[: len(own)]), sums[len(own) :]
        if not (moments.rows and np.isfinite(moments.to_array()).all()):
            raise InputError("The ranks have no rows, or one's X or y holds NaN or infinity.")
        penalty = Penalty(start.shape, options["lam"], options["l1"])
        objective = Objective(loss, penalty, moments.rows, float(moments.rows), moments)
        limits = FitOptions(tol=options["tol"], max_iter=options["max_iter"])
        run = partial(solve, objective, make_passes(objective), communicator)
        return _solve_into(linear, run, limits, starts.reshape(start.shape) / rendezvous.size)


def _solve_into(linear: nn.Linear, run: Solve, limits: FitOptions, start: Floats | Arrays) -> float:
    """Prove the gap of the weights as the layer's type holds them, and put them there."""
    tol, dtype = limits.target_gap, linear.weight.dtype
    assert tol is not None
    for target in (tol, tol / 4):  # The second leaves room for the rounding.
        solver = run(replace(limits, tol=target), start)
        certificate, exact_gap = solver.certificate, solver.certificate.gap
        if dtype != torch.float64:
            solver.round(lambda w: torch.tensor(w).to(dtype).double().numpy())
        if certificate.proves(tol):
            break
        start = solver.state_dict()
    else:
        rounding = f"{dtype} holds the optimum only to a gap of {certificate.gap:.2g}. Widen it."
        capped = describe_shortfall(solver, tol, "max_iter")
        warnings.warn(rounding if exact_gap <= tol < certificate.gap else capped, RuntimeWarning, 4)
    model = torch.tensor(solver.model)
    linear.weight.copy_(model[:, :-1])
    if linear.bias is not None:
        linear.bias.copy_(model[:, -1])
    return float(certificate.gap)


def _checked(loss: str, lam: float, l1: float, tol: float, max_iter: int) -> dict[str, Any]:
    """Return the options as plain values."""
    return {
        "loss": loss_name(loss),
        "lam": require_positive("lam", lam),
        "l1": require_nonnegative("l1", l1),
        "tol": require_positive("tol", tol),
        "max_iter": require_count("max_iter", max_iter),
    }


def _require_plain(linear: nn.Linear) -> None:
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


def _checked_rows(
    linear: nn.Linear, X: Any, y: Any, loss: Loss
) -> "tuple[Tensor | Matrix, Tensor]":
    """Return the rows, and on the CPU each output's desired value."""
    inputs = X if isinstance(X, Tensor) else as_floats(X)
    try:
        targets = y.cpu() if isinstance(y, Tensor) else torch.from_numpy(np.array(y))
    except (TypeError, ValueError) as error:
        raise InputError(f"y must hold numbers, with classes as indices: {error}") from None
    if tuple(inputs.shape) != (*targets.shape[:1], linear.in_features):
        raise InputError(
            f"X must have a row of {linear.in_features:,} features for each value of y, but their "
            f"shapes are {tuple(inputs.shape)} and {tuple(targets.shape)}."
        )
    scores = torch.zeros(len(targets), linear.out_features, dtype=torch.float64, device="cpu")
    desired = loss.desired(scores, targets).double()
    if loss.coupled and ((desired > 0).sum(dim=1) != 1).any():
        raise InputError(
            f"The {loss.name} loss of several outputs is a softmax. Give each row one class."
        )
    return inputs, desired


def _measure(
    inputs: "Tensor | Matrix", desired: Tensor, bias: bool
) -> tuple[Floats, Callable[[Objective], Passes]]:
    """Return the sums of the columns' squares, and what makes the passes for the rows' device."""
    if isinstance(inputs, Tensor) and inputs.device.type not in ("cpu", "mps"):
        squares = np.append(column_squares(inputs), bias * len(desired))
        ones = torch.ones(len(desired))
        return squares, lambda objective: TorchPasses(objective, inputs, desired, ones, bias)
    rows, threads = Rows(as_matrix(inputs), desired.numpy(), bias=bias), torch.get_num_threads()
    squares = measure(rows, threads).column_squares
    return squares, lambda objective: CompiledPasses(objective, rows, threads)
