import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import hinge_loss, log_loss

from torch_tvw import InputError, Topology, suggest_settings
from torch_tvw.objective.losses import Hinge, Softmax
from torch_tvw.objective.problem import Problem
from torch_tvw.objective.rows import Rows, largest_eigenvalue, measure
from torch_tvw.solvers.plan import choose_epochs
from torch_tvw.solvers.sgd.settings import choose_settings
from torch_tvw.solvers.sgd.shards import split_rows

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(90, 13)) * np.logspace(-3, 1, 13) * (RANDOM.random((90, 13)) < 0.6)
LABELS = RANDOM.integers(3, size=90)
SQUARES = np.append((X**2).mean(axis=0), 1)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array, torch.tensor])
@pytest.mark.parametrize(
    ("loss", "y", "curvature", "at_zero"),
    [
        ("hinge", LABELS % 2, 1, 1),
        ("hinge", LABELS, 1, 3),
        ("squared_hinge", LABELS % 2 * 2 - 1, 2, 1),
        ("logistic", LABELS % 2, 1 / 4, np.log(2)),
        ("logistic", LABELS, 1 / 2, np.log(3)),
        ("squared", LABELS * 2.5, 2, np.mean((LABELS * 2.5) ** 2)),
    ],
)
def test_suggested_settings_follow_their_formulas(layout, loss, y, curvature, at_zero):
    settings = suggest_settings(layout(X), y, loss=loss, lam=1e-3)
    assert settings["max_lr"] == pytest.approx(1 / (curvature * SQUARES.sum()))
    assert settings["max_lr_hold"] == pytest.approx(2 * np.sum(SQUARES / (SQUARES + 1e-3)))
    far = settings["projection"](torch.tensor([1e9], dtype=torch.float64))
    assert far.item() == pytest.approx(np.sqrt(2 * at_zero / 1e-3))


def test_a_large_batch_takes_the_step_of_gradient_descent():
    rows = np.column_stack([X, np.ones(len(X))])
    top = np.linalg.eigvalsh(rows.T @ rows / len(rows))[-1]
    assert largest_eigenvalue(Rows(X, LABELS)) == pytest.approx(top, rel=1e-3)
    settings = suggest_settings(X, LABELS, loss="squared", lam=1e-3, batch_size=10**6)
    assert settings["max_lr"] == pytest.approx(1 / (2 * top), rel=1e-3)


def suggest_from_own_rows(rank):
    own = np.argsort(LABELS)[[slice(0, 10), slice(10, 90)][rank]]  # Rank 0 sees one class.
    settings = suggest_settings(X[own], LABELS[own], loss="logistic", lam=1e-3)
    return settings["max_lr"], settings["max_lr_hold"], repr(settings["projection"])


def test_ranks_pool_their_statistics(ranks):
    first, second = ranks.run(2, suggest_from_own_rows)
    whole = suggest_settings(X, LABELS, loss="logistic", lam=1e-3)
    assert first == second
    assert first[:2] == pytest.approx((whole["max_lr"], 2 * whole["max_lr_hold"]))
    assert first[2] == repr(whole["projection"])


@pytest.mark.parametrize(
    ("features", "lam", "message"),
    [(X, 0, "lam"), (X[:5], 1, "shapes"), (X * np.nan, 1, "NaN"), ([["a"]] * 90, 1, "numbers")],
)
def test_bad_input_to_suggest_settings_is_refused(features, lam, message):
    with pytest.raises(InputError, match=message):
        suggest_settings(features, LABELS, loss="hinge", lam=lam)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_moments_are_numpys_on_any_number_of_threads(layout):
    features, weights = np.tile(X, (900, 1)), RANDOM.random(81_000)
    rows = Rows(layout(features), features[:, 12], weights)
    moments = measure(rows)
    assert_allclose(moments.column_squares, np.append(weights @ features**2, weights.sum()))
    assert moments.target_squares == pytest.approx(moments.column_squares[12])
    assert_array_equal(measure(rows, threads=3).to_array(), moments.to_array())


def test_a_run_is_long_enough_and_wide_sparse_data_gossips_less():
    assert (choose_epochs(1000), choose_epochs(10**7)) == (1000, 5)
    problem, ring = Problem.of(Rows(X, LABELS % 2), Hinge(), 1e-4), Topology.ring(4)
    assert choose_settings(problem, measure(problem.rows), ring, 1_300_000).gossip_every == 1000
    wide = Problem.of(
        Rows(scipy.sparse.eye_array(90, 10**4, format="csr"), LABELS % 2), Hinge(), 1e-4
    )
    assert choose_settings(wide, measure(wide.rows), ring, 1_300_000).gossip_every > 10**4


def test_the_objective_is_scikit_learns():
    models, y = RANDOM.normal(size=(2, 3, 14)), LABELS % 2
    scores = X @ models[1, :, :-1].T + models[1, :, -1]
    softmax = np.exp(scores) / np.exp(scores).sum(axis=1, keepdims=True)
    many = Problem.of(Rows(X, LABELS), Softmax(3), 1).loss_sums(models)[1] / 90
    assert_allclose(many, log_loss(LABELS, softmax))
    one = (
        Problem.of(Rows(scipy.sparse.csr_array(X), y), Hinge(), 1).loss_sums(models[:, :1])[1] / 90
    )
    assert_allclose(one, hinge_loss(y, scores[:, 0]))


@pytest.mark.parametrize("split", ["shuffle", "contiguous", "by-label"])
def test_each_row_goes_to_one_node_which_sees_it_once_a_pass(split):
    shards = split_rows(LABELS, 4, split, 3, range(4))
    dealt = np.concatenate(shards.rows)
    assert sorted(dealt) == list(range(90))
    assert shards.sizes == [23, 23, 22, 22]
    assert (np.diff(dealt) > 0).all() == (split == "contiguous")
    assert (np.diff(LABELS[dealt]) >= 0).all() == (split == "by-label")
    passes, later = np.empty(66, np.int32), np.empty(30, np.int32)
    shards.draw(2, 0, passes)
    shards.draw(2, 17, later)
    assert_array_equal(later, passes[17:47])
    assert_array_equal(np.sort(passes.reshape(3, 22)), [np.sort(shards.rows[2])] * 3)
    assert len({tuple(each) for each in passes.reshape(3, 22)}) == 3


def test_every_order_of_three_rows_is_equally_likely():
    orders = np.empty(3 * 6000, np.int32)
    split_rows(np.zeros(3), 1, "shuffle", 0, range(1)).draw(0, 0, orders)
    _, counts = np.unique(orders.reshape(-1, 3), axis=0, return_counts=True)
    assert_allclose(counts, [1000] * 6, atol=4 * np.sqrt(1000))


def test_the_bias_is_held_back_only_beside_rare_columns_and_where_it_can_still_settle():
    rare = scipy.sparse.random_array((400, 1000), density=0.005, random_state=0).tocsr()
    common = rare.tolil()
    common[:, 0] = 1

    def bias_step(features, lam=1e-6, steps=10**7):
        problem = Problem.of(Rows(features, np.arange(400) % 2), Hinge(), lam)
        return choose_settings(problem, measure(problem.rows), Topology.ring(1), steps).bias_step

    assert bias_step(rare) == pytest.approx(2 * rare.power(2).mean(axis=0).max())
    assert bias_step(rare, lam=1e-3) == pytest.approx(0.1)
    assert bias_step(rare, lam=0.1) == bias_step(rare, steps=100) == 1
    assert bias_step(rare.toarray()) == bias_step(common.tocsr()) == 1
