"""Covertype, class 2 against the rest, standardized, at λ = 1e-4."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

FILE = "covtype.data.gz"
LAM = 1e-4
# From liblinear and Newton's method.
OPTIMA = {"hinge": 0.581689, "squared-hinge": 0.694344, "logistic": 0.513769}


@cache
def load(folder: Path) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
    """Return the C-ordered float32 features and the 0/1 labels."""
    table = pd.read_csv(folder / FILE, header=None).to_numpy(float)
    features = (table[:, :-1] - table[:, :-1].mean(axis=0)) / table[:, :-1].std(axis=0)
    return np.ascontiguousarray(features, np.float32), (table[:, -1] == 2).astype(np.int64)


def gap(X: NDArray[np.float32], y: NDArray[np.int64], loss: str, model: ArrayLike) -> float:
    """Return f/f* − 1 for a model's weights followed by its bias."""
    w = np.ravel(model).astype(np.float64)
    margins = (2 * y - 1) * (X @ w[:-1].astype(np.float32) + w[-1])
    if loss == "logistic":
        losses = np.logaddexp(0, -margins)
    else:
        losses = np.maximum(1 - margins, 0) ** (1 if loss == "hinge" else 2)
    return float((losses.mean() + LAM / 2 * w @ w) / OPTIMA[loss] - 1)
