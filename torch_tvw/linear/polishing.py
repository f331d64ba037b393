"""`torch_tvw.polish`: the polish for a `torch.nn.Linear` in a script of one's own."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup
from torch.nn.parameter import is_lazy
from tqdm import tqdm

from .._support.choices import DEFAULT_MAX_ITER, DEFAULT_TOL
from .._support.launchers import ranks_that_fitted
from .._support.matrices import Floats
from .._support.payloads import Arrays
from .._support.progress import progress_bar
from ..distributed.communicator import Communicator, Purpose
from ..distributed.rendezvous import DEFAULT_TIMEOUT, Rendezvous
from ..errors import InputError, require_count, require_nonnegative, require_positive
from ..kernels.compiler.jit import on_first_compilation
from ..kernels.compiler.threads import one_blas_thread
from ..objective.losses import make_loss
from ..objective.penalty import Penalty
from ..objective.rows import Moments
from ..solvers.cross_validation import search_lams
from ..solvers.options import FitOptions
from ..solvers.polish.likelihood import require_likelihood
from ..solvers.polish.objective import Objective
from ..solvers.polish.solver import Polish
from ..solvers.solve import Callback, describe_shortfall, solve
from .advice import advice
from .inputs import require_switch
from .layer_rows import LayerRows
from .weighting import Weighting

_log = logging.getLogger("torch_tvw")
# The gap along a path. At 0.1, held-out losses were off by 5%, as much as neighbouring λs differ.
_PATH_TOL = 1e-2

Read = Callable[[], tuple[Any, Any, Any]]
"""Returns a rank's X, y and weights, as `polish` takes them."""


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
            With the shape (batch, time, features), each time step is a row.
        y: Their targets: 0/1 or ±1 for one output, class indices for more, a 0/1 for each of
            several labels, or numbers. Rows of the class −100 are left out.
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
    if group is None and rendezvous.size == 1 and (ranks := ranks_that_fitted(linear)) > 1:
        warnings.warn(
            f"This layer was fitted on {ranks} forked or spawned ranks, which have ended. So "
            "polish runs alone, and its gap is that of this X only. Give it all ranks' rows, or "
            "add Polishing(head=…) to the Trainer's callbacks.",
            stacklevel=2,
        )
    return polish_rows(linear, lambda: (X, y, sample_weight), options, rendezvous)


def polish_rows(
    linear: nn.Linear,
    read: Read,
    options: dict[str, Any],
    rendezvous: Rendezvous,
    callbacks: Sequence[Callback] = (),
    *,
    progress: bool = True,
) -> float:
    """Do as `polish` does, with its keyword `options`. If one rank fails, all stop.

    The `callbacks` see each iteration on every rank. `progress` allows rank 0 a progress bar.
    """
    with _connected(rendezvous) as communicator:
        _require_plain(linear)
        options = _checked(linear, **options)
        problem = _Problem(linear, read, options, rendezvous, communicator, progress)
        return problem.solve_into(linear, options["lam"], problem.start, callbacks)


def polish_path(
    linear: nn.Linear,
    read: Read,
    read_held_out: Read,
    options: dict[str, Any],
    rendezvous: Rendezvous,
    callbacks: Sequence[Callback] = (),
    *,
    progress: bool = True,
) -> tuple[float, float]:
    """Do as `polish_rows` does, at the λ with the least loss on all ranks' held-out rows.

    Return that λ and the gap. `options["lam"]` is a list or "auto". The λs are tried from large to
    small, each from the last one's model. The `callbacks` see only the chosen λ's final fit.
    """
    with _connected(rendezvous) as communicator:
        _require_plain(linear)
        lams = checked_lams(options["lam"])
        options = options | {"lam": 1.0}  # The other options are checked alike for any λ above 0.
        options = _checked(linear, **options) | {"lam": lams}
        problem = _Problem(linear, read, options, rendezvous, communicator, progress)
        held_out = problem.held_out_rows(linear, read_held_out)
        lam, model = _choose_lam(problem, held_out, lams)
        return lam, problem.solve_into(linear, lam, model, callbacks)


