"""news20's 1.24 million weights to a gap of 1e-2, on 4 hosts whose links are limited in bandwidth.

It needs root, and Debian's iproute2 on a kernel with the token bucket filter.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import normalize
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

from benchmarks.network import HOSTS, LAPS, on_hosts
from benchmarks.timing import Times, report
from tests.hosts import Hosts
from torch_tvw import TVW, GossipHook, TimeWeightedAverage, Topology

# The optimum of the softmax loss on unit rows, without a bias, is from L-BFGS.
LAM, CLASSES, OPTIMUM, GAP, MBITS, MOST_EXCHANGES = 1e-4, 20, 1.404666, 1e-2, 50, 40
# The fewest exchanges among a dozen settings each. `parts` is the batches in a rank's rows.
GOSSIP = {"parts": 2, "period": 4, "max_lr": 700.0}
DDP = {"parts": 1, "period": 1, "lr": 1300.0, "momentum": 0.35}
PLANS: dict[str, dict[str, Any]] = {
    "plugin, int8": GOSSIP | {"compression": "int8"},
    "plugin": GOSSIP | {"compression": None},
    "DDP, fp16_compress_hook": DDP | {"halves": True},
    "DDP": DDP | {"halves": False},
}


class Product(torch.autograd.Function):
    """X @ W for SciPy's sparse X, which is faster on a CPU than torch's own."""

    @staticmethod
    def forward(context: Any, weights: Any, X: Any) -> Any:
        context.X = X
        return torch.from_numpy(X @ weights.detach().numpy())

    @staticmethod
    def backward(context: Any, slopes: Any) -> Any:
        return torch.from_numpy(context.X.T @ slopes.numpy()), None


class Model(nn.Module):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(features, CLASSES))

    def forward(self, X: Any, y: Any) -> Any:
        return cross_entropy(Product.apply(self.weights, X), y)


def exchanges(plan: dict[str, Any], X: Any, y: Any) -> Iterator[Any]:
    """Set up, and yield a function that gives the model's weights before each exchange's steps."""
    model = forward = Model(X.shape[1])
    own = np.arange(dist.get_rank(), len(y), HOSTS)
    batches = [(X[rows], y[rows]) for rows in np.array_split(own, plan["parts"])]
    average = hook = None
    if "compression" in plan:
        optimizer = TVW(model.parameters(), LAM, max_lr=plan["max_lr"])
        options = {"gossip_every": plan["period"], "compression": plan["compression"]}
        hook = GossipHook(Topology.one_peer(HOSTS), correct_drift=True, **options)
        hook.register(optimizer)
        average = TimeWeightedAverage(model)
    else:
        optimizer = torch.optim.SGD(model.parameters(), plan["lr"], plan["momentum"], 0, LAM)
        forward = DistributedDataParallel(model, init_sync=False, gradient_as_bucket_view=True)
        if plan["halves"]:
            forward.register_comm_hook(None, fp16_compress_hook)
        for _ in range(2):  # It rebuilds its buckets once, with collectives.
            forward(*batches[0]).backward()

    def weights() -> Any:
        return average.state_dict()["averages"]["weights"] if average else model.weights.detach()

    try:
        while True:
            yield weights
            for step in range(plan["period"]):
                optimizer.zero_grad()
                forward(*batches[step % len(batches)]).backward()
                optimizer.step()
                if average:
                    average.update()
    finally:
        if hook:
            hook.remove()


def most(value: float) -> float:
    """Return the greatest of the ranks' values."""
    dist.all_reduce(greatest := torch.tensor(value, dtype=torch.float64), dist.ReduceOp.MAX)
    return greatest.item()


def bytes_sent() -> int:
    """Return all that this host has put on its link."""
    return int(Path("/sys/class/net/eth0/statistics/tx_bytes").read_text())


def to_the_gap(plan: dict[str, Any], X: Any, y: Any) -> dict[str, float]:
    """Train until every rank is within the gap. The clock stops while that is measured."""
    run = exchanges(plan, X, y)
    weights, seconds = next(run), 0.0
    dist.barrier()
    before = bytes_sent()
    for count in range(1, MOST_EXCHANGES):
        start = time.perf_counter()
        next(run)
        seconds += most(time.perf_counter() - start)
        w = weights()
        objective = cross_entropy(Product.apply(w, X), y) + LAM / 2 * w.square().sum()
        if most(objective.item() / OPTIMUM - 1) <= GAP:
            return {"seconds": seconds, "exchanges": count, "bytes": most(bytes_sent() - before)}
    raise SystemExit(f"{plan} did not reach the gap.")


def on_a_host(rows: str, laps: str) -> None:
    """Run every plan in turn. Rank 0 prints the results as JSON."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    X, y = torch.load(rows, weights_only=False)
    results = [{k: to_the_gap(plan, X, y) for k, plan in PLANS.items()} for _ in range(int(laps))]
    if dist.get_rank() == 0:
        print(json.dumps(results))
    dist.barrier()


def limit_links(hosts: Hosts) -> bool:
    """Limit both directions of each host's link, and return whether this machine can."""
    limit = f"root tbf rate {MBITS}mbit burst 64kb latency 200ms"
    ends = [(name, "eth0") for name in hosts.names]
    ends += [(hosts.switch, f"port{i}") for i in range(HOSTS)]
    commands = (f"tc -n {name} qdisc add dev {device} {limit}".split() for name, device in ends)
    return all(subprocess.run(each, timeout=30).returncode == 0 for each in commands)


def main(folder: Path, laps: int = LAPS) -> None:
    """Race the plugin against DDP, each with and without its compression."""
    if os.geteuid() or not all(map(shutil.which, ("ip", "tc"))):
        print(f"Skipped. {__doc__.splitlines()[-1]}")
        return
    X, y = load_svmlight_file(folder / "news20.bz2", dtype=np.float32)
    order = np.random.default_rng(0).permutation(len(y))
    with tempfile.NamedTemporaryFile() as rows, Hosts(HOSTS) as hosts:
        torch.save((normalize(X)[order], torch.tensor(y[order]).long() - 1), rows.name)
        print(f"At {MBITS} Mbit/s" if limit_links(hosts) else "No limit: only the bytes count")
        results = on_hosts(hosts, "benchmarks.bandwidth", rows.name, laps)
    times: Times = {}
    for name, each in results[0].items():
        label = f"{name}: {each['exchanges']} exchanges, {each['bytes'] / 1e6:.1f} MB a host"
        times[label] = [lap[name]["seconds"] for lap in results]
    report(times, next(iter(times)))


if __name__ == "__main__":
    on_a_host(*sys.argv[1:]) if len(sys.argv) > 2 else main(Path(sys.argv[1]))
