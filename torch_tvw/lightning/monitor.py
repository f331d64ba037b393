"""The callback that logs the paper's measures of a network: NCE, MSD and disagreement."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._support.tensors import at_least_float32, flatten, widest_type
from ..averaging import TimeWeightedAverage
from ..errors import InputError, require_count
from ..losses import target_scores
from .averaging import AveragingMixin
from .features import evaluating
from .linear_model import LinearMixin
from .patches import Callback, LightningModule, Trainer, callbacks_of, warn_of_other_package


class MonitorMixin(Callback):
    """All of `NetworkMonitor` but its base class."""

    def __init__(
        self,
        reference: Tensor | nn.Module | None = None,
        *,
        log_every_n_steps: int = 50,
        error: Callable[[Any, Any], Tensor] | None = None,
    ) -> None:
        if isinstance(reference, nn.Module):
            reference = flatten(reference.parameters())
        self._reference = None if reference is None else flatten([torch.as_tensor(reference)])
        self._every = require_count("log_every_n_steps", log_every_n_steps)
        self._error = error or _squared_error
        self._error_sum: Tensor | float = 0.0
        self._error_count = 0
        self._step_before, self._rate = 0, 0.0

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        warn_of_other_package(self, trainer)
        if not callbacks_of(trainer, AveragingMixin):
            raise InputError(
                "NetworkMonitor measures the nodes' averages, and nothing keeps them. "
                "Add TimeWeightedAveraging() to the Trainer's callbacks."
            )
        if not any(map(is_lazy, pl_module.parameters())):
            self._require_size_of_reference(pl_module)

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
        precision = trainer.precision_plugin.val_step_context()
        with torch.no_grad(), precision, evaluating(pl_module), average._applied_unchecked():
            errors = torch.as_tensor(self._error(pl_module, batch))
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
        """Return the measures of the whole network, from one collective."""
        average, device = _average_of(trainer), trainer.strategy.root_device
        weights = flatten(average._averages).to(widest_type(device))
        deviation = 0.0
        if self._reference is not None:
            self._require_size_of_reference(trainer.lightning_module)
            everything = flatten(average._by_name.get(k, v) for k, v in average._named.items())
            deviation = (everything - self._reference.to(weights)).square().sum().item()
        own = [float(self._error_sum), self._error_count, deviation, weights.dot(weights).item()]
        sums = trainer.strategy.reduce(
            torch.cat([weights.new_tensor(own), weights]), reduce_op="sum"
        )
        means = sums / trainer.world_size
        error, count, deviation, square = means[: len(own)].tolist()
        centre = means[len(own) :]
        metrics = {
            "network/nce": error / max(count, 1e-300),
            "network/disagreement": max(square - centre.dot(centre).item(), 0.0),
        }
        return metrics if self._reference is None else metrics | {"network/msd": deviation}


def _average_of(trainer: Trainer) -> TimeWeightedAverage:
    return callbacks_of(trainer, AveragingMixin)[0]._present_average()


def _squared_error(module: nn.Module, batch: Any) -> Tensor:
    cure = "Tell NetworkMonitor how to measure it, with error=lambda module, batch: ..."
    if not isinstance(batch, tuple | list) or len(batch) != 2 or not torch.is_tensor(batch[1]):
        raise InputError(f"A batch is not a pair of inputs and targets. {cure}")
    inputs, targets = batch
    try:
        outputs = module(inputs)
    except NotImplementedError as error:
        raise InputError(f"The module has no forward() that takes inputs. {cure}") from error
    if not isinstance(outputs, Tensor):
        raise InputError(f"The module returns a {type(outputs).__name__}, not a tensor. {cure}")
    outputs = outputs.to(at_least_float32(outputs.dtype))
    loss = module._loss if isinstance(module, LinearMixin) else "squared"
    try:
        desired = target_scores(loss, outputs, targets)
    except InputError as error:
        raise InputError(f"{error} Or else: {cure}") from None
    return (outputs - desired.to(outputs.dtype)).square()
