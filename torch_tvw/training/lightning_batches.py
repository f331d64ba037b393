"""The Lightning engine's rows, and the model that weighs them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from .._support.tensor_rows import to_tensor
from ..lightning import LinearModel
from ..losses import row_losses
from ..projections import L2Ball
from ..solvers.plan import Plan

_LEAST_WINDOW = 2**16


class WeighingModel(LinearModel):
    """Weighs each row as the kernels do: by its class and its shard, and within the row limit."""

    def __init__(self, plan: Plan) -> None:
        problem, settings = plan.problem, plan.settings
        super().__init__(
            problem.width,
            problem.outputs,
            loss=problem.loss,
            lam=problem.lam,
            projection=L2Ball(settings.radius),
            max_lr=settings.max_lr,
            max_lr_hold=settings.max_lr_hold,
        )
        self._row_limit = settings.row_limit

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, targets, weights, squares = batch
        if self._row_limit:
            rate = self.trainer.optimizers[0].param_groups[0]["lr"] / len(targets)
            weights = weights.minimum(1 / (self._row_limit * squares * rate))
        return (weights * row_losses(self._loss, self(inputs), targets)).mean()


class Batches:
    """The node's rows, in the compiled engine's order: inputs, targets, weights, and ‖x‖²."""

    def __init__(self, plan: Plan, done: int, steps: int) -> None:
        self._plan, self._steps = plan, range(done, steps)

    def __len__(self) -> int:
        return len(self._steps)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        shards, size = self._plan.shards, self._plan.request.batch_size
        window = -(-max(len(shards.rows[0]), _LEAST_WINDOW) // size)
        for first in self._steps[::window]:
            order = np.empty(min(window, self._steps.stop - first) * size, np.int32)
            shards.draw(0, first * size, order)
            yield from map(self._batch, order.reshape(-1, size))

    def _batch(self, rows: Any) -> tuple[Tensor, ...]:
        batch = self._plan.problem.subset(rows)
        features = batch.features.astype(np.float64)
        squares = (features * features).sum(axis=1) + 1
        weights = batch.weights * self._plan.shards.weights()
        return tuple(map(to_tensor, (features, batch.targets, weights, squares)))
