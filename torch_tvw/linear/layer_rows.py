"""A rank's rows for a `torch.nn.Linear`: checked, weighted, measured and scored on their device."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._support.allocator import chunks
from .._support.matrices import Floats, Matrix
from .._support.tensors import widest_type
from ..errors import InputError
from ..objective.losses import Loss
from ..objective.rows import Moments, Rows, measure
from ..solvers.polish.objective import Objective, Passes
from ..solvers.polish.passes import CompiledPasses
from ..solvers.polish.torch_passes import TorchPasses, column_squares
from .inputs import IGNORED_CLASS, as_floats, as_matrix, require_amounts, require_weights
from .weighting import Weighting

_BLOCK = 2**24  # The numbers that are widened at once on a GPU.


@dataclass(frozen=True)
class LayerRows:
    """Inputs on any device, and on the CPU each output's desired value and any rows' weights."""

    inputs: "Tensor | Matrix"
    desired: Tensor
    weights: Tensor | None

    @classmethod
    def checked(cls, linear: nn.Linear, loss: Loss, X: Any, y: Any, weights: Any) -> Self:
        """Return a user's rows, with a row for each time step, and none of the ignored class."""
        inputs, targets = X if isinstance(X, Tensor) else as_floats(X), _on_cpu("y", y)
        weights = None if weights is None else _on_cpu("sample_weight", weights)
        leading = tuple(inputs.shape[:-1])
        shapes_match = leading and targets.shape[: len(leading)] == leading
        if not shapes_match or inputs.shape[-1] != linear.in_features:
            raise InputError(
                f"X must have a row of {linear.in_features:,} features for each value of y, but "
                f"their shapes are {tuple(inputs.shape)} and {tuple(targets.shape)}."
            )
        if len(leading) > 1:
            inputs, targets = (
                inputs.reshape(-1, linear.in_features),
                targets.flatten(0, len(leading) - 1),
            )
            weights = None if weights is None else _for_each_step(weights, leading)
        if not loss.regression and targets.dtype.is_signed and targets.numel():
            kept = (targets != IGNORED_CLASS).reshape(len(targets), -1).any(dim=1).nonzero()[:, 0]
            if len(kept) < len(targets):
                if weights is not None:
                    require_weights(weights.double().numpy(), len(targets))
                    weights = weights[kept]
                inputs, targets = _take(inputs, kept), targets[kept]
        return cls(inputs, _desired(loss, targets), weights)

    def weighted(self, weighting: Weighting, factors: Floats) -> Self:
        """Return the rows with their final weights, by `weighting`'s `factors`."""
        weights = weighting.row_weights(self.desired, self.weights, torch.from_numpy(factors))
        return replace(self, weights=weights.contiguous())

    def measure(self, bias: bool) -> tuple[Moments, Callable[[Objective], Passes]]:
        """Return the rows' weighted moments, and what makes the passes for their device."""
        inputs, desired, weights = self.inputs, self.desired, self.weights
        count, squares = len(desired), desired.square()
        target_squares = float((squares if weights is None else weights[:, None] * squares).sum())
        if isinstance(inputs, Tensor) and inputs.device.type not in ("cpu", "mps"):
            columns = (
                column_squares(inputs) if weights is None else _weighted_squares(inputs, weights)
            )
            each = torch.ones(count, dtype=torch.float64) if weights is None else weights
            moments = Moments(
                count, 0, target_squares, np.append(columns, bias * float(each.sum()))
            )
            return moments, lambda objective: TorchPasses(objective, inputs, desired, each, bias)
        own, threads = None if weights is None else weights.numpy(), torch.get_num_threads()
        rows = Rows(as_matrix(inputs), desired.numpy(), own, bias=bias)
        # `measure` takes one target a row, and only its columns are needed.
        columns = measure(replace(rows, targets=np.zeros(count, np.int8)), threads).column_squares
        moments = Moments(count, 0, target_squares, columns)
        return moments, lambda objective: CompiledPasses(objective, rows, threads)

    def loss_sums(self, loss: Loss, model: Floats) -> Floats:
        """Return the rows' weighted loss under a model with its bias last, and their weight."""
        inputs, count = self.inputs, len(self.desired)
        weights = torch.ones(count, dtype=torch.float64) if self.weights is None else self.weights
        if isinstance(inputs, Tensor) and inputs.layout != torch.strided:
            inputs = as_floats(inputs)
        total, biases = 0.0, torch.tensor(model[:, -1])
        for rows in chunks(count, max(_BLOCK // max(model.shape), 1)):
            block = inputs[rows]
            if isinstance(block, Tensor):
                block = block.to(widest_type(block.device))
                scores = (block @ torch.tensor(model[:, :-1].T).to(block)).cpu().double()
            else:
                scores = torch.from_numpy(block @ model[:, :-1].T)
            losses = loss.values(scores + biases, self.desired[rows]).sum(dim=1)
            total += float(losses @ weights[rows])
        return np.array([total, float(weights.sum())])


def _for_each_step(weights: Tensor, leading: tuple[int, ...]) -> Tensor:
    """Return a weight for each time step, from one for each step or for each sequence."""
    if weights.shape not in (leading, leading[:1]):
        raise InputError(
            f"sample_weight must have the shape {leading} or {leading[:1]}, to go with X, but its "
            f"shape is {tuple(weights.shape)}."
        )
    return (
        weights.reshape(*weights.shape, *[1] * (len(leading) - weights.ndim))
        .expand(leading)
        .flatten()
    )


def _take(inputs: "Tensor | Matrix", rows: Tensor) -> "Tensor | Matrix":
    if not isinstance(inputs, Tensor):
        return inputs[rows.numpy()]
    inputs = inputs if inputs.layout == torch.strided else inputs.to_sparse_coo()
    return inputs.index_select(0, rows.to(inputs.device))


def _desired(loss: Loss, targets: Tensor) -> Tensor:
    if loss.log_link:
        require_amounts(loss, targets.double().numpy())
    scores = torch.zeros(len(targets), loss.outputs, dtype=torch.float64, device="cpu")
    desired = loss.desired(scores, targets).double()
    if loss.coupled and ((desired > 0).sum(dim=1) != 1).any():
        raise InputError(
            f"The {loss.name} loss of several outputs is a softmax. Give each row one class."
        )
    return desired


def _on_cpu(name: str, values: Any) -> Tensor:
    try:
        return (
            values.detach().cpu()
            if isinstance(values, Tensor)
            else torch.from_numpy(np.array(values))
        )
    except (TypeError, ValueError) as error:
        hint = ", with classes as indices" * (name == "y")
        raise InputError(f"{name} must hold numbers{hint}: {error}") from None


def _weighted_squares(inputs: Tensor, weights: Tensor) -> Floats:
    """Return the weighted sum of each column's squares, for rows on a GPU."""
    roots = weights.sqrt().to(inputs.device, widest_type(inputs.device))[:, None]
    if inputs.layout != torch.strided:
        return column_squares(inputs.to_sparse_coo().to(roots.dtype) * roots)
    blocks = chunks(len(inputs), max(_BLOCK // inputs.shape[1], 1))
    parts = (column_squares(inputs[rows] * roots[rows]) for rows in blocks)
    return sum(parts, np.zeros(inputs.shape[1]))
