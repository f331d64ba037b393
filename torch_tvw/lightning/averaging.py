"""The callback that keeps each node's average, and makes their mean the trained model."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from .._support.divergence import require_finite
from ..averaging import TimeWeightedAverage
from ..distributed.rendezvous import DEFAULT_TIMEOUT
from ..errors import InputError, require_choice, require_count
from ..gossip.wrappers import StepHooks
from . import checkpoints, patches
from .node import NodeState, load_state, tvw_within
from .patches import Callback, LightningModule, Patches, Target, Trainer
from .strategy import GossipMixin


class AveragingMixin(Callback):
    """All of `TimeWeightedAveraging` but its base class."""

    def __init__(
        self, every: int = 1, *, horizon: int | None = None, validate: str = "auto"
    ) -> None:
        self._every = require_count("every", every)
        self._horizon = None if horizon is None else require_count("horizon", horizon)
        self._validate = require_choice("validate", validate, ("auto", "own", "mean"))
        self._node = NodeState()
        self._average: TimeWeightedAverage | None = None
        self._saved: dict[str, Any] = {}  # The average's state, outside a fit.
        self._step_hooks: list[StepHooks] = []
        self._is_fitting = self._delivered = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(AveragingMixin()) | state)  # Older pickles have fewer fields.

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._is_fitting = stage == "fit"
        if not self._is_fitting:
            return
        patches.warn_of_other_package(self, trainer)
        _refuse_other_averaging(trainer)
        strategy, run = trainer.strategy, Patches.of(trainer)
        if isinstance(strategy, GossipMixin):
            self._node = strategy._node
        else:
            self._node.prepare(trainer)
            run.replace(Target.READ_FILE, partial(self._load_node, trainer))
            run.before(Target.SETUP, self._node.take_edits)
        self._node.average_key = self.state_key
        if not self._node.goes_on:
            self._saved = {}
        # on_fit_start would be too late: Tuner's comes first, and saves, trains and restores.
        run.after(Target.SETUP, partial(self._start, trainer))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._deliver(trainer)

    def state_dict(self) -> dict[str, Any]:
        return self._average.state_dict() if self._average else self._saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._is_fitting:
            self._saved = state_dict

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if isinstance(trainer.strategy, GossipMixin) or not trainer.optimizers:
            return
        once = Patches(trainer)  # A checkpoint may be saved after the run, too.

        def save_with_node(save: Callable[..., None], final: Any, *args: Any, **kw: Any) -> None:
            once.undo()
            if "optimizer_states" in final:
                checkpoints.add_node(final, self._node.record(trainer, final))
            save(final, *args, **kw)

        # The module's hook comes after this one, and may drop entries.
        once.replace(Target.WRITE_FILE, save_with_node)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._is_fitting and self.state_key not in checkpoint["callbacks"]:
            raise InputError(
                "The checkpoint was saved without TimeWeightedAveraging, so it lacks the average "
                "and its step count. Resume without the callback, or start a new run."
            )

    def _load_node(self, trainer: Trainer, read: Callable[..., Any], *args: Any, **kw: Any) -> Any:
        """Take the node's record before the module's hook can edit the checkpoint."""
        warn = trainer.is_global_zero  # Under DDP all ranks read the file, and are one node.
        ((checkpoint, record),) = checkpoints.shares_of(read(*args, **kw), 1, None, warn)
        if trainer.world_size > 1:  # Under DDP the ranks must not share a random state.
            record = record | {"random": None}
        self._node.load(record, checkpoint["state_dict"])
        return checkpoint

    def _start(self, trainer: Trainer) -> None:
        node, run = self._node, Patches.of(trainer)
        if not isinstance(trainer.strategy, GossipMixin):
            node.start(trainer, DEFAULT_TIMEOUT, lambda: self._present_average()._steps_taken)
        average = TimeWeightedAverage(
            trainer.lightning_module, every=self._every, horizon=self._horizon
        )
        self._average, self._delivered = average, False
        if self._saved:
            kept = {k: v for k, v in self._saved["averages"].items() if k not in node.restarted}
            average.load_state_dict(self._saved | {"averages": kept})
        run.on_undo(self._put_away)
        self._follow_steps(trainer)
        node.on_new_optimizers.append(lambda: self._follow_steps(trainer))
        run.after(Target.END_TRIAL, lambda: average.load_state_dict(self._saved))
        run.after(Target.TRAIN_START, partial(_compare_horizons, trainer, average))
        run.around(Target.VALIDATION, partial(self._validating, trainer))
        run.after(Target.FIT, partial(self._deliver, trainer))
        run.replace(
            Target.MODULE_STATE, lambda own: own() if self._delivered else self._mean(trainer)
        )

    def _follow_steps(self, trainer: Trainer) -> None:
        """Update the average after each step of the present optimizers, and after their gossip."""
        assert self._average is not None
        self._unhook()
        self._average._rebind(trainer.lightning_module)
        for each in trainer.optimizers:
            self._step_hooks.append(StepHooks(each, self._present_average, self._average.update))

    def _unhook(self) -> None:
        while self._step_hooks:
            self._step_hooks.pop().remove()

    def _present_average(self) -> TimeWeightedAverage:
        """Return the average. Until the first step it is the weights, which a hook may yet set."""
        assert self._average is not None
        if not self._average._steps_taken:
            self._average._follow({})
        return self._average

    def _deliver(self, trainer: Trainer) -> None:
        """Put the trained model into the module, once. Tuner's trials run without this callback."""
        if not self._delivered and self in patches.callbacks_of(trainer, AveragingMixin):
            trained = self._mean(trainer)
            self._node.set_aside()
            load_state(trainer.lightning_module, trained)
            self._node.hand_over()
            self._delivered = True

    @contextmanager
    def _validating(self, trainer: Trainer) -> Iterator[None]:
        if self._delivered:
            yield
            return
        # A checkpoint holds the mean, so a score that names or ranks it must be the mean's.
        ranks_files = any(c.monitor for c in patches.callbacks_named(trainer, "ModelCheckpoint"))
        takes_mean = {"auto": ranks_files, "own": False, "mean": True}[self._validate]
        self._node.set_aside()  # For a checkpoint that is saved meanwhile.
        try:
            with self._present_average().applied():
                # Otherwise the mean is this node's average, and the module may still be lazy.
                if takes_mean and trainer.global_step and isinstance(trainer.strategy, GossipMixin):
                    load_state(trainer.lightning_module, self._mean(trainer))
                yield
        finally:
            self._node.take_back()

    def _mean(self, trainer: Trainer) -> dict[str, Any]:
        """Return the module's state, with the nodes' mean of each average and running statistic."""
        module, average = trainer.lightning_module, self._present_average()
        state = module.state_dict(keep_vars=True)
        own = dict(zip(map(id, average._iterates), average._averages, strict=True))
        if isinstance(trainer.strategy, GossipMixin) and not trainer.interrupted:
            buffers = {k: v for k, v in module.named_buffers() if k in state}
            alike = trainer.strategy._alike_on_all_ranks(buffers)
            own |= {id(each): each for each in alike if each.is_floating_point()}
            own = dict(zip(own, trainer.strategy._mean_over_ranks([*own.values()]), strict=True))
        if not trainer.interrupted:
            require_finite([own[id(each)] for each in average._iterates], average._steps_taken)
        buffer_ids = set(map(id, module.buffers()))
        for name, value in state.items():
            if isinstance(value, Tensor) and not is_lazy(value):
                changes = id(value) in own or id(value) in buffer_ids
                state[name] = own.get(id(value), value).detach().to(value.dtype, copy=changes)
        return state

    def _put_away(self) -> None:
        self._unhook()
        self._saved, self._average = self.state_dict(), None


def _compare_horizons(trainer: Trainer, average: TimeWeightedAverage) -> None:
    """Warn once checkpoints and `on_train_start` have had their say on both."""
    optimizers = filter(None, map(tvw_within, trainer.optimizers))
    horizons = {group["horizon"] for each in optimizers for group in each.param_groups}
    if trainer.is_global_zero and (others := horizons - {average._horizon}):
        warnings.warn(
            f"TVW has horizon={others.pop()}, but TimeWeightedAveraging has horizon="
            f"{average._horizon}. The trained model follows a drift only as fast as the slower of "
            "the two forgets. Give both the same horizon.",
            stacklevel=2,
        )


def _refuse_other_averaging(trainer: Trainer) -> None:
    if len(patches.callbacks_of(trainer, AveragingMixin)) > 1:
        raise InputError("The Trainer has TimeWeightedAveraging twice. Keep one.")
    for each in patches.callbacks_named(trainer, "WeightAveraging", "StochasticWeightAveraging"):
        raise InputError(
            f"{type(each).__name__} and TimeWeightedAveraging would each overwrite the "
            "other's average, in validation and when training ends. Keep one."
        )
