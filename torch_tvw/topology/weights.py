"""Mixing matrices: Metropolis weights, the one-peer cycle, and a user's own."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError

Weights = list[dict[int, float]]
"""H by columns: `weights[i][j]` is H[j, i]."""

TOLERANCE = 1e-9


def metropolis_weights(closed: list[set[int]]) -> Weights:
    """Return H[j, i] = 1 / max(n_i, n_j) on each edge, and the remainder on the diagonal."""
    # A node counts itself. Otherwise an even ring is periodic and never mixes.
    weights = [
        {j: 1 / max(len(around), len(closed[j])) for j in around - {i}}
        for i, around in enumerate(closed)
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


def given_weights(values: ArrayLike, name: str) -> Weights:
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
