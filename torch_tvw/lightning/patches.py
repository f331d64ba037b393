"""The hooks that Lightning lacks, and our workarounds for it, which lean on its private names.

`pytorch_lightning` and `lightning.pytorch` are separate class trees, and each rejects the other's
classes. So the plugin is written as mixins, which get their real bases in two thin modules. The
bases here are for the type checker alone.
"""

import copy
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from enum import Enum, unique
from functools import partial
from itertools import chain
from operator import attrgetter
from typing import TYPE_CHECKING, Any, TypeVar

from torch import Tensor
from torchmetrics import Metric

from ..errors import InputError

if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningModule, Trainer
    from pytorch_lightning.callbacks import ModelCheckpoint
    from pytorch_lightning.strategies import DDPStrategy
else:
    Callback = DDPStrategy = LightningModule = ModelCheckpoint = Trainer = object

PACKAGES = (
    "For pytorch_lightning import from torch_tvw.lightning, and for lightning.pytorch from "
    "torch_tvw.lightning.pytorch."
)
Context = Callable[[], AbstractContextManager[Any]]
_Kind = TypeVar("_Kind")


@unique
class Target(Enum):
    """Each method that the plugin wraps, as its path from the Trainer."""

    SETUP = "strategy.setup"
    TEARDOWN = "strategy.teardown"
    FIT = "fit_loop.run"  # It returns without any hook if a resumed run has no steps left.
    RESET = "fit_loop.reset"
    TRAIN_START = "fit_loop.on_run_start"
    TRAIN_END = "strategy.on_train_end"
    EPOCH = "fit_loop.epoch_loop.run"
    VALIDATION = "fit_loop.epoch_loop.val_loop.run"
    SETUP_DATA = "fit_loop.setup_data"
    PROCESS_LOADER = "strategy.process_dataloader"
    BATCH_START = "strategy.on_train_batch_start"
    TRAINING_STEP = "strategy.training_step"
    OPTIMIZER_STEP = "strategy.optimizer_step"
    # ModelCheckpoint saves here within an epoch, so Lightning can resume from this point.
    BATCH_COMPLETED = "fit_loop.epoch_loop.batch_progress.increment_completed"
    BATCH_END = "fit_loop.epoch_loop.on_advance_end"  # Validation may run inside it.
    SAVE = "save_checkpoint"
    MODULE_STATE = "strategy.lightning_module_state_dict"
    OPTIMIZER_STATE = "strategy.optimizer_state"
    WRITE_FILE = "strategy.save_checkpoint"
    READ_FILE = "strategy.load_checkpoint"
    RESUME = "_checkpoint_connector.resume_start"
    LOAD_PROGRESS = "fit_loop.load_state_dict"
    END_TRIAL = "_checkpoint_connector.restore"  # Tuner goes back to where its trial steps began.
    SIGTERM = "_signal_connector._sigterm_notifier_fn"
    SIGTERM_BROADCAST = "fit_loop.epoch_loop._broadcast_sigterm_tensor"
    REQUEUE = "_signal_connector._slurm_sigusr_handler_fn"


