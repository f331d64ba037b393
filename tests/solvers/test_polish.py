"""The proof never lies, and the solver gets there, whatever the loss and the passes."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits

from tests.exact import AMOUNTS, Exact
from tests.linear.polish.problems import draw
from tests.solvers.solving import FORMS, solve, solver_for
from torch_tvw import InputError
from torch_tvw._support.payloads import Payload
from torch_tvw.objective.losses import LOSSES
from torch_tvw.solvers.polish import objective, passes

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR", "error::RuntimeWarning")

KINDS = [(loss, k) for loss in LOSSES for k in (2, 3) if k == 2 or loss not in AMOUNTS]
KINDS.remove(("binary-cross-entropy", 2))  # That is the logistic loss.
either_bias = pytest.mark.parametrize("free", [False, True], ids=["penalized", "free"])
# The most numbers in the Hessian: for a block a class, for one that they share, and for none.
CURVATURES = (10**6, 49, 0)


@either_bias
@pytest.mark.parametrize("l1", [0.0, 0.03])
@pytest.mark.parametrize(("loss", "classes"), KINDS)
def test_the_true_gap_is_never_above_the_proven_one(monkeypatch, loss, classes, l1, free):
    for seed in range(12):
        monkeypatch.setattr(objective, "MAX_HESSIAN", CURVATURES[seed % 3])
        exact = draw(
            seed,
            loss,
            classes,
            24,
            4,
            lam=10 ** -(1 + seed / 8),
            l1=l1,
            weighted=seed % 2,
            free_bias=free,
        )
        least, tol = exact.value(exact.optimum()), 1e-4 if loss == "hinge" else 1e-8
        solver = solver_for(exact, FORMS[seed // 3])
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
@either_bias
@pytest.mark.parametrize(
    ("loss", "classes", "l1"), [("hinge", 3, 0.0), ("logistic", 2, 0.01), ("poisson", 2, 0.0)]
)
def test_a_saved_polish_goes_on_bit_for_bit_from_any_iteration(
    monkeypatch, loss, classes, l1, most, free
):
    monkeypatch.setattr(objective, "MAX_HESSIAN", most)
    exact = draw(0, loss, classes, lam=1e-3, l1=l1, free_bias=free)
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


@either_bias
@pytest.mark.parametrize(("width", "form"), [(3, "dense"), (1200, "sparse")])
@pytest.mark.parametrize(("loss", "classes"), KINDS)
def test_blocks_and_threads_change_no_bit(monkeypatch, loss, classes, width, form, free):
    exact = draw(1, loss, classes, 3000, width, lam=1e-3, weighted=True, free_bias=free)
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

    solve(
        draw(0, loss, classes, weighted=True, free_bias=classes == 2),
        0.0,
        all_reduce=all_reduce,
        cap=6,
    )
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


@pytest.mark.parametrize("most", [10**6, 0])
@pytest.mark.parametrize(("loss", "classes"), KINDS)
def test_large_means_cost_a_free_bias_nothing(monkeypatch, loss, classes, most):
    monkeypatch.setattr(objective, "MAX_HESSIAN", most)
    plain = draw(4, loss, classes, 200, 4, lam=1e-3, free_bias=True)
    shifted = replace(plain, X=plain.X + np.array([2000, 0, -300, 50]))
    near, far = solve(plain, 1e-3), solve(shifted, 1e-3, "sparse")
    assert far.certificate.gap <= 1e-3
    assert shifted.value(far.model) / plain.value(plain.optimum()) - 1 <= far.certificate.gap
    assert far.iterations <= 1.5 * near.iterations + 4


@pytest.mark.parametrize("most", CURVATURES)
@pytest.mark.parametrize("loss", [name for name in LOSSES if name not in AMOUNTS])
def test_a_class_without_weight_is_given_a_very_low_bias(monkeypatch, loss, most):
    monkeypatch.setattr(objective, "MAX_HESSIAN", most)
    three = draw(0, loss, 3, free_bias=True)
    y = np.append(three.y[1:], 3)
    four = replace(three, X=np.roll(three.X, -1, axis=0), y=y, weights=1.0 * (y < 3))
    three = replace(three, X=three.X[1:], y=three.y[1:])
    solver = solve(four, 1e-3)
    assert (
        four.value(solver.model) / three.value(three.optimum()) - 1
        <= solver.certificate.gap
        <= 1e-3
    )
    assert solver.model[3].tolist() == [0] * 6 + [-200]
    if loss == "logistic":
        assert solver.model[:3, -1].sum() == pytest.approx(0, abs=1e-9)


def test_weights_that_leave_one_class_are_refused():
    exact = draw(0, "logistic", free_bias=True)
    with pytest.raises(InputError, match="of one class"):
        solve(replace(exact, weights=1.0 * exact.y), 1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("loss", ["poisson", "gamma"])
def test_counts_and_amounts_of_any_size(loss, scale):
    plain = draw(0, loss, lam=1e-3, free_bias=True)
    unit = scale if loss == "poisson" else 1.0  # The gamma loss has none.
    scaled = replace(plain, y=scale * plain.y, lam=unit * plain.lam)
    solver = solve(scaled, 1e-6, cap=15)
    least = unit * plain.value(plain.optimum())
    assert scaled.value(solver.model) / least - 1 <= solver.certificate.gap <= 1e-6


@pytest.mark.parametrize("most", [10**6, 0])
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_the_cost_of_the_biass_penalty_is_about_the_true_one(monkeypatch, loss, most):
    monkeypatch.setattr(objective, "MAX_HESSIAN", most)
    for shift in (0, 3, 10, 100):
        exact = draw(1, loss, rows=300, width=3, lam=3e-3)
        exact = replace(exact, X=exact.X + shift)
        free = replace(exact, free_bias=True)
        cost = 1 - solve(free, 1e-6).certificate.value / exact.value(
            (polish := solve(exact, 1e-6)).model
        )
        assert polish.bias_cost() == pytest.approx(cost, rel=0.5, abs=0.005)


@pytest.mark.parametrize("form", ["dense", "torch"])
@pytest.mark.parametrize("loss", ["poisson", "gamma"])
def test_a_far_row_of_little_weight_does_not_stall_the_line_search(loss, form):
    exact = draw(0, loss, lam=1e-3, l1=1e-3, free_bias=True)
    far = np.arange(60) == 0
    exact = replace(exact, y=np.where(far, 1e6, exact.y), weights=np.where(far, 1e-5, 1))
    solver = solve(exact, 1e-6, form, cap=20)
    assert exact.gap(solver.model) <= solver.certificate.gap <= 1e-6


@either_bias
@pytest.mark.parametrize("most", CURVATURES)
def test_an_l1_that_zeroes_every_weight_is_proven(monkeypatch, most, free):
    monkeypatch.setattr(objective, "MAX_HESSIAN", most)
    for seed in range(8):
        solver = solve(draw(seed, "squared", l1=100.0, free_bias=free), 1e-3, cap=30)
        assert solver.certificate.proves(1e-3)
        assert not solver.model[0, :-1].any()
