"""The paths for weights on a GPU. Without one, the batched path still runs, over gloo."""

from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist

from tests.gossip.test_hook import assert_follows_paper, train
from tests.streams import Streams, average_matrix, matrix
from torch_tvw import TVW, DivergenceError, GossipHook, TimeWeightedAverage, Topology
from torch_tvw.gossip.transports import BatchedTransport

OPTIONS = [{}, {"mode": "consensus", "gossip_every": 2, "correct_drift": True}]


def needs_gpus(count):
    return pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPUs")


def train_batched(rank):
    members = [1, 2, 3]
    group = dist.new_group(members)

    def open_transport(route, like):
        return BatchedTransport(route.group, route.peers, like, owns_group=False)

    runs = []
    with patch("torch_tvw.gossip.mixer.open_transport", open_transport):
        for options in OPTIONS if rank in members else []:
            runs.append(train(rank - 1, Streams(3), Topology.star(3), group=group, **options))
    dist.barrier()
    return runs


def test_batched_sends_and_receives_follow_the_paper_in_a_subgroup(ranks):
    _, *members = ranks.run(4, train_batched)
    for results, options in zip(zip(*members, strict=True), OPTIONS, strict=True):
        assert_follows_paper(results, Streams(3), Topology.star(3), **options)


def train_on_gpu(rank, backend, options):
    torch.cuda.set_device(rank % torch.cuda.device_count())
    dist.init_process_group(backend)
    streams = Streams(2, steps=70)
    model = streams.model(seed=rank)[0].cuda()
    optimizer = TVW(model.parameters(), **streams.options)
    hook = GossipHook(Topology.ring(2), **options).register(optimizer)
    average = TimeWeightedAverage(model)
    batches = [(inputs.cuda(), targets.cuda()) for inputs, targets in streams.batches(rank)]
    streams.train(model, optimizer, average, batches[:2])
    torch.cuda.set_sync_debug_mode("error" if backend == "nccl" else "default")
    streams.train(model, optimizer, average, batches[2:])
    torch.cuda.set_sync_debug_mode("default")
    hook.remove()
    return matrix(model), average_matrix(average)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    "backend",
    [pytest.param("gloo", marks=needs_gpus(1)), pytest.param("nccl", marks=needs_gpus(2))],
)
def test_gpu_weights_follow_the_paper_and_nccl_never_makes_the_host_wait(ranks, backend, options):
    results = ranks.run(2, train_on_gpu, backend, options, init=False)
    assert_follows_paper(results, Streams(2, steps=70), Topology.ring(2), **options)


@needs_gpus(1)
def test_divergence_on_a_gpu_is_reported_at_the_next_check():
    optimizer = TVW([torch.full((1,), torch.nan, device="cuda", requires_grad=True)], lam=1)
    for _ in range(63):
        optimizer.step()
    torch.cuda.synchronize()
    with pytest.raises(DivergenceError, match="by step 32"):
        optimizer.step()
