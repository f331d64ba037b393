"""One seeded table, with weights and a target for each kind of loss."""

import numpy as np

ROWS = 240
_random = np.random.RandomState(0)  # NumPy freezes this stream, and a pickle depends on it.
X = _random.normal(size=(ROWS, 3))
YEARS = np.rint(2020 + 3 * X[:, 2:])
WEIGHTS = _random.uniform(0.2, 6, ROWS)
_scores = X @ [0.6, -0.4, 0.3] + 0.5
_noisy = X + _random.normal(size=X.shape) + [0.5, 0, -1]
Y = {
    "squared": 1000 + _scores + _random.normal(size=ROWS),
    "logistic": (2 * _scores + _random.logistic(size=ROWS) > 0).astype(int),
    "poisson": _random.poisson(np.exp(_scores)).astype(float),
    "gamma": _random.gamma(3, np.exp(_scores)),
    "classes": _noisy.argmax(axis=1),
    "labels": (_noisy > 0).astype(int),
}
