"""The paper's bounds on Algorithm 1, with the step μ_t = 2/(λ(t+1)), as they are printed.

f is the sum of the N nodes' objectives, each λ-strongly convex, and w* minimizes it. G, the
`gradient_bound`, has E‖g‖² ≤ G² for every node's stochastic gradient, anywhere in the set that the
nodes project on. σ is `Topology.sigma`. Iterates count from w₁, so T steps end at w_{T+1}.
"""

import math
from numbers import Real

import numpy as np

from .errors import InputError, require_count, require_positive

__all__ = ["deviation_bound", "excess_bound", "msd_bound", "proof_factor"]


def excess_bound(t: int, *, nodes: int, sigma: float, lam: float, gradient_bound: float) -> float:
    """Return Theorem 1's bound on E f(w̄_t) − f(w*), for any one node's average w̄_t.

    It is 4NG² / (λ(t+1)) · (3 + 8σ√N / (1−σ)). See `proof_factor` for how far it is proven.

    >>> excess_bound(999, nodes=4, sigma=0.5, lam=0.1, gradient_bound=1.0)
    3.04
    """
    _check(t, nodes, sigma, lam, gradient_bound)
    return 4 * nodes * gradient_bound**2 * (3 + 8 * _network(nodes, sigma)) / (lam * (t + 1))


def msd_bound(t: int, *, nodes: int, sigma: float, lam: float, gradient_bound: float) -> float:
    """Return Theorem 2's bound on E‖w_{t+1} − w*‖², for the mean of the nodes' raw iterates.

    It is 24G² / (λ²(t+1)) · (1 + 2σ√N / (1−σ)). See `proof_factor` for how far it is proven.

    >>> msd_bound(999, nodes=4, sigma=0.5, lam=0.5, gradient_bound=1.0)
    0.48
    """
    _check(t, nodes, sigma, lam, gradient_bound)
    return 24 * gradient_bound**2 * (1 + 2 * _network(nodes, sigma)) / (lam**2 * (t + 1))


def deviation_bound(
    t: int, *, nodes: int, sigma: float, lam: float, gradient_bound: float
) -> float:
    """Return Lemma 2's bound on E‖w_t − w_{t,i}‖, a node's distance from the iterates' mean.

    It is 2G√N · Σ μ_{t−z} σ^z, over z from 1 to t − 1.

    >>> deviation_bound(2, nodes=4, sigma=0.5, lam=0.1, gradient_bound=1.0)
    20.0
    """
    _check(t, nodes, sigma, lam, gradient_bound)
    # Later terms are too small to change the sum.
    ages = np.arange(1, min(t, math.ceil(100 / (1 - sigma))), dtype=np.float64)
    rates = 2 / (lam * (t - ages + 1))
    return 2 * gradient_bound * math.sqrt(nodes) * float(np.sum(rates * sigma**ages))


def proof_factor(t: int, *, sigma: float) -> float:
    """Return Σ_s s Σ_z μ_{s−z} σ^z, over s ≤ t, divided by σ/(1−σ) · Σ_s s μ_s.

    The proofs of both theorems take this to be at most 1, by replacing μ_{s−z} with the smaller
    μ_s. Where it is above 1, they prove the printed bounds only when multiplied by it.

    >>> round(proof_factor(100, sigma=0.95), 2)
    1.53
    """
    require_count("t", t)
    _check_sigma(sigma)
    if sigma == 0:
        return 1.0
    # Step s reaches the t − s later ones, the z-th of them with the weight (s + z) σ^z.
    steps = np.arange(1, t + 1, dtype=np.float64)
    ages = steps - 1
    powers = np.where(ages > 0, sigma**ages, 0)
    reach = steps * np.cumsum(powers)[::-1] + np.cumsum(ages * powers)[::-1]
    return float(np.sum(reach / (steps + 1)) / np.sum(steps / (steps + 1))) * (1 - sigma) / sigma


def _network(nodes: int, sigma: float) -> float:
    return sigma * math.sqrt(nodes) / (1 - sigma)


def _check(t: int, nodes: int, sigma: float, lam: float, gradient_bound: float) -> None:
    require_count("t", t)
    require_count("nodes", nodes)
    _check_sigma(sigma)
    require_positive("lam", lam)
    require_positive("gradient_bound", gradient_bound)


def _check_sigma(sigma: float) -> None:
    if not isinstance(sigma, Real) or not 0 <= sigma < 1:
        raise InputError(f"sigma must be at least 0 and below 1, not {sigma!r}.")
