"""The estimators solve the problem that scikit-learn and statsmodels do."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import (
    ElasticNet,
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from tests.linear.targets import ROWS, WEIGHTS, YEARS, X, Y
from torch_tvw import InputError, TVWClassifier, TVWRegressor

LAM = 0.02
C = 1 / (LAM * WEIGHTS.sum())
NEWTON = {"solver": "newton-cholesky", "tol": 1e-12}
FREE = {"lam": LAM, "penalize_bias": False, "tol": 1e-8, "random_state": 0}
RAW = X * [1, 10, 3] + [0, 50, 2020]


def estimator(loss, **options):
    kind = TVWRegressor if loss in ("squared", "poisson", "gamma") else TVWClassifier
    return kind(loss, **options)


@pytest.mark.parametrize("rows", [X, RAW], ids=["standard", "raw"])
@pytest.mark.parametrize(
    ("ours", "theirs", "target"),
    [
        (TVWClassifier("log_loss", **FREE), LogisticRegression(C=C, **NEWTON), "logistic"),
        (TVWClassifier("logistic", **FREE), LogisticRegression(C=C, **NEWTON), "classes"),
        (TVWRegressor(**FREE), Ridge(0.5 / C), "squared"),
        (TVWRegressor(l1=0.3, **FREE), ElasticNet(0.16, l1_ratio=15 / 16, tol=1e-12), "squared"),
        (
            TVWRegressor("poisson", lam=LAM, tol=1e-8),
            PoissonRegressor(alpha=LAM, **NEWTON),
            "poisson",
        ),
        (TVWRegressor("gamma", lam=LAM, tol=1e-8), GammaRegressor(alpha=LAM, **NEWTON), "gamma"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_free_bias_gives_scikit_learns_model(ours, theirs, target, rows):
    if rows is RAW:  # Its sums are larger, and so is the proof's allowance for their rounding.
        ours = clone(ours).set_params(tol=1e-6)
    for each in (ours, theirs):
        each.fit(rows, Y[target], sample_weight=WEIGHTS)
    assert_allclose(ours.coef_, theirs.coef_, atol=2e-3 if rows is RAW else 2e-4)
    method = "predict_log_proba" if hasattr(theirs, "predict_log_proba") else "predict"
    assert_allclose(
        getattr(ours, method)(rows), getattr(theirs, method)(rows), rtol=2e-3, atol=2e-3
    )


@pytest.mark.parametrize("rows", [X, RAW], ids=["standard", "raw"])
def test_a_free_bias_gives_the_linear_svc(rows):
    ours = TVWClassifier(**FREE | {"tol": 1e-6}).fit(rows, Y["logistic"], WEIGHTS)
    centred = rows - rows.mean(axis=0)  # The same problem, which libsvm then solves precisely.
    theirs = SVC(kernel="linear", C=C, tol=1e-7).fit(centred, Y["logistic"], WEIGHTS)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
    assert_allclose(ours.decision_function(rows), theirs.decision_function(centred), atol=5e-3)


@pytest.mark.parametrize("loss", ["hinge", "logistic", "squared"])
def test_it_warns_of_the_bias_on_raw_years_alone(loss):
    y = 3 * X[:, 2] + X[:, 0] if loss == "squared" else X[:, 2] + X[:, 0] / 2 > 0
    with pytest.warns(UserWarning, match="Free it with penalize_bias=False") as caught:
        estimator(loss, random_state=0).fit(YEARS, y)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        estimator(loss, random_state=0).fit(X, Y.get(loss, Y["logistic"]))
        assert (
            estimator(loss, random_state=0, penalize_bias=True).fit(YEARS, y).score(YEARS, y) < 0.6
        )
        assert (
            estimator(loss, random_state=0, penalize_bias=False).fit(YEARS, y).score(YEARS, y) > 0.8
        )


@pytest.mark.parametrize("loss", ["hinge", "logistic"])
def test_on_standardized_columns_only_a_strong_penalty_warns_of_the_bias(loss):
    rare = X, X[:, 0] + X[:, 1] > 2
    for rows, y in (load_iris(return_X_y=True), load_wine(return_X_y=True), rare):
        with warnings.catch_warnings(action="error"):
            TVWClassifier(loss, random_state=0).fit(scale(rows), y)
    with pytest.warns(UserWarning, match="The bias is penalized"):
        TVWClassifier(loss, lam=0.3, random_state=0).fit(*rare)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("loss", "family"),
    [
        ("logistic", sm.families.Binomial()),
        ("squared", sm.families.Gaussian()),
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_without_a_penalty_estimates_and_covariance_are_statsmodels(loss, family, intercept):
    ours = estimator(loss, lam=0, fit_intercept=intercept).fit(RAW, Y[loss], WEIGHTS)
    design, size = sm.add_constant(RAW, prepend=False) if intercept else RAW, 3 + intercept
    theirs = sm.GLM(Y[loss], design, family, var_weights=WEIGHTS).fit(
        tol=1e-10, tol_criterion="params"
    )
    assert_allclose(np.append(ours.coef_, ours.intercept_)[:size], theirs.params, rtol=1e-6)
    assert_allclose(ours.covariance_[:size, :size], theirs.cov_params(), rtol=1e-6)


@pytest.mark.parametrize("loss", ["squared", "gamma"])
def test_a_row_of_weight_zero_is_no_degree_of_freedom(loss):
    kept = np.arange(ROWS) % 2 == 0
    padded = TVWRegressor(loss, lam=0).fit(X, Y[loss], WEIGHTS * kept)
    alone = TVWRegressor(loss, lam=0).fit(X[kept], Y[loss][kept], WEIGHTS[kept])
    assert_allclose(padded.covariance_, alone.covariance_, rtol=1e-6)


def test_a_plain_fit_that_is_cut_short_has_no_covariance():
    with pytest.warns(ConvergenceWarning):
        assert TVWRegressor("poisson", lam=0, max_iter=1).fit(X, Y["poisson"]).covariance_ is None


def test_without_a_penalty_odd_columns_are_named():
    table, y = pd.DataFrame(X, columns=["age", "dose", "year"]), Y["logistic"]
    model = TVWClassifier("logistic", lam=0)
    with pytest.warns(UserWarning, match="leaves out column 'twice'"):
        model.fit(table.assign(twice=2 * table.age), y)
    assert np.isnan(model.covariance_.diagonal()).tolist() == [False] * 3 + [True, False]
    with pytest.raises(InputError, match="separated by column 'site'"):
        model.fit(table.assign(site=y * (X[:, 0] > 1)), y)
    assert model.set_params(class_weight="balanced").fit(X, y).covariance_ is None
    assert model.set_params(class_weight=None, lam=1e-4).fit(X, y).covariance_ is None


@pytest.mark.parametrize("loss", ["hinge", "binary-cross-entropy", "squared", "poisson"])
def test_several_columns_of_y_are_one_fit_for_each(loss):
    y, model = Y["labels"], estimator(loss, random_state=0, epochs=2, tol=1e-3)
    together, apart = clone(model).fit(X, y), [clone(model).fit(X, column) for column in y.T]
    assert_array_equal(together.coef_, np.vstack([each.coef_ for each in apart]))
    assert_allclose(together.predict(X).T, [each.predict(X) for each in apart], atol=1e-12)
    assert together.gap_ == max(each.gap_ for each in apart)
    if loss == "binary-cross-entropy":
        assert_allclose(
            together.predict_proba(X).T, [each.predict_proba(X)[:, 1] for each in apart]
        )
    if loss != "poisson":
        stepped = [
            each.partial_fit(X, column).coef_ for each, column in zip(apart, y.T, strict=True)
        ]
        assert_array_equal(together.partial_fit(X, y).coef_, np.vstack(stepped))


def test_chances_of_each_class_against_the_rest_add_up_to_one():
    model = TVWClassifier("binary-cross-entropy", lam=LAM, tol=1e-8).fit(X, Y["classes"])
    single = LogisticRegression(C=1 / (LAM * ROWS), **NEWTON)
    chances = np.array([single.fit(X, Y["classes"] == k).predict_proba(X)[:, 1] for k in range(3)])
    assert_allclose(model.predict_proba(X).T, chances / chances.sum(axis=0), atol=2e-4)
    assert np.isfinite(model.predict_log_proba(1e4 * X)).all()


@pytest.mark.parametrize("is_fitted", [True, False])
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_partial_fit_goes_on_from_weights_that_were_set(loss, is_fitted):
    model, y = estimator(loss, random_state=0), Y[loss]
    options = {"classes": [0, 1]} if loss == "logistic" else {}
    if is_fitted:
        model.partial_fit(X, y, **options)
    best = estimator(loss, lam=0).fit(X, y)
    model.coef_, model.intercept_ = best.coef_ + 20, best.intercept_ + 20
    model.partial_fit(X[:4], y[:4], **options)
    step = 0.05 if is_fitted else 0.5  # A first step is long, and is all of the average.
    assert_allclose(model.coef_, best.coef_ + 20, rtol=step)
    assert_allclose(model.intercept_, best.intercept_ + 20, rtol=step)
    model.coef_ = np.zeros((1, 5))
    with pytest.raises(InputError, match=r"coef_ has the shape \(1, 5\)"):
        model.partial_fit(X, y)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_an_estimator_pickled_in_format_2_predicts_and_goes_on():
    stored = pickle.loads(Path(__file__).with_name("labels-v2.pickle").read_bytes())
    fresh = TVWClassifier("logistic", epochs=3, random_state=0).fit(X, Y["labels"])
    assert_array_equal(stored.predict(X), fresh.predict(X))
    stepped = [each.partial_fit(X, Y["labels"]).coef_ for each in (stored, fresh)]
    assert_allclose(*stepped, atol=1e-12)


def at_row_7(values, value):
    return np.where(np.arange(ROWS) == 7, value, values.T).T


@pytest.mark.parametrize(
    ("model", "y", "weights", "message"),
    [
        (TVWRegressor("poisson"), at_row_7(Y["poisson"], -1), None, "Row 7 of y holds -1"),
        (TVWRegressor("gamma"), at_row_7(Y["gamma"], 0), None, "Row 7 of y holds 0"),
        (TVWRegressor(), Y["gamma"], at_row_7(WEIGHTS, -2), "row 7 has -2"),
        (TVWRegressor("poisson", epochs=3), Y["poisson"], None, "Only the polish minimizes the"),
        (TVWRegressor(lam=0, tol=None), Y["squared"], None, "Only the polish takes lam=0"),
        (TVWRegressor(penalize_bias=False, tol=None), Y["squared"], None, "Only the polish takes"),
        (TVWRegressor(lam=0), Y["labels"], None, "needs one output"),
        (TVWRegressor("hinge"), Y["logistic"], None, "use TVWClassifier"),
        (TVWClassifier(), Y["logistic"], Y["logistic"], "one class only with a weight above 0, 1"),
        (TVWClassifier(class_weight={1: 0}), Y["logistic"], None, "one class only"),
        (TVWClassifier(), at_row_7(Y["labels"], 2), None, "Row 7 of y holds 2"),
        (TVWClassifier(), Y["labels"] * [1, 0, 1], None, "Column 1 of y holds one class only"),
    ],
)
def test_what_has_no_sound_fit_is_refused_by_its_place(model, y, weights, message):
    with pytest.raises(InputError, match=message):
        model.fit(X, y, weights)
