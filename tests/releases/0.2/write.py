"""How release 0.2 wrote this folder, but for interface.txt. It runs only with that release."""

import json
import os
import pickle
import shutil
from pathlib import Path
from signal import SIGINT
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import torch

import torch_tvw as tvw
from tests.ranks import Ranks
from tests.releases import programs
from tests.releases.programs import TASKS, load, made_up_rows
from torch_tvw import lightning
from torch_tvw._support.signals import Interrupted
from torch_tvw.cli import main
from torch_tvw.training.checkpoints import Checkpoints

HERE = Path(__file__).parent
RUNS = {"hinge": "--loss hinge", "logistic": "--loss logistic --l1 0.05"}
COMMON = "--lam 0.05 --scale none --nodes 2 --epochs 4 --checkpoint-every 2 --tol 1e-6 --quiet"


def store(name, thing):
    (HERE / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    return HERE / f"{name}.pickle"


def write_estimators():
    for loss, classes in TASKS.items():
        rows = made_up_rows(classes)
        for method in ("fit", "partial_fit"):
            options = {"lam": 0.05, "nodes": 2, "random_state": 0}
            estimator = (
                tvw.TVWClassifier(loss, **options) if classes else tvw.TVWRegressor(**options)
            )
            labels = {"classes": range(classes)} if classes and method == "partial_fit" else {}
            path = store(f"{loss}-{method}", getattr(estimator, method)(*rows, **labels))
            yield path.stem, programs.continue_estimator(load(path), loss)


def write_module(rank):
    torch.manual_seed(0)
    module = torch.nn.Linear(3, 1, dtype=torch.float64)
    module.optimizer = tvw.TVW(module.parameters(), 0.5, projection=tvw.L2Ball(2), max_lr=0.1)
    module.average = tvw.TimeWeightedAverage(module, every=3)
    graph = tvw.Topology.one_peer(2)
    options = {"gossip_every": 2, "correct_drift": True, "compression": "int8"}
    module.hook = used = tvw.GossipHook(graph, **options)
    programs.train_module(rank, module, range(7))
    module.hook = tvw.GossipHook(graph, **options)  # One that has met other ranks can't be pickled.
    module.hook.load_state_dict(used.state_dict())
    store(f"module-rank-{rank}", module)


def write_lightning(ranks):
    for name, size in (("lightning-new", 2), ("lightning-fitted", 1)):
        module = lightning.LinearModel(3, loss="logistic", lam=0.05, max_lr=0.5).double()
        module.callbacks = (
            lightning.TimeWeightedAveraging(every=2),
            lightning.NetworkMonitor(torch.ones(4), log_every_n_steps=2),
            lightning.Polishing(1e-6, max_iter=50),
        )
        if size == 2:
            module.strategy = lightning.GossipStrategy(gossip_every=2, compression="int8")
        else:
            programs.fit_lightning(module)
        path = store(name, module)
        yield name, ranks.run(size, programs.continue_lightning, path, init=False)[0][0]


def write_runs():
    write = Checkpoints.write
    for loss, options in RUNS.items():
        table = np.column_stack(made_up_rows(TASKS[loss]))
        np.savetxt(f"{loss}.csv", table, "%.6g", ",", header="a,b,c,label", comments="")
        shutil.copy(f"{loss}.csv", HERE)
        for stage, iterations in (("gossip", 0), ("polish", 2)):

            def write_and_stop(self, checkpoint, iterations=iterations):
                write(self, checkpoint)
                if checkpoint.step and checkpoint.iterations == iterations:
                    raise Interrupted(SIGINT, "Stopped.")

            run = f"{loss}-in-{stage}"
            words = ["train", f"{loss}.csv", *options.split(), *COMMON.split(), "--out", run]
            with patch.object(Checkpoints, "write", write_and_stop):
                assert main(words) == 128 + SIGINT
            shutil.copytree(f"{run}/checkpoints", HERE / run / "checkpoints")
            config = Path(run, "config.yaml").read_text().replace(f"{os.getcwd()}/", "")
            (HERE / run / "config.yaml").write_text(config)


def write_model():
    """A model with a column of each kind but free text, whose weights would fill megabytes."""
    X, y = made_up_rows(3)
    lines = [
        f"{a},{'' if b > 1.5 else b},{'red' if c > 0 else 'blue'},{'xyz'[label]}"
        for (a, b, c), label in zip(X, y, strict=True)
    ]
    Path("table.csv").write_text("\n".join(["a,b,colour,label", *lines, ""]))
    shutil.copy("table.csv", HERE)
    assert main(["train", "table.csv", "--loss", "logistic", "--lam", "0.05", "--out", "run"]) == 0
    model = load(store("model", tvw.load_model("run")))
    return model.predict_proba("table.csv")[:8].tolist()


if __name__ == "__main__":
    assert tvw.__version__ == "0.2.0"
    with TemporaryDirectory() as scratch:
        ranks = Ranks()
        ranks.run(2, write_module)
        numbers = {"module": ranks.run(2, programs.continue_module, HERE)}
        numbers |= dict(write_lightning(ranks)) | dict(write_estimators())
        os.chdir(scratch)
        write_runs()
        numbers["model"] = write_model()
    lines = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in numbers.items())
    (HERE / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
