"""The compiled engine behind scikit-learn's interface."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.metaestimators import available_if

from .._support.choices import DEFAULT_MAX_ITER, loss_name
from ..errors import InputError
from ..objective.problem import Floats
from ..topology.graph import Topology
from .estimator_base import Estimator
from .targets import class_indices, find_classes, sample_weights, weigh_classes


class TVWClassifier(ClassifierMixin, Estimator):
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
        random_state: Any = None,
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
        return self._fit(X, labels, find_classes(labels), sample_weight, False, False)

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
        known = self.classes_ if classes is None else find_classes(np.asarray(classes))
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
        self, X: Any, y: Any, classes: Any, sample_weight: Any, goes_on: bool, one_pass: bool
    ) -> Self:
        if self.loss not in ("hinge", "squared-hinge", "squared_hinge", "logistic"):
            raise InputError(
                f"loss must be hinge, squared-hinge or logistic, not {self.loss!r}. "
                "For the squared loss, use TVWRegressor."
            )
        loss = loss_name(self.loss)
        indices = class_indices(y, classes)
        weights = sample_weights(sample_weight, len(y))
        weights = weigh_classes(self.class_weight, classes, indices, weights)
        problem = self._problem(X, indices, loss, 1 if len(classes) == 2 else len(classes), weights)
        coefficients = self._learn(problem, goes_on=goes_on, one_pass=one_pass)
        self.classes_ = classes
        self.coef_, self.intercept_ = coefficients[:, :-1].copy(), coefficients[:, -1].copy()
        return self

    def decision_function(self, X: Any) -> Floats:
        """Return each class's score, or with two classes the second's alone."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """Return each row's class."""
        scores = self.decision_function(X)
        winners = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_[winners]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any) -> Floats:
        """Return each class's probability. Only the logistic loss has this method.

        >>> TVWClassifier("logistic").fit([[-1.0], [1.0]], [0, 1]).predict_proba([[0.0]]).round(1)
        array([[0.5, 0.5]])
        """
        scores = self.decision_function(X)
        return expit(np.outer(scores, [-1, 1])) if scores.ndim == 1 else softmax(scores, axis=1)


class TVWRegressor(RegressorMixin, Estimator):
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
        random_state: Any = None,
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
        y = y.astype(np.float64)
        problem = self._problem(X, y, "squared", 1, sample_weights(sample_weight, len(y)))
        (coefficients,) = self._learn(problem, goes_on=goes_on, one_pass=one_pass)
        self.coef_, self.intercept_ = coefficients[:-1].copy(), coefficients[-1]
        return self

    def predict(self, X: Any) -> Floats:
        """Return each row's value."""
        return self._scores(X)
