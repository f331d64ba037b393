"""Passes over the matrix: X·w, Xᵀα, a sample for the Hessian, and the columns' squares.

Vectors are padded as in `state`. With `squared`, each x stands for x².
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .compiler.intrinsics import (
    LANES,
    fma,
    gather,
    load,
    load_tail,
    prefetch,
    prefetch_run,
    splat,
    store,
    total,
)
from .compiler.jit import if_array, inline, kernel
from .rows import entry, fetch, multiply, span
from .shuffling import scramble
from .state import CsrMatrix, Floats

_AHEAD = 1024  # Numbers. The CPU's own prefetching stops at each page's end.


class Block(NamedTuple):
    """The rows start … stop − 1 of a matrix, each with the last feature `bias`."""

    matrix: NDArray[Any] | CsrMatrix
    start: int
    stop: int
    bias: float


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
    body, sums = stop - (stop - start) % LANES, splat(0.0)
    for place in range(start, body, LANES):
        values = _power(load(rows.values, place), squared)
        sums = fma(values, gather(rows.columns, place, vector), sums)
    result = bias * vector[rows.shape[1]]
    for place in range(max(body, 0), stop):
        j, x = entry(rows, row, place)
        result = fma(_power(x, squared), vector[j], result)
    return total(sums) + result


_dot = if_array(_dense_dot, _sparse_dot)


@kernel
def multiply_one(block: Block, vector: Floats, squared: bool, out: Floats) -> None:
    """Write x·vector to out[row]."""
    rows, start, stop, bias = block
    # With a constant for `squared`, the compiler drops the choice from the loop.
    for row in range(max(start, 0), stop):
        out[row] = (
            _dot(rows, row, bias, vector, True) if squared else _dot(rows, row, bias, vector, False)
        )


@kernel
def multiply_many(block: Block, vector: Floats, scratch: Floats, out: Floats) -> None:
    """Write each output's score to out[output, row]. `scratch` is one stride long."""
    rows, start, stop, bias = block
    for row in range(start, stop):
        multiply(rows, row, bias, vector, scratch)
        for k in range(len(out)):
            out[k, row] = scratch[k]


def _dense_add(
    rows: Any, start: int, bias: float, factors: Floats, chosen: Any, squared: bool, sums: Floats
) -> None:
    """Take two rows at a time, which halves the loads and stores of the sums."""
    width, last = rows.shape[1], len(chosen) - 1
    body = width - width % LANES
    for at in range(0, len(chosen), 2):
        one, two = chosen[at], chosen[min(at + 1, last)]
        a, b = splat(factors[one]), splat(factors[two] if at < last else 0.0)
        if len(chosen) < len(factors) // 2:  # Such gaps defeat the CPU's own prefetching.
            prefetch_run(rows, (start + chosen[min(at + 8, last)]) * width, width)
            prefetch_run(rows, (start + chosen[min(at + 9, last)]) * width, width)
        one, two = (start + one) * width, (start + two) * width
        for j in range(0, body, LANES):
            x, y = _power(load(rows, one + j), squared), _power(load(rows, two + j), squared)
            store(sums, j, fma(b, y, fma(a, x, load(sums, j))))
        x = _power(load_tail(rows, one + body, width - body, bias), squared)
        y = _power(load_tail(rows, two + body, width - body, bias), squared)
        store(sums, body, fma(b, y, fma(a, x, load(sums, body))))


def _sparse_add(
    rows: Any, start: int, bias: float, factors: Floats, chosen: Any, squared: bool, sums: Floats
) -> None:
    of_bias = sums[rows.shape[1]]
    for place in range(len(chosen)):
        at = max(chosen[place], 0)
        (first, last), factor = span(rows, start + at), factors[at]
        for entry_place in range(first, last):
            j, x = entry(rows, start + at, entry_place)
            sums[j] = fma(factor, _power(x, squared), sums[j])
        of_bias += factor * bias
    sums[rows.shape[1]] = of_bias


_add = if_array(_dense_add, _sparse_add)


@kernel
def accumulate_one(
    block: Block, factors: Floats, squared: bool, sums: Floats, scratch: Any
) -> None:
    """Add factors[0, row − start] · x to `sums`. `scratch` holds a whole number for each row."""
    rows, start, stop, bias = block
    count, start = 0, max(start, 0)
    for at in range(stop - start):  # Skipping zeros with a branch would cost more than it saves.
        scratch[count] = at
        count += factors[0, at] != 0
    if squared:
        _add(rows, start, bias, factors[0], scratch[:count], True, sums)
    else:
        _add(rows, start, bias, factors[0], scratch[:count], False, sums)


