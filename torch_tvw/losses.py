"""The four losses of a linear model, for torch."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ._support.choices import loss_name
from .errors import InputError


def row_losses(loss: str, scores: Tensor, targets: Tensor) -> Tensor:
    """Return each row's loss, summed over the outputs, for scores of shape (rows, outputs)."""
    loss = loss_name(loss)
    desired = target_scores(loss, scores, targets)
    if loss != "squared" and targets.numel() == scores.numel():
        _require_two_classes(targets)
    if loss == "squared":
        losses = (desired - scores).square()
    elif loss == "hinge":
        losses = (1 - desired * scores).relu()
    elif loss == "squared-hinge":
        losses = (1 - desired * scores).relu().square()
    elif scores.shape[1] == 1:
        losses = -logsigmoid(desired * scores)
    else:
        losses = -scores.log_softmax(dim=1) * (desired > 0)
    return losses.sum(dim=1)


def target_scores(loss: str, scores: Tensor, targets: Tensor) -> Tensor:
    """Return the paper's d in the shape of `scores`: the target, or ±1 for each class."""
    if _without_ones(targets) == _without_ones(scores):
        targets = targets.reshape(scores.shape)
        return targets if loss == "squared" else _signs(targets > 0, scores)
    one_per_row = scores.ndim == 2 and targets.shape in (scores.shape[:1], (len(scores), 1))
    if not one_per_row or (loss == "squared" and targets.is_floating_point()):
        raise InputError(
            f"Outputs of shape {tuple(scores.shape)} do not match {targets.dtype} targets of shape "
            f"{tuple(targets.shape)}. Give one target per output, or one class index per row."
        )
    classes = scores.shape[1]
    chosen = targets.reshape(-1, 1) == torch.arange(classes, device=targets.device)
    # Looking at the labels would make a GPU wait.
    if chosen.is_cpu and not (known := chosen.any(dim=1)).all():
        raise InputError(
            f"A target is {targets.reshape(-1)[~known][0].item()}, but with {classes} outputs the "
            f"class indices run from 0 to {classes - 1}. Number the classes from 0."
        )
    return _signs(chosen, scores)


def _require_two_classes(targets: Tensor) -> None:
    # Looking at the labels would make a GPU wait.
    signs = targets.float().abs() if targets.is_cpu else None
    if signs is not None and len(odd := targets[(signs != 0) & (signs != 1)]):
        raise InputError(
            f"A target is {odd[0].item()}, but one output tells two classes apart, as 0/1 or ±1. "
            "Number the classes from 0, and for more than two give the model one output each."
        )


def _signs(positive: Tensor, scores: Tensor) -> Tensor:
    return 2 * positive.to(scores.dtype) - 1


def _without_ones(tensor: Tensor) -> list[int]:
    """The shape that matters: (B, 1) and (B,) pair off one to one."""
    return [*tensor.shape[:1], *(size for size in tensor.shape[1:] if size != 1)]
