"""The step size at step t, which counts from 1."""

import math


def step_size(
    step: int, lam: float, max_lr: float | None = None, max_lr_hold: float | None = None
) -> float:
    """Return the paper's 2/(λ(t+1)), or the ceiling if that is less."""
    return min(2 / (lam * (step + 1)), ceiling(step, max_lr, max_lr_hold))


def ceiling(step: int, max_lr: float | None, max_lr_hold: float | None) -> float:
    """Return max_lr · min(1, √(max_lr_hold/t)), where None is infinite."""
    if max_lr is None:
        return math.inf
    if max_lr_hold is not None and step > max_lr_hold:
        return max_lr * math.sqrt(max_lr_hold / step)
    return max_lr
