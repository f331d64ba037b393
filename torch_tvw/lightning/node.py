"""What a rank must not lose during validation, between two fits, or in a checkpoint."""

import copy
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .._support.optimizers import layers_of
from .._support.tensors import is_trainable, norm_of
from ..errors import InputError
from ..optimizer import TVW
from . import patches
from .checkpoints import digest, digests, dropped_names, is_dense
from .lockstep import Requeue
from .patches import Patches, Target, Trainer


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
        self._module: Any = None
        self._started = False
        self._iterate: dict[str, Any] | None = None  # Set while the module holds other weights.
        self._handed_over: dict[str, str] = {}  # The digests of those other weights.
        self._edited: set[str] = set()  # The names among them that the user has changed.
        self._optimization: list[dict[str, Any]] = []
        self._random: Mapping[str, Any] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(NodeState()) | state)  # A pickle of version 1 has fewer fields.

    def prepare(self, trainer: Trainer) -> None:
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

    def start(self, trainer: Trainer, timeout: timedelta, steps_seen: Callable[[], object]) -> None:
        """Restore the state, now that the module has its final type and the optimizers exist."""
        _refuse_rate_finder(trainer)
        self._started = True
        self.take_back()
        self.restarted, self._edited = self._edited, set()
        if self._optimization:
            for each, state in zip(_optimization(trainer), self._optimization, strict=True):
                each.load_state_dict(state)
        self._optimization = []
        run = Patches.of(trainer)
        run.around(Target.VALIDATION, lambda: self._hiding_random_draws(trainer))
        run.around(Target.END_TRIAL, self._rewinding)
        run.around(Target.EPOCH, lambda: _refusing_unseen_steps(trainer, steps_seen))
        if self._random is not None:
            patches.resume_like_an_unbroken_run(trainer)
            run.after(Target.TRAIN_START, lambda: self._restore_random_state(trainer))
        run.on_undo(self.on_new_optimizers.clear)
        _follow_optimizers(trainer, self.on_new_optimizers)
        Requeue(trainer, timeout)

    def set_aside(self) -> None:
        """Keep the iterate, so that the module can hold other weights."""
        if self._iterate is None and self._module is not None:
            self._iterate = _copy_of_state(self._module)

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

    def record(self, trainer: Trainer, checkpoint: dict[str, Any]) -> dict[str, Any]:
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

    @contextmanager
    def _rewinding(self) -> Iterator[None]:
        """Go back with Tuner, which restores a checkpoint after its trial steps."""
        pending = self._random
        yield
        self._random = pending
        self.take_back()

    @contextmanager
    def _hiding_random_draws(self, trainer: Trainer) -> Iterator[None]:
        """Validation must leave no trace, since a resumed run may skip it or repeat it."""
        pending, before = self._random, random_state(trainer)
        self._random = pending or before
        try:
            yield
        finally:
            self._random = pending
            set_random_state(trainer, before)

    def _restore_random_state(self, trainer: Trainer) -> None:
        """This comes after set-up, whose draws the unbroken run made long ago."""
        if self._random:  # It is empty for a node that the checkpoint did not have.
            set_random_state(trainer, self._random)
        self._random = None


Node = NodeState  # As pickles of version 1 name it.


def _copy_of_state(module: nn.Module) -> dict[str, Any]:
    """Return a copy of the module's state, without what is still lazy."""
    return {
        name: value.clone() if isinstance(value, Tensor) else copy.deepcopy(value)
        for name, value in module.state_dict().items()
        if not is_lazy(value)
    }


def load_state(module: nn.Module, state: Mapping[str, Any]) -> None:
    """Load the entries that `state` has, also into buffers whose size has changed."""
    for name, buffer in list(module.named_buffers(remove_duplicate=False)):
        value = state.get(name)
        if value is None or is_lazy(value) or is_lazy(buffer):
            continue
        if not is_dense(buffer) or buffer.shape != value.shape:
            owner, _, own_name = name.rpartition(".")
            setattr(module.get_submodule(owner), own_name, value.to(buffer, copy=True))
    whole = module.state_dict()  # It carries the submodules' versions.
    whole.update(state)
    module.load_state_dict(whole, strict=False)


def _typed_like(value: Any, entry: Any) -> Any:
    """Return `value` as loading it into `entry` will round it."""
    return value.to(entry.dtype) if is_dense(value) and isinstance(entry, Tensor) else value


