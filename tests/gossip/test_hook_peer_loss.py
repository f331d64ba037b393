"""on_peer_loss="continue", with ranks that are really killed or frozen."""

import os
import signal
import warnings
from datetime import timedelta

import numpy as np
import pytest
import torch
import torch.distributed as dist

from tests.ranks import Died
from torch_tvw import TVW, GossipHook, TimeWeightedAverage, Topology

NODES, LAM, STEPS, FAULT = 4, 0.5, 600, 42


def rows(node):
    """Return rows whose best fit differs widely from node to node."""
    random = np.random.default_rng(node)
    X = random.normal(size=(20, 3))
    return X, X @ (3 * random.normal(size=3))


def gap(weights, nodes):
    X, y = (np.concatenate(part) for part in zip(*map(rows, nodes), strict=True))
    best = np.linalg.solve(2 * X.T @ X / len(X) + LAM * np.eye(3), 2 * X.T @ y / len(X))
    found, least = (np.mean((y - X @ w) ** 2) + LAM / 2 * w @ w for w in (weights, best))
    return found / least - 1


def train(rank, graph, victim, fault, options):
    # As under a job script, the store lives in rank 0 and dies with it.
    rendezvous_point = dist.TCPStore("127.0.0.1", int(os.environ["MASTER_PORT"]))
    if rank == 0:
        store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        rendezvous_point.set("port", str(store.port))
    else:
        store = dist.TCPStore("127.0.0.1", int(rendezvous_point.get("port")))
    dist.init_process_group("gloo", store=store, rank=rank, world_size=NODES)

    X, y = map(torch.tensor, rows(rank))
    model = torch.nn.Linear(3, 1, bias=False, dtype=torch.float64)
    lazy_steps = options.pop("lazy_steps", 1)
    optimizer = TVW(model.parameters(), LAM, max_lr=0.05, lazy_steps=lazy_steps)
    timeout = timedelta(seconds=5 if fault == "freeze" else 60)
    hook = GossipHook(graph, on_peer_loss="continue", timeout=timeout, **options)
    hook.register(optimizer)
    average = TimeWeightedAverage(model)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for step in range(STEPS):
            if (rank, step) == (victim, FAULT):
                if fault == "freeze":  # It stays silent until the others have finished without it.
                    others = [f"finished/{each}" for each in range(NODES) if each != victim]
                    rendezvous_point.wait(others, timedelta(seconds=90))
                os.kill(os.getpid(), signal.SIGKILL)
            optimizer.zero_grad()
            (model(X)[:, 0] - y).square().mean().backward()
            optimizer.step()
            average.update()
    rendezvous_point.set(f"finished/{rank}", "")
    drift = hook.state_dict()["drift"]
    weights = average.state_dict()["averages"]["weight"][0].numpy()
    return weights, drift and drift["term"].numpy(), [str(each.message) for each in said]


def survivors_of(ranks, graph, victim, fault="kill", **options):
    outcomes = ranks.outcomes(NODES, train, graph, victim, fault, options, init=False)
    assert outcomes[victim] == Died(-signal.SIGKILL)
    return {rank: each for rank, each in enumerate(outcomes) if rank != victim}


@pytest.mark.parametrize(
    ("victim", "options"),
    [
        (0, {"correct_drift": True, "gossip_every": 4}),
        (2, {"correct_drift": True, "gossip_every": 4, "mode": "consensus"}),
        (1, {}),
        (3, {"correct_drift": True, "gossip_every": 2, "lazy_steps": 2, "compression": "int8"}),
    ],
)
def test_survivors_reach_the_optimum_of_their_own_rows(ranks, victim, options):
    graph = (Topology.one_peer if "compression" in options else Topology.ring)(NODES)
    survivors = survivors_of(ranks, graph, victim, **options)
    for rank, (weights, _, said) in survivors.items():
        assert gap(weights, survivors) < 1e-2 < gap(weights, range(NODES))
        lost = [each for each in said if f"without its neighbour, rank {victim}" in each]
        assert len(lost) == (victim in graph.neighbors(rank))
    if options:
        terms = np.array([term for _, term, _ in survivors.values()])
        assert np.abs(terms.sum(axis=0)).max() < 1e-10 < 1 < np.abs(terms).max()


def test_when_a_silent_hub_is_given_up_each_leaf_finishes_alone(ranks):
    survivors = survivors_of(ranks, Topology.star(NODES), 0, "freeze", correct_drift=True)
    for rank, (weights, term, said) in survivors.items():
        assert gap(weights, [rank]) < 1e-2
        assert not term.any()
        assert "silent for 5 s" in said[0]