@kernel
def accumulate_many(
    block: Block, factors: Floats, squared: bool, sums: Floats, scratch: Floats
) -> None:
    """Add factors[k, row − start] · x to output k of `sums`. `scratch` is one stride of zeros."""
    rows, start, stop, bias = block
    stride = len(scratch)
    for row in range(start, stop):
        for k in range(len(factors)):
            scratch[k] = factors[k, row - start]
        first, last = span(rows, row)
        for first_output in range(0, stride, LANES):
            a = load(scratch, first_output)
            if total(a * a) == 0:
                continue
            for place in range(first, last):
                j, x = entry(rows, row, place)
                at = j * stride + first_output
                store(sums, at, fma(a, splat(_power(x, squared)), load(sums, at)))
            at = rows.shape[1] * stride + first_output
            store(sums, at, fma(a, splat(bias), load(sums, at)))


@kernel
def draw_thresholds(ids: Any, leverages: Floats, out: Floats) -> None:
    """Write u / leverage for each row, where u is uniform on (0, 1) and decided by the row's id."""
    for row in range(len(ids)):
        bits = scramble(np.uint64(ids[row] + 1)) >> np.uint64(11)
        out[row] = np.int64(bits) * 2.0**-53 / leverages[row]


@inline
def _whole(x: float, sample: Any) -> float:
    return x if sample.exact else np.rint(x)


@kernel
def sample_rows(block: Block, curvatures: Floats, sample: Any, scratch: Any, out: Floats) -> int:
    """Keep each row with the chance p = rate · curvature · leverage, and return how many are kept.

    Write them to `out`, centred, and times √(curvature / p) and the columns' scales.
    """
    rows, start, stop, bias = block
    count, width = 0, rows.shape[1]
    for row in range(start, stop):
        scratch[count] = row
        count += sample.thresholds[row] < sample.rate * curvatures[row - start]
    for place in range(count):
        row, line = scratch[place], out[place]
        fetch(rows, scratch[min(place + 2, count - 1)], scratch[min(place + 4, count - 1)])
        root = math.sqrt(max(curvatures[row - start], 1 / (sample.rate * sample.leverages[row])))
        first, last = span(rows, row)
        for j in range(width if last - first < width else 0):
            line[j] = 0.0
        for j in range(width if last - first < width and sample.centred else 0):
            line[j] = _whole(root * (0.0 - sample.centre[j]) * sample.scales[j], sample)
        for at in range(first, last):
            j, x = entry(rows, row, at)
            line[j] = _whole(root * (x - sample.centre[j]) * sample.scales[j], sample)
        line[width] = _whole(root * bias * sample.scales[width], sample)
    return count


def _dense_squares(rows: Any, row: int, weight: float, sums: Floats) -> None:
    width = rows.shape[1]
    start, body = row * width, width - width % LANES
    for j in range(0, body, LANES):
        prefetch(rows, start + j + 1024)
        x = load(rows, start + j)
        store(sums, j, fma(splat(weight) * x, x, load(sums, j)))
    x = load_tail(rows, start + body, width - body, 0.0)
    store(sums, body, fma(splat(weight) * x, x, load(sums, body)))


def _sparse_squares(rows: Any, row: int, weight: float, sums: Floats) -> None:
    start, stop = span(rows, row)
    for place in range(start, stop):
        j, x = entry(rows, row, place)
        sums[j] += weight * x * x


_add_squares = if_array(_dense_squares, _sparse_squares)


@kernel
def sum_squares(rows: Any, row_weights: Floats, start: int, stop: int, sums: Floats) -> None:
    """Add the weighted squares of rows start … stop − 1 to `sums`, a padded vector."""
    for row in range(start, stop):
        _add_squares(rows, row, row_weights[row] if len(row_weights) else 1.0, sums)


@kernel
def repeats(rows: CsrMatrix, last_row: NDArray[np.int64]) -> bool:
    """Return whether a row holds a column twice. `last_row` is −1 for each column."""
    for row in range(rows.shape[0]):
        for place in range(rows.starts[row], rows.starts[row + 1]):
            if last_row[rows.columns[place]] == row:
                return True
            last_row[rows.columns[place]] = row
    return False
