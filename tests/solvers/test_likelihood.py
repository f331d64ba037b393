"""λ = 0, against statsmodels, exact arithmetic and a linear program."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from tests.exact import Exact
from tests.linear.polish.problems import draw
from tests.solvers.solving import FORMS, solve, solver_for
from torch_tvw import InputError
from torch_tvw.solvers.polish import passes

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR")

FAMILIES = {
    "logistic": sm.families.Binomial(),
    "squared": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def plain(seed, loss, rows=200, width=4, **options):
    return draw(seed, loss, rows=rows, width=width, lam=0.0, free_bias=True, **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("loss", FAMILIES)
def test_estimates_and_covariances_are_those_of_statsmodels(loss, form):
    exact = plain(0, loss)
    weights = np.random.default_rng(0).uniform(1, 5, 200)
    exact = replace(exact, X=exact.X * [1, 100, 1e-3, 1] + [0, 0, 0, 2000], weights=weights)
    theirs = sm.GLM(exact.y, exact.rows, FAMILIES[loss], var_weights=weights).fit(tol=1e-14)
    ours = solve(exact, 1e-6, form, cap=15)
    assert ours.certificate.proves(1e-6)
    assert_allclose(ours.model[0], theirs.params, rtol=1e-6)
    assert_allclose(ours.covariance(weights.mean()), theirs.cov_params(), rtol=1e-6)


@pytest.mark.parametrize("loss", FAMILIES)
def test_the_true_gap_is_never_above_the_proven_one_and_a_saved_fit_goes_on(loss):
    for seed in range(8):
        exact = plain(seed, loss, weighted=seed % 2)
        least, solver = exact.value(exact.optimum()), solve(exact, 1e-3, cap=0)
        while not solver.certificate.proves(1e-3):
            assert exact.value(solver.model) / least - 1 <= solver.certificate.gap + 1e-13
            assert solver.iterations < 15
            saved, solver = solver.state_dict(), solver_for(exact)
            solver.load_state_dict(saved)
            solver.iterate()
        assert_array_equal(solver.model, solve(exact, 1e-3).model)
        assert_array_equal(solver.covariance(), solve(exact, 1e-3).covariance())


@pytest.mark.parametrize("loss", FAMILIES)
def test_every_sum_is_exact(monkeypatch, loss):
    def all_reduce(vector, grid):
        assert_array_equal(vector / grid(), (vector / grid()).round())
        assert np.abs(vector / grid()).max() < 2**53
        return vector

    one = solve(exact := plain(1, loss, rows=3000, weighted=True), 1e-3, all_reduce=all_reduce)
    monkeypatch.setattr(passes, "BLOCK", 999)
    monkeypatch.setattr(passes, "MIN_THREAD_WORK", 1)
    other = solve(exact, 1e-3, threads=3)
    assert_array_equal(other.model, one.model)
    assert_array_equal(other.covariance(), one.covariance())


def test_separation_is_found_where_a_linear_program_finds_it():
    found = []
    for seed in range(120):
        exact = plain(seed, "logistic", rows=7 + seed % 12, width=1 + seed % 4)
        margins = exact.desired * exact.rows
        program = linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1))
        found.append(program.fun < -1e-7)
        if found[-1]:
            with pytest.raises(InputError, match="separated"):
                solve(exact, 1e-3, cap=100)
        else:
            assert solve(exact, 1e-3, cap=30).certificate.proves(1e-3)
    assert 20 < sum(found) < 90


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_rare_category_without_an_event_is_named(loss):
    exact = plain(0, loss, rows=2000)
    rare = np.isin(np.arange(2000), np.flatnonzero(exact.y == 0)[:3])
    with pytest.raises(InputError, match="separated by column 2:"):
        solve(replace(exact, X=np.insert(exact.X, 2, rare, axis=1)), 1e-3, cap=100)


def test_collinear_and_constant_columns_are_left_out():
    exact = plain(0, "poisson")
    a, b, c, d = exact.X.T
    wider = replace(exact, X=np.column_stack([a, 0 * a, b, a - 3 * b + 1, 0 * a + 0.1, c, d]))
    ours, theirs, kept = solve(wider, 1e-3), solve(exact, 1e-3), [0, 2, 5, 6, 7]
    assert ours.collinear == [1, 3, 4]
    assert not ours.model[0, ours.collinear].any()
    assert_allclose(ours.model[:, kept], theirs.model, rtol=1e-9)
    assert_allclose(ours.covariance()[np.ix_(kept, kept)], theirs.covariance(), rtol=1e-9)
    assert np.isnan(ours.covariance()[ours.collinear]).all()


def solved_exactly(rows, targets):
    table = [
        [
            sum(Fraction(a) * Fraction(b) for a, b in zip(u, v, strict=True))
            for v in [*rows.T, targets]
        ]
        for u in rows.T
    ]
    table = np.array(table)
    for i, row in enumerate(table):
        row /= row[i]
        others = np.arange(len(table)) != i
        table[others] -= np.outer(table[others, i], row)
    return table[:, -1].astype(float)


def test_a_polynomial_is_right_or_refused():
    x, outcomes = np.linspace(-9, -3, 60), []
    y = np.sin(x) + np.random.default_rng(0).normal(size=60) / 100
    for degree in range(1, 13):
        exact = Exact(x[:, None] ** np.arange(1, degree + 1), y, "squared", 0.0, free_bias=True)
        try:
            solver = solve(exact, 1e-3, cap=20)
        except InputError as error:
            outcomes.append(str(error)[:26])
            continue
        assert solver.certificate.proves(1e-3)
        assert_allclose(solver.model[0], solved_exactly(exact.rows, y), rtol=1e-5)
        outcomes.append("right")
    assert outcomes[:3] + outcomes[-3:] == ["right"] * 3 + ["The fit is ill-conditioned"] * 3


@pytest.mark.parametrize("seed", range(3))
def test_small_weights_beside_huge_targets_get_their_digits(seed):
    powers = np.arange(21.0)[:, None] ** np.arange(1, 6)
    y = powers.sum(axis=1) + np.random.default_rng(seed).normal(size=21) * 2000
    exact = Exact(powers, y, "squared", 0.0, free_bias=True)
    assert_allclose(solve(exact, 1e-3).model[0], solved_exactly(exact.rows, y), rtol=1e-7)


def test_a_perfect_fit_settles():
    X = plain(0, "squared").X
    solver = solve(Exact(X, X @ [1, 2, 3, 4] + 5, "squared", 0.0, free_bias=True), 1e-3, cap=10)
    assert solver.certificate.proves(1e-3)
    assert_allclose(solver.model[0], [1, 2, 3, 4, 5], rtol=1e-12)
