"""Weights on a real GPU. `tests/gpu` runs the same on pretend ones."""

from contextlib import nullcontext

import pytest
import torch
import torch.distributed as dist

from tests.gossip.test_hook import assert_follows_paper
from tests.gpu.machine import no_host_sync
from tests.streams import Streams, average_matrix, matrix
from torch_tvw import TVW, DivergenceError, GossipHook, TimeWeightedAverage, Topology

OPTIONS = [{}, {"mode": "consensus", "gossip_every": 2, "correct_drift": True}]


def needs_gpus(count):
    return pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPUs")


def train_on_gpu(node, graph, steps, may_sync=False, **options):
    streams = Streams(len(graph.matrix), steps)
    model = streams.model(seed=node)[0].cuda()
    optimizer = TVW(model.parameters(), **streams.options)
    hook = GossipHook(graph, **options).register(optimizer)
    average = TimeWeightedAverage(model)
    batches = [(inputs.cuda(), targets.cuda()) for inputs, targets in streams.batches(node)]
    streams.train(model, optimizer, average, batches[:2])  # NCCL connects in its first rounds.
    with nullcontext() if may_sync else no_host_sync():
        streams.train(model, optimizer, average, batches[2:], closure=True)
    hook.remove()
    return matrix(model), average_matrix(average)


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
