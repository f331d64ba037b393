"""How the compiled engine scales with threads, rows and nodes, and how near memory's pace it is."""

import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import covertype
from benchmarks.timing import duration, race, ratio, report
from torch_tvw import Topology, TVWClassifier
from torch_tvw.distributed.partition import Partition
from torch_tvw.objective.losses import make_loss
from torch_tvw.objective.problem import Problem
from torch_tvw.objective.rows import Rows, measure
from torch_tvw.solvers.sgd.engine import CompiledEngine
from torch_tvw.solvers.sgd.settings import choose_settings
from torch_tvw.solvers.sgd.shards import split_rows


def epoch(X: Any, y: Any, loss: str, threads: int) -> Callable[[], None]:
    """Return a function that runs `fit`'s one epoch, with its shuffle and its rounds."""
    problem, ring = Problem.of(rows := Rows(X, y), make_loss(loss), covertype.LAM), Topology.ring(4)
    steps = -(-len(X) // 4)
    rule = choose_settings(problem, measure(rows), ring, steps).rule(problem, ring)
    shards, rule = split_rows(y, 4, "shuffle", 0, range(4)), rule._replace(predicts=False)
    return lambda: CompiledEngine(rows, rule, Partition(ring), shards, threads).run(steps)


def peak_bytes(work: Callable[[], object]) -> int:
    """Return the most memory that `work` holds at once."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main(folder: Path) -> None:
    """Print each ratio."""
    X, y = covertype.load(folder)
    ones = np.ones(X.shape[1], np.float32)
    for threads in (1, 2):
        print(f"An epoch against a sequential pass, on {threads} threads")
        contestants = {"X @ w": partial(np.dot, X, ones), "X.sum()": X.sum}
        contestants |= {loss: epoch(X, y, loss, threads) for loss in covertype.OPTIMA}
        with threadpool_limits(threads):
            report(race(contestants, laps=9), "X @ w")

    def fit(rows: Any = X, labels: Any = y, **options: Any) -> Callable[[], object]:
        return partial(TVWClassifier(random_state=0, **options).fit, rows, labels)

    for epochs in (1, 5):
        times = race({str(jobs): fit(epochs=epochs, n_jobs=jobs) for jobs in (1, 2)}, laps=9)
        print(f"One thread over two, {epochs} epochs: {ratio(times['1'], times['2'])}")
    tenfold = fit(np.tile(X, (10, 1)), np.tile(y, 10), epochs=1)
    times = race({"all": fit(epochs=1), "tenfold": tenfold}, laps=7)
    print(f"Ten copies of the rows over one: {ratio(times['tenfold'], times['all'])}")
    print(f"fit holds {peak_bytes(fit(epochs=1)) / X.nbytes:.2f}× the matrix beside it")

    print("Rings with 500 rows a node, gossiping at each step of one epoch")
    rings = {
        f"{n:,} nodes": fit(X[: 500 * n], y[: 500 * n], nodes=n, epochs=1, gossip_every=1)
        for n in (100, 1000)
    }
    times = race(rings, laps=7)
    for name, work in rings.items():
        print(f"  {name}: {duration(times[name])}, {peak_bytes(work) / 1e6:.1f} MB")
    print(f"  time: {ratio(*reversed(times.values()))}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
