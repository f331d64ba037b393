"""Arithmetic between one row x, dense or sparse, and a node's vectors.

A row ends in the constant `bias`. With one output the lanes run along the row, and with several
they run across the outputs.
"""

from typing import Any

import numpy as np

from .compiler.intrinsics import (
    LANES,
    fma,
    load,
    load_tail,
    prefetch,
    prefetch_run,
    splat,
    store,
    total,
)
from .compiler.jit import if_array, inline
from .state import CsrMatrix, Floats

Products = tuple[float, float, float]

_ENTRIES_AHEAD = 16


def _dense_span(rows: Any, row: int) -> tuple[int, int]:
    return 0, rows.shape[1]


def _sparse_span(rows: Any, row: int) -> tuple[int, int]:
    # Once LLVM knows that an index isn't negative, it drops numba's wrap-around.
    return max(rows.starts[row], 0), rows.starts[row + 1]


def _dense_entry(rows: Any, row: int, place: int) -> tuple[Any, float]:
    return place, np.float64(rows[row, place])


def _sparse_entry(rows: Any, row: int, place: int) -> tuple[Any, float]:
    at = np.uint64(place)
    return np.int64(np.uint32(rows.columns[at])), np.float64(rows.values[at])


span = if_array(_dense_span, _sparse_span)
"""Return the range of places at which `entry` finds the row's numbers."""

entry = if_array(_dense_entry, _sparse_entry)
"""Return the column and the value at a place."""


def _fetch_dense(rows: Any, soon: int, later: int) -> None:
    prefetch_run(rows, later * rows.shape[1], rows.shape[1])


def _fetch_sparse(rows: CsrMatrix, soon: int, later: int) -> None:
    prefetch(rows.starts, later)
    start, stop = span(rows, soon)
    prefetch_run(rows.values, start, stop - start)
    prefetch_run(rows.columns, start, stop - start)


fetch = if_array(_fetch_dense, _fetch_sparse)
"""Start loading two rows that later steps need. Shuffled rows are bound by memory's latency."""


def _dense_weights(rows: Any, place: int, stop: int, vector: Floats, stride: int, at: int) -> None:
    pass


def _sparse_weights(rows: Any, place: int, stop: int, vector: Floats, stride: int, at: int) -> None:
    prefetch(vector, entry(rows, 0, min(place + _ENTRIES_AHEAD, stop - 1))[0] * stride + at)


_fetch_weights = if_array(_dense_weights, _sparse_weights)
"""Start loading the weights of a later entry of a sparse row. With many classes few are cached."""


def _dense_dots(rows: Any, row: int, bias: float, v: Floats, c: Floats) -> Products:
    width = rows.shape[1]
    start, body = row * width, width - width % LANES
    x = load_tail(rows, start + body, width - body, bias)
    vx, cx, xx = x * load(v, body), x * load(c, body), x * x
    for j in range(0, body, LANES):
        x = load(rows, start + j)
        vx, cx, xx = fma(x, load(v, j), vx), fma(x, load(c, j), cx), fma(x, x, xx)
    return total(vx), total(cx), total(xx)


def _sparse_dots(rows: Any, row: int, bias: float, v: Floats, c: Floats) -> Products:
    j = rows.shape[1]
    vx, cx, xx = bias * v[j], bias * c[j], bias * bias
    start, stop = span(rows, row)
    for place in range(start, stop):
        j, x = entry(rows, row, place)
        vx, cx, xx = vx + x * v[j], cx + x * c[j], xx + x * x
    return vx, cx, xx


dots = if_array(_dense_dots, _sparse_dots)
"""Return v·x, c·x and x·x, for one output."""


def _dense_add(rows: Any, row: int, bias: float, a: float, v: Floats, b: float, u: Floats) -> None:
    width = rows.shape[1]
    start, body = row * width, width - width % LANES
    for j in range(0, body, LANES):
        _add_lanes(load(rows, start + j), j, splat(a), v, splat(b), u)
    _add_lanes(load_tail(rows, start + body, width - body, bias), body, splat(a), v, splat(b), u)


def _sparse_add(rows: Any, row: int, bias: float, a: float, v: Floats, b: float, u: Floats) -> None:
    start, stop = span(rows, row)
    for place in range(start, stop):
        j, x = entry(rows, row, place)
        v[j] += a * x
        u[j] += b * x
    v[rows.shape[1]] += a * bias
    u[rows.shape[1]] += b * bias


add = if_array(_dense_add, _sparse_add)
"""Add a·x to v and b·x to u, for one output."""


@inline
def _add_lanes(x: Any, place: int, a: Any, v: Floats, b: Any, u: Floats) -> None:
    store(v, place, fma(a, x, load(v, place)))
    store(u, place, fma(b, x, load(u, place)))


@inline
def multiply(rows: Any, row: int, bias: float, vector: Floats, products: Floats) -> float:
    """Write each output's weights in `vector`, times x, to `products`, which is one stride long.

    Return x·x. Three blocks of outputs go together, as each sum has to wait for its last term.
    """
    stride, xx = len(products), 0.0
    start, stop = span(rows, row)
    for first in range(0, stride, 3 * LANES):
        second, third = min(first + LANES, stride - LANES), min(first + 2 * LANES, stride - LANES)
        at, x, xx = rows.shape[1] * stride, splat(bias), bias * bias
        a, b = x * load(vector, at + first), x * load(vector, at + second)
        c = x * load(vector, at + third)
        for place in range(start, stop):
            _fetch_weights(rows, place, stop, vector, stride, first)
            _fetch_weights(rows, place, stop, vector, stride, second)
            _fetch_weights(rows, place, stop, vector, stride, third)
            j, value = entry(rows, row, place)
            at, x, xx = j * stride, splat(value), xx + value * value
            a, b = fma(x, load(vector, at + first), a), fma(x, load(vector, at + second), b)
            c = fma(x, load(vector, at + third), c)
        store(products, first, a)
        store(products, second, b)
        store(products, third, c)
    return xx


@inline
def add_outer(
    rows: Any, row: int, bias: float, moves: Floats, v: Floats, factor: float, u: Floats
) -> None:
    """Add moves[k]·x to output k of v, and `factor` times as much to u."""
    stride = len(moves)
    start, stop = span(rows, row)
    for block in range(0, stride, LANES):
        a = load(moves, block)
        b = a * splat(factor)
        if total(a * a) == 0:  # With a hinge, most classes are already right.
            continue
        for place in range(start, stop):
            j, x = entry(rows, row, place)
            at = j * stride + block
            prefetch(u, at)
            store(v, at, fma(a, splat(x), load(v, at)))
        for place in range(start, stop):
            j, x = entry(rows, row, place)
            at = j * stride + block
            store(u, at, fma(b, splat(x), load(u, at)))
        _add_lanes(splat(bias), rows.shape[1] * stride + block, a, v, b, u)
