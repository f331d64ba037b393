"""The sets with known optima, as matrices with 0/1 labels."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import OneHotEncoder, normalize

from benchmarks import covertype

# f* by data, λ and loss, from liblinear and Newton's method, with the bias penalized.
OPTIMA = {
    ("Covertype", 1e-4): covertype.OPTIMA,
    ("a9a", 1e-4): {"hinge": 0.351751, "squared-hinge": 0.422233, "logistic": 0.324483},
    ("ijcnn1", 1e-4): {"hinge": 0.175249, "squared-hinge": 0.221907, "logistic": 0.201463},
    ("employee access", 1e-4): {"hinge": 0.096736, "logistic": 0.158042},
    ("employee access", 1e-5): {"hinge": 0.054170, "logistic": 0.100234},
    ("news20", 1e-4): {"hinge": 0.153251, "logistic": 0.286082},
    ("news20", 1e-5): {"hinge": 0.026541, "logistic": 0.120241},
}


@cache
def load(folder: Path, name: str) -> tuple[Any, Any]:
    """Return float32 rows and their labels. news20 has unit rows, and ten classes as 1."""
    if name == "Covertype":
        return covertype.load(folder)
    if name == "employee access":
        table = pd.read_csv(folder / "employee-access.csv.gz")
        y = table.pop("ACTION").to_numpy()
        X = OneHotEncoder().fit_transform(table)
    elif name == "news20":
        X, y = load_svmlight_file(folder / "news20.bz2")
        X, y = normalize(X), y > 10
    else:
        X, y = load_svmlight_file(folder / {"a9a": "a9a", "ijcnn1": "ijcnn1.trn.bz2"}[name])
    parts = X.data.astype(np.float32), X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return scipy.sparse.csr_array(parts, X.shape), (y > 0).astype(np.int64)


def gap(folder: Path, name: str, lam: float, loss: str, model: Any) -> float:
    """Return f/f* − 1 for a model's weights followed by its bias."""
    (X, y), w = load(folder, name), np.ravel(model).astype(np.float64)
    losses = covertype.terms(loss, (2 * y - 1) * (X @ w[:-1] + w[-1]))[0]
    return float((losses.mean() + lam / 2 * w @ w) / OPTIMA[name, lam][loss] - 1)
