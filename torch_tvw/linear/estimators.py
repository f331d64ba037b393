"""Both stages behind scikit-learn's interface."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._support.choices import DEFAULT_MAX_ITER
from .._support.matrices import Floats, Matrix
from .._support.payloads import Arrays
from ..distributed.partition import Partition
from ..errors import InputError, require_count, require_nonnegative, require_positive
from ..kernels.compiler.threads import available_threads, one_blas_thread
from ..objective.losses import LOSSES, Loss, Squared, make_loss
from ..objective.problem import Problem
from ..objective.rows import Moments, Rows
from ..solvers.options import FitOptions
from ..solvers.plan import History, Resources, make_plan
from ..solvers.solve import Gossip, describe_shortfall, polish_nodes
from ..topology.graph import Topology, named_topology, node_count, require_fixed
from .inputs import as_matrix

FORMAT = 1  # Of what `partial_fit` goes on from. Its types are built in, so that pickles last.
_FLOATS = [np.float64, np.float32]
_PROBABILISTIC = [name for name, kind in LOSSES.items() if kind.probabilistic]
_SMALL_RANGE = 1024  # Of whole labels that are counted, and not sorted.
_BAD_SCALE = 1e4  # The largest column's mean square, over the lower quartile's.
_SETTLED = 10  # How many times over a column's weight must have had the time to settle.

Labels = NDArray[Any]
RandomState = int | np.random.RandomState | None


class _Estimator(BaseEstimator):
    """Checks the options and the matrix, and keeps what `partial_fit` goes on from."""

    lam: float
    nodes: int
    topology: str | Topology
    epochs: int | None
    gossip_every: int | None
    fit_intercept: bool
    n_jobs: int | None
    random_state: RandomState
    tol: float | str | None
    max_iter: int
    l1: float
    _progress: dict[str, Any]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of version 1 lacks the options of the polish.
        super().__setstate__({"tol": "auto", "max_iter": DEFAULT_MAX_ITER, "l1": 0.0} | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _read(self, X: Any, y: Any, *, reset: bool, numeric: bool) -> tuple[Matrix, Labels]:
        if reset:  # The old model must not outlive the record of its features.
            self.__dict__.pop("coef_", None)
        # The pass that measures the columns finds NaN too, so scikit-learn needn't look.
        X, y = validate_data(
            self, X, y, reset=reset, accept_sparse="csr", dtype=_FLOATS, order="C",
            ensure_all_finite=False, y_numeric=numeric,
        )  # fmt: skip
        return as_matrix(X), y

    def _learn(self, rows: Rows, loss: Loss, goes_on: bool, one_pass: bool) -> Floats:
        """Train, and only if that succeeds, keep the progress. Return the model."""
        options, lam = self._options(one_pass), require_positive("lam", self.lam)
        problem = Problem.of(replace(rows, bias=bool(self.fit_intercept)), loss, lam, options.l1)
        resources, partition = Resources(_threads(self.n_jobs)), Partition(self._graph())
        before, state = _unpack_progress(self._progress) if goes_on else (None, {})
        if before and len(state["v"]) != self.nodes:
            raise InputError("nodes has changed since the last partial_fit. Start anew with fit.")
        plan = make_plan(problem, partition, options, resources, before=before)
        if not one_pass:  # Later batches may bring the round.
            plan.require_rounds()
        engine = Gossip(plan).run(plan.history.steps, state)
        averages = engine.averages()
        model = averages.mean(axis=0) if len(averages) > 1 else averages[0]
        history, gap, iterations = replace(plan.history, steps=engine.done), None, 0
        if (tol := options.target_gap) is not None:
            with one_blas_thread():
                polish = polish_nodes(plan, averages)
            model, gap, iterations = polish.model.copy(), polish.certificate.gap, polish.iterations
            engine.adopt(model)
            if not polish.certificate.proves(tol):
                warnings.warn(describe_shortfall(polish, tol, "max_iter"), ConvergenceWarning, 4)
        elif not goes_on:
            _warn_if_badly_scaled(history, problem, self.nodes)
        self._progress = _pack_progress(history, engine.state_dict())
        self.gap_, self.n_iter_ = gap, iterations
        model[:, -1] += history.target_mean
        return model

    def _options(self, one_pass: bool) -> FitOptions:
        l1, tol = require_nonnegative("l1", self.l1), self.tol
        if tol is None or one_pass:
            if l1:
                raise InputError(
                    "Only the polish minimizes l1, and neither tol=None nor partial_fit has one. "
                    "Call fit with a tol, or set l1=0."
                )
            tol = "none"
        else:
            tol = None if tol == "auto" else require_positive("tol", tol)
        return FitOptions(
            seed=int(check_random_state(self.random_state).randint(2**31)),
            epochs=1 if one_pass else _optional_count("epochs", self.epochs),
            gossip_every=_optional_count("gossip_every", self.gossip_every),
            class_weight="balanced" if getattr(self, "class_weight", None) == "balanced" else None,
            l1=l1,
            tol=tol,
            max_iter=require_count("max_iter", self.max_iter),
        )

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


class TVWClassifier(ClassifierMixin, _Estimator):
    """A linear SVM or logistic regression, trained by nodes that gossip, on this machine's cores.

    It minimizes the mean loss plus λ/2 · (‖w‖² + b²) + l1 · ‖w‖₁. Gossip gets near the optimum, and
    a polish then proves the gap f/f* − 1. After `fit` it has `coef_`, `intercept_`, `classes_`, the
    proven `gap_` (None without a polish) and the polish's `n_iter_`.

    Args:
        loss: "hinge", "squared-hinge" or "logistic".
        lam: λ, the strength of the penalty.
        nodes: The number of nodes that share the rows.
        topology: A graph's name, or a `Topology` with that many nodes.
        epochs: Passes of gossip over the rows; by default chosen from their number.
        gossip_every: Steps from one round to the next; by default chosen from the data.
        fit_intercept: Whether to learn b.
        class_weight: "balanced", or a weight for each label.
        n_jobs: Threads, which never change the result. None is all, and fewer inside joblib.
        random_state: Fixes the split and the order of the rows.
        tol: The gap to prove, or None for no polish. "auto" is 1e-3, unless `epochs` is given.
        max_iter: The most iterations of the polish.
        l1: The strength of the L1 penalty, which gives exact zeros.

    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]], ["no", "no", "yes", "yes"]
    >>> TVWClassifier().fit(X, y).predict([[3.0]]).tolist()
    ['yes']
    """

    def __init__(
        self,
        loss: str = "hinge",
        *,
        lam: float = 1e-4,
        nodes: int = 4,
        topology: str | Topology = "ring",
        epochs: int | None = None,
        gossip_every: int | None = None,
        fit_intercept: bool = True,
        class_weight: str | dict[Any, float] | None = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        tol: float | str | None = "auto",
        max_iter: int = DEFAULT_MAX_ITER,
        l1: float = 0.0,
    ) -> None:
        self.loss, self.class_weight = loss, class_weight
        self.lam, self.nodes, self.topology = lam, nodes, topology
        self.epochs, self.gossip_every, self.fit_intercept = epochs, gossip_every, fit_intercept
        self.n_jobs, self.random_state = n_jobs, random_state
        self.tol, self.max_iter, self.l1 = tol, max_iter, l1

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train from zero, on a dense or sparse `X`."""
        X, labels = self._read(X, y, reset=True, numeric=False)
        return self._fit(X, labels, _find_classes(labels), sample_weight, False, False)

    def partial_fit(
        self,
        X: Any,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Make one pass of gossip over more rows. The first call names all the `classes`.

        >>> TVWClassifier().partial_fit([[1.0]], [2], classes=[1, 2, 3]).classes_.tolist()
        [1, 2, 3]
        """
        goes_on = self.__sklearn_is_fitted__()
        if classes is None and not goes_on:
            raise InputError("classes must be passed on the first call to partial_fit.")
        known = self.classes_ if classes is None else _find_classes(np.asarray(classes))
        if goes_on and not np.array_equal(known, self.classes_):
            raise InputError(f"classes is {known}, not {self.classes_} as before. Call fit.")
        if self.class_weight == "balanced":
            raise InputError(
                'class_weight="balanced" needs all rows, which partial_fit never sees. Give a '
                "weight for each label, as sklearn.utils.compute_class_weight returns them."
            )
        X, labels = self._read(X, y, reset=not goes_on, numeric=False)
        return self._fit(X, labels, known, sample_weight, goes_on, True)

    def _fit(
        self, X: Matrix, y: Labels, classes: Labels, weights: Any, goes_on: bool, one_pass: bool
    ) -> Self:
        *others, last = names = [name for name, kind in LOSSES.items() if not kind.regression]
        if self.loss not in (*names, "squared_hinge"):
            raise InputError(
                f"loss must be {', '.join(others)} or {last}, not {self.loss!r}. "
                "For the squared loss, use TVWRegressor."
            )
        loss = make_loss(self.loss, 1 if len(classes) == 2 else len(classes))
        indices = _class_indices(y, classes)
        weights = _sample_weights(weights, len(y))
        weights = _weigh_classes(self.class_weight, classes, indices, weights)
        coefficients = self._learn(Rows(X, indices, weights), loss, goes_on, one_pass)
        self.classes_ = classes
        self.coef_, self.intercept_ = coefficients[:, :-1].copy(), coefficients[:, -1].copy()
        return self

    def decision_function(self, X: Any) -> Floats:
        """Return each class's score, or with two classes the second's alone."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Labels:
        """Return each row's class."""
        scores = self.decision_function(X)
        winners = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_[winners]

    @available_if(lambda self: self.loss in _PROBABILISTIC)
    def predict_proba(self, X: Any) -> Floats:
        """Return each class's probability. Only the logistic loss has this method.

        >>> TVWClassifier("logistic").fit([[-1.0], [1.0]], [0, 1]).predict_proba([[0.0]]).round(1)
        array([[0.5, 0.5]])
        """
        scores = self._scores(X)
        return make_loss(self.loss, scores.shape[1]).inverse_link(scores)


class TVWRegressor(RegressorMixin, _Estimator):
    """Ridge regression, trained by nodes that gossip. The options are `TVWClassifier`'s.

    It minimizes the mean of (y − wᵀx − b)² plus λ/2 · (‖w‖² + b²). With `fit_intercept`, the
    targets are centred first, so the penalty pulls b towards their mean.

    >>> TVWRegressor().fit([[-1.0], [0.0], [1.0]], [8.0, 10.0, 12.0]).predict([[2.0]]).round(1)
    array([14.])
    """

    def __init__(
        self,
        *,
        lam: float = 1e-4,
        nodes: int = 4,
        topology: str | Topology = "ring",
        epochs: int | None = None,
        gossip_every: int | None = None,
        fit_intercept: bool = True,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        tol: float | str | None = "auto",
        max_iter: int = DEFAULT_MAX_ITER,
        l1: float = 0.0,
    ) -> None:
        self.lam, self.nodes, self.topology = lam, nodes, topology
        self.epochs, self.gossip_every, self.fit_intercept = epochs, gossip_every, fit_intercept
        self.n_jobs, self.random_state = n_jobs, random_state
        self.tol, self.max_iter, self.l1 = tol, max_iter, l1

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train from zero, on a dense or sparse `X`."""
        return self._fit(X, y, sample_weight, False, False)

    def partial_fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Make one pass over more rows. The first call's mean target centres all later ones."""
        return self._fit(X, y, sample_weight, self.__sklearn_is_fitted__(), True)

    def _fit(self, X: Any, y: Any, sample_weight: Any, goes_on: bool, one_pass: bool) -> Self:
        X, y = self._read(X, y, reset=not goes_on, numeric=True)
        rows = Rows(X, y.astype(np.float64), _sample_weights(sample_weight, len(y)))
        (coefficients,) = self._learn(rows, Squared(), goes_on, one_pass)
        self.coef_, self.intercept_ = coefficients[:-1].copy(), coefficients[-1]
        return self

    def predict(self, X: Any) -> Floats:
        """Return each row's value."""
        return self._scores(X)


def _pack_progress(history: History, state: Arrays) -> dict[str, Any]:
    plain = vars(history) | {"moments": history.moments.to_array()}
    return {"format": FORMAT, **plain, "arrays": state}


def _unpack_progress(progress: dict[str, Any]) -> tuple[History, Arrays]:
    if progress["format"] > FORMAT:
        raise InputError("This estimator was saved by a later torch-tvw. Upgrade torch-tvw.")
    totals = progress["steps"], progress["total_weight"], progress["target_mean"]
    return History(*totals, Moments.from_array(progress["moments"])), dict(progress["arrays"])


def _find_classes(labels: Labels) -> Labels:
    """Return the distinct labels in order, if they are classes and at least two."""
    if span := _small_span(labels):  # Counting is several times faster than sorting.
        classes = np.array(span, labels.dtype)
        if len(span) > 2:
            classes = classes[np.bincount(labels.astype(np.intp, copy=False) - span.start) > 0]
    else:
        check_classification_targets(labels)
        classes = np.unique(labels)
    if len(classes) < 2:
        raise InputError(
            f"y holds one class only, {classes[0]}, so there is nothing to tell apart. "
            "Give rows of at least two classes."
        )
    return classes


def _class_indices(labels: Labels, classes: Labels) -> NDArray[np.int32]:
    """Return each label's place among `classes`."""
    if len(classes) == 2:
        indices = labels == classes[1]
        known = indices | (labels == classes[0])
    else:
        indices = np.searchsorted(classes, labels).clip(max=len(classes) - 1)
        known = classes[indices] == labels
    if not known.all():
        raise InputError(f"y holds {labels[~known][0]}, which is not among the classes {classes}.")
    return indices.astype(np.int32)


def _sample_weights(values: Any, rows: int) -> Floats | None:
    """Return `sample_weight` as one number a row, or None if it is."""
    if values is None:
        return None
    values = np.full(rows, values) if np.isscalar(values) else values
    weights = check_array(values, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,) or (weights < 0).any():
        raise InputError(f"sample_weight must hold {rows:,} numbers from 0 up, one for each row.")
    return weights


def _weigh_classes(
    class_weight: Any, classes: Labels, indices: NDArray[np.int32], weights: Floats | None
) -> Floats | None:
    """Return the rows' `weights` times those of their classes. The plan sees to "balanced"."""
    if class_weight is None or class_weight == "balanced":
        return weights
    if not isinstance(class_weight, dict):
        raise InputError(f'class_weight must be "balanced" or a dict, not {class_weight!r}.')
    labels = classes.tolist()
    # A fold may lack a class. But a key for no class, beside a class with no key, is a slip.
    if set(class_weight) - set(labels) and set(labels) - set(class_weight):
        raise InputError(f"class_weight has the keys {[*class_weight]}, but y holds {labels}.")
    factors = np.array([class_weight.get(label, 1) for label in labels], np.float64)
    if not (np.isfinite(factors) & (factors >= 0)).all():
        raise InputError(f"class_weight must hold finite numbers from 0 up: {class_weight}.")
    return factors[indices] if weights is None else factors[indices] * weights


def _small_span(labels: Labels) -> range | None:
    if labels.dtype.kind not in "iub" or labels.ndim != 1 or not len(labels):
        return None
    least, most = int(labels.min()), int(labels.max())
    return range(least, most + 1) if least > -_SMALL_RANGE and most < _SMALL_RANGE else None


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
        warnings.warn(
            f"The columns are badly scaled: their root mean squares run from {small**0.5:.3g} to "
            f"{large**0.5:.3g}, counting the intercept's 1, so the fit will be far from the "
            "optimum. Put a StandardScaler, or for sparse data a MaxAbsScaler, before the model.",
            ConvergenceWarning,
            stacklevel=5,
        )
