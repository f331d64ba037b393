"""`torch_tvw.polish`: the polish for a `torch.nn.Linear` in a script of one's own."""

import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup
from torch.nn.parameter import is_lazy

from .._support.allocator import chunks
from .._support.choices import DEFAULT_MAX_ITER, DEFAULT_TOL
from .._support.matrices import Floats, Matrix
from .._support.payloads import Arrays
from .._support.tensors import widest_type
from ..distributed.communicator import Communicator, Purpose
from ..distributed.rendezvous import DEFAULT_TIMEOUT, Rendezvous
from ..errors import InputError, require_count, require_nonnegative, require_positive
from ..kernels.compiler.jit import on_first_compilation
from ..kernels.compiler.threads import one_blas_thread
from ..objective.losses import Loss, make_loss
from ..objective.penalty import Penalty
from ..objective.rows import Moments, Rows, measure
from ..solvers.options import FitOptions
from ..solvers.polish.likelihood import require_likelihood
from ..solvers.polish.objective import Objective, Passes
from ..solvers.polish.passes import CompiledPasses
from ..solvers.polish.solver import Polish
from ..solvers.polish.torch_passes import TorchPasses, column_squares
from ..solvers.solve import describe_shortfall, solve
from .advice import advice
from .inputs import as_floats, as_matrix, require_amounts, require_switch
from .weighting import Weighting

_log = logging.getLogger("torch_tvw")
_BLOCK = 2**24  # The numbers that are widened at once, to be weighted on a GPU.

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
    penalize_bias: bool | None = None,
    sample_weight: Any = None,
    class_weight: str | Sequence[float] | Mapping[int, float] | Tensor | None = None,
) -> float:
    """Put the optimum of all ranks' rows into `linear`, and return the proven gap f/f* − 1.

    f is the mean loss + λ/2 · (‖weight‖² + ‖bias‖²) + l1 · ‖weight‖₁. Every rank of `group` must
    call this. The polish starts from the mean of their weights, and warns if `max_iter` stops it.

    Args:
        linear: The model, on any device.
        X: This rank's rows: a tensor, an array or a sparse matrix. Rows on a GPU stay there.
        y: Their targets: 0/1 or ±1 for one output, class indices for more, a 0/1 for each of
            several labels, or numbers.
        loss: "hinge", "squared-hinge", "logistic", "binary-cross-entropy", "squared", "poisson" or
            "gamma". With the last two, `linear` gives the logarithm of the mean.
        lam: λ. 0 is the plain maximum-likelihood fit.
        penalize_bias: False takes ‖bias‖² out of f. None does so for `lam=0`, "poisson", "gamma"
            and "binary-cross-entropy", and otherwise warns if that term spoils the fit.
        sample_weight: A weight for each of this rank's rows, in the mean over all ranks' rows.
        class_weight: A number for each class, or "balanced" to give each the same total weight.

    >>> X, linear = torch.randn(200, 3), nn.Linear(3, 1)
    >>> polish(linear, X, X[:, 0] > 0, loss="hinge", lam=1e-2) <= 1e-3
    True
    """
    options: dict[str, Any] = {"loss": loss, "lam": lam, "l1": l1, "tol": tol, "max_iter": max_iter}
    options |= {"penalize_bias": penalize_bias, "class_weight": class_weight}
    rendezvous = Rendezvous.of_group(group, DEFAULT_TIMEOUT)
    return polish_rows(linear, lambda: (X, y, sample_weight), options, rendezvous)


def polish_rows(
    linear: nn.Linear,
    read: Callable[[], tuple[Any, Any, Any]],
    options: dict[str, Any],
    rendezvous: Rendezvous,
) -> float:
    """Do as `polish` does, on the X, y and weights from `read`. If one rank fails, all stop."""
    with (
        Communicator(rendezvous) as communicator,
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        one_blas_thread(),
        on_first_compilation(_log.warning if rendezvous.rank == 0 else _log.debug),
    ):
        communicator.stage = "before the polish"
        _require_plain(linear)
        options, (X, y, weights) = _checked(linear, **options), read()
        loss, bias = make_loss(options["loss"], linear.out_features), linear.bias is not None
        inputs, desired = _checked_rows(linear, X, y, loss)
        weighting, totals = Weighting(loss, options["class_weight"]), None
        weights = None if weights is None else _on_cpu("sample_weight", weights)
        if weights is not None or weighting.class_weight is not None:
            totals = weighting.totals(desired, weights, "sample_weight")
        communicator.barrier(Purpose.SETUP)  # Unlike the store, this tells of a failure.
        layer = {"weight's shape": [*linear.weight.shape], "type": str(linear.weight.dtype)}
        rendezvous.agree(options | layer | {"bias": bias, "having weights": weights is not None})

        communicator.stage, total_weight = "in the polish", None
        if totals is not None:
            weighting.require_spread(totals := communicator.sum(totals, Purpose.MOMENTS))
            factors = torch.from_numpy(weighting.factors(totals))
            weights = weighting.row_weights(desired, weights, factors).contiguous()
            total_weight = communicator.sum(weights.sum().numpy()[None], Purpose.MOMENTS).item()
        own, make_passes = _measure(inputs, desired, weights, bias)
        biases = linear.bias if bias else linear.weight.new_zeros(loss.outputs)
        start = torch.column_stack([linear.weight, biases]).cpu().double().numpy()
        sums = communicator.sum(np.append(own.to_array(), start), Purpose.MOMENTS)
        moments, starts = Moments.from_array(sums[: -start.size]), sums[-start.size :]
        if not (moments.rows and np.isfinite(moments.to_array()).all()):
            raise InputError("The ranks have no rows, or one's X or y holds NaN or infinity.")
        limits = FitOptions(**{k: options[k] for k in ("tol", "max_iter", "penalize_bias")})
        free_bias = bias and limits.frees_bias(loss, options["lam"])
        penalty = Penalty(start.shape, options["lam"], options["l1"], free_bias)
        total_weight = total_weight or float(moments.rows)
        objective = Objective(loss, penalty, moments.rows, total_weight, moments)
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
    notes = [*advice(solver, limits.penalize_bias)]
    model = torch.tensor(solver.model)
    linear.weight.copy_(model[:, :-1])
    if linear.bias is not None:
        linear.bias.copy_(model[:, -1])
    for note in notes:
        warnings.warn(note, stacklevel=4)
    return float(certificate.gap)


