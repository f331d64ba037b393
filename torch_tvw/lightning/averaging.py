"""The callback that keeps each node's average, and makes their mean the trained model."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from .._support.divergence import require_finite
from .._support.tensors import flatten, shaped_like, widest_type
from ..averaging import TimeWeightedAverage
from ..distributed.rendezvous import DEFAULT_TIMEOUT
from ..errors import InputError, require_count
from ..gossip.steps import StepHooks
from . import checkpoints
from .bases import Callback
from .module_state import alike_on_all_ranks, digests, load_state
from .node import NodeState
from .optimizers import refuse_unseen_steps
from .patches import Patches, inherits, warn_of_other_package
from .strategy import GossipMixin


class AveragingMixin(Callback):
    """All of `TimeWeightedAveraging` but its base class."""

    def __init__(self, every: int = 1) -> None:
        self._every = require_count("every", every)
        self._node, self._patches = NodeState(), Patches()
        self._runs_node = True
        self._average: TimeWeightedAverage | None = None
        self._saved: dict[str, Any] = {}  # The average's state, outside a fit.
        self._step_hooks: list[StepHooks] = []
        self._is_fitting = self._delivered = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_every": 1, "_step_hooks": []} | state)  # Version 1 lacks these.

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._is_fitting = stage == "fit"
        if not self._is_fitting:
            return
        warn_of_other_package(self, trainer)
        _refuse_other_averaging(trainer.callbacks)
        strategy = trainer.strategy
        self._runs_node = not isinstance(strategy, GossipMixin)
        if self._runs_node:
            self._node.prepare(trainer)
            self._patches.wrap(strategy, "load_checkpoint", partial(self._load_node, trainer))
            self._patches.wrap(strategy, "teardown", self._tear_down)
        else:
            # The strategy's patches are undone with these, in the right order.
            self._node, self._patches = strategy._node, strategy._patches
        self._node.average_key = self.state_key
        if not self._node.goes_on:
            self._saved = {}
        # on_fit_start would be too late: Tuner's comes first, and saves, trains and restores.
        self._patches.wrap(strategy, "setup", self._start)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        trained = self._mean(trainer)
        self._node.set_aside()
        load_state(pl_module, trained)
        self._node.hand_over()
        self._delivered = True

    def state_dict(self) -> dict[str, Any]:
        return self._average.state_dict() if self._average else self._saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._is_fitting:
            self._saved = state_dict

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if not (self._runs_node and trainer.optimizers):
            return
        patches = Patches()

        def save_with_node(save: Callable[..., None], final: Any, *args: Any, **kw: Any) -> None:
            patches.undo()
            if "optimizer_states" in final:
                record, saved = self._node.record(trainer, final), final.get("state_dict", {})
                checkpoints.add_nodes(final, [checkpoints.without_repeats(record, digests(saved))])
            save(final, *args, **kw)

        # The module's hook comes after this one, and may drop entries.
        patches.wrap(trainer.strategy, "save_checkpoint", save_with_node)

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if self._is_fitting and self.state_key not in checkpoint["callbacks"]:
            raise InputError(
                "The checkpoint was saved without TimeWeightedAveraging, so it lacks the average "
                "and its step count. Resume without the callback, or start a new run."
            )

    def _load_node(self, trainer: Any, read: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """Take the node's record before the module's hook can edit the checkpoint."""
        checkpoint = read(*args, **options)
        (record,) = checkpoints.nodes_of(checkpoint, 1)
        if trainer.world_size > 1:  # Under DDP the ranks must not share a random state.
            record = record | {"random": None}
        self._node.load(record, checkpoint["state_dict"])
        return checkpoint

    def _start(self, set_up: Callable[[Any], None], trainer: Any) -> None:
        node, patches, loop = self._node, self._patches, trainer.fit_loop
        if self._runs_node:
            node.take_edits()
        set_up(trainer)
        if self._runs_node:
            node.start(trainer, patches, DEFAULT_TIMEOUT)
        self._average = average = TimeWeightedAverage(trainer.lightning_module, every=self._every)
        if self._saved:
            kept = {k: v for k, v in self._saved["averages"].items() if k not in node.restarted}
            average.load_state_dict(self._saved | {"averages": kept})
        patches.later(self._put_away)
        self._follow_steps(trainer)
        node.on_new_optimizers.append(lambda: self._follow_steps(trainer))
        node.on_rewind.append(lambda: average.load_state_dict(self._saved))
        patches.wrap(loop.epoch_loop.val_loop, "run", self._validate)
        if self._runs_node:
            refuse_unseen_steps(trainer, patches, lambda: average._steps_taken)
        patches.wrap(loop, "run", lambda run: self._fit(trainer, run))
        patches.wrap(trainer.strategy, "lightning_module_state_dict", lambda _: self._mean(trainer))

    def _follow_steps(self, trainer: Any) -> None:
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

    def _fit(self, trainer: Any, run: Callable[[], None]) -> None:
        """Lightning calls no hook when it resumes a run that has no steps left."""
        self._delivered = False
        run()
        if not self._delivered and self in trainer.callbacks:  # Tuner's trials run without it.
            self.on_train_end(trainer, trainer.lightning_module)

    def _validate(self, run: Callable[[], Any]) -> Any:
        self._node.set_aside()  # For a checkpoint that is saved meanwhile.
        try:
            with self._present_average().applied():
                return run()
        finally:
            self._node.take_back()

    def _mean(self, trainer: Any) -> dict[str, Any]:
        """Return the module's state, with the nodes' mean of each average and running statistic."""
        module, average = trainer.lightning_module, self._present_average()
        state = module.state_dict(keep_vars=True)
        own = dict(zip(map(id, average._iterates), average._averages, strict=True))
        if not self._runs_node and not trainer.interrupted:
            buffers = {k: v for k, v in module.named_buffers() if k in state}
            alike = alike_on_all_ranks(buffers, trainer.strategy)
            own |= {id(each): each for each in alike if each.is_floating_point()}
            own = dict(zip(own, _mean_over_ranks([*own.values()], trainer.strategy), strict=True))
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

    def _tear_down(self, teardown: Callable[[], None]) -> None:
        self._patches.undo()
        teardown()


def _refuse_other_averaging(callbacks: list[Any]) -> None:
    if sum(isinstance(each, AveragingMixin) for each in callbacks) > 1:
        raise InputError("The Trainer has TimeWeightedAveraging twice. Keep one.")
    for each in callbacks:
        if inherits(each, "WeightAveraging", "StochasticWeightAveraging"):
            raise InputError(
                f"{type(each).__name__} and TimeWeightedAveraging would each overwrite the "
                "other's average, in validation and when training ends. Keep one."
            )


def _mean_over_ranks(tensors: list[Tensor], strategy: Any) -> list[Tensor]:
    if not tensors:
        return []
    total = flatten(tensors).to(widest_type(strategy.root_device))
    total = strategy.reduce(total, reduce_op="sum")
    return shaped_like(total / strategy.world_size, tensors)
