"""The two numbers of a mixing matrix's spectrum that the algorithm needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Weights = list[dict[int, float]]
"""H by columns: `weights[i][j]` is H[j, i]."""

# Above this many nodes, Lanczos iteration keeps the memory in proportion to the edges.
_DENSE_LIMIT = 300


def dense_matrix(weights: Weights) -> NDArray[np.float64]:
    """Return H as an array."""
    matrix = np.zeros((len(weights), len(weights)))
    for node, column in enumerate(weights):
        matrix[list(column), node] = list(column.values())
    return matrix


def second_singular_value(weights: Weights) -> float:
    """Return σ = ‖H − 11ᵀ/n‖₂ for a doubly stochastic H."""
    if _is_dense(weights):
        return float(np.linalg.norm(dense_matrix(weights) - 1 / len(weights), 2))
    matrix = _sparse_matrix(weights)
    transpose = matrix.T
    square = _extreme_eigenvalue(lambda x: transpose @ (matrix @ x) - x.mean(), len(weights), "LA")
    return float(np.sqrt(max(square, 0)))


def least_eigenvalue(weights: Weights) -> float:
    """Return the least eigenvalue of a symmetric H."""
    if _is_dense(weights):
        return float(np.linalg.eigvalsh(dense_matrix(weights))[0])
    matrix = _sparse_matrix(weights)
    # The solver's tolerance is relative, so move the answer away from 0.
    return _extreme_eigenvalue(lambda x: matrix @ x + x, len(weights), "SA") - 1


def _is_dense(weights: Weights) -> bool:
    return len(weights) <= _DENSE_LIMIT or 10 * sum(map(len, weights)) > len(weights) ** 2


def _sparse_matrix(weights: Weights) -> Any:
    from scipy.sparse import csc_array

    values = [weight for column in weights for weight in column.values()]
    rows = [row for column in weights for row in column]
    return csc_array((values, rows, np.cumsum([0, *map(len, weights)])))


def _extreme_eigenvalue(multiply: Any, size: int, end: str) -> float:
    from scipy.sparse.linalg import LinearOperator, eigsh

    operator = LinearOperator((size, size), matvec=multiply, dtype=np.float64)
    start = np.random.RandomState(0).standard_normal(size)
    return float(eigsh(operator, 1, which=end, v0=start, ncv=64, tol=1e-9)[0][0])
