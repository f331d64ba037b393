"""Held-out scores of `tvw train`, beside scikit-learn's exact solvers on the same features.

python benchmarks/accuracy.py DATA_FOLDER [FILE ...]
python benchmarks/accuracy.py DATA_FOLDER auto [FILE ...]    --lam auto against cross-validation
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
import pandas as pd
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, Ridge, RidgeCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

from torch_tvw.cli import main
from torch_tvw.data.loading import load_labelled, load_training
from torch_tvw.data.matrices import Dataset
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
    liblinear_tol: float = 1e-4
    auto_splits: int = 0  # Over so many random fifths, `--lam auto` is measured.
    prose: bool = False  # Whether it is a column of text and a label.

    @property
    def options(self) -> list[str]:
        """The words after the file's name."""
        words = ["--target", self.target] if self.target else []
        words += ["--missing", *self.missing] if self.missing else []
        return words + (["--categorical", *self.categorical] if self.categorical else [])

    @property
    def title(self) -> str:
        """The first cell of its rows in a table."""
        return f"`{' '.join([self.train, *self.options])}`"


CASES = [
    Case("titanic.csv", header=True, target="Survived", auto_splits=5),
    Case("winequality-red.csv", header=True, losses=("squared",), auto_splits=5),
    Case("abalone.bz2", losses=("squared",), auto_splits=5),
    Case("svmguide1", "svmguide1.t", auto_splits=1),
    Case("quantum-10k.csv.gz", header=True, missing=("999", "9999"), auto_splits=1),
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
    Case("sentences.csv.gz", header=True, auto_splits=5, prose=True),
    Case("news20.bz2", liblinear_tol=1e-2),
    Case("covtype.data.gz", liblinear_tol=0.3),
]


def read_lines(path: Path) -> list[bytes]:
    """Return the lines of a plain or compressed file."""
    unpack = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(path.suffix, bytes)
    return unpack(path.read_bytes()).splitlines(keepends=True)


def prepare(case: Case, folder: Path, scratch: Path, seed: int = 0) -> tuple[str, str]:
    """Return the paths of the training rows and of the held-out rows."""
    train, test = scratch / "train", scratch / "test"
    if case.test:
        # Adult's test labels end in a dot, and `tvw` refuses labels that training never saw.
        test.write_bytes(b"".join(read_lines(folder / case.test)).replace(b"50K.", b"50K"))
        return str(folder / case.train), str(test)
    lines = read_lines(folder / case.train)
    header, rows = lines[: case.header], lines[case.header :]
    # At random, because some files go through their classes in turn.
    held_out = np.random.default_rng(seed).permutation(len(rows)) < len(rows) // 5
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


def run_tvw(case: Case, loss: str, paths: tuple[str, str], *options: str) -> tuple[dict, float]:
    """Return the summary of a run, and its model's held-out accuracy or R²."""
    with tempfile.TemporaryDirectory() as out:
        words = [*case.options, "--loss", loss, *options, "--out", out, "--quiet"]
        summary = tvw("train", paths[0], *words)
        return summary, tvw("evaluate", out, paths[1])[summary["score"]]


def features(case: Case, loss: str, paths: tuple[str, str]) -> tuple[Dataset, Dataset]:
    """Return the training rows and the held-out rows as `tvw` scales them."""
    options = ReadOptions(missing=case.missing)
    recipe = Recipe(
        case.target, regression=loss == "squared", categorical=case.categorical, loss_given=True
    )
    encoding, train = load_training([paths[0]], options, recipe)
    return train, load_labelled(paths[1], options, encoding)


def solve_exactly(case: Case, loss: str, train: Dataset, test: Dataset) -> tuple[float, float]:
    """Return the least value of the same objective, and the held-out accuracy or R² there."""
    X, cost = with_bias(train), 1 / (LAM * len(train.targets))
    mean = train.targets.mean() if loss == "squared" else 0
    y = train.targets - mean
    if loss == "squared":
        solver = Ridge(alpha=1 / (2 * cost), fit_intercept=False).fit(X, y)
        mean_loss = np.mean((solver.predict(X) - y) ** 2)
    elif loss == "logistic":
        method = "newton-cg" if sparse.issparse(X) else "newton-cholesky"
        solver = LogisticRegression(C=cost, fit_intercept=False, tol=1e-7, solver=method).fit(X, y)
        mean_loss = log_loss(y, solver.predict_proba(X))
    else:
        options = {"fit_intercept": False, "max_iter": 10**6, "random_state": 0}
        solver = LinearSVC(loss=loss.replace("-", "_"), C=cost, tol=case.liblinear_tol, **options)
        scores = solver.fit(X, y).decision_function(X).reshape(len(y), -1)
        signs = np.where(y[:, None] == solver.classes_[-scores.shape[1] :], 1, -1)
        mean_loss = np.sum(np.maximum(1 - signs * scores, 0) ** (1 + (loss != "hinge"))) / len(y)
    value = mean_loss + LAM / 2 * np.sum(solver.coef_**2)
    return value, solver.score(with_bias(test), test.targets - mean)


