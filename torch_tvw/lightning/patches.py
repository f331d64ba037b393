"""Changes to one Trainer's objects where Lightning offers no hook, all undone when a run ends."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

PACKAGES = (
    "For pytorch_lightning import from torch_tvw.lightning, and for lightning.pytorch from "
    "torch_tvw.lightning.pytorch."
)


class Patches:
    """A set of replaced methods. Empty, it can be pickled and sent to spawned ranks."""

    def __init__(self) -> None:
        self._undo = ExitStack()

    def wrap(self, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
        """Make `owner.name(...)` call `wrapper(original, ...)`."""
        original = getattr(owner, name)
        if name in vars(owner):
            self.later(setattr, owner, name, original)
        else:
            self.later(delattr, owner, name)
        setattr(owner, name, partial(wrapper, original))

    def later(self, function: Callable[..., Any], *args: Any) -> None:
        """Call `function(*args)` when the patches are undone."""
        self._undo.callback(function, *args)

    def undo(self) -> None:
        self._undo.close()


def package_of(thing: Any) -> str:
    """Return the Lightning package from which `thing` inherits."""
    legacy = any(each.__module__.startswith("pytorch_lightning.") for each in type(thing).__mro__)
    return "pytorch_lightning" if legacy else "lightning.pytorch"


def warn_of_other_package(callback: Any, trainer: Any) -> None:
    """Lightning itself refuses a strategy or a module of the other package, but not a callback."""
    if package_of(callback) != package_of(trainer):
        warnings.warn(
            f"{type(callback).__name__} is for {package_of(callback)}, but the Trainer comes from "
            f"{package_of(trainer)}. {PACKAGES}",
            stacklevel=2,
        )


def inherits(thing: Any, *class_names: str) -> bool:
    """`isinstance` for Lightning's classes, which each of the two packages has under one name."""
    return any(kind.__name__ in class_names for kind in type(thing).__mro__)


@contextmanager
def without_ddp_broadcast(module: Any) -> Iterator[None]:
    """Keep DDP from copying rank 0's state, which aborts on a sparse or unequal buffer."""
    name = "_ddp_params_and_buffers_to_ignore"
    before = vars(module).get(name)
    vars(module)[name] = [each for each, _ in [*module.named_parameters(), *module.named_buffers()]]
    try:
        yield
    finally:
        del vars(module)[name]
        if before is not None:
            vars(module)[name] = before


def remove_hidden_collectives(trainer: Any, patches: Patches) -> None:
    """Stop Lightning from broadcasting its SIGTERM flag, which makes every batch a barrier.

    A rank that is signalled still stops after its batch, and its neighbours hear why.
    """
    signals = trainer._signal_connector

    def note_sigterm(_original: Any, signum: int, _frame: Any) -> None:
        if not signals.received_sigterm and trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(signum)
        signals.received_sigterm = True

    patches.wrap(trainer.fit_loop.epoch_loop, "_broadcast_sigterm_tensor", lambda _original: None)
    patches.wrap(signals, "_sigterm_notifier_fn", note_sigterm)


def resume_like_an_unbroken_run(trainer: Any, patches: Patches) -> None:
    """Make the first epoch after a checkpoint begin as any other does."""
    loop = trainer.fit_loop

    def reset(original: Callable[[], None]) -> None:
        # Under max_steps, Lightning re-enters a finished epoch and counts it a second time.
        epochs = loop.epoch_progress.current
        if epochs.ready == epochs.processed and loop.epoch_loop.batch_progress.is_last_batch:
            loop._restarting = loop.epoch_loop.restarting = False
        original()
        # Otherwise it keeps the iterator from set-up, which was shuffled before the random state
        # and the sampler's epoch came back.
        loop._resuming_from_checkpoint = False

    patches.wrap(loop, "reset", reset)