def checked_lams(lams: Any) -> list[float] | str:
    """Return "auto", or a user's λs from large to small."""
    if isinstance(lams, str) and lams == "auto":
        return lams
    if isinstance(lams, str) or not len(lams):
        raise InputError(f'lam must be a number, a list of numbers or "auto", not {lams!r}.')
    return sorted({require_positive("each lam of a list", each) for each in lams}, reverse=True)


@contextmanager
def _connected(rendezvous: Rendezvous) -> Iterator[Communicator]:
    with (
        Communicator(rendezvous) as communicator,
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        one_blas_thread(),
        on_first_compilation(_log.warning if rendezvous.rank == 0 else _log.debug),
    ):
        communicator.stage = "before the polish"
        yield communicator


class _Problem:
    """All ranks' rows, read and measured once, to be solved at any λ. All ranks call alike."""

    def __init__(
        self,
        linear: nn.Linear,
        read: Read,
        options: dict[str, Any],
        rendezvous: Rendezvous,
        communicator: Communicator,
        progress: bool,
    ) -> None:
        self.communicator, self._shows_progress = communicator, progress and rendezvous.rank == 0
        self.loss = loss = make_loss(options["loss"], linear.out_features)
        self.limits = FitOptions(**{k: options[k] for k in ("tol", "max_iter", "penalize_bias")})
        self._l1, bias = options["l1"], linear.bias is not None
        self._free_bias = bias and self.limits.frees_bias(loss, options["lam"])
        self._weighting = weighting = Weighting(loss, options["class_weight"])
        communicator.barrier(Purpose.SETUP)  # `read` may wait for all ranks, so none must be gone.
        rows, totals = LayerRows.checked(linear, loss, *read()), None
        has_weights = rows.weights is not None
        if has_weights or weighting.class_weight is not None:
            totals = weighting.totals(rows.desired, rows.weights, "sample_weight")
        communicator.barrier(Purpose.SETUP)  # Unlike the store, this tells of a failure.
        layer = {"weight's shape": [*linear.weight.shape], "type": str(linear.weight.dtype)}
        rendezvous.agree(options | layer | {"bias": bias, "having weights": has_weights})

        communicator.stage, total_weight, self._factors = "in the polish", None, np.ones(1)
        if totals is not None:
            weighting.require_spread(totals := communicator.sum(totals, Purpose.MOMENTS))
            self._factors = weighting.factors(totals)
            rows = rows.weighted(weighting, self._factors)
            assert rows.weights is not None
            total_weight = communicator.sum(
                rows.weights.sum().numpy()[None], Purpose.MOMENTS
            ).item()
        own, self._make_passes = rows.measure(bias)
        biases = linear.bias if bias else linear.weight.new_zeros(loss.outputs)
        start = torch.column_stack([linear.weight, biases]).cpu().double().numpy()
        sums = communicator.sum(np.append(own.to_array(), start), Purpose.MOMENTS)
        self.moments = Moments.from_array(sums[: -start.size])
        if not (self.moments.rows and np.isfinite(self.moments.to_array()).all()):
            raise InputError("The ranks have no rows, or one's X or y holds NaN or infinity.")
        self.start = sums[-start.size :].reshape(start.shape) / rendezvous.size
        self._total_weight = total_weight or float(self.moments.rows)

    def held_out_rows(self, linear: nn.Linear, read: Read) -> LayerRows:
        """Return further rows, with each class weighted as it is in the objective."""
        rows = LayerRows.checked(linear, self.loss, *read())
        self._weighting.totals(rows.desired, rows.weights, "sample_weight")  # It checks them.
        return rows.weighted(self._weighting, self._factors)

    def solve(
        self,
        lam: float,
        limits: FitOptions,
        start: Floats | Arrays,
        callbacks: Sequence[Callback] = (),
    ) -> Polish:
        """Polish at one λ, from a model or a state dict."""
        penalty = Penalty(self.start.shape, lam, self._l1, self._free_bias)
        moments = self.moments
        objective = Objective(self.loss, penalty, moments.rows, self._total_weight, moments)
        layout = "{desc}: {n_fmt} iterations in {elapsed}{postfix}"
        title = f"Polishing at λ = {lam:g}"
        with progress_bar(title, self._shows_progress, bar_format=layout) as bar:
            passes, every = self._make_passes(objective), [*callbacks, _Progress(bar, limits)]
            return solve(objective, passes, self.communicator, limits, start, every)

    def solve_into(
        self, linear: nn.Linear, lam: float, start: Floats | Arrays, callbacks: Sequence[Callback]
    ) -> float:
        """Prove the gap of the weights as the layer's type holds them, and put them there."""
        tol, dtype = self.limits.target_gap, linear.weight.dtype
        assert tol is not None
        for target in (tol, tol / 4):  # The second leaves room for the rounding.
            solver = self.solve(lam, replace(self.limits, tol=target), start, callbacks)
            certificate, exact_gap = solver.certificate, solver.certificate.gap
            largest = float(np.abs(solver.model).max())
            if dtype != torch.float64:
                solver.round(partial(_nearest, dtype))
            if certificate.proves(tol):
                break
            start = solver.state_dict()
        else:
            cause = describe_shortfall(solver, tol, "max_iter")
            if largest > torch.finfo(dtype).max:
                cause = (
                    f"The optimum has a weight or bias of {largest:.3g}, but {dtype} ends at "
                    f"{torch.finfo(dtype).max:.5g}, so the layer holds a far worse model. Widen "
                    "its type, or scale the targets and the features."
                )
            elif exact_gap <= tol < certificate.gap:
                cause = (
                    f"{dtype} holds the optimum only to a gap of {certificate.gap:.2g}. Widen it."
                )
            warnings.warn(cause, RuntimeWarning, 4)
        notes = [*advice(solver, self.limits.penalize_bias)]
        model = torch.tensor(solver.model)
        linear.weight.copy_(model[:, :-1])
        if linear.bias is not None:
            linear.bias.copy_(model[:, -1])
        for note in notes:
            warnings.warn(note, stacklevel=4)
        return float(certificate.gap)