def random_state(trainer: Trainer) -> dict[str, Any]:
    """Return the state of Python's, NumPy's and torch's generators, and of the loaders' own.

    It is in a form that `torch.load(weights_only=True)` accepts.
    """
    kind, keys, *rest = np.random.get_state()
    device = trainer.strategy.root_device
    return {
        "python": random.getstate(),
        "numpy": (kind, torch.from_numpy(np.asarray(keys, dtype=np.int64)), *rest),
        "torch": torch.get_rng_state(),
        "cuda": torch.cuda.get_rng_state(device) if device.type == "cuda" else None,
        "loaders": [generator.get_state() for generator in _loader_generators(trainer)],
    }


def set_random_state(trainer: Trainer, state: Mapping[str, Any]) -> None:
    """Restore what `random_state` returned."""
    kind, keys, *rest = state["numpy"]
    device = trainer.strategy.root_device
    random.setstate(state["python"])
    np.random.set_state((kind, keys.numpy().astype(np.uint32), *rest))
    torch.set_rng_state(state["torch"])
    if device.type == "cuda" and state["cuda"] is not None:
        torch.cuda.set_rng_state(state["cuda"], device)
    for generator, saved in zip(_loader_generators(trainer), state["loaders"], strict=False):
        generator.set_state(saved)


def _loader_generators(trainer: Trainer) -> list[torch.Generator]:
    loaders = patches.training_loaders(trainer)
    owners = loaders + [getattr(loader, "sampler", None) for loader in loaders]
    generators = [getattr(owner, "generator", None) for owner in owners]
    return [each for each in generators if isinstance(each, torch.Generator)]


def _refuse_rate_finder(trainer: Trainer) -> None:
    if patches.callbacks_named(trainer, "LearningRateFinder") and any(
        map(tvw_within, trainer.optimizers)
    ):
        raise InputError(
            "TVW sets its own step size, so lr_find has nothing to find. Leave it out, and set "
            "max_lr; suggest_settings chooses it for a linear model."
        )


def _optimization(trainer: Trainer) -> list[Any]:
    return [*trainer.optimizers, *(config.scheduler for config in trainer.lr_scheduler_configs)]


def _follow_optimizers(trainer: Trainer, listeners: list[Callable[[], None]]) -> None:
    """Call the `listeners`, in order, before the first step of a new set of optimizers."""
    strategy = trainer.strategy
    known = list(strategy.optimizers)

    def check() -> None:
        if strategy.optimizers != known and not trainer.interrupted:
            _hand_over_count(known, strategy.optimizers, trainer.global_step)
            known[:] = strategy.optimizers
            for listener in listeners:
                listener()

    # Under manual optimization, a step may bypass the strategy, or follow a swap in one batch.
    # After a swap the next thing may also be a checkpoint, or the end.
    for each in Target.BATCH_START, Target.OPTIMIZER_STEP, Target.OPTIMIZER_STATE, Target.TRAIN_END:
        Patches.of(trainer).before(each, check)


@contextmanager
def _refusing_unseen_steps(trainer: Trainer, steps_seen: Callable[[], object]) -> Iterator[None]:
    """Stop after an epoch in which the weights moved while `steps_seen()` did not."""
    weights = [*filter(is_trainable, trainer.lightning_module.parameters())]
    steps, before = steps_seen(), norm_of(weights) if weights else None
    yield
    if before is not None and steps_seen() == steps and not torch.equal(before, norm_of(weights)):
        raise InputError(
            "The weights changed in this epoch, but none of the Trainer's optimizers stepped, "
            "so nothing was averaged or gossiped. Return the optimizer that you step from "
            "configure_optimizers. The module still holds its last iterate."
        )


def tvw_within(optimizer: Optimizer) -> TVW | None:
    """Return the `TVW` that `optimizer` is or wraps."""
    innermost = layers_of(optimizer)[-1]
    return innermost if isinstance(innermost, TVW) else None


def _hand_over_count(old: list[Optimizer], new: list[Optimizer], global_step: int) -> None:
    """Let a new `TVW` join at the present t. From t = 1 its first step could erase the model."""
    kept = [tvw for each in old if (tvw := tvw_within(each))]
    step = max((each._steps_taken for each in kept), default=global_step // max(len(old), 1))
    for each in map(tvw_within, new):
        if each and each not in kept:
            each._go_on_from(step)
