"""Rows, dense or sparse, from NumPy and SciPy to torch and back."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor


def to_tensor(matrix: Any) -> Tensor:
    """Return an array as a tensor on its memory, or a sparse matrix as a COO tensor."""
    if isinstance(matrix, np.ndarray):
        return torch.from_numpy(matrix)
    entries = matrix.tocoo()
    return torch.sparse_coo_tensor(
        torch.from_numpy(np.stack(entries.coords)), entries.data, entries.shape
    )


def from_tensor(tensor: Tensor) -> Any:
    """Return an array, which may be on the tensor's memory, or a CSR matrix. Both hold floats."""
    tensor = tensor.detach().cpu()
    tensor = tensor if tensor.dtype == torch.float64 else tensor.float()
    if tensor.layout == torch.strided or tensor.dense_dim():
        return tensor.to_dense().numpy()
    entries = tensor.to_sparse_coo().coalesce()
    return scipy.sparse.csr_array(
        (entries.values().numpy(), entries.indices().numpy()), entries.shape
    )
