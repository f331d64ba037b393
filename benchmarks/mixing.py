"""Gaps and messages on a9a sorted by label: int8, lazy steps, and the choice of a graph.

Nothing is timed. The nodes are `tests/simulation.py`, which the tests hold equal to real ranks.
"""

import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.datasets import OPTIMA, load
from tests.paper import ball
from tests.simulation import simulate
from torch_tvw import suggest_settings
from torch_tvw.topology.graph import named_topology

LAM, BATCH, GAP, SEEDS = 1e-4, 8, 1e-2, (0, 1, 2)
STEPS, MOST_MESSAGES, PERIODS = 6_000, 5_000, (1, 2, 3, 10)


class Problem:
    """The rows, times their signs, in equal shards of which all but one hold a single class."""

    def __init__(self, folder: Path, loss: str) -> None:
        X, y = load(folder, "a9a")
        rows = np.column_stack([X.toarray(), np.ones(len(y))]) * (2 * y - 1)[:, None]
        self.rows, self.loss = rows[np.argsort(y, kind="stable")], loss
        self.settings = suggest_settings(X.toarray(), y, loss=loss, lam=LAM, batch_size=BATCH)

    def run(
        self, graph: str, nodes: int, seed: int, sparse: bool = False, **options: Any
    ) -> Iterator[Any]:
        """Train with drift correction, on batches that each node draws from its shard."""
        random, ends = np.random.default_rng(seed), np.linspace(0, len(self.rows), nodes + 1)

        def gradient(_: int, w: Any) -> Any:
            drawn = random.uniform(ends[:-1, None], ends[1:, None], (nodes, BATCH))
            batch = self.rows[drawn.astype(int)]
            margins = (batch @ w[:, :, None]).transpose(0, 2, 1)
            slopes = margins < 1 if self.loss == "hinge" else 0.5 - np.tanh(margins / 2) / 2
            mean = (slopes @ batch)[:, 0] / -BATCH
            return np.ma.array(mean, mask=~batch.any(axis=1)) if sparse else mean

        settings = dict(self.settings)
        settings["project"] = ball(settings.pop("projection").radius)
        settings["max_lr_hold"] *= nodes  # As `suggest_settings` does among so many ranks.
        start, matrices = np.zeros(self.rows.shape[1]), named_topology(graph, nodes).matrices
        return simulate(gradient, start, matrices, LAM, correct_drift=True, **settings, **options)

    def gap(self, state: Any) -> float:
        """Return the gap of the worst node's average."""
        w = state.averages
        margins = w @ self.rows.T
        losses = np.maximum(0, 1 - margins) if self.loss == "hinge" else np.logaddexp(0, -margins)
        objectives = losses.mean(axis=1) + LAM / 2 * (w * w).sum(axis=1)
        return float(objectives.max() / OPTIMA["a9a", LAM][self.loss] - 1)


def final_gaps(problem: Problem, graph: str, period: int) -> None:
    """Print how each option changes the gap after a fixed number of steps on 8 nodes."""

    def gaps(**options: Any) -> Any:
        runs = (problem.run(graph, 8, seed, gossip_every=period, **options) for seed in SEEDS)
        return np.array([problem.gap(next(islice(run, STEPS - 1, None))) for run in runs])

    exact, lazy = gaps(), {"lazy_steps": period, "every": period}
    print(f"{problem.loss}, {graph} of 8, a round every {period} steps: {np.median(exact):.2e}")
    variants = {"int8": {"compression": "int8"}, "lazy steps": lazy}
    for name, options in (variants | {"lazy steps, sparse": lazy | {"sparse": True}}).items():
        ratios = gaps(**options) / exact
        print(f"  {name}: {ratios.min():.2f}–{ratios.max():.2f}× that gap", flush=True)


def messages_to_gap(problem: Problem, graph: str) -> str:
    """Return the least that a node of 32 sends until all are within the gap, over the periods."""
    least, answer = MOST_MESSAGES, f"over {MOST_MESSAGES:,} messages"
    for period in PERIODS:
        due = 100.0
        for state in problem.run(graph, 32, SEEDS[0], gossip_every=period):
            if (sent := state.messages // 32) >= least:
                break
            if state.step >= due:
                due *= 1.05
                if problem.gap(state) <= GAP:
                    least = sent
                    answer = f"{sent:,} messages, in {state.step:,} steps at gossip_every={period}"
                    break
    return answer


def main(folder: Path) -> None:
    """Print both comparisons."""
    for loss in ("logistic", "hinge"):
        problem = Problem(folder, loss)
        final_gaps(problem, "ring", 10)
        print(f"{loss}, 32 nodes to a gap of {GAP:g}")
        for graph in ("one-peer", "exponential", "ring"):
            print(f"  {graph}: {messages_to_gap(problem, graph)}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
