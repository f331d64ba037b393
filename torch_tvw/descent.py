"""The descent of one of TVW's parameter groups: step by step, lazily, or preconditioned."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import UninitializedParameter

from ._support.tensors import is_trainable
from .preconditioner import StepMatrix
from .schedule import ceiling, step_size

Group = dict[str, Any]

EAGER = {"lazy_steps": 1, "window_end": 0, "decay_ahead": 1.0}
"""A group's entries for lazy steps: k, the present window's last step, and the product of the
factors 1 − μλ of its steps that are still to come."""


def descend(group: Group) -> list[Tensor]:
    """Set w ← w − μ(∇ℓ + λw), where a missing gradient is zero. Return the trainable weights.

    A window's first step applies all its factors 1 − μλ. So each gradient is scaled by those that
    come after it, and the window ends where its steps would have, one by one.
    """
    rate = announce_step_size(group)
    shrink = rate * group["lam"] if group["penalize"] else 0.0
    if group["step"] < group["window_end"]:
        group["decay_ahead"] = 1.0 if ends_window(group) else group["decay_ahead"] / (1 - shrink)
        shrink = 0.0
    elif group["lazy_steps"] > 1:
        _open_window(group)
        shrink = 1 - group["decay_ahead"] * (1 - shrink)
    trainable, used, gradients = [], [], []
    for each in group["params"]:
        if each.requires_grad and type(each) is not UninitializedParameter:
            trainable.append(each)
            if (gradient := each.grad) is not None:
                used.append(each)
                gradients.append(gradient)
    if shrink:
        # Multiplying would wrap the factor in a tensor for each parameter, at twice the cost.
        _add(trainable, trainable, -shrink)
    _add(used, gradients, -rate * group["decay_ahead"])
    return trainable


def descend_preconditioned(group: Group, matrix: StepMatrix) -> list[Tensor]:
    """Set w ← w − M(∇ℓ + λw), where a missing gradient is zero. Return the trainable weights."""
    rate, trainable = announce_step_size(group), [*filter(is_trainable, group["params"])]
    lam = group["lam"] if group["penalize"] else 0.0
    matrix.descend(trainable, lam, rate, _ceiling(group, group["step"] + 1))
    return trainable


def ends_window(group: Group) -> bool:
    """Return whether the step under way is the last of its window, as each eager step is."""
    return group["step"] + 1 >= group["window_end"]


def announce_step_size(group: Group) -> float:
    """Put the next step's size in `group["lr"]`, and return it."""
    group["lr"] = group["announced_lr"] = rate = _step_size(group, group["step"] + 1)
    return rate


def _step_size(group: Group, step: int) -> float:
    return step_size(min(step, group["horizon"] or step), group["lam"], _ceiling(group, step))


def _ceiling(group: Group, step: int) -> float:
    """Return the ceiling at a step. Consensus gives a preconditioned group a "damping"."""
    height = ceiling(min(step, group["horizon"] or step), group["max_lr"], group["max_lr_hold"])
    return min(height, group["damping"] * group["max_lr"]) if "damping" in group else height


def _open_window(group: Group) -> None:
    """Begin a window with the step under way. It ends at the next multiple of k."""
    done, length = group["step"], group["lazy_steps"]
    group["window_end"] = done - done % length + length
    rates = (_step_size(group, step + 1) for step in range(done + 1, group["window_end"]))
    factors = (1 - rate * group["lam"] for rate in rates)
    group["decay_ahead"] = math.prod(factors, start=1.0) if group["penalize"] else 1.0


def _add(tensors: list[Tensor], others: list[Tensor], factor: float) -> None:
    if len(tensors) == 1:  # A foreach call pays for itself only from two tensors on.
        tensors[0].add_(others[0], alpha=factor)
    elif tensors:
        torch._foreach_add_(tensors, others, alpha=factor)
