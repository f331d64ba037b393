"""What a free bias costs in iterations, and Poisson regression against glum and scikit-learn."""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from glum import GeneralizedLinearRegressor
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

from benchmarks import datasets
from benchmarks.timing import race, report
from torch_tvw import TVWClassifier, TVWRegressor

LAM, COPIES = 1e-4, 10
NUMBERS, CATEGORIES = ["ageph", "bm", "power", "agec"], ["coverage", "sex", "fuel", "use", "fleet"]


def iterations(folder: Path) -> None:
    """Print the polish's iterations with a penalized bias and with a free one."""
    print("| data | λ | loss | to 1e-3 | to 1e-6 |\n" + "| --- " * 5 + "|")
    for (name, lam), optima in datasets.OPTIMA.items():
        for loss in optima:
            cells = [name, f"{lam:.0e}", loss]
            for tol in (1e-3, 1e-6)[: 1 if loss == "hinge" else 2]:
                fit = partial(TVWClassifier, loss, lam=lam, tol=tol, random_state=0)
                fits = [
                    fit(penalize_bias=each).fit(*datasets.load(folder, name))
                    for each in (True, False)
                ]
                assert all(each.gap_ <= tol for each in fits)
                cells.append(", ".join(str(each.n_iter_) for each in fits))
            print(f"| {' | '.join(cells)} |", flush=True)


def claims(folder: Path) -> tuple[Any, Any, Any]:
    """Return copies of the policies' standardized features, rates of claims and exposures."""
    table = pd.read_csv(folder / "beMTPL97.csv.gz")
    X = pd.get_dummies(table[NUMBERS + CATEGORIES], columns=CATEGORIES, drop_first=True) * 1.0
    X = np.tile(((X - X.mean()) / X.std()).to_numpy(), (COPIES, 1))
    return (
        np.ascontiguousarray(X),
        np.tile(table.nclaims / table.expo, COPIES),
        np.tile(table.expo, COPIES),
    )


def poisson(folder: Path, gap: float) -> None:
    """Race our proof of `gap` against each peer at the loosest tolerance that reaches it."""
    X, y, exposures = claims(folder)

    def objective(model: Any) -> float:
        deviance = mean_poisson_deviance(
            y, model.fit(X, y, exposures).predict(X), sample_weight=exposures
        )
        return float(deviance + LAM * model.coef_ @ model.coef_) / 2

    least = objective(PoissonRegressor(alpha=LAM, solver="newton-cholesky", tol=1e-10))
    ours = TVWRegressor(loss="poisson", lam=LAM, tol=gap, random_state=0)
    true_gap = objective(ours) / least - 1
    print(f"{X.shape}: {ours.gap_:.1e} proven in {ours.n_iter_} iterations, {true_gap:.1e} true")
    peers = {
        "newton-cholesky": lambda tol: PoissonRegressor(
            alpha=LAM, solver="newton-cholesky", tol=tol
        ),
        "glum": lambda tol: GeneralizedLinearRegressor(
            family="poisson", alpha=LAM, gradient_tol=tol
        ),
    }
    contestants = {"TVWRegressor": partial(ours.fit, X, y, exposures)}
    for name, make in peers.items():
        tolerances = (float(f"{digit}e-{power}") for power in range(1, 9) for digit in (3, 1))
        tol = next(each for each in tolerances if objective(make(each)) / least - 1 <= gap)
        contestants[f"{name}, tolerance {tol:g}"] = partial(make(tol).fit, X, y, exposures)
    report(race(contestants, laps=7), "TVWRegressor")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The peers are stopped early on purpose.
    for each in (1e-3, 1e-6):
        poisson(Path(sys.argv[1]), each)
    iterations(Path(sys.argv[1]))
