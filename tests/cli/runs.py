"""Small data files, and running `tvw` in this process or as real ones."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from io import StringIO
from tempfile import TemporaryFile
from types import SimpleNamespace

import numpy as np
import psutil
from safetensors.numpy import load_file
from scipy.optimize import minimize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.ranks import Ranks
from torch_tvw.cli import main

LIMIT = 120


def make_rows(rows=600, classes=2, seed=0):
    random = np.random.default_rng(seed)
    X = (random.normal(size=(rows, 5)) + 0.3).round(3).astype(np.float32).astype(float)
    scores = X @ np.random.default_rng(7).normal(size=(5, max(classes, 1)))
    scores += random.normal(size=scores.shape)
    return X, scores.argmax(axis=1) if classes else scores[:, 0].round(3) + 10


def write_csv(path, X, y):
    rows = (
        ",".join(map(repr, [*row, label]))
        for row, label in zip(X.tolist(), y.tolist(), strict=True)
    )
    path.write_text("\n".join(["a,b,c,d,e,label", *rows]) + "\n")
    return path


def logistic_gap(folder, X, y, lam, weights=None):
    """The saved model's gap to L-BFGS's optimum, on unscaled rows."""

    def objective(w):
        losses = np.logaddexp(0, -(2 * y - 1) * (X @ w[:-1] + w[-1]))
        return np.average(losses, weights=weights) + lam / 2 * w @ w

    best = minimize(objective, np.zeros(X.shape[1] + 1), method="L-BFGS-B", tol=1e-12).fun
    return objective(coefficients(folder)[0]) / best - 1


def coefficients(folder, name="model"):
    tensors = load_file(folder / f"{name}.safetensors")
    return np.concatenate([tensors["weight"], tensors["bias"][..., None]], axis=-1)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def model_bytes(folder):
    return [(folder / f"{name}.safetensors").read_bytes() for name in ("model", "nodes")]


def curves(folder):
    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    return {
        tag.removeprefix("network/"): {point.step: point.value for point in events.Scalars(tag)}
        for tag in events.Tags()["scalars"]
    }


def tvw(*words):
    """Run the command in this process."""
    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        status = main([str(word) for word in words])
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


@contextmanager
def started(*words, prefix=(), python=("-m", "torch_tvw"), env=None, **options):
    """Start the command as a process of its own, and end it and its children afterwards."""
    process = subprocess.Popen(
        [*prefix, sys.executable, *python, *map(str, words)],
        env=os.environ | (env or {}), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
        **options,
    )  # fmt: skip
    try:
        yield process
    finally:
        if process.poll() is None:
            for each in [*children(process), process]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
            process.communicate(timeout=LIMIT)


def finish(process):
    out, err = process.communicate(timeout=LIMIT)
    assert "Traceback" not in err, err
    return SimpleNamespace(status=process.returncode, out=out, err=err)


def launch(*words, **options):
    with started(*words, **options) as process:
        return finish(process)


def forked(*words):
    """Do as `launch` does, in a process that has made its imports already."""
    (result,) = Ranks().run(1, _run_into_files, words, init=None)
    assert "Traceback" not in result.err, result.err
    return result


def _run_into_files(_, words):
    with TemporaryFile("w+") as out, TemporaryFile("w+") as err:
        os.dup2(out.fileno(), sys.stdout.fileno())  # The processes of a run inherit them.
        os.dup2(err.fileno(), sys.stderr.fileno())
        status = main([str(word) for word in words])
        for stream, file in ((sys.stdout, out), (sys.stderr, err)):
            stream.flush()
            file.seek(0)
        return SimpleNamespace(status=status, out=out.read(), err=err.read())


def children(process):
    """The ranks of a `--processes` run, in order."""
    found = psutil.Process(process.pid).children(recursive=True)
    return sorted(found, key=lambda child: (child.create_time(), child.pid))


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def job_variables(size, address="127.0.0.1"):
    """What a launcher sets for each rank."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    common = {"WORLD_SIZE": str(size), "MASTER_ADDR": address, "MASTER_PORT": str(port)}
    return [common | {"RANK": str(rank), "NUMBA_NUM_THREADS": "1"} for rank in range(size)]


def wait_until(condition):
    deadline = time.monotonic() + LIMIT
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.005)


def checkpoint_steps(folder):
    return [int(path.name.split("-")[1]) for path in folder.glob("checkpoints/step-*")]


def wait_for_training(*folders):
    wait_until(lambda: all(checkpoint_steps(each) for each in folders))
