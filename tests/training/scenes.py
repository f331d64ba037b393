"""Files and commands for several tests of `tvw train`, and the faults that they plant."""

import os
import signal
from pathlib import Path

import numpy as np
import scipy.sparse

from tests.cli.runs import make_rows, model_bytes, tvw, write_csv
from tests.exact import Exact
from tests.linear.polish.problems import draw

STORED = Path(__file__).parent / "stored"
SHORT = ["--scale", "none", "--lam", 0.01]


def write_wide(path, exact):
    X = scipy.sparse.csr_array(exact.X.astype(np.float32))
    X[0, [0, -1]] = 1  # So that the file shows its width.
    rows = (
        " ".join(f"{j}:{x!r}" for j, x in zip(r.indices, r.data.tolist(), strict=True))
        for r in (X[[i]] for i in range(X.shape[0]))
    )
    path.write_text("".join(f"{y} {row}\n" for y, row in zip(exact.y, rows, strict=True)))
    return X.toarray().astype(float)


def write_cases(data, tmp_path):
    """A narrow file, a wide one whose sums go by a tree, and private shards of unequal size."""
    wide = draw(0, "hinge", rows=300, width=9000)
    wide = Exact(write_wide(tmp_path / "wide.svm", wide), wide.y, "logistic", 0.01)
    X, y = make_rows()
    for node, rows in enumerate(np.split(np.argsort(y, kind="stable"), [30, 300, 310, 500])):
        write_csv(tmp_path / f"part-{node}.csv", X[rows], y[rows])
    common = [*SHORT, "--nodes", 5, "--epochs", 3, "--gossip-every", 20, "--tol"]
    return wide, [
        [data, *common, 1e-4, "--class-weight", "balanced", "--split", "by-label"],
        [tmp_path / "wide.svm", *common, 1e-8, "--loss", "logistic", "--split", "contiguous"],
        [tmp_path / "part-{node}.csv", *common, 1e-5, "--l1", 0.01],
    ]


def into(folder, commands, *more):
    return [[*words, *more, "--out", folder / str(i)] for i, words in enumerate(commands)]


def models(folder):
    return [model_bytes(each) for each in sorted(folder.iterdir())]


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


def interrupt(_):
    os.kill(os.getpid(), signal.SIGINT)


def fail_to_write(set_attribute, name, failure):
    """Make `failure` happen when the file `name` is written but not yet in its place."""
    replace = Path.replace
    set_attribute(Path, "replace", lambda a, b: failure() if b.name == name else replace(a, b))


def train_and_die_writing(rank, words, name):
    fail_to_write(setattr, name, lambda: os.kill(os.getpid(), signal.SIGKILL))
    return tvw("train", *words)
