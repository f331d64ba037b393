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

from ..distributed.partition import Partition
from ..errors import InputError, require_count, require_positive
from ..topology.graph import Topology, named_topology, node_count
from . import estimator_state
from .fit import Watcher, gossip
from .kernels.passes import repeats
from .kernels.state import kernel_rows
from .kernels.threads import available_threads
from .plan import History, Request, make_plan
from .problem import Floats, Problem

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
    _progress: dict[str, Any]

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
        if scipy.sparse.issparse(X):
            if X.nnz and not 0 <= X.indices.min() <= X.indices.max() < X.shape[1]:
                raise InputError("The sparse matrix is damaged: a column index is out of range.")
            if not X.has_canonical_format and _repeats_an_entry(X):
                X = X.copy()
                X.sum_duplicates()
        return X, y

    def _learn(self, problem: Problem, *, goes_on: bool, one_pass: bool) -> Floats:
        """Train, and only if that succeeds, keep the progress. Return the model."""
        request = Request(
            int(check_random_state(self.random_state).randint(2**31)),
            _threads(self.n_jobs),
            epochs=1 if one_pass else _optional_count("epochs", self.epochs),
            gossip_every=_optional_count("gossip_every", self.gossip_every),
            balanced=getattr(self, "class_weight", None) == "balanced",
        )
        partition = Partition(self._graph())
        before, arrays = estimator_state.unpack(self._progress) if goes_on else (None, {})
        if before and len(arrays["v"]) != self.nodes:
            raise InputError("nodes has changed since the last partial_fit. Start anew with fit.")
        plan = make_plan(problem, partition, request, before=before)
        engine = gossip(plan, Watcher(plan), plan.history.steps, arrays)
        history = replace(plan.history, steps=engine.done)
        if not goes_on:
            _warn_if_badly_scaled(history, problem.lam, self.nodes)
        self._progress = estimator_state.pack(history, engine.save())
        model = engine.averages().mean(axis=0)
        model[:, -1] += history.target_mean
        return model

    def _problem(self, X: Any, targets: Any, loss: str, outputs: int, weights: Any) -> Problem:
        lam = require_positive("lam", self.lam)
        return Problem(X, targets, loss, lam, outputs, weights, bool(self.fit_intercept))

    def _graph(self) -> Topology:
        nodes = require_count("nodes", self.nodes)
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


def _repeats_an_entry(matrix: Any) -> bool:
    """Return whether a CSR matrix whose rows may be unsorted holds a place twice."""
    return bool(repeats(kernel_rows(matrix), np.full(matrix.shape[1], -1, np.int64)))


def _warn_if_badly_scaled(history: History, lam: float, nodes: int) -> None:
    """Warn if a few large columns, which set the step size, leave most others no time to move."""
    squares = history.moments.column_squares / history.moments.rows
    # Columns this small hardly matter, as the penalty holds their weights near zero.
    matter = squares[squares > lam]
    if len(matter) < 2:
        return
    small, large = np.quantile(matter, 0.25, method="lower"), matter.max()
    # A column's weight settles when Σμ · s is well above 1, and Σμ is about √(2 T hold) / Σs.
    reach = 2 * np.sqrt(2 * nodes * len(matter) * history.steps) * small / squares.sum()
    if large > 1e4 * small and reach < 10:
        warnings.warn(
            f"The columns are badly scaled: their root mean squares run from {small**0.5:.3g} to "
            f"{large**0.5:.3g}, counting the intercept's 1, so the fit will be far from the "
            "optimum. Put a StandardScaler, or for sparse data a MaxAbsScaler, before the model.",
            ConvergenceWarning,
            stacklevel=5,
        )
