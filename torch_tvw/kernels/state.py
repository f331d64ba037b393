"""What the kernels work on.

A step must cost its row's non-zeros, yet the penalty, the projection, the drift term c and the
average all touch every weight. So a node holds three vectors and lets scalars stand for the rest:

    iterate         w = scale · v + push · c
    Σ_k weight_k · w_k = u + scale_sum · v + push_sum · c        over the iterates before w

A round folds the scalars back into the vectors. A vector is flat, with the bias as the last feature
and the outputs as the inner axis, padded with zeros to whole `Lanes`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.matrices import Floats, Matrix
from .compiler.intrinsics import LANES
from .losses import CompiledLoss

# A node's scalars. VV, VC and CC are v·v, v·c and c·c, which give ‖w‖². MASS is Σ weight_k,
# ELAPSED is Σμ since the last round, and ERRORS sums the squared errors of the predictions.
SCALE, PUSH, SCALE_SUM, PUSH_SUM, VV, VC, CC, MASS, ELAPSED, ERRORS = range(10)
_SCALARS = 2 * LANES

# What a node predicts with: iterate k weighs k, all weigh the same, or the last one alone.
TIME_WEIGHTED, UNIFORM, LAST = range(3)


class Rule(NamedTuple):
    """The update rule. μ_t = min(decay / (t + delay), max_lr · min(1, √(max_lr_hold / t)))."""

    loss: CompiledLoss
    outputs: int
    lam: float
    decay: float
    delay: float = 1.0
    max_lr: float = math.inf
    max_lr_hold: float = math.inf
    radius: float = math.inf
    row_limit: float = 0.0  # c in "a row's loss step is at most 1/(c‖x‖²)", or 0 for no limit.
    bias: float = 1.0  # The value of the last feature; 0 leaves the bias out.
    bias_step: float = 1.0  # The part of μ_t by which a bias of 1 descends.
    gossip_every: int = 1
    consensus: bool = False
    drift_gain: float = 0.0
    averaging: int = TIME_WEIGHTED
    predicts: bool = True  # Whether to keep ERRORS, for NCE.


class CsrMatrix(NamedTuple):
    """A CSR matrix without repeated entries."""

    values: NDArray[Any]
    columns: NDArray[Any]
    starts: NDArray[Any]
    shape: tuple[int, int]


class Feed(NamedTuple):
    """The data. At step t, node i learns from row order[i, t − 1 − skipped]."""

    rows: NDArray[Any] | CsrMatrix
    targets: Floats  # Class indices, or the values to regress on.
    row_weights: Floats  # Empty if all are 1.
    node_weights: Floats
    order: NDArray[np.int32]
    skipped: int


class Graph(NamedTuple):
    """Node i gives vector sources[e] the weight weights[e], for starts[i] ≤ e < starts[i + 1]."""

    starts: NDArray[np.int64]
    sources: NDArray[np.int64]
    weights: Floats


class State(NamedTuple):
    """One process's nodes, a row each. `v` has further rows for neighbours in other processes."""

    v: Floats
    u: Floats
    c: Floats
    pull: Floats  # Σ_j H_ji w_j − w_i, from the last round.
    scalars: Floats
    scratch: Floats | None  # Space for each class's numbers, or None if there is one output.


def stride(outputs: int) -> int:
    """Return how far apart two features' weights lie in a vector."""
    return 1 if outputs == 1 else _whole(outputs)


def vector_size(features: int, outputs: int) -> int:
    """Return the length of a padded vector."""
    return _whole((features + 1) * stride(outputs))


def unpadded(vectors: Floats, features: int, outputs: int) -> Floats:
    """Return a view of padded vectors, shaped (vectors, features + 1, outputs)."""
    used = vectors[:, : (features + 1) * stride(outputs)]
    return used.reshape(len(vectors), features + 1, -1)[:, :, :outputs]


def zero_state(nodes: int, ghosts: int, features: int, outputs: int) -> State:
    """Return nodes at w₁ = 0, with memory for the vectors of `ghosts` outside neighbours."""
    size = vector_size(features, outputs)
    # One allocation is large enough for huge pages, which spare thousands of page faults.
    u, c, pull, v = np.split(aligned_zeros(4 * nodes + ghosts, size), [nodes, 2 * nodes, 3 * nodes])
    scalars = aligned_zeros(nodes, _SCALARS)
    scalars[:, SCALE] = 1
    scratch = aligned_zeros(nodes, 4 * _whole(outputs)).reshape(nodes, 4, -1)
    return State(v, u, c, pull, scalars, scratch if outputs > 1 else None)


def aligned_zeros(rows: int, columns: int) -> Floats:
    """Return zeros that start on a cache line, so that no load straddles two."""
    memory = np.zeros(rows * columns + 2 * LANES)
    start = -memory.ctypes.data % 128 // memory.itemsize
    return memory[start : start + rows * columns].reshape(rows, columns)


def kernel_rows(matrix: Matrix) -> NDArray[Any] | CsrMatrix:
    """Return a view of a C-ordered or CSR matrix, as the kernels take it."""
    if isinstance(matrix, np.ndarray):
        return read_only(matrix)
    arrays = (matrix.data, matrix.indices, matrix.indptr)
    values, columns, starts = (read_only(array) for array in arrays)
    return CsrMatrix(values, columns, starts, (int(matrix.shape[0]), int(matrix.shape[1])))


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only view. numba would compile once for writable arrays and once for others."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _whole(count: int) -> int:
    return -(-count // LANES) * LANES
