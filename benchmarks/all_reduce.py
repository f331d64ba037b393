"""One rank of L-BFGS over all-reduce, and of `torch_tvw.polish` from zero, on Covertype.

    python -m benchmarks.all_reduce ROWS.npz SPLIT LOSS

Rank 0 prints the seconds that each takes to a gap of 1e-3, as JSON.
"""

import json
import sys
import time
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
from scipy.optimize import minimize

from benchmarks import covertype
from torch_tvw import polish
from torch_tvw.solvers.polish.certificate import Certificate
from torch_tvw.solvers.polish.solver import Polish
from torch_tvw.solvers.sgd.shards import split_rows

GAP = 1e-3


def lbfgs(X: Any, y: Any, loss: str, rows: int) -> float:
    """Return the seconds until it has seen the gap. It is told the optimum, and proves nothing."""
    signs, reached = (2 * y - 1).astype(np.float32), []

    def objective(w: Any) -> tuple[float, Any]:
        dist.all_reduce(sums := torch.from_numpy(covertype.loss_and_gradient(X, signs, loss, w)))
        value = sums[0].item() / rows + covertype.LAM / 2 * w @ w
        if value <= covertype.OPTIMA[loss] * (1 + GAP):
            reached.append(time.perf_counter())
        return value, (sums[1:].numpy() / rows + covertype.LAM * w) * (not reached)

    dist.barrier()
    start = time.perf_counter()
    minimize(
        objective,
        np.zeros(X.shape[1] + 1),
        jac=True,
        method="L-BFGS-B",
        options={"ftol": 0, "maxcor": 30},
    )
    return reached[0] - start


def polish_alone(X: Any, y: Any, loss: str) -> float:
    """Return the seconds from its first pass to its proof, so without connecting."""
    linear, began, start = torch.nn.Linear(X.shape[1], 1, dtype=torch.float64), [], Polish.start

    def start_at_zero(solver: Polish, model: Any, iterations: int) -> None:
        began.append(time.perf_counter())
        start(solver, 0 * model, iterations)

    def note_end(certificate: Certificate, tol: float) -> bool:
        began.append(time.perf_counter())
        return certificate.gap <= tol

    with (
        patch.object(Polish, "start", start_at_zero),
        patch.object(Certificate, "proves", note_end),
    ):
        assert polish(linear, X, y, loss=loss, lam=covertype.LAM) <= GAP
    return began[-1] - began[0]


def main(path: str, split: str, loss: str) -> None:
    """Take the rows that the compiled engine's node of this rank would."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    rank, data = dist.get_rank(), np.load(path)
    (rows,) = split_rows(data["y"], dist.get_world_size(), split, 0, range(rank, rank + 1)).rows
    X, y = data["X"][rows], data["y"][rows]
    seconds = {
        "all-reduce L-BFGS": lbfgs(X, y, loss, len(data["y"])),
        "the polish alone": polish_alone(X, y, loss),
    }
    if rank == 0:
        print(json.dumps(seconds))
    dist.barrier()


if __name__ == "__main__":
    main(*sys.argv[1:])
