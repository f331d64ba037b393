"""Coping with what wraps an optimizer's step: other optimizers, GradScaler and DDP."""

import gc
from collections.abc import Callable
from contextlib import ExitStack

import torch
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from .._support.optimizers import callers, has_step_hooks, is_state_probe, layers_of, parameters_of
from ..errors import InputError
from ..optimizer import TVW

# GradScaler skips step() after an overflow, on that rank alone, which would then miss a round.
# It always calls an optimizer that has this attribute, and leaves the gradients to it.
_ALWAYS_STEPS = "_step_supports_amp_scaling"
# The code of the function that torch puts around a step(), to call its hooks.
_HOOKED_STEP = Optimizer.profile_hook_step(lambda: None).__code__


class StepHooks:
    """Calls `before()` and `after()` around the outermost step of an optimizer's layers.

    torch's own hooks fire again in `super().step()` and in an inner optimizer. They never fire on
    a wrapper, or on a layer that is driven through other methods, as SAM is.
    """

    def __init__(
        self, optimizer: Optimizer, before: Callable[[], object], after: Callable[[], object]
    ):
        layers = layers_of(optimizer)
        # TVW counts its own steps, and gossip and averaging must keep to that count.
        layers = layers[-1:] if isinstance(layers[-1], TVW) else layers
        self._layers = list(filter(has_step_hooks, layers))
        if not self._layers:
            raise InputError(
                f"The steps of {type(optimizer).__name__} can't be seen, as it never called "
                "Optimizer.__init__. Call that in its constructor, or pass the optimizers it holds."
            )
        self._before, self._after, self._depth = before, after, 0
        self._handles = [each.register_step_pre_hook(self._enter) for each in self._layers]
        self._handles += [each.register_step_post_hook(self._leave) for each in self._layers]

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()

    def _enter(self, optimizer: Optimizer, *_: object) -> None:
        if self._depth:  # This step is inside another, or else the last one raised.
            running = [each.f_locals["self"] for each in callers() if each.f_code is _HOOKED_STEP]
            self._depth = max(sum(each in self._layers for each in running) - 1, 0)
        if not self._depth:
            if is_state_probe(optimizer):
                return
            self._before()
        self._depth += 1

    def _leave(self, *_: object) -> None:
        if self._depth:
            self._depth -= 1
            if not self._depth:
                self._after()


def step_despite_overflow(optimizer: Optimizer, undo: ExitStack) -> None:
    """Make GradScaler always step `optimizer`, whichever of its layers it is given."""
    layers = layers_of(optimizer)
    if getattr(layers[-1], _ALWAYS_STEPS, False):
        return

    def settle(*_: object) -> None:
        for layer in layers:
            if vars(layer).get("found_inf") is not None:
                _settle_scaled_gradients(layer)

    for layer in filter(has_step_hooks, layers):
        undo.callback(layer.register_step_pre_hook(settle).remove)
    for layer in layers:
        setattr(layer, _ALWAYS_STEPS, True)
        undo.callback(vars(layer).pop, _ALWAYS_STEPS, None)


def _settle_scaled_gradients(optimizer: Optimizer) -> None:
    """Do what GradScaler left undone: unscale the gradients, or drop them after an overflow."""
    overflow, scale = vars(optimizer)["found_inf"], vars(optimizer).get("grad_scale")
    vars(optimizer).update(found_inf=None, grad_scale=None)
    if overflow:
        optimizer.zero_grad(set_to_none=True)
    elif scale is not None:
        inverse = scale.double().reciprocal().item()
        for parameter in parameters_of(optimizer):
            if parameter.grad is not None:
                parameter.grad.mul_(inverse)


def refuse_ddp(optimizer: Optimizer) -> None:
    """Raise `InputError` if DistributedDataParallel wraps any of the optimizer's parameters."""
    if not torch.distributed.is_initialized() or not _is_wrapped(optimizer):
        return
    gc.collect()  # A wrapper that was thrown away does no harm.
    if _is_wrapped(optimizer):
        raise InputError(
            "The model is wrapped in DistributedDataParallel, which averages every gradient over "
            "all ranks and leaves gossip nothing to do. Train the bare model, without the wrapper. "
            "Under Fabric use to_device(model), and under Accelerate "
            "prepare_model(model, evaluation_mode=True)."
        )


def _is_wrapped(optimizer: Optimizer) -> bool:
    # Nothing leads from a parameter to its wrapper, but the collector knows a class's instances.
    kinds = (DistributedDataParallel, *DistributedDataParallel.__subclasses__())
    wrappers = [each for each in gc.get_referrers(*kinds) if type(each) in kinds]
    wrapped = {id(each) for wrapper in wrappers for each in wrapper.parameters()}
    return any(id(each) in wrapped for each in parameters_of(optimizer))
