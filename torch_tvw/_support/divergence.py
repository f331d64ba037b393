"""Noticing weights that are no longer finite, or thrown far away, without making a GPU wait."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import DivergenceError
from .tensors import norm_of

# Most losses start near 1, and the optimum's penalty is below the loss at zero.
_LARGE_PENALTY = 5
_FEW_WEIGHTS = 10_000


def require_finite(weights: Sequence[Tensor], step: int) -> None:
    """Raise `DivergenceError` unless all weights are finite. This waits for the device."""
    if weights and not _all_finite(weights):
        raise _diverged(step)


class Reading:
    """A tensor on its way to the host. From a GPU it arrives later, and nobody waits for it."""

    def __init__(self, tensor: Tensor) -> None:
        self.value = tensor.to("cpu", non_blocking=tensor.is_cuda)
        stream = torch.cuda.current_stream(tensor.device) if tensor.is_cuda else None
        self._copied = stream.record_event() if stream else None

    @property
    def arrived(self) -> bool:
        return self._copied is None or self._copied.query()


class DivergenceWatch:
    """`require_finite` for the training loop: on a GPU, each look reads the answer to the last."""

    def __init__(self) -> None:
        self._asked: tuple[Reading, int] | None = None

    def look(self, weights: Sequence[Tensor], step: int) -> None:
        if not weights or not weights[0].is_cuda:
            require_finite(weights, step)
            return
        if self._asked is not None:
            finite, earlier_step = self._asked
            if not finite.arrived:
                return
            if not finite.value:
                raise _diverged(earlier_step)
        self._asked = Reading(_all_finite(weights)), step


class OvershootWatch:
    """Warns once if steps of about 1/λ have thrown the weights far beyond any optimum.

    The sign is a large penalty in one of the first looks, with a norm that has changed severalfold
    since step 1. An optimum that is large itself, as with large targets, shows only the first.
    """

    def __init__(self, weights: Sequence[Tensor], lam: float) -> None:
        self._first, self._lam = norm_of(weights), lam
        self._norms: Reading | None = None
        self._looks_left = 16

    def look(self, weights: Sequence[Tensor]) -> bool:
        """Return whether the question is settled."""
        if self._norms is None:
            self._norms = Reading(torch.stack([self._first, norm_of(weights).to(self._first)]))
        if not self._norms.arrived:
            return False
        first, later = self._norms.value.tolist()
        self._norms, self._looks_left = None, self._looks_left - 1
        penalty = self._lam / 2 * later * later
        overshot = penalty > _LARGE_PENALTY and not first / 3 < later < 3 * first
        if overshot:
            warnings.warn(
                f"TVW's steps are far too long: the first had the size 1/lam = {1 / self._lam:g}, "
                f"and the penalty alone has reached {penalty:.3g}. Only a very long run recovers "
                "from that. Set max_lr; suggest_settings chooses it for a linear model.",
                stacklevel=2,
            )
        return overshot or not self._looks_left


def _all_finite(weights: Sequence[Tensor]) -> Tensor:
    device = weights[0].device
    return torch.stack([_is_finite(each.detach()).to(device) for each in weights]).all()


def _is_finite(tensor: Tensor) -> Tensor:
    # The extremes take one pass and no copy, and NaN spreads to them.
    large = tensor.numel() > _FEW_WEIGHTS and tensor.is_cpu and not tensor.is_complex()
    return (torch.stack(tensor.aminmax()) if large else tensor).isfinite().all()


def _diverged(step: int) -> DivergenceError:
    return DivergenceError(
        f"The weights stopped being finite by step {step:,}: the steps are too large, or the data "
        "holds NaN or infinity. Set max_lr or a projection such as L2Ball (suggest_settings "
        "chooses both for a linear model), raise lam, or scale the features."
    )
