"""The plugin's own options in NumPy: changing graphs, int8 messages, lazy steps, `every`, a
preconditioner and a horizon.

Without them it equals `tests/paper.py`, and with them real ranks. It imports nothing from the
package, and is quick enough for the benchmarks to simulate many nodes.
"""

from itertools import count
from types import SimpleNamespace

import numpy as np


def quantize(vectors):
    """Round each block of 256 to whole multiples of max|x|/127, which keeps 8 binary digits."""
    blocks = []
    for block in np.split(vectors, range(256, vectors.shape[-1], 256), axis=-1):
        largest = np.abs(block).max(axis=-1, keepdims=True)
        mantissa, exponent = np.frexp(np.maximum(largest / 127, 2.0**-126))
        scale = np.ldexp(np.round(mantissa * 256), exponent - 8)
        blocks.append(np.round(block / scale) * scale)
    return np.concatenate(blocks, axis=-1)


def gain_of(matrices):
    """The γ of drift correction."""
    product = np.linalg.multi_dot([np.eye(len(matrices[0])), *matrices])
    sigma = round(np.linalg.norm(product - 1 / len(product), 2), 8)
    least = min(np.linalg.eigvalsh(H)[0] for H in matrices)
    least = max(least, -(sigma ** (1 / len(matrices)))) if len(matrices) > 1 else least
    return min(0.5, (1 + least) / (1 - least)) / len(matrices)


def simulate(
    gradient, w1, matrices, lam, *, project=lambda w: w, max_lr=np.inf, max_lr_hold=np.inf,
    mode="diffusion", gossip_every=1, correct_drift=False, compression=None, lazy_steps=1, every=1,
    preconditioner=None, horizon=np.inf,
):  # fmt: skip
    """Yield the nodes' `iterates` and `averages`, and the count of `messages`, after each step.

    `gradient(t, w)` returns the loss's gradients at step t. Like w, it has a row for each node.
    A sparse gradient is a masked array. A `preconditioner` is a pair of directions and scales, and
    w then holds each output's weights and bias in turn.
    """
    nodes = len(matrices[0])
    w = np.tile(w1, (nodes, 1))
    average, taken, drift, elapsed, messages = w.copy(), 0, np.zeros_like(w), 0.0, 0
    copies = np.zeros((nodes, *w.shape))  # [i, j] is what nodes i and j both know of w_i.
    gain = gain_of(matrices) if correct_drift else 0.0

    damping = 1.0
    if preconditioner and mode == "consensus":
        damping = (1 + min(np.linalg.eigvalsh(H)[0] for H in matrices)) / 2

    def mu(t, scale=1.0):
        t = min(t, horizon)
        return min(2 / (lam * (t + 1)), scale * max_lr * min(damping, np.sqrt(max_lr_hold / t)))

    def preconditioned(t, g):
        """Return M·g / m, with M formed in full."""
        directions, scales = preconditioner
        M = mu(t) * np.eye(directions.shape[1])
        for v, scale in zip(directions, scales, strict=True):
            M += (mu(t, scale) - mu(t)) * np.outer(v, v)
        return (g.reshape(nodes, -1, len(M)) @ M).reshape(g.shape) / mu(t)

    def projected(w):
        return np.stack([project(each) for each in w])

    def pull_of(w, H):
        nonlocal messages
        senders, receivers = np.nonzero((H + H.T) * (1 - np.eye(nodes)))
        messages += len(senders)
        if compression is None:
            return H.T @ w - w
        copies[senders, receivers] += quantize(w[senders] - copies[senders, receivers])
        flows = H[:, :, None] * copies
        return flows.sum(axis=0) - flows.sum(axis=1)

    for t in count(1):
        place, g, before = (t - 1) % lazy_steps, gradient(t, w), w
        if preconditioner:
            g = preconditioned(t, g + lam * w) - lam * w  # The penalty is applied below.
        if place == 0:
            rates = np.array([mu(s) for s in range(t, t + lazy_steps)])
            factors = 1 - rates * lam
            scaled = [rate * factors[s + 1 :].prod() for s, rate in enumerate(rates)]
            w, owed = factors.prod() * w, np.zeros_like(w)
        owed += scaled[place] * drift
        paid = owed * (~np.ma.getmaskarray(g) | (place == lazy_steps - 1))
        w, owed = w - scaled[place] * np.ma.filled(g, 0) + paid, owed - paid
        elapsed += mu(t)
        is_round, H = t % gossip_every == 0, matrices[(t // gossip_every - 1) % len(matrices)]
        if is_round and mode == "consensus":
            w = w + (pull := pull_of(before, H))
        if t % lazy_steps == 0:
            w = projected(w)
        if is_round and mode == "diffusion":
            w = w + (pull := pull_of(w, H))
            w = projected(w) if compression else w
        if is_round:
            drift, elapsed = drift + gain * pull / elapsed, 0.0
        updates = np.minimum(np.arange(taken + 1, t + 1), horizon)
        averages = w + np.prod(updates / (updates + 2)) * (average - w)
        if t % every == 0:
            average, taken = averages, t
        yield SimpleNamespace(step=t, iterates=w, averages=averages, messages=messages)
