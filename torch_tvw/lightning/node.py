"""What a rank must not lose during validation, between two fits, or in a checkpoint."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

from .patches import Patches, resume_like_an_unbroken_run
from .randomness import random_state, set_random_state


class NodeState:
    """Keeps one rank's iterate, optimizer state and random state.

    `GossipStrategy` runs it, and under any other strategy `TimeWeightedAveraging` does. For each
    fit they call `prepare`, then `load` if there is a checkpoint, then `start`.
    """

    def __init__(self) -> None:
        self.goes_on = False  # Whether this fit continues another, from memory or from a file.
        self._module: Any = None
        self._iterate: dict[str, Any] | None = None  # Set while the module holds other weights.
        self._optimization: list[dict[str, Any]] = []
        self._random: Mapping[str, Any] | None = None

    def prepare(self, trainer: Any) -> None:
        """Remember the last fit's optimizers, which Lightning is about to build anew."""
        self.goes_on = trainer.lightning_module is self._module and trainer.global_step > 0
        self._optimization = [each.state_dict() for each in _optimization(trainer)]
        self._random = None
        if not self.goes_on:
            self._iterate, self._optimization = None, []

    def load(self, record: Mapping[str, Any]) -> None:
        """Go on from what `record` returned. Lightning restores the optimizers itself."""
        self.goes_on, self._optimization = True, []
        self._iterate, self._random = record["iterate"], record["random"]

    def start(self, trainer: Any, patches: Patches) -> None:
        """Restore the state, now that the module has its final type and the optimizers exist."""
        self._module = trainer.lightning_module
        self.take_back()
        if self._optimization:
            for each, state in zip(_optimization(trainer), self._optimization, strict=True):
                each.load_state_dict(state)
        self._optimization = []
        loop = trainer.fit_loop
        patches.wrap(loop.epoch_loop.val_loop, "run", lambda run: self._validate(trainer, run))
        if self._random is not None:
            resume_like_an_unbroken_run(trainer, patches)
            patches.wrap(loop, "on_run_start", lambda start: self._resume(trainer, start))

    def set_aside(self) -> None:
        """Keep the iterate, so that the module can hold other weights."""
        if self._iterate is None and self._module is not None:
            self._iterate = copy.deepcopy(self._module.state_dict())

    def take_back(self) -> None:
        """Give the module its iterate again."""
        if self._iterate is not None:
            self._module.load_state_dict(self._iterate, strict=False)
            self._iterate = None

    def record(self, trainer: Any) -> dict[str, Any]:
        """Return this node's part of a checkpoint."""
        return {
            "iterate": self._iterate or trainer.lightning_module.state_dict(),
            "random": self._random or random_state(trainer),
        }

    def _validate(self, trainer: Any, run: Callable[[], Any]) -> Any:
        """Hide validation's random draws, since a resumed run may skip it or repeat it."""
        pending, before = self._random, random_state(trainer)
        self._random = pending or before
        try:
            return run()
        finally:
            self._random = pending
            set_random_state(trainer, before)

    def _resume(self, trainer: Any, start: Callable[[], None]) -> None:
        """Restore the random state after set-up, whose draws the unbroken run made long ago."""
        start()
        if self._random is not None:
            set_random_state(trainer, self._random)
            self._random = None


def _optimization(trainer: Any) -> list[Any]:
    return [*trainer.optimizers, *(config.scheduler for config in trainer.lr_scheduler_configs)]
