"""Every sparse type takes every path, warnings included, and gives what the dense rows do."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from tests.cli.runs import tvw
from torch_tvw import TVWClassifier, TVWRegressor, load_model, polish, suggest_settings

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* is in beta", "ignore:Constructing a DIA")

RANDOM = np.random.default_rng(0)
X = RANDOM.integers(1, 4, (60, 6)) * (RANDOM.random((60, 6)) < 0.5).astype(float)
Y = 1 * (X[:, 0] + RANDOM.normal(size=60) > X[:, 1])
SCIPY = {
    f"{form}_{kind}": getattr(scipy.sparse, f"{form}_{kind}")
    for form in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")
    for kind in ("matrix", "array")
}


def with_long_indices(dense):
    matrix = scipy.sparse.csr_matrix(dense)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


SCIPY |= {
    "integers": lambda dense: scipy.sparse.csr_matrix(dense.astype(np.int32)),
    "float32": lambda dense: scipy.sparse.csc_matrix(dense.astype(np.float32)),
    "long indices": with_long_indices,
}
TORCH = {
    "coo": lambda dense: torch.tensor(dense).to_sparse(),
    "hybrid": lambda dense: torch.tensor(dense).to_sparse(1),
    "csr": lambda dense: torch.tensor(dense).to_sparse_csr(),
    "csc": lambda dense: torch.tensor(dense).to_sparse_csc(),
    "bsr": lambda dense: torch.tensor(dense).to_sparse_bsr((2, 2)),
    "bsc": lambda dense: torch.tensor(dense).to_sparse_bsc((2, 2)),
}


def estimated(make, scale, **options):
    """Return the estimators' scores and their warnings."""
    rows, found = make(X * scale), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        for estimator in (TVWClassifier("logistic"), TVWRegressor()):
            estimator.set_params(random_state=0, **options)
            found += [
                estimator.fit(rows, Y).predict(rows),
                estimator.partial_fit(rows, Y).predict(rows),
            ]
        found.append(
            TVWClassifier("logistic", random_state=0)
            .partial_fit(rows, Y, [0, 1])
            .predict_proba(rows)[:, 0]
        )
    return found, [str(each.message)[:28] for each in caught if each.category is ConvergenceWarning]


@pytest.mark.parametrize(
    ("scale", "options", "warning"),
    [
        (1, {"epochs": 3, "gossip_every": 2}, None),
        ([1000, 1, 1, 1, 1, 1], {"epochs": 3, "gossip_every": 2}, "The columns are badly scaled"),
        (
            1,
            {"epochs": 3, "gossip_every": 2, "tol": 1e-9, "max_iter": 1},
            "The polish stopped after 1 i",
        ),
    ],
)
@pytest.mark.parametrize("name", SCIPY)
def test_the_estimators(name, scale, options, warning):
    found, said = estimated(SCIPY[name], scale, **options)
    expected, said_of_dense = estimated(np.asarray, scale, **options)
    assert_allclose(found[:4], expected[:4], atol=1e-6)
    assert np.isfinite(found).all()
    assert said == said_of_dense
    assert set(said) == {warning} - {None}


def in_a_script(rows):
    linear = torch.nn.Linear(6, 1, dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="Raise max_iter"):
        polish(linear, rows, Y, loss="logistic", lam=0.1, tol=1e-12, max_iter=1)
    polish(linear, rows, Y, loss="logistic", lam=0.1, tol=1e-12)
    settings = suggest_settings(rows, Y, loss="hinge", lam=0.1, batch_size=4)
    return [*linear.weight[0].tolist(), settings["max_lr"], settings["max_lr_hold"]]


@pytest.mark.parametrize("make", [*SCIPY.values(), *TORCH.values()], ids=[*SCIPY, *TORCH])
def test_polish_and_suggest_settings(make):
    assert_allclose(in_a_script(make(X)), in_a_script(X), rtol=1e-5)


def test_a_stored_model(tmp_path):
    np.savez(tmp_path / "rows.npz", X=X, y=Y)
    assert tvw("train", tmp_path / "rows.npz", "--out", tmp_path / "out").status == 0
    model = load_model(tmp_path / "out")
    for name, make in SCIPY.items():
        assert_allclose(model.decision_function(make(X)), model.decision_function(X), err_msg=name)
