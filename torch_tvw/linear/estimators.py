"""Both stages behind scikit-learn's interface."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from .._support.choices import DEFAULT_MAX_ITER
from .._support.matrices import Floats, Matrix
from ..distributed.partition import Partition
from ..errors import InputError, require_count, require_nonnegative, require_positive
from ..kernels.compiler.threads import available_threads
from ..objective.losses import (
    LOSSES,
    OTHER_NAMES,
    Loss,
    log_sigmoid,
    log_softmax,
    make_loss,
    sigmoid,
)
from ..objective.problem import Problem
from ..objective.rows import Rows
from ..solvers.options import FitOptions
from ..solvers.plan import Resources
from ..solvers.polish.likelihood import require_likelihood
from ..topology.graph import Topology, named_topology, node_count, require_fixed
from .fitting import Fit, Fitter, Progress, join_progress, split_progress
from .inputs import as_matrix, require_amounts, require_switch
from .targets import (
    Labels,
    class_indices,
    find_classes,
    label_columns,
    require_two_classes,
    sample_weights,
    weigh_classes,
)

_FLOATS = [np.float64, np.float32]

RandomState = int | np.random.RandomState | None


class _Estimator(BaseEstimator):
    """Checks the options and the matrix, and keeps what `partial_fit` goes on from."""

    loss: str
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
    penalize_bias: bool | None
    coef_: Floats
    intercept_: Any
    covariance_: Floats | None
    _progress: Progress
    _learned: Floats  # The model that `_progress` ends on. The user may have set another since.

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack the options of the polish, and a regressor's lacks its loss.
        added = {"tol": "auto", "max_iter": DEFAULT_MAX_ITER, "l1": 0.0, "penalize_bias": None}
        super().__setstate__({"loss": "squared"} | added | state)
        if {"coef_", "_progress"} <= state.keys() and "_learned" not in state:
            self._learned, self.covariance_ = self._model(), None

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
            ensure_all_finite=False, y_numeric=numeric, multi_output=True,
        )  # fmt: skip
        y = y.toarray() if scipy.sparse.issparse(y) else y
        return as_matrix(X), column_or_1d(y, warn=True) if y.shape[1:] == (1,) else y

    def _kind_of_loss(self) -> type[Loss] | None:
        return LOSSES.get(OTHER_NAMES.get(str(self.loss), str(self.loss)))

    def _make_loss(self, outputs: int, *, regression: bool) -> Loss:
        if (kind := self._kind_of_loss()) is None or kind.regression != regression:
            *others, last = [name for name, each in LOSSES.items() if each.regression == regression]
            other = "classes, use TVWClassifier" if regression else "amounts, use TVWRegressor"
            raise InputError(
                f"loss must be {', '.join(others)} or {last}, not {self.loss!r}. For {other}."
            )
        return make_loss(self.loss, outputs)

    def _learn(self, columns: Sequence[Rows], loss: Loss, goes_on: bool, one_pass: bool) -> Floats:
        """Fit each column of y, and only if all succeed, keep the progress. Return the model."""
        lam, width = require_nonnegative("lam", self.lam), columns[0].width
        options = self._options(loss, lam, one_pass)
        if not lam:
            whole = replace(loss, outputs=loss.outputs * len(columns))
            require_likelihood(whole, width, options.l1, options.penalize_bias)
        resources, partition = Resources(_threads(self.n_jobs)), Partition(self._graph())
        fitter = Fitter(
            options, partition, resources, one_pass, getattr(self, "feature_names_in_", None)
        )
        starts = self._starts(len(columns), loss.outputs, width) if goes_on else None
        fits: list[Fit] = []
        for rows, start in zip(columns, starts or [(None, None)] * len(columns), strict=True):
            rows = replace(rows, bias=bool(self.fit_intercept))
            problem = Problem.of(rows, loss, lam, options.l1, options.frees_bias(loss, lam))
            fits.append(fitter.fit(problem, *start))
        for warning in {str(each): each for fit in fits for each in fit.warnings}.values():
            warnings.warn(warning, stacklevel=4)
        self._progress, self._learned = join_progress(fits), np.vstack([fit.model for fit in fits])
        self.gap_ = max((fit.gap for fit in fits if fit.gap is not None), default=None)
        self.n_iter_ = max(fit.iterations for fit in fits)
        self.covariance_ = None if getattr(self, "class_weight", None) else fits[0].covariance
        return self._learned

    def _starts(
        self, columns: int, outputs: int, width: int
    ) -> list[tuple[Progress | None, Floats | None]]:
        """Return each column's progress, and its model if that is not where the progress ends."""
        model, shape = self._model(), (columns * outputs, width + 1)
        saved = split_progress(self._progress) if hasattr(self, "_progress") else [None] * columns
        if model.shape != shape or len(saved) != columns:
            raise InputError(
                f"coef_ has the shape {np.shape(self.coef_)}, which doesn't suit this X and y, "
                f"with {width:,} features and {shape[0]:,} outputs. Start anew with fit."
            )
        if not np.isfinite(model).all():
            raise InputError("coef_ or intercept_ holds NaN or infinity. Set finite weights.")
        is_own = np.array_equal(model, getattr(self, "_learned", ()))
        return [
            (progress, None if progress and is_own else part)
            for progress, part in zip(saved, np.split(model, columns), strict=True)
        ]

    def _model(self) -> Floats:
        """Return `coef_` and `intercept_`, which the user may have set, as one array."""
        weights = np.atleast_2d(np.asarray(self.coef_, np.float64))
        biases = np.ravel(getattr(self, "intercept_", 0.0))
        if len(biases) not in (1, len(weights)):
            raise InputError(f"intercept_ must hold {len(weights):,} numbers, one for each output.")
        return np.column_stack([weights, np.broadcast_to(biases, len(weights))])

    def _options(self, loss: Loss, lam: float, one_pass: bool) -> FitOptions:
        tol = self.tol
        if tol is None or one_pass:
            tol = "none"
        else:
            tol = None if tol == "auto" else require_positive("tol", tol)
        options = FitOptions(
            seed=int(check_random_state(self.random_state).randint(2**31)),
            epochs=1 if one_pass else _optional_count("epochs", self.epochs),
            gossip_every=_optional_count("gossip_every", self.gossip_every),
            class_weight="balanced" if getattr(self, "class_weight", None) == "balanced" else None,
            l1=require_nonnegative("l1", self.l1),
            penalize_bias=require_switch("penalize_bias", self.penalize_bias),
            tol=tol,
            max_iter=require_count("max_iter", self.max_iter),
        )
        needs_polish = {
            "minimizes l1": options.l1 > 0,
            "takes penalize_bias=False": options.penalize_bias is False,
            f"minimizes the {loss.name} loss": not loss.bounded,
            "takes lam=0": not lam,
        }
        for need, is_asked in needs_polish.items():
            if is_asked and options.target_gap is None:
                raise InputError(
                    f"Only the polish {need}. There is none in partial_fit, with tol=None, or with "
                    "epochs and no tol. Call fit with a tol, or change that option."
                )
        return options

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
    proven `gap_` (None without a polish) and the polish's `n_iter_`. A `y` with several columns of
    0 and 1 gives a row several labels, each with a fit of its own.

    Args:
        loss: "hinge", "squared-hinge", "logistic" (or "log_loss"), or "binary-cross-entropy", which
            is a logistic loss for each class against the rest.
        lam: λ, the strength of the penalty. 0 is the plain maximum-likelihood fit, after which
            `covariance_` is that of the weights, with the intercept last.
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
        penalize_bias: False takes b² out of the penalty, as scikit-learn does. None does so for
            `lam=0` and "binary-cross-entropy", and otherwise warns if b² spoils the fit.

    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]], ["no", "no", "yes", "yes"]
    >>> TVWClassifier().fit(X, y).predict([[3.0]]).tolist()
    ['yes']
    """

    _label_type: np.dtype[Any] | None = None  # That of a y with several labels a row.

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
        penalize_bias: bool | None = None,
    ) -> None:
        self.loss, self.class_weight = loss, class_weight
        self.lam, self.nodes, self.topology = lam, nodes, topology
        self.epochs, self.gossip_every, self.fit_intercept = epochs, gossip_every, fit_intercept
        self.n_jobs, self.random_state = n_jobs, random_state
        self.tol, self.max_iter, self.l1, self.penalize_bias = tol, max_iter, l1, penalize_bias

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train from zero, on a dense or sparse `X`."""
        X, labels = self._read(X, y, reset=True, numeric=False)
        classes = np.arange(labels.shape[1]) if labels.ndim > 1 else find_classes(labels)
        return self._fit(X, labels, classes, sample_weight, False, False)

    def partial_fit(
        self,
        X: Any,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Make one pass of gossip over more rows. The first call names all the `classes`.

        It goes on from `coef_` and `intercept_`, also if you have set them.

        >>> TVWClassifier().partial_fit([[1.0]], [2], classes=[1, 2, 3]).classes_.tolist()
        [1, 2, 3]
        """
        goes_on = self.__sklearn_is_fitted__()
        if self.class_weight == "balanced":
            raise InputError(
                'class_weight="balanced" needs all rows, which partial_fit never sees. Give a '
                "weight for each label, as sklearn.utils.compute_class_weight returns them."
            )
        X, labels = self._read(X, y, reset=not goes_on, numeric=False)
        before = getattr(self, "classes_", None) if goes_on else None
        if labels.ndim > 1:
            known = np.arange(labels.shape[1])
        elif classes is not None:
            known = find_classes(np.asarray(classes))
        elif before is not None:
            known = np.asarray(before)
        else:
            raise InputError("classes must be passed on the first call to partial_fit.")
        if before is not None and not np.array_equal(known, before):
            raise InputError(f"classes is {known}, not {before} as before. Call fit.")
        return self._fit(X, labels, known, sample_weight, goes_on, True)

    def _fit(
        self, X: Matrix, y: Labels, classes: Labels, weights: Any, goes_on: bool, one_pass: bool
    ) -> Self:
        own_classes = np.arange(2) if y.ndim > 1 else classes  # Those of each column.
        loss = self._make_loss(1 if len(own_classes) == 2 else len(classes), regression=False)
        weights, columns = sample_weights(weights, len(y)), list[Rows]()
        for indices in label_columns(y) if y.ndim > 1 else [class_indices(y, classes)]:
            own_weights = weigh_classes(self.class_weight, own_classes, indices, weights)
            if not one_pass:  # Later batches may bring another class.
                place = f"Column {len(columns):,} of y" if y.ndim > 1 else "y"
                require_two_classes(place, own_classes, indices, own_weights)
            columns.append(Rows(X, indices, own_weights))
        model = self._learn(columns, loss, goes_on, one_pass)
        self.classes_, self._label_type = classes, y.dtype if y.ndim > 1 else None
        self.coef_, self.intercept_ = model[:, :-1].copy(), model[:, -1].copy()
        return self

    def decision_function(self, X: Any) -> Floats:
        """Return each class's score, or with two classes the second's alone."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Labels:
        """Return each row's class, or with several labels a 0 or 1 for each."""
        scores = self.decision_function(X)
        if self._label_type is not None:
            return (scores > 0).astype(self._label_type)
        winners = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_[winners]

    def _has_probabilities(self) -> bool:
        return (kind := self._kind_of_loss()) is not None and kind.probabilistic

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> Floats:
        """Return each class's or label's probability. Only the logistic losses have this method.

        >>> TVWClassifier("logistic").fit([[-1.0], [1.0]], [0, 1]).predict_proba([[0.0]]).round(1)
        array([[0.5, 0.5]])
        """
        scores = self._scores(X)
        if self._label_type is not None:
            return sigmoid(scores)
        loss = make_loss(self.loss, scores.shape[1])
        if loss.coupled or loss.outputs == 1:
            return loss.inverse_link(scores)
        return np.exp(self._log_probabilities(scores))

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> Floats:
        """Return the logarithms of `predict_proba`, which are finite also where that gives 0."""
        return self._log_probabilities(self._scores(X))

    def _log_probabilities(self, scores: Floats) -> Floats:
        if self._label_type is not None:
            return log_sigmoid(scores)
        if scores.shape[1] == 1:
            return log_sigmoid(scores * [-1, 1])
        # Chances of each class against the rest are scaled to add up to 1.
        is_softmax = make_loss(self.loss, scores.shape[1]).coupled
        return log_softmax(scores if is_softmax else log_sigmoid(scores))


class TVWRegressor(RegressorMixin, _Estimator):
    """Ridge, Poisson or gamma regression. The other options are `TVWClassifier`'s.

    The loss "squared" is (y − wᵀx − b)². With `fit_intercept`, its targets are centred first, so a
    penalty on b pulls it towards their mean. "poisson", for counts, and "gamma", for amounts above
    zero, are half the deviance of the mean exp(wᵀx + b). They need the polish, and by default their
    b has no penalty. Each column of a `y` with several has a fit of its own.

    >>> TVWRegressor().fit([[-1.0], [0.0], [1.0]], [8.0, 10.0, 12.0]).predict([[2.0]]).round(1)
    array([14.])
    """

    def __init__(
        self,
        loss: str = "squared",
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
        penalize_bias: bool | None = None,
    ) -> None:
        self.loss, self.lam, self.nodes, self.topology = loss, lam, nodes, topology
        self.epochs, self.gossip_every, self.fit_intercept = epochs, gossip_every, fit_intercept
        self.n_jobs, self.random_state = n_jobs, random_state
        self.tol, self.max_iter, self.l1, self.penalize_bias = tol, max_iter, l1, penalize_bias

    def __sklearn_tags__(self) -> Tags:
        tags, kind = super().__sklearn_tags__(), self._kind_of_loss()
        tags.target_tags.positive_only = kind is not None and kind.log_link
        # All losses take several targets, but scikit-learn's check of this tag has negative ones.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train from zero, on a dense or sparse `X`."""
        return self._fit(X, y, sample_weight, False, False)

    def _has_gossip(self) -> bool:
        if (kind := self._kind_of_loss()) is not None and not kind().bounded:
            raise AttributeError(f"Only the polish minimizes the {kind.name} loss. Call fit.")
        return True

    @available_if(_has_gossip)
    def partial_fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Make one pass over more rows. The first call's mean target centres all later ones."""
        return self._fit(X, y, sample_weight, self.__sklearn_is_fitted__(), True)

    def _fit(self, X: Any, y: Any, sample_weight: Any, goes_on: bool, one_pass: bool) -> Self:
        X, y = self._read(X, y, reset=not goes_on, numeric=True)
        loss, weights = self._make_loss(1, regression=True), sample_weights(sample_weight, len(y))
        targets = np.array(y.T, np.float64, order="C", ndmin=2)
        require_amounts(loss, targets.T)
        model = self._learn([Rows(X, each, weights) for each in targets], loss, goes_on, one_pass)
        if y.ndim > 1:
            self.coef_, self.intercept_ = model[:, :-1].copy(), model[:, -1].copy()
        else:
            self.coef_, self.intercept_ = model[0, :-1].copy(), model[0, -1]
        return self

    def predict(self, X: Any) -> Floats:
        """Return the mean that the model expects of each row's target."""
        return make_loss(self.loss).inverse_link(self._scores(X))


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
