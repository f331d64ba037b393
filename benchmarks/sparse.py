"""Five epochs of news20 on one node, with unit rows and 20 classes, against `SGDClassifier`."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import SGDClassifier
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import normalize

from benchmarks.timing import race, report
from torch_tvw import TVWClassifier


def main(folder: Path) -> None:
    """Print the held-out accuracies, and race every setting of the peer that matches ours."""
    X, y = load_svmlight_file(folder / "news20.bz2", dtype=np.float32)
    X = normalize(X)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    X, X_test, y, y_test = train_test_split(X, y.astype(int), test_size=0.2, random_state=0)

    sgd = partial(SGDClassifier, alpha=1e-4, max_iter=5, tol=None, random_state=0)
    models = {"TVWClassifier": TVWClassifier(nodes=1, epochs=5, random_state=0)}
    for jobs in (1, 2):
        models[f"SGDClassifier, default step, {jobs} jobs"] = sgd(n_jobs=jobs)
        for step in (0.1, 0.5):
            constant = sgd(learning_rate="constant", eta0=step, n_jobs=jobs)
            models[f"SGDClassifier, step {step}, {jobs} jobs"] = constant
    scores = {name: model.fit(X, y).score(X_test, y_test) for name, model in models.items()}
    contestants = {
        f"{name} ({scores[name]:.2%})": partial(m.fit, X, y) for name, m in models.items()
    }
    report(race(contestants, laps=7), next(iter(contestants)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
