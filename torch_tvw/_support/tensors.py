"""Many tensors seen as one vector, and rows from NumPy and SciPy to torch and back."""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .matrices import Matrix


def is_trainable(parameter: Tensor) -> bool:
    """Return whether a parameter takes gradients, and has been given its shape."""
    return parameter.requires_grad and not is_lazy(parameter)


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """Return a copy of the tensors, end to end, in a type that holds them all."""
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


def shaped_like(vector: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return views of `vector` in the shapes of `tensors`: the inverse of `flatten`."""
    pieces = vector.split([tensor.numel() for tensor in tensors])
    return [piece.view(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]


def norm_of(tensors: Sequence[Tensor]) -> Tensor:
    """Return the length of the tensors as one vector, on the device of the first."""
    norms = [
        torch.linalg.vector_norm(each.detach(), dtype=at_least_float32(each.dtype))
        for each in tensors
    ]
    return torch.linalg.vector_norm(torch.stack([each.to(norms[0]) for each in norms]))


def common_type(tensors: Iterable[Tensor]) -> torch.dtype:
    """Return the narrowest type that holds every tensor without rounding."""
    return reduce(torch.promote_types, (tensor.dtype for tensor in tensors))


def at_least_float32(dtype: torch.dtype) -> torch.dtype:
    """Return the type to add up in. Small changes to a 16-bit sum are rounded away."""
    return torch.promote_types(dtype, torch.float32)


def widest_type(device: torch.device) -> torch.dtype:
    """Return float64, on every device that has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def to_tensor(matrix: Matrix) -> Tensor:
    """Return an array as a tensor on its memory, or a sparse matrix as a COO tensor."""
    if isinstance(matrix, np.ndarray):
        return torch.from_numpy(matrix)
    entries = matrix.tocoo()
    indices = torch.from_numpy(np.stack(entries.coords))
    return torch.sparse_coo_tensor(indices, entries.data, entries.shape)


def from_tensor(tensor: Tensor) -> Matrix:
    """Return an array, which may be on the tensor's memory, or a CSR matrix. Both hold floats."""
    tensor = tensor.detach().cpu()
    tensor = tensor if tensor.dtype == torch.float64 else tensor.float()
    if tensor.layout == torch.strided or tensor.dense_dim():
        return tensor.to_dense().numpy()
    from scipy.sparse import csr_array  # The plugin alone never needs SciPy.

    entries = tensor.to_sparse_coo().coalesce()
    return csr_array((entries.values().numpy(), entries.indices().numpy()), entries.shape)
