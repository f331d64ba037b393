"""The linear algebra that every rank of a polish repeats, with the same bits on any CPU.

BLAS rounds as the CPU and its threads suit it, and ranks whose branches differed would wait for
each other in vain. These loops fix the order of every sum, and fuse no product.
"""

import math
from typing import Any

import numpy as np

from .compiler.intrinsics import LANES, absolute, load, splat, store, total
from .compiler.jit import inline, kernel
from .state import Floats


@inline
def _dot(a: Floats, b: Floats, count: int) -> float:
    body, low, high = count - count % (2 * LANES), splat(0.0), splat(0.0)
    for j in range(0, body, 2 * LANES):
        low, high = low + load(a, j) * load(b, j), high + load(a, j + LANES) * load(b, j + LANES)
    result = total(low + high)
    for j in range(body, count):
        result += np.float64(a[j]) * np.float64(b[j])
    return result


@inline
def _add(factor: float, a: Floats, to: Floats, count: int) -> None:
    for j in range(count):
        to[j] += factor * a[j]


@kernel
def dot(a: Floats, b: Floats) -> float:
    """Return a · b."""
    return _dot(a, b, len(a))


@kernel
def weighted_sizes(weights: Floats, a: Floats) -> float:
    """Return weights · |a|."""
    body, sums = len(a) - len(a) % LANES, splat(0.0)
    for j in range(0, body, LANES):
        sums = sums + load(weights, j) * absolute(load(a, j))
    result = total(sums)
    for j in range(body, len(a)):
        result += weights[j] * abs(a[j])
    return result


@kernel
def add_multiple(factor: float, a: Floats, to: Floats) -> None:
    """Add factor · a to a vector."""
    _add(factor, a, to, len(a))


@kernel
def write_sum(a: Floats, factor: float, b: Floats, out: Any) -> None:
    """Write a + factor · b."""
    for j in range(len(out)):
        out[j] = a[j] + factor * b[j]


@kernel
def products_of_change(old: Floats, new: Floats, other: Floats) -> tuple[float, float]:
    """Return the products of new − old with itself and with `other`."""
    body, squares, products = len(old) - len(old) % LANES, splat(0.0), splat(0.0)
    for j in range(0, body, LANES):
        change = load(new, j) - load(old, j)
        squares, products = squares + change * change, products + change * load(other, j)
    square, product = total(squares), total(products)
    for j in range(body, len(old)):
        square += (new[j] - old[j]) * (new[j] - old[j])
        product += (new[j] - old[j]) * other[j]
    return square, product


@kernel
def write_mixture(old: Floats, share: float, new: Floats, out: Floats) -> None:
    """Write old + share · (new − old)."""
    for j in range(len(out)):
        out[j] = old[j] + share * (new[j] - old[j])


@kernel
def add_and_dot(factor: float, a: Floats, to: Floats, b: Floats) -> float:
    """Add factor · a to a vector, and return b · that vector, in one pass."""
    body, sums = len(to) - len(to) % LANES, splat(0.0)
    for j in range(0, body, LANES):
        values = load(to, j) + factor * load(a, j)
        store(to, j, values)
        sums = sums + values * load(b, j)
    result = total(sums)
    for j in range(body, len(to)):
        to[j] += factor * a[j]
        result += to[j] * b[j]
    return result


@kernel
def times(matrix: Floats, vector: Floats, out: Floats) -> None:
    """Write matrix · vector."""
    for i in range(len(out)):
        out[i] = _dot(matrix[i], vector, len(vector))


@kernel
def cholesky(matrix: Floats, least: float) -> None:
    """Overwrite the lower triangle with L, where LLᵀ is the matrix. No pivot is below `least`."""
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(i):
            row[j] = (row[j] - _dot(row, matrix[j], j)) / matrix[j, j]
        row[i] = math.sqrt(max(row[i] - _dot(row, row, i), least, 1e-13 * row[i]))


@kernel
def cholesky_solve(factor: Floats, vector: Floats) -> None:
    """Overwrite `vector` with (LLᵀ)⁻¹ times it."""
    for i in range(len(vector)):
        vector[i] = (vector[i] - _dot(factor[i], vector, i)) / factor[i, i]
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= factor[i, i]
        _add(-vector[i], factor[i], vector, i)


@kernel
def coordinate_sweep(
    model: Any, order: Any, target: Floats, slopes: Floats, mixture: Floats
) -> float:
    """Minimize a `QuadraticModel` over each coordinate in `order`. Return about what that gained.

    `slopes` is the gradient at `target` without the low-rank part, which `mixture` carries.
    """
    gain, width = 0.0, model.blocks.shape[1]
    for j in order:
        row, curvature = model.low_rank[j], model.diagonal[j]
        free = target[j] - (slopes[j] + _dot(row, mixture, len(row))) / curvature
        value = math.copysign(max(abs(free) - model.l1[j] / curvature, 0.0), free) + 0.0
        change = value - target[j]
        if change == 0:
            continue
        target[j], gain = value, gain + curvature * change * change
        for i in range(len(row)):
            mixture[i] += change * model.signs[i] * row[i]
        output, column = divmod(j, width)
        block = model.blocks[output % len(model.blocks)]
        _add(change, block[column], slopes[output * width :], width)
    return gain
