"""The Lightning engine: the plugin itself, with one node in each process."""

import json
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
import torch._dynamo  # The first optimizer imports it; here, forked ranks share the seconds.
from pytorch_lightning import Callback
from torch import Tensor

from .._support.payloads import Arrays
from .._support.signals import handling
from ..lightning import TimeWeightedAveraging
from ..losses import target_scores
from ..objective.problem import Floats
from .coordinator import Coordinator
from .job import Job
from .lightning_batches import Batches, WeighingModel
from .lightning_trainer import gossip_trainer


class LightningEngine(Callback):
    """Fits a `LinearModel`, and shows its node to the coordinator after the steps that it names."""

    def __init__(self, job: Job, coordinator: Coordinator, done: int, saved: Arrays) -> None:
        self.done = done
        self._job, self._coordinator, self._saved = job, coordinator, saved
        self._averaging = TimeWeightedAveraging()
        self._errors = torch.zeros((), dtype=torch.float64)
        self._cleanup = ExitStack()
        self._parts: dict[str, Any] = {}

    def fit(self) -> None:
        """Take the steps that are left."""
        plan, steps = self._job.plan, self._coordinator.steps
        with gossip_trainer(self._job, [self._averaging, self]) as trainer, self._cleanup:
            trainer.fit(WeighingModel(plan), Batches(plan, self.done, steps))

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        self._parts = {
            "iterate": pl_module,
            "optimizer": trainer.optimizers[0],
            "hook": trainer.strategy._hooks[0],
            "average": self._averaging._average,
        }
        if self.done:
            states = _states(self._saved)
            self._errors = states["errors"]
            for name, part in self._parts.items():
                part.load_state_dict(states[name])
        self._errors = self._errors.to(pl_module.device)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._cleanup.enter_context(handling(self._coordinator.interrupts))  # Not Lightning's own.

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, index: int) -> None:
        scores = torch.nn.functional.linear(batch[0], *self._parts["average"]._averages)
        desired = target_scores(self._job.plan.problem.loss, scores, batch[1])
        self._errors += (desired - scores).square().mean()

    def on_train_batch_end(self, *_: Any) -> None:
        self.done += 1
        if self.done == self._coordinator.next_stop:
            self._coordinator.visit(self)

    @property
    def bytes_sent(self) -> int:
        """The bytes that the hook has sent."""
        return self._parts["hook"]._bytes_sent

    def averages(self) -> Floats:
        """Return the node's average, shaped (1, outputs, features + 1)."""
        return torch.column_stack(self._parts["average"]._averages).cpu().numpy()[None]

    def errors(self) -> Floats:
        """Return the sum over steps of the prediction's mean squared error."""
        return np.array([self._errors.item()])

    def save(self) -> Arrays:
        """Return the plugin's state dicts, as arrays and a JSON layout."""
        arrays: Arrays = {}
        states = {name: part.state_dict() for name, part in self._parts.items()}
        layout = json.dumps(_lay_out(states | {"errors": self._errors}, arrays))
        return arrays | {"layout": np.frombuffer(layout.encode(), np.uint8)}


def saved_averages(saved: Arrays) -> Floats:
    """Return the `averages` of the engine that has `saved` this."""
    return torch.column_stack([*_states(saved)["average"]["averages"].values()]).numpy()[None]


def _states(saved: Arrays) -> Any:
    return _restore(json.loads(saved["layout"].tobytes()), saved)


def _lay_out(state: Any, arrays: Arrays) -> Any:
    """Return `state` as JSON, with each tensor moved to `arrays`."""
    if isinstance(state, Tensor):
        arrays[name := str(len(arrays))] = state.detach().cpu().numpy().reshape(-1)
        return {"tensor": name, "shape": list(state.shape)}
    if isinstance(state, dict):
        return {key: _lay_out(value, arrays) for key, value in state.items()}
    return state


def _restore(layout: Any, arrays: Arrays) -> Any:
    if not isinstance(layout, dict):
        return layout
    if "tensor" in layout:
        return torch.tensor(arrays[layout["tensor"]]).reshape(layout["shape"])
    return {key: _restore(value, arrays) for key, value in layout.items()}
