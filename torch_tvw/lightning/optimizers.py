"""Keeping up with a Trainer's optimizers, which a user may replace or bypass during `fit`."""

from collections.abc import Callable
from typing import Any

import torch

from .._support.optimizers import layers_of
from .._support.tensors import is_trainable, norm_of
from ..errors import InputError
from ..optimizer import TVW
from .patches import Patches


def follow_optimizers(trainer: Any, patches: Patches, listeners: list[Callable[[], None]]) -> None:
    """Call the `listeners`, in order, before the first step of a new set of optimizers."""
    strategy = trainer.strategy
    known = list(strategy.optimizers)

    def look_first(original: Callable[..., Any], *args: Any, **options: Any) -> Any:
        if strategy.optimizers != known and not trainer.interrupted:
            _hand_over_count(known, strategy.optimizers, trainer.global_step)
            known[:] = strategy.optimizers
            for listener in listeners:
                listener()
        return original(*args, **options)

    # Under manual optimization, a step may bypass the strategy, or follow a swap in one batch.
    # After a swap the next thing may also be a checkpoint, or the end.
    for name in ("on_train_batch_start", "optimizer_step", "optimizer_state", "on_train_end"):
        patches.wrap(strategy, name, look_first)


def refuse_unseen_steps(trainer: Any, patches: Patches, steps_seen: Callable[[], Any]) -> None:
    """Stop after an epoch in which the weights moved while `steps_seen()` did not."""

    def run_epoch(run: Callable[[Any], None], fetcher: Any) -> None:
        parameters = trainer.lightning_module.parameters()
        weights = [*filter(is_trainable, parameters)]
        steps, before = steps_seen(), norm_of(weights) if weights else None
        run(fetcher)
        if (
            before is not None
            and steps_seen() == steps
            and not torch.equal(before, norm_of(weights))
        ):
            raise InputError(
                "The weights changed in this epoch, but none of the Trainer's optimizers stepped, "
                "so nothing was averaged or gossiped. Return the optimizer that you step from "
                "configure_optimizers. The module still holds its last iterate."
            )

    patches.wrap(trainer.fit_loop.epoch_loop, "run", run_epoch)


def tvw_within(optimizer: Any) -> TVW | None:
    """Return the `TVW` that `optimizer` is or wraps."""
    innermost = layers_of(optimizer)[-1]
    return innermost if isinstance(innermost, TVW) else None


def _hand_over_count(old: list[Any], new: list[Any], global_step: int) -> None:
    """Let a new `TVW` join at the present t. From t = 1 its first step could erase the model."""
    kept = [tvw for each in old if (tvw := tvw_within(each))]
    step = max((each._steps_taken for each in kept), default=global_step // max(len(old), 1))
    for each in map(tvw_within, new):
        if each and each not in kept:
            each._go_on_from(step)
