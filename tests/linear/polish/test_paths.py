"""Choosing λ along a path, rows that are time steps, and what the polish shows and says."""

import io
import sys

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from tests.distributed.threads import on_threads
from tests.exact import Exact
from tests.streams import matrix
from torch_tvw import polish
from torch_tvw._support import progress
from torch_tvw.distributed.rendezvous import DEFAULT_TIMEOUT, Rendezvous
from torch_tvw.errors import InputError
from torch_tvw.kernels.compiler.threads import one_blas_thread
from torch_tvw.linear.polishing import polish_path
from torch_tvw.objective.losses import make_loss

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(600, 30))
Y = (X[:, :3] + RANDOM.normal(size=(600, 3))).argmax(axis=1)
TRAIN, LAMS = 120, [1e-3, 10.0, 0.1, 1e-4, 1.0, 1e-2]
OPTIONS = {"loss": "logistic", "l1": 0.0, "tol": 1e-6, "max_iter": 1000, "penalize_bias": False}


def reference(lam):
    """Return scikit-learn's model, and its loss on the held-out rows."""
    fit = LogisticRegression(C=1 / (lam * TRAIN), tol=1e-10, max_iter=5000).fit(
        X[:TRAIN], Y[:TRAIN]
    )
    held_out = log_loss(Y[TRAIN:], fit.predict_proba(X[TRAIN:]))
    return np.column_stack([fit.coef_, fit.intercept_]), held_out


def sweep(rendezvous, lams, held_out=slice(TRAIN, None)):
    own, linear = slice(rendezvous.rank, None, rendezvous.size), torch.nn.Linear(30, 3).double()
    lam, gap = polish_path(
        linear,
        lambda: (X[:TRAIN][own], Y[:TRAIN][own], None),
        lambda: (torch.tensor(X[held_out][own]), Y[held_out][own], None),
        OPTIONS | {"lam": lams},
        rendezvous,
    )
    return lam, gap, matrix(linear)


@pytest.mark.parametrize("lams", [LAMS, "auto"])
def test_the_ranks_choose_and_prove_what_scikit_learn_finds_best(lams):
    with one_blas_thread():  # The ranks are threads, and may restore the limit in any order.
        results = on_threads(lambda rendezvous: sweep(rendezvous, lams), 2)
    tried = [*LAMS, 0.3, 0.03] if lams == "auto" else LAMS
    best = min(tried, key=lambda lam: reference(lam)[1])
    for lam, gap, model in results:
        assert lam == best
        assert gap <= 1e-6
        np.testing.assert_allclose(model, reference(best)[0], atol=3e-3)


@pytest.mark.parametrize(
    ("loss", "l1"), [("logistic", 0.02), ("hinge", 0.0), ("squared-hinge", 0.0), ("poisson", 0.0)]
)
def test_a_weighted_path_chooses_as_separate_exact_fits_do(loss, l1):
    y, weights = (Y == 0) * 1.0, np.linspace(0.5, 2, len(Y))
    train, held_out = ((X[own], y[own], weights[own]) for own in (slice(TRAIN), slice(TRAIN, None)))
    options, linear = OPTIONS | {"loss": loss, "l1": l1}, torch.nn.Linear(30, 1).double()

    def held_out_loss(lam):
        polish(linear, *train[:2], sample_weight=train[2], lam=lam, **options)
        scores = linear(torch.tensor(held_out[0])).detach()
        return make_loss(loss).row_losses(scores, torch.tensor(held_out[1])).numpy() @ held_out[2]

    best, alone = min(LAMS, key=held_out_loss), Rendezvous.alone(DEFAULT_TIMEOUT)
    lam, gap = polish_path(linear, lambda: train, lambda: held_out, options | {"lam": LAMS}, alone)
    assert lam == best
    assert gap <= 1e-6


@pytest.mark.parametrize(
    ("lams", "held_out", "cause"),
    [
        ([], slice(None), "a list of numbers"),
        ("best", slice(None), "a list of numbers"),
        ([0.1, -1], slice(None), "each lam"),
        (LAMS, slice(0), "validation rows"),
    ],
)
def test_a_path_names_what_is_wrong(lams, held_out, cause):
    with pytest.raises(InputError, match=cause):
        sweep(Rendezvous.alone(DEFAULT_TIMEOUT), lams, held_out)


@pytest.mark.parametrize("weights", [None, torch.ones(20), torch.ones(20, 6)])
def test_time_steps_are_rows_and_the_ignored_class_is_left_out(weights):
    inputs, targets = torch.tensor(X[:TRAIN]), torch.tensor(Y[:TRAIN])
    inputs[::4], targets[::4] = torch.nan, -100
    sequences, linear = (inputs.reshape(20, 6, 30), targets.reshape(20, 6)), torch.nn.Linear(30, 3)
    options = {"loss": "logistic", "lam": 0.1, "penalize_bias": True, "sample_weight": weights}
    gap, kept = polish(linear.double(), *sequences, **options), targets.numpy() >= 0
    exact = Exact(X[:TRAIN][kept], Y[:TRAIN][kept], "logistic", 0.1)
    assert exact.gap(matrix(linear)) <= gap <= 1e-3


def test_an_amount_of_minus_100_is_kept():
    linear = torch.nn.Linear(1, 1)
    polish(linear, torch.zeros(2, 1), [-100, 0], loss="squared", lam=1.0, penalize_bias=False)
    assert linear.bias.item() == pytest.approx(-50, rel=0.05)


def test_a_type_that_overflows_is_named_as_the_cause():
    linear = torch.nn.Linear(30, 1).half()
    with pytest.warns(RuntimeWarning, match="float16 ends at 65504.*Widen"):
        gap = polish(linear, X, X[:, 0] + 1e5, loss="squared", lam=1e-4, penalize_bias=False)
    assert gap > 1
    assert linear.bias.item() == 65504
    assert linear.weight.isfinite().all()


@pytest.mark.parametrize(
    ("is_terminal", "delay", "bars"), [(True, 0, 1), (False, 0, 0), (True, 3600, 0)]
)
def test_rank_0_shows_a_slow_polish_on_a_terminal(monkeypatch, is_terminal, delay, bars):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "DELAY", delay)
    with one_blas_thread():
        on_threads(lambda rendezvous: sweep(rendezvous, [10.0, 0.1]), 2)
    assert screen.getvalue().count("Polishing at λ = 10: 0 iterations") == bars
