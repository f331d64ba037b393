"""Weights on a real GPU. `tests/gpu` runs the same on pretend ones."""

import pytest
import torch
import torch.distributed as dist

from tests.gossip.loops import OPTIONS, assert_follows_paper, train_on_gpu
from tests.streams import Streams
from torch_tvw import TVW, DivergenceError, Topology


def needs_gpus(count):
    return pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPUs")


def start_and_train(rank, backend, options):
    torch.cuda.set_device(rank % torch.cuda.device_count())
    dist.init_process_group(backend)
    return train_on_gpu(rank, Topology.ring(2), 70, may_sync=backend == "gloo", **options)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    "backend",
    [pytest.param("gloo", marks=needs_gpus(1)), pytest.param("nccl", marks=needs_gpus(2))],
)
def test_gpu_weights_follow_the_paper_and_nccl_never_makes_the_host_wait(ranks, backend, options):
    results = ranks.run(2, start_and_train, backend, options, init=False)
    assert_follows_paper(results, Streams(2, steps=70), Topology.ring(2), **options)


@needs_gpus(1)
def test_divergence_on_a_gpu_is_reported_at_the_next_check():
    optimizer = TVW([torch.full((1,), torch.nan, device="cuda", requires_grad=True)], lam=1)
    for _ in range(63):
        optimizer.step()
    torch.cuda.synchronize()
    with pytest.raises(DivergenceError, match="by step 32"):
        optimizer.step()
