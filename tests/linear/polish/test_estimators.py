"""The estimators end proven, or say that they did not."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.preprocessing import normalize

from tests.exact import Exact
from tests.linear.polish.problems import LOSSES, draw
from torch_tvw import InputError, TVWClassifier, TVWRegressor


def estimator(loss, **options):
    options = {"random_state": 0} | options
    return TVWRegressor(**options) if loss == "squared" else TVWClassifier(loss, **options)


def model_of(fitted):
    return np.column_stack([np.atleast_2d(fitted.coef_), np.atleast_1d(fitted.intercept_)])


@pytest.mark.parametrize("loss", LOSSES[:3])
def test_a_default_fit_is_proven_with_weights_on_rows_and_classes(loss):
    exact = draw(0, loss, 3, rows=200, weighted=True)
    fitted = estimator(loss, lam=exact.lam, class_weight="balanced").fit(
        exact.X, exact.y, exact.weights
    )
    weights = exact.weights / np.bincount(exact.y, exact.weights)[exact.y]
    true_gap = Exact(exact.X, exact.y, loss, exact.lam, weights=weights).gap(model_of(fitted))
    assert true_gap <= fitted.gap_ <= 1e-3
    assert fitted.n_iter_ >= 1


@pytest.mark.parametrize("width", [30, 1500])
def test_l1_gives_scikit_learns_elastic_net_with_its_zeros(width):
    options = {"lam": 0.02, "l1": 0.03, "tol": 1e-11, "fit_intercept": False}
    data = draw(1, "squared", rows=150, width=width)
    ours = estimator("squared", **options).fit(scipy.sparse.csr_array(data.X), data.y).coef_
    theirs = ElasticNet(0.025, l1_ratio=0.6, fit_intercept=False, tol=1e-13, max_iter=10**5)
    theirs = theirs.fit(data.X, data.y).coef_
    assert 0 < np.count_nonzero(theirs) < width
    assert_array_equal(ours == 0, theirs == 0)
    assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*penalty.*deprecated")
@pytest.mark.parametrize("classes", [2, 3])
def test_l1_gives_scikit_learns_sparse_logistic_regression(classes):
    data = draw(1, "logistic", classes, rows=150, width=20)
    ours = estimator("logistic", lam=0.02, l1=0.03, tol=1e-11, fit_intercept=False).fit(
        data.X, data.y
    )
    theirs = LogisticRegression(
        penalty="elasticnet", C=1 / (0.05 * 150), l1_ratio=0.6, solver="saga", fit_intercept=False,
        tol=1e-10, max_iter=10**4, random_state=0,
    ).fit(data.X, data.y)  # fmt: skip
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)


@pytest.mark.parametrize(
    ("loss", "classes"), [("squared", 2), ("logistic", 2), ("squared-hinge", 3)]
)
def test_l1_is_quick_on_columns_that_are_nearly_the_bias(loss, classes):
    data = draw(0, loss, classes, rows=500)
    X = data.X * [0.01, 0.01, 3, 1, 1, 1] + [40.7, -74, 2020, 0, 0, 0]
    assert estimator(loss, l1=1e-6).fit(X, data.y).n_iter_ <= 25


def test_even_a_loose_tol_gives_zeros():
    data = draw(1, "logistic", rows=500, width=20)
    noise = np.random.default_rng(0).normal(0, 0.01, (500, 5))
    fitted = estimator("logistic", lam=0.1, l1=0.002, tol=0.5).fit(
        np.hstack([noise, data.X]), data.y
    )
    assert not fitted.coef_[0, :5].any()


def awkward_data():
    X = np.random.default_rng(0).normal(size=(40, 3))
    y = (X[:, 0] > 0).astype(int)
    yield X[:2], np.array([0, 1])
    yield X, y
    yield X[:, [0, 0, 1, 1]], y ^ (X[:, 2] > 1)
    yield X * [1e-4, 1, 1e4], y ^ (X[:, 2] > 1)
    yield np.zeros((40, 2)), y


@pytest.mark.parametrize("lam", [1e-7, 1e-3, 1.0])
@pytest.mark.parametrize("loss", LOSSES)
def test_awkward_data_ends_proven_or_with_the_warning(loss, lam):
    for X, y in awkward_data():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fitted = estimator(
                loss, lam=lam, epochs=20, tol=1e-3, max_iter=200, penalize_bias=True
            ).fit(X, y)
        assert [each.category for each in caught] == [ConvergenceWarning] * (fitted.gap_ > 1e-3)
        assert fitted.gap_ <= 1e-3 or lam == 1e-7
        model = model_of(fitted)
        model[:, -1] -= y.mean() * (loss == "squared")
        assert (
            Exact(X, y - y.mean() if loss == "squared" else y, loss, lam).gap(model)
            <= fitted.gap_ + 1e-12
        )


@pytest.mark.parametrize("value", [0.0, 3.0, 0.1])
@pytest.mark.filterwarnings("error")
def test_a_constant_target_is_its_own_optimum(value):
    fitted = TVWRegressor().fit(draw(0, "squared").X, np.full(60, value))
    assert fitted.gap_ <= 1e-3
    assert_allclose(model_of(fitted), [[0] * 6 + [value]], atol=1e-15)


def test_the_cap_warns_with_the_gap_and_keeps_the_model():
    exact = draw(0, "hinge")
    with pytest.warns(ConvergenceWarning, match="after 2 iterations with a proven gap of"):
        fitted = estimator("hinge", lam=exact.lam, tol=1e-9, max_iter=2).fit(exact.X, exact.y)
    assert exact.gap(model_of(fitted)) <= fitted.gap_ < 1


def test_epochs_alone_leave_the_polish_out():
    data = draw(0, "hinge")
    for options in ({"epochs": 3}, {"tol": None}):
        fitted = estimator("hinge", **options).fit(data.X, data.y)
        assert (fitted.gap_, fitted.n_iter_) == (None, 0)
    assert estimator("hinge", epochs=3, l1=1e-3).fit(data.X, data.y).gap_ <= 1e-3


def test_partial_fit_goes_on_from_the_polished_model():
    data = draw(0, "logistic", rows=2000)
    fitted = estimator("logistic", epochs=1, tol=1e-9).fit(data.X, data.y)
    polished = model_of(fitted)
    fitted.partial_fit(data.X[:4], data.y[:4])
    assert 0 < np.abs(model_of(fitted) - polished).max() < 0.01
    assert fitted.gap_ is None


def test_what_cannot_work_is_refused():
    data = draw(0, "hinge")
    refusals = {
        "Only the polish minimizes l1": {"l1": 0.1, "tol": None},
        "l1 must be": {"l1": -1},
        "tol must be": {"tol": "tight"},
        "max_iter must be": {"max_iter": 0},
        "would never talk": {"epochs": 1, "gossip_every": 1000},
    }
    for message, options in refusals.items():
        with pytest.raises(InputError, match=message):
            TVWClassifier(**options).fit(data.X, data.y)
    with pytest.raises(InputError, match="Only the polish minimizes l1"):
        TVWRegressor(l1=0.1).partial_fit(data.X, data.y)


@pytest.mark.filterwarnings("error")
def test_text_with_unit_rows_is_not_taken_for_badly_scaled():
    random = np.random.default_rng(0)
    words = (random.zipf(1.2, (3000, 40)) % 20_000).ravel()
    X = scipy.sparse.csr_array((np.ones(words.size), (np.arange(words.size) // 40, words)))
    estimator("hinge", lam=1e-6, epochs=1).fit(normalize(X), random.integers(2, size=3000))
