"""FORWARD: use `make_loss(name, outputs)` of objective.losses."""

from torch import Tensor

from .objective.losses import make_loss


def row_losses(loss: str, scores: Tensor, targets: Tensor) -> Tensor:  # FORWARD
    return make_loss(loss, scores.shape[1]).row_losses(scores, targets)


def target_scores(loss: str, scores: Tensor, targets: Tensor) -> Tensor:  # FORWARD
    return make_loss(loss).desired(scores, targets)
