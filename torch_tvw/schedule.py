"""The step size at step t, which counts from 1."""

import math


def step_size(
    step: int, lam: float, max_lr: float | None = None, max_lr_hold: float | None = None
) -> float:
    """Return min(2/(λ(t+1)), max_lr · min(1, √(max_lr_hold/t))); None drops a term."""
    rate = 2 / (lam * (step + 1))
    if max_lr is None:
        return rate
    if max_lr_hold is not None and step > max_lr_hold:
        return min(rate, max_lr * math.sqrt(max_lr_hold / step))
    return min(rate, max_lr)
