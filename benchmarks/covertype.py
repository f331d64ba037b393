"""Covertype, class 2 against the rest, standardized, at λ = 1e-4."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

FILE = "covtype.data.gz"
LAM = 1e-4
# From liblinear and Newton's method.
OPTIMA = {"hinge": 0.581689, "squared-hinge": 0.694344, "logistic": 0.5137685}


@cache
def load(folder: Path) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
    """Return the C-ordered float32 features and the 0/1 labels."""
    table = pd.read_csv(folder / FILE, header=None).to_numpy(float)
    features = (table[:, :-1] - table[:, :-1].mean(axis=0)) / table[:, :-1].std(axis=0)
    return np.ascontiguousarray(features, np.float32), (table[:, -1] == 2).astype(np.int64)


def terms(loss: str, margins: Any) -> tuple[Any, Any]:
    """Return each row's loss, and the size of its slope."""
    if loss == "logistic":
        tails = np.exp(-np.abs(margins))
        return np.log1p(tails) - np.minimum(margins, 0), np.where(margins > 0, tails, 1) / (
            1 + tails
        )
    short = np.maximum(1 - margins, 0)
    return (short, short > 0) if loss == "hinge" else (short * short, 2 * short)


def loss_and_gradient(X: Any, signs: Any, loss: str, w: Any) -> NDArray[np.float64]:
    """Return the summed loss followed by its gradient, from float32 matrix products."""
    losses, slopes = terms(loss, signs * (X @ w[:-1].astype(np.float32) + np.float32(w[-1])))
    pulls = signs * slopes
    return np.concatenate([[losses.sum(dtype=np.float64)], -pulls @ X, [-pulls.sum()]])
