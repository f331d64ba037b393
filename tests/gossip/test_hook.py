"""The hook against the paper, on real gloo ranks."""

import itertools
import os
from datetime import timedelta

import numpy as np
import pytest
import torch
import torch.distributed as dist

from tests.gossip.loops import assert_follows_paper, train
from tests.streams import Streams, refusal
from torch_tvw import TVW, GossipHook, InputError, L2Ball, Topology
from torch_tvw._support.choices import MODES


def cases(nodes):
    """Yield a graph, the hook's options, and whether the gradient comes from a closure."""
    graphs = [Topology.ring(nodes)] + [Topology.star(nodes)] * (nodes > 2)
    for graph, mode, closure in itertools.product(graphs, MODES, [False, True]):
        yield graph, {"mode": mode}, closure
    for mode in MODES:
        yield graphs[-1], {"mode": mode, "gossip_every": 3}, True
        yield graphs[-1], {"mode": mode, "gossip_every": 3, "correct_drift": True}, False
        yield graphs[0], {"mode": mode, "correct_drift": True}, True
        one_way = 0.6 * np.eye(nodes) + 0.4 * np.roll(np.eye(nodes), 1, axis=1)
        yield Topology.from_matrix(one_way), {"mode": mode}, False


def train_every_case(rank, nodes):
    return [train(rank, Streams(nodes), g, closure, **o) for g, o, closure in cases(nodes)]


@pytest.mark.parametrize("nodes", [1, 2, 3, 5])
def test_every_rank_follows_the_papers_recursion(ranks, nodes):
    by_case = zip(*ranks.run(nodes, train_every_case, nodes), strict=True)
    for results, (graph, options, _) in zip(by_case, cases(nodes), strict=True):
        assert_follows_paper(results, Streams(nodes), graph, **options)


def test_the_projection_is_active_in_these_tests():
    streams, H = Streams(3), Topology.ring(3).matrix
    assert np.linalg.norm(streams.paper(H, project=lambda w: w).iterates[0]) > streams.radius


def train_in_subgroups(rank):
    members = [[1, 3, 4], [0, 2]]
    groups = [dist.new_group(each) for each in members]
    own = 0 if rank in members[0] else 1
    nodes, node = len(members[own]), members[own].index(rank)
    outsider = refusal(train, 0, Streams(2), Topology.ring(2), group=groups[1 - own])
    store = dist.PrefixStore(f"bare{own}", dist.group.WORLD.get_group_store())
    bare = dist.ProcessGroupGloo(store, node, nodes, timedelta(seconds=60))
    runs = [train(node, Streams(nodes), Topology.star(nodes), group=g) for g in (groups[own], bare)]
    dist.barrier()
    return runs, outsider


def test_subgroups_gossip_apart_from_each_other(ranks):
    results = ranks.run(5, train_in_subgroups)
    for members, kind in itertools.product([[1, 3, 4], [0, 2]], [0, 1]):
        nodes = len(members)
        runs = [results[rank][0][kind] for rank in members]
        assert_follows_paper(runs, Streams(nodes), Topology.star(nodes))
    assert all("is not a member" in outsider for _, outsider in results)


def step_while_a_far_rank_waits(rank):
    model, optimizer = Streams(4).model()
    hook = GossipHook(Topology.ring(4), timeout=timedelta(seconds=30)).register(optimizer)
    store = dist.group.WORLD.get_group_store()
    if rank == 2:
        store.wait(["rank 0 has stepped"], timedelta(seconds=20))
    optimizer.step()
    if rank == 0:
        store.set("rank 0 has stepped", "")
    return hook.bytes_sent, sum(each.nbytes for each in model.parameters())


def test_a_step_needs_only_the_neighbours_and_sends_each_one_message(ranks):
    for sent, weights in ranks.run(4, step_while_a_far_rank_waits):
        assert sent == 2 * (16 + weights)


def register_with(features=2, dtype=None, lam=1.0, radius=1.0, graph=None, steps=0, **options):
    parameters = torch.nn.Linear(features, 1, dtype=dtype).parameters()
    optimizer = TVW(parameters, lam, projection=L2Ball(radius))
    for _ in range(steps):
        optimizer.step()
    GossipHook(graph or Topology.ring(3), **options).register(optimizer)


DISAGREEMENTS = {
    "the shape of parameter 0": {"features": 3},
    "the type of parameter 0": {"dtype": torch.float64},
    "lam of parameter group 0": {"lam": 2.0},
    "the projection of parameter group 0": {"radius": 2.0},
    "the graph": {"graph": Topology.star(3)},
    "the step count": {"steps": 1},
    "mode": {"mode": "consensus"},
    "gossip_every": {"gossip_every": 2},
}


def disagree(rank):
    said = {k: refusal(register_with, **(v if rank == 2 else {})) for k, v in DISAGREEMENTS.items()}
    return said, refusal(register_with, graph=Topology.ring(4))


def test_ranks_that_disagree_all_hear_on_what(ranks):
    for said, wrong_size in ranks.run(3, disagree):
        for subject, message in said.items():
            assert message.startswith(f"InputError: The ranks disagree on {subject}: ")
            assert "rank 2" in message
        assert "The graph has 4 nodes, but the world size is 3" in wrong_size


def die_at_step_three(rank):
    _, optimizer = Streams(3).model()
    GossipHook(Topology.star(3)).register(optimizer)
    for step in range(1, 10):
        if (rank, step) == (1, 3):
            os._exit(9)
        optimizer.step()


def test_every_survivor_names_the_rank_that_died(ranks):
    hub, _, leaf = ranks.outcomes(3, die_at_step_three, limit=60)
    for error in (hub, leaf):
        assert type(error).__name__ == "PeerLostError"
        assert "lost its neighbour, rank 1, at step 3" in str(error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": "ring"}, "must be a Topology"),
        ({"graph": Topology.ring(2)}, "call torch.distributed.init_process_group"),
        ({"mode": "push"}, "mode must be one of"),
        ({"gossip_every": 0}, "gossip_every must be"),
        ({"timeout": 30}, "timeout must be"),
        ({"on_peer_loss": "ignore"}, "on_peer_loss must be one of"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        register_with(**options)


@pytest.mark.parametrize("options", [{"correct_drift": True}, {"on_peer_loss": "continue"}])
def test_what_needs_a_symmetric_matrix_says_so(options):
    one_way = Topology.from_matrix((np.eye(3) + np.roll(np.eye(3), 1, axis=1)) / 2)
    with pytest.raises(InputError, match="symmetric"):
        GossipHook(one_way, **options)
