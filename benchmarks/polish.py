"""A proven `fit` on one machine, against exact solvers that only have to reach the same gap."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import sklearnex.linear_model
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from benchmarks import datasets
from benchmarks.timing import race, report, timed
from torch_tvw import TVWClassifier

LAM = 1e-4
TOLERANCES = [{"tol": float(f"{digit}e-{power}")} for power in range(8) for digit in (3, 1)]
ITERATIONS = [{"tol": 1e-12, "max_iter": round(8 * 1.2**power)} for power in range(25)]


def peers(loss: str, X: Any) -> dict[str, Callable[..., Any]]:
    """Return the solvers, as functions of their options. The rows' last column is the bias."""
    common = {"C": 1 / (LAM * X.shape[0]), "fit_intercept": False, "max_iter": 10_000}
    logistic = partial(LogisticRegression, **common)
    if loss == "hinge":
        return {"liblinear": partial(LinearSVC, loss="hinge", random_state=0, **common)}
    if scipy.sparse.issparse(X):
        liblinear = partial(logistic, solver="liblinear", random_state=0)
        return {"liblinear": liblinear, "liblinear, dual": partial(liblinear, dual=True)}
    intel = partial(sklearnex.linear_model.LogisticRegression, **common)
    return {
        "newton-cholesky": partial(logistic, solver="newton-cholesky"),
        "scikit-learn-intelex": intel,
    }


def compare(folder: Path, name: str, loss: str, gap: float) -> None:
    """Race our proof of `gap` against each peer at the loosest setting that reaches it."""
    X, y = datasets.load(folder, name)
    ours = TVWClassifier(loss, tol=gap, random_state=0).fit(X, y)
    print(f"{name}, {loss}: {ours.gap_:.1e} proven in {ours.n_iter_} iterations")
    contestants = {"TVWClassifier": partial(ours.fit, X, y)}
    ones = np.ones((len(y), 1), np.float32)
    # Each peer gets the type that it computes in, so that it need not copy the rows.
    forms = [np.hstack([X, ones])] if isinstance(X, np.ndarray) else []
    forms += [forms[0].astype(float) if forms else scipy.sparse.hstack([X, ones], "csr", float)]
    for peer, solver in peers(loss, X).items():
        # scikit-learn-intelex overshoots the gap at any tolerance, so its iterations are capped.
        ladder = ITERATIONS if "intelex" in peer else TOLERANCES
        for rows in forms:
            for options in ladder:
                seconds = timed(fit := partial((model := solver(**options)).fit, rows, y))
                if datasets.gap(folder, name, LAM, loss, model.coef_) <= gap:
                    contestants[f"{peer}, {rows.dtype}, {options}"] = fit
                    break
                if seconds > 5:
                    break
    report(race(contestants, laps=7), "TVWClassifier")


def against_gossip(folder: Path, loss: str) -> None:
    """Race Covertype's default `fit` against five epochs of gossip, which prove nothing."""
    X, y = datasets.load(folder, "Covertype")
    models = {
        f"{loss}, default": TVWClassifier(loss),
        f"{loss}, tol=None": TVWClassifier(loss, tol=None),
    }
    times = race({name: partial(model.fit, X, y) for name, model in models.items()}, laps=11)
    report(times, f"{loss}, default")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The peers are stopped early on purpose.
    data = Path(sys.argv[1])
    for each in ("hinge", "squared-hinge", "logistic"):
        against_gossip(data, each)
    compare(data, "Covertype", "logistic", 1e-6)
    for text in ("news20", "employee access"):
        for each in ("logistic", "hinge"):
            compare(data, text, each, 1e-3)
