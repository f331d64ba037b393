"""Untuned, preconditioned gossip on real ranks, against tuned Adam and the plain suggestion.

Nothing is timed. Features, optima and Adam's results stay in `CACHE` until it is deleted.
"""

import copy
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from benchmarks import datasets, features
from tests.ranks import Ranks
from torch_tvw import TVW, GossipHook, TimeWeightedAverage, Topology, polish, suggest_settings
from torch_tvw._support.tensors import to_tensor
from torch_tvw.objective.losses import make_loss

CACHE = Path(tempfile.gettempdir(), "torch-tvw-features")
NODES, EPOCHS, LONG_RUN, BATCH_SIZES = 4, 5, 50, (32, 256)
FEATURES = {"pixels": 1e-3, "resnet18": 1e-3, "resnet50": 1e-3, "minilm": 1e-4, "distilgpt2": 1e-2}
TABLES = {"a9a": 1e-4, "news20": 1e-4, "Covertype": 1e-4}  # Both give each set's λ.
ADAM_RATES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1, 1.0)


@lru_cache(maxsize=1)
def rows_of(data: Path, name: str) -> tuple[Any, Tensor]:
    """Return a matrix and its targets, which are ±1 for each output."""
    X, y = features.load(name, data, CACHE) if name in FEATURES else datasets.load(data, name)
    signs = 2.0 * nn.functional.one_hot(torch.as_tensor(y)) - 1
    return X.numpy() if torch.is_tensor(X) else X, signs if signs.shape[1] > 2 else signs[:, 1:]


def remembered(key: str, measure: Callable[[], float]) -> float:
    """Return what `measure` returns, or once did."""
    path = CACHE / f"{key}.json"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        path.write_text(json.dumps(measure()))
    return json.loads(path.read_text())