class Patches:
    """Wraps a Trainer's targets, each once: with one replacement, or for any number of listeners.

    A listener that is added later is entered earlier, and left later.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._undo = trainer, ExitStack()
        self._wrapped: set[Target] = set()
        self._contexts: dict[Target, list[Context]] = {}

    @staticmethod
    def of(trainer: Trainer) -> "Patches":
        """Return the patches that all our pieces share in this run, and that end with it."""
        if "_tvw_patches" not in vars(trainer):
            patches = Patches(trainer)
            patches.set(trainer, "_tvw_patches", patches)
            patches.before(Target.TEARDOWN, patches.undo)
        return vars(trainer)["_tvw_patches"]

    def replace(self, target: Target, wrapper: Callable[..., Any]) -> Callable[..., Any]:
        """Make a call of `target` a call of `wrapper(original, ...)`, and return the original."""
        assert target not in self._wrapped, f"{target.value} is wrapped already"
        self._wrapped.add(target)
        path, _, name = target.value.rpartition(".")
        owner = attrgetter(path)(self._trainer) if path else self._trainer
        original = getattr(owner, name)
        self.set(owner, name, partial(wrapper, original))
        return original

    def around(self, target: Target, context: Context) -> None:
        if target not in self._contexts:
            self.replace(target, partial(_call_within, self._contexts.setdefault(target, [])))
        self._contexts[target].insert(0, context)

    def before(self, target: Target, listener: Callable[[], object]) -> None:
        self.around(target, lambda: nullcontext(listener()))

    def after(self, target: Target, listener: Callable[[], None]) -> None:
        @contextmanager
        def calling_afterwards() -> Iterator[None]:
            yield
            listener()

        self.around(target, calling_afterwards)

    def set(self, owner: object, name: str, value: Any) -> None:
        self._undo.enter_context(replaced(owner, name, value))

    def on_undo(self, function: Callable[[], None]) -> None:
        self._undo.callback(function)

    def undo(self) -> None:
        self._undo.close()


def _call_within(contexts: list[Context], method: Callable[..., Any], *args: Any, **kw: Any) -> Any:
    with ExitStack() as stack:
        for context in contexts:
            stack.enter_context(context())
        return method(*args, **kw)


@contextmanager
def replaced(owner: object, name: str, value: Any) -> Iterator[None]:
    """Give one object's attribute another value for a while."""
    attributes = vars(owner)
    before = {name: attributes[name]} if name in attributes else {}
    attributes[name] = value
    try:
        yield
    finally:
        del attributes[name]
        attributes.update(before)


def package_of(thing: object) -> str:
    """Return the Lightning package from which `thing` inherits."""
    legacy = any(each.__module__.startswith("pytorch_lightning.") for each in type(thing).__mro__)
    return "pytorch_lightning" if legacy else "lightning.pytorch"


def warn_of_other_package(callback: Callback, trainer: Trainer) -> None:
    """Lightning itself refuses a strategy or a module of the other package, but not a callback."""
    if package_of(callback) != package_of(trainer):
        warnings.warn(
            f"{type(callback).__name__} is for {package_of(callback)}, but the Trainer comes from "
            f"{package_of(trainer)}. {PACKAGES}",
            stacklevel=2,
        )


def callbacks_of(trainer: Trainer, kind: type[_Kind]) -> list[_Kind]:
    return [each for each in vars(trainer)["callbacks"] if isinstance(each, kind)]


def callbacks_named(trainer: Trainer, *class_names: str) -> list[Any]:
    """`callbacks_of` for Lightning's classes, which each of the two packages has under one name."""
    callbacks = callbacks_of(trainer, object)
    return [c for c in callbacks if any(kind.__name__ in class_names for kind in type(c).__mro__)]


def without_ddp_broadcast(module: LightningModule) -> AbstractContextManager[None]:
    """Keep DDP from copying rank 0's state, which aborts on a sparse or unequal buffer."""
    names = [name for name, _ in [*module.named_parameters(), *module.named_buffers()]]
    return replaced(module, "_ddp_params_and_buffers_to_ignore", names)


def remove_hidden_collectives(trainer: Trainer) -> None:
    """Stop Lightning from broadcasting its SIGTERM flag, which makes every batch a barrier.

    A rank that is signalled still stops after its batch, and its neighbours hear why.
    """
    signals, patches = trainer._signal_connector, Patches.of(trainer)

    def note_sigterm(_original: Any, signum: int, _frame: Any) -> None:
        if not signals.received_sigterm and trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(signum)
        signals.received_sigterm = True

    patches.replace(Target.SIGTERM_BROADCAST, lambda _original: None)
    patches.replace(Target.SIGTERM, note_sigterm)


def resume_like_an_unbroken_run(trainer: Trainer) -> None:
    """Make the first epoch after a checkpoint begin as any other does."""
    loop = trainer.fit_loop

    def reset(original: Callable[[], None]) -> None:
        # Under max_steps, Lightning re-enters a finished epoch and counts it a second time.
        epochs: Any = loop.epoch_progress.current
        if epochs.ready == epochs.processed and loop.epoch_loop.batch_progress.is_last_batch:
            loop._restarting = loop.epoch_loop.restarting = False
        original()
        # Otherwise it keeps the iterator from set-up, which was shuffled before the random state
        # and the sampler's epoch came back.
        loop._resuming_from_checkpoint = False

    Patches.of(trainer).replace(Target.RESET, reset)


