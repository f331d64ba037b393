"""The proof never lies, and the solver gets there, whatever the loss and the passes."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits

from tests.exact import Exact
from tests.linear.polish.problems import LOSSES, draw
from torch_tvw._support.payloads import Payload
from torch_tvw.objective.losses import make_loss
from torch_tvw.objective.penalty import Penalty
from torch_tvw.objective.rows import Moments, Rows
from torch_tvw.solvers.polish import objective, passes
from torch_tvw.solvers.polish.solver import Polish
from torch_tvw.solvers.polish.torch_passes import TorchPasses

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR", "error::RuntimeWarning")

KINDS = [
    (loss, classes) for loss in LOSSES for classes in (2, 3) if (loss, classes) != ("squared", 3)
]
# The most numbers in the Hessian: for a block a class, for one that they share, and for none.
CURVATURES = (10**6, 49, 0)


def solver_for(exact, form="dense", threads=1, all_reduce=lambda vector, grid: vector):
    """`form` is dense, sparse, torch or torch-sparse."""
    weights = exact.shares[:, 0] * len(exact.y)
    loss, penalty = make_loss(exact.loss, exact.shape[0]), Penalty(exact.shape, exact.lam, exact.l1)
    moments = Moments(len(exact.y), 0, np.sum(weights @ exact.desired**2), weights @ exact.rows**2)
    known = objective.Objective(loss, penalty, len(exact.y), weights.sum(), moments)
    if form.startswith("torch"):
        inputs = (
            torch.tensor(exact.X).to_sparse_csr() if "sparse" in form else torch.tensor(exact.X)
        )
        made = TorchPasses(known, inputs, torch.tensor(exact.desired), torch.tensor(weights), True)
    else:
        X = scipy.sparse.csr_array(exact.X) if form == "sparse" else exact.X
        made = passes.CompiledPasses(known, Rows(X, exact.y, weights), threads)
    return Polish(known, made, all_reduce)


def solve(exact, tol, *options, cap=1000, **more):
    solver = solver_for(exact, *options, **more)
    solver.start(np.zeros(exact.shape))
    while not solver.certificate.proves(tol) and solver.iterations < cap:
        solver.iterate()
    return solver


@pytest.mark.parametrize("l1", [0.0, 0.03])
@pytest.mark.parametrize(("loss", "classes"), KINDS)
def test_the_true_gap_is_never_above_the_proven_one(monkeypatch, loss, classes, l1):
    for seed in range(12):
        monkeypatch.setattr(objective, "MAX_HESSIAN", CURVATURES[seed % 3])
        exact = draw(
            seed, loss, classes, 24, 4, lam=10 ** -(1 + seed / 8), l1=l1, weighted=seed % 2
        )
        least, tol = exact.value(exact.optimum()), 1e-4 if loss == "hinge" else 1e-8
        solver = solver_for(exact, ("dense", "sparse", "torch", "torch-sparse")[seed // 3])
        solver.start(np.random.default_rng(seed).normal(size=exact.shape) * (seed % 4) ** 3)
        while True:
            value = exact.value(solver.model)
            assert value <= solver.certificate.value * (1 + 1e-14) <= value * (1 + 1e-9)
            assert value / least - 1 <= solver.certificate.gap + 1e-13
            if solver.certificate.proves(tol):
                break
            assert solver.iterations < 1000
            solver.iterate()
        assert least <= value * (1 + tol)  # So the reference was fit to judge.


@pytest.mark.parametrize("most", CURVATURES)
@pytest.mark.parametrize(("loss", "classes", "l1"), [("hinge", 3, 0.0), ("logistic", 2, 0.01)])
def test_a_saved_polish_goes_on_bit_for_bit_from_any_iteration(
    monkeypatch, loss, classes, l1, most
):
    monkeypatch.setattr(objective, "MAX_HESSIAN", most)
    exact = draw(0, loss, classes, lam=1e-3, l1=l1)
    whole, broken = solve(exact, 0.0, cap=12), solve(exact, 0.0, cap=0)
    while broken.iterations < whole.iterations:
        saved = Payload.from_bytes(Payload(None, broken.state_dict()).to_bytes()).arrays
        broken = solver_for(exact)
        broken.load_state_dict(saved)
        broken.iterate()
    assert_array_equal(broken.model, whole.model)
    assert broken.certificate.gap == whole.certificate.gap


@pytest.mark.parametrize(("loss", "lam"), [("logistic", 1e-6), ("squared-hinge", 1e-4)])
def test_steps_without_a_search_do_not_run_away_on_rare_columns(loss, lam):
    X, y = load_digits(return_X_y=True)  # Some pixels are set in a few rows only.
    exact = Exact((X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-9), y, loss, lam, 0.0, None)
    solver, values = solve(exact, 0.0, cap=0), []
    while not solver.certificate.proves(1e-3):
        assert solver.iterations < 70
        solver.iterate()
        saved, solver = solver.state_dict(), solver_for(exact)
        solver.load_state_dict(saved)
        values.append(exact.value(saved["weights"].reshape(exact.shape)))
    assert np.sum(np.divide(values[1:], values[:-1]) > 1.2) <= 1


@pytest.mark.parametrize(("width", "form"), [(3, "dense"), (1200, "sparse")])
@pytest.mark.parametrize(("loss", "classes"), KINDS)
def test_blocks_and_threads_change_no_bit(monkeypatch, loss, classes, width, form):
    exact = draw(1, loss, classes, 3000, width, lam=1e-3, weighted=True)
    one = solve(exact, 0.0, form, cap=6)
    monkeypatch.setattr(passes, "BLOCK", 999)
    monkeypatch.setattr(passes, "MIN_THREAD_WORK", 1)
    assert_array_equal(solve(exact, 0.0, form, threads=3, cap=6).model, one.model)


@pytest.mark.parametrize("most", CURVATURES)
@pytest.mark.parametrize(("loss", "classes"), KINDS)
def test_every_sum_is_a_whole_multiple_of_the_grid_that_it_carries(
    monkeypatch, loss, classes, most
):
    monkeypatch.setattr(objective, "MAX_HESSIAN", most)
    counts = []

    def all_reduce(vector, grid):
        counts.append(vector / grid())
        assert_array_equal(np.frexp(grid())[0], 0.5)
        return vector

    solve(draw(0, loss, classes, weighted=True), 0.0, all_reduce=all_reduce, cap=6)
    counts = np.concatenate(counts)
    assert_array_equal(counts, counts.round())
    assert 2**40 < np.abs(counts).max() < 2**53  # The grid is fine, and no sum outgrows it.


def test_a_loss_that_outgrows_its_bound_is_summed_again(monkeypatch):
    exact, models = draw(1, "squared", rows=3000), []
    for block in (10**6, 999):
        monkeypatch.setattr(passes, "BLOCK", block)
        solver = solve(exact, 0.0, cap=0)
        # As after a step that overshot.
        solver.load_state_dict(solver.state_dict() | {"bound": np.array([1e-9])})
        for _ in range(2):
            solver.iterate()
        models.append(solver.model)
    assert_array_equal(*models)


@pytest.mark.parametrize("width", [6, 1200])
@pytest.mark.parametrize(("loss", "classes"), KINDS)
def test_torch_and_the_kernels_take_the_same_steps(loss, classes, width):
    exact = draw(2, loss, classes, width=width, weighted=True)
    compiled, in_torch = (solve(exact, 0.0, form, cap=3) for form in ("sparse", "torch"))
    assert_allclose(in_torch.model, compiled.model, atol=2e-3)


@pytest.mark.parametrize(("loss", "most"), [("logistic", 8), ("hinge", 20)])
def test_rare_columns_that_were_standardized_cost_few_iterations(loss, most):
    exact = draw(3, loss, rows=20_000, width=10, lam=1e-4)
    rare = np.random.default_rng(0).random((20_000, 12)) < np.geomspace(2e-4, 1e-2, 12)
    X = np.column_stack([exact.X, (rare - rare.mean(axis=0)) / rare.std(axis=0)])
    y = np.where(rare[:, ::2].any(axis=1), 1, exact.y)
    assert solve(Exact(X, y, loss, 1e-4), 1e-3).iterations <= most


def test_the_proof_holds_in_exact_arithmetic_at_extreme_scales():
    for seed in range(60):
        random = np.random.default_rng(seed)
        rows, lam = 2 + seed % 3, 10.0 ** -random.integers(4, 13)
        x, y = random.normal(size=rows) * 10.0 ** random.integers(6, 13), random.normal(size=rows)
        solver = solve(Exact(x[:, None], y, "squared", lam), 1e-3, cap=30)
        x, y, (w, b) = (np.array([*map(Fraction, each)]) for each in (x, y, solver.model[0]))
        ridge = Fraction(lam) * rows / 2
        xx, ones = x @ x + ridge, rows + ridge
        best_w = (x @ y * ones - x.sum() * y.sum()) / (xx * ones - x.sum() ** 2)
        best_b = (y.sum() - best_w * x.sum()) / ones
        ours, least = (
            ((y - w * x - b) ** 2).sum() + ridge * (w * w + b * b)
            for w, b in ((w, b), (best_w, best_b))
        )
        assert ours / least - 1 <= solver.certificate.gap
