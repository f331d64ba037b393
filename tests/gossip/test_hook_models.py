"""Other optimizers, awkward models and GradScaler, against every node simulated in one process."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_tvw import TVW, GossipHook, InputError, L2Ball, Topology

NODES, STEPS = 3, 6
GRAPH = Topology.star(NODES)


class Awkward(nn.Module):
    """Tied, frozen, unused, scalar and strided parameters of two types, and BatchNorm."""

    def __init__(self, sparse=False):
        super().__init__()
        self.table = nn.Embedding(5, 3, sparse=sparse)
        self.first, self.second, self.norm = nn.Linear(3, 3), nn.Linear(3, 3), nn.BatchNorm1d(3)
        self.second.weight = self.first.weight
        self.frozen = nn.Parameter(torch.randn(3), requires_grad=False)
        self.unused = nn.Parameter(torch.randn(2, 3).T)
        self.scale = nn.Parameter(torch.randn((), dtype=torch.float64))

    def loss(self, node, step):
        rows = torch.tensor([node, step, node + step + 1, 4]) % 5
        hidden = self.norm(self.first(self.table(rows)).tanh()) + self.frozen
        return (self.second(hidden).square().mean() - node) * self.scale.cos()


def two_groups(model):
    first, *rest = model.parameters()
    groups = [{"params": [first], "lam": 2.0}, {"params": rest, "projection": L2Ball(3.0)}]
    return TVW(groups, lam=0.5, max_lr=0.1)


OPTIMIZERS = {
    "tvw": two_groups,
    "sgd": lambda model: torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9),
    "adam": lambda model: torch.optim.Adam(model.parameters(), lr=0.01),
    "adagrad": lambda model: torch.optim.Adagrad(model.parameters(), lr=0.01),
}
CASES = [(name, event) for name in OPTIMIZERS for event in ("none", "overflow")]
CASES += [("tvw", "sparse"), ("sgd", "unfreeze")]


def build(name, event, seed):
    torch.manual_seed(seed)
    model = Awkward(sparse=event == "sparse")
    return model, OPTIMIZERS[name](model)


def overflows(event, node, step):
    return (event, node, step) == ("overflow", 1, 2)


def train(rank, name, event):
    model, optimizer = build(name, event, seed=rank)
    hook = GossipHook(GRAPH).register(optimizer)
    scaler = torch.amp.GradScaler("cpu", init_scale=4, enabled=event == "overflow")
    for step in range(STEPS):
        model.frozen.requires_grad_(event == "unfreeze" and step >= 3)
        optimizer.zero_grad()
        scaler.scale(model.loss(rank, step)).backward()
        if overflows(event, rank, step):
            model.first.bias.grad[0] = torch.inf
        if step % 2:
            scaler.unscale_(optimizer)
        scaler.step(optimizer)
        scaler.update()
    hook.remove()
    return model.state_dict(), hook.state_dict()["step"]


def simulate(name, event):
    models, optimizers = zip(*(build(name, event, seed=0) for _ in range(NODES)), strict=True)
    for step in range(STEPS):
        for node, (model, optimizer) in enumerate(zip(models, optimizers, strict=True)):
            model.frozen.requires_grad_(event == "unfreeze" and step >= 3)
            optimizer.zero_grad()
            loss = model.loss(node, step)
            if not overflows(event, node, step):
                loss.backward()
            optimizer.step()
        for copies in zip(*(model.parameters() for model in models), strict=True):
            before = torch.stack([each.detach().double() for each in copies])
            for each, column in zip(copies, torch.tensor(GRAPH.matrix).T, strict=True):
                each.data.copy_(torch.tensordot(column, before, dims=1))
    return [model.state_dict() for model in models]


def mix_bfloat16(rank):
    weights = torch.zeros(64, dtype=torch.bfloat16, requires_grad=True)
    hook = GossipHook(GRAPH).register(optimizer := torch.optim.SGD([weights]))
    weights.data.copy_(bfloat16_start()[rank])
    optimizer.step()
    hook.remove()
    return weights.detach()


def bfloat16_start():
    return torch.randn(NODES, 64, generator=torch.Generator().manual_seed(0)).bfloat16()


def retry_a_failed_closure(rank):
    def weights_after(closures):
        weights = torch.zeros(1, requires_grad=True)
        optimizer = TVW([weights], lam=1)
        hook = GossipHook(GRAPH, mode="consensus").register(optimizer)
        weights.grad = torch.tensor([rank + 1.0])
        for closure in closures:
            try:
                optimizer.step(closure)
            except ZeroDivisionError:
                continue
        hook.remove()
        return weights.item()

    return weights_after([None, *[lambda: 1 / 0] * (rank == 1), None]), weights_after([None, None])


def everything(rank):
    trained = {case: train(rank, *case) for case in CASES}
    return trained | {"bfloat16": mix_bfloat16(rank), "retry": retry_a_failed_closure(rank)}


@pytest.fixture(scope="module")
def results(ranks):
    return ranks.run(NODES, everything)


@pytest.mark.parametrize(("name", "event"), CASES)
def test_parameters_diffuse_and_buffers_stay_local(results, name, event):
    for each, expected in zip(results, simulate(name, event), strict=True):
        state, steps = each[name, event]
        assert_close(state, expected, atol=2e-5, rtol=0)
        assert steps == STEPS


def test_bfloat16_weights_are_mixed_in_float32_and_rounded_once(results):
    exact = torch.tensor(GRAPH.matrix).T @ bfloat16_start().double()
    mixed = torch.stack([each["bfloat16"] for each in results]).double()
    assert_close(mixed, exact, rtol=2**-8, atol=1e-7)


def test_a_step_can_be_tried_again_after_its_closure_raised(results):
    assert all(retried == unbroken for retried, unbroken in (each["retry"] for each in results))


@pytest.mark.parametrize("options", [{"mode": "consensus"}, {"correct_drift": True}])
def test_what_acts_inside_the_step_needs_tvw(options):
    with pytest.raises(InputError, match="need TVW"):
        GossipHook(Topology.ring(1), **options).register(OPTIMIZERS["adam"](Awkward()))


def test_a_copy_of_a_hooked_optimizer_is_free_of_the_hook():
    optimizer = two_groups(Awkward())
    hook = GossipHook(Topology.ring(1)).register(optimizer)
    copy.deepcopy(optimizer).step()
    assert hook.state_dict()["step"] == 0
