"""Held-out scores of `tvw train`, beside scikit-learn's exact solvers on the same features.

python benchmarks/accuracy.py DATA_FOLDER [FILE ...]
"""

import bz2
import gzip
import io
import json
import sys
import tempfile
from contextlib import redirect_stdout
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.svm import LinearSVC

from torch_tvw.cli import main
from torch_tvw.data.loading import Dataset, load_labelled, load_training
from torch_tvw.data.options import ReadOptions, Recipe

LAM = 1e-4  # The command's default.


@dataclass(frozen=True)
class Case:
    """A data file and the options that it needs. With no `test`, a fifth is held out."""

    train: str
    test: str | None = None
    header: bool = False
    target: str | None = None
    missing: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    losses: tuple[str, ...] = ("hinge", "logistic")

    @property
    def options(self) -> list[str]:
        """The words after the file's name."""
        words = ["--target", self.target] if self.target else []
        words += ["--missing", *self.missing] if self.missing else []
        return words + (["--categorical", *self.categorical] if self.categorical else [])


CASES = [
    Case("titanic.csv", header=True, target="Survived"),
    Case("winequality-red.csv", header=True, losses=("squared",)),
    Case("abalone.bz2", losses=("squared",)),
    Case("svmguide1", "svmguide1.t"),
    Case("quantum-10k.csv.gz", header=True, missing=("999", "9999")),
    Case("adult-train.csv", "adult-test.csv"),
    Case("a9a", "a9a.t"),
    Case("ijcnn1.trn.bz2", "ijcnn1.tst.bz2"),
    Case("letter.scale", "letter.scale.t", losses=("hinge", "squared-hinge", "logistic")),
    Case(
        "employee-access.csv.gz",
        header=True,
        target="ACTION",
        categorical=tuple(map(str, range(2, 11))),
    ),
    Case("sentences.csv.gz", header=True),
    Case("news20.bz2"),
    Case("covtype.data.gz"),
]


def read_lines(path: Path) -> list[bytes]:
    """Return the lines of a plain or compressed file."""
    unpack = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(path.suffix, bytes)
    return unpack(path.read_bytes()).splitlines(keepends=True)


def prepare(case: Case, folder: Path, scratch: Path) -> tuple[str, str]:
    """Return the paths of the training rows and of the held-out rows."""
    train, test = scratch / "train", scratch / "test"
    if case.test:
        # Adult's test labels end in a dot, and `tvw` refuses labels that training never saw.
        test.write_bytes(b"".join(read_lines(folder / case.test)).replace(b"50K.", b"50K"))
        return str(folder / case.train), str(test)
    lines = read_lines(folder / case.train)
    header, rows = lines[: case.header], lines[case.header :]
    # At random, because some files go through their classes in turn.
    held_out = np.random.default_rng(0).permutation(len(rows)) < len(rows) // 5
    test.write_bytes(b"".join([*header, *compress(rows, held_out)]))
    train.write_bytes(b"".join([*header, *compress(rows, ~held_out)]))
    return str(train), str(test)


def tvw(*words: str) -> dict:
    """Run the command, and return the JSON that it prints."""
    with redirect_stdout(io.StringIO()) as out:
        if status := main([*words, "--json"]):
            raise SystemExit(status)
    return json.loads(out.getvalue())


def with_bias(data: Dataset):
    """Return the features and a column of ones, so that the bias is penalized as in `tvw`."""
    ones = np.ones((len(data.targets), 1))
    if sparse.issparse(data.features):
        return sparse.hstack([data.features, ones], "csr")
    return np.hstack([data.features, ones])


def exact_score(train: Dataset, test: Dataset, loss: str) -> float:
    """Return the held-out accuracy or R² at the optimum of the same objective."""
    cost = 1 / (LAM * len(train.targets))
    if loss == "squared":
        mean = train.targets.mean()
        ridge = Ridge(alpha=1 / (2 * cost), fit_intercept=False)
        ridge.fit(with_bias(train), train.targets - mean)
        return ridge.score(with_bias(test), test.targets - mean)
    if loss.endswith("hinge"):
        options = {"fit_intercept": False, "tol": 1e-2, "max_iter": 10**6, "random_state": 0}
        solver = LinearSVC(loss=loss.replace("-", "_"), C=cost, **options)
    else:
        solver = LogisticRegression(C=cost, fit_intercept=False, tol=1e-5, max_iter=10**4)
    return solver.fit(with_bias(train), train.targets).score(with_bias(test), test.targets)


def compare(case: Case, loss: str, train: str, test: str, out: str) -> list[str]:
    """Return one row of the table."""
    summary = tvw("train", train, *case.options, "--loss", loss, "--out", out, "--quiet")
    measures = tvw("evaluate", out, test)
    options = ReadOptions(missing=case.missing)
    recipe = Recipe(
        case.target, regression=loss == "squared", categorical=case.categorical, loss_given=True
    )
    encoding, data = load_training([train], options, recipe)
    exact = exact_score(data, load_labelled(test, options, encoding), loss)
    if loss == "squared":
        scores = [f"R² {measures['r2']:.3f}", f"R² {exact:.3f}", f"{measures['r2'] - exact:+.3f}"]
    else:
        ours = measures["accuracy"]
        scores = [f"{ours:.2%}", f"{exact:.2%}", f"{100 * (ours - exact):+.2f}"]
    command = " ".join([case.train, *case.options])
    return [f"`{command}`", f"{summary['rows']:,} × {summary['features']:,}", loss, *scores]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    folder, chosen = Path(sys.argv[1]), sys.argv[2:]
    print("| file and options | rows × features | loss | `tvw` | exact | difference |")
    print("| --- | --- | --- | --- | --- | --- |")
    for case in CASES:
        if case.train in chosen or not chosen:
            with tempfile.TemporaryDirectory() as scratch:
                train, test = prepare(case, folder, Path(scratch))
                for loss in case.losses:
                    row = compare(case, loss, train, test, str(Path(scratch, loss)))
                    print(f"| {' | '.join(row)} |", flush=True)
