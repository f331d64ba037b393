"""Noticing weights that are no longer finite, without making a GPU wait."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import DivergenceError


def require_finite(weights: Sequence[Tensor], step: int) -> None:
    """Raise `DivergenceError` unless all weights are finite. This waits for the device."""
    if weights and not _all_finite(weights):
        raise _diverged(step)


class DivergenceWatch:
    """`require_finite` for the training loop: on a GPU, each look reads the answer to the last."""

    def __init__(self) -> None:
        self._asked: tuple[Tensor, torch.cuda.Event, int] | None = None

    def look(self, weights: Sequence[Tensor], step: int) -> None:
        if not weights or not weights[0].is_cuda:
            require_finite(weights, step)
            return
        if self._asked is not None:
            finite, arrived, earlier_step = self._asked
            if not arrived.query():
                return
            if not finite:
                raise _diverged(earlier_step)
        finite = _all_finite(weights).to("cpu", non_blocking=True)
        self._asked = finite, torch.cuda.current_stream(weights[0].device).record_event(), step


def _all_finite(weights: Sequence[Tensor]) -> Tensor:
    device = weights[0].device
    return torch.stack([each.detach().isfinite().all().to(device) for each in weights]).all()


def _diverged(step: int) -> DivergenceError:
    return DivergenceError(
        f"The weights stopped being finite by step {step:,}: the steps are too large, or the data "
        "holds NaN or infinity. Set max_lr or a projection such as L2Ball (suggest_settings "
        "chooses both for a linear model), raise lam, or scale the features."
    )
