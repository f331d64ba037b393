"""A ceiling on the step for each direction of a linear layer's inputs.

A preconditioner has orthonormal directions v_j, each with a scale s_j ≤ 1. Along v_j the ceiling
is multiplied by s_j, and elsewhere it stays. With the paper's step μ and the ceiling C::

    m_j = min(μ, s_j·C)        m = min(μ, C)        M = m·I + Σ_j (m_j − m) v_j v_jᵀ

Each output's weights, followed by its bias, descend by M times their gradient.
"""

import base64
import zlib
from collections.abc import Sequence
from typing import TypedDict

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ._support.tensors import at_least_float32, common_type, widest_type
from .errors import InputError

_STORED_TYPE = "<f4"
_ORTHONORMAL_TOLERANCE = 1e-5


class Preconditioner(TypedDict):
    """The plain data that users hold. As a list, the directions would be slow to copy and log."""

    features: int
    scales: list[float]
    directions: str  # In base64, a row of features + 1 float32 numbers for each scale.


def encode(directions: NDArray[np.float64], scales: NDArray[np.float64]) -> Preconditioner:
    """Return directions, which are rows that end in the bias, and their scales as plain data."""
    text = base64.b64encode(directions.astype(_STORED_TYPE).tobytes()).decode()
    return {"features": directions.shape[1] - 1, "scales": scales.tolist(), "directions": text}


def decode(preconditioner: Preconditioner) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the directions and the scales, or refuse what is no preconditioner."""
    try:
        if not isinstance(preconditioner, dict):
            raise TypeError
        scales = np.array(preconditioner["scales"], dtype=np.float64)
        numbers = np.frombuffer(base64.b64decode(preconditioner["directions"]), _STORED_TYPE)
        directions = numbers.reshape(len(scales), preconditioner["features"] + 1).astype(np.float64)
        error = np.abs(directions @ directions.T - np.eye(len(scales))).max()
        valid = error < _ORTHONORMAL_TOLERANCE and 0 < scales.min() <= scales.max() <= 1
    except (KeyError, TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(
            "preconditioner must be the one that suggest_settings(…, precondition=True) returns, "
            "unchanged. Pass its whole result, as in TVW(parameters, lam, **settings)."
        )
    return directions, scales


def checksum(preconditioner: Preconditioner) -> str:
    """Return a few characters that tell one preconditioner from another."""
    content = f"{preconditioner['scales']}{preconditioner['directions']}"
    return f"<checksum {zlib.crc32(content.encode()):08x}>"


class StepMatrix:
    """M for the trainable `parameters` of one linear layer, on their device."""

    def __init__(self, preconditioner: Preconditioner, parameters: Sequence[Tensor]) -> None:
        self._preconditioner, self._layout = preconditioner, _layout(parameters)
        directions, scales = decode(preconditioner)
        columns = _columns(preconditioner["features"], parameters)
        directions = np.hstack([directions[:, each] for each in columns])
        if len(columns) == 1:
            directions, scales = _restricted(directions, scales)
        device, dtype = self._layout[-2:]
        with torch.inference_mode(False):
            self._scales = torch.tensor(scales, dtype=dtype, device=device)
            parts = torch.tensor(directions, dtype=dtype, device=device).split(
                [each.stop - each.start for each in columns], dim=1
            )
            self._directions = [each.contiguous() for each in parts]

    def fits(self, preconditioner: Preconditioner, parameters: Sequence[Tensor]) -> bool:
        """Return whether it was made for these, as the model may move or a part be frozen."""
        return preconditioner is self._preconditioner and _layout(parameters) == self._layout

    def descend(
        self, parameters: Sequence[Tensor], lam: float, rate: float, ceiling: float
    ) -> None:
        """Set w ← w − M(∇ℓ + λw), where m is `rate` and C is `ceiling`."""
        dtype = self._scales.dtype
        gradients = [_penalized_gradient(each, lam, dtype) for each in parameters]
        # Autocast leaves products in place alone.
        along = self._scales.new_zeros(len(gradients[0]), len(self._scales))
        for gradient, directions in zip(gradients, self._directions, strict=True):
            along.addmm_(gradient, directions.T)
        along *= (self._scales * (ceiling / rate)).clamp_(max=1).sub_(1)  # m_j / m − 1
        for each, gradient, directions in zip(parameters, gradients, self._directions, strict=True):
            each.sub_(gradient.addmm_(along, directions).view_as(each), alpha=rate)


def _penalized_gradient(parameter: Tensor, lam: float, dtype: torch.dtype) -> Tensor:
    """Return ∇ℓ + λw as a new matrix, with a row for each output."""
    weights, gradient = parameter.to(dtype), parameter.grad
    total = lam * weights if gradient is None else gradient.to_dense().add(weights, alpha=lam)
    return total.reshape(len(parameter), -1)


def _layout(parameters: Sequence[Tensor]) -> tuple[list[torch.Size], torch.device, torch.dtype]:
    """Return the shapes, the device, and the type in which to multiply by M.

    A step along v_j is the small difference of two large terms. So the products must have all of
    float32's digits, which TF32 and its like, a global setting, would take away.
    """
    device = parameters[0].device
    precision = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    exact = device.type == "cpu" and precision in ("none", "ieee")
    dtype = at_least_float32(common_type(parameters)) if exact else widest_type(device)
    return [each.shape for each in parameters], device, dtype


def _columns(features: int, parameters: Sequence[Tensor]) -> list[slice]:
    """Return each parameter's columns in the directions, or refuse what is no linear layer."""
    shapes = [tuple(each.shape) for each in parameters]
    outputs = shapes[0][:1]
    columns = {(*outputs, features): slice(0, features), outputs: slice(features, features + 1)}
    if not outputs or len(set(shapes)) < len(shapes) or not columns.keys() >= set(shapes):
        raise InputError(
            f"The preconditioner is for one linear layer with {features:,} inputs, but its group "
            f"trains parameters of the shapes {', '.join(map(str, shapes[:4]))}"
            f"{', …' * (len(shapes) > 4)}. Give suggest_settings the rows that the layer sees, "
            "and freeze all other parameters, or put them in a group with preconditioner=None."
        )
    return [columns[shape] for shape in shapes]


def _restricted(
    directions: NDArray[np.float64], scales: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return orthonormal directions and scales, given directions that have lost some columns.

    A layer without its bias has a block of the whole curvature, I + Σ_j (1/s_j − 1) v_j v_jᵀ, and
    needs that block's inverse. The same block of the whole inverse would step too far.
    """
    factor = directions * np.sqrt(1 / scales - 1)[:, None]
    _, singular_values, directions = np.linalg.svd(factor, full_matrices=False)
    return directions, 1 / (1 + singular_values**2)
