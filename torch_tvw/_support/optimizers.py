"""What other tools do to an optimizer: wrap it, step it to read its state, or schedule it."""

import gc
import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    """Return the parameters of all groups, in order."""
    return [each for group in optimizer.param_groups for each in group["params"]]


def layers_of(optimizer: Optimizer) -> list[Optimizer]:
    """Return `optimizer`, then the one of the same parameters that it wraps, and so on.

    The wrappers of Fabric, Accelerate and Lightning are such layers, and so are Lookahead and SAM.
    """
    layers, parameters = [optimizer], set(parameters_of(optimizer))
    for layer in layers:
        for held in vars(layer).values():
            is_new = isinstance(held, Optimizer) and held not in layers
            if is_new and set(parameters_of(held)) == parameters:
                layers.append(held)
    return layers


def has_step_hooks(optimizer: Optimizer) -> bool:
    """Return whether it has hooks of its own. A wrapper that skips `Optimizer.__init__` has not."""
    return "_optimizer_step_post_hooks" in vars(optimizer)


def callers() -> Iterator[FrameType]:
    """Yield the running frames, from the innermost."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame


def is_state_probe(optimizer: Optimizer) -> bool:
    """Return whether this is the mock step by which torch.distributed.checkpoint makes a state."""
    rate = optimizer.param_groups[0].get("lr")
    if not getattr(rate, "is_cpu", True) or rate != 0:  # Reading a GPU would make it wait.
        return False
    return any(frame.f_code.co_name == "_init_optim_state" for frame in callers())


def has_constant_scheduler(optimizer: Optimizer) -> bool:
    """Return whether a `LambdaLR` with the factor 1 is attached, as for a "constant" schedule."""
    # Nothing leads from an optimizer to its scheduler, but the collector knows a class's instances.
    schedulers: list[Any] = [each for each in gc.get_referrers(LambdaLR) if type(each) is LambdaLR]
    factors = [
        factor(step)
        for scheduler in schedulers
        if optimizer in layers_of(scheduler.optimizer)
        for factor in scheduler.lr_lambdas
        for step in (0, 1, 10**3, 10**6)
    ]
    return set(factors) == {1}
