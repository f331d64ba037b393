"""The passes as torch operations, for rows on a GPU. Their sums are ordinary ones."""

import numpy as np
import torch
from torch import Tensor

from ..._support.allocator import chunks
from ..._support.matrices import Floats
from ..._support.payloads import Arrays
from ..._support.tensors import to_tensor, widest_type
from ...kernels.row_terms import RARE_LEVERAGE
from ...objective.losses import Hinge
from ...objective.rows import Rows
from .objective import FIRST_MULTIPLIER, Objective, Step, Sums, row_state_names

_BLOCK = 2**24  # The numbers that are widened to float64 at once.


class TorchPasses:
    """`Passes` over dense or sparse `inputs`. `desired` has a target, or ±1, for each output."""

    def __init__(
        self, objective: Objective, inputs: Tensor, desired: Tensor, weights: Tensor, bias: bool
    ) -> None:
        self._objective, self._bias = objective, float(bias)
        self._desired = desired.to(inputs.device, widest_type(inputs.device))
        self._weights = weights.to(self._desired)[:, None]
        self._blocks = _blocks(inputs, densify=objective.hessian_blocks > 0)
        names = row_state_names(objective.loss)
        self._kept = {name: torch.zeros_like(self._desired) for name in names}
        if "multipliers" in self._kept:
            self._kept["multipliers"] += FIRST_MULTIPLIER
        self._moves = torch.zeros_like(self._desired)
        self._rarity = torch.zeros_like(self._weights)
        self._centre = self._desired.new_zeros(objective.shape[1])
        if objective.hessian_blocks:
            leverages = self._multiply(objective.leverage_weights[None], squared=True)
            self._rarity = ((leverages + 1 / objective.shape[1]) / RARE_LEVERAGE).clamp(max=1)

    @classmethod
    def on_device(cls, device: str, objective: Objective, rows: Rows) -> "TorchPasses":
        """Return the passes over a copy of `rows` on a device."""
        desired = torch.tensor(objective.loss.encode(rows.targets).T)
        inputs, weights = to_tensor(rows.features).to(device), torch.tensor(rows.each_weight())
        return cls(objective, inputs, desired, weights, rows.bias)

    def set_direction(self, direction: Floats) -> None:
        self._moves = self._multiply(direction.reshape(self._objective.shape))

    def slopes_along(
        self, lengths: Floats, smoothing: float, bounds: Floats, max_slope: float
    ) -> tuple[Floats, None]:
        ends = (self._kept["scores"] + length * self._moves for length in lengths.tolist())
        weighted = self._weights * self._moves
        slopes = (self._derivatives(end, smoothing)[0] for end in ends)
        if not self._objective.loss.bounded:
            limits = (max_slope / self._weights.sqrt()).clamp(max=1e300)
            slopes = (each.clamp(-limits, limits) for each in slopes)
        return _to_numpy(torch.stack([(each * weighted).sum() for each in slopes])), None

    def count_moves(self, limit: float) -> int:
        return int(((self._moves.abs() > limit) & (self._weights > 0)).sum())

    def first_moments(self) -> tuple[Floats, None]:
        factors = torch.cat([self._weights, self._weights * self._desired], dim=1)
        return _to_numpy(self._accumulate(factors)), None

    def second_moments(self) -> tuple[Floats, None]:
        return _to_numpy(self._hessian(self._weights)), None

    def centre(self, means: Floats, variances: Floats) -> None:
        self._centre = torch.tensor(means).to(self._desired)

    def step(self, step: Step) -> tuple[Sums, None]:
        kept, weights = self._kept, self._weights
        kept["scores"] = scores = kept["scores"] + step.length * self._moves
        losses = self._objective.loss.values(scores, self._desired)
        slopes, curvatures = self._derivatives(scores, step.smoothing)
        sizes = slopes.abs() if self._objective.loss.bounded else slopes.square() / 4
        scalars = [(weights * each).sum() for each in (losses, sizes, curvatures)]
        change = weights * slopes - (0 if step.from_scratch else kept["slopes"])
        kept["slopes"] = weights * slopes
        curvature = scores.new_zeros(0)
        if step.curvature:
            least = self._rarity * (slopes.abs() + step.curvature_floor) / (2 + scores.abs() / 4)
            curvatures = weights * (
                curvatures if step.curvature_floor < 0 else curvatures.maximum(least)
            )
            blocks = self._objective.hessian_blocks
            curvature = self._hessian(curvatures) if blocks else self._accumulate(curvatures, True)
        sums = torch.stack(scalars), self._accumulate(change), curvature
        return Sums(*map(_to_numpy, sums)), None

    def store_multipliers(self, smoothing: float) -> None:
        self._kept["multipliers"] = self._derivatives(self._kept["scores"], smoothing)[0].abs()

    def state_dict(self) -> Arrays:
        return {name: tensor.T.cpu().numpy() for name, tensor in self._kept.items()}

    def load_state_dict(self, state: Arrays) -> None:
        for name, tensor in self._kept.items():
            tensor.copy_(torch.tensor(state[name].T))

    def _derivatives(self, scores: Tensor, smoothing: float) -> tuple[Tensor, Tensor]:
        loss = self._objective.loss
        if isinstance(loss, Hinge):
            return loss.smoothed(scores, self._desired, self._kept["multipliers"], smoothing)
        return loss.derivatives(scores, self._desired)

    def _widened(self, block: Tensor, squared: bool = False) -> Tensor:
        block = block.to(self._desired.dtype)
        return block * block if squared else block

    def _multiply(self, model: Floats, squared: bool = False) -> Tensor:
        weights = torch.tensor(model.T).to(self._desired)
        parts = [self._widened(block, squared) @ weights[:-1] for _, block in self._blocks]
        return torch.cat(parts) + self._bias * weights[-1]

    def _accumulate(self, factors: Tensor, squared: bool = False) -> Tensor:
        parts = (self._widened(block, squared).t() @ factors[rows] for rows, block in self._blocks)
        sums = torch.as_tensor(sum(parts))
        return torch.cat([sums, self._bias * factors.sum(dim=0, keepdim=True)]).T

    def _hessian(self, curvatures: Tensor) -> Tensor:
        count, columns = self._objective.hessian_blocks, self._objective.shape[1]
        if count < curvatures.shape[1]:
            curvatures = curvatures.mean(dim=1, keepdim=True)
        sums = curvatures.new_zeros(count, columns, columns)
        for rows, block in self._blocks:
            block = self._widened(block.to_dense())
            block = torch.cat([block, block.new_full((len(block), 1), self._bias)], dim=1)
            block -= self._centre
            for k in range(count):
                sums[k] += block.T @ (curvatures[rows, k, None] * block)
        i, j = np.tril_indices(columns)
        return sums.cpu()[:, i, j]


def column_squares(inputs: Tensor) -> Floats:
    """Return the sum of each column's squares."""
    blocks = (block.to(widest_type(inputs.device)) for _, block in _blocks(inputs, densify=False))
    parts = [(block * block).sum(dim=0).to_dense() for block in blocks]
    return _to_numpy(torch.stack(parts).sum(dim=0))


def _blocks(inputs: Tensor, densify: bool) -> list[tuple[slice, Tensor]]:
    """Return runs of rows, small enough to widen, and if need be to make dense."""
    rows, width = inputs.shape
    dense = inputs.layout == torch.strided
    size = max(_BLOCK // max(width, 1) if dense or densify else rows, 1)
    spans = list(chunks(rows, size)) or [slice(0, 0)]
    if dense:
        return [(chunk, inputs[chunk]) for chunk in spans]
    inputs = inputs.to_sparse_coo().coalesce()
    return [(rows, inputs.narrow_copy(0, rows.start, rows.stop - rows.start)) for rows in spans]


def _to_numpy(tensor: Tensor) -> Floats:
    return tensor.cpu().double().numpy().ravel()