def restart_epoch(loops: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's progress, for epochs of another length. One under way starts again."""
    loops = copy.deepcopy(loops)
    loops["fit_loop"]["state_dict"].pop("combined_loader", None)  # Places in the old ranks' rows.
    batches = loops["fit_loop"]["epoch_loop.batch_progress"]
    counts = batches["current"]
    if not batches["is_last_batch"]:
        batches["current"] = {name: count - counts["ready"] for name, count in counts.items()}
    elif counts["completed"] < counts["processed"]:
        # It was saved in the last batch. Lightning sees that only if the count fills an epoch.
        counts["completed"] = math.inf
    return loops


def add_hyperparameters(trainer: Trainer, values: dict[str, Any]) -> None:
    """Log `values` in one call with the module's, as TensorBoard shows only a run's first set."""
    module, patches = trainer.lightning_module, Patches.of(trainer)
    own = module.hparams_initial if module._log_hyperparams else {}
    patches.set(module, "_hparams_initial", {**values, **own})
    patches.set(module, "_log_hyperparams", True)


def training_loaders(trainer: Trainer) -> list[Any]:
    """Return the training loaders as a flat list, which is empty until they are set up."""
    combined = trainer.fit_loop._combined_loader
    return [] if combined is None else combined.flattened


@contextmanager
def reading(trainer: Trainer, validation: bool) -> Iterator[Any]:
    """Give the training loader, or the first validation loader, with the Trainer in its stage."""
    if not validation:
        trainer.fit_loop.setup_data()
        yield trainer.train_dataloader
        return
    loop: Any = trainer.fit_loop.epoch_loop.val_loop
    trainer.validating = True
    try:
        loop.setup_data()
        yield loop._combined_loader.flattened[0]
    finally:
        trainer.training = True


def peek(
    trainer: Trainer, take: Callable[[Iterator[Any]], Iterable[Any]]
) -> tuple[list[Any], bool]:
    """Return the first training batches, as many as `take` yields, and leave them for training.

    Loaders that have a state are rewound, and then the flag is True. From any others, the batches
    are kept and replayed.
    """
    loop: Any = trainer.fit_loop
    fetcher, loaders = loop._data_fetcher, loop._combined_loader
    states, rest = copy.deepcopy(loaders._state_dicts()), iter(fetcher.iterator.__next__, None)
    taken = [*take(chain(fetcher.batches, rest))]  # Each is a batch, and two indices.
    if rewinds := len(states) == len(loaders.flattened):
        loaders._load_state_dicts(states)
        iter(loaders)
    else:
        fetcher.iterator = chain(iter(taken[len(fetcher.batches) :]), rest)
    return [batch for batch, *_ in taken], rewinds


def shorten_epoch(trainer: Trainer, batches: int) -> None:
    """Limit the training batches, after Lightning has counted them."""
    loop: Any = trainer.fit_loop
    loop._combined_loader.limits = [min(each, batches) for each in loop._combined_loader.limits]
    loop.max_batches = loop._data_fetcher.length = batches
    if isinstance(share := trainer.val_check_interval, float):
        trainer.val_check_batch = max(1, int(batches * share))


def call_step(trainer: Trainer, name: str, batch: Any) -> Any:
    """Call a module's step on a batch, with the indices that it asks for, and without DDP."""
    step = getattr(trainer.lightning_module, name)
    parameters = [*inspect.signature(step).parameters.values()]
    if any(each.name == "dataloader_iter" for each in parameters):
        raise InputError(f"Polishing needs a {name} that takes a batch, and not dataloader_iter.")
    required = [
        each
        for each in parameters
        if each.default is each.empty and each.kind is not each.VAR_KEYWORD
    ]
    return step(batch, *[0] * (len(required) - 1))


@contextmanager
def keeping_metrics(module: LightningModule) -> Iterator[None]:
    """Undo what the module's torchmetrics take in meanwhile."""
    with ExitStack() as stack:
        for metric in module.modules():
            if isinstance(metric, Metric):
                for name in (*metric._defaults, "_update_count", "_computed", "_forward_cache"):
                    value = getattr(metric, name)
                    trial = value.clone() if isinstance(value, Tensor) else copy.copy(value)
                    stack.enter_context(replaced(metric, name, trial))
        yield
