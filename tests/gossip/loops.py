"""A node's whole training loop, on the CPU or a GPU, and its comparison with the paper."""

from contextlib import nullcontext

from numpy.testing import assert_allclose

from tests.gpu.machine import no_host_sync
from tests.streams import Streams, average_matrix, matrix
from torch_tvw import TVW, GossipHook, TimeWeightedAverage

OPTIONS = [{}, {"mode": "consensus", "gossip_every": 2, "correct_drift": True}]


def train(node, streams, graph, closure=False, **options):
    model, optimizer = streams.model(seed=node)
    hook = GossipHook(graph, **options).register(optimizer)
    average = TimeWeightedAverage(model)
    streams.train(model, optimizer, average, streams.batches(node), closure)
    hook.remove()
    return matrix(model), average_matrix(average)


def assert_follows_paper(results, streams, graph, **options):
    paper = streams.paper(graph.matrix, w1=matrix(streams.model(seed=0)[0]), **options)
    iterates, averages = zip(*results, strict=True)
    assert_allclose(iterates, paper.iterates, rtol=0, atol=1e-10, err_msg=f"{graph} {options}")
    assert_allclose(averages, paper.averages, rtol=0, atol=1e-10, err_msg=f"{graph} {options}")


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
