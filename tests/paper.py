"""The algorithm in NumPy, line by line. Both implementations are held to it.

It imports nothing from the package.
"""

from types import SimpleNamespace

import numpy as np


def ball(radius):
    return lambda w: w * min(1, radius / max(np.linalg.norm(w), 1e-300))


# Those with a safe step. The polish alone fits the others.
STEPPED_LOSSES = ["hinge", "squared-hinge", "logistic", "binary-cross-entropy", "squared"]


def slope(loss, score, d):
    """The loss's derivative in the scores. `d` is the target, or ±1 for each class."""
    if loss == "squared":
        return 2 * (score - d)
    if loss == "hinge":
        return -d * (d * score < 1)
    if loss == "squared-hinge":
        return -2 * d * np.maximum(0, 1 - d * score)
    if len(d) == 1 or loss == "binary-cross-entropy":
        return -d * np.exp(-np.logaddexp(0, d * score))
    return np.exp(score - np.logaddexp.reduce(score)) - (d > 0)


def algorithm_1(
    U, D, H, lam, *, loss="squared", project=lambda w: w, w1=None, mode="diffusion",
    gossip_every=1, correct_drift=False, max_lr=np.inf, max_lr_hold=np.inf, reference=0.0,
    weights=None, row_limit=0.0, bias_step=1.0,
):  # fmt: skip
    """Run on inputs U (steps, nodes, features) and targets D (steps, nodes[, outputs]).

    Returns the last `iterates` and `averages`, shaped (nodes, outputs, features), and `nce`,
    `msd`, `disagreement` and `lr` after each step. A bias is a column of ones in U.
    """
    steps, nodes, features = U.shape
    D = D.reshape(steps, nodes, -1)
    weights = np.ones((steps, nodes)) if weights is None else weights
    w = np.zeros((nodes, D.shape[2], features)) + (0 if w1 is None else w1)
    average, drift, elapsed, errors, log = w.copy(), np.zeros_like(w), 0.0, [], []
    least = np.linalg.eigvalsh(H)[0] if correct_drift and nodes > 1 else -1
    gain = min(0.5, (1 + least) / (1 - least))
    parts = np.append(np.ones(features - 1), bias_step)

    for t, (u, d) in enumerate(zip(U, D, strict=True), start=1):
        mu = min(2 / (lam * (t + 1)), max_lr * min(1, np.sqrt(max_lr_hold / t)))
        errors.append(np.mean((d - np.einsum("ikf,if->ik", average, u)) ** 2))
        psi = w - mu * lam * parts * w + mu * drift
        for i in range(nodes):
            rate = mu * weights[t - 1, i]
            if row_limit and u[i].any():
                rate = min(rate, 1 / (row_limit * u[i] @ u[i]))
            psi[i] -= rate * np.outer(slope(loss, w[i] @ u[i], d[i]), parts * u[i])
        mixing = H if t % gossip_every == 0 else np.eye(nodes)
        if mode == "diffusion":
            phi = np.stack([project(each) for each in psi])
            w = np.einsum("ji,jkf->ikf", mixing, phi)
            pull = w - phi
        else:
            pull = np.einsum("ji,jkf->ikf", mixing, w) - w
            w = np.stack([project(each) for each in psi + pull])
        elapsed += mu
        if t % gossip_every == 0:
            drift, elapsed = drift + gain * pull / elapsed, 0.0
        average = t / (t + 2) * average + 2 / (t + 2) * w
        msd = np.sum((average - reference) ** 2) / nodes
        log.append((np.mean(errors), msd, np.sum((average - average.mean(0)) ** 2) / nodes, mu))

    curves = dict(zip(("nce", "msd", "disagreement", "lr"), np.transpose(log), strict=True))
    return SimpleNamespace(iterates=w, averages=average, drift=drift, **curves)
