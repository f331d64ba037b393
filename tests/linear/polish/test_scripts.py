"""`torch_tvw.polish`, alone and on real ranks."""

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.distributed as dist
from numpy.testing import assert_array_equal

from tests.distributed.threads import on_threads
from tests.exact import Exact
from tests.linear.polish.problems import CASES, draw, linear_for, model_of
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
            return torch.ones(4, 2), torch.ones(4)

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
