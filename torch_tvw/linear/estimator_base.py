"""What the two scikit-learn estimators share."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from .._support.choices import DEFAULT_MAX_ITER, DEFAULT_TOL
from ..distributed.partition import Partition
from ..errors import InputError, require_count, require_nonnegative, require_positive
from ..kernels.compiler.threads import available_threads, one_blas_thread
from ..objective.problem import Floats, Problem
from ..solvers.plan import History, Request, make_plan, require_rounds
from ..solvers.polish.proof import shortfall
from ..solvers.solve import Watcher, run_gossip, run_polish
from ..topology.graph import Topology, named_topology, node_count, require_fixed
from . import estimator_state
from .sparse import canonical

_FLOATS = [np.float64, np.float32]


class Estimator(BaseEstimator):
    """Checks the options and the matrix, and keeps what `partial_fit` goes on from."""

    lam: float
    nodes: int
    topology: str | Topology
    epochs: int | None
    gossip_every: int | None
    fit_intercept: bool
    n_jobs: int | None
    random_state: Any
    tol: float | str | None
    max_iter: int
    l1: float
    _progress: dict[str, Any]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of version 1 lacks the options of the polish.
        super().__setstate__({"tol": "auto", "max_iter": DEFAULT_MAX_ITER, "l1": 0.0} | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _read(self, X: Any, y: Any, *, reset: bool, numeric: bool) -> tuple[Any, NDArray[Any]]:
        if reset:  # The old model must not outlive the record of its features.
            self.__dict__.pop("coef_", None)
        # The pass that measures the columns finds NaN too, so scikit-learn needn't look.
        X, y = validate_data(
            self, X, y, reset=reset, accept_sparse="csr", dtype=_FLOATS, order="C",
            ensure_all_finite=False, y_numeric=numeric,
        )  # fmt: skip
        return canonical(X) if scipy.sparse.issparse(X) else X, y

    def _learn(self, problem: Problem, *, goes_on: bool, one_pass: bool) -> Floats:
        """Train, and only if that succeeds, keep the progress. Return the model."""
        request = Request(
            int(check_random_state(self.random_state).randint(2**31)),
            _threads(self.n_jobs),
            epochs=1 if one_pass else _optional_count("epochs", self.epochs),
            gossip_every=_optional_count("gossip_every", self.gossip_every),
            balanced=getattr(self, "class_weight", None) == "balanced",
            tol=self._target_gap(problem, one_pass),
            max_iter=require_count("max_iter", self.max_iter),
        )
        partition = Partition(self._graph())
        before, arrays = estimator_state.unpack(self._progress) if goes_on else (None, {})
        if before and len(arrays["v"]) != self.nodes:
            raise InputError("nodes has changed since the last partial_fit. Start anew with fit.")
        plan = make_plan(problem, partition, request, before=before)
        if not one_pass:  # Later batches may bring the round.
            require_rounds(plan)
        engine = run_gossip(watcher := Watcher(plan), plan.history.steps, arrays)
        averages = engine.averages()
        model = averages.mean(axis=0) if len(averages) > 1 else averages[0]
        gap, iterations = None, 0
        if request.tol is not None:
            with one_blas_thread():
                polish = run_polish(watcher, averages, {})
            model, gap, iterations = polish.model.copy(), polish.gap, polish.iterations
            engine.adopt(model)
            if not polish.proves(request.tol):
                warnings.warn(
                    shortfall(gap, request.tol, iterations, "max_iter"), ConvergenceWarning, 4
                )
        history = replace(plan.history, steps=engine.done)
        if not goes_on and request.tol is None:
            _warn_if_badly_scaled(history, problem, self.nodes)
        self._progress = estimator_state.pack(history, engine.save())
        self.gap_, self.n_iter_ = gap, iterations
        model[:, -1] += history.target_mean
        return model

    def _target_gap(self, problem: Problem, one_pass: bool) -> float | None:
        tol = self.tol
        if tol == "auto":
            tol = DEFAULT_TOL if self.epochs is None or problem.l1 else None
        if problem.l1 and (tol is None or one_pass):
            raise InputError(
                "Only the polish minimizes l1, and neither tol=None nor partial_fit has one. "
                "Call fit with a tol, or set l1=0."
            )
        return None if tol is None or one_pass else require_positive("tol", tol)

    def _problem(self, X: Any, targets: Any, loss: str, outputs: int, weights: Any) -> Problem:
        lam, l1 = require_positive("lam", self.lam), require_nonnegative("l1", self.l1)
        return Problem(X, targets, loss, lam, outputs, weights, bool(self.fit_intercept), l1)

    def _graph(self) -> Topology:
        nodes = require_count("nodes", self.nodes)
        require_fixed(self.topology)
        if not isinstance(self.topology, Topology):
            return named_topology(self.topology, nodes)
        if node_count(self.topology) != nodes:
            raise InputError(
                f"The topology has {node_count(self.topology)} nodes, but nodes={nodes}. "
                "Make them equal."
            )
        return self.topology

    def _scores(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, accept_sparse="csr", dtype=_FLOATS)
        return np.asarray(X @ self.coef_.T) + self.intercept_


def _optional_count(name: str, value: Any) -> int | None:
    return None if value is None else require_count(name, value)


def _threads(n_jobs: Any) -> int:
    """Return the threads that `n_jobs` stands for; −1 is all, −2 all but one."""
    if n_jobs is None:
        return available_threads()
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}.")
    count = int(n_jobs)
    return count if count > 0 else max(available_threads() + 1 + count, 1)


def _warn_if_badly_scaled(history: History, problem: Problem, nodes: int) -> None:
    """Warn if a few large columns, which set the step size, leave most others no time to move."""
    squares = history.moments.column_squares / history.moments.rows
    # Columns this small hardly matter, as the penalty holds their weights near zero.
    matter = squares > problem.lam
    if matter.sum() < 2:
        return
    small, large = np.quantile(squares[matter], 0.25, method="lower"), squares.max()
    # A column's weight settles when Σμ · s is well above 1, and Σμ is about √(2 T hold) / Σs.
    reach = 2 * np.sqrt(2 * nodes * matter.sum() * history.steps) * small / squares.sum()
    if large <= 1e4 * small or reach >= 10:
        return
    # A rare word's column is small for being rare. Its scale is that of the entries that it has.
    rows = len(problem.targets)
    entries = np.append((problem.features != 0).sum(axis=0), rows)
    scales = squares[matter] * rows / entries[matter]
    if scales.max() > 1e4 * np.quantile(scales, 0.25, method="lower"):
        warnings.warn(
            f"The columns are badly scaled: their root mean squares run from {small**0.5:.3g} to "
            f"{large**0.5:.3g}, counting the intercept's 1, so the fit will be far from the "
            "optimum. Put a StandardScaler, or for sparse data a MaxAbsScaler, before the model.",
            ConvergenceWarning,
            stacklevel=5,
        )
