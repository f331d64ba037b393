"""Two things in torch that reach into a training step: DistributedDataParallel and GradScaler."""

import gc
from contextlib import ExitStack
from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from .._support.optimizers import has_step_hooks, layers_of, parameters_of
from ..errors import InputError

# GradScaler skips step() after an overflow, on that rank alone, which would then miss a round.
# It always calls an optimizer that has this attribute, and leaves the gradients to it.
_ALWAYS_STEPS = "_step_supports_amp_scaling"


def step_despite_overflow(optimizer: Optimizer, undo: ExitStack) -> None:
    """Make GradScaler always step `optimizer`, whichever of its layers it is given."""
    layers = layers_of(optimizer)
    if getattr(layers[-1], _ALWAYS_STEPS, False):
        return

    def settle(*_: Any) -> None:
        for layer in layers:
            if vars(layer).get("found_inf") is not None:
                _settle_scaled_gradients(layer)

    for layer in filter(has_step_hooks, layers):
        undo.callback(layer.register_step_pre_hook(settle).remove)
    for layer in layers:
        setattr(layer, _ALWAYS_STEPS, True)
        undo.callback(vars(layer).pop, _ALWAYS_STEPS, None)


def _settle_scaled_gradients(optimizer: Any) -> None:
    """Do what GradScaler left undone: unscale the gradients, or drop them after an overflow."""
    overflow, scale = optimizer.found_inf, vars(optimizer).get("grad_scale")
    optimizer.found_inf = optimizer.grad_scale = None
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
