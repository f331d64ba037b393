"""Pretend GPUs compute what the CPU does, and catch each fault that they are trusted to."""

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

from tests.gpu.machine import no_host_sync
from tests.streams import refusal


def arithmetic(device):
    torch.manual_seed(0)
    dense = torch.randn(6, 4, dtype=torch.float64).relu()
    w, rows = torch.randn(4, 3, dtype=torch.float64).to(device), torch.tensor([4, 1], device=device)
    csr, coo = dense.to_sparse_csr().to(device), dense.to_sparse_coo().to(device)
    built = torch.sparse_csr_tensor(csr.crow_indices(), csr.col_indices(), csr.values(), csr.shape)
    assert (csr.layout, coo.is_sparse, built.device.type) == (torch.sparse_csr, True, device)
    results = []
    for X in (dense.to(device), csr, coo, built):
        slopes = (X @ w).softmax(dim=1).clamp(0.1, 0.8)
        results += [X.t() @ slopes, (X @ w[:, 0]).sigmoid()[rows], X.to_dense(), X.float()]
    assert {each.device.type for each in results} == {device}
    return [each.cpu().to_dense() for each in results]


def faults(rank):
    x, other = torch.ones(3, device="cuda"), dist.new_group()
    dist.all_reduce(x, group=other)
    inbox = torch.empty_like(x)
    batch = [dist.P2POp(dist.isend, x, 1 - rank), dist.P2POp(dist.irecv, inbox, 1 - rank)]
    syncs = [x.cpu, x.tolist, x.sum().item, x.nonzero, torch.ones(3).cuda, lambda: x[x > 0]]
    syncs += [lambda: bool(x[0]), lambda: x.copy_(torch.ones(3)), lambda: x.new_tensor([1.0])]
    with no_host_sync():
        seen = {"makes the host wait": [refusal(each) for each in syncs]}
    mixed = [lambda: x + torch.ones(3), lambda: torch.eye(3).to_sparse_csr() @ x]
    seen["on the same device"] = [refusal(each) for each in mixed]
    seen["not the current device"] = [refusal(x.to, f"cuda:{1 - rank}")]
    seen["No backend type associated with device type cpu"] = [refusal(dist.all_reduce, x.cpu())]

    (transfer,) = dist.batch_isend_irecv(batch)
    seen["before its wait"] = [refusal(inbox.sum), refusal(x.zero_)]
    seen["second group"] = [refusal(dist.all_reduce, torch.ones(1, device="cuda"), group=other)]
    seen["never ends"] = [refusal(dist.destroy_process_group)]
    transfer.wait()
    torch.cuda.set_device(0)
    seen["two ranks on one GPU"] = [refusal(dist.all_reduce, x, group=dist.new_group())]
    return seen


def both(rank):
    return arithmetic("cuda"), faults(rank)


@pytest.fixture(scope="module")
def results(ranks):
    return ranks.run(2, both, gpus=2)[0]


@pytest.mark.filterwarnings("ignore:Sparse")
def test_dense_and_sparse_arithmetic_equals_the_cpus(results):
    assert_close(results[0], arithmetic("cpu"), rtol=0, atol=0)


def test_each_fault_is_caught(results):
    for expected, messages in results[1].items():
        assert [expected in each for each in messages] == [True] * len(messages), messages
