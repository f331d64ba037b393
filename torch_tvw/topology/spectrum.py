"""The two numbers of a mixing matrix's spectrum that the algorithm needs."""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .weights import Weights

# Above this many nodes, Lanczos iteration keeps the memory in proportion to the edges.
_DENSE_LIMIT = 300


def dense_matrix(weights: Weights) -> NDArray[np.float64]:
    """Return H as an array."""
    matrix = np.zeros((len(weights), len(weights)))
    for node, column in enumerate(weights):
        matrix[list(column), node] = list(column.values())
    return matrix


def dense_product(cycle: list[Weights]) -> NDArray[np.float64]:
    """Return the one matrix that mixes as those of `cycle` do in turn."""
    return reduce(np.matmul, map(dense_matrix, cycle))


def second_singular_value(cycle: list[Weights]) -> float:
    """Return σ = ‖H − 11ᵀ/n‖₂, where H is the product of doubly stochastic matrices."""
    size = len(cycle[0])
    if any(map(_is_dense, cycle)):
        return float(np.linalg.norm(dense_product(cycle) - 1 / size, 2))
    matrices = [_sparse_matrix(weights) for weights in cycle]
    factors = matrices[::-1] + [matrix.T for matrix in matrices]

    def multiply(x: Any) -> Any:
        return reduce(lambda y, factor: factor @ y, factors, x) - x.mean()

    if abs(multiply(_start(size))).max() < 1e-14:  # The solver fails on a matrix of zeros.
        return 0.0
    return float(np.sqrt(max(_extreme_eigenvalue(multiply, size, "LA"), 0)))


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
    return float(eigsh(operator, 1, which=end, v0=_start(size), ncv=64, tol=1e-9)[0][0])


def _start(size: int) -> NDArray[np.float64]:
    return np.random.RandomState(0).standard_normal(size)
