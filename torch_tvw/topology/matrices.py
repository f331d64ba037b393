"""Mixing matrices (Metropolis weights, the one-peer cycle, a user's own) and their spectrum."""

import math
from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Floats = NDArray[np.float64]
Weights = list[dict[int, float]]
"""H by columns: `weights[i][j]` is H[j, i]."""

TOLERANCE = 1e-9
# Above this many nodes, Lanczos iteration keeps the memory in proportion to the edges.
_MAX_DENSE_NODES = 300


def metropolis_weights(neighborhoods: list[set[int]]) -> Weights:
    """Return H[j, i] = 1 / max(n_i, n_j) on each edge, and the remainder on the diagonal."""
    # A node counts itself. Otherwise an even ring is periodic and never mixes.
    weights = [
        {j: 1 / max(len(around), len(neighborhoods[j])) for j in around - {i}}
        for i, around in enumerate(neighborhoods)
    ]
    return [others | {i: 1 - math.fsum(others.values())} for i, others in enumerate(weights)]


def one_peer_weights(n: int) -> list[Weights]:
    """Return the Base-2 graph of Takezawa and others (2023), round by round.

    The nodes form groups by the binary digits of n, and each group averages as a hypercube. Then
    each group in turn trades with the later ones until both sides have the same mean, and averages
    again while the next group trades.
    """
    rounds: dict[int, Weights] = {}

    def pair(when: int, i: int, j: int, weight: float) -> None:
        if when not in rounds:
            rounds[when] = [{node: 1.0} for node in range(n)]
        rounds[when][i], rounds[when][j] = {i: 1 - weight, j: weight}, {j: 1 - weight, i: weight}

    def average(when: int, first: int, size: int) -> None:
        for bit in range(size.bit_length() - 1):
            for i in range(size):
                if i & 1 << bit:
                    pair(when + bit, first + i - (1 << bit), first + i, 0.5)

    first, turn = 0, n.bit_length() - 1
    while left := n - first:
        size = 1 << left.bit_length() - 1
        average(0, first, size)
        if left > size:
            for i in range(first, n - size):
                pair(turn, i, i + size, size / left)
            average(turn + 1, first, size)
        first, turn = first + size, turn + 1
    return [rounds[when] for when in sorted(rounds)] or [[{0: 1.0}]]


def checked_weights(values: ArrayLike, name: str) -> Weights:
    """Return a user's matrix, called `name` in errors, if it is doubly stochastic."""
    try:
        matrix = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a square matrix of numbers: {error}") from None
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix, but its shape is {matrix.shape}.")
    if not (matrix >= 0).all():
        raise InputError(f"{name} is not doubly stochastic: it has a negative or missing entry.")
    for line, sums in (("row", matrix.sum(axis=1)), ("column", matrix.sum(axis=0))):
        if abs(sums[worst := abs(sums - 1).argmax()] - 1) > TOLERANCE:
            raise InputError(
                f"{name} is not doubly stochastic: {line} {worst} sums to {sums[worst]:.12g}, "
                "not 1. Mend it in float64, or let Topology.from_edges choose the weights."
            )
    columns = [{j: w for j, w in enumerate(column) if w} for column in matrix.T.tolist()]
    return [{node: 0.0} | weights for node, weights in enumerate(columns)]


def dense_matrix(weights: Weights) -> Floats:
    """Return H as an array."""
    matrix = np.zeros((len(weights), len(weights)))
    for node, column in enumerate(weights):
        matrix[list(column), node] = list(column.values())
    return matrix


def dense_product(cycle: list[Weights]) -> Floats:
    """Return the one matrix that mixes as those of `cycle` do in turn."""
    return reduce(np.matmul, map(dense_matrix, cycle))


def second_singular_value(cycle: list[Weights]) -> float:
    """Return σ = ‖H − 11ᵀ/n‖₂, where H is the product of doubly stochastic matrices."""
    size = len(cycle[0])
    if any(map(_is_dense, cycle)):
        return float(np.linalg.norm(dense_product(cycle) - 1 / size, 2))
    matrices = [_sparse_matrix(weights) for weights in cycle]
    factors = matrices[::-1] + [matrix.T for matrix in matrices]

    def multiply(x: Floats) -> Floats:
        return reduce(lambda y, factor: factor @ y, factors, x) - x.mean()

    if abs(multiply(_start_vector(size))).max() < 1e-14:  # The solver fails on a matrix of zeros.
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
    return len(weights) <= _MAX_DENSE_NODES or sum(map(len, weights)) > len(weights) ** 2 / 10


def _sparse_matrix(weights: Weights) -> "csc_array":
    from scipy.sparse import csc_array

    values = [weight for column in weights for weight in column.values()]
    rows = [row for column in weights for row in column]
    return csc_array((values, rows, np.cumsum([0, *map(len, weights)])))


def _extreme_eigenvalue(multiply: Callable[[Floats], Floats], size: int, which: str) -> float:
    from scipy.sparse.linalg import LinearOperator, eigsh

    operator = LinearOperator((size, size), matvec=multiply, dtype=np.float64)
    return float(eigsh(operator, 1, which=which, v0=_start_vector(size), ncv=64, tol=1e-9)[0][0])


def _start_vector(size: int) -> Floats:
    return np.random.RandomState(0).standard_normal(size)
