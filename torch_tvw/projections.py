"""Euclidean projections onto convex sets: each maps a flat tensor to the nearest point inside."""

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from ._support.divergence import Reading
from ._support.tensors import at_least_float32, flatten, norm_of, shaped_like, widest_type
from .errors import InputError, require_choice, require_positive

# It returns a Tensor. Saying so would make LightningCLI expect a subclass of Tensor in YAML.
Projection = Callable[[Tensor], Any]

_ON_THE_SPHERE = 0.99  # Of the radius. Weights in bfloat16 are rounded by less than this.
_BINDING_LOOKS = 4  # Early steps may touch the sphere and come back.


@dataclass
class L2Ball:
    """The set ‖w‖₂ ≤ radius.

    >>> L2Ball(5.0)(torch.tensor([6.0, 8.0]))
    tensor([3., 4.])
    """

    radius: float

    def __post_init__(self) -> None:
        self.radius = require_positive("The radius of L2Ball", self.radius)

    def __call__(self, point: Tensor) -> Tensor:
        # The squares of a point far outside would overflow, so measure it in a larger unit.
        wide = point.to(at_least_float32(point.dtype))
        unit = wide.abs().max().clamp(min=1)
        shrink = self.radius / unit / torch.linalg.vector_norm(wide / unit)
        return (wide * shrink.clamp(max=1)).to(point.dtype)


@dataclass
class L1Ball:
    """The set ‖w‖₁ ≤ radius. Projecting onto it sets small weights to zero.

    >>> L1Ball(2.0)(torch.tensor([-3.0, 2.0, 0.5]))
    tensor([-1.5000,  0.5000,  0.0000])
    """

    radius: float

    def __post_init__(self) -> None:
        self.radius = require_positive("The radius of L1Ball", self.radius)

    def __call__(self, point: Tensor) -> Tensor:
        sizes = point.abs()
        return point.sign() * torch.minimum(sizes, _onto_simplex(sizes, self.radius))


@dataclass
class Box:
    """The set low ≤ w ≤ high, weight by weight. Either bound may be infinite.

    >>> Box(0.0, 1.0)(torch.tensor([-2.0, 0.5, 3.0]))
    tensor([0.0000, 0.5000, 1.0000])
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        try:
            self.low, self.high = float(self.low), float(self.high)
            valid = self.low <= self.high and self.low < math.inf and self.high > -math.inf
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(
                f"Box needs two numbers with low ≤ high, not {self.low!r} and {self.high!r}."
            )

    def __call__(self, point: Tensor) -> Tensor:
        return point.clamp(self.low, self.high)


@dataclass
class Simplex:
    """The set of w ≥ 0 whose weights add up to `total`.

    >>> Simplex()(torch.tensor([1.0, 0.5, -1.0]))
    tensor([0.7500, 0.2500, 0.0000])
    """

    total: float = 1.0

    def __post_init__(self) -> None:
        self.total = require_positive("The total of Simplex", self.total)

    def __call__(self, point: Tensor) -> Tensor:
        return _onto_simplex(point, self.total)


def _onto_simplex(point: Tensor, total: float) -> Tensor:
    """Return max(w − θ, 0), with θ = max_k (sum of the k largest weights − total) / k."""
    wide = point.to(widest_type(point.device))
    # A shift changes nothing, and keeps `total` from being rounded away beside huge weights.
    wide = wide - wide.max()
    sums = wide.sort(descending=True).values.cumsum(0)
    threshold = ((sums - total) / torch.arange(1, len(wide) + 1, device=wide.device)).max()
    return (wide - threshold).clamp(min=0).to(point.dtype)


_BY_NAME: dict[str, type] = {kind.__name__: kind for kind in (L2Ball, L1Ball, Box, Simplex)}
# So that a checkpoint whose hyperparameters hold one still loads with weights_only=True.
torch.serialization.add_safe_globals(list(_BY_NAME.values()))


def describe(projection: Any) -> dict[str, Any] | None:
    """Return one of the four projections as plain data, and None for anything else."""
    if type(projection) not in _BY_NAME.values():
        return None
    return {"name": type(projection).__name__, **asdict(projection)}


def from_description(description: dict[str, Any]) -> Projection:
    """Return the projection that `describe` described."""
    arguments = dict(description)
    kind = _BY_NAME[require_choice("A projection's name", arguments.pop("name", None), _BY_NAME)]
    return kind(**arguments)


def project_in_place(projection: Projection, tensors: list[Tensor]) -> None:
    """Project `tensors` as one vector."""
    if type(projection) is L2Ball and _shrink_on_cpu(tensors, projection.radius):
        return
    point = flatten(tensors)
    nearest = projection(point)
    if not isinstance(nearest, Tensor) or nearest.shape != point.shape:
        found = tuple(nearest.shape) if isinstance(nearest, Tensor) else type(nearest).__name__
        raise InputError(
            f"The projection was given a tensor of shape {tuple(point.shape)} and returned "
            f"{found}. It must return a flat tensor of the same length."
        )
    torch._foreach_copy_(tensors, shaped_like(nearest, tensors))


class BindingWatch:
    """Warns once if preconditioned weights keep ending on their ball, and makes no GPU wait."""

    def __init__(self) -> None:
        self._norm: Reading | None = None
        self._looks_on_sphere = 0

    def look(self, weights: list[Tensor], ball: L2Ball) -> None:
        self._norm = self._norm or Reading(norm_of(weights))
        if self._looks_on_sphere == _BINDING_LOOKS or not self._norm.arrived:
            return
        binds, self._norm = self._norm.value.item() > _ON_THE_SPHERE * ball.radius, None
        self._looks_on_sphere = self._looks_on_sphere + 1 if binds else 0
        if self._looks_on_sphere == _BINDING_LOOKS:
            warnings.warn(
                f"The weights keep reaching the edge of {ball}. With a preconditioner they then "
                "miss the optimum, also the best point in the ball. Use the radius that "
                "suggest_settings gives, and if you do already, lower max_lr.",
                stacklevel=2,
            )


def _shrink_on_cpu(tensors: list[Tensor], radius: float) -> bool:
    """Project onto the ball without a copy, where reading a norm is free. Return whether it did."""
    if not all(tensor.is_cpu and tensor.itemsize >= 4 for tensor in tensors):
        return False
    norm = math.hypot(*[each.item() for each in torch._foreach_norm(tensors)])
    if radius < norm < math.inf:
        torch._foreach_mul_(tensors, radius / norm)
    return norm < math.inf
