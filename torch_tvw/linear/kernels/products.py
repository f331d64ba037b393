"""The polish's passes over a run of the matrix's rows: X·w, Xᵀα, and a sample for the Hessian.

Vectors are padded as in `state`. With `squared`, each x stands for x².
"""

import math
from typing import Any

import numpy as np

from .compiler import if_array, inline, kernel
from .intrinsics import LANES, fma, load, load_tail, prefetch, splat, store, total
from .preprocessing import scramble
from .rows import entry, multiply, span
from .state import Floats

_AHEAD = 1024  # Numbers. The CPU's own prefetching stops at each page's end.


@inline
def _power(x: Any, squared: bool) -> Any:
    return x * x if squared else x


def _dense_dot(rows: Any, row: int, bias: float, vector: Floats, squared: bool) -> float:
    width = rows.shape[1]
    start, body = row * width, width - width % LANES
    sums = _power(load_tail(rows, start + body, width - body, bias), squared) * load(vector, body)
    for j in range(0, body, LANES):
        prefetch(rows, start + j + _AHEAD)
        sums = fma(_power(load(rows, start + j), squared), load(vector, j), sums)
    return total(sums)


def _sparse_dot(rows: Any, row: int, bias: float, vector: Floats, squared: bool) -> float:
    start, stop = span(rows, row)
    even, other = bias * vector[rows.shape[1]], 0.0
    for place in range(start, stop):
        j, x = entry(rows, row, place)
        even, other = other, even + _power(x, squared) * vector[j]  # Two chains hide the latency.
    return even + other


_dot = if_array(_dense_dot, _sparse_dot)


@kernel
def multiply_one(
    rows: Any, start: int, stop: int, bias: float, vector: Floats, squared: bool, out: Floats
) -> None:
    """Write x·vector to out[row]."""
    for row in range(start, stop):
        out[row] = _dot(rows, row, bias, vector, squared)


@kernel
def multiply_many(
    rows: Any, start: int, stop: int, bias: float, vector: Floats, room: Floats, out: Floats
) -> None:
    """Write each output's score to out[output, row]. `room` is one stride long."""
    for row in range(start, stop):
        multiply(rows, row, bias, vector, room)
        for k in range(len(out)):
            out[k, row] = room[k]


def _dense_add(rows: Any, row: int, bias: float, a: float, squared: bool, sums: Floats) -> None:
    width = rows.shape[1]
    start, body = row * width, width - width % LANES
    for j in range(0, body, LANES):
        prefetch(rows, start + j + _AHEAD)
        store(sums, j, fma(splat(a), _power(load(rows, start + j), squared), load(sums, j)))
    x = _power(load_tail(rows, start + body, width - body, bias), squared)
    store(sums, body, fma(splat(a), x, load(sums, body)))


def _sparse_add(rows: Any, row: int, bias: float, a: float, squared: bool, sums: Floats) -> None:
    start, stop = span(rows, row)
    for place in range(start, stop):
        j, x = entry(rows, row, place)
        sums[j] = fma(a, _power(x, squared), sums[j])
    sums[rows.shape[1]] += a * bias


_add = if_array(_dense_add, _sparse_add)


@kernel
def accumulate_one(
    rows: Any, start: int, stop: int, bias: float, factors: Floats, squared: bool, sums: Floats
) -> None:
    """Add factors[0, row − start] · x to `sums`."""
    for row in range(start, stop):
        factor = factors[0, row - start]
        if factor != 0:
            _add(rows, row, bias, factor, squared, sums)


@kernel
def accumulate_many(
    rows: Any,
    start: int,
    stop: int,
    bias: float,
    factors: Floats,
    squared: bool,
    sums: Floats,
    room: Floats,
) -> None:
    """Add factors[k, row − start] · x to output k of `sums`. `room` is one stride of zeros."""
    stride = len(room)
    for row in range(start, stop):
        for k in range(len(factors)):
            room[k] = factors[k, row - start]
        first, last = span(rows, row)
        for block in range(0, stride, LANES):
            a = load(room, block)
            if total(a * a) == 0:
                continue
            for place in range(first, last):
                j, x = entry(rows, row, place)
                at = j * stride + block
                store(sums, at, fma(a, splat(_power(x, squared)), load(sums, at)))
            at = rows.shape[1] * stride + block
            store(sums, at, fma(a, splat(bias), load(sums, at)))


@kernel
def choose_rows(
    ids: Any, curvatures: Floats, leverages: Floats, rate: float, chosen: Any, roots: Floats
) -> int:
    """Keep each row with the chance p = rate · curvature · leverage, as its id decides.

    Write the kept rows to `chosen` and their √(curvature / p) to `roots`, and return their number.
    """
    count = 0
    for row in range(len(ids)):
        chosen[count] = row
        luck = np.int64(scramble(np.uint64(ids[row] + 1)) >> np.uint64(11)) * 2.0**-53
        count += luck < rate * curvatures[row] * leverages[row]
    for place in range(count):
        row = chosen[place]
        roots[place] = math.sqrt(max(curvatures[row], 1 / (rate * leverages[row])))
    return count


@kernel
def quantize_rows(
    rows: Any, start: int, bias: float, chosen: Any, roots: Floats, scales: Floats, out: Floats
) -> None:
    """Write the `chosen` rows after `start`, times their roots and the columns' scales, rounded."""
    width = rows.shape[1]
    for place in range(len(chosen)):
        row, root, line = start + chosen[place], roots[place], out[place]
        first, last = span(rows, row)
        for j in range(width if last - first < width else 0):
            line[j] = 0.0
        for at in range(first, last):
            j, x = entry(rows, row, at)
            line[j] = np.rint(root * x * scales[j])
        line[width] = np.rint(root * bias * scales[width])
