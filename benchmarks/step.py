"""A training step of the plugin against DDP's, its parts alone, and a preconditioner's cost."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import cycle
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel

from benchmarks.timing import Times, race, report, timed
from tests.ranks import Ranks
from torch_tvw import TVW, GossipHook, TimeWeightedAverage, Topology, suggest_settings

BATCH, STEPS, LAPS, LAM = 8, 60, 7, 1e-4


def stepper(model: nn.Module, width: int, optimizer: Any = None, *after: Any) -> Callable[[], None]:
    """Return a function that takes one step of a linear SVM."""
    inputs, signs = torch.randn(BATCH, width), torch.randn(BATCH, 1).sign()

    def step() -> None:
        if optimizer:
            optimizer.zero_grad()
        (1 - signs * model(inputs)).relu().mean().backward()
        for each in (optimizer.step, *after) if optimizer else ():
            each()

    return step


def gossiping(width: int) -> Callable[[], None]:
    """Ours, with the update of the average."""
    model = nn.Linear(width, 1)
    optimizer = TVW(model.parameters(), lam=LAM, max_lr=1e-3)
    GossipHook(Topology.ring(dist.get_world_size())).register(optimizer)
    return stepper(model, width, optimizer, TimeWeightedAverage(model).update)


def all_reducing(width: int, group: Any = None) -> Callable[[], None]:
    """DDP with SGD."""
    model = DistributedDataParallel(nn.Linear(width, 1), process_group=group)
    return stepper(model, width, torch.optim.SGD(model.parameters(), 1e-3, weight_decay=LAM))


def decent_dp(width: int) -> Callable[[], None]:
    """Decent-DP on its ring, which steps inside backward() and talks to one neighbour a step."""
    from decent_dp.ddp import DecentralizedDataParallel
    from loguru import logger

    def sgd(named: Any) -> torch.optim.SGD:
        return torch.optim.SGD([each for _, each in named], 1e-3, weight_decay=LAM)

    logger.remove()
    topology = "ring" if dist.get_world_size() > 2 else "complete"
    return stepper(DecentralizedDataParallel(nn.Linear(width, 1), sgd, topology=topology), width)


def on_ranks(rank: int, width: int) -> Times:
    """Return the seconds a step of each contestant, lap by lap."""
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))  # As a process comes.
    dist.init_process_group("gloo")
    batch = partial(os.sched_setscheduler, 0, os.SCHED_BATCH, os.sched_param(0))
    with ThreadPoolExecutor(1, initializer=batch) as pool:
        helped = pool.submit(dist.new_group).result()
    steps = {
        "torch-tvw": gossiping(width),
        "DDP": all_reducing(width),
        "DDP, gloo's threads under SCHED_BATCH": all_reducing(width, helped),
        "Decent-DP": decent_dp(width),
    }

    def lap(step: Callable[[], None]) -> None:
        for _ in range(STEPS):
            step()
        dist.barrier(helped)

    times: Times = {name: [] for name in steps}
    for _ in range(LAPS + 1):
        for name, step in steps.items():
            dist.barrier(helped)
            times[name].append(timed(partial(lap, step)) / STEPS)
    return {name: laps[1:] for name, laps in times.items()}


def alone(tensors: int) -> None:
    """Time `TVW.step` and the average's update on one rank."""
    model = nn.ParameterList(torch.zeros(55) for _ in range(tensors))
    for parameter in model.parameters():
        parameter.grad = torch.ones_like(parameter)
    sgd = partial(torch.optim.SGD, lr=1e-3, weight_decay=LAM)
    steps = {
        "TVW.step": TVW(model.parameters(), lam=LAM, max_lr=1e-3).step,
        "SGD.step": sgd(model.parameters()).step,
        "SGD.step, foreach": sgd(model.parameters(), foreach=True).step,
        "SGD.step, fused": sgd(model.parameters(), fused=True).step,
    }
    updates = {
        "TimeWeightedAverage.update": TimeWeightedAverage(model).update,
        "AveragedModel.update_parameters": partial(AveragedModel(model).update_parameters, model),
    }
    print(f"{tensors} tensors of 55 weights")
    for calls in (steps, updates):
        times = race({n: partial(repeat, call, 200) for n, call in calls.items()}, laps=15, rest=0)
        report({n: [lap / 200 for lap in laps] for n, laps in times.items()}, next(iter(calls)))


def probe(precondition: bool) -> tuple[Callable[[], None], Callable[[], None]]:
    """Return a whole step on 2,048 features, 100 classes and 32 rows, and the optimizer's part."""
    X, y, model = torch.rand(1024, 2048), torch.randint(100, (1024,)), nn.Linear(2048, 100)
    options = {"loss": "logistic", "lam": LAM, "batch_size": 32, "precondition": precondition}
    optimizer = TVW(model.parameters(), LAM, **suggest_settings(X, y, **options))
    average, batches = TimeWeightedAverage(model), cycle(zip(X.split(32), y.split(32), strict=True))

    def step() -> None:
        inputs, classes = next(batches)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), classes).backward()
        optimizer.step()
        average.update()

    return step, optimizer.step


def preconditioning() -> None:
    """Time a preconditioned step against a plain one, on one rank."""
    parts = zip(("A whole step", "TVW.step alone"), probe(False), probe(True), strict=True)
    for part, plain, preconditioned in parts:
        print(f"{part} on 2,048 features and 100 classes")
        calls = {"plain": plain, "preconditioned": preconditioned}
        times = race({n: partial(repeat, call, 200) for n, call in calls.items()}, laps=15, rest=0)
        report({n: [lap / 200 for lap in laps] for n, laps in times.items()}, "plain")


def repeat(call: Callable[[], object], count: int) -> None:
    """Call `call` so many times."""
    for _ in range(count):
        call()


if __name__ == "__main__":
    from benchmarks.step import on_ranks

    preconditioning()
    for count in (1, 100):
        alone(count)
    for weights in (54, 47_236):
        for size in (2, 4, 8):
            print(f"{weights:,} weights on {size} ranks")
            report(Ranks().run(size, on_ranks, weights, init=False, limit=600)[0], "torch-tvw")
