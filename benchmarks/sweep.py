"""Choosing among ten λs, as `Polishing` does, against one polish at the smallest of them."""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from benchmarks import datasets, features
from benchmarks.precondition import CACHE
from benchmarks.timing import race, report
from torch_tvw import polish
from torch_tvw.distributed.rendezvous import DEFAULT_TIMEOUT, Rendezvous
from torch_tvw.linear.polishing import polish_path

LAMS = np.logspace(-0.5, -5, 10).tolist()
OPTIONS: dict[str, Any] = {"loss": "logistic", "l1": 0.0, "tol": 1e-3, "max_iter": 1000}
OPTIONS |= {"penalize_bias": False}


def compare(folder: Path, name: str) -> None:
    """Race the two on four fifths of the rows. The sweep chooses by the rest."""
    is_dense = name in features.MAKERS
    X, y = features.load(name, folder, CACHE) if is_dense else datasets.load(folder, name)
    y, held = np.asarray(y, int), np.arange(len(y)) % 5 == 0
    training, held_out = (X[~held], y[~held], None), (X[held], y[held], None)
    layer = partial(nn.Linear, X.shape[1], y.max() + 1 if y.max() > 1 else 1)

    def sweep() -> tuple[float, float]:
        options, alone = OPTIONS | {"lam": LAMS}, Rendezvous.alone(DEFAULT_TIMEOUT)
        return polish_path(layer(), lambda: training, lambda: held_out, options, alone)

    def single() -> float:
        return polish(layer(), *training[:2], lam=LAMS[-1], **OPTIONS)

    print("{}: λ = {:.2g} is chosen, and a gap of {:.1e} proven".format(name, *sweep()))
    report(race({"the smallest λ": single, "ten λs": sweep}, laps=3), "the smallest λ")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for each in ("resnet18", "minilm", "a9a", "news20"):
        compare(Path(sys.argv[1]), each)
