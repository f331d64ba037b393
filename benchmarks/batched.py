"""One rank of the slow-network benchmark's torch trainers: DDP, post-local SGD, and the plugin.

    python -m benchmarks.batched ROWS.npz SPLIT [PLANS]

Without PLANS it searches for each trainer's best settings, and with them it times each. Rank 0
prints the result as JSON.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parameters_to_vector

from benchmarks.covertype import LAM, OPTIMA
from torch_tvw import TVW, GossipHook, TimeWeightedAverage, Topology, suggest_settings
from torch_tvw.solvers.sgd.shards import split_rows

GAP = 1e-2
Plan = dict[str, Any]


def grid(**axes: tuple[Any, ...]) -> list[Plan]:
    """Return every combination."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


GRIDS = {
    "DDP": grid(batch=(8192, 1024, 65536), lr=(1, 2, 0.3, 4), momentum=(0.5, 0.8, 0), period=(1,)),
    "post-local SGD": grid(
        batch=(512, 4096), lr=(0.1, 0.3, 1), momentum=(0.5, 0.9), period=(128, 32, 8, 2)
    ),
    "plugin": grid(batch=(512, 128, 4096), period=(16, 64, 4, 1)),
}
# Rough costs of an exchange and of a row, which only rank the settings in the search.
EXCHANGE_SECONDS = {"DDP": 0.2, "post-local SGD": 0.2, "plugin": 0.025}
STEP_SECONDS, ROW_SECONDS, MOST_SECONDS = 4e-4, 5e-8, 12


def rounds(name: str, plan: Plan, X: Any, signs: Any) -> Iterator[Callable[[], Any]]:
    """Set up, and then yield before each exchange's steps, a function that returns the model."""
    model = forward = nn.Linear(X.shape[1], 1)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    average = hook = None
    if name == "plugin":
        settings = suggest_settings(X, signs, loss="hinge", lam=LAM, batch_size=plan["batch"])
        optimizer = TVW(model.parameters(), lam=LAM, **settings)
        ring = Topology.ring(dist.get_world_size())
        hook = GossipHook(ring, gossip_every=plan["period"], correct_drift=True).register(optimizer)
        average = TimeWeightedAverage(model)
    else:
        optimizer = torch.optim.SGD(model.parameters(), plan["lr"], plan["momentum"], 0, LAM)
        if name == "DDP":
            forward = DistributedDataParallel(model)
            for _ in range(2):  # It rebuilds its buckets once, with collectives.
                forward(X[:1]).sum().backward()
        else:
            averager = PeriodicModelAverager(plan["period"], warmup_steps=plan["period"] - 1)
            optimizer = PostLocalSGDOptimizer(optimizer, averager)

    def weights() -> Any:
        kept = average.state_dict()["averages"].values() if average else model.parameters()
        return parameters_to_vector(kept).detach()

    start, batch = 0, plan["batch"]
    try:
        while True:
            yield weights
            for _ in range(plan["period"]):
                start = start + batch if start + 2 * batch <= len(X) else 0
                rows = slice(start, start + batch)
                optimizer.zero_grad()
                (1 - signs[rows] * forward(X[rows])[:, 0]).relu().mean().backward()
                optimizer.step()
                if average:
                    average.update()
    finally:
        if hook:
            hook.remove()


def worst_gap(weights: Any, X: Any, signs: Any) -> float:
    """Return the gap of the worst rank's model, over all ranks' rows."""
    models = [torch.empty_like(weights) for _ in range(dist.get_world_size())]
    dist.all_gather(models, weights)
    stack = torch.stack(models)
    losses = (1 - signs * (stack[:, :-1] @ X.T + stack[:, -1:])).relu().mean(dim=1)
    dist.all_reduce(losses)
    objectives = losses / len(models) + LAM / 2 * stack.square().sum(dim=1)
    return objectives.max().item() / OPTIMA["hinge"] - 1


def search(name: str, X: Any, signs: Any) -> Plan | None:
    """Return the settings, with their count of exchanges, that should reach the gap soonest."""
    best, budget = None, MOST_SECONDS
    for plan in GRIDS[name]:
        each = EXCHANGE_SECONDS[name] + plan["period"] * (
            STEP_SECONDS + plan["batch"] * ROW_SECONDS
        )
        for count, weights in enumerate(rounds(name, plan, X, signs)):
            if count * each >= budget:
                break
            if worst_gap(weights(), X, signs) <= GAP:
                best, budget = plan | {"exchanges": count}, count * each
                break
    return best


def seconds(name: str, plan: Plan, X: Any, signs: Any) -> float:
    """Return how long the slowest rank takes for the plan's steps, without the set-up."""
    run = rounds(name, plan, X, signs)
    weights = next(run)
    dist.barrier()
    start = time.perf_counter()
    for _ in range(plan["exchanges"]):
        next(run)
    elapsed = torch.tensor(time.perf_counter() - start)
    dist.all_reduce(elapsed, dist.ReduceOp.MAX)
    assert worst_gap(weights(), X, signs) <= GAP
    return elapsed.item()


def main(path: str, split: str, plans: str | None = None) -> None:
    """Take the rows that the compiled engine's node of this rank would."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    rank, data = dist.get_rank(), np.load(path)
    (rows,) = split_rows(data["y"], dist.get_world_size(), split, 0, range(rank, rank + 1)).rows
    rows = np.random.default_rng(rank).permutation(rows)
    X, signs = torch.tensor(data["X"][rows]), torch.tensor(2 * data["y"][rows] - 1).float()
    if plans is None:
        result = {name: search(name, X, signs) for name in GRIDS}
    else:
        result = {name: seconds(name, p, X, signs) for name, p in json.loads(plans).items() if p}
    if rank == 0:
        print(json.dumps(result))
    dist.barrier()


if __name__ == "__main__":
    main(*sys.argv[1:])
