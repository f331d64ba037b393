"""A caller's rows, in whatever form, as a matrix of ours, and checks of what comes with them.

The caller's arrays never change.
"""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from .._support.matrices import Floats, Matrix
from ..errors import InputError
from ..objective.losses import Loss

IGNORED_CLASS = -100  # torch's `ignore_index`, with which Hugging Face marks padding.


def as_floats(values: Any) -> Matrix:
    """Return an array, or for any sparse type a CSR array. It may share the caller's memory."""
    if (torch := sys.modules.get("torch")) and isinstance(values, torch.Tensor):
        from .._support.tensors import from_tensor

        values = from_tensor(values)
    try:
        sparse = scipy.sparse.issparse(values)
        array = scipy.sparse.csr_array(values) if sparse else np.asarray(values)
        if array.dtype in (np.float32, np.float64):
            return array
        # SciPy's `astype` would sort the caller's indices in place.
        return (array.copy() if sparse else array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"X and y must hold numbers, with classes as indices: {error}") from None


def as_matrix(values: Any) -> Matrix:
    """Return the rows as the kernels take them. A sparse row may stay unsorted."""
    from ..kernels.products import repeats  # The plugin needs the checks here without the compiler.
    from ..kernels.state import kernel_rows

    matrix = as_floats(values)
    if isinstance(matrix, np.ndarray):
        return np.ascontiguousarray(matrix)
    if matrix.nnz and not 0 <= matrix.indices.min() <= matrix.indices.max() < matrix.shape[1]:
        raise InputError("The sparse matrix is damaged: a column index is out of range.")
    last_rows = np.full(matrix.shape[1], -1, np.int64)
    if not matrix.has_canonical_format and repeats(kernel_rows(matrix), last_rows):
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def require_amounts(loss: Loss, targets: Floats) -> None:
    """Refuse a target that a loss for amounts can't take."""
    if len(odd := np.argwhere(~loss.is_valid(targets))):
        raise InputError(
            f"Row {odd[0, 0]:,} of y holds {targets[*odd[0]]:g}, but the {loss.name} loss takes "
            f"only {loss.valid_targets}. Fix that row, leave it out, or use another loss."
        )


def require_weights(weights: Floats, rows: int, name: str = "sample_weight") -> Floats:
    """Return `weights`, if they are a finite number from zero up for each row."""
    rule = f"{name} must hold {rows:,} numbers from 0 up, one for each row"
    if weights.shape != (rows,):
        raise InputError(f"{rule}, but its shape is {weights.shape}.")
    if len(odd := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))):
        raise InputError(f"{rule}, but row {odd[0]:,} has {weights[odd[0]]:g}.")
    return weights


def require_switch(name: str, value: Any) -> bool | None:
    """Return `value`, if it is True, False or None."""
    if value is not None and not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)