def cross_validated_score(case: Case, loss: str, paths: tuple[str, str]) -> float:
    """Return the held-out score of scikit-learn with its own choice of penalty, and TF-IDF."""
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    if loss == "squared":
        solver = RidgeCV(np.logspace(-4, 4, 17))
    elif loss == "logistic":
        solver = LogisticRegressionCV(cv=folds, scoring="accuracy", max_iter=1000)
    else:
        svm = LinearSVC(loss="hinge", tol=0.1, max_iter=10**4, random_state=0)
        solver = GridSearchCV(svm, {"C": np.logspace(-3, 1, 9)}, cv=folds)
    if case.prose:
        solver = make_pipeline(TfidfVectorizer(), solver)
        train, test = ([table[name] for name in table] for table in map(pd.read_csv, paths))
    else:
        train, test = ((data.features, data.targets) for data in features(case, loss, paths))
    return solver.fit(*train).score(*test)


def score_cells(loss: str, ours: float, theirs: float) -> list[str]:
    """Return both scores and their difference."""
    if loss == "squared":
        return [f"R² {ours:.3f}", f"R² {theirs:.3f}", f"{ours - theirs:+z.3f}"]
    return [f"{ours:.2%}", f"{theirs:.2%}", f"{100 * (ours - theirs):+z.2f}"]


def against_exact(case: Case, loss: str, folder: Path, scratch: Path) -> list[str]:
    """Return a row of the table for the default λ."""
    paths = prepare(case, folder, scratch)
    summary, ours = run_tvw(case, loss, paths)
    least, theirs = solve_exactly(case, loss, *features(case, loss, paths))
    size = f"{summary['rows']:,} × {summary['features']:,}"
    gap = "unproven" if summary["gap"] is None else f"{summary['gap']:.1e}"
    proof = [gap, f"{summary['objective'] / least - 1:.1e}", str(summary["polish_iterations"])]
    return [case.title, size, loss, *score_cells(loss, ours, theirs), *proof]


def against_cross_validation(case: Case, loss: str, folder: Path, scratch: Path) -> list[str]:
    """Return a row of the table for `--lam auto`, with the mean scores over the splits."""
    chosen, scores = set(), []
    for seed in range(case.auto_splits):
        paths = prepare(case, folder, scratch, seed)
        summary, ours = run_tvw(case, loss, paths, "--lam", "auto")
        chosen.add(summary["lam"])
        scores.append([ours, cross_validated_score(case, loss, paths)])
    lams = " to ".join(f"{lam:g}" for lam in sorted({min(chosen), max(chosen)}))
    return [case.title, loss, str(len(scores)), lams, *score_cells(loss, *np.mean(scores, axis=0))]


def print_table(folder: Path, auto: bool, files: list[str]) -> None:
    """Print one of the manual's two tables, for some `files` or all."""
    titles = ["file and options"]
    if auto:
        titles += ["loss", "splits", "λ chosen", "`tvw`", "scikit-learn", "difference"]
    else:
        titles += ["rows × features", "loss", "`tvw`", "exact", "difference"]
        titles += ["proven gap", "f/f_exact − 1", "iterations"]
    print(f"| {' | '.join(titles)} |\n{'| --- ' * len(titles)}|")
    compare = against_cross_validation if auto else against_exact
    for case in CASES:
        if (case.train in files or not files) and (case.auto_splits or not auto):
            for loss in case.losses:
                with tempfile.TemporaryDirectory() as scratch:
                    print(
                        f"| {' | '.join(compare(case, loss, folder, Path(scratch)))} |", flush=True
                    )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    words = sys.argv[2:]
    print_table(Path(sys.argv[1]), "auto" in words, [word for word in words if word != "auto"])
