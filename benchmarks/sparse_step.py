"""Steps with sparse gradients on a million features and ten outputs: lazy ones against DDP's."""

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from benchmarks.step import LAM, repeat
from benchmarks.timing import Times, report, timed
from tests.ranks import Ranks
from torch_tvw import TVW, GossipHook, TimeWeightedAverage, Topology

FEATURES, OUTPUTS, BATCH, NON_ZEROS, PERIOD, LAPS = 1_000_000, 10, 32, 50, 100, 5


def embedding() -> nn.Module:
    """Return the linear model, whose gradient holds only the rows of a batch's features."""
    zeros = torch.zeros(FEATURES, OUTPUTS)
    return nn.EmbeddingBag.from_pretrained(zeros, freeze=False, mode="sum", sparse=True)


def stepper(model: nn.Module, optimizer: Any, *after: Any) -> Callable[[], None]:
    """Return a function that takes one step of the softmax loss."""
    features = torch.randint(FEATURES, (PERIOD, BATCH, NON_ZEROS))
    batches = cycle(zip(features, torch.randint(OUTPUTS, (PERIOD, BATCH)), strict=True))

    def step() -> None:
        inputs, classes = next(batches)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), classes).backward()
        for each in (optimizer.step, *after):
            each()

    return step


def gossiping(**options: Any) -> Callable[[], None]:
    """Ours, with the penalty and the average."""
    model, graph = embedding(), Topology.one_peer(dist.get_world_size())
    optimizer = TVW(model.parameters(), LAM, max_lr=1e-2, lazy_steps=PERIOD)
    GossipHook(graph, gossip_every=PERIOD, **options).register(optimizer)
    return stepper(model, optimizer, TimeWeightedAverage(model, every=PERIOD).update)


def on_ranks(rank: int, laps: int) -> Times:
    """Return the seconds a step of each contestant, over laps that each hold one round."""
    torch.manual_seed(rank)
    wrapped = DistributedDataParallel(embedding())
    steps = {
        "torch-tvw": gossiping(),
        "torch-tvw, int8": gossiping(compression="int8"),
        "torch-tvw, drift correction": gossiping(correct_drift=True),
        "DDP, with no penalty": stepper(wrapped, torch.optim.SGD(wrapped.parameters(), 1e-2)),
    }
    times: Times = {name: [] for name in steps}
    for _ in range(laps + 2):  # Two rounds touch every link's buffers.
        for name, step in steps.items():
            dist.barrier()
            times[name].append(
                (timed(partial(repeat, step, PERIOD)) + timed(dist.barrier)) / PERIOD
            )
    return {name: each[2:] for name, each in times.items()}


if __name__ == "__main__":
    from benchmarks.sparse_step import on_ranks

    for size in (2, 4):
        print(f"{size} ranks")
        report(Ranks().run(size, on_ranks, LAPS, limit=600)[0], "torch-tvw")
