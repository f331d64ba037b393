"""Arithmetic between one row x, dense or sparse, and a node's vectors.

A row ends in the constant `bias`. With one output the lanes run along the row, and with several
they run across the outputs.
"""

from typing import Any

import numpy as np

from .compiler import if_array, inline
from .intrinsics import LANES, fma, load, load_tail, prefetch, prefetch_run, splat, store, total
from .state import CsrMatrix, Floats

Products = tuple[float, float, float, float]


def _dense_span(rows: Any, row: int) -> tuple[int, int]:
    return 0, rows.shape[1]


def _sparse_span(rows: Any, row: int) -> tuple[int, int]:
    # Once LLVM knows that an index isn't negative, it drops numba's wrap-around.
    return max(rows.starts[row], 0), rows.starts[row + 1]


def _dense_entry(rows: Any, row: int, place: int) -> tuple[Any, float]:
    return place, np.float64(rows[row, place])


def _sparse_entry(rows: Any, row: int, place: int) -> tuple[Any, float]:
    return np.int64(np.uint32(rows.columns[place])), np.float64(rows.values[place])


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


def _dense_dots(rows: Any, row: int, bias: float, v: Floats, c: Floats, u: Floats) -> Products:
    width = rows.shape[1]
    start, body = row * width, width - width % LANES
    x = load_tail(rows, start + body, width - body, bias)
    vx, cx, ux, xx = x * load(v, body), x * load(c, body), x * load(u, body), x * x
    for j in range(0, body, LANES):
        x = load(rows, start + j)
        vx, cx = fma(x, load(v, j), vx), fma(x, load(c, j), cx)
        ux, xx = fma(x, load(u, j), ux), fma(x, x, xx)
    return total(vx), total(cx), total(ux), total(xx)


def _sparse_dots(rows: Any, row: int, bias: float, v: Floats, c: Floats, u: Floats) -> Products:
    j = rows.shape[1]
    vx, cx, ux, xx = bias * v[j], bias * c[j], bias * u[j], bias * bias
    start, stop = span(rows, row)
    for place in range(start, stop):
        j, x = entry(rows, row, place)
        vx, cx, ux, xx = vx + x * v[j], cx + x * c[j], ux + x * u[j], xx + x * x
    return vx, cx, ux, xx


dots = if_array(_dense_dots, _sparse_dots)
"""Return v·x, c·x, u·x and x·x, for one output."""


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
def squared_norm(rows: Any, row: int, bias: float) -> float:
    """Return x·x."""
    result = bias * bias
    start, stop = span(rows, row)
    for place in range(start, stop):
        result += entry(rows, row, place)[1] ** 2
    return result


@inline
def multiply(rows: Any, row: int, bias: float, vector: Floats, products: Floats) -> None:
    """Write each output's weights in `vector`, times x, to `products`, which is one stride long."""
    stride = len(products)
    start, stop = span(rows, row)
    for block in range(0, stride, LANES):
        sums = splat(bias) * load(vector, rows.shape[1] * stride + block)
        for place in range(start, stop):
            j, x = entry(rows, row, place)
            prefetch(vector, j * stride + min(block + LANES, stride - LANES))  # The next block's.
            sums = fma(splat(x), load(vector, j * stride + block), sums)
        store(products, block, sums)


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
            _add_lanes(splat(x), j * stride + block, a, v, b, u)
        _add_lanes(splat(bias), rows.shape[1] * stride + block, a, v, b, u)
