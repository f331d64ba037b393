"""The peers of `TVWClassifier` on Covertype, each with the settings to search through.

A ladder is a list of settings that take ever longer. A search climbs each until the gap is reached.
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import vowpalwabbit
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.svm import LinearSVC

from benchmarks import covertype
from benchmarks.covertype import LAM

Ladder = dict[str, Callable[[], Any]]

_SGD_LOSSES = {"hinge": "hinge", "squared-hinge": "squared_hinge", "logistic": "log_loss"}
_TOLERANCES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)
_VW_BIAS = 11650396  # The hash of its constant feature.
_SCRATCH = tempfile.TemporaryDirectory()


def fitted(model: Any, X: Any, y: Any) -> Any:
    """Fit a scikit-learn model, and return its weights followed by its bias."""
    model.fit(X, y)
    return np.append(model.coef_, model.intercept_)


def ladders(folder: Path, loss: str) -> Iterator[tuple[str, Ladder]]:
    """Yield each peer's name with a ladder; a peer may have several."""
    X, y = covertype.load(folder)
    fit, C = partial(fitted, X=X, y=y), 1 / (LAM * len(X))

    sgd = partial(SGDClassifier, _SGD_LOSSES[loss], alpha=LAM, tol=None, random_state=0)
    for step in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5):
        options = {"learning_rate": "constant", "eta0": step, "average": True}
        yield "SGDClassifier", {
            f"step {step:g}, averaged, {n} epochs": partial(fit, sgd(max_iter=n, **options))
            for n in (1, 2, 4, 8)
        }  # fmt: skip
    yield (
        "SGDClassifier",
        {f"default step, {n} epochs": partial(fit, sgd(max_iter=n)) for n in (1, 4)},
    )

    if loss == "logistic":
        liblinear = partial(LogisticRegression, C=C, solver="liblinear")
    else:
        liblinear = partial(LinearSVC, C=C, loss=_SGD_LOSSES[loss], dual=loss == "hinge")
    tolerances = _TOLERANCES if loss == "hinge" else _TOLERANCES[3:]
    yield "liblinear", {f"tol {tol:g}": partial(fit, liblinear(tol=tol)) for tol in tolerances}

    counts = (4, 6, 8, 10, 12, 14, 17, 20, 24, 28, 34, 40, 50, 70, 100)
    yield "L-BFGS", {f"{n} iterations": partial(_lbfgs, X, 2 * y - 1, loss, n) for n in counts}

    if loss != "squared-hinge":  # It has no such loss.
        for update in ("-l 0.5", "-l 0.1", "--sgd -l 0.3", "--sgd -l 0.1", "--sgd -l 0.03"):
            yield "Vowpal Wabbit", {
                f"{update}, {n} passes": partial(_vw, _vw_cache(folder), loss, update, n)
                for n in (1, 2, 4)
            }  # fmt: skip


def _lbfgs(X: Any, signs: Any, loss: str, iterations: int) -> Any:
    """SciPy's L-BFGS on float32 matrix products, which is faster than scikit-learn's own."""
    signs = signs.astype(np.float32)

    def objective(w: Any) -> tuple[float, Any]:
        means = covertype.loss_and_gradient(X, signs, loss, w) / len(X)
        return means[0] + LAM / 2 * w @ w, means[1:] + LAM * w

    options = {"maxiter": iterations, "ftol": 0, "gtol": 0, "maxcor": 30}
    start = np.zeros(X.shape[1] + 1)
    return minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x


@cache
def _vw_cache(folder: Path) -> str:
    """Shuffle the rows into Vowpal Wabbit's binary cache. This is not timed."""
    X, y = covertype.load(folder)
    order = np.random.default_rng(0).permutation(len(X))
    text, cached = Path(_SCRATCH.name, "rows.vw"), str(Path(_SCRATCH.name, "rows.cache"))
    line = "%d |" + "".join(f" {j}:%.7g" for j in range(X.shape[1]))
    np.savetxt(text, np.column_stack([2 * y - 1, X])[order], fmt=line)
    vowpalwabbit.Workspace(arg_list=["-d", str(text), "--cache_file", cached, "--quiet"]).finish()
    return cached


def _vw(cached: str, loss: str, update: str, passes: int) -> Any:
    options = f"{update} --loss_function {loss} --l2 {LAM} --passes {passes} --holdout_off --quiet"
    model = str(Path(_SCRATCH.name, "model.txt"))
    words = ["--cache_file", cached, "--readable_model", model, "--predict_only_model"]
    workspace = vowpalwabbit.Workspace(arg_list=[*options.split(), *words])
    if passes == 1:
        workspace.run_parser()
    workspace.finish()
    pairs = (line.split(":") for line in Path(model).read_text().splitlines())
    weights = {int(pair[0]): float(pair[1]) for pair in pairs if pair[0].isdigit() and pair[1:]}
    return [weights.get(j, 0.0) for j in (*range(54), _VW_BIAS % 2**18)]