@dataclass(frozen=True)
class Case:
    """A set of rows with a loss, and how the nodes take them."""

    data: Path
    name: str
    loss: str
    batch_size: int
    by_label: bool = False

    @property
    def lam(self) -> float:
        return (FEATURES | TABLES)[self.name]

    @property
    def rows(self) -> tuple[Any, Tensor]:
        return rows_of(self.data, self.name)

    @property
    def classes(self) -> Tensor:
        signs = self.rows[1]
        return signs.argmax(dim=1) if signs.shape[1] > 1 else (signs[:, 0] > 0).long()

    def model(self) -> nn.Linear:
        model = nn.Linear(*(each.shape[1] for each in self.rows))
        for parameter in model.parameters():
            nn.init.zeros_(parameter)
        return model

    def shards(self) -> Tensor:
        """Return the numbers of each node's rows."""
        order = torch.randperm(len(self.classes), generator=torch.Generator().manual_seed(0))
        if self.by_label:
            order = order[self.classes[order].argsort(stable=True)]
        return order[: len(order) // NODES * NODES].reshape(NODES, -1)

    def batches(self, epochs: int) -> Iterator[Tensor]:
        """Yield each step's row numbers, of shape (nodes, batch size). It drops a short batch."""
        shards, generator = self.shards(), torch.Generator().manual_seed(1)
        for _ in range(epochs):
            order = torch.randperm(shards.shape[1], generator=generator)
            whole = len(order) // self.batch_size * self.batch_size
            yield from shards[:, order[:whole]].split(self.batch_size, dim=1)

    def mean_loss(self, model: nn.Linear, chosen: Tensor) -> Tensor:
        X, signs = self.rows
        scores = model(to_tensor(X[chosen.numpy()]).to(model.weight))
        return make_loss(self.loss, model.out_features).row_losses(scores, signs[chosen]).mean()

    @torch.no_grad()
    def objective(self, model: nn.Linear) -> float:
        model = copy.deepcopy(model).double()
        penalty = self.lam / 2 * sum(each.square().sum() for each in model.parameters())
        return float(self.mean_loss(model, torch.arange(len(self.classes))) + penalty)

    def excess(self, model: nn.Linear) -> float:
        """Return f/f* − 1."""
        known = datasets.OPTIMA.get((self.name, self.lam), {}).get(self.loss)
        optimum = known or remembered(f"{self.name} {self.loss}", self.optimum)
        return self.objective(model) / optimum - 1

    def optimum(self) -> float:
        """Return f*: from the normal equations for the squared loss, or else from the polish."""
        (X, signs), model = self.rows, self.model().double()
        if self.loss == "squared":
            X = nn.functional.pad(torch.tensor(X).double(), (0, 1), value=1.0)
            ridge = self.lam / 2 * len(X) * torch.eye(X.shape[1])
            solution = torch.linalg.solve(X.T @ X + ridge, X.T @ signs.double())
            model.load_state_dict({"weight": solution[:-1].T, "bias": solution[-1]})
        else:
            options = {"loss": self.loss, "lam": self.lam, "max_iter": 3000}
            tol = 1e-3 if self.loss == "hinge" else 1e-5
            assert polish(model, X, self.classes, tol=tol, **options) <= tol
        return self.objective(model)


def adam(case: Case, rate: float) -> float:
    """Return Adam's excess. All-reduce makes one batch of all nodes' batches."""
    model, batches = case.model(), list(case.batches(EPOCHS))
    optimizer = torch.optim.Adam(model.parameters(), rate, weight_decay=case.lam, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        case.mean_loss(model, batch.flatten()).backward()
        optimizer.step()
        schedule.step()
    return case.excess(model)


def best_adam(case: Case) -> float:
    """Return the least excess of all rates."""
    key = f"{case.name} {case.loss} {case.batch_size} {case.by_label} adam"
    return min(remembered(f"{key} {rate}", partial(adam, case, rate)) for rate in ADAM_RATES)


def gossip(rank: int, case: Case, stops: tuple[int, ...], precondition: bool) -> list[nn.Linear]:
    """Return the trained model after each of so many epochs. No setting knows the run's length."""
    (X, signs), own = case.rows, case.shards()[rank].numpy()
    settings = suggest_settings(
        X[own],
        (signs if case.loss == "squared" else case.classes)[own],
        loss=case.loss,
        lam=case.lam,
        batch_size=case.batch_size,
        precondition=precondition,
    )
    model, trained = case.model(), []
    optimizer = TVW(model.parameters(), case.lam, **settings)
    hook = GossipHook(Topology.ring(NODES), correct_drift=case.by_label).register(optimizer)
    average = TimeWeightedAverage(model)
    for step, batch in enumerate(case.batches(max(stops)), start=1):
        optimizer.zero_grad()
        case.mean_loss(model, batch[rank]).backward()
        optimizer.step()
        average.update()
        if step / (len(own) // case.batch_size) in stops:
            with average.applied():
                trained.append(copy.deepcopy(model).requires_grad_(False))
            for parameter in trained[-1].parameters():
                dist.all_reduce(parameter.div_(NODES))
    hook.remove()
    return trained


def ours(case: Case, stops: tuple[int, ...] = (EPOCHS,), precondition: bool = True) -> list[float]:
    """Return the excess of gossip on real ranks, after each of so many epochs."""
    models = Ranks().run(NODES, gossip, case, stops, precondition, limit=3600)[0]
    return [case.excess(model) for model in models]


def against_adam(data: Path) -> None:
    """Print a row for each case, and then the ratios' geometric mean and the worst."""
    print("| features | loss | batch | by label | Adam | ours | ratio | ours, 50 epochs |")
    ratios, gains = [], []
    losses = "logistic", "hinge", "squared"
    for options in product(FEATURES, losses, BATCH_SIZES, (False, True)):
        theirs = best_adam(case := Case(data, *options))
        short, long = ours(case, (EPOCHS, LONG_RUN))
        ratios.append(short / theirs)
        gains.append(long / short)
        cells = [*map(str, options), *(f"{x:.3g}" for x in (theirs, short, short / theirs, long))]
        print(f"| {' | '.join(cells)} |", flush=True)
    for name, values in ("Ours over Adam", ratios), ("Fifty epochs over five", gains):
        print(f"{name}: {geometric_mean(values):.2f}, and {np.max(values):.2f} at worst.\n")


def against_plain(data: Path) -> None:
    """Print the excess with and without a preconditioner, on tables and text."""
    print("| data | loss | batch | plain | preconditioned |")
    for options in product(TABLES, ("logistic", "hinge", "squared-hinge"), BATCH_SIZES):
        excesses = [ours(Case(data, *options), precondition=on)[0] for on in (False, True)]
        cells = [*map(str, options), *(f"{each:.2g}" for each in excesses)]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    from benchmarks import precondition  # The ranks can't import from `__main__`.

    precondition.against_adam(Path(sys.argv[1]))
    precondition.against_plain(Path(sys.argv[1]))
