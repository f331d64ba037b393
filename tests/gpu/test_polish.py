"""`torch_tvw.polish` on pretend GPUs, inside a group that has NCCL alone."""

import torch
from numpy.testing import assert_array_equal

from tests.linear.polish.problems import CASES, linear_for, model_of
from torch_tvw import polish


def polish_on_gpu(rank):
    results = []
    for exact, form in zip(CASES, ("to_dense", "to_sparse_csr", "to_sparse"), strict=True):
        linear, own = linear_for(exact).cuda(), slice(rank, None, 2)
        X, y = getattr(torch.tensor(exact.X[own]), form)().cuda(), torch.tensor(exact.y[own]).cuda()
        gap = polish(linear, X, y, loss=exact.loss, lam=exact.lam, l1=exact.l1)
        results.append((linear.weight.device.index, gap, model_of(linear.cpu())))
    return results


def test_all_ranks_end_on_the_pooled_optimum(ranks):
    for exact, first, second in zip(CASES, *ranks.run(2, polish_on_gpu, gpus=2), strict=True):
        assert (first[0], second[0]) == (0, 1)
        assert exact.gap(first[2]) <= first[1] == second[1] <= 1e-3
        assert_array_equal(first[2], second[2])