def _choose_lam(
    problem: _Problem, held_out: LayerRows, lams: list[float] | str
) -> tuple[float, Floats]:
    """Return the best λ, and its loosely fitted model."""
    loose = replace(problem.limits, tol=_PATH_TOL)
    models: dict[float, Floats] = {}
    last: Polish | None = None

    def held_out_loss(lam: float) -> float:
        nonlocal last
        start: Floats | Arrays = problem.start
        if last is not None:  # The hinge is quicker if its smoothing starts anew.
            start = last.state_at(lam) if problem.loss.smooth else last.model
        last = problem.solve(lam, loose, start)
        models[lam] = last.model
        own = held_out.loss_sums(problem.loss, models[lam])
        total, weight = problem.communicator.sum(own, Purpose.LAM).tolist()
        if not weight or math.isnan(total):
            raise InputError(
                "λ is chosen by the loss on the validation rows, but the ranks have none, or one "
                "holds NaN or infinity. Give them some rows, or give lam as one number."
            )
        return total / weight

    if isinstance(lams, str):
        *_, chosen = search_lams(problem.moments, problem.moments.rows, held_out_loss)
    else:
        chosen = min(lams, key=held_out_loss)
    return chosen, models[chosen]


class _Progress(Callback):
    """Shows how far the proof has come."""

    def __init__(self, bar: tqdm, limits: FitOptions) -> None:
        self._bar, self._tol = bar, limits.target_gap

    def on_iteration(self, polish: Polish, is_last: bool) -> None:
        gap = polish.certificate.gap
        self._bar.set_postfix_str(f"gap {gap:.1e}, to reach {self._tol:g}", refresh=False)
        self._bar.update(polish.iterations - self._bar.n)


def _nearest(dtype: torch.dtype, weights: Floats) -> Floats:
    """Return the nearest finite weights that a type holds."""
    limit = torch.finfo(dtype).max
    return torch.tensor(weights).clamp(-limit, limit).to(dtype).double().numpy()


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
