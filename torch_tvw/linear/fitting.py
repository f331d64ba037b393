"""One fit behind an estimator: gossip, the polish, and what `partial_fit` goes on from."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._support.matrices import Floats
from .._support.payloads import Arrays
from ..distributed.partition import Partition
from ..errors import InputError
from ..kernels.compiler.threads import one_blas_thread
from ..objective.problem import Problem
from ..objective.rows import Moments
from ..solvers.options import FitOptions
from ..solvers.plan import History, Plan, Resources, make_plan
from ..solvers.polish.likelihood import ColumnsError, MaximumLikelihood
from ..solvers.polish.solver import Polish
from ..solvers.sgd.engine import CompiledEngine
from ..solvers.solve import (
    Callback,
    Engine,
    Gossip,
    describe_shortfall,
    polish_nodes,
)
from .advice import advice
from .standard_errors import covariance_of

# Of an estimator's progress. Its types are built in, so that pickles last. Format 1 is one fit's,
# and format 2 lists one of those, or None, for each column of y.
FORMAT = 2
_ROUNDING = 1e-14  # The share of a constant target that centring may leave of it.
_BAD_SCALE = 1e4  # The largest column's mean square, over the lower quartile's.
_SETTLED = 10  # How many times over a column's weight must have had the time to settle.

Progress = dict[str, Any]


@dataclass
class Fit:
    """A model shaped (outputs, features + 1), and what is known of it."""

    model: Floats
    progress: Progress | None = None  # None if there was no gossip.
    gap: float | None = None
    iterations: int = 0
    covariance: Floats | None = None
    warnings: list[Warning] = field(default_factory=list)


@dataclass(frozen=True)
class Fitter:
    """Fits problems with one set of options. `names` are those of the columns, for messages."""

    options: FitOptions
    partition: Partition
    resources: Resources
    one_pass: bool
    names: Sequence[str] | None

    def fit(self, problem: Problem, progress: Progress | None, start: Floats | None) -> Fit:
        """Train from zero or from `progress`. A `start` takes the place of all nodes' weights."""
        nodes = self.partition.node_count
        before, state = _unpack(progress) if progress else (None, {})
        if before and len(state["v"]) != nodes:
            raise InputError("nodes has changed since the last partial_fit. Start anew with fit.")
        plan = make_plan(problem, self.partition, self.options, self.resources, before=before)
        if not self.one_pass:  # Later batches may bring the round.
            plan.require_rounds()
        if plan.epochs:
            callbacks = [] if start is None else [_StartFrom(start, plan)]
            engine = Gossip(plan, callbacks).run(plan.history.steps, state)
            history, averages = replace(plan.history, steps=engine.done), engine.averages()
            if self.options.target_gap is None:
                fit = Fit(averages.mean(axis=0) if nodes > 1 else averages[0])
                fit.warnings += () if before else _scale_warnings(history, problem, nodes)
            else:
                fit = self._polish(plan, averages)
                engine.adopt(fit.model)
            fit.progress = _pack(history, engine.state_dict())
        elif np.isfinite(plan.history.moments.to_array()).all():
            fit = self._polish(plan, np.zeros((nodes, *problem.shape)))
        else:
            raise InputError(
                "X holds NaN or infinity, or the data has a value too large to square. Fill in "
                "missing values and scale the columns first."
            )
        fit.model[:, -1] += plan.history.target_mean
        return fit

    def _polish(self, plan: Plan, averages: Floats) -> Fit:
        tol = self.options.target_gap
        assert tol is not None
        with one_blas_thread():
            try:
                polish = polish_nodes(plan, averages)
                fit = Fit(polish.model.copy(), None, polish.certificate.gap, polish.iterations)
                if isinstance(polish, MaximumLikelihood) and polish.certificate.proves(tol):
                    fit.covariance, _ = covariance_of(polish, plan)
            except ColumnsError as error:
                raise error.named(self.names) from None
            fit.warnings += self._polish_warnings(polish, tol, plan.history.target_mean)
        return fit

    def _polish_warnings(self, polish: Polish, tol: float, target_mean: float) -> Iterator[Warning]:
        if not polish.certificate.proves(tol):
            yield ConvergenceWarning(describe_shortfall(polish, tol, "max_iter"))
        # A constant target's f is rounding alone, and so is any share of it.
        is_constant = polish.objective.desired_size < _ROUNDING * abs(target_mean)
        yield from map(
            UserWarning, advice(polish, is_constant or self.options.penalize_bias, self.names)
        )


class _StartFrom(Callback):
    """Gives every node a model before its first step."""

    def __init__(self, model: Floats, plan: Plan) -> None:
        self._model, self._is_due = model.copy(), True
        has_bias = plan.problem.rows.bias
        self._model[:, -1] = model[:, -1] - plan.history.target_mean if has_bias else 0

    def next_step(self, done: int, steps: int) -> int:
        return done if self._is_due else sys.maxsize

    def on_step(self, engine: Engine, steps: int) -> None:
        assert isinstance(engine, CompiledEngine)
        if self._is_due:
            engine.adopt(self._model)
        self._is_due = False


def join_progress(fits: Sequence[Fit]) -> Progress:
    """Return the progress of the fits of all columns of y, in the oldest format that holds it."""
    if len(fits) == 1 and fits[0].progress:
        return fits[0].progress
    return {"format": FORMAT, "columns": [fit.progress for fit in fits]}


def split_progress(progress: Progress) -> list[Progress | None]:
    """Return the progress of each column of y."""
    if progress["format"] > FORMAT:
        raise InputError("This estimator was saved by a later torch-tvw. Upgrade torch-tvw.")
    return [progress] if progress["format"] == 1 else progress["columns"]


def _pack(history: History, state: Arrays) -> Progress:
    plain = vars(history) | {"moments": history.moments.to_array()}
    return {"format": 1, **plain, "arrays": state}


def _unpack(progress: Progress) -> tuple[History, Arrays]:
    totals = progress["steps"], progress["total_weight"], progress["target_mean"]
    return History(*totals, Moments.from_array(progress["moments"])), dict(progress["arrays"])


def _scale_warnings(history: History, problem: Problem, nodes: int) -> Iterator[Warning]:
    """Warn if a few large columns, which set the step size, leave most others no time to move."""
    squares = history.moments.column_squares / history.moments.rows
    # Columns this small hardly matter, as the penalty holds their weights near zero.
    matter = squares > problem.penalty.lam
    if matter.sum() < 2:
        return
    small, large = np.quantile(squares[matter], 0.25, method="lower"), squares.max()
    # A column's weight settles when Σμ · s is well above 1, and Σμ is about √(2 T hold) / Σs.
    settling = 2 * np.sqrt(2 * nodes * matter.sum() * history.steps) * small / squares.sum()
    if large <= _BAD_SCALE * small or settling >= _SETTLED:
        return
    # A rare word's column is small for being rare. Its scale is that of the entries that it has.
    features, rows = problem.rows.features, len(problem.rows)
    if isinstance(features, np.ndarray):
        entries = np.count_nonzero(features, axis=0)
    else:
        entries = np.bincount(features.indices[features.data != 0], minlength=problem.rows.width)
    scales = squares[matter] * rows / np.append(entries, rows)[matter]
    if scales.max() > _BAD_SCALE * np.quantile(scales, 0.25, method="lower"):
        yield ConvergenceWarning(
            f"The columns are badly scaled: their root mean squares run from {small**0.5:.3g} to "
            f"{large**0.5:.3g}, counting the intercept's 1, so the fit will be far from the "
            "optimum. Put a StandardScaler, or for sparse data a MaxAbsScaler, before the model."
        )
