"""`tvw train` with default options against known optima, and the iterations that proofs take."""

import json
import sys
import tempfile
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from benchmarks import datasets
from torch_tvw import load_model, polish
from torch_tvw.cli import main
from torch_tvw.solvers.polish.solver import Polish


def write(path: Path, X: Any, y: Any) -> None:
    """Save a matrix and its labels as `tvw train` reads them."""
    if isinstance(X, np.ndarray):
        np.savez(path, X=X, y=y)
    else:
        np.savez(
            path, data=X.data, indices=X.indices, indptr=X.indptr, shape=X.shape, format="csr", y=y
        )


def train(data: Path, *options: object) -> tuple[dict[str, Any], Any]:
    """Return the summary, and the weights followed by the bias."""
    out = data.with_name("out")
    words = ["train", data, "--scale", "none", *options, "--out", out, "--overwrite", "--quiet"]
    assert main(list(map(str, words))) == 0
    model = load_model(out)
    return json.loads((out / "summary.json").read_text()), np.append(model.weight, model.bias)


def iterations_from_zero(X: Any, y: Any, loss: str, lam: float) -> int:
    """Return the iterations that `torch_tvw.polish` takes to prove 1e-3."""
    linear = torch.nn.Linear(X.shape[1], 1, dtype=torch.float64)
    torch.nn.utils.vector_to_parameters(torch.zeros(X.shape[1] + 1).double(), linear.parameters())
    with patch.object(Polish, "iterate", autospec=True, side_effect=Polish.iterate) as iterate:
        assert polish(linear, X, y, loss=loss, lam=lam) <= 1e-3
    return iterate.call_count


def table(folder: Path, data: Path) -> None:
    """Print a row for each known optimum. Its gaps are the worst of four runs."""
    print("| data | λ | loss | true gap | proven gap | from zero | shuffled | by label | to 1e-6 |")
    print("| --- " * 9 + "|")
    for (name, lam), optima in datasets.OPTIMA.items():
        write(data, *datasets.load(folder, name))
        for loss in optima:
            common, true, proven = ["--loss", loss, "--lam", lam], [], []
            counts: dict[str, set[int]] = {"shuffle": set(), "by-label": set()}
            for nodes, split in product((4, 20), counts):
                summary, model = train(data, *common, "--nodes", nodes, "--split", split)
                true.append(datasets.gap(folder, name, lam, loss, model))
                proven.append(summary["gap"])
                counts[split].add(summary["polish_iterations"])
            cells = [name, f"{lam:.0e}", loss, f"{max(true):.0e}", f"{max(proven):.1e}"]
            cells += [str(iterations_from_zero(*datasets.load(folder, name), loss, lam))]
            cells += [", ".join(map(str, sorted(each))) for each in counts.values()]
            tight = (
                train(data, *common, "--tol", 1e-6)[0] if loss != "hinge" else {"converged": True}
            )
            assert tight["converged"]
            print(f"| {' | '.join(cells)} | {tight.get('polish_iterations', '')} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        table(Path(sys.argv[1]), Path(scratch, "rows.npz"))