def _checked(
    linear: nn.Linear,
    loss: str,
    lam: float,
    l1: float,
    tol: float,
    max_iter: int,
    penalize_bias: bool | None = None,
    class_weight: Any = None,
) -> dict[str, Any]:
    """Return the options as plain values."""
    kind, lam = make_loss(loss, linear.out_features), require_nonnegative("lam", lam)
    l1, penalize_bias = (
        require_nonnegative("l1", l1),
        require_switch("penalize_bias", penalize_bias),
    )
    if not lam:
        require_likelihood(kind, linear.in_features, l1, penalize_bias)
    return {
        "loss": kind.name,
        "lam": lam,
        "l1": l1,
        "tol": require_positive("tol", tol),
        "max_iter": require_count("max_iter", max_iter),
        "penalize_bias": penalize_bias,
        "class_weight": Weighting.of(kind, class_weight).class_weight,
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
    targets = _on_cpu("y", y)
    if tuple(inputs.shape) != (*targets.shape[:1], linear.in_features):
        raise InputError(
            f"X must have a row of {linear.in_features:,} features for each value of y, but their "
            f"shapes are {tuple(inputs.shape)} and {tuple(targets.shape)}."
        )
    if loss.log_link:
        require_amounts(loss, targets.double().numpy())
    scores = torch.zeros(len(targets), linear.out_features, dtype=torch.float64, device="cpu")
    desired = loss.desired(scores, targets).double()
    if loss.coupled and ((desired > 0).sum(dim=1) != 1).any():
        raise InputError(
            f"The {loss.name} loss of several outputs is a softmax. Give each row one class."
        )
    return inputs, desired


def _on_cpu(name: str, values: Any) -> Tensor:
    try:
        return (
            values.detach().cpu()
            if isinstance(values, Tensor)
            else torch.from_numpy(np.array(values))
        )
    except (TypeError, ValueError) as error:
        hint = ", with classes as indices" * (name == "y")
        raise InputError(f"{name} must hold numbers{hint}: {error}") from None


def _measure(
    inputs: "Tensor | Matrix", desired: Tensor, weights: Tensor | None, bias: bool
) -> tuple[Moments, Callable[[Objective], Passes]]:
    """Return the rows' weighted moments, and what makes the passes for their device."""
    count, squares = len(desired), desired.square()
    target_squares = float((squares if weights is None else weights[:, None] * squares).sum())
    if isinstance(inputs, Tensor) and inputs.device.type not in ("cpu", "mps"):
        columns = column_squares(inputs) if weights is None else _weighted_squares(inputs, weights)
        each = torch.ones(count, dtype=torch.float64) if weights is None else weights
        moments = Moments(count, 0, target_squares, np.append(columns, bias * float(each.sum())))
        return moments, lambda objective: TorchPasses(objective, inputs, desired, each, bias)
    own, threads = None if weights is None else weights.numpy(), torch.get_num_threads()
    rows = Rows(as_matrix(inputs), desired.numpy(), own, bias=bias)
    # `measure` takes one target a row, and only its columns are needed.
    columns = measure(replace(rows, targets=np.zeros(count, np.int8)), threads).column_squares
    moments = Moments(count, 0, target_squares, columns)
    return moments, lambda objective: CompiledPasses(objective, rows, threads)


def _weighted_squares(inputs: Tensor, weights: Tensor) -> Floats:
    """Return the weighted sum of each column's squares, for rows on a GPU."""
    roots = weights.sqrt().to(inputs.device, widest_type(inputs.device))[:, None]
    if inputs.layout != torch.strided:
        return column_squares(inputs.to_sparse_coo().to(roots.dtype) * roots)
    blocks = chunks(len(inputs), max(_BLOCK // inputs.shape[1], 1))
    parts = (column_squares(inputs[rows] * roots[rows]) for rows in blocks)
    return sum(parts, np.zeros(inputs.shape[1]))
