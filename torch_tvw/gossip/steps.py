"""Seeing each step of an optimizer once, however it is wrapped or subclassed."""

from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer

from .._support.optimizers import callers, has_step_hooks, is_state_probe, layers_of
from ..errors import InputError
from ..optimizer import TVW

# The code of the function that torch puts around a step(), to call its hooks.
_HOOKED_STEP = Optimizer.profile_hook_step(lambda: None).__code__


class StepHooks:
    """Calls `before()` and `after()` around the outermost step of an optimizer's layers.

    torch's own hooks fire again in `super().step()` and in an inner optimizer. They never fire on
    a wrapper, or on a layer that is driven through other methods, as SAM is.
    """

    def __init__(self, optimizer: Optimizer, before: Callable[[], Any], after: Callable[[], Any]):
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

    def _enter(self, optimizer: Optimizer, *_: Any) -> None:
        if self._depth:  # This step is inside another, or else the last one raised.
            running = [each.f_locals["self"] for each in callers() if each.f_code is _HOOKED_STEP]
            self._depth = max(sum(each in self._layers for each in running) - 1, 0)
        if not self._depth:
            if is_state_probe(optimizer):
                return
            self._before()
        self._depth += 1

    def _leave(self, *_: Any) -> None:
        if self._depth:
            self._depth -= 1
            if not self._depth:
                self._after()
