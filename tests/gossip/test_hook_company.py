"""The hook beside wrappers, subclasses, lazy modules and torch.distributed.checkpoint."""

from contextlib import suppress
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from numpy.testing import assert_allclose, assert_array_equal
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.optim import SGD, Optimizer

from tests.streams import Streams, average_matrix, matrix
from torch_tvw import TVW, GossipHook, InputError, TimeWeightedAverage, Topology
from torch_tvw.gossip.transports import BatchedTransport

STREAMS, GRAPH = Streams(3, steps=8), Topology.star(3)
OPTIONS = {"mode": "consensus", "gossip_every": 2, "correct_drift": True}


class Subclass(TVW):
    def step(self, closure=None):
        return super().step(closure)


class Bare(Optimizer):
    """Wraps as Accelerate and most Lookaheads do, without `Optimizer.__init__`."""

    def __init__(self, inner):
        self.inner, self.param_groups = inner, inner.param_groups

    def zero_grad(self):
        self.inner.zero_grad()

    def step(self, closure=None):
        return self.inner.step(closure)


class Outer(Optimizer):
    """Wraps as SAM does, with hooks of its own and a second way to step."""

    def __init__(self, inner):
        super().__init__(inner.param_groups[0]["params"], {})
        self.inner = inner

    def step(self, closure=None):
        return self.second_step(closure)

    def second_step(self, closure=None):
        return self.inner.step(closure)


def build(rank, wrap=lambda optimizer: optimizer):
    model, optimizer = STREAMS.model(seed=rank)
    optimizer = wrap(optimizer)
    hook = GossipHook(GRAPH, **OPTIONS).register(optimizer)
    average = TimeWeightedAverage(model)
    return {"model": model, "optimizer": optimizer, "hook": hook, "average": average}


def train(parts, batches):
    STREAMS.train(parts["model"], parts["optimizer"], parts["average"], batches, closure=True)
    return average_matrix(parts["average"])


def through_distributed_checkpoint(rank, folder):
    train(parts := build(rank), STREAMS.batches(rank)[:3])
    parts["optimizer"].zero_grad()
    model_state, optimizer_state = get_state_dict(parts["model"], parts["optimizer"])
    dcp.save({f"{name}{rank}": part for name, part in parts.items()}, checkpoint_id=folder)
    parts = build(rank)
    dcp.load({f"{name}{rank}": part for name, part in parts.items()}, checkpoint_id=folder)
    set_state_dict(
        parts["model"],
        parts["optimizer"],
        model_state_dict=model_state,
        optim_state_dict=optimizer_state,
    )
    return train(parts, STREAMS.batches(rank)[3:])


def in_flight_during_closures(rank):
    """Return what a closure finds of the transport that NCCL uses."""
    found = []

    def open_transport(route, like, audiences):
        return BatchedTransport(dist.group.WORLD, audiences, like, owns_group=False)

    with patch("torch_tvw.gossip.mixer.open_transport", open_transport):
        parts = build(rank)
    hook = parts["hook"]
    parts["model"].register_forward_hook(lambda *_: found.append(hook.bytes_sent))
    return train(parts, STREAMS.batches(rank)), found


def lazy(rank):
    torch.manual_seed(rank)
    model = torch.nn.LazyLinear(1, dtype=torch.float64)
    model.unused = torch.nn.LazyLinear(1, dtype=torch.float64)
    optimizer = TVW(model.parameters(), **STREAMS.options)
    GossipHook(GRAPH).register(optimizer)
    average = TimeWeightedAverage(model)
    STREAMS.train(model, optimizer, average, STREAMS.batches(rank))
    return matrix([model.weight, model.bias]), list(average.state_dict()["averages"])


def every_way(rank, folder):
    def subclass(optimizer):
        return Subclass(optimizer.param_groups[0]["params"], **STREAMS.options)

    wraps = {"subclass": subclass, "bare": Bare, "outer": lambda each: Bare(Outer(each))}
    ends = {name: train(build(rank, wrap), STREAMS.batches(rank)) for name, wrap in wraps.items()}
    ends["checkpoint"] = through_distributed_checkpoint(rank, folder)
    ends["batched"], sent = in_flight_during_closures(rank)
    return ends, sent, lazy(rank)


@pytest.fixture(scope="module")
def results(ranks, tmp_path_factory):
    return ranks.run(3, every_way, tmp_path_factory.mktemp("distributed"))


@pytest.mark.parametrize("way", ["subclass", "bare", "outer", "checkpoint", "batched"])
def test_every_way_follows_the_paper(results, way):
    paper = STREAMS.paper(GRAPH.matrix, w1=matrix(STREAMS.model()[0]), **OPTIONS)
    assert_allclose([ends[way] for ends, _, _ in results], paper.averages, atol=1e-12)


def test_over_nccl_no_round_is_in_flight_while_a_closure_runs(results):
    _, sent, _ = results[1]
    assert sent == [4 * 8 * (step // 2) for step in range(8)]


def test_a_lazy_model_joins_with_rank_zeros_weights_after_its_first_step(results):
    iterates, averaged = zip(*(each for _, _, each in results), strict=True)
    # The first step erases the weights, but for their gradient.
    model, optimizer = STREAMS.model()
    STREAMS.train(model, optimizer, TimeWeightedAverage(model), STREAMS.batches(0)[:1])
    nodes = [STREAMS.model() for _ in range(3)]
    for node, node_optimizer in nodes:
        node.load_state_dict(model.state_dict())
        node_optimizer.load_state_dict(optimizer.state_dict())
    for step in range(1, STREAMS.steps):
        for rank, (node, node_optimizer) in enumerate(nodes):
            batches = STREAMS.batches(rank)[step : step + 1]
            STREAMS.train(node, node_optimizer, TimeWeightedAverage(node), batches)
        mixed = torch.tensor(GRAPH.matrix.T @ [matrix(node)[0] for node, _ in nodes])
        for (node, _), weights in zip(nodes, mixed, strict=True):
            torch.nn.utils.vector_to_parameters(weights, node.parameters())
    assert_allclose(iterates, [matrix(node) for node, _ in nodes], atol=1e-12)
    assert averaged == (["weight", "bias"],) * 3


class Twice(SGD):
    def step(self, closure=None):
        super().step(closure)
        return super().step(closure)


@pytest.mark.parametrize("wrap", [lambda each: each, Bare, Outer])
def test_any_optimizers_step_counts_once_and_a_failed_or_mock_step_never(wrap):
    model = torch.nn.Linear(1, 1)
    SGD(model.parameters())  # From now on torch calls the hooks in SGD.step too.
    inner = Twice(model.parameters())
    hook = GossipHook(Topology.ring(1)).register(optimizer := wrap(inner))
    optimizer.step()
    with suppress(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    getattr(optimizer, "second_step", optimizer.step)()
    get_state_dict(model, inner)
    assert hook.state_dict()["step"] == 2


def test_a_scaler_that_is_given_the_wrapper_still_unscales_once():
    w = torch.zeros(1, requires_grad=True)
    GossipHook(Topology.ring(1)).register(optimizer := Bare(SGD([w], lr=1)))
    scaler = torch.amp.GradScaler("cpu", init_scale=8)
    scaler.scale(3 * w).backward()
    scaler.step(optimizer)
    assert_array_equal(w.detach(), [-3])


def test_an_optimizer_whose_steps_cannot_be_seen_is_refused():
    optimizer = Bare(SGD([torch.zeros(1, requires_grad=True)]))
    optimizer.inner = [optimizer.inner]
    with pytest.raises(InputError, match="can't be seen"):
        GossipHook(Topology.ring(1)).register(optimizer)
