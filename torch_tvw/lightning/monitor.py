"""The callback that logs the paper's measures of a network: NCE, MSD and disagreement."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._support.tensors import at_least_float32, flatten, widest_type
from ..averaging import TimeWeightedAverage
from ..errors import InputError, require_count
from ..objective.losses import make_loss
from . import patches
from .averaging import AveragingMixin
from .features import StepFeatures, evaluating
from .linear_model import LinearMixin
from .patches import Callback, LightningModule, Patches, Target, Trainer

MAX_NODE_CURVES = 16  # With more nodes, only the best, the median and the worst are logged.
_CURE = "Tell NetworkMonitor how to measure it, with error=lambda module, batch: ..."


class MonitorMixin(Callback):
    """All of `NetworkMonitor` but its base class."""

    def __init__(
        self,
        reference: Tensor | nn.Module | None = None,
        *,
        log_every_n_steps: int = 50,
        error: Callable[[Any, Any], Tensor] | None = None,
        measure_every: int = 1,
    ) -> None:
        if isinstance(reference, nn.Module):
            reference = flatten(reference.parameters())
        self._reference = None if reference is None else flatten([torch.as_tensor(reference)])
        self._every = require_count("log_every_n_steps", log_every_n_steps)
        self._measure_every = require_count("measure_every", measure_every)
        self._error = error or _squared_error
        self._error_sum: Tensor | float = 0.0
        self._error_count = 0
        self._step_before, self._rate = 0, 0.0
        self._step_features = StepFeatures()
        self._around_step: AbstractContextManager[None] = nullcontext()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(MonitorMixin()) | state)  # Older pickles have fewer fields.

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        patches.warn_of_other_package(self, trainer)
        if not patches.callbacks_of(trainer, AveragingMixin):
            raise InputError(
                "NetworkMonitor measures the nodes' averages, and nothing keeps them. "
                "Add TimeWeightedAveraging() to the Trainer's callbacks."
            )
        if not any(map(is_lazy, pl_module.parameters())):
            self._require_size_of_reference(pl_module)
        self._step_features, self._around_step = StepFeatures(), nullcontext()
        Patches.of(trainer).around(Target.TRAINING_STEP, self._take_around_step)

    def _require_size_of_reference(self, module: nn.Module) -> None:
        if self._reference is None:
            return
        size = sum(each.numel() for each in module.parameters())
        if len(self._reference) != size:
            raise InputError(
                f"The reference has {len(self._reference):,} weights, but the module has {size:,}. "
                "Give one flat tensor in the order of parameters(), biases included."
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _average_of(trainer)._steps_taken == 0:
            self._error_sum, self._error_count = 0.0, 0

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, *_: Any
    ) -> None:
        average = _average_of(trainer)
        self._step_before = average._steps_taken
        self._rate = trainer.optimizers[0].param_groups[0]["lr"]
        self._around_step = nullcontext()  # The last batch's step may have been skipped.
        if trainer.fit_loop.total_batch_idx % self._measure_every:
            return
        measure = partial(self._add_errors, trainer, batch)
        if isinstance(pl_module, LinearMixin) and pl_module._has_fixed_backbone(average._iterates):
            self._around_step = self._step_features.around_step(trainer, batch, measure)
        else:
            measure()

    def _take_around_step(self) -> AbstractContextManager[None]:
        context, self._around_step = self._around_step, nullcontext()
        return context

    def _add_errors(self, trainer: Trainer, batch: Any) -> None:
        with evaluating(trainer), _average_of(trainer)._applied_unchecked():
            errors = torch.as_tensor(self._error(trainer.lightning_module, batch))
            self._error_sum = self._error_sum + errors.sum(dtype=widest_type(errors.device))
        self._error_count += errors.numel()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        step = _average_of(trainer)._steps_taken
        if step // self._every == self._step_before // self._every:
            return
        metrics = self._measure(trainer) | {"network/lr": float(self._rate)}
        for name, value in metrics.items():
            trainer.callback_metrics[name] = torch.tensor(value, dtype=torch.float64)
        for logger in trainer.loggers:
            logger.log_metrics(metrics, step=step)

    def state_dict(self) -> dict[str, Any]:
        return {"error_sum": float(self._error_sum), "error_count": self._error_count}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._error_sum, self._error_count = state_dict["error_sum"], state_dict["error_count"]

    def _measure(self, trainer: Trainer) -> dict[str, float]:
        """Return the measures of the whole network and of each node, from one collective."""
        average, device = _average_of(trainer), trainer.strategy.root_device
        weights = flatten(average._averages).to(widest_type(device))
        deviation = 0.0
        if self._reference is not None:
            self._require_size_of_reference(trainer.lightning_module)
            everything = flatten(average._by_name.get(k, v) for k, v in average._named.items())
            deviation = (everything - self._reference.to(weights)).square().sum().item()
        own = [float(self._error_sum), self._error_count, deviation, weights.dot(weights).item()]
        nodes = trainer.world_size
        table = weights.new_zeros(nodes, len(own))  # Each node fills in its row.
        table[trainer.global_rank] = weights.new_tensor(own)
        sums = trainer.strategy.reduce(torch.cat([table.flatten(), weights]), reduce_op="sum")
        table, centre = sums[: table.numel()].view_as(table).cpu(), sums[table.numel() :] / nodes
        error, count, deviation, square = table.mean(dim=0).tolist()
        metrics = {
            "network/nce": error / max(count, 1e-300),
            "network/disagreement": max(square - centre.dot(centre).item(), 0.0),
            **_by_node("nce", (table[:, 0] / table[:, 1].clamp(min=1)).tolist()),
        }
        if self._reference is None:
            return metrics
        return metrics | {"network/msd": deviation} | _by_node("msd", table[:, 2].tolist())


def _by_node(measure: str, values: list[float]) -> dict[str, float]:
    extremes = {"best": min(values), "median": median(values), "worst": max(values)}
    curves = enumerate(values) if len(values) <= MAX_NODE_CURVES else extremes.items()
    return {f"nodes/{measure}/{name}": value for name, value in curves}


def _average_of(trainer: Trainer) -> TimeWeightedAverage:
    return patches.callbacks_of(trainer, AveragingMixin)[0]._present_average()


def _squared_error(module: Any, batch: Any) -> Tensor:
    loss = make_loss(module._loss if isinstance(module, LinearMixin) else "squared")
    has_own_step = isinstance(module, LinearMixin) and module._has_own_step()
    score = LinearMixin._scores_and_targets if has_own_step else _scores_and_targets
    try:
        outputs, targets = score(module, batch)
    except NotImplementedError as error:
        raise InputError(f"The module has no forward() that takes inputs. {_CURE}") from error
    outputs = outputs.to(at_least_float32(outputs.dtype))
    try:
        desired = loss.desired(outputs, targets)
    except InputError as error:
        raise InputError(f"{error} Or else: {_CURE}") from None
    return ((outputs.exp() if loss.log_link else outputs) - desired.to(outputs.dtype)).square()


def _scores_and_targets(module: nn.Module, batch: Any) -> tuple[Tensor, Tensor]:
    if not isinstance(batch, tuple | list) or len(batch) != 2 or not torch.is_tensor(batch[1]):
        raise InputError(f"A batch is not a pair of inputs and targets. {_CURE}")
    inputs, targets = batch
    outputs = module(inputs)
    if not isinstance(outputs, Tensor):
        raise InputError(f"The module returns a {type(outputs).__name__}, not a tensor. {_CURE}")
    return outputs, targets
