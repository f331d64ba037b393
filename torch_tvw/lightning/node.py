"""What a rank must not lose during validation, between two fits, or in a checkpoint."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from torch import Tensor

from ..errors import InputError
from .checkpoints import dropped_names
from .module_state import copy_of_state, digest, digests, is_dense, load_state
from .optimizers import follow_optimizers, tvw_within
from .patches import Patches, inherits, resume_like_an_unbroken_run
from .randomness import random_state, set_random_state
from .requeue import requeue_between_steps


class NodeState:
    """Keeps one rank's iterate, optimizer state and random state.

    `GossipStrategy` runs it, and under any other strategy `TimeWeightedAveraging` does. For each
    fit they call `prepare`, then `load` if there is a checkpoint, then `start`.

    Outside a fit the module holds other weights than the iterate. Whatever the user changes in
    those, directly, in a checkpoint or while one loads, replaces the node's own value.
    """

    def __init__(self) -> None:
        self.goes_on = False  # Whether this fit continues another, from memory or from a file.
        self.restarted: set[str] = set()  # The names that this fit takes from the user's edits.
        self.average_key: str | None = None  # The averaging callback's place in a checkpoint.
        self.on_new_optimizers: list[Callable[[], None]] = []
        self.on_rewind: list[Callable[[], None]] = []
        self._module: Any = None
        self._started = False
        self._iterate: dict[str, Any] | None = None  # Set while the module holds other weights.
        self._handed_over: dict[str, str] = {}  # The digests of those other weights.
        self._edited: set[str] = set()  # The names among them that the user has changed.
        self._optimization: list[dict[str, Any]] = []
        self._random: Mapping[str, Any] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(NodeState()) | state)  # A pickle of version 1 has fewer fields.

    def prepare(self, trainer: Any) -> None:
        """Remember the last fit's optimizers, which Lightning is about to build anew."""
        self._started &= trainer.lightning_module is self._module
        self.goes_on = self._started and trainer.global_step > 0
        self._optimization = [each.state_dict() for each in _optimization(trainer)]
        self._module, self._random, self.average_key = trainer.lightning_module, None, None
        if not self.goes_on:
            self._iterate, self._handed_over, self._optimization = None, {}, []

    def load(self, record: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
        """Go on from `record`, while Lightning loads the optimizers and the model `saved`."""
        self.goes_on, self._optimization = True, []
        written = record.get("digests", {})
        self._edited = {k for k in written if k in saved and digest(saved[k]) != written[k]}
        self._iterate, self._random = {**saved, **record["iterate"]}, record["random"]
        state = self._module.state_dict()
        self._handed_over = {
            name: digest(_typed_like(value, state.get(name))) for name, value in saved.items()
        }

    def start(self, trainer: Any, patches: Patches, timeout: timedelta) -> None:
        """Restore the state, now that the module has its final type and the optimizers exist."""
        _refuse_rate_finder(trainer)
        self._started = True
        self.take_back()
        self.restarted, self._edited = self._edited, set()
        if self._optimization:
            for each, state in zip(_optimization(trainer), self._optimization, strict=True):
                each.load_state_dict(state)
        self._optimization = []
        loop = trainer.fit_loop
        patches.wrap(loop.epoch_loop.val_loop, "run", lambda run: self._validate(trainer, run))
        if self._random is not None:
            resume_like_an_unbroken_run(trainer, patches)
            patches.wrap(loop, "on_run_start", lambda start: self._resume(trainer, start))
        patches.wrap(trainer._checkpoint_connector, "restore", self._rewind)
        patches.later(self.on_rewind.clear)
        patches.later(self.on_new_optimizers.clear)
        follow_optimizers(trainer, patches, self.on_new_optimizers)
        requeue_between_steps(trainer, patches, timeout)

    def set_aside(self) -> None:
        """Keep the iterate, so that the module can hold other weights."""
        if self._iterate is None and self._module is not None:
            self._iterate = copy_of_state(self._module)

    def take_back(self) -> None:
        """Give the module its iterate again."""
        if self._iterate is not None:
            load_state(self._module, self._iterate)
            self._iterate, self._handed_over = None, {}

    def hand_over(self) -> None:
        """Leave the module to the user, unless it is theirs already, and note what it holds."""
        self.set_aside()
        if self._module is not None and not self._handed_over:
            self._handed_over = digests(self._module.state_dict())

    def take_edits(self) -> None:
        """Drop from the iterate what the user has changed in the module since `hand_over`."""
        if self._iterate is not None and self._handed_over:
            state = digests(self._module.state_dict())
            self._edited |= {k for k, v in self._handed_over.items() if state.get(k) != v}
            self._iterate = {k: v for k, v in self._iterate.items() if k not in self._edited}

    @contextmanager
    def changing_the_module(self) -> Iterator[None]:
        """Keep a change that Lightning makes, such as of the type, from counting as the user's."""
        self.take_edits()
        yield
        if self._handed_over:
            self._handed_over = digests(self._module.state_dict())

    def record(self, trainer: Any, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """Return this node's part of `checkpoint`, and keep out of both what the user dropped."""
        module = trainer.lightning_module
        if trainer.state.finished:
            self.take_edits()
        state = {**module.state_dict(), **(self._iterate or {})}
        dropped = dropped_names(state, checkpoint.get("state_dict", {}))
        if average := checkpoint.get("callbacks", {}).get(self.average_key):
            named = dict(module.named_parameters(remove_duplicate=False))
            kept = {each for name, each in named.items() if name not in dropped}  # Some are tied.
            names = {name for name, each in named.items() if each in kept} - self._edited
            checkpoint["callbacks"][self.average_key] = average | {
                key: {name: each for name, each in average[key].items() if name in names}
                for key in ("averages", "before_window")
                if key in average
            }
        return {
            "iterate": {name: each for name, each in state.items() if name not in dropped},
            "random": self._random or random_state(trainer),
        }

    def _rewind(self, restore: Callable[..., None], *args: Any, **options: Any) -> None:
        """Go back with Tuner, which restores a checkpoint after its trial steps."""
        pending = self._random
        restore(*args, **options)
        self._random = pending
        self.take_back()
        for listener in self.on_rewind:
            listener()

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


Node = NodeState  # As pickles of version 1 name it.


def _typed_like(value: Any, entry: Any) -> Any:
    """Return `value` as loading it into `entry` will round it."""
    return value.to(entry.dtype) if is_dense(value) and isinstance(entry, Tensor) else value


def _refuse_rate_finder(trainer: Any) -> None:
    finds = any(inherits(each, "LearningRateFinder") for each in trainer.callbacks)
    if finds and any(map(tvw_within, trainer.optimizers)):
        raise InputError(
            "TVW sets its own step size, so lr_find has nothing to find. Leave it out, and set "
            "max_lr; suggest_settings chooses it for a linear model."
        )


def _optimization(trainer: Any) -> list[Any]:
    return [*trainer.optimizers, *(config.scheduler for config in trainer.lr_scheduler_configs)]
