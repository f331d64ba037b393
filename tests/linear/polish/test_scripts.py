"""`torch_tvw.polish`, alone and on real ranks."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.distributed as dist
from numpy.testing import assert_allclose, assert_array_equal

from tests.distributed.threads import on_threads
from tests.exact import Exact
from tests.linear.polish.problems import CASES, draw, linear_for, model_of
from tests.linear.polish.weighted import expected_models, polish_unequal_shards
from tests.linear.targets import WEIGHTS
from tests.linear.targets import X as ROWS
from tests.linear.targets import Y as TARGETS
from torch_tvw import InputError, PeerLostError, polish
from torch_tvw.kernels.compiler.threads import one_blas_thread
from torch_tvw.linear.polishing import polish_rows


def polished(exact, X, y, dtype=torch.float64, **options):
    linear = linear_for(exact, dtype)
    gap = polish(linear, X, y, loss=exact.loss, lam=exact.lam, l1=exact.l1, **options)
    return model_of(linear), gap


def on_unequal_shards(rank):
    results, pair = [], dist.new_group([0, 2])
    for exact in CASES:
        torch.manual_seed(rank)
        own = np.argsort(exact.y)[[0, 70, 70][rank] : [70, 70, 90][rank]]  # Rank 1 has no rows.
        X = scipy.sparse.csr_array(exact.X[own]) if exact.l1 else torch.tensor(exact.X[own])
        results.append(polished(exact, X, torch.tensor(exact.y[own])))
    if rank != 1:
        results[-1] = polished(exact, X, exact.y[own], group=pair)
    errors = []
    for width, lam in ((6 - (rank == 2), 0.1), (6, 0.1 + (rank == 2))):
        with pytest.raises((InputError, PeerLostError)) as caught:
            polish(
                torch.nn.Linear(6, 1), torch.ones(4, width), torch.ones(4), loss="hinge", lam=lam
            )
        errors.append(str(caught.value))
    dist.barrier()
    return results, errors


def test_all_ranks_end_on_the_pooled_optimum_or_hear_what_was_wrong(ranks):
    (first, _), _, (last, _) = everyone = ranks.run(3, on_unequal_shards)
    for exact, (model, gap), (other, other_gap) in zip(CASES, first, last, strict=True):
        assert exact.gap(model) <= gap == other_gap <= 1e-3
        assert_array_equal(model, other)
    for rank, (_, (shape, lam)) in enumerate(everyone):
        assert (
            "row of 6 features" if rank == 2 else "Rank 2 failed before the polish: bad input"
        ) in shape
        assert "disagree on lam" in lam


def test_the_others_hear_of_an_error_that_has_no_message():
    options = {"loss": "hinge", "lam": 0.1, "l1": 0.0, "tol": 1e-3, "max_iter": 10}

    def work(rendezvous):
        def read():
            if rendezvous.rank == 1:
                raise MemoryError
            return torch.ones(4, 2), torch.ones(4), None

        with pytest.raises((MemoryError, PeerLostError)) as caught:
            polish_rows(torch.nn.Linear(2, 1), read, options, rendezvous)
        return str(caught.value)

    with one_blas_thread():  # The ranks are threads, and may restore the limit in any order.
        assert "Rank 1 failed before the polish: out of memory" in on_threads(work, 2)[0]


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_rows_may_come_in_any_form_and_stay_as_they_are():
    exact = draw(0, "logistic")
    unsorted = scipy.sparse.csr_matrix(exact.X[:, ::-1])
    unsorted.indices, unsorted.has_sorted_indices = 5 - unsorted.indices, False
    before, tensor = unsorted.indices.copy(), torch.tensor(exact.X)
    for X in (
        exact.X.tolist(),
        np.asfortranarray(exact.X),
        unsorted,
        tensor.to_sparse(),
        tensor.to_sparse(1),
        tensor.to_sparse_csr(),
    ):
        model, gap = polished(exact, X, (2 * exact.y[::-1] - 1)[::-1], tol=1e-8)
        assert exact.gap(model) <= gap <= 1e-8
    assert_array_equal(unsorted.indices, before)


def test_the_gap_is_that_of_the_weights_as_their_type_holds_them():
    exact = draw(0, "hinge")
    model, gap = polished(exact, exact.X, exact.y, torch.float32)
    assert exact.gap(model) <= gap <= 1e-3
    with pytest.warns(RuntimeWarning, match="bfloat16 holds the optimum only to"):
        model, gap = polished(exact, exact.X, exact.y, torch.bfloat16, tol=1e-5)
    assert 1e-5 < exact.gap(model) <= gap


def test_several_targets_no_bias_and_a_start_that_is_not_finite():
    X = draw(0, "squared").X
    Y = X[:, :2] + 5
    linear = linear_for(exact := Exact(X, Y, "squared", 0.1))
    torch.nn.init.constant_(linear.weight, torch.nan)
    assert polish(linear, X, Y, loss="squared", lam=0.1, tol=1e-9) >= exact.gap(model_of(linear))
    bare = torch.nn.Linear(6, 2, bias=False, dtype=torch.float64)
    polish(bare, X, Y, loss="squared", lam=0.1, tol=1e-12)
    ridge = np.linalg.solve(X.T @ X / 60 + 0.05 * np.eye(6), X.T @ Y / 60)
    np.testing.assert_allclose(bare.weight.detach().T, ridge, atol=1e-5)


def test_bad_input_is_refused_and_leaves_the_model_alone():
    linear, X, y = torch.nn.Linear(2, 1), torch.ones(3, 2), torch.tensor([0, 1, 1])
    before = model_of(linear)
    refusals = {
        "NaN": (linear, X * torch.nan, y),
        "no rows": (linear, X[:0], y[:0]),
        "A target is 2": (linear, X, y + 1),
        "must hold numbers": (linear, X, ["a", "b", "b"]),
        "takes a torch.nn.Linear": (torch.nn.Sequential(linear), X, y),
        "parametrized": (torch.nn.utils.parametrizations.weight_norm(torch.nn.Linear(2, 1)), X, y),
    }
    for message, arguments in refusals.items():
        with pytest.raises(InputError, match=message):
            polish(*arguments, loss="hinge", lam=0.1)
    assert_array_equal(model_of(linear), before)
    with pytest.warns(RuntimeWarning, match="Raise max_iter"):
        polish(linear, torch.randn(3, 2), y, loss="hinge", lam=1e-3, max_iter=1)


def with_weights(rank):
    models = polish_unequal_shards(rank)
    errors = []
    for weights in ([1, 1, -7.5 if rank else 1], [1, 1, 1] if rank else None, [0, 1, 0]):
        with pytest.raises((InputError, PeerLostError)) as caught:
            polish(
                torch.nn.Linear(3, 1),
                ROWS[:3],
                [0, 1, 0],
                loss="hinge",
                lam=1,
                sample_weight=weights,
            )
        errors.append(str(caught.value))
    dist.barrier()
    return models, errors


def test_weights_count_over_all_ranks_and_a_bad_one_stays_private(ranks):
    (first, heard), (second, said) = ranks.run(2, with_weights)
    for model, other, expected in zip(first, second, expected_models(), strict=True):
        assert_array_equal(model, other)
        assert_allclose(model, expected, atol=1e-4)
    assert "row 2 has -7.5" in said[0]
    assert "bad input. Only its own output says more" in heard[0]
    assert "7.5" not in heard[0]
    for errors in (heard, said):
        assert "disagree on having weights" in errors[1]
        assert "leave one class only, 1" in errors[2]


def test_it_warns_of_the_bias_on_a_target_near_1000():
    linear, y, options = torch.nn.Linear(3, 1), TARGETS["squared"], {"loss": "squared", "lam": 1e-4}
    with pytest.warns(UserWarning, match="Free it with penalize_bias=False") as caught:
        polish(linear, ROWS, y, **options)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        polish(linear, ROWS, y - 1000, **options)
        polish(linear, ROWS, y, penalize_bias=True, **options)


def test_without_a_penalty_a_float32_layer_gets_least_squares():
    linear, rows = torch.nn.Linear(4, 1), ROWS[:, [0, 1, 2, 0]]
    with pytest.warns(UserWarning, match="leaves out column 3") as caught:
        assert polish(linear, rows, TARGETS["squared"], loss="squared", lam=0) <= 1e-3
    best = np.linalg.lstsq(np.column_stack([ROWS, np.ones(len(ROWS))]), TARGETS["squared"])[0]
    assert_allclose(model_of(linear)[0], np.insert(best, 3, 0), rtol=1e-6)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("poisson", {"loss": "gamma"}, r"Row \d+ of y holds 0, but the gamma loss"),
        ("poisson", {"loss": "poisson", "class_weight": "balanced"}, "has no classes"),
        ("logistic", {"class_weight": [1, 2, 3]}, "for each of the classes 0 to 1"),
        ("logistic", {"class_weight": {0: 0, 1: 2}}, "leave one class only"),
        ("logistic", {"sample_weight": 0 * WEIGHTS}, "add up to zero"),
        ("logistic", {"sample_weight": WEIGHTS[1:]}, "one for each row"),
        ("logistic", {"loss": "hinge", "lam": 0}, "needs a likelihood"),
        ("labels", {}, 'Use the loss "binary-cross-entropy"'),
        ("labels", {"loss": "binary-cross-entropy", "class_weight": "balanced"}, "one class a row"),
    ],
)
def test_targets_and_weights_that_the_loss_cannot_take_are_refused(target, options, message):
    linear = torch.nn.Linear(3, TARGETS[target][0].size)
    with pytest.raises(InputError, match=message):
        polish(linear, ROWS, TARGETS[target], **{"loss": "logistic", "lam": 0.1} | options)
