"""The callback that keeps each node's average, and makes their mean the trained model."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._support.divergence import require_finite
from .._support.tensors import flatten, shaped_like, widest_type
from ..averaging import TimeWeightedAverage
from ..errors import InputError
from . import checkpoints
from .bases import Callback
from .node import NodeState
from .patches import Patches
from .strategy import GossipMixin


class AveragingMixin(Callback):
    """All of `TimeWeightedAveraging` but its base class."""

    def __init__(self) -> None:
        self._node, self._patches = NodeState(), Patches()
        self._runs_node = True
        self._average: TimeWeightedAverage | None = None
        self._saved: dict[str, Any] = {}  # The average's state, outside a fit.
        self._is_fitting = self._delivered = False

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._is_fitting = stage == "fit"
        if not self._is_fitting:
            return
        if sum(isinstance(each, AveragingMixin) for each in trainer.callbacks) > 1:
            raise InputError("The Trainer has TimeWeightedAveraging twice. Keep one.")
        self._runs_node = not isinstance(trainer.strategy, GossipMixin)
        if self._runs_node:
            self._node.prepare(trainer)
        else:
            # The strategy's patches are undone with these, in the right order.
            self._node, self._patches = trainer.strategy._node, trainer.strategy._patches
        if not self._node.goes_on:
            self._saved = {}

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        if self._runs_node:
            self._node.start(trainer, self._patches)
        self._average = average = TimeWeightedAverage(pl_module)
        if self._saved:
            average.load_state_dict(self._saved)
        patches = self._patches
        patches.later(self._put_away)
        for optimizer in trainer.optimizers:
            patches.later(optimizer.register_step_post_hook(lambda *_: average.update()).remove)
        patches.wrap(trainer.fit_loop.epoch_loop.val_loop, "run", self._validate)
        patches.wrap(trainer.fit_loop, "run", lambda run: self._fit(trainer, run))
        patches.wrap(trainer.strategy, "lightning_module_state_dict", lambda _: self._mean(trainer))

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        trained = self._mean(trainer)
        self._node.set_aside()
        pl_module.load_state_dict(trained, strict=False)
        self._delivered = True

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._patches.undo()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        if self._runs_node:
            # Checkpoint callbacks come last, and may still save the average.
            self._patches.wrap(trainer.strategy, "teardown", self._tear_down)

    def state_dict(self) -> dict[str, Any]:
        return self._average.state_dict() if self._average else self._saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._is_fitting:
            self._saved = state_dict

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if self._runs_node and trainer.optimizers:
            checkpoints.add_nodes(checkpoint, [self._node.record(trainer)])

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if not self._is_fitting:
            return
        if self._runs_node:
            (record,) = checkpoints.nodes_of(checkpoint, 1)
            # Under DDP the ranks share their weights, but must not share a random state.
            self._node.load(record if trainer.world_size == 1 else record | {"random": None})
        if self.state_key not in checkpoint["callbacks"]:
            raise InputError(
                "The checkpoint was saved without TimeWeightedAveraging, so it lacks the average "
                "and its step count. Resume without the callback, or start a new run."
            )

    def _fit(self, trainer: Any, run: Callable[[], None]) -> None:
        """Lightning calls no hook when it resumes a run that has no steps left."""
        self._delivered = False
        run()
        if not self._delivered:
            self.on_train_end(trainer, trainer.lightning_module)

    def _validate(self, run: Callable[[], Any]) -> Any:
        assert self._average is not None
        self._node.set_aside()  # For a checkpoint that is saved meanwhile.
        try:
            with self._average.applied():
                return run()
        finally:
            self._node.take_back()

    def _mean(self, trainer: Any) -> dict[str, Any]:
        """Return the module's state, with the nodes' mean of each average and running statistic."""
        assert self._average is not None
        module, average = trainer.lightning_module, self._average
        own = dict(zip(map(id, average._iterates), average._averages, strict=True))
        own |= {id(each): each for each in module.buffers() if each.is_floating_point()}
        means = list(own.values())
        if not trainer.interrupted:
            if not self._runs_node and means:
                means = _mean_over_ranks(means, trainer.strategy)
            require_finite(means[: len(average._averages)], average._steps_taken)
        mean_of = dict(zip(own, means, strict=True))
        state = module.state_dict(keep_vars=True)
        for name, value in state.items():
            if id(value) in mean_of:
                state[name] = mean_of[id(value)].detach().to(value.dtype, copy=True)
            elif isinstance(value, Tensor):
                state[name] = value.detach()
        return state

    def _put_away(self) -> None:
        self._saved, self._average = self.state_dict(), None

    def _tear_down(self, teardown: Callable[[], None]) -> None:
        self._patches.undo()
        teardown()


def _mean_over_ranks(tensors: list[Tensor], strategy: Any) -> list[Tensor]:
    total = flatten(tensors).to(widest_type(strategy.root_device))
    total = strategy.reduce(total, reduce_op="sum")
    return shaped_like(total / strategy.world_size, tensors)
