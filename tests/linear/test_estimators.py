import pickle
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import check_estimator

from tests.cli.runs import make_rows
from tests.exact import Exact
from torch_tvw import InputError, Topology, TVWClassifier, TVWRegressor

# scikit-learn excuses its own SGD models from these: a weight of 2 is not two steps.
EXCUSED = {
    f"check_sample_weight_equivalence_on_{layout}_data": "SGD" for layout in ("dense", "sparse")
}


def with_ones(X):
    return np.column_stack([X, np.ones(len(X))])


def coefficients(model):
    return np.column_stack([np.atleast_2d(model.coef_), model.intercept_])


@pytest.mark.parametrize(
    "estimator",
    [TVWClassifier(), TVWClassifier("logistic"), TVWRegressor(), TVWRegressor("poisson")],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks_pass(estimator):
    results = check_estimator(estimator, expected_failed_checks=EXCUSED, on_fail=None)
    assert len(results) > 50
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("loss", ["hinge", "squared_hinge", "logistic"])
def test_a_weighted_fit_is_the_exact_solvers(loss, classes):
    X, y = make_rows(classes=classes)
    weights = np.random.default_rng(0).uniform(0, 20, len(y))
    ours = TVWClassifier(loss, lam=0.02, random_state=0).fit(X, y, weights)
    options = {"C": 1 / (0.02 * weights.sum()), "fit_intercept": False, "tol": 1e-8}
    exact = LogisticRegression(**options) if loss == "logistic" else LinearSVC(loss=loss, **options)
    exact.set_params(max_iter=10**6).fit(with_ones(X), y, weights)
    objective = Exact(X, y, loss.replace("_", "-"), 0.02, weights=weights)
    reached, best = objective.value(coefficients(ours)), objective.value(exact.coef_)
    assert 0 < reached / best - 1 < 1e-3
    assert hasattr(ours, "predict_proba") == (loss == "logistic")
    if loss == "logistic":
        assert_allclose(ours.predict_proba(X), exact.predict_proba(with_ones(X)), atol=0.01)


def test_the_regressor_is_ridge():
    X, y = make_rows(classes=0)
    ours = TVWRegressor(lam=0.1, fit_intercept=False, random_state=0).fit(X, y - 10)
    exact = Ridge(0.1 * len(X) / 2, fit_intercept=False).fit(X, y - 10)
    assert_allclose(ours.coef_, exact.coef_, atol=2e-3)
    assert ours.intercept_ == 0


def test_balanced_classes_are_weights_by_their_counts():
    X, y = make_rows(classes=3)
    balanced = TVWClassifier(class_weight="balanced", epochs=3, random_state=0).fit(X, y)
    weighted = TVWClassifier(epochs=3, random_state=0).fit(X, y, 1 / np.bincount(y)[y])
    assert_allclose(balanced.coef_, weighted.coef_, atol=1e-12)


def test_sparse_rows_in_any_order_or_repeated_give_the_dense_model():
    X, y = make_rows(classes=3)
    halves = np.hstack([X / 2, X / 2])[:, ::-1].ravel()
    columns, starts = np.tile([4, 3, 2, 1, 0], 2 * len(X)), 10 * np.arange(len(X) + 1)
    repeated = scipy.sparse.csr_array((halves, columns.astype("i4"), starts.astype("i4")))
    model = TVWClassifier("squared-hinge", epochs=3, gossip_every=5, random_state=0)
    assert_allclose(model.fit(repeated, y).coef_, model.fit(X, y).coef_, atol=1e-10)
    assert repeated.nnz == 10 * len(X)


def test_batches_reach_the_optimum_of_all_rows_through_a_pickle():
    X, y = make_rows(60_000)
    model = TVWClassifier("logistic", lam=0.01, random_state=0)
    for rows in np.split(np.arange(len(X)), [1, 3, *range(500, 60_000, 500)]):
        model = pickle.loads(pickle.dumps(model.partial_fit(X[rows], y[rows], classes=[0, 1])))
    exact = LogisticRegression(C=1 / (0.01 * len(X)), fit_intercept=False).fit(with_ones(X), y)
    assert_allclose(coefficients(model), exact.coef_, atol=0.02)


def test_a_refused_batch_leaves_the_estimator_as_it_was():
    X, y = make_rows(classes=0)
    clean, tried = (TVWRegressor(random_state=0).partial_fit(X, y) for _ in range(2))
    with pytest.raises(InputError, match="NaN"):
        tried.partial_fit(X * np.nan, y + 1e3, np.full(len(y), 1e6))
    assert_array_equal(coefficients(tried.partial_fit(X, y)), coefficients(clean.partial_fit(X, y)))
    with pytest.raises(InputError, match="NaN"):
        tried.fit(X[:, :2] * np.nan, y)
    with pytest.raises(NotFittedError):
        tried.predict(X[:, :2])


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_an_estimator_pickled_in_format_1_predicts_and_goes_on():
    X, y = make_rows(40, classes=3)
    stored = pickle.loads(Path(__file__).with_name("classifier-v1.pickle").read_bytes())
    fresh = TVWClassifier("logistic", epochs=3, gossip_every=4, random_state=0).fit(X, y)
    assert_allclose(stored.predict_proba(X), fresh.predict_proba(X), atol=1e-12)
    assert_allclose(stored.partial_fit(X, y).coef_, fresh.partial_fit(X, y).coef_, atol=1e-12)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_an_estimator_pickled_with_a_topology_keeps_its_graph():
    X, y = make_rows(40, classes=0)
    stored = pickle.loads(Path(__file__).with_name("regressor-v1.pickle").read_bytes())
    fresh = TVWRegressor(topology=Topology.star(4), epochs=3, random_state=0).fit(X, y)
    assert_array_equal(stored.topology.matrix, Topology.star(4).matrix)
    assert_allclose(stored.partial_fit(X, y).coef_, fresh.partial_fit(X, y).coef_, atol=1e-12)
    assert_array_equal(clone(stored).fit(X, y).coef_, clone(fresh).fit(X, y).coef_)


def test_threads_change_no_bit_and_the_seed_does():
    X, y = make_rows(20_000)
    one, two, other = (
        TVWClassifier(n_jobs=jobs, random_state=seed).fit(X, y).coef_
        for jobs, seed in [(1, 0), (2, 0), (1, 1)]
    )
    assert_array_equal(one, two)
    assert (one != other).any()


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_a_float32_matrix_is_not_copied(layout):
    X = np.random.default_rng(0).normal(size=(10_000, 400)).astype(np.float32)
    rows, y = layout(X), X[:, 0] > 0
    model = TVWClassifier(epochs=1).fit(rows, y)  # Compiling allocates too.
    tracemalloc.start()
    model.fit(rows, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 4


def test_it_works_in_a_pipeline_under_a_grid_search():
    X, y = load_wine(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), TVWClassifier(topology=Topology.star(4), epochs=50))
    search = GridSearchCV(pipeline, {"tvwclassifier__lam": [1e-2, 1e3]}).fit(
        X, np.array([*"abc"])[y]
    )
    assert search.best_score_ > 0.95
    assert set(search.predict(X)) == {"a", "b", "c"}


@pytest.mark.parametrize(
    ("load", "warns"),
    [(load_breast_cancer, True), (load_wine, True), (load_iris, False), (load_digits, False)],
)
def test_it_warns_when_columns_are_badly_scaled(load, warns):
    X, y = load(return_X_y=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        TVWClassifier(epochs=20).fit(StandardScaler().fit_transform(X), y)
        assert not caught
        TVWClassifier(epochs=20).fit(X, y)
    assert [(each.category, each.filename) for each in caught] == [
        (ConvergenceWarning, __file__)
    ] * warns


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1}, "lam"),
        ({"lam": 0}, "needs a likelihood"),
        ({"penalize_bias": "no"}, "penalize_bias must be"),
        ({"loss": "squared"}, "TVWRegressor"),
        ({"nodes": 0}, "nodes"),
        ({"topology": Topology.ring(5)}, "5 nodes"),
        ({"epochs": 0.5}, "epochs"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"class_weight": {"1": 2}}, "keys"),
        ({"class_weight": "even"}, "balanced"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        TVWClassifier(**options).fit(*make_rows(10))
